"""How many years of which months each cell has values for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous
from xkcde.core.compiler import compiled, inner
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import Status, group_of, new_cells
from xkcde.core.numerics.precision import NOISE_FRACTION

# A month with under this share of the best month's values is a stray, not a part of the season.
LEAST_SHARE = 0.1
# Days that no year has are outside the count_years if gaps would empty fewer than this share of days.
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
    is_consecutive: Array  # whether the step comes straight after the one before
    days_in_month: Array  # how many slots each month has
    month_rates: Array  # steps a year in each whole month
    month_bits: int  # the months that the group may hold for
    is_seasonal: bool  # whether a step belongs to one month
    may_be_dry: bool  # whether the step is so short that some must be dry
    whole_years: float = 0.0  # this and the next are what a cell without gaps gets
    whole_bits: int = 0

    @property
    def periods_a_year(self) -> float:
        """The rate of steps, for a cell that lacks none. With no steps, that of whole months."""
        if len(self.columns):
            return len(self.columns) / self.whole_years
        return float(self.month_rates @ ((self.month_bits >> np.arange(12)) & 1))

    @property
    def is_broken(self) -> bool:
        """Whether so many steps are absent that they could be the dry ones."""
        n_breaks = len(self.is_consecutive) - int(np.count_nonzero(self.is_consecutive))
        return self.may_be_dry and n_breaks >= _BREAKS_A_VALUE * len(self.is_consecutive)


def with_whole_sample(calendar: Calendar) -> Calendar:
    """Return the calendar with the figures of a cell that has a value at every step."""
    cells = new_cells((1,))
    no_gaps = np.ones((1, calendar.columns.max(initial=0) + 1), bool)
    _sample_rows(no_gaps, np.array([0]), np.array([False]), calendar, cells)
    years, bits = float(cells["n_years"][0]), int(cells["month_bits"][0])
    return calendar._replace(whole_years=years, whole_bits=bits)


def count_years(records: Array, calendars: Sequence[Calendar], cells: Array) -> None:
    """Write `n_years` and `month_bits` into the (row, group) cells."""
    has_gaps = np.isnan(records.max(axis=1))
    odd_rows = [np.flatnonzero(has_gaps | calendar.is_broken) for calendar in calendars]
    cells["n_years"] = [calendar.whole_years for calendar in calendars]
    cells["month_bits"] = [calendar.whole_bits for calendar in calendars]
    if not any(map(len, odd_rows)):
        return
    is_valid = as_contiguous(records == records, bool)
    never_dry = np.fmin.reduce(records, axis=1) > NOISE_FRACTION * np.fmax.reduce(records, axis=1)
    for group, (calendar, rows) in enumerate(zip(calendars, odd_rows, strict=True)):
        if not calendar.is_broken and len(calendars) > 1:  # the gaps may lie in other groups
            rows = np.flatnonzero(~is_valid[:, calendar.columns].all(axis=1))
        with group_of(cells, group) as own:
            _sample_rows(is_valid, rows, never_dry, calendar, own)


def warn_if_dry_periods_are_masked(cells: Array, consequence: str) -> None:
    """Warn, for a result that depends on how many periods are dry."""
    warn_of_cells(
        (cells["status"] & Status.DRY_PERIODS_MASKED).any(axis=1),
        "In {cells} the record is never dry and often missing, as after .kcde.wet() or "
        f".where(record > 0), so {consequence}. Pass the whole record, with threshold= if need "
        "be; or .fillna(0), if it lists wet periods only.",
    )


@compiled
def _sample_rows(
    is_valid: Array, rows: Array, never_dry: Array, calendar: Calendar, cells: Array
) -> None:
    whole_counts = np.zeros(12 * 31)
    for slot in calendar.slots:
        whole_counts[slot] += 1
    for row in rows:
        cell, counts = cells[row], whole_counts.copy()
        n_valid = _take_out_gaps(is_valid[row], calendar, counts)
        years_of_wet = 0
        if never_dry[row] and calendar.may_be_dry:
            years_of_wet = _years_if_often_broken(is_valid[row], calendar, n_valid)
        if years_of_wet:
            cell["status"] |= Status.DRY_PERIODS_MASKED.value
            cell["n_years"] = years_of_wet
        else:
            cell["n_years"] = n_valid / _steps_a_year(counts, calendar) if n_valid else 0.0
        cell["month_bits"] = calendar.month_bits
        if calendar.is_seasonal and cell["n_years"] >= YEARS_FOR_SEASON:
            cell["month_bits"] = _months_with_values(counts)


@inner
def _take_out_gaps(is_valid: Array, calendar: Calendar, counts: Array) -> int:
    """Take the missing steps out of each slot's count, and return how many steps are left."""
    columns, slots = calendar.columns, calendar.slots
    n_valid = len(columns)
    for i in range(len(columns)):
        if not is_valid[np.uint64(columns[i])]:
            counts[slots[i]] -= 1
            n_valid -= 1
    return n_valid


@inner
def _years_if_often_broken(is_valid: Array, calendar: Calendar, n_valid: int) -> int:
    """Return the years that the values span if they often break off, and otherwise 0."""
    breaks, years, last = 0, 1, -1
    for i in range(len(calendar.columns)):
        if not is_valid[calendar.columns[i]]:
            continue
        if last >= 0:
            breaks += last < i - 1 or not calendar.is_consecutive[i]
            elapsed = calendar.years[i] - calendar.years[last]
            years += elapsed if elapsed >= 0 else 1  # the next pooled member starts over
        last = i
    is_often = breaks >= max(_BREAKS_A_VALUE * n_valid, _BREAKS_A_YEAR * min(years, 10))
    return years if is_often else 0


@inner
def _steps_a_year(counts: Array, calendar: Calendar) -> float:
    """Return the steps a year in those days of the year that the counts count_years."""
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
        if fullest < LEAST_SHARE * most:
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
