"""Finding the step from one time stamp to the next."""

import numpy as np

from xkcde.core.arrays import Array
from xkcde.records.time.axis import DAY, HOUR, MONTH, YEAR, TimeAxis

# Pentads, dekads and half months, with their days. A month's last takes the days that are left.
MONTH_PARTS = {MONTH // 6: 5, MONTH // 3: 10, MONTH // 2: 15}
_NAMES = {MONTH // 6: "1 pentad", MONTH // 3: "1 dekad", MONTH // 2: "half a month"}
_FEWEST_YEARS = 5  # fewer stamps could be a year apart by chance
_STRAY_FRACTION = 0.01  # of stamps, that may lie between the regular ones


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
        parts = axis.month_counts * 6 + part_numbers(axis, step)
        # A stamp on a month's last day may be on any of four days, which adds three.
        on_set_days = days_used <= MONTH // step + 3
        if abs(np.median(axis.gaps) - days * DAY) <= DAY and on_set_days and _one_in_each(parts):
            return step
    return 0


def strays(axis: TimeAxis, step: int) -> Array:
    """Return the positions of the stamps that are out of phase with the others."""
    offsets = axis.seconds % step
    return np.flatnonzero(offsets != _commonest(offsets))
