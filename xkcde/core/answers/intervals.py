"""Confidence bounds for the probability of exceeding an amount, and for a quantile.

Below the tail, a probability has Wilson's interval for the effective sample size (Korn and
Graubard, 1998), and a quantile has that interval inverted (Woodruff, 1952). Both rest on the
empirical CDF, which has no smoothing bias. In a Pareto tail, the bounds are the extremes over the
confidence ellipsoid of its mass, scale and shape.

A `score` is a bound's normal score: positive for more rain, and negative for less. The constants
were tuned for coverage on real and synthetic records; see the `seasons` and `extremes` benchmarks.
"""

import math
from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import inner
from xkcde.core.distribution.cells import DESIGN_LEVELS, Fits
from xkcde.core.distribution.estimate import (
    Tail,
    tail_above,
    tail_amount,
)
from xkcde.core.distribution.evaluation import Cell, Formula, run_formula
from xkcde.core.fitting.pareto import SHAPE_PRIOR_SD
from xkcde.core.numerics.precision import FLOAT_NOISE, TIE
from xkcde.core.numerics.sorted_arrays import count_up_to, order_statistic

# This is wider than the prior that fits the shape, since real tails only approach a Pareto.
SHAPE_SD = 1.2 * SHAPE_PRIOR_SD
# For the same reason, no record counts as more than this many excesses.
MOST_EXCESSES = 200
# The ellipsoid is searched in directions that suit these depths in the tail, each the log of its
# mass over an exceedance probability. With fixed directions, bounds rise with the level.
DEPTHS = (0.0, 0.6, 1.5, 3.0, 5.0, 8.0, 13.0)
# Borrowing trades variance for bias, so only this power of its gain enlarges the sample.
_POWER_OF_GAIN = 0.6
# In a fit without a tail, an upper bound beyond the record follows a Pareto tail of this shape.
_HEAVY_SHAPE = 0.25
_N_TOP_VALUES = 10  # the number of largest values from which that tail's scale is estimated
_LOG_SCALE_SD = 2.0  # of a scale that one value gives: a little over that of the log of daily rain


class _Sample(NamedTuple):
    """What a bound needs of a cell, besides its estimate."""

    wet: float  # the wet fraction, or 1 among wet periods
    size: float  # before the design effect divides it
    design_effects: Array


def exceedance_bounds(
    fits: Fits, amounts: Array, months: Array, scores: Array, include_dry: bool
) -> tuple[Array, Array]:
    """Return the lower and upper bounds on the probability that each amount is exceeded."""
    return _both(_exceedance_bounds, fits, amounts, months, scores, include_dry)


def amount_bounds(
    fits: Fits, exceedances: Array, months: Array, scores: Array, include_dry: bool
) -> tuple[Array, Array]:
    """Return the lower and upper bounds on the amount that is exceeded with each probability."""
    return _both(_amount_bounds, fits, exceedances, months, scores, include_dry)


def with_bounds(lower: Array, estimate: Array, upper: Array) -> Array:
    """Stack bounds, widened to hold the estimate. A bound that is NaN becomes the estimate."""
    bounds = np.stack([np.fmin(lower, estimate), estimate, np.fmax(upper, estimate)], axis=-1)
    return np.where(np.isnan(estimate)[..., None], np.nan, bounds)


def _both(
    formula: Formula, fits: Fits, points: Array, months: Array, scores: Array, include_dry: bool
) -> tuple[Array, Array]:
    pairs = np.stack(np.broadcast_arrays(points, scores), axis=-1)
    found = run_formula(formula, fits, pairs, months, include_dry, per_point=(2,))
    return found[..., 0], found[..., 1]


@inner
def _exceedance_bounds(cell: Cell, points: Array, positions: Array, out: Array) -> None:
    sample, tail = _sample_of(cell), cell.estimate.tail
    least = 0.0 if cell.include_dry else np.nextafter(cell.fields["wet_threshold"], np.inf)
    for i in positions:
        amount, score = points[i, 0], points[i, 1]
        if not least <= amount < np.inf:
            continue
        above = max(_fraction_above(cell.values, amount), tail.mass)
        for side in range(2):
            signed = score if side else -score
            if amount > tail.start:
                out[i, side] = _tail_exceedance(tail, sample, amount, signed)
            else:
                out[i, side] = _wilson(sample.wet * above, _effective_size(sample, above), signed)


@inner
def _amount_bounds(cell: Cell, points: Array, positions: Array, out: Array) -> None:
    sample = _sample_of(cell)
    for i in positions:
        exceedance, score = points[i, 0], points[i, 1]
        if len(cell.values) and 0 < exceedance < 1:
            out[i, 0] = _amount(cell, sample, exceedance, -score)
            out[i, 1] = _amount(cell, sample, exceedance, score)


@inner
def _sample_of(cell: Cell) -> _Sample:
    fields = cell.fields
    gain = (
        1.0 if math.isnan(fields["borrowing_gain"]) else fields["borrowing_gain"] ** _POWER_OF_GAIN
    )
    size = gain * fields["n_valid"] * (1.0 if cell.include_dry else fields["wet_fraction"])
    return _Sample(cell.wet, size, fields["design_effects"])


@inner
def _effective_size(sample: _Sample, above: float) -> float:
    """Return the effective sample size at an amount that this fraction of wet periods exceeds."""
    effects = sample.design_effects
    position = min(max(np.log(above) / math.log(DESIGN_LEVELS[1]), 0.0), len(effects) - 1.0)
    left = min(int(position), len(effects) - 2)
    return sample.size / (effects[left] + (position - left) * (effects[left + 1] - effects[left]))


@inner
def _fraction_above(values: Array, amount: float) -> float:
    """Read the empirical survival function, interpolating between the middles of its jumps."""
    passed = count_up_to(values, amount * (1 + FLOAT_NOISE))
    if not 0 < passed < len(values):
        return 0.0 if passed == len(values) else 1.0
    along = max(amount - values[passed - 1], 0.0) / (values[passed] - values[passed - 1])
    return 1 - (passed - 0.5 + along) / len(values)


@inner
def _wilson(exceedance: float, size: float, score: float) -> float:
    shrinkage = score * score / size
    half_width = score * math.sqrt((exceedance * (1 - exceedance) + shrinkage / 4) / size)
    return min(max((exceedance + shrinkage / 2 + half_width) / (1 + shrinkage), 0.0), 1.0)


@inner
def _amount(cell: Cell, sample: _Sample, exceedance: float, score: float) -> float:
    """Return the amount at which the bound on the exceedance probability is the given one."""
    estimate, values = cell.estimate, cell.values
    size = _effective_size(sample, exceedance / sample.wet)
    above = (exceedance - score * math.sqrt(exceedance * (1 - exceedance) / size)) / sample.wet
    if above >= 1:
        return 0.0 if cell.include_dry else estimate.scale.threshold
    if above < estimate.tail.mass and estimate.tail.mass > 0:
        return _tail_amount(estimate.tail, sample, exceedance, score)
    rarest = 0.5 * (len(values) - count_up_to(values, values[-1] * (1 - TIE))) / len(values)
    if above >= rarest or estimate.tail.mass > 0:
        return min(order_statistic(values, 1 - above), estimate.tail.start)
    mass = _wilson(sample.wet * rarest, _effective_size(sample, rarest), score)
    scale = _scale_beyond_record(values, estimate.scale.threshold, score)
    return tail_amount(Tail(values[-1], max(mass, exceedance), scale, _HEAVY_SHAPE), exceedance)


@inner
def _scale_beyond_record(values: Array, threshold: float, score: float) -> float:
    """Return the scale, at the largest value, of a heavy Pareto tail that fits the top ones.

    Only distinct values count, since pooled cells may repeat one storm.
    """
    rank, total, count = len(values), 0.0, 0
    while rank > 0 and count <= _N_TOP_VALUES:
        least = values[rank - 1]
        rank, total, count = count_up_to(values, least * (1 - TIE)), total + least, count + 1
    mean_excess = (total - count * least) / max(count - 1, 1)
    scale = (1 - _HEAVY_SHAPE) * mean_excess + _HEAVY_SHAPE * (values[-1] - least)
    # With fewer values the scale is less certain, by this many times `_LOG_SCALE_SD`. Values that
    # happen to be close together are then no sign of a small scale either.
    error = 1 / math.sqrt(count) - 1 / math.sqrt(_N_TOP_VALUES + 1)
    return max(scale, (values[-1] - threshold) * error**2) * math.exp(_LOG_SCALE_SD * score * error)


@inner
def _tail_amount(tail: Tail, sample: _Sample, exceedance: float, score: float) -> float:
    bound = np.nan
    for depth in DEPTHS:
        bound = _outer(
            bound, tail_amount(_extreme_tail(tail, sample, depth, score), exceedance), score
        )
    return max(bound, tail.start)


@inner
def _tail_exceedance(tail: Tail, sample: _Sample, amount: float, score: float) -> float:
    bound = np.nan
    for depth in DEPTHS:
        bound = _outer(bound, tail_above(_extreme_tail(tail, sample, depth, score), amount), score)
    return bound


@inner
def _outer(first: float, second: float, score: float) -> float:
    return np.fmax(first, second) if score > 0 else np.fmin(first, second)


@inner
def _extreme_tail(tail: Tail, sample: _Sample, depth: float, score: float) -> Tail:
    """Return the tail on the confidence ellipsoid that moves one quantile furthest.

    The quantile is exceeded exp(−`depth`) times as often as the tail's start. The new tail's mass
    is a fraction of the periods that the sample counts.
    """
    mass, size = sample.wet * tail.mass, _effective_size(sample, tail.mass)
    n_excesses = max(1 / (1 / (mass * size) + 1 / MOST_EXCESSES), 4.0)
    # This is Fisher's information on the log scale and the shape (Smith, 1985), plus the prior's.
    # Two excesses are taken off, since it overstates what a small sample knows.
    regular = max(tail.shape, -0.25)
    on_scale = (n_excesses - 2) / (1 + 2 * regular)
    on_both = on_scale / (1 + regular)
    on_shape = 2 * on_both + 1 / SHAPE_SD**2
    determinant = on_scale * on_shape - on_both**2

    # The `by_` terms are the quantile's derivatives, in units of the scale. The `for_` terms are
    # the covariance matrix times those, which is the direction in which to move.
    by_mass = math.exp(tail.shape * depth)
    by_scale = math.expm1(tail.shape * depth) / tail.shape
    by_shape = (depth * by_mass - by_scale) / tail.shape
    for_mass = by_mass * math.sqrt((1 - mass) / (mass * size))
    for_scale = (on_shape * by_scale - on_both * by_shape) / determinant
    for_shape = (on_scale * by_shape - on_both * by_scale) / determinant
    step = score / math.sqrt(for_mass**2 + by_scale * for_scale + by_shape * for_shape)
    scale, shape = tail.scale * math.exp(step * for_scale), tail.shape + step * for_shape
    return Tail(tail.start, _wilson(mass, size, step * for_mass), scale, shape)
