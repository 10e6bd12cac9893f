"""Reading a covariate: which of its values holds at each date."""

import re
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn
from xkcde.records.reading import read_dates
from xkcde.records.record import Record
from xkcde.records.time.containing import containing_steps
from xkcde.records.time.coordinates import dates_along, time_coordinates
from xkcde.records.time.timeline import Timeline
from xkcde.records.values.screen import HIGH_CODE, screen_of
from xkcde.records.variables import plain_variable

COVARIATE_STEP = "kcde_covariate_step"
# 9.9, 9.99, 99, 99.9 and so on, which climate indices use for no value.
_NINES = [round(10**n - last, 4) for n in range(1, 7) for last in (1, 0.1, 0.01, 0.001)][1:]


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
    return plain_variable(given.astype(float), name)


def units_of_covariate(array: xr.DataArray) -> str | None:
    """Return a covariate's units in a form that xarray will not decode as dates or durations."""
    units = array.attrs.get("units")
    elapsed = re.fullmatch(r"(days|hours|minutes|\w*seconds)|(\w+) since .*", str(units).strip())
    return (elapsed[1] or elapsed[2]).removesuffix("s") if elapsed else units


def dates_of_covariate(array: xr.DataArray) -> xr.DataArray | None:
    """Return the dates that a covariate runs along, if it does. Years stand for their first day."""
    dims = list(time_coordinates(array))
    if not dims and "year" in array.dims:
        dims = ["year"]
    return dates_along(array, dims)[0]


def read_covariate(
    array: xr.DataArray,
    name: str,
    timeline: Timeline,
    needed: Array,
    cell_dims: Collection[Hashable],
    record: Record | None = None,
) -> Covariate:
    """Match a covariate from `as_numbers` to the `needed` dates, or raise if it lacks any.

    It may be missing wherever the `record` that it goes with is.
    """
    dates = dates_of_covariate(array.drop_vars([c for c in array.coords if c in cell_dims]))
    unlabelled = [dim for dim, size in timeline.sizes.items() if array.sizes.get(dim) == size]
    if dates is not None and dates.ndim == 1:
        (dim,), positions = dates.dims, containing_steps(read_dates(dates), timeline, name, dates)
    elif len(timeline.sizes) == len(unlabelled) == 1:
        (dim,), positions = unlabelled, np.arange(len(needed))
    else:
        raise ValueError(
            f"{name} must run along time or a dimension 'year' of whole numbers, and has "
            f"{list(array.dims)}. Rename its dimension, or give it dates."
        )
    along = [label for label, each in array.coords.items() if dim in each.dims or not each.ndim]
    array = _without_codes(array.drop_vars(along).rename({dim: COVARIATE_STEP}), name)
    is_lacking = positions < 0
    # Where either is lazy, it is the tasks that find out whether the record is missing too.
    if array.ndim == 1 and array.chunks is None and not (record and record.array.chunks):
        is_lacking |= ~np.isfinite(array.values[positions])
    lacking = np.flatnonzero(is_lacking & needed)
    if lacking.size and record and record.array.chunks is None:
        lacking = lacking[_has_values(record, timeline, lacking)]
    if lacking.size:
        first, last = (timeline.begin.name(step) for step in lacking[[0, -1]])
        raise ValueError(
            f"{name} does not cover the dates: it has no value for {len(lacking)} of them, from "
            f"{first} to {last}. Extend it, or select the dates that it covers."
        )
    return Covariate(array, positions.clip(0))


def _has_values(record: Record, timeline: Timeline, steps: Array) -> Array:
    """Tell at which of some steps any cell of the record has a value."""
    indices = np.unravel_index(steps, list(timeline.sizes.values()))
    at = {
        dim: xr.Variable([COVARIATE_STEP], each)
        for dim, each in zip(timeline.sizes, indices, strict=True)
    }
    values = record.array.variable.isel(at).transpose(COVARIATE_STEP, ...).values
    is_missing = np.isnan(record.screen.mask_quietly(values.reshape(len(steps), -1)))
    return ~np.asarray(is_missing.all(axis=1))


def _without_codes(array: xr.DataArray, name: str) -> xr.DataArray:
    """Mask the codes for no value: those declared, and the likes of −99.99 far from all else."""
    is_code = array.isin(screen_of(array, None, 0).codes) | (abs(array) >= HIGH_CODE)
    is_suspect = abs(array).round(4).isin(_NINES)
    others = array.where(~(is_code | is_suspect))
    low, high = others.min(), others.max()
    is_code |= is_suspect & (abs(array - (low + high) / 2) > high - low) & (high > low)
    if array.chunks is None and is_code.any():
        codes = ", ".join(f"{code:g}" for code in np.unique(array.values[is_code.values]))
        warn(f"{name} holds {codes}, which is read as a code for no value.")
    return array.copy(data=array.where(~is_code).data)
