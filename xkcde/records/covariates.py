"""Reading a covariate: which of its values holds at each date."""

import re
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.common.checks import warn
from xkcde.records.coordinates import dates_along, time_coordinates
from xkcde.records.dates import DAY, MONTH, YEAR, TimeAxis, describe_step, same_step
from xkcde.records.reading import read_dates
from xkcde.records.record import Record
from xkcde.records.screen import HIGH_CODE, screen_of
from xkcde.records.timeline import Timeline
from xkcde.records.variables import plain_variable

COVARIATE_STEP = "kcde_covariate_step"
# 9.9, 9.99, 99, 99.9 and so on, which climate indices use for no value.
_NINES = [round(10**n - last, 4) for n in range(1, 7) for last in (1, 0.1, 0.01, 0.001)][1:]

_JULY = 6  # months after January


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


def containing_steps(own: Timeline, wanted: Timeline, name: str, dates: xr.DataArray) -> Array:
    """Return the position of the step of `own` that contains each wanted step, or −1."""
    is_same_calendar = own.stamps.calendar == wanted.stamps.calendar
    for axis in (wanted.stamps, wanted.labels):
        if is_same_calendar and np.array_equal(own.stamps.seconds, axis.seconds):
            return np.arange(len(axis.seconds))
    n_months = _months_in_step(own)
    step = n_months * MONTH or own.step
    if not step or step < 0.9 * wanted.usual_step:
        steps = f"steps of {describe_step(step)}" if step else "irregular steps"
        raise ValueError(
            f"{name} has {steps}. Give it the same dates as the record, as with .resample() or "
            ".interp(), or a value for each year, month or day that holds the record's steps."
        )
    if n_months:
        first = _first_month(own.stamps, n_months, wanted, name, dates)
        numbers = [(axis.month_counts - first) // n_months for axis in (own.stamps, wanted.begin)]
    elif step == DAY:  # these numbers are the same on every calendar
        numbers = [
            31 * axis.month_counts + axis.into_month // DAY for axis in (own.stamps, wanted.begin)
        ]
    elif step == wanted.step or not is_same_calendar:
        numbers = [own.stamps.seconds, wanted.stamps.seconds]
    else:
        starts = np.sort(own.begin.seconds)
        latest = starts[np.searchsorted(starts, wanted.begin.seconds, "right") - 1]
        found = _look_up(own.begin.seconds, latest, name)
        return np.where(
            (latest <= wanted.begin.seconds) & (wanted.end <= own.end[found]), found, -1
        )
    return _look_up(numbers[0], numbers[1], name)


def _months_in_step(own: Timeline) -> int:
    """Return the whole months from one value to the next, or 0 if the step is of another kind."""
    # Years that are all equally long have a step of 360 or 365 days.
    if len(own.end) == 1 or same_step(own.step, YEAR):
        return 12
    if own.step == MONTH or own.stamps.gaps.min(initial=YEAR) < 1.5 * MONTH:
        return 1 if own.step == MONTH else 0
    gaps = np.diff(own.stamps.distinct.month_counts)
    return int(gaps.min()) if gaps.size and not (gaps % gaps.min()).any() else 0


def _first_month(
    stamps: TimeAxis, n_months: int, wanted: Timeline, name: str, dates: xr.DataArray
) -> int:
    """Return a month in which an interval begins, counted from January of year 0.

    Stamps on a month's first day begin their intervals, those on its last day end them, and others
    lie in the middle.
    """
    month = int(stamps.month_counts[0])
    begins = (stamps.into_month < DAY).all()
    ends = (stamps.month_lengths - stamps.into_month <= DAY).all()
    if n_months != 12:
        return month - (0 if begins else n_months - 1 if ends else n_months // 2)
    are_both_years = same_step(wanted.step, YEAR) and not np.ptp(wanted.begin.months)
    if are_both_years or len(stamps.seconds) == 1 or not (begins or ends):
        return 0
    first = month if begins else month - 11
    if first % 12 != _JULY or (
        dates.name in dates.dims and getattr(dates.to_index(), "freq", None)
    ):
        return first
    if "bounds" not in {**dates.attrs, **dates.encoding}:
        raise ValueError(
            f"{name} is stamped on 1 July, which may be the middle or the start of its years. For "
            "calendar years, use .groupby('time.year').mean(). Otherwise give a value a month."
        )
    return 0


def _look_up(own: Array, wanted: Array, name: str) -> Array:
    index = pd.Index(own)
    if not index.is_unique:
        raise ValueError(f"{name} has several values for one date. Drop the duplicates.")
    return np.asarray(index.get_indexer(wanted))
