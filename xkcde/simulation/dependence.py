"""Uniform numbers that carry the record's dependence in time and space.

Each draw borrows a step of the record, its donor. The donor's rank gives an interval of
probability, and the number is uniform within it. So the numbers are exactly uniform, even far out,
and each cell is still worked out alone. A first sequence of donors decides whether a draw is wet.
How wet is a blend of that and a second sequence, on the normal scale.
"""

import math
from typing import NamedTuple

import numpy as np

from xkcde.common.arrays import Array, as_contiguous, safe_divide, wet_cutoff
from xkcde.common.checks import warn
from xkcde.common.compiler import allocating, compiled, inner
from xkcde.common.numerics import (
    LARGEST_UNIFORM,
    branch,
    max_of,
    normal_quantile,
    rough_normal_cdf,
    sum_of,
    uniform,
)
from xkcde.estimator.cells import FIRST_GROUP, UNDATED, Fits, groups_of_months
from xkcde.estimator.covariate import Climate, detrended
from xkcde.estimator.years import Series
from xkcde.simulation.donors import Donors, Sequences, donor_probabilities, draw_sequences

# The second sequence's fraction of the variance. More makes newer weather, and less keeps more of
# the record's storms. It was tuned on four real records; see the `dependence` benchmark.
_SECOND_WEIGHT = 0.15
_LEAST_SHARED = 0.9  # of the steps, that two cells must both have for their correlation to be kept


_ALL, _WET = 0, 1  # the steps among which a normal score is taken

_NOISE_TERMS = 12  # enough for their sum to be nearly normal
# How much a wet step of average size raises its dry neighbours, in standard deviations. It was
# tuned on four real records; see the `dependence` benchmark.
_WET_INFLUENCE = 0.75


class Weather(NamedTuple):
    """What the cells of a block share."""

    sequences: Sequences
    months: Array  # of each draw
    groups: Array  # of each draw
    probabilities: Array  # (group, step of the record)
    donor_months: Array  # of each step of the record
    donor_groups: Array  # the same


def draw_weather(
    donors: Donors, key: np.uint64, realizations: Array, draws: Array, months: Array
) -> Weather:
    """Draw the steps to borrow."""
    sequences = draw_sequences(donors, key, realizations, draws)
    groups = as_contiguous(donors.month_groups[months], np.int64)
    probabilities = as_contiguous(donor_probabilities(donors))
    of_donors = (as_contiguous(each, np.int64) for each in (donors.months % 12, donors.groups))
    return Weather(sequences, months, groups, probabilities, *of_donors)


def warn_if_gaps_part_cells(records: Array, donors: Donors) -> None:
    """A gap is filled from another year, so two cells are correlated only where neither has one."""
    is_valid = ~np.isnan(records)
    n_cells, counts = np.count_nonzero(is_valid.any(axis=1)), is_valid.sum(axis=0)
    months = donors.months.astype(np.int64) % 12
    counts = counts[np.isin(months, months[counts > 0])]  # other months are outside the season
    if n_cells == 0:
        return
    # A lone cell of a chunk is taken to be like those of other chunks.
    shared = (
        np.mean(counts * (counts - 1)) / (n_cells * (n_cells - 1))
        if n_cells > 1
        else counts.mean() ** 2
    )
    if shared < _LEAST_SHARED:
        warn(
            f"Two cells both have values on only {shared:.0%} of the dates, so the simulation "
            f"loses {1 - shared:.0%} or more of their correlation, and an area's rain varies too "
            "little. Fit only years and cells that are nearly complete: select the years, and then "
            "use .where(record.notnull().mean('time') > 0.95, drop=True)."
        )


def dependent_uniforms(
    fits: Fits, series: Series, step_groups: Array, donors: Donors, weather: Weather, out: Array
) -> None:
    """Fill (cell, realization, draw). Each donor is ranked within the climate of its own date."""
    cells, (records, _, covariates) = fits.cells, series
    thresholds = np.fmax.reduce(cells["wet_threshold"], axis=1, initial=0)
    keys = ranking_keys(detrended(records, covariates, step_groups, cells), donors, thresholds)
    if covariates is not None:
        climate = Climate(cells, FIRST_GROUP + step_groups.clip(0)[None], covariates)
        remove_wet_trend(keys, np.nan_to_num(climate.wet_ratios(), nan=1), donors.groups)
    by_rank = np.argsort(keys, axis=1)
    groups = groups_of_months(cells, np.arange(UNDATED + 1)[None])
    wet = np.take_along_axis(cells["wet_fraction"], groups, axis=1)
    wet_by_month = np.broadcast_to(wet, (len(cells), UNDATED + 1))
    _blend(as_contiguous(by_rank, np.int64), as_contiguous(wet_by_month), weather, out)


@compiled
def _blend(by_rank: Array, wet_by_month: Array, weather: Weather, out: Array) -> None:
    (steps, uniforms, signs), months, groups, probabilities, _, _ = weather
    main, other = math.sqrt(1 - _SECOND_WEIGHT), math.sqrt(_SECOND_WEIGHT)
    below = np.empty(probabilities.shape)
    for row in range(len(out)):
        for each in range(len(probabilities)):
            _accumulate(probabilities[each], by_rank[row], below[each])
        means, spreads = _monthly_scores(below, wet_by_month[row], weather)
        for r, i in np.ndindex(out.shape[1:]):
            group, month, wet = groups[i], months[i], wet_by_month[row, months[i]]
            first, second = steps[r, 0, i], steps[r, 1, i]
            number = below[group, first] + uniforms[r, 0, i] * probabilities[group, first]
            if number > 1 - wet:
                # Blending departures from the month's mean keeps the seasons within a group.
                own = _score(1 - (1 - number) / wet) - means[_WET, month]
                novel = below[group, second] + uniforms[r, 1, i] * probabilities[group, second]
                novel = (_score(novel) - means[_ALL, month]) / spreads[_ALL, month]
                # Both donors come from the same season, which correlates them. A random sign
                # removes that.
                novel *= signs[r, 1, i] * spreads[_WET, month]
                score = means[_WET, month] + main * own + other * novel
                number = 1 - wet * rough_normal_cdf(-score)
            out[row, r, i] = min(number, LARGEST_UNIFORM)


@allocating
def _monthly_scores(below: Array, wet_by_month: Array, weather: Weather) -> tuple[Array, Array]:
    """Return the means and spreads of the donors' normal scores, by (`_ALL` or `_WET`, month).

    Each starts from one standard normal value, which is all that an undated draw has.
    """
    counts, sums, squares = (
        np.ones((2, UNDATED + 1)),
        np.zeros((2, UNDATED + 1)),
        np.ones((2, UNDATED + 1)),
    )
    for step, month in enumerate(weather.donor_months):
        group, wet = weather.donor_groups[step], wet_by_month[month]
        number = below[group, step] + weather.probabilities[group, step] / 2
        for among in (_ALL, _WET):
            if among == _ALL or number > 1 - wet:
                score = _score(number if among == _ALL else 1 - (1 - number) / wet)
                counts[among, month] += 1
                sums[among, month] += score
                squares[among, month] += score * score
    means = sums / counts
    return means, np.sqrt(squares / counts - means * means)


@inner
def _accumulate(probabilities: Array, by_rank: Array, below: Array) -> None:
    """Write, for each step, the probability of a donor that ranks below it."""
    so_far = 0.0
    for step in by_rank:
        below[np.uint64(step)] = so_far
        so_far += probabilities[np.uint64(step)]


@inner
def _score(p: float) -> float:
    return normal_quantile(min(max(p, 1 - LARGEST_UNIFORM), LARGEST_UNIFORM))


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
