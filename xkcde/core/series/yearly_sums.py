"""What each year of each group adds up to.

Days come in spells, so the noise of an estimate is judged from how whole years differ.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, safe_divide
from xkcde.core.compiler import compiled
from xkcde.core.numerics.elementary import cube_root


class Design(NamedTuple):
    """When a record's steps and groups are."""

    years: Array  # of each step, numbered from 0, on through any pooled members
    places: Array  # the middle of each group, in months since New Year


class Tallies(NamedTuple):
    """Sums by (cell, year, group). A root is the cube root of a wet amount over the threshold."""

    valid: Array
    wet: Array
    roots: Array
    squares: Array


def places_of(month_bits: Array) -> Array:
    """Return the middle of each set of months."""
    is_member = (month_bits[:, None] >> np.arange(12)) & 1
    directions = np.exp(2j * np.pi * (np.arange(12) + 0.5) / 12)
    return np.angle(is_member @ directions) * 6 / np.pi % 12


def groups_of_steps(members: Sequence[Array], n_steps: int) -> Array:
    """Return each step's group, or −1."""
    groups = np.full(n_steps, -1)
    for number, columns in enumerate(members):
        groups[columns] = number
    return groups


def tally(
    amounts: Array, cutoffs: Array, threshold: float, members: Sequence[Array], design: Design
) -> Tallies:
    """Add up a block of records."""
    groups = groups_of_steps(members, amounts.shape[1])
    sums = np.zeros((len(amounts), design.years.max() + 1, len(members), 4))
    _add_steps(
        as_contiguous(amounts),
        cutoffs,
        threshold,
        as_contiguous(design.years, np.int64),
        groups,
        sums,
    )
    return Tallies(*as_contiguous(np.moveaxis(sums, 3, 0)))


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


class Mean(NamedTuple):
    """A mean over all years of a group. It is NaN where there is nothing to count."""

    value: Array  # (cell, group)
    deviations: Array  # (cell, year, group): each year's sum, less what the mean expects of it
    scatter: Array  # (cell, group): the variance of the sum over all years; 0 from a single year

    @classmethod
    def of(cls, sums: Array, counts: Array) -> "Mean":
        """Divide yearly sums by yearly counts."""
        value = safe_divide(sums.sum(axis=1), counts.sum(axis=1), np.nan)
        deviations = sums - np.nan_to_num(value)[:, None] * counts
        n_years = np.count_nonzero(counts, axis=1)
        squares = np.einsum("cyg,cyg->cg", deviations, deviations)
        return cls(value, deviations, squares * safe_divide(n_years, n_years - 1))
