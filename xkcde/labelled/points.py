"""Evaluating a fit at a number, a list or a DataArray."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xkcde.core.amounts.values import warn
from xkcde.core.distribution.cells import UNDATED
from xkcde.core.distribution.evaluating import evaluate
from xkcde.core.jit import Array
from xkcde.labelled.blocks.mapping import Output, map_one, name_clash
from xkcde.labelled.saved.reading import Packing, SavedFit, warn_if_dry_periods_are_masked
from xkcde.records.attributes import describe_as
from xkcde.records.reading import read_points, read_undated
from xkcde.records.record import Record
from xkcde.records.time.axis import YEAR
from xkcde.records.time.steps import describe_step, same_step
from xkcde.records.time.timeline import Timeline
from xkcde.records.values.amounts import read_amounts, warn_if_out_of_scale

Points = ArrayLike | xr.DataArray


def as_points(points: Points, argument: str, dim: str, attrs: dict[str, Any]) -> xr.DataArray:
    """Label a number or a list as xarray's `quantile` does. A DataArray keeps its own labels."""
    if isinstance(points, xr.DataArray) and points.dtype.kind in "fiu":
        return points
    given = np.asarray(points)
    if given.dtype.kind not in "fiu" or given.ndim > 1:
        with_units = ", with or without units as in '20 mm'," if argument == "amount" else ""
        raise ValueError(
            f"{argument} must be a number or a flat list of numbers{with_units} or a numeric "
            f"DataArray, not {given.dtype} of shape {given.shape}."
        )
    values = given.astype(float)
    dims = [dim] * values.ndim
    return xr.DataArray(values, {dim: (dims, values, attrs)}, dims)


def place(saved: SavedFit, given: Points, points: xr.DataArray) -> SavedFit:
    """Make room in the fit for the coordinate of a number or list."""
    if isinstance(given, xr.DataArray):
        return saved
    (dim,) = points.coords
    if dim in saved.dataset.dims:
        raise name_clash(dim)
    return saved.with_dataset(saved.dataset.drop_vars([dim], errors="ignore"))


def at_levels(saved: SavedFit, given: Points, points: xr.DataArray) -> tuple[SavedFit, Record]:
    """Return the fit and its points, for probabilities or scores from `as_points`."""
    return place(saved, given, points), read_points(points, saved.dataset, are_amounts=False)


def at_amounts(
    saved: SavedFit, given: Points, *, as_depths: bool = False, of_any_year: bool = False
) -> tuple[SavedFit, Record]:
    """Return the fit and its points, for amounts of any kind, brought to the fit's units.

    They are brought to mm if they are `as_depths` over several steps. If they may be the largest
    `of_any_year`, a yearly step is no fault.
    """
    units = "mm" if as_depths else saved.units
    if not isinstance(given, xr.DataArray | xr.Dataset):
        step = 0 if as_depths or len(saved.steps) > 1 else saved.step
        numbers = read_amounts("amount", given, units, step)
        points = as_points(numbers, "amount", "amount", describe_as("Precipitation", units))
        return place(saved, given, points), read_undated(points, "amount")

    amounts = read_points(given, saved.dataset, are_amounts=True)
    timeline = amounts.timeline
    if timeline and of_any_year and timeline.usual_step > YEAR / 2 > saved.steps[0]:
        amounts = amounts.undated()
    elif timeline and not set(timeline.sizes) & set(saved.cell_dims):
        warn_if_other_step(saved, timeline, "amounts")
    if amounts.units is None and amounts.array.chunks is None:
        warn_if_out_of_scale("amount", amounts.array.values, units, saved.steps[0])
    # Format 1 took a record's units as stated.
    as_fitted = saved.dataset.attrs["xkcde_format"] == 1 and amounts.stated_units == units
    if as_fitted or amounts.units in (None, units):
        return saved, amounts
    return saved, amounts.in_units(units, saved.step)


def warn_if_other_step(saved: SavedFit, timeline: Timeline, what: str) -> None:
    """Warn where periods differ in length from the fit's, unless they are a mere selection."""
    own, fitted = timeline.step, saved.step
    if own and fitted and not same_step(own, fitted) and (own < fitted or timeline.is_regular):
        warn(
            f"The {what} are {describe_step(own)} apart, and the fit is of periods of "
            f"{describe_step(fitted)}, which each is taken to be. Bring the two to one step with "
            ".kcde.totals(). If they are such periods, as the largest of each year are, drop "
            "their dates or filter this warning."
        )


def months_of(points: Record, saved: SavedFit) -> xr.DataArray:
    """Return the month of each point, from 0, which picks the fit that holds for it."""
    assert points.timeline is not None
    is_seasonal = saved.dataset.attrs["group"] != "none" or len(saved.months("season")) < 12
    timeline = points.use_dates() if is_seasonal else points.timeline
    warn_of_unseen_months(saved, timeline)
    return timeline.months - 1


def warn_of_unseen_months(saved: SavedFit, timeline: Timeline) -> None:
    """Warn where a fit to part of a year is used for the rest."""
    unseen = saved.months("season") - saved.months("months_seen")
    used = sorted(month for month in unseen if month in timeline.begin.months)
    if used and saved.dataset.attrs["group"] == "none":
        warn(
            f"The fitted record has no value in the months {used}, which are taken to be like the "
            "others. Fit with season= to get NaN for them."
        )


def evaluate_at(
    saved: SavedFit,
    points: Record,
    output: Output,
    function: Callable[..., None],
    *options: Any,
    include_dry: bool,
    prepare: Callable[[Array], Array] = np.asarray,
) -> xr.DataArray:
    """Run one of the core's compiled evaluations, with `prepare` applied to the points first."""
    array = points.array
    check_same_grid(saved, points)
    dated = points.timeline is not None and saved.group not in array.dims
    months = months_of(points, saved) if dated else xr.DataArray(UNDATED)
    block = functools.partial(
        _evaluate_block, saved.packing, function, options, bool(include_dry), prepare
    )
    result = map_one(block, saved.inputs(dated=dated), output, points=[array, months])
    return result.transpose(*array.dims) if result.ndim == array.ndim else result


def check_same_grid(saved: SavedFit, points: Record) -> None:
    """Refuse a grid under other names, which would pair every cell with every other."""
    dims, timeline = points.array.dims, points.timeline
    known = [*saved.cell_dims, saved.group, "duration", *(timeline.sizes if timeline else ())]
    foreign = [dim for dim in dims if dim not in known]
    absent = [dim for dim in saved.cell_dims if dim not in dims]
    is_grid = timeline is not None or (len(foreign) > 1 and absent == saved.cell_dims)
    if foreign and absent and is_grid and len(dims) > 1:
        raise ValueError(
            f"The grids do not align: the fit has {absent} where the array has {foreign}. "
            "Rename the dimensions of one to match the other."
        )


def _evaluate_block(
    packing: Packing,
    function: Callable[..., None],
    options: tuple[Any, ...],
    include_dry: bool,
    prepare: Callable[[Array], Array],
    *arrays: Array,
) -> list[Array]:
    fits, (points, months) = packing.unpack(arrays)
    if include_dry:
        warn_if_dry_periods_are_masked(fits, "the share of dry periods is taken as 0")
    return [evaluate(function, fits, prepare(points), months, *options, include_dry)]
