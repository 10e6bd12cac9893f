"""Sums over each year of each group.

Wet days come in spells, so sampling errors are estimated from how whole years differ.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, safe_divide
from xkcde.core.compiler import compiled
from xkcde.core.numerics.elementary import cube_root


class Timing(NamedTuple):
    """When a record's steps and groups are."""

    years: Array  # of each step, numbered from 0, and on through any pooled members
    middles: Array  # of each group, in months since New Year


class YearlySums(NamedTuple):
    """Sums by (cell, year, group). A root is the cube root of a wet amount less the threshold."""

    valid: Array
    wet: Array
    roots: Array
    squares: Array


def middles_of(month_bits: Array) -> Array:
    """Return the circular mean of each set of months, in months since New Year."""
    is_member = (month_bits[:, None] >> np.arange(12)) & 1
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
    sums = np.zeros((len(amounts), timing.years.max() + 1, len(group_steps), 4))
    _add_steps(
        as_contiguous(amounts),
        cutoffs,
        threshold,
        as_contiguous(timing.years, np.int64),
        groups,
        sums,
    )
    return YearlySums(*as_contiguous(np.moveaxis(sums, 3, 0)))


@compiled
def _add_steps(
    amounts: Array, cutoffs: Array, threshold: float, years: Array, groups: Array, sums: Array
) -> None:
    for row in range(len(amounts)):
        for i, amount in enumerate(amounts[row]):
            if groups[i] < 0 or math.isnan(amount):
                continue
            sums[row, years[i], groups[i], 0] += 1
            if amount > cutoffs[row]:
                root = cube_root(amount - threshold)
                sums[row, years[i], groups[i], 1] += 1
                sums[row, years[i], groups[i], 2] += root
                sums[row, years[i], groups[i], 3] += root * root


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
