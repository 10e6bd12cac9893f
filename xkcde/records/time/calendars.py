"""Placing a record's steps in the year."""

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.series.coverage import Calendar, with_whole_sample
from xkcde.records.time.axis import DAY, MONTH, YEAR, TimeAxis
from xkcde.records.time.seasons import month_bits
from xkcde.records.time.timeline import Timeline


def calendar_of(timeline: Timeline, columns: Array, months: tuple[int, ...]) -> Calendar:
    """Place the steps of a group in the year.

    `columns` are in order of time, and count on through any pooled members of the record.
    """
    begin = timeline.begin
    steps = columns % len(begin.seconds)
    step = timeline.usual_step
    slots = 31 * (begin.months - 1)
    days_in_month = days_with_slots(begin, step)
    month_rates = np.full(12, 1.0 if step == MONTH else np.nan)
    if step > MONTH:  # such a step belongs to no one month
        slots = np.zeros_like(slots)
        month_rates[0] = 1 if step == YEAR else _stamps_a_year(begin, steps)
    elif step < MONTH:
        month_rates = _month_lengths(begin).mean(axis=0) / step * _fraction_of_day(timeline)
        slots += np.minimum(begin.into_month // DAY, days_in_month[begin.months - 1] - 1)
    gaps = np.diff(begin.seconds[steps], prepend=begin.seconds[steps[:1]])
    calendar = Calendar(
        columns=columns,
        slots=slots[steps],
        years=begin.years[steps],
        is_consecutive=(gaps < 1.5 * step) | (gaps > 0.8 * YEAR),  # or the group's next year
        days_in_month=days_in_month,
        month_rates=month_rates,
        month_bits=month_bits(months),
        is_seasonal=bool(step <= MONTH),
        may_be_dry=bool(step <= 7 * DAY),
    )
    return with_whole_sample(calendar)


def days_with_slots(axis: TimeAxis, step: float) -> Array:
    """Return how many days are told apart in each month. With steps over a day, none are."""
    return _month_lengths(axis).min(axis=0) // DAY if 0 < step <= DAY else np.ones(12, np.int64)


def _month_lengths(axis: TimeAxis) -> Array:
    """Return the seconds in the months of four years, one of them a leap year."""
    starts = TimeAxis(axis.seconds, axis.calendar).month_starts(2000 * 12 + np.arange(49))
    return np.diff(starts).reshape(4, 12)


def _stamps_a_year(axis: TimeAxis, steps: Array) -> float:
    return len(np.unique(axis.seconds[steps])) / (np.ptp(axis.years) + 1)


def _fraction_of_day(timeline: Timeline) -> float:
    """Return the fraction of the times of day at which the record ever has a step."""
    step, gaps = timeline.step, timeline.stamps.gaps
    if not 0 < step < DAY or DAY % step or gaps.sum() < MONTH or gaps.max() == step:
        return 1.0
    return float(
        np.mean(np.bincount(timeline.begin.clock % DAY // step, minlength=DAY // step) > 0)
    )
