"""Faults of time stamps. Each function returns a message, which is empty if there is no fault."""

import numpy as np

from xkcde.records.time.axis import DAY, TimeAxis
from xkcde.records.time.steps import describe_step, strays

_LONG_RUN = 30  # so many longer steps in a row are a change of step, and not gaps
FOR_EVENTS = "For a log of tips or a list of wet days, pass source='events' to totals."


def describe_overlap(axis: TimeAxis, step: int, dim: str) -> str:
    """Report stamps that would have some time counted twice."""
    distinct = axis.distinct
    if len(distinct.seconds) < len(axis.seconds):
        ordered = axis.at(np.sort(axis.seconds))
        repeated = np.flatnonzero(np.diff(ordered.seconds) == 0)
        return (
            f"{dim!r} has duplicate time stamps ({len(repeated)}, the first at "
            f"{ordered.name(repeated[0])}), which would count twice. If files overlap, use "
            f".drop_duplicates({dim!r}). If the clocks went back, give the dates their time zone. "
            + FOR_EVENTS
        )
    if step == DAY and np.diff(distinct.seconds // DAY).all():
        return ""
    if not 0 < step <= DAY or axis.gaps.min() >= step:
        return ""
    between = strays(distinct, step)
    return (
        f"{dim!r} has a step of {describe_step(step)}, and stamps in between ({len(between)}, the "
        f"first at {distinct.name(between[0])}), each of which would count as a whole step. "
        f"Remove them with .drop_sel(). {FOR_EVENTS}"
    )


def describe_changing_step(axis: TimeAxis, step: int) -> str:
    """Report a long stretch that has a longer step than the rest."""
    gaps = axis.gaps
    if not 0 < step <= DAY or gaps.max(initial=0) < 2 * step:
        return ""
    longer = np.flatnonzero(gaps >= 2 * step)
    firsts, lasts = longer[: -_LONG_RUN or None], longer[_LONG_RUN:]
    for first in firsts[lasts - firsts == _LONG_RUN]:
        run = gaps[first : first + _LONG_RUN]
        if run.max() < 1.15 * run.min():
            return (
                f"The record's step changes: it is {describe_step(step)} in part, and "
                f"{describe_step(run[0])} from {axis.distinct.name(first)}. "
                "Make .kcde.totals() of each part, and join those."
            )
    return ""


def describe_short_leap_years(axis: TimeAxis, step: int, month: int) -> str:
    """Report that every leap year lacks the last day of February, or of December."""
    if step != DAY or not _lacks_in_leap_years(axis, month):
        return ""
    return (
        f"Every leap year lacks {'29 February' if month == 2 else '31 December'}, so totals over "
        "that day are NaN. Pass min_coverage=0.9 to .kcde.totals() or, for true years of 365 "
        "days, give the record the dates of xarray.date_range(..., calendar='noleap')."
    )


def _lacks_in_leap_years(axis: TimeAxis, month: int) -> bool:
    if axis.calendar in ("noleap", "365_day", "all_leap", "366_day", "360_day"):
        return False
    before_gaps = axis.distinct.seconds[:-1][axis.gaps == 2 * DAY]
    if len(before_gaps) == 0:
        return False
    years = np.unique(axis.distinct.years)
    januaries, marches = (axis.month_starts(12 * years + count) for count in (0, 2))
    leap_years = years[marches - januaries == 60 * DAY]
    last_days = axis.month_starts(12 * leap_years + month) // DAY - 1
    skipped = np.isin(last_days, before_gaps // DAY + 1)
    is_rule = skipped.any() and not np.isin(last_days, axis.seconds // DAY).any()
    return bool(is_rule and len(before_gaps) <= 2 * len(years))
