"""Ranking every step of a record: the wet, the dry and the missing."""

import math

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, safe_divide
from xkcde.core.compiler import allocating, compiled
from xkcde.core.numerics.elementary import max_of, sum_of
from xkcde.core.numerics.precision import wet_cutoff
from xkcde.core.numerics.uniforms import branch, uniform
from xkcde.core.simulation.donors import Donors

_NOISE_TERMS = 12  # enough for their sum to be nearly normal
# How much a wet step of average size raises its dry neighbours, in standard deviations. It was
# tuned on four real records; see the `dependence` benchmark.
_WET_INFLUENCE = 0.75


def ranking_keys(records: Array, donors: Donors, thresholds: Array) -> Array:
    """Return numbers that put each record's steps in order, from the driest."""
    amounts = as_contiguous(np.maximum(records, 0))
    groups = as_contiguous(donors.groups, np.int64)
    per_year = max(donors.steps_per_year, 1.0)
    return _ranking_keys(amounts, wet_cutoff(amounts, thresholds), groups, per_year)


def remove_wet_trend(keys: Array, wet_ratios: Array, groups: Array) -> None:
    """Reorder each group's keys, in place, by each step's probability under its own wet fraction.

    `wet_ratios` are those fractions over the mean one. Wet steps have positive keys.
    """
    for group in np.unique(groups):
        steps = np.flatnonzero(groups == group)
        by_rank = steps[np.argsort(keys[:, steps], axis=1)]
        ordered = np.take_along_axis(keys, by_rank, axis=1)
        levels, dry = (
            (np.arange(len(steps)) + 0.5) / len(steps),
            np.mean(ordered < 0, 1, keepdims=True),
        )
        wet_then = np.minimum((1 - dry) * np.take_along_axis(wet_ratios, by_rank, axis=1), 1)
        if_dry = (1 - wet_then) * safe_divide(levels, dry)
        if_wet = 1 - wet_then * safe_divide(1 - levels, 1 - dry)
        new_order = np.argsort(np.where(ordered < 0, if_dry, if_wet), axis=1)
        np.put_along_axis(keys, np.take_along_axis(by_rank, new_order, axis=1), ordered, axis=1)


@compiled
def _ranking_keys(amounts: Array, cutoffs: Array, groups: Array, steps_per_year: float) -> Array:
    """Order wet steps by amount, and dry steps below them all.

    A dry step's rank is drawn as if the record were a censored Gaussian AR(1) series: the influence
    of the nearest wet steps, plus noise.
    """
    keys = np.empty(amounts.shape)
    n = amounts.shape[1]
    signs, tie_breaks = np.empty((_NOISE_TERMS, n)), np.empty(n)
    for i in range(n):
        bits = branch(np.uint64(0), i)
        for term in range(_NOISE_TERMS):
            signs[term, i] = 2 * np.int64((bits >> np.uint64(term)) & np.uint64(1)) - 1
        # Ties are broken alike in every cell, so that neighbouring cells stay correlated.
        tie_breaks[i] = 1 + 1e-9 * uniform(np.uint64(0), i)
    for row in range(len(amounts)):
        filled, key = _fill_gaps(amounts[row], steps_per_year), keys[row]
        wetness = _wetness(filled, cutoffs[row])
        persistence = _persistence(wetness, groups)
        shocks = _noise(wetness, signs)
        influence = noise = 0.0
        for i in range(n):
            noise = persistence * noise + math.sqrt(1 - persistence**2) * shocks[i]
            influence = wetness[i] if wetness[i] > 0 else persistence * influence
            key[i] = noise + _WET_INFLUENCE * influence
        influence = 0.0
        for i in range(n - 1, -1, -1):
            influence = wetness[i] if wetness[i] > 0 else persistence * influence
            key[i] = tie_breaks[i] * (
                filled[i] if wetness[i] > 0 else key[i] + _WET_INFLUENCE * influence - 1e3
            )
    return keys


@allocating
def _wetness(amounts: Array, cutoff: float) -> Array:
    """Return 0 for dry steps and, for wet ones, square roots of amounts with a mean of 1."""
    roots = np.empty(len(amounts))
    total = count = 0.0
    for i, amount in enumerate(amounts):
        roots[i] = math.sqrt(amount) if amount > cutoff else 0.0
        total, count = total + roots[i], count + (amount > cutoff)
    if count:
        for i in range(len(roots)):
            roots[i] *= count / total
    return roots


@allocating
def _persistence(wetness: Array, groups: Array) -> float:
    """Return the lag-one correlation of a Gaussian series that would have these wet spells.

    This is Digby's (1983) approximation, from the Mantel–Haenszel odds ratio over the groups.
    """
    pairs = np.zeros((int(max_of(groups)) + 1, 4))
    for i in range(len(wetness) - 1):
        pairs[groups[i], 2 * (wetness[i] > 0) + (wetness[i + 1] > 0)] += 1
    alike = unlike = 0.25
    for counts in pairs:
        total = max(counts[0] + counts[1] + counts[2] + counts[3], 1)
        alike += counts[0] * counts[3] / total
        unlike += counts[1] * counts[2] / total
    odds = max(alike / unlike, 1) ** 0.75
    return (odds - 1) / (odds + 1)


@allocating
def _noise(wetness: Array, signs: Array) -> Array:
    """Return white noise of variance 1 that is as correlated between two cells as their rain is.

    It sums the cell's own wetness on distant dates, with random signs that all cells share.
    """
    n = len(wetness)
    mean, squares = sum_of(wetness) / n, 0.0
    for value in wetness:
        squares += (value - mean) * (value - mean)
    sd = math.sqrt(squares / n)
    scale = 1 / (sd * math.sqrt(_NOISE_TERMS)) if sd > 0 else 0.0
    noise = np.zeros(n)
    for term in range(_NOISE_TERMS):
        shift = int(n * (term + uniform(np.uint64(2), term) + 0.5) / (_NOISE_TERMS + 1))
        for i in range(n):
            other = np.uint64(i + shift if i + shift < n else i + shift - n)
            noise[i] += signs[term, i] * (wetness[other] - mean) * scale
    return noise


@allocating
def _fill_gaps(amounts: Array, steps_per_year: float) -> Array:
    """Fill each gap from the same season of another year or, failing that, from any valid step."""
    n = len(amounts)
    filled = amounts.copy()
    valid = np.flatnonzero(amounts == amounts)
    if not 0 < len(valid) < n:
        return filled
    counts = np.zeros(int(n / steps_per_year) + 1)
    for i in valid:
        counts[int(i / steps_per_year)] += 1
    full_years = np.flatnonzero(counts >= max_of(counts) / 2)
    for i in np.flatnonzero(amounts != amounts):
        year = int(i / steps_per_year)
        # A missing step takes the same date's value in another year. Neighbouring steps take it
        # from the same year, so that a long gap is filled with real wet and dry spells.
        for turn in range(year, year + len(full_years)):
            donor = i + round((full_years[turn % len(full_years)] - year) * steps_per_year)
            if 0 <= donor < n and not math.isnan(amounts[donor]):
                filled[i] = amounts[donor]
                break
        else:
            filled[i] = amounts[valid[i % len(valid)]]
    return filled
