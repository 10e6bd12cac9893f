"""The seasonal cycles of the wet fraction, the typical amount and the spread."""

from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array, safe_divide
from xkcde.core.numerics.gaussian_process import Noise, smooth, smooth_with_gains
from xkcde.core.series.yearly_sums import Mean, Tallies

# Neighbours whose noise has a correlation under the first are taken not to overlap.
_LEAST_CORRELATION, _GREATEST_CORRELATION = 0.3, 0.9


class Cycles(NamedTuple):
    """Smoothed values by (cell, group), and two figures for each cell."""

    wet_fraction: Array
    centre: Array  # the mean of the roots
    spread: Array  # their standard deviation; 0 in a cell whose groups have none
    gain: Array  # how many times as many years the group alone would need for such a centre
    spell_factor: Array  # how many wet values tell as much as one independent value
    overlap: Array  # as in `Noise`


def fit_cycles(tallies: Tallies, places: Array) -> Cycles:
    """Estimate each group's three values, and smooth them around the year."""
    n_wet = tallies.wet.sum(axis=1)
    roots = Mean.of(tallies.roots, tallies.wet)
    centre = np.nan_to_num(roots.value)[:, None]
    squares = Mean.of(
        tallies.squares - centre * (2 * tallies.roots - centre * tallies.wet), tallies.wet
    )
    is_varied = squares.value > 1e-12 * roots.value**2
    variance = np.where(is_varied, squares.value * safe_divide(n_wet, n_wet - 1), np.nan)
    n_varied = n_wet * is_varied
    overlap = _overlap(roots, places)

    spread_noise = _per_value(safe_divide(squares.scatter, squares.value**2), n_varied)
    noise = Noise(safe_divide(spread_noise[:, None] / 4, n_varied - 1, np.nan), overlap)
    spread = np.exp(smooth(np.log(variance) / 2, noise, places))
    spread *= is_varied.any(axis=1, keepdims=True)

    # Tripled, the log of a root is that of an amount, which is what the priors are sized for.
    spell_factor = _per_value(roots.scatter / variance, n_varied)
    noise = Noise(
        spell_factor[:, None] * safe_divide((3 * spread / roots.value) ** 2, n_wet), overlap
    )
    log_amount, gain = smooth_with_gains(3 * np.log(roots.value), noise, places)
    wet_fraction = _wet_fractions(tallies, overlap, places)
    return Cycles(wet_fraction, np.exp(log_amount / 3), spread, gain, spell_factor, overlap)


def _per_value(scatters: Array, counts: Array) -> Array:
    """Pool the groups' relative scatter into one figure for each cell, of at least 1."""
    is_known = (counts > 0) & (scatters > 0)
    pooled = np.where(is_known, scatters, 0).sum(axis=1)
    return safe_divide(pooled, (counts * is_known).sum(axis=1)).clip(1)


def _overlap(roots: Mean, places: Array) -> Array:
    """Return the months of a moving sum that would make neighbouring groups as alike as these."""
    gaps = np.diff(places) % 12
    spacing = gaps.min(initial=12)
    are_neighbours = gaps < 1.1 * spacing
    products = np.einsum("cyg,cyg->cg", roots.deviations[..., 1:], roots.deviations[..., :-1])
    scales = np.sqrt(roots.scatter[:, 1:] * roots.scatter[:, :-1])
    n_pairs = np.count_nonzero(scales * are_neighbours, axis=1)
    correlation = safe_divide((safe_divide(products, scales) * are_neighbours).sum(axis=1), n_pairs)
    correlation = correlation.clip(max=_GREATEST_CORRELATION) * (correlation > _LEAST_CORRELATION)
    return np.minimum(spacing / (1 - correlation), 12)


def _wet_fractions(tallies: Tallies, overlap: Array, places: Array) -> Array:
    """Smooth on the arcsine scale, where the noise of a share does not depend on its size."""
    n_valid = tallies.valid.sum(axis=1)
    wet = Mean.of(tallies.wet, tallies.valid)
    spell_factor = _per_value(wet.scatter, n_valid * wet.value * (1 - wet.value))
    noise = Noise(safe_divide(spell_factor[:, None], n_valid, np.nan), overlap)
    angles = smooth(2 * np.arcsin(np.sqrt(wet.value)), noise, places)
    return np.sin(angles.clip(0, np.pi) / 2) ** 2
