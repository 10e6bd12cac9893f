"""The seasonal cycles of the wet fraction, the typical amount and the spread."""

from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array, safe_divide
from xkcde.core.numerics.gaussian_process import Noise, smooth, smooth_with_gains
from xkcde.core.series.yearly_sums import RatioEstimate, Timing, YearlySums

# Neighbouring groups whose noise is less correlated than this are taken to be independent, since
# about so much arises by chance in a short record.
_LEAST_CORRELATION = 0.3
_GREATEST_CORRELATION = 0.9  # about that of twelve-month sums a month apart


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
