"""Smoothing the groups' statistics around the year, by a Gaussian process.

The seasonal cycle is a Gaussian process on the circle. Its size and its sharpness are not known
beforehand, so a range of priors is tried, and the results are averaged by marginal likelihood
(Rasmussen and Williams, "Gaussian Processes for Machine Learning", 2006, chapters 2 and 5).
"""

import math
from typing import NamedTuple

import numpy as np

from xkcde.common.arrays import Array, as_contiguous, safe_divide
from xkcde.common.compiler import compiled, inner, vectorised
from xkcde.estimator.years import RatioEstimate, Timing, YearlySums

# The priors' standard deviations of the cycle, on scales where 0.1 is a change of about 10%. They
# span climates from almost no seasons to a monsoon.
_SIZES = 0.06 * 2.0 ** np.arange(6)
# The priors' inverse length scales: the harmonic beyond which a Matérn 5/2 spectrum falls.
_SHARPNESSES = (1, 2, 4)
_VAGUE = 1e4  # the prior variance of the annual mean, and the variance of a missing estimate
_JITTER = 1e-7  # keeps a covariance matrix positive definite
_NUGGET = 0.05  # the fraction of its noise that a group shares with no other, for the same reason

# Neighbouring groups whose noise is less correlated than this are taken to be independent, since
# about so much arises by chance in a short record.
_LEAST_CORRELATION = 0.3
_GREATEST_CORRELATION = 0.9  # about that of twelve-month sums a month apart


class Noise(NamedTuple):
    """The sampling errors of each cell's estimates."""

    variances: Array  # (cell, group); NaN where there is no estimate
    overlaps: Array  # (cell,): the months over which groups share noise, as moving sums do


def smooth(estimates: Array, noise: Noise, middles: Array) -> Array:
    """Smooth (cell, group) estimates, or several for each cell that have the same noise."""
    columns = estimates.reshape(len(estimates), -1, len(middles))
    smoothed, _ = _smooth(columns, noise, middles, wants_gains=False)
    return smoothed.reshape(estimates.shape)


def smooth_with_gains(estimates: Array, noise: Noise, middles: Array) -> tuple[Array, Array]:
    """Do `smooth`, and also return each estimate's variance before smoothing over that after."""
    smoothed, gains = _smooth(estimates[:, None], noise, middles, wants_gains=True)
    return smoothed[:, 0], gains


def _smooth(
    columns: Array, noise: Noise, middles: Array, *, wants_gains: bool
) -> tuple[Array, Array]:
    is_known = np.isfinite(noise.variances) & np.isfinite(columns).all(axis=1)
    known = np.where(is_known[:, None], columns, 0)
    centres = known.sum(axis=2, keepdims=True) / is_known.sum(axis=1).clip(1)[:, None, None]
    smoothed = as_contiguous(np.where(is_known[:, None], known - centres, 0))
    variances = as_contiguous(np.where(is_known, noise.variances + _JITTER, _VAGUE))
    distances = abs(middles[:, None] - middles)
    gains = np.ones((len(columns), len(middles) if wants_gains else 0))
    _smooth_rows(
        smoothed, variances, as_contiguous(noise.overlaps), distances, _priors(distances), gains
    )
    return smoothed + centres, gains


def _priors(months_apart: Array) -> Array:
    """Return covariances by (group, group, prior)."""

    def correlations(months: Array) -> Array:
        reach = 2 * np.sin(np.pi * months / 12)[..., None] * _SHARPNESSES
        return (1 + reach + reach**2 / 3) * np.exp(-reach)

    shared_by_all = correlations(np.arange(12.0)).mean(axis=0)
    cycles = correlations(months_apart) / (1 - shared_by_all)
    return as_contiguous(cycles[..., None] * _SIZES**2 + _VAGUE).reshape(*months_apart.shape, -1)


@compiled
def _smooth_rows(
    columns: Array, variances: Array, overlaps: Array, distances: Array, priors: Array, gains: Array
) -> None:
    """Smooth in place. Priors run along the last axis of all arrays, so that they vectorise."""
    n_groups, _, n_priors = priors.shape
    noise, factors = np.empty((n_groups, n_groups)), np.empty(priors.shape)
    solved = np.empty((n_groups, n_priors))
    log_dets, weights = np.empty(n_priors), np.empty(n_priors)
    for row in range(len(columns)):
        _fill_noise(variances[row], overlaps[row], distances, noise)
        _factorise(priors, noise, factors, log_dets)
        for column in columns[row]:
            _solve_forwards(factors, column, solved)
            _weigh_priors(solved, log_dets, weights)
            _solve_backwards(factors, solved)
            for j in range(n_groups):
                correction = _weighted_sum(weights, solved[j], 1)
                for i in range(n_groups):
                    column[i] -= noise[i, j] * correction
        for i in range(gains.shape[1]):
            _solve_forwards(factors, noise[i], solved)
            explained = 0.0
            for j in range(n_groups):
                explained += _weighted_sum(weights, solved[j], 2)
            gains[row, i] = 1 / max(1 - explained / noise[i, i], 1 / n_groups)


@inner
def _fill_noise(variances: Array, overlap: float, distances: Array, noise: Array) -> None:
    """Write the noise's covariance. Its correlation falls linearly to 0 at `overlap` months."""
    for i in range(len(noise)):
        for j in range(len(noise)):
            shared = 0.0
            if max(variances[i], variances[j]) < _VAGUE:
                forwards = max(1 - distances[i, j] / overlap, 0)
                backwards = max(1 - (12 - distances[i, j]) / overlap, 0)
                shared = (forwards + backwards) * (1 - _NUGGET)
            noise[i, j] = shared * math.sqrt(variances[i] * variances[j])
        noise[i, i] = variances[i]


@vectorised
def _factorise(priors: Array, noise: Array, factors: Array, log_dets: Array) -> None:
    """Write the Cholesky factor of each prior plus the noise, with its diagonal inverted."""
    n_groups, _, n_priors = priors.shape
    for prior in range(n_priors):
        log_dets[prior] = 1
    for i in range(n_groups):
        for j in range(i + 1):
            entry = factors[i, j]
            for prior in range(n_priors):
                entry[prior] = priors[i, j, prior] + noise[i, j]
            for k in range(j):
                _subtract_product(entry, factors[i, k], factors[j, k])
            if j < i:
                for prior in range(n_priors):
                    entry[prior] *= factors[j, j, prior]
        for prior in range(n_priors):
            log_dets[prior] *= factors[i, i, prior]
            factors[i, i, prior] = 1 / math.sqrt(factors[i, i, prior])
    for prior in range(n_priors):
        log_dets[prior] = math.log(log_dets[prior])


@vectorised
def _solve_forwards(factors: Array, column: Array, solved: Array) -> None:
    for i in range(len(column)):
        entry = solved[i]
        for prior in range(len(entry)):
            entry[prior] = column[i]
        for k in range(i):
            _subtract_product(entry, factors[i, k], solved[k])
        for prior in range(len(entry)):
            entry[prior] *= factors[i, i, prior]


@vectorised
def _solve_backwards(factors: Array, solved: Array) -> None:
    for i in range(len(solved) - 1, -1, -1):
        entry = solved[i]
        for k in range(i + 1, len(solved)):
            _subtract_product(entry, factors[k, i], solved[k])
        for prior in range(len(entry)):
            entry[prior] *= factors[i, i, prior]


@vectorised
def _subtract_product(total: Array, first: Array, second: Array) -> None:
    for i in range(len(total)):
        total[i] -= first[i] * second[i]


@vectorised
def _weighted_sum(weights: Array, values: Array, power: int) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * values[i] * (values[i] if power == 2 else 1.0)
    return total


@inner
def _weigh_priors(whitened: Array, log_dets: Array, weights: Array) -> None:
    """Write each prior's posterior weight, which is proportional to its marginal likelihood."""
    best, total = -np.inf, 0.0
    for prior in range(len(weights)):
        weights[prior] = -log_dets[prior] / 2
    for entry in whitened:
        for prior in range(len(weights)):
            weights[prior] -= entry[prior] ** 2 / 2
    for weight in weights:
        best = max(best, weight)
    for prior in range(len(weights)):
        weights[prior] = math.exp(weights[prior] - best)
        total += weights[prior]
    for prior in range(len(weights)):
        weights[prior] /= total


class Cycles(NamedTuple):
    """Smoothed values by (cell, group), and two figures for each cell."""

    wet_fraction: Array
    centre: Array  # the mean of the cube roots of wet amounts
    spread: Array  # their standard deviation; 0 if no group's values vary
    gain: Array  # the variance of the centre before smoothing, over that after
    design_effect: Array  # (cell,): the wet values that are worth one independent value
    overlap: Array  # (cell,): as in `Noise`


def fit_cycles(sums: YearlySums, timing: Timing) -> Cycles:
    """Estimate each group's three values, and smooth them around the year.

    Monthly totals are smoothed per day, so that February is not drawn up to its neighbours.
    """
    middles, offsets = timing.middles, 0 if timing.lengths is None else np.log(timing.lengths)
    n_wet = sums.wet.sum(axis=1)
    roots = RatioEstimate.of(sums.roots, sums.wet)
    centre = np.nan_to_num(roots.value)[:, None]
    squares = RatioEstimate.of(
        sums.squares - centre * (2 * sums.roots - centre * sums.wet), sums.wet
    )
    is_varied = squares.value > 1e-12 * roots.value**2
    variance = np.where(is_varied, squares.value * safe_divide(n_wet, n_wet - 1), np.nan)
    n_varied = np.where(is_varied, n_wet, 0)
    overlap = _overlap(roots, middles)

    spread_noise = _pooled_design_effect(
        safe_divide(squares.variance_of_sum, squares.value**2), n_varied
    )
    noise = Noise(safe_divide(spread_noise[:, None] / 4, n_varied - 1, np.nan), overlap)
    spread = np.exp(smooth(np.log(variance) / 2 - offsets / 3, noise, middles) + offsets / 3)
    spread[~is_varied.any(axis=1)] = 0

    # Three times the log of a cube root is the log of an amount, the scale that the priors assume.
    design_effect = _pooled_design_effect(roots.variance_of_sum / variance, n_varied)
    noise = Noise(
        design_effect[:, None] * safe_divide((3 * spread / roots.value) ** 2, n_wet), overlap
    )
    log_amount, gain = smooth_with_gains(3 * np.log(roots.value) - offsets, noise, middles)
    log_amount += offsets
    wet_fraction = _wet_fractions(sums, overlap, middles)
    return Cycles(wet_fraction, np.exp(log_amount / 3), spread, gain, design_effect, overlap)


def _pooled_design_effect(variances: Array, counts: Array) -> Array:
    """Return each cell's variance between years over that of independent values, at least 1."""
    is_known = (counts > 0) & (variances > 0)
    pooled = variances.sum(axis=1, where=is_known)
    return safe_divide(pooled, counts.sum(axis=1, where=is_known)).clip(1)


def _overlap(roots: RatioEstimate, middles: Array) -> Array:
    """Return the months in a moving sum whose neighbours would be as correlated as these."""
    gaps = np.diff(middles) % 12
    spacing = gaps.min(initial=12)
    are_neighbours = gaps < 1.1 * spacing
    products = np.einsum("cyg,cyg->cg", roots.residuals[..., 1:], roots.residuals[..., :-1])
    scales = np.sqrt(roots.variance_of_sum[:, 1:] * roots.variance_of_sum[:, :-1])
    n_pairs = np.count_nonzero(scales[:, are_neighbours], axis=1)
    correlation = safe_divide(safe_divide(products, scales)[:, are_neighbours].sum(axis=1), n_pairs)
    correlation = np.where(correlation > _LEAST_CORRELATION, correlation, 0)
    correlation = correlation.clip(max=_GREATEST_CORRELATION)
    return np.minimum(spacing / (1 - correlation), 12)


def _wet_fractions(sums: YearlySums, overlap: Array, middles: Array) -> Array:
    """Smooth on the arcsine scale, where a proportion's variance does not depend on its size."""
    n_valid = sums.valid.sum(axis=1)
    wet = RatioEstimate.of(sums.wet, sums.valid)
    design_effect = _pooled_design_effect(
        wet.variance_of_sum, n_valid * wet.value * (1 - wet.value)
    )
    noise = Noise(safe_divide(design_effect[:, None], n_valid, np.nan), overlap)
    angles = smooth(2 * np.arcsin(np.sqrt(wet.value)), noise, middles)
    return np.sin(angles.clip(0, np.pi) / 2) ** 2
