"""Records in order of time: the years that they cover, and their sums year by year.

Exact and compact fits count their values in different ways, and are judged by this one rule.

Wet days come in spells, so sampling errors are estimated from how whole years differ.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xkcde.common.arrays import NOISE_FRACTION, Array, as_contiguous, safe_divide
from xkcde.common.checks import warn_of_cells
from xkcde.common.compiler import compiled, in_place, inner
from xkcde.common.numerics import cube_root, max_of, sum_of
from xkcde.estimator.cells import Fits, Status, blanked, group_of, holds_for, new_cells

# A month lies outside the record's season if it has under this fraction of the values a day that
# the best-observed month has.
_LEAST_FRACTION = 0.1
# Days of a month that no year has are outside the sample, unless random gaps would empty a day
# with at least this probability.
_SIGNIFICANCE = 0.01
# A record has had its dry periods masked if it is never dry and is interrupted this often,
# both for each value and for each year. Wet spells end far more often, and ordinary gaps far less.
_BREAKS_A_VALUE = 0.03
_BREAKS_A_YEAR = 3
# A list of wet periods may have a few traces, written as 0. With those, the signs must be plain.
_PLAIN_SHARE = 0.25  # at least so many breaks a value, and at most so many zeros a break
YEARS_FOR_SEASON = 1.5  # with fewer, a month without values may be a mere gap

# What the rule needs to know of the values of one cell and group.
COVERAGE = np.dtype(
    [
        ("valid_by_month", np.float64, 12),
        ("days_seen", np.float64, 12),  # the days of each month that have a value in any year
        ("fullest_day", np.float64, 12),  # the most values that one of those days has
        ("n_breaks", np.float64),  # runs of values after the first; 0 if many periods are dry
        ("n_calendar_years", np.float64),  # from the first value to the last, over all members
    ]
)


class Steps(NamedTuple):
    """The dates of a record. The first four arrays have an entry for each step."""

    n_steps: Array  # since the one before; any large number after a break
    times_of_year: Array  # in months since New Year
    years: Array  # numbered from 0, and on through any pooled members
    clusters: Array  # from `clusters_of`
    per_day: float
    grouping: Array  # the months of each group that the fit was made with, as bits

    def select(self, steps: Array) -> "Steps":
        """Return the dates of some steps."""
        n_steps, times_of_year, years, clusters = (each[steps] for each in self[:4])
        return Steps(n_steps, times_of_year, years, clusters, self.per_day, self.grouping)

    def groups(self, cells: Array, knots: Array | None = None) -> Array:
        """Return the number of each step's group, or −1. `knots` are those of a fit by day."""
        if knots is not None:
            holds = abs(knots[:, None] - (np.arange(24) + 0.5) / 2) < 0.1
        else:
            bits = np.bitwise_or.reduce(cells["month_bits"], axis=0)
            holds = holds_for(bits[:, None], np.arange(24) // 2)
        by_half_month = np.where(holds.any(axis=0), holds.argmax(axis=0), -1)
        return by_half_month[(2 * self.times_of_year).astype(np.int64)]


class Series(NamedTuple):
    """Records in order of time, by (cell, step), with their dates and any covariate."""

    amounts: Array
    steps: Steps
    covariates: Array | None

    def select(self, rows: slice | Array) -> "Series":
        """Return the records of some cells."""
        covariates = None if self.covariates is None else self.covariates[rows]
        return Series(self.amounts[rows], self.steps, covariates)


class RecordedFits(NamedTuple):
    """The `Fits` of a block of cells, with their records."""

    values: Any
    cells: Array
    series: Series

    def select(self, rows: slice | Array) -> "RecordedFits":
        """Return the records and the `cells` of some cells, without their values."""
        return RecordedFits(None, self.cells[rows], self.series.select(rows))


class Calendar(NamedTuple):
    """Where in the year a group's steps lie. The first four arrays have an entry for each step."""

    columns: Array  # of the record, in order of time
    slots: Array  # 31 × month + day, both from 0; steps longer than a day all have day 0
    years: Array
    is_consecutive: Array  # whether the step comes straight after the one before
    days_in_month: Array  # how many slots each month has
    month_rates: Array  # the steps a year in each whole month
    month_bits: int  # the months that the group may hold for
    is_seasonal: bool  # whether a step belongs to one month
    may_be_dry: bool  # whether steps are so short that some must be dry
    whole_years: float = 0.0  # the `n_years` of a cell without gaps
    whole_bits: int = 0  # and its `month_bits`

    @property
    def periods_a_year(self) -> float:
        """The steps a year in a cell without gaps or, if there are none, in the whole months."""
        if len(self.columns):
            return len(self.columns) / self.whole_years
        return float(self.month_rates @ holds_for(np.array(self.month_bits), np.arange(12)))

    @property
    def is_broken(self) -> bool:
        """Whether so many steps are absent from the time axis that they could be the dry ones."""
        n_breaks = len(self.is_consecutive) - int(np.count_nonzero(self.is_consecutive))
        return self.may_be_dry and n_breaks >= _BREAKS_A_VALUE * len(self.is_consecutive)


def with_whole_sample(calendar: Calendar) -> Calendar:
    """Return the calendar with the years and months of a cell that has a value at every step."""
    cells, rows = new_cells((1,)), np.array([0])
    no_gaps = np.zeros((1, calendar.columns.max(initial=0) + 1))
    judge_coverage(_coverage_of(no_gaps, rows, calendar), rows, calendar, cells)
    years, bits = float(cells["n_years"][0]), int(cells["month_bits"][0])
    return calendar._replace(whole_years=years, whole_bits=bits)


def count_years(records: Array, calendars: Sequence[Calendar], cells: Array) -> None:
    """Write the `n_years` and `month_bits` of some records into their (row, group) cells."""
    has_gaps = np.isnan(records.max(axis=1))
    cells["n_years"] = [calendar.whole_years for calendar in calendars]
    cells["month_bits"] = [calendar.whole_bits for calendar in calendars]
    if not (has_gaps.any() or any(calendar.is_broken for calendar in calendars)):
        return
    records = as_contiguous(records)
    for group, calendar in enumerate(calendars):
        rows = np.flatnonzero(has_gaps | calendar.is_broken)
        with group_of(cells, group) as own:
            judge_coverage(_coverage_of(records, rows, calendar), rows, calendar, own)


def lists_only_wet_steps(values: Array, is_consecutive: Array) -> Array:
    """Tell which cells of a (step, cell) block are never dry and often interrupted."""
    lowest, highest = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=0)
    is_masked = (lowest > NOISE_FRACTION * highest) & (highest > 0)
    is_valid = ~np.isnan(values[:, is_masked])
    goes_on = is_valid[1:] & is_valid[:-1] & is_consecutive[:, None]
    n_valid = is_valid.sum(axis=0)
    n_breaks = n_valid - goes_on.sum(axis=0) - 1
    is_masked[is_masked] = n_breaks >= np.maximum(_BREAKS_A_VALUE * n_valid, 10 * _BREAKS_A_YEAR)
    return is_masked


def without_masked_cells(fits: Fits) -> Fits:
    """Return the fits with no estimate where dry periods were masked."""
    is_masked = (fits.cells["status"] & Status.DRY_PERIODS_MASKED).any(axis=1)
    warn_of_cells(
        is_masked,
        "In {cells} the result is NaN, for the record is hardly ever dry and often missing, as "
        "after .kcde.wet() or .where(record > 0). Pass the whole record, with threshold= if need "
        "be. If it lists wet periods only, use .fillna(0).kcde.totals('day', source='events'), "
        "which takes unlisted time as dry.",
    )
    return blanked(fits, is_masked)


@in_place
def judge_coverage(coverages: Array, rows: Array, calendar: Calendar, cells: Array) -> None:
    """Write `n_years` and `month_bits` into some rows of a group's cells, from their `COVERAGE`."""
    for i, row in enumerate(rows):
        coverage, cell = coverages[i], cells[row]
        n_valid, n_spanned = sum_of(coverage["valid_by_month"]), coverage["n_calendar_years"]
        often = max(_BREAKS_A_VALUE * n_valid, _BREAKS_A_YEAR * min(n_spanned, 10))
        if calendar.may_be_dry and n_valid and coverage["n_breaks"] >= often:
            cell["status"] |= Status.DRY_PERIODS_MASKED.value
            cell["n_years"] = n_spanned
        else:
            cell["n_years"] = n_valid / _steps_a_year(coverage, calendar) if n_valid else 0.0
        cell["month_bits"] = calendar.month_bits
        if calendar.is_seasonal and cell["n_years"] >= YEARS_FOR_SEASON:
            cell["month_bits"] = 0
            for month in range(12):
                cell["month_bits"] |= (coverage["valid_by_month"][month] > 0) << month


@inner
def _steps_a_year(coverage: Any, calendar: Calendar) -> float:
    """Return the steps a year in those days of the year that the values sample."""
    rate, most = 0.0, max_of(coverage["fullest_day"])
    for month in range(12):
        fullest, n_seen = coverage["fullest_day"][month], coverage["days_seen"][month]
        n_days, month_rate = calendar.days_in_month[month], calendar.month_rates[month]
        if fullest < _LEAST_FRACTION * most:
            continue
        n_years = fullest / max(month_rate / n_days, 1.0)
        missing_fraction = 1 - coverage["valid_by_month"][month] / n_seen / fullest
        is_window = n_years >= YEARS_FOR_SEASON and missing_fraction**n_years < _SIGNIFICANCE
        rate += month_rate * (n_seen / n_days if is_window else 1.0)
    return rate


def _coverage_of(records: Array, rows: Array, calendar: Calendar) -> Array:
    coverages = np.zeros(len(rows), COVERAGE)
    _count_coverage(records, rows, calendar, np.empty(12 * 31), coverages)
    return coverages


@in_place
def _count_coverage(
    records: Array, rows: Array, calendar: Calendar, counts: Array, coverages: Array
) -> None:
    for i, row in enumerate(rows):
        record, coverage = records[row], coverages[i]
        counts[:] = 0
        for step, column in enumerate(calendar.columns):
            counts[np.uint64(calendar.slots[step])] += not math.isnan(record[np.uint64(column)])
        for month in range(12):
            total, n_seen, fullest = 0.0, 0, 0.0
            for day in range(calendar.days_in_month[month]):
                count = counts[31 * month + day]
                total, n_seen, fullest = total + count, n_seen + (count > 0), max(fullest, count)
            coverage["valid_by_month"][month], coverage["days_seen"][month] = total, n_seen
            coverage["fullest_day"][month] = fullest
        if calendar.may_be_dry:
            coverage["n_breaks"], coverage["n_calendar_years"] = _breaks_and_years(record, calendar)


@inner
def has_dry_period(record: Array) -> bool:
    """Tell whether any value is zero, or mere noise beside the largest."""
    lowest, highest = np.inf, 0.0
    for value in record:
        if not math.isnan(value):
            lowest, highest = min(lowest, value), max(highest, value)
            if lowest <= NOISE_FRACTION * highest:
                return True
    return False


@inner
def _breaks_and_years(record: Array, calendar: Calendar) -> tuple[int, int]:
    n_breaks, n_years, n_valid, n_zeros, last = 0, 1, 0, 0, -1
    for i in range(len(calendar.columns)):
        value = record[calendar.columns[i]]
        if math.isnan(value):
            continue
        n_valid, n_zeros = n_valid + 1, n_zeros + (value <= 0)
        if last >= 0:
            n_breaks += last < i - 1 or not calendar.is_consecutive[i]
            elapsed = calendar.years[i] - calendar.years[last]
            n_years += elapsed if elapsed >= 0 else 1  # the next pooled member starts over
        last = i
    is_plain = n_breaks >= _PLAIN_SHARE * n_valid and n_zeros <= _PLAIN_SHARE * n_breaks
    return n_breaks if is_plain or not has_dry_period(record) else 0, n_years


class Timing(NamedTuple):
    """When a record's steps and groups are."""

    years: Array  # of each step, numbered from 0, and on through any pooled members
    clusters: Array  # of each step, from `clusters_of`
    middles: Array  # of each group, in months since New Year
    lengths: Array | None = None  # of each group's steps, if they are totals of unequal months
    has_seasonal_storms: bool = False  # whether groups borrow their heaviest rain only from nearby


class YearlySums(NamedTuple):
    """Sums by (cell, year, group). A root is the cube root of a wet amount less the threshold."""

    valid: Array
    wet: Array
    roots: Array
    squares: Array


def clusters_of(years: Array, members: Array) -> Array:
    """Number the clusters of steps that are taken to be independent, from 0.

    They are the calendar years, since pooled cells may share their weather. Only in a pool of a
    single year, such as a forecast, are they the members.
    """
    return np.unique(years if np.ptp(years) else members, return_inverse=True)[1]


def counts_by_year(records: Array, groups: Array, years: Array, limits: Array) -> Array:
    """Count the valid steps, then those that reach each of the (cell, group, level) `limits`.

    The result is by (kind of count, cell, year, group).
    """
    limits = np.concatenate([np.full_like(limits[..., :1], -np.inf), limits], axis=2)
    counts = np.zeros((len(records), years.max() + 1, *limits.shape[1:]))
    # Single precision is ample for counting, and spares most records a copy.
    records, limits = as_contiguous(records, np.float32), as_contiguous(limits, np.float32)
    groups, years = as_contiguous(groups, np.int64), as_contiguous(years, np.int64)
    _count_rows(records, run_edges(groups, years), groups, years, limits, counts)
    return np.moveaxis(counts, 3, 0)


def run_edges(groups: Array, years: Array) -> Array:
    """Return the edges of the runs of steps that are in one group and year."""
    changes = np.flatnonzero((np.diff(groups) != 0) | (np.diff(years) != 0)) + 1
    return np.concatenate([[0], changes, [len(groups)]])


@compiled
def _count_rows(
    records: Array, edges: Array, groups: Array, years: Array, limits: Array, counts: Array
) -> None:
    for row, run in np.ndindex(len(records), len(edges) - 1):
        values, group = records[row, edges[run] : edges[run + 1]], groups[edges[run]]
        if group < 0:
            continue
        for kind in range(limits.shape[2]):
            limit, count = limits[row, group, kind], 0
            for i in range(len(values)):
                count += values[i] >= limit
            counts[row, years[edges[run]], group, kind] += count


def middles_of(month_bits: Array) -> Array:
    """Return the circular mean of each set of months, in months since New Year."""
    is_member = holds_for(month_bits[:, None], np.arange(12))
    directions = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12)
    return np.angle(is_member @ directions) * 6 / np.pi % 12


def groups_of_steps(group_steps: Sequence[Array], n_steps: int) -> Array:
    """Return each step's group, or −1."""
    groups = np.full(n_steps, -1)
    for number, columns in enumerate(group_steps):
        groups[columns] = number
    return groups


def yearly_sums(
    amounts: Array, cutoffs: Array, threshold: float, group_steps: Sequence[Array], timing: Timing
) -> YearlySums:
    """Return the sums of a block of records."""
    groups = groups_of_steps(group_steps, amounts.shape[1])
    shape = len(amounts), timing.years.max() + 1, len(group_steps)
    sums = YearlySums(*(np.zeros(shape) for _ in YearlySums._fields))
    _add_steps(
        as_contiguous(amounts),
        cutoffs,
        threshold,
        as_contiguous(timing.years, np.int64),
        groups,
        sums,
    )
    return sums


@compiled
def _add_steps(
    amounts: Array, cutoffs: Array, threshold: float, years: Array, groups: Array, sums: YearlySums
) -> None:
    for row in range(len(amounts)):
        for i, amount in enumerate(amounts[row]):
            if groups[i] < 0 or math.isnan(amount):
                continue
            slot = row, years[i], groups[i]
            sums.valid[slot] += 1
            if amount > cutoffs[row]:
                root = cube_root(amount - threshold)
                sums.wet[slot] += 1
                sums.roots[slot] += root
                sums.squares[slot] += root * root


class RatioEstimate(NamedTuple):
    """The ratio of two sums over all years, with its variance between years. NaN for 0 / 0."""

    value: Array  # (cell, group)
    residuals: Array  # (cell, year, group): each year's sum, less its count times the ratio
    variance_of_sum: Array  # (cell, group): of the sum over all years; 0 from one year

    @classmethod
    def of(cls, sums: Array, counts: Array) -> "RatioEstimate":
        """Divide yearly sums by yearly counts."""
        value = safe_divide(sums.sum(axis=1), counts.sum(axis=1), np.nan)
        residuals = sums - np.nan_to_num(value)[:, None] * counts
        n_years = np.count_nonzero(counts, axis=1)
        squares = np.einsum("cyg,cyg->cg", residuals, residuals)
        return cls(value, residuals, squares * safe_divide(n_years, n_years - 1))
