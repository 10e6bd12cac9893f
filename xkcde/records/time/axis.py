"""Time axes of any CF calendar, as whole seconds since that calendar's 1970."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.core.amounts.totals import DAY
from xkcde.core.jit import Array

HOUR = 3600
# Stands for a step of one calendar month. It is the mean length of one.
MONTH = 2_629_800
_EPOCH = "seconds since 1970-01-01"


def holds_dates(array: xr.DataArray) -> bool:
    """Tell whether an array holds decoded dates, without computing a lazy one."""
    if array.dtype.kind == "O" and array.size and array.chunks is None:
        return hasattr(array.values.flat[0], "calendar")
    return array.dtype.kind == "M"


def time_coordinates(array: xr.DataArray) -> dict[Hashable, xr.DataArray]:
    """Return, for each dimension that dates run along, those dates. Indexes exclude others."""
    dated = [c for c in array.coords.values() if c.ndim == 1 and holds_dates(c)]
    indexes = [c for c in dated if c.name in array.dims]
    return {c.dims[0]: c for c in reversed(indexes or dated)}


def find_time(array: xr.DataArray, purpose: str) -> xr.DataArray:
    """Return the array's one time coordinate, or raise and say that `purpose` needs it."""
    found = time_coordinates(array)
    if len(found) == 1:
        return next(iter(found.values()))
    if found:
        raise ValueError(
            f"{purpose} needs one time dimension, and dates run along {list(found)}. "
            "Select along all but one of them."
        )
    for name, coordinate in array.coords.items():
        if " since " in str(coordinate.attrs.get("units", "")):
            raise ValueError(
                f"{purpose} needs dates, and {name!r} is not decoded: it holds numbers in "
                f"{coordinate.attrs['units']!r}. Open the file with decode_times=True, "
                "or call xarray.decode_cf."
            )
    raise ValueError(
        f"{purpose} needs a time coordinate, and none of {list(array.dims)} holds dates. "
        "Add one with assign_coords; pandas.to_datetime makes dates of text."
    )


@dataclass(frozen=True)
class TimeAxis:
    """Time stamps. A `calendar` of None is NumPy's own."""

    seconds: Array
    calendar: str | None = None

    @classmethod
    def of(cls, dates: xr.DataArray) -> "TimeAxis":
        """Read an array of dates. Those with a time zone are read by its clock."""
        if isinstance(dates.dtype, pd.DatetimeTZDtype):
            values = pd.DatetimeIndex(dates.data).tz_localize(None).to_numpy()
        else:
            values = dates.values.ravel()
        if values.dtype.kind == "O":
            import cftime

            calendar = values[0].calendar
            seconds = cftime.date2num(values, _EPOCH, calendar)
            return cls(np.rint(seconds).astype(np.int64), calendar)
        if np.isnat(values).any():
            raise ValueError(
                f"{dates.name!r} has missing dates (NaT). Drop those steps, or give them dates."
            )
        return cls((values.astype("M8[ms]").view(np.int64) + 500) // 1000)

    def at(self, seconds: Array) -> "TimeAxis":
        """Return other stamps of the same calendar."""
        return TimeAxis(np.asarray(seconds, np.int64), self.calendar)

    def dates(self) -> Array:
        """Return the stamps as datetime64 or cftime dates."""
        if self.calendar is None:
            dates = self.seconds.astype("M8[s]")
            return dates.astype("M8[ns]") if abs(self.seconds).max(initial=0) < 9e9 else dates
        import cftime

        return cftime.num2date(self.seconds, _EPOCH, self.calendar)

    def month_starts(self, month_counts: Array) -> Array:
        """Return the first second of months that are counted from January of year 0."""
        if self.calendar is None:
            return (month_counts - 1970 * 12).astype("M8[M]").astype("M8[s]").view(np.int64)
        import cftime

        unique, inverse = np.unique(month_counts, return_inverse=True)
        firsts = [cftime.datetime(m // 12, m % 12 + 1, 1, calendar=self.calendar) for m in unique]
        return np.asarray(cftime.date2num(firsts, _EPOCH, self.calendar), np.int64)[inverse]

    @cached_property
    def month_counts(self) -> Array:
        """Each stamp's month, counted from January of year 0."""
        if self.calendar is None:
            return self.seconds.astype("M8[s]").astype("M8[M]").view(np.int64) + 1970 * 12
        ends = self.at(np.array([self.seconds.min(), self.seconds.max()])).dates()
        first, last = (date.year * 12 + date.month - 1 for date in ends)
        starts = self.month_starts(np.arange(first, last + 1))
        return first + np.searchsorted(starts, self.seconds, "right") - 1

    @property
    def months(self) -> Array:
        """Each stamp's month, from 1 to 12."""
        return self.month_counts % 12 + 1

    @property
    def years(self) -> Array:
        """Each stamp's year."""
        return self.month_counts // 12

    @property
    def month_lengths(self) -> Array:
        """The seconds in each stamp's month."""
        return self.month_starts(self.month_counts + 1) - self.month_starts(self.month_counts)

    @property
    def phases(self) -> Array:
        """The share of its year gone by at each stamp."""
        begin, end = (self.month_starts(12 * (self.years + turn)) for turn in (0, 1))
        return (self.seconds - begin) / (end - begin)

    @property
    def first_monday(self) -> int:
        """The first second of a Monday."""
        epoch: Any = self.at(np.array([0])).dates()[0]
        return -(3 if self.calendar is None else epoch.dayofwk) * DAY

    @cached_property
    def _gaps(self) -> Array:
        gaps = np.diff(self.seconds)
        return gaps if (gaps > 0).all() else np.diff(np.unique(self.seconds))

    @cached_property
    def step(self) -> int:
        """The seconds from one stamp to the next, gaps aside: `MONTH`, or 0 if irregular."""
        gaps = self._gaps
        if len(gaps) == 0:
            return 0
        least = int(gaps.min())
        if 27 * DAY < least < 32 * DAY and self._one_in_each(self.month_counts):
            is_fixed = len(gaps) > 2 and least % DAY == 0 and not (gaps % least).any()
            if self.calendar == "360_day" or not is_fixed:
                return MONTH
        if least == gaps.max():
            return least
        # Daily stamps may wander in their hour, or move from midnight to noon.
        if abs(np.median(gaps) - DAY) <= 4 * HOUR and self._one_in_each(self.seconds // DAY):
            return DAY
        return 0 if (gaps % least).any() else least

    def _one_in_each(self, periods: Array) -> bool:
        return len(np.unique(periods)) == len(self._gaps) + 1

    def steps_per_year(self, months: tuple[int, ...]) -> float:
        """Return how many steps a year fall in those of the months that the axis ever visits."""
        if len(self._gaps) == 0:
            return np.nan
        inside = np.isin(self.months, months)
        step = self.step or float(np.median(self._gaps))
        if step > MONTH:
            n_years = self.years.max() - self.years.min() + 1
            return len(np.unique(self.seconds[inside])) / n_years
        visited = np.unique(self.months[inside])
        if step == MONTH:
            return len(visited)
        lengths = np.diff(self.month_starts(2000 * 12 + np.arange(49))).reshape(4, 12).mean(axis=0)
        return lengths[visited - 1].sum() / step


def describe_step(seconds: float) -> str:
    """Name a step for a message."""
    for name, length in (("month", MONTH), ("day", DAY), ("hour", HOUR), ("minute", 60)):
        if seconds % length == 0:
            return f"{seconds // length:g} {name}{'' if seconds == length else 's'}"
    return f"{seconds:g} seconds"
