"""The argument `at`: the climates in which a fit with a covariate is used."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.engine.apply import check_names_are_free
from xkcde.fits.outline import Outline
from xkcde.fits.saved_fit import SavedFit
from xkcde.query.question import At
from xkcde.records.attributes import describe_as
from xkcde.records.covariates import (
    Covariate,
    as_numbers,
    dates_of_covariate,
    read_covariate,
    units_of_covariate,
)
from xkcde.records.reading import read_dates
from xkcde.records.record import Record
from xkcde.records.time.axis import MONTH
from xkcde.records.time.timeline import Timeline
from xkcde.records.values.units import is_quantity


def check_at(source: Any, at: Any, options: Mapping[str, Any]) -> None:
    """Raise if a covariate lacks its `at`, or an `at` its covariate."""
    if isinstance(source, xr.Dataset):
        has_covariate = SavedFit.read(source).has_covariate
    else:
        has_covariate = options.get("covariate") is not None
    if has_covariate and at is None:
        raise ValueError(
            "This fit follows a covariate, so it needs the climate to describe. Pass at=, with a "
            "value of the covariate, a list of them, or a series along the dates."
        )
    if at is not None and not has_covariate:
        raise ValueError("at= needs a fit that follows a covariate. Fit with covariate=.")


def label_at(fit: Outline, at: Any, name: str = "at") -> xr.DataArray:
    """Label a number or a list with a coordinate of this name. A series keeps its own labels."""
    units = fit.dataset["covariate_mean"].attrs.get("units")
    if isinstance(at, xr.DataArray) and is_quantity(at.data):
        at = at.copy(data=_in_units(at.data, units, name)).assign_attrs(units=units)
    if isinstance(at, xr.DataArray | pd.Series):
        series = as_numbers(at, name)
        if len({units, units_of_covariate(series)} - {None, "", "1"}) > 1:
            raise ValueError(
                f"{name} has the units {series.attrs['units']!r}, and the covariate had "
                f"{units!r}. Convert it or, if they are the same, correct its attribute."
            )
        return series
    is_list = isinstance(at, list | tuple)
    values = np.asarray(
        [_in_units(x, units, name) for x in at] if is_list else _in_units(at, units, name)
    )
    if values.dtype.kind not in "fiub" or values.ndim > 1 or not np.isfinite(values).all():
        raise ValueError(
            f"{name}={at!r} is not valid. Give a value of the covariate, a flat list of them, or a "
            "DataArray."
        )
    check_names_are_free([name], fit.dims)
    attrs = describe_as("Covariate", units)
    dims = [name] * values.ndim
    return xr.DataArray(values.astype(float), {name: (dims, values, attrs)}, dims)


def _in_units(given: Any, units: str | None, name: str) -> Any:
    """Return a pint Quantity as numbers in the covariate's units, and anything else unchanged."""
    if not is_quantity(given):
        return given
    try:
        return given.to(units or "").magnitude
    except (TypeError, AttributeError):  # pint's errors for other dimensions, and for unknown units
        raise ValueError(
            f"{name} is in {given.units}, which cannot be converted to the covariate's units, "
            f"{units!r}. Give plain numbers in those."
        ) from None


def match_to_dates(
    fit: Outline, at: xr.DataArray, name: str, timeline: Timeline, points: Record | None = None
) -> Covariate:
    """Match a series to the dates, or raise if it lacks any that are in the fit's season."""
    needed = np.isin(timeline.begin.months, list(fit.months("season")))
    return read_covariate(at, name, timeline, needed, fit.cell_dims, points)


def climates_of(
    fit: Outline, points: Record, given: Mapping[str, At]
) -> tuple[Record, dict[str, xr.DataArray]]:
    """Return the points, and each given climate as values that broadcast against them.

    A series is matched to the dates of the points. If they have none, they take the series' own.
    """
    climates = {}
    for name, at in given.items():
        array = label_at(fit, at, name)
        dates = dates_of_covariate(array)
        timeline = points.timeline
        if dates is not None and timeline is not None:
            covariate = match_to_dates(fit, array, name, timeline, points)
            array = covariate.at_dates(timeline, lazily=fit.is_lazy or bool(points.array.chunks))
        elif dates is not None and 0 < (own := read_dates(dates)).step <= MONTH:
            points = replace(points, timeline=own)
        climates[name] = array
    return points, climates
