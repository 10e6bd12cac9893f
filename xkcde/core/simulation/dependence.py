"""Uniform numbers that carry the record's dependence in time and space.

Two sequences of blocks of the record's dates are drawn, the same for every cell. A cell blends
its own normal scores on those dates, so cells agree as they did in the record and yet each is
worked out alone.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from xkcde.core.amounts.values import count_up_to, wet_cutoff
from xkcde.core.jit import Array, allocating, compiled, inner, plain
from xkcde.core.simulation.uniforms import branch, uniform

# The second sequence's share of the variance. More makes newer weather, less keeps more of the
# record's storm structure.
_NOVELTY = 0.12
_NOISE_TERMS = 12
_PULL = 0.75  # of a wet step of average size on its neighbours, in standard deviations
_BLOCK_YEARS, _LEAST_BLOCK_STEPS = 1 / 4, 6
_WINDOW_YEARS = 10 / 365

_GRID_LIMIT, _GRID_DENSITY = 8, 512
_PHI = np.array(
    [
        math.erfc(-score / math.sqrt(2)) / 2
        for score in np.arange(-_GRID_LIMIT, _GRID_LIMIT, 1 / _GRID_DENSITY)
    ]
)


class Donors(NamedTuple):
    """The dates of the record and of the simulation. A phase is the share of the year gone by."""

    phases: Array
    groups: Array
    steps_per_year: float
    target_phases: Array  # empty if blocks may come from any season


def source_steps(donors: Donors, key: np.uint64, realizations: Array, draws: Array) -> Array:
    """Return the record's steps behind a run of draws, as (realization, 2, draw)."""
    phases = plain(donors.phases)
    by_phase = np.argsort(phases, kind="stable")
    around = np.concatenate([phases[by_phase] + turn for turn in (-1, 0, 1)])
    length = max(round(_BLOCK_YEARS * donors.steps_per_year), _LEAST_BLOCK_STEPS)
    target = plain(donors.target_phases)
    return _draw_blocks(key, realizations, draws, length, phases, by_phase, around, target)


@compiled
def _draw_blocks(
    key: np.uint64,
    realizations: Array,
    draws: Array,
    length: int,
    phases: Array,
    by_phase: Array,
    around: Array,
    target: Array,
) -> Array:
    steps = np.empty((len(realizations), 2, len(draws)), np.uint32)
    for r, sequence in np.ndindex(len(realizations), 2):
        stream = branch(branch(key, int(realizations[r])), sequence)
        shift = int(uniform(stream, -1) * length)
        # Start where the first draw's block does, so that any chunk finds the same steps.
        begin = max(draws[0] - (draws[0] + shift) % length, 0)
        step = left = 0
        for draw in range(begin, draws[-1] + 1):
            step = step + 1 if step + 1 < len(phases) else 0
            if left == 0 or (len(target) and _is_off_season(phases[step], target[draw])):
                first, count = 0, len(phases)
                if len(target):
                    first = count_up_to(around, target[draw] - _WINDOW_YEARS)
                    count = max(count_up_to(around, target[draw] + _WINDOW_YEARS) - first, 1)
                step = by_phase[(first + int(uniform(stream, draw) * count)) % len(phases)]
                left = length - (draw + shift) % length
            left -= 1
            if draw >= draws[0]:
                steps[r, sequence, draw - draws[0]] = step
    return steps


@inner
def _is_off_season(phase: float, wanted: float) -> bool:
    apart = abs(phase - wanted)
    return (
        min(apart, 1 - apart) > _WINDOW_YEARS + 4 / 365
    )  # calendars and month lengths differ a little


def record_scores(records: Array, donors: Donors, thresholds: Array) -> Array:
    """Return the normal score of every step of each record, by its rank in its group."""
    amounts = plain(np.maximum(records, 0))
    groups = plain(donors.groups, np.int64)
    cutoffs = wet_cutoff(amounts, thresholds)
    keys = _ranking_keys(amounts, cutoffs, groups, round(donors.steps_per_year))
    scores = np.empty_like(keys)
    for group in np.unique(groups):
        columns = np.flatnonzero(groups == group)
        by_rank = scipy.special.ndtri((np.arange(len(columns)) + 0.5) / len(columns))
        ranked = columns[np.argsort(keys[:, columns], axis=1)]
        np.put_along_axis(scores, ranked, by_rank / (by_rank.std() or 1), axis=1)
    return scores


@compiled
def _ranking_keys(amounts: Array, cutoffs: Array, groups: Array, steps_per_year: int) -> Array:
    """Order wet steps by amount, and dry steps below them all.

    A dry step's rank decides how readily it turns wet. It is drawn as if the record were a
    censored Gaussian AR(1) series: the pull of the nearest wet steps, plus noise.
    """
    keys = np.empty(amounts.shape)
    n = amounts.shape[1]
    signs, tie_breaks = np.empty((_NOISE_TERMS, n)), np.empty(n)
    for i in range(n):
        bits = branch(np.uint64(0), i)
        for term in range(_NOISE_TERMS):
            signs[term, i] = 2 * np.int64((bits >> np.uint64(term)) & np.uint64(1)) - 1
        # The same in every cell, so that ties do not part neighbours.
        tie_breaks[i] = 1 + 1e-9 * uniform(np.uint64(0), i)
    for row in range(len(amounts)):
        filled, key = _fill_gaps(amounts[row], max(steps_per_year, 1)), keys[row]
        wetness = _wetness(filled, cutoffs[row])
        persistence = _persistence(wetness, groups)
        shocks = _noise(wetness, signs)
        pull = noise = 0.0
        for i in range(n):
            noise = persistence * noise + math.sqrt(1 - persistence**2) * shocks[i]
            pull = wetness[i] if wetness[i] > 0 else persistence * pull
            key[i] = noise + _PULL * pull
        pull = 0.0
        for i in range(n - 1, -1, -1):
            pull = wetness[i] if wetness[i] > 0 else persistence * pull
            key[i] = tie_breaks[i] * (filled[i] if wetness[i] > 0 else key[i] + _PULL * pull - 1e3)
    return keys


@allocating
def _wetness(amounts: Array, cutoff: float) -> Array:
    """Return 0 for dry steps and, for wet ones, square roots of amounts with a mean of 1."""
    roots = np.empty(len(amounts))
    total = count = 0.0
    for i, amount in enumerate(amounts):
        roots[i] = math.sqrt(amount) if amount > cutoff else 0.0
        total, count = total + roots[i], count + (amount > cutoff)
    for i in range(len(roots) if count else 0):
        roots[i] *= count / total
    return roots


@allocating
def _persistence(wetness: Array, groups: Array) -> float:
    """Return the lag-one correlation of a Gaussian series that would have these wet spells.

    This is Digby's (1983) approximation, from the Mantel–Haenszel odds ratio over the groups.
    """
    pairs = np.zeros((groups.max() + 1, 4))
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
    """Return white noise of variance 1 that is as alike between two cells as their rain is.

    It sums the cell's own wetness on distant dates, with random signs that all cells share.
    """
    n = len(wetness)
    mean, sd = wetness.mean(), wetness.std()
    scale = 1 / (sd * math.sqrt(_NOISE_TERMS)) if sd > 0 else 0.0
    noise = np.zeros(n)
    for term in range(_NOISE_TERMS):
        shift = int(n * (term + uniform(np.uint64(2), term) + 0.5) / (_NOISE_TERMS + 1))
        for i in range(n):
            other = np.uint64(i + shift if i + shift < n else i + shift - n)
            noise[i] += signs[term, i] * (wetness[other] - mean) * scale
    return noise


@allocating
def _fill_gaps(amounts: Array, steps_per_year: int) -> Array:
    """Fill each gap from the same season of another year or, failing that, from any valid step."""
    n = len(amounts)
    filled = amounts.copy()
    valid = np.flatnonzero(amounts == amounts)
    years = -(-n // steps_per_year)
    for i in range(n if 0 < len(valid) < n else 0):
        # Each year of a long gap starts its search elsewhere, or all would copy the same one.
        first = int(uniform(np.uint64(1), i // steps_per_year) * years)
        for year in range(first, first + years):
            if not math.isnan(filled[i]):
                break
            donor = i % steps_per_year + year % years * steps_per_year
            filled[i] = amounts[donor] if donor < n else np.nan
        if math.isnan(filled[i]):
            filled[i] = amounts[valid[i % len(valid)]]
    return filled


@compiled
def blended_uniforms(scores: Array, steps: Array, out: Array) -> None:
    """Fill (cell, realization, draw) with Φ of a blend of the scores at the source steps."""
    main, other = math.sqrt(1 - _NOVELTY), math.sqrt(_NOVELTY)
    for row, r in np.ndindex(out.shape[:2]):
        own, first, second, series = scores[row], steps[r, 0], steps[r, 1], out[row, r]
        for i in range(len(series)):
            at = (main * own[first[i]] + other * own[second[i]] + _GRID_LIMIT) * _GRID_DENSITY
            at = min(max(at, 0.0), len(_PHI) - 2.0)
            left = np.uint32(at)
            series[i] = _PHI[left] + (at - left) * (_PHI[left + np.uint32(1)] - _PHI[left])
