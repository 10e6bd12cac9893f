"""How many years of which months each cell has values for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xkcde.core.amounts.values import NOISE_SHARE
from xkcde.core.distribution.cells import Status, new_cells
from xkcde.core.jit import Array, compiled, inner, plain

# A month with under this share of the best month's values is a stray, not a part of the season.
_LEAST_SHARE = 0.1
# Days that no year has are outside the sample if gaps would empty fewer than this share of days.
_CHANCE = 0.01
# A record that is never dry, and breaks off this often, has had its dry periods masked.
_BREAKS_A_VALUE, _BREAKS_A_YEAR = 0.03, 3
# With fewer years than this, a month without values may be a mere gap.
YEARS_FOR_SEASON = 1.5


class Calendar(NamedTuple):
    """Where in the year a group's steps lie. The first four arrays have an entry for each step."""

    columns: Array  # of the record, in order of time
    slots: Array  # 31 × month + day, both from 0; steps longer than a day all have day 0
    years: Array
    follows: Array  # whether the step comes straight after the one before
    days_in_month: Array  # how many slots each month has
    month_rates: Array  # steps a year in each whole month
    month_bits: int  # the months that the group may hold for
    is_seasonal: bool  # whether a step belongs to one month
    may_be_dry: bool  # whether the step is so short that some must be dry
    whole_years: float = 0.0  # this and the next are what a cell without gaps gets
    whole_bits: int = 0

    @property
    def is_broken(self) -> bool:
        """Whether so many steps are absent that they could be the dry ones."""
        return self.may_be_dry and (~self.follows).mean() >= _BREAKS_A_VALUE


def with_whole_sample(calendar: Calendar) -> Calendar:
    """Return the calendar with the figures of a cell that has a value at every step."""
    cells = new_cells((1,))
    _sample_rows(np.zeros((1, calendar.columns.max() + 1)), calendar, cells)
    return calendar._replace(
        whole_years=float(cells["n_years"][0]), whole_bits=int(cells["month_bits"][0])
    )


def sample(records: Array, calendars: Sequence[Calendar], cells: Array) -> None:
    """Write `n_years` and `month_bits` into the (group, row) cells."""
    has_gaps = np.isnan(records.max(axis=1))
    for calendar, own in zip(calendars, cells, strict=True):
        own["n_years"], own["month_bits"] = calendar.whole_years, calendar.whole_bits
        rows = np.flatnonzero(has_gaps | calendar.is_broken)
        if len(rows):
            odd = own[rows]
            _sample_rows(plain(records[rows]), calendar, odd)
            own[rows] = odd


@compiled
def _sample_rows(records: Array, calendar: Calendar, cells: Array) -> None:
    counts = np.empty(12 * 31)
    for row in range(len(records)):
        counts[:] = 0
        n_valid, years_of_wet = _count(records[row], calendar, counts)
        cell = cells[row]
        if years_of_wet > 0:
            cell["status"] |= Status.DRY_PERIODS_MASKED.value
            cell["n_years"] = years_of_wet
        else:
            cell["n_years"] = n_valid / _steps_a_year(counts, calendar) if n_valid else 0.0
        cell["month_bits"] = calendar.month_bits
        if calendar.is_seasonal and cell["n_years"] >= YEARS_FOR_SEASON:
            cell["month_bits"] = _months_with_values(counts)


@inner
def _count(record: Array, calendar: Calendar, counts: Array) -> tuple[int, int]:
    """Count the values in each slot.

    Return their number and, if they are wet periods alone, the years that they come from.
    """
    n_valid = breaks = years = 0
    lowest, highest = np.inf, 0.0
    last = -1
    for i in range(len(calendar.columns)):
        value = record[calendar.columns[i]]
        if math.isnan(value):
            continue
        counts[calendar.slots[i]] += 1
        lowest, highest = min(lowest, value), max(highest, value)
        n_valid += 1
        breaks += last >= 0 and not (last == i - 1 and calendar.follows[i])
        elapsed = calendar.years[i] - calendar.years[last] if last >= 0 else 1
        years += elapsed if elapsed >= 0 else 1  # the next pooled member starts over
        last = i
    never_dry = calendar.may_be_dry and lowest > NOISE_SHARE * highest
    often_broken = breaks >= max(_BREAKS_A_VALUE * n_valid, _BREAKS_A_YEAR * min(years, 10))
    return n_valid, years if never_dry and often_broken else 0


@inner
def _steps_a_year(counts: Array, calendar: Calendar) -> float:
    """Return the steps a year in those days of the year that the counts sample."""
    most = 0.0
    for count in counts:
        most = max(most, count)
    rate = 0.0
    for month in range(12):
        n_days = calendar.days_in_month[month]
        total = fullest = visited = 0.0
        for count in counts[31 * month : 31 * month + n_days]:
            total += count
            fullest = max(fullest, count)
            visited += count > 0
        if fullest < _LEAST_SHARE * most:
            continue
        n_years = fullest / max(calendar.month_rates[month] / n_days, 1.0)
        chance_of_none = (1 - total / visited / fullest) ** n_years
        is_window = n_years >= YEARS_FOR_SEASON and chance_of_none < _CHANCE
        rate += calendar.month_rates[month] * (visited / n_days if is_window else 1.0)
    return rate


@inner
def _months_with_values(counts: Array) -> int:
    bits = 0
    for slot in range(len(counts)):
        if counts[slot] > 0:
            bits |= 1 << slot // 31
    return bits
