"""Reading a covariate: which of its values holds at each date."""

import re
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.records.reading import read_dates
from xkcde.records.time.axis import DAY, MONTH, YEAR, TimeAxis
from xkcde.records.time.coordinates import dates_along, time_coordinates
from xkcde.records.time.steps import describe_step, same_step
from xkcde.records.time.timeline import Timeline

COVARIATE_STEP = "kcde_covariate_step"


class Covariate(NamedTuple):
    """A series, and the position in it of each date of a timeline."""

    array: xr.DataArray  # along `COVARIATE_STEP`, and any dimensions of cells
    positions: Array

    def at_dates(self, timeline: Timeline, *, lazily: bool) -> xr.DataArray:
        """Return a value for each date, along the timeline's own dimensions."""
        array = self.array.chunk("auto") if lazily and self.array.ndim > 1 else self.array
        return array.isel({COVARIATE_STEP: timeline.labelled(self.positions).variable})


def as_numbers(given: Any, name: str) -> xr.DataArray:
    """Return a covariate as a DataArray of floats, or raise."""
    if isinstance(given, pd.Series):
        index = "year" if given.index.dtype.kind in "iu" else "time"
        given = given.rename_axis(index).to_xarray()
    if not isinstance(given, xr.DataArray) or given.dtype.kind not in "fiub":
        found = f"one of {given.dtype}" if isinstance(given, xr.DataArray) else type(given).__name__
        raise TypeError(
            f"{name} must be a DataArray of numbers along time or 'year', not {found}. For a "
            "trend, give record.time.dt.year."
        )
    return given.astype(float)


def units_of_covariate(array: xr.DataArray) -> str | None:
    """Return a covariate's units in a form that xarray will not decode as dates or durations."""
    units = array.attrs.get("units")
    elapsed = re.fullmatch(r"(days|hours|minutes|\w*seconds)|(\w+) since .*", str(units).strip())
    return (elapsed[1] or elapsed[2]).removesuffix("s") if elapsed else units


def dates_of_covariate(array: xr.DataArray) -> xr.DataArray | None:
    """Return the dates that a covariate runs along, if it does. Years stand for their first day."""
    return dates_along(array, list(time_coordinates(array)) or ["year"] * ("year" in array.dims))[0]


def read_covariate(
    array: xr.DataArray,
    name: str,
    timeline: Timeline,
    needed: Array,
    cell_dims: Collection[Hashable],
) -> Covariate:
    """Match a covariate from `as_numbers` to the `needed` dates, or raise if it lacks any."""
    dates = dates_of_covariate(array.drop_vars([c for c in array.coords if c in cell_dims]))
    unlabelled = [dim for dim, size in timeline.sizes.items() if array.sizes.get(dim) == size]
    if dates is not None and dates.ndim == 1:
        (dim,), positions = dates.dims, _positions(read_dates(dates), timeline, name)
    elif len(timeline.sizes) == len(unlabelled) == 1:
        (dim,), positions = unlabelled, np.arange(len(needed))
    else:
        raise ValueError(
            f"{name} must run along time or a dimension 'year' of whole numbers, and has "
            f"{list(array.dims)}. Rename its dimension, or give it dates."
        )
    along = [label for label, each in array.coords.items() if dim in each.dims or not each.ndim]
    array = array.drop_vars(along).rename({dim: COVARIATE_STEP})
    is_lacking = positions < 0
    if array.ndim == 1 and array.chunks is None:
        is_lacking |= ~np.isfinite(array.values[positions])
    if (lacking := np.flatnonzero(is_lacking & needed)).size:
        first, last = (timeline.begin.name(step) for step in lacking[[0, -1]])
        raise ValueError(
            f"{name} does not cover the dates: it has no value for {len(lacking)} of them, from "
            f"{first} to {last}. Extend it, or select the dates that it covers."
        )
    return Covariate(array, positions.clip(0))


def _positions(own: Timeline, wanted: Timeline, name: str) -> Array:
    """Return the position of the step of `own` that contains each wanted step, or −1."""
    for axis in (wanted.stamps, wanted.labels):
        if own.stamps.calendar == axis.calendar and np.array_equal(
            own.stamps.seconds, axis.seconds
        ):
            return np.arange(len(axis.seconds))
    # Years that are all equally long have a step of 360 or 365 days.
    step = YEAR if len(own.end) == 1 or same_step(own.step, YEAR) else own.step
    if step not in (YEAR, MONTH, DAY) or step < 0.9 * wanted.usual_step:
        if step and step == wanted.step:
            return _look_up(own.stamps.seconds, wanted.stamps.seconds, name)
        steps = f"steps of {describe_step(step)}" if step else "irregular steps"
        raise ValueError(
            f"{name} has {steps}. Give it the same dates as the record, as with .resample() or "
            ".interp(), or a value for each year, month or day that holds the record's steps."
        )
    return _look_up(_numbered(own.stamps, step), _numbered(wanted.begin, step), name)


def _numbered(dates: TimeAxis, step: int) -> Array:
    """Number the years, months or days in a way that is the same on every calendar."""
    if step == YEAR:
        return dates.years
    return (
        dates.month_counts if step == MONTH else 31 * dates.month_counts + dates.into_month // DAY
    )


def _look_up(own: Array, wanted: Array, name: str) -> Array:
    index = pd.Index(own)
    if not index.is_unique:
        raise ValueError(f"{name} has several values for one date. Drop the duplicates.")
    return np.asarray(index.get_indexer(wanted))
