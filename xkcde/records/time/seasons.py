"""Seasons, and the groups of months that are fitted apart."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from xkcde.core.arguments import is_number
from xkcde.core.arrays import Array
from xkcde.records.time.axis import DAY, TimeAxis

Season = str | int | Iterable[int] | None

ALL_MONTHS = tuple(range(1, 13))
GROUPS: dict[str, dict[Any, tuple[int, ...]]] = {
    "month": {month: (month,) for month in ALL_MONTHS},
    "season": {"DJF": (12, 1, 2), "MAM": (3, 4, 5), "JJA": (6, 7, 8), "SON": (9, 10, 11)},
}
# A fit by day of the year is saved by half month, and interpolated when it is used.
BY_DAY, HALF_MONTH = "dayofyear", "half_month"
HALF_MONTHS = {half: ((half + 1) // 2,) for half in range(1, 25)}
_DAYS_IN_MONTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_INITIALS = "JFMAMJJASOND" * 2


def season_months(season: Season) -> tuple[int, ...]:
    """Return a season's month numbers, in the order given."""
    if season is None:
        return ALL_MONTHS
    how = "Give initials of consecutive months, such as 'ONDJFM', or month numbers from 1 to 12."
    if isinstance(season, str):
        firsts = [i for i in range(12) if _INITIALS.startswith(season.upper(), i)]
        if len(firsts) != 1 or len(season) > 12:
            problem = "fits several months" if season and len(firsts) > 1 else "is not valid"
            raise ValueError(f"season={season!r} {problem}. {how}")
        return tuple((firsts[0] + i) % 12 + 1 for i in range(len(season)))
    given = np.asarray(list(season) if isinstance(season, Iterable) else [season]).tolist()
    if not given or not all(is_number(month) and month in ALL_MONTHS for month in given):
        raise ValueError(f"season={season!r} is not valid. {how}")
    return tuple(dict.fromkeys(map(int, given)))


def first_month(months: Sequence[int]) -> int:
    """Return the month in which an unbroken season starts."""
    firsts = [month for month in months if (month - 2) % 12 + 1 not in months]
    if len(firsts) > 1:
        raise ValueError(
            f"season={list(months)} is broken, so it has no single start. "
            "Give consecutive months, or use period='year'."
        )
    return firsts[0] if firsts else months[0]


def group_numbers(months: Array, groups: Sequence[Iterable[int]]) -> Array:
    """Return the number of the group that holds each month, or −1."""
    numbers = np.full(13, -1)
    for number, members in enumerate(groups):
        numbers[list(members)] = number
    return numbers[months]


def month_bits(months: Iterable[int]) -> int:
    """Return a set of months as one number, in which January is the lowest bit."""
    return sum(1 << month - 1 for month in months)


def days_in_months(calendar: str | None) -> Array:
    """Return the days in each month of a calendar's commonest year."""
    if calendar == "360_day":
        return np.full(12, 30)
    days = _DAYS_IN_MONTHS.copy()
    if calendar in ("all_leap", "366_day"):
        days[1] = 29
    return days


def days_in_longest_year(calendar: str | None) -> int:
    """Return the last day of the year that a calendar has."""
    return {"360_day": 360, "noleap": 365, "365_day": 365}.get(calendar or "", 366)


def middles_of_half_months(halves: Array) -> Array:
    """Return the time of year at the middle of half months that are numbered from 1."""
    return (halves - 0.5) / 2


def times_of_year(dates: TimeAxis) -> Array:
    """Return each date's time of year: the months from New Year to its noon.

    A date has the same time of year in leap years as in others.
    """
    return _times_of_year(dates.months - 1, dates.into_month // DAY, dates.calendar)


def times_of_days(days: Array, calendar: str | None) -> Array:
    """Do `times_of_year` for days of the year, counted from 1 as in a common year."""
    lengths = days_in_months(calendar)
    firsts = np.cumsum(lengths) - lengths + 1
    months = np.searchsorted(firsts, days, "right") - 1
    return _times_of_year(months, days - firsts[months], calendar)


def _times_of_year(months: Array, days: Array, calendar: str | None) -> Array:
    return months + np.minimum((days + 0.5) / days_in_months(calendar)[months], 1 - 1e-9)


def group_dim(group: Any) -> Any:
    """Return the dimension of a fit's groups. A fit by day of the year is made of half months."""
    return HALF_MONTH if group == BY_DAY else group
