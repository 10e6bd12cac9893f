"""The points at which a fit is evaluated: a number, a list or a DataArray."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.core.distribution.cells import AMOUNT
from xkcde.engine.conversion import cleaned, in_units
from xkcde.engine.period_totals import differenced
from xkcde.fits.outline import Outline
from xkcde.query.matching import check_same_step
from xkcde.query.question import PointKind
from xkcde.records.attributes import describe_as
from xkcde.records.reading import read_points, read_undated
from xkcde.records.record import Record
from xkcde.records.time.axis import YEAR
from xkcde.records.values.quantities import check_in_scale, read_amounts

GivenPoints = float | str | Sequence[float | str] | np.ndarray | xr.DataArray


def _checked_levels(levels: Array) -> Array:
    outside = levels[(levels < 0) | (levels > 1)]
    if outside.size:
        raise ValueError(f"q={outside[0]:g} is not a probability. Give values from 0 to 1.")
    return levels


AMOUNTS = PointKind("amount", "amount", "Precipitation", AMOUNT)
LEVELS = PointKind("q", "quantile", "Quantile", "1", _checked_levels)
SCORES = PointKind("score", "score", "Normal score", "1")


def label_points(kind: PointKind, given: Any) -> xr.DataArray:
    """Label a number or a list as xarray's `quantile` does, and check them unless they are lazy."""
    if isinstance(given, xr.DataArray) and given.dtype.kind in "fiu":
        if given.chunks is None:
            kind.check(given.values)
        return given
    values = np.asarray(given)
    if values.dtype.kind not in "fiu" or values.ndim > 1:
        with_units = ", with or without units as in '20 mm'," if kind.argument == "amount" else ""
        raise ValueError(
            f"{kind.argument} must be a number or a flat list of numbers{with_units} or a numeric "
            f"DataArray, not {values.dtype} of shape {values.shape}."
        )
    values, dims = kind.check(values.astype(float)), [kind.dim] * values.ndim
    return xr.DataArray(
        values, {kind.dim: (dims, values, describe_as(kind.long_name, kind.units))}, dims
    )


def amounts_for(
    fit: Outline, given: Any, *, are_depths: bool = False, may_be_maxima: bool = False
) -> Record:
    """Read amounts of any kind, in the fit's units or, if they `are_depths` over a duration, in mm.

    If they `may_be_maxima`, values a year apart are taken as each year's largest, with no date.
    """
    units = "mm" if are_depths else fit.units
    if not isinstance(given, xr.DataArray | xr.Dataset):
        step = 0 if are_depths or len(fit.steps) > 1 else fit.step
        numbers = read_amounts("amount", given, units, step)
        kind = AMOUNTS._replace(long_name=fit.measurand.long_name, units=units or "")
        return read_undated(label_points(kind, numbers), "amount")

    amounts = read_points(given, fit.dims, fit.dataset.coords, are_amounts=True)
    if amounts.source.origins is not None:
        steps = differenced(given, amounts)
        amounts = read_points(steps, fit.dims, fit.dataset.coords, are_amounts=True)
    timeline = amounts.timeline
    if timeline and may_be_maxima and timeline.usual_step > YEAR / 2 > fit.steps[0]:
        amounts = replace(cleaned(amounts), timeline=None)
    elif timeline and not set(timeline.sizes) & set(fit.cell_dims):
        check_same_step(fit, timeline, "amounts")
    if amounts.units is None and amounts.array.chunks is None:
        check_in_scale("amount", amounts.array.values, units, fit.steps[0])
    # Format 1 took a record's units as stated, even where they are known to be wrong.
    is_as_fitted = fit.dataset.attrs["xkcde_format"] == 1 and amounts.stated_units == units
    if is_as_fitted or amounts.units in (None, units):
        return amounts
    return in_units(amounts, units, fit.step)
