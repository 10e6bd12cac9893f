"""The periods that steps are summed into."""

import re

import numpy as np

from xkcde.core.amounts.totals import DAY
from xkcde.core.jit import Array
from xkcde.records.arguments import check_choice
from xkcde.records.sources import Reading
from xkcde.records.time.axis import HOUR, MONTH, TimeAxis, describe_step
from xkcde.records.time.seasons import first_month

_NAMED = {"day": DAY, "week": 7 * DAY, "month": MONTH, "year": 12 * MONTH, "season": 12 * MONTH}
_FIXED = {"min": 60, "h": HOUR, "H": HOUR, "D": DAY, "d": DAY}


def period_length(period: str) -> int:
    """Return a period's nominal seconds, or raise if it is none."""
    fixed = re.fullmatch(rf"([1-9]\d*)?\s*({'|'.join(_FIXED)})", str(period))
    if fixed:
        return int(fixed[1] or 1) * _FIXED[fixed[2]]
    check_choice("period", period, list(_NAMED), "a fixed length such as '30min', '6h' or '5D'")
    return _NAMED[period]


def assign_periods(
    period: str, months: tuple[int, ...], axis: TimeAxis, reading: Reading
) -> tuple[Array, Array, Array]:
    """Return each step's period number (−1 for none), and the periods' starts and lengths."""
    length = period_length(period)
    if length < reading.step:
        raise ValueError(
            f"period={period!r} is shorter than the record's step of "
            f"{describe_step(reading.step)}. Choose a longer period."
        )
    edges = _edges(period, length, axis, reading)
    pieces = np.repeat(np.arange(len(edges) - 1), np.diff(np.searchsorted(reading.begin, edges)))
    if (reading.end > edges[pieces + 1]).any():
        raise ValueError(
            f"Some of the record's steps of {describe_step(reading.step)} lie across two periods "
            f"of period={period!r}, and cannot be shared between them. Choose a period made of "
            "whole steps, or check the stamp argument."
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
    starts, numbers = np.unique(starts[kept], return_inverse=True)
    number_of_piece = np.full(len(kept), -1)
    number_of_piece[kept] = numbers
    lengths = np.diff(edges)[kept]
    if period in ("year", "season"):
        counts = axis.at(starts).month_counts[:, None] + np.arange(13)
        spans = np.diff(axis.month_starts(counts.ravel()).reshape(counts.shape))
        lengths = (spans * np.isin(counts[:, :-1] % 12 + 1, months)).sum(axis=1)
    return number_of_piece[pieces], starts, lengths


def _edges(period: str, length: int, axis: TimeAxis, reading: Reading) -> Array:
    """Return the seconds at which the months or fixed periods that span the record meet."""
    first, last = reading.begin[0], reading.begin[-1]
    if period in ("month", "year", "season"):
        first_count, last_count = axis.at(np.array([first, last])).month_counts
        return axis.month_starts(np.arange(first_count, last_count + 2))
    # A record that starts at 00:00 with the hour before still counts from that midnight.
    anchor = (reading.end[0] if reading.step < DAY else first) // DAY * DAY
    if period == "week":
        anchor = axis.first_monday
    turns = np.arange((first - anchor) // length, (last - anchor) // length + 2)
    return anchor + turns * length
