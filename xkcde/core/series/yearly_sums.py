"""Sums over each year of each group.

Wet days come in spells, so sampling errors are estimated from how whole years differ.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, safe_divide
from xkcde.core.compiler import compiled
from xkcde.core.distribution.cells import holds_for
from xkcde.core.numerics.elementary import cube_root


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
