"""Time stamps of any CF calendar, as whole seconds since its 1970, and the step between them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.common.arrays import Array

HOUR = 3600
DAY = 24 * HOUR
# A step of a calendar month or year is written as its mean length in seconds.
MONTH = 2_629_800
YEAR = 12 * MONTH

ALL_MONTHS = tuple(range(1, 13))
_EPOCH = "seconds since 1970-01-01"
_WITHOUT_YEAR_ZERO = ("standard", "gregorian", "julian")

# Pentads, dekads and half months, with their days. A month's last takes the days that are left.
MONTH_PARTS = {MONTH // 6: 5, MONTH // 3: 10, MONTH // 2: 15}
_NAMES = {MONTH // 6: "1 pentad", MONTH // 3: "1 dekad", MONTH // 2: "half a month"}
_FEWEST_YEARS = 5  # fewer stamps could be a year apart by chance
_STRAY_FRACTION = 0.01  # of stamps, that may lie between the regular ones


@dataclass(frozen=True)
class TimeAxis:
    """Instants on one calendar. A `calendar` of None is NumPy's, which may have a time `zone`."""

    seconds: Array
    calendar: str | None = None
    zone: Any = None

    @classmethod
    def of(cls, dates: xr.DataArray) -> "TimeAxis":
        """Read an array of dates, flattened."""
        is_numpy = isinstance(dates.dtype, np.dtype)
        values, zone = dates.values.ravel() if is_numpy else dates.data, None
        if values.dtype == object and hasattr(values[0], "calendar"):
            return cls(_seconds_of_cftime(values), values[0].calendar)
        if not is_numpy or values.dtype == object:
            index = pd.Index(values)
            index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
            index = pd.DatetimeIndex(index)
            values, zone = (index.tz_convert(None) if index.tz else index).to_numpy(), index.tz
        if np.isnat(values).any():
            raise ValueError(
                f"{dates.name!r} has missing dates (NaT). Drop those steps, or give them dates."
            )
        per_second = np.array(1, "M8[s]").astype(values.dtype).view(np.int64)
        return cls((values.view(np.int64) + per_second // 2) // per_second, zone=zone)

    def at(self, seconds: Array) -> "TimeAxis":
        """Return other instants of the same calendar and zone."""
        return TimeAxis(np.asarray(seconds, np.int64), self.calendar, self.zone)

    @cached_property
    def clock(self) -> Array:
        """The seconds of each instant in local time."""
        if self.zone is None:
            return self.seconds
        instants = pd.DatetimeIndex(self.seconds.astype("M8[s]"), tz="UTC")
        return instants.tz_convert(self.zone).tz_localize(None).asi8

    def from_clock(self, clock: Array) -> Array:
        """Return the first instants that have these seconds in local time."""
        if self.zone is None:
            return clock
        shown = pd.DatetimeIndex(clock.astype("M8[s]"))
        summer_time = np.ones(len(clock), bool)
        return shown.tz_localize(self.zone, summer_time, "shift_forward").as_unit("s").asi8

    def dates(self) -> Array:
        """Return the local times as datetime64 or cftime dates."""
        if self.calendar is None:
            dates = self.clock.astype("M8[s]")
            return dates.astype("M8[ns]") if abs(self.clock).max(initial=0) < 9e9 else dates
        import cftime

        seconds = self.seconds
        if self.calendar in _WITHOUT_YEAR_ZERO:  # these calendars have no dates before year 1
            seconds = np.maximum(seconds, self.month_starts(np.array([12])))
        return cftime.num2date(seconds, _EPOCH, self.calendar)

    def as_datetime64(self) -> Array:
        """Return the dates as datetime64. A 30 February becomes that month's last day."""
        if self.calendar is None:
            return self.dates()
        starts, ends = (TimeAxis(self.seconds).month_starts(self.month_counts + n) for n in (0, 1))
        days, time_of_day = np.divmod(self.into_month, DAY)
        return TimeAxis(np.minimum(starts + days * DAY, ends - DAY) + time_of_day).dates()

    def name(self, position: int) -> str:
        """Name one instant for a message."""
        date = self.at(self.seconds[[position]]).dates()[0]
        return str(date).replace("T", " ")[:16].removesuffix(" 00:00")

    def month_starts(self, month_counts: Array) -> Array:
        """Return the first second of months that are counted from January of year 0."""
        if self.calendar is None:
            firsts = (month_counts - 1970 * 12).astype("M8[M]").astype("M8[s]")
            return self.from_clock(firsts.view(np.int64))
        import cftime

        counts, inverse = np.unique(month_counts, return_inverse=True)
        # A month of year 0 is found four years later, when the months are as long, and moved back.
        early = (counts < 12) & (self.calendar in _WITHOUT_YEAR_ZERO)
        years, months = np.divmod(counts + 48 * early, 12)
        dates = [
            cftime.datetime(year, month + 1, 1, calendar=self.calendar)
            for year, month in zip(years, months, strict=True)
        ]
        seconds = np.asarray(cftime.date2num(dates, _EPOCH, self.calendar), np.int64)
        return (seconds - 1461 * DAY * early)[inverse]

    @cached_property
    def _months_spanned(self) -> tuple[int, Array]:
        """The count of a month before the first instant, and the start of each from it on."""
        ends = self.at(np.array([self.seconds.min(), self.seconds.max()])).dates()
        if self.calendar is None:
            first, last = ends.astype("M8[M]").view(np.int64) + 1970 * 12
        else:
            first, last = (date.year * 12 + date.month - 1 for date in ends)
        return first - 12, self.month_starts(np.arange(first - 12, last + 2))

    @cached_property
    def month_counts(self) -> Array:
        """Each instant's month, counted from January of year 0."""
        first, starts = self._months_spanned
        return first + np.searchsorted(starts, self.seconds, "right") - 1

    @cached_property
    def months(self) -> Array:
        """Each instant's month, from 1 to 12."""
        return self.month_counts % 12 + 1

    @property
    def years(self) -> Array:
        """Each instant's year."""
        return self.month_counts // 12

    @cached_property
    def into_month(self) -> Array:
        """The seconds from the start of its month to each instant."""
        first, starts = self._months_spanned
        return self.seconds - starts[self.month_counts - first]

    @property
    def month_lengths(self) -> Array:
        """The seconds in each instant's month."""
        first, starts = self._months_spanned
        return np.diff(starts)[self.month_counts - first]

    @property
    def first_monday(self) -> int:
        """The local time, in seconds, at which some Monday begins."""
        epoch: Any = self.at(np.array([0])).dates()[0]
        return -(3 if self.calendar is None else epoch.dayofwk) * DAY

    @cached_property
    def is_rising(self) -> bool:
        """Whether each instant is later than the one before."""
        return bool((self.seconds[1:] > self.seconds[:-1]).all())

    @cached_property
    def distinct(self) -> "TimeAxis":
        """The instants in order, each once."""
        return self if self.is_rising else self.at(np.unique(self.seconds))

    @cached_property
    def gaps(self) -> Array:
        """The seconds from each distinct instant to the next."""
        return np.diff(self.distinct.seconds)


def _seconds_of_cftime(dates: Array) -> Array:
    """Do what `cftime.date2num` does, ten times as fast."""
    import cftime

    epoch = cftime.datetime(1970, 1, 1, calendar=dates[0].calendar).toordinal()
    seconds = (
        (date.toordinal() - epoch) * DAY
        + date.hour * HOUR
        + date.minute * 60
        + date.second
        + (date.microsecond >= 500_000)
        for date in dates
    )
    return np.fromiter(seconds, np.int64, len(dates))


def find_step(axis: TimeAxis) -> int:
    """Return the seconds between stamps, ignoring gaps and strays, or 0 if they are irregular."""
    axis, gaps = axis.distinct, axis.gaps
    if len(gaps) == 0:
        return 0
    least = int(gaps.min())
    if least > 20 * DAY and _is_monthly(axis):
        return MONTH
    if least == gaps.max():
        return least
    usual = _commonest(gaps)
    # Daily stamps may vary in their hour, or move from midnight to noon.
    if abs(np.median(gaps) - DAY) <= 4 * HOUR and _one_in_each(axis.seconds // DAY):
        return DAY
    if 354 * DAY < least <= 366 * DAY and np.ptp(axis.months) == 0:
        return YEAR
    if least >= 3 * DAY and (part := _month_part(axis)):
        return part
    most_strays = _STRAY_FRACTION * len(gaps) + (1 if len(gaps) > 20 else 0)
    if usual > least and len(strays(axis, usual)) <= most_strays:
        return usual
    if not (gaps % least).any():
        return least
    # Pentads and eight-day periods that restart each year have one of another length in each year.
    odd = gaps[gaps != usual]
    starts_afresh = is_nearly(odd, usual).all() and len(odd) <= len(np.unique(axis.years))
    return usual if 5 * DAY <= usual <= 16 * DAY and starts_afresh else 0


def is_one_a_year(axis: TimeAxis) -> bool:
    """Tell whether most years have one stamp and none has two, as annual maxima have.

    The years may start in any month.
    """
    if len(axis.gaps) < _FEWEST_YEARS or not 0.75 < axis.gaps.mean() / YEAR < 1.5:
        return False
    return any(_one_in_each((axis.distinct.month_counts - first) // 12) for first in range(12))


def is_nearly(gaps: Array, step: int) -> Array:
    """Tell which gaps could be one step that was lengthened or shortened to fit a year."""
    return abs(gaps - step) < 0.4 * step


def same_step(one: float, other: float) -> bool:
    """Tell whether two steps are the same, allowing for the lengths of months and years."""
    return abs(one - other) <= 0.03 * max(one, other)


def part_numbers(axis: TimeAxis, step: int) -> Array:
    """Return which of its month's parts each stamp lies in, from 0."""
    return np.minimum(axis.into_month // (MONTH_PARTS[step] * DAY), MONTH // step - 1)


def part_counts(axis: TimeAxis, step: int) -> Array:
    """Return each stamp's part of a month, counted from January of year 0."""
    return axis.month_counts * (MONTH // step) + part_numbers(axis, step)


def part_starts(axis: TimeAxis, counts: Array, step: int) -> Array:
    """Undo `part_counts`, on the calendar of an axis."""
    months, parts = np.divmod(counts, MONTH // step)
    firsts = axis.at(axis.month_starts(months))
    return axis.from_clock(firsts.clock + parts * MONTH_PARTS[step] * DAY)


def describe_step(seconds: float) -> str:
    """Name a step for a message."""
    if seconds in _NAMES:
        return _NAMES[int(seconds)]
    lengths = {"year": YEAR, "month": MONTH, "day": DAY, "hour": HOUR, "minute": 60}
    for name, length in lengths.items():
        if seconds % length == 0:
            return f"{seconds // length:g} {name}{'' if seconds == length else 's'}"
    return f"{seconds:g} seconds"


def _commonest(values: Array) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _one_in_each(periods: Array) -> bool:
    return bool(np.diff(periods).all())


def _is_monthly(axis: TimeAxis) -> bool:
    gaps = axis.gaps
    # October 1582 had only 21 days.
    if not ((gaps > 27 * DAY) & (gaps < 32 * DAY)).any() or not _one_in_each(axis.month_counts):
        return False
    least = gaps.min()
    is_fixed = len(gaps) > 2 and least % DAY == 0 and not (gaps % least).any()
    return axis.calendar == "360_day" or not is_fixed


def _month_part(axis: TimeAxis) -> int:
    days_used = len(np.unique(axis.into_month // DAY))
    for step, days in MONTH_PARTS.items():
        parts = part_counts(axis, step)
        # A stamp on a month's last day may be on any of four days, which adds three.
        on_set_days = days_used <= MONTH // step + 3
        if abs(np.median(axis.gaps) - days * DAY) <= DAY and on_set_days and _one_in_each(parts):
            return step
    return 0


def strays(axis: TimeAxis, step: int) -> Array:
    """Return the positions of the stamps that are out of phase with the others."""
    offsets = axis.seconds % step
    return np.flatnonzero(offsets != _commonest(offsets))
