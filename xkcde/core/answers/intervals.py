"""Bounds on the chance of exceeding an amount, and on the amount that has a chance.

Below the tail, a chance has Wilson's interval, for a sample as large as its spells leave it (Korn
and Graubard, 1998), and an amount has that interval inverted (Woodruff, 1952). Both are taken from
the staircase, which no smoothing has biased. In a Pareto tail, the bounds are the extremes over the
confidence ellipsoid of its mass, scale and shape.

`score` is a bound's normal score: positive for more rain, negative for less.
"""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import compiled, inner
from xkcde.core.distribution.cells import SPELL_LEVELS, Fits, holds_for
from xkcde.core.distribution.estimate import (
    Estimate,
    Tail,
    build_estimate,
    tail_above,
    tail_amount,
    wet_values,
)
from xkcde.core.distribution.evaluation import evaluate
from xkcde.core.fitting.pareto import SHAPE_SPREAD
from xkcde.core.numerics.precision import FLOAT_NOISE
from xkcde.core.numerics.sorted_arrays import count_up_to, order_statistic

# Wider than the prior that fits the shape, for tails that only approach a Pareto.
_SHAPE_DOUBT = 1.2 * SHAPE_SPREAD
_DEEPEST = 25.0  # in a tail, as the log of its mass over a chance
# Borrowing trades variance for some bias, which an interval must cover too. This is an exponent.
_GAIN_KEPT = 0.6
_ROUNDS = 5
_TOP_VALUES, _HEAVY_SHAPE = 10, 0.25
# No tail is exactly a Pareto, so no record knows it better than this many excesses would.
_MOST_EXCESSES = 200


class _Sample(NamedTuple):
    """What a bound needs of a cell, besides its estimate."""

    wet: float  # the wet fraction, or 1 among wet periods
    size: float  # before any allowance for spells
    spell_factors: Array


def normal_score_of(confidence: float) -> float:
    """Return the score of an interval's upper bound."""
    return NormalDist().inv_cdf((1 + confidence) / 2)


def chance_bounds(
    fits: Fits, amounts: Array, months: Array, scores: Array, include_dry: bool
) -> tuple[Array, Array]:
    """Return the least and the greatest chance that each amount is exceeded."""
    return _both(_chances, fits, amounts, months, scores, include_dry)


def amount_bounds(
    fits: Fits, chances: Array, months: Array, scores: Array, include_dry: bool
) -> tuple[Array, Array]:
    """Return the least and the greatest amount that is exceeded with each chance."""
    return _both(_amounts, fits, chances, months, scores, include_dry)


def around(lower: Array, estimate: Array, upper: Array) -> Array:
    """Stack bounds that hold the estimate. Where a cell has none, they are the estimate."""
    bounds = np.stack([np.fmin(lower, estimate), estimate, np.fmax(upper, estimate)], axis=-1)
    return np.where(np.isnan(estimate)[..., None], np.nan, bounds)


def _both(
    function: Any, fits: Fits, points: Array, months: Array, scores: Array, include_dry: bool
) -> tuple[Array, Array]:
    pairs = np.stack(np.broadcast_arrays(points, scores), axis=-1)
    found = evaluate(function, fits, pairs, months, include_dry, per_point=(2,))
    return found[..., 0], found[..., 1]


@compiled
def _chances(fits: Fits, amounts: Array, months: Array, include_dry: bool, out: Array) -> None:
    for row, group in np.ndindex(fits.cells.shape):
        values, cell = wet_values(fits, row, group), fits.cells[row, group]
        sample = _sample_of(cell, include_dry)
        if len(values) == 0 and sample.wet != 0:
            continue
        estimate = build_estimate(values, cell)
        least = 0.0 if include_dry else np.nextafter(cell["wet_threshold"], np.inf)
        at, of = amounts[row % len(amounts)], months[row % len(months)]
        for i in range(len(at)):
            amount, score = at[i, 0], at[i, 1]
            if not holds_for(cell, of[i]) or not least <= amount < np.inf:
                continue
            above = max(_share_above(values, amount), estimate.tail.mass)
            for side in range(2):
                signed = score if side else -score
                if amount > estimate.tail.start:
                    out[row, i, side] = _tail_chance(estimate.tail, sample, amount, signed)
                else:
                    out[row, i, side] = _wilson(sample.wet * above, _size(sample, above), signed)


@compiled
def _amounts(fits: Fits, chances: Array, months: Array, include_dry: bool, out: Array) -> None:
    for row, group in np.ndindex(fits.cells.shape):
        values, cell = wet_values(fits, row, group), fits.cells[row, group]
        if len(values) == 0:
            continue
        sample, estimate = _sample_of(cell, include_dry), build_estimate(values, cell)
        at, of = chances[row % len(chances)], months[row % len(months)]
        for i in range(len(at)):
            chance, score = at[i, 0], at[i, 1]
            if holds_for(cell, of[i]) and 0 < chance < 1:
                out[row, i, 0] = _amount(estimate, values, sample, chance, -score, include_dry)
                out[row, i, 1] = _amount(estimate, values, sample, chance, score, include_dry)


@inner
def _sample_of(cell: Any, include_dry: bool) -> _Sample:
    gain = 1.0 if math.isnan(cell["borrowing_gain"]) else cell["borrowing_gain"] ** _GAIN_KEPT
    size = gain * cell["n_valid"] * (1.0 if include_dry else cell["wet_fraction"])
    return _Sample(cell["wet_fraction"] if include_dry else 1.0, size, cell["spell_factors"])


@inner
def _size(sample: _Sample, above: float) -> float:
    """Return the independent values that would say as much of an amount that this share exceeds."""
    factors = sample.spell_factors
    place = min(max(np.log(above) / math.log(SPELL_LEVELS[1]), 0.0), len(factors) - 1.0)
    left = min(int(place), len(factors) - 2)
    return sample.size / (factors[left] + (place - left) * (factors[left + 1] - factors[left]))


@inner
def _share_above(values: Array, amount: float) -> float:
    """Read the staircase, with straight lines between the middles of its steps."""
    passed = count_up_to(values, amount * (1 + FLOAT_NOISE))
    if not 0 < passed < len(values):
        return 0.0 if passed == len(values) else 1.0
    along = max(amount - values[passed - 1], 0.0) / (values[passed] - values[passed - 1])
    return 1 - (passed - 0.5 + along) / len(values)


@inner
def _wilson(chance: float, size: float, score: float) -> float:
    pull = score * score / size
    reach = score * math.sqrt((chance * (1 - chance) + pull / 4) / size)
    return min(max((chance + pull / 2 + reach) / (1 + pull), 0.0), 1.0)


@inner
def _amount(
    estimate: Estimate, values: Array, sample: _Sample, chance: float, score: float, dry: bool
) -> float:
    # Find the share of wet periods whose bound is this chance. The size depends on it a little.
    above = chance / sample.wet
    for _ in range(_ROUNDS):
        size = _size(sample, max(above, 0.0))
        above = (chance - score * math.sqrt(chance * (1 - chance) / size)) / sample.wet
    if above >= 1:
        return 0.0 if dry else estimate.scale.threshold
    if above < estimate.tail.mass and estimate.tail.mass > 0:
        return _tail_amount(estimate.tail, sample, chance, score)
    rarest = 0.5 / len(values)
    if above >= rarest or estimate.tail.mass > 0:
        return min(order_statistic(values, 1 - above), estimate.tail.start)
    # Past the record, go on as a heavy Pareto tail would that fits the largest values.
    top = values[max(len(values) - _TOP_VALUES - 1, 0) :]
    mean_excess = (top.sum() - len(top) * top[0]) / max(len(top) - 1, 1)
    scale = (1 - _HEAVY_SHAPE) * mean_excess + _HEAVY_SHAPE * (top[-1] - top[0])
    mass = _wilson(sample.wet * rarest, _size(sample, rarest), score)
    return tail_amount(Tail(top[-1], max(mass, chance), scale, _HEAVY_SHAPE), chance)


@inner
def _tail_amount(tail: Tail, sample: _Sample, chance: float, score: float) -> float:
    moved = by_mass_alone = _moved(tail, sample, 0.0, score)
    for _ in range(_ROUNDS):
        moved = _moved(tail, sample, np.log(moved.mass / chance), score)
    return _outer(tail_amount(moved, chance), tail_amount(by_mass_alone, chance), score)


@inner
def _tail_chance(tail: Tail, sample: _Sample, amount: float, score: float) -> float:
    moved = by_mass_alone = _moved(tail, sample, 0.0, score)
    for _ in range(_ROUNDS):
        moved = _moved(tail, sample, np.log(moved.mass / tail_above(moved, amount)), score)
    return _outer(tail_above(moved, amount), tail_above(by_mass_alone, amount), score)


@inner
def _outer(first: float, second: float, score: float) -> float:
    return max(first, second) if score > 0 else min(first, second)


@inner
def _moved(tail: Tail, sample: _Sample, depth: float, score: float) -> Tail:
    """Return the tail on the ellipsoid that moves the amount at a depth most.

    Its mass is among the periods that the sample counts.
    """
    mass, size = sample.wet * tail.mass, _size(sample, tail.mass)
    n_excesses = max(1 / (1 / (mass * size) + 1 / _MOST_EXCESSES), 4.0)
    # Fisher's information on the log of the scale and the shape, with the prior's. As with
    # Student's t, it overstates what a small sample knows.
    regular = max(tail.shape, -0.25)
    on_scale = (n_excesses - 2) / (1 + 2 * regular)
    on_both = on_scale / (1 + regular)
    on_shape = 2 * on_both + 1 / _SHAPE_DOUBT**2
    determinant = on_scale * on_shape - on_both**2

    # The amount's slopes, over the scale, and the covariances times those.
    depth = min(max(depth, 0.0), _DEEPEST)
    by_mass = math.exp(tail.shape * depth)
    by_scale = math.expm1(tail.shape * depth) / tail.shape
    by_shape = (depth * by_mass - by_scale) / tail.shape
    for_mass = by_mass * math.sqrt((1 - mass) / (mass * size))
    for_scale = (on_shape * by_scale - on_both * by_shape) / determinant
    for_shape = (on_scale * by_shape - on_both * by_scale) / determinant
    step = score / math.sqrt(for_mass**2 + by_scale * for_scale + by_shape * for_shape)
    scale, shape = tail.scale * math.exp(step * for_scale), tail.shape + step * for_shape
    return Tail(tail.start, _wilson(mass, size, step * for_mass), scale, shape)
