"""Seasons, groups of months, and the periods that steps are summed into."""

import datetime
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from xkcde.common.arrays import Array
from xkcde.common.checks import check_choice, is_number
from xkcde.records.dates import (
    ALL_MONTHS,
    DAY,
    HOUR,
    MONTH,
    MONTH_PARTS,
    YEAR,
    TimeAxis,
    describe_step,
    part_counts,
    part_starts,
)
from xkcde.records.timeline import Timeline

Season = str | int | Iterable[int] | None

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

_NAMED = {"day": DAY, "pentad": MONTH // 6, "week": 7 * DAY, "dekad": MONTH // 3}
_NAMED |= {"month": MONTH, "year": YEAR, "season": YEAR}
_MOST_PERIODS = 50_000_000  # nearly a century of minutes
_FIXED = {"min": 60, "h": HOUR, "H": HOUR, "D": DAY, "d": DAY}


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


def period_length(period: str) -> int:
    """Return a period's nominal length in seconds, or raise if it is not valid."""
    fixed = re.fullmatch(rf"([1-9]\d*)?\s*({'|'.join(_FIXED)})", str(period))
    if fixed:
        return int(fixed[1] or 1) * _FIXED[fixed[2]]
    check_choice("period", period, list(_NAMED), "a fixed length such as '30min', '6h' or '5D'")
    return _NAMED[period]


def offset_seconds(offset: Any) -> int:
    """Return the argument `offset` in seconds, or raise if it is not a length of time."""
    if offset is None:
        return 0
    try:
        return round(_seconds_in(offset))
    except ValueError:
        raise ValueError(
            f"offset={offset!r} is not valid. Give a length of time, such as '9h' or '50min'."
        ) from None


def assign_periods(
    period: str, months: tuple[int, ...], timeline: Timeline, offset: int = 0
) -> tuple[Array, TimeAxis, Array]:
    """Return each step's period number (−1 for none), and the periods' starts and lengths.

    The periods begin `offset` seconds late, which is as if the steps came so much earlier.
    Without an offset, days that begin late belong to their own dates.
    """
    length, axis = period_length(period), timeline.begin
    shift = offset - timeline.offset if offset else 0
    if length < timeline.step:
        raise ValueError(
            f"period={period!r} is shorter than the record's step of "
            f"{describe_step(timeline.step)}. Choose a longer period."
        )
    if axis.zone and length <= HOUR:
        axis = _in_standard_time(axis)
    ends = _later(axis.at(axis.seconds[[0, -1]]), -shift)
    if np.ptp(ends.seconds) / length > _MOST_PERIODS:
        raise ValueError(
            f"From {ends.name(0)} to {ends.name(1)} there are over {_MOST_PERIODS:,} periods of "
            f"{period!r}, which is the limit. Check those dates, or choose a longer period."
        )
    edges = _edges(period, months, ends, timeline)
    late_edges = _later(axis.at(edges), shift).seconds
    cuts = np.searchsorted(axis.seconds, late_edges)
    n_steps = np.diff(cuts)
    if ((timeline.end[cuts[1:] - 1] > late_edges[1:]) & (n_steps > 0)).any():
        raise ValueError(
            f"Some of the record's steps of {describe_step(timeline.step)} lie across two periods "
            f"of period={period!r}, and cannot be shared between them. Choose a period made of "
            "whole steps, or check the arguments stamp and offset."
        )
    firsts = axis.at(edges[:-1])
    kept = np.isin(firsts.months, months)
    if not kept.any():
        raise ValueError(f"The record has no step in the season's months, {list(months)}.")

    # A year or a season is made of months; any other period is one piece.
    starts = edges[:-1]
    if period in ("year", "season"):
        turn = first_month(months) - 1 if period == "season" else 0
        starts = axis.month_starts((firsts.month_counts - turn) // 12 * 12 + turn)
    starts, periods = np.unique(starts[kept], return_inverse=True)
    number_of_piece = np.full(len(kept), -1)
    number_of_piece[kept] = periods
    lengths = np.diff(late_edges)[kept]
    if period in ("year", "season"):
        counts = axis.at(starts).month_counts[:, None] + np.arange(13)
        month_edges = _later(axis.at(axis.month_starts(counts.ravel())), shift).seconds
        spans = np.diff(month_edges.reshape(counts.shape))
        lengths = (spans * np.isin(counts[:, :-1] % 12 + 1, months)).sum(axis=1)
    return np.repeat(number_of_piece, n_steps), axis.at(starts + offset), lengths


def _later(axis: TimeAxis, seconds: int) -> TimeAxis:
    """Return the instants that are so much later by the local clock."""
    return axis.at(axis.from_clock(axis.clock + seconds)) if seconds else axis


def _in_standard_time(axis: TimeAxis) -> TimeAxis:
    """Drop daylight saving, so that the hour which it repeats has a label of its own."""
    offset = int((axis.clock - axis.seconds).min())
    return TimeAxis(axis.seconds, zone=datetime.timezone(datetime.timedelta(seconds=offset)))


def _edges(period: str, months: tuple[int, ...], ends: TimeAxis, timeline: Timeline) -> Array:
    """Return the edges, in seconds, of the months or fixed periods that span the record."""
    length = period_length(period)
    if period in ("month", "year", "season"):
        size = 12 if period == "year" and len(months) == 12 else 1
        first, last = ends.month_counts // size
        return ends.month_starts(np.arange(first, last + 2) * size)
    # Some pentads run through the year, 73 in all, and some weeks start on another day.
    if (period, timeline.step) in (("pentad", 5 * DAY), ("week", 7 * DAY)):
        return np.union1d(timeline.begin.seconds, timeline.end)
    if length in MONTH_PARTS:
        first, last = part_counts(ends, length)
        return part_starts(ends, np.arange(first, last + 2), length)
    first, last = ends.clock
    # If the first value covers the hour before midnight, periods still count from that midnight.
    own_first = timeline.end[:1] if timeline.step < DAY else timeline.begin.seconds[:1]
    anchor = ends.at(own_first).clock[0] // DAY * DAY
    if period == "week":
        anchor = ends.first_monday
    turns = np.arange((first - anchor) // length, (last - anchor) // length + 2)
    return np.unique(ends.from_clock(anchor + turns * length))


def _seconds_in(length: Any) -> float:
    if re.fullmatch(r"[-+\d. ]*", str(length)):
        raise ValueError("A bare number has no units.")
    text = re.sub(r"(?<=[\d ])(H|d)$", lambda unit: unit[0].swapcase(), str(length))
    return pd.Timedelta(text).total_seconds()


def steps_in(duration: Any, step: int) -> int:
    """Return how many of a record's steps make a duration, or raise if no whole number does."""
    months = re.fullmatch(r"(\d*)\s*(months?|MS)", str(duration).strip())
    try:
        seconds = int(months[1] or 1) * MONTH if months else _seconds_in(duration)
    except ValueError:
        raise ValueError(
            f"duration={duration!r} is not valid. Give a length such as '6h', '3D' or '2 months'."
        ) from None
    if not (step and seconds >= step and seconds % step == 0):
        own = f"steps of {describe_step(step)}" if step else "steps, which are irregular"
        raise ValueError(
            f"duration={duration!r} is no whole number of the record's {own}. Choose one that is, "
            "or use a record with shorter steps."
        )
    return int(seconds // step)
