"""The errors of a Pareto tail, and the one rule for its confidence bounds.

A tail has three independent errors: those of its mass, its mean excess and its shape. With a
covariate, the slopes add a fourth: a factor on all amounts. A bound is the extreme over their
confidence ellipsoid. Its `score` is its normal score: positive for more rain, negative for less.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.compiler import inner
from xkcde.core.distribution.estimate import Tail, off_zero, tail_above, tail_amount
from xkcde.core.fitting.pareto import own_weight

# The estimate leans on its prior shape, which suits most climates. An interval must also hold in
# the others, so its own prior has this standard deviation.
_SHAPE_SD = 0.15
_SHAPE_DRIFT = 0.02  # no real tail is exactly a Pareto, so no record knows its shape better
SHAPE_VARIANCE = 4 / 3  # of the shape of k excesses, times k (Hosking and Wallis, 1987)
# A bound is the most extreme of a few tails on the confidence ellipsoid. Each of those moves one
# quantile furthest, that which is exceeded exp(−depth) times as often as the tail's start. Using
# the same few tails for every level makes the bounds rise with the level.
_DEPTHS = (0.0, 0.6, 1.5, 3.0, 5.0, 8.0, 13.0)


class TailErrors(NamedTuple):
    """The uncertainty of a tail's mean excess and shape."""

    log_mean_excess: Any  # a standard error
    shape: Any  # the same
    shape_shift: Any  # from the estimate to the middle of the shape's interval


class Uncertainty(NamedTuple):
    """All that a bound needs, besides the tail."""

    errors: TailErrors
    size: float  # the number of independent periods, of which the tail's mass is a fraction
    # At the log amount y, the slopes add this variance to it: c₀ + c₁ y + c₂ y².
    from_slopes: tuple[float, float, float]


@inner
def tail_errors(fields: Any, design_effect: Any) -> TailErrors:
    """Return the errors of one tail in compiled code, or of an array of them in Python."""
    shape, count = fields["tail_shape"], fields["tail_shape_count"]
    information = count / design_effect / SHAPE_VARIANCE
    precision = information + 1 / _SHAPE_SD**2
    weight = own_weight(count)
    from_prior = (fields["tail_sample_shape"] - shape) / (1 - weight)
    shift = (information / precision - weight) * from_prior
    of_mean_excess = np.exp(shape + shift) * np.sqrt(design_effect / fields["tail_scale_count"])
    return TailErrors(of_mean_excess, np.sqrt(1 / precision + _SHAPE_DRIFT**2), shift)


@inner
def log_scale_by_shape(shape: Any) -> Any:
    """Return the error of the log scale that goes with an error of 1 in the shape.

    The scale is the mean excess times 1 − ξ. In a heavy tail, one large storm raises the mean
    excess with the shape, by about 2ξ.
    """
    return 2 * np.maximum(shape, 0) - 1 / (1 - shape)


@inner
def wilson(exceedance: float, size: float, score: float) -> float:
    """Return Wilson's bound on a probability that was estimated from a sample of this size."""
    shrinkage = score * score / size
    half_width = score * math.sqrt((exceedance * (1 - exceedance) + shrinkage / 4) / size)
    return min(max((exceedance + shrinkage / 2 + half_width) / (1 + shrinkage), 0.0), 1.0)


@inner
def amount_bound(tail: Tail, uncertainty: Uncertainty, exceedance: float, score: float) -> float:
    """Return a bound on the amount that is exceeded with this probability."""
    bound = np.nan
    for depth in _DEPTHS:
        amount = tail_amount(_extreme_tail(tail, uncertainty, depth, score), exceedance)
        bound = _outer(bound, amount, score)
    return bound


@inner
def exceedance_bound(tail: Tail, uncertainty: Uncertainty, amount: float, score: float) -> float:
    """Return a bound on the probability that this amount is exceeded."""
    bound = np.nan
    for depth in _DEPTHS:
        exceedance = tail_above(_extreme_tail(tail, uncertainty, depth, score), amount)
        bound = _outer(bound, exceedance, score)
    return min(bound, 1.0)


@inner
def _outer(first: float, second: float, score: float) -> float:
    return np.fmax(first, second) if score > 0 else np.fmin(first, second)


@inner
def _extreme_tail(tail: Tail, uncertainty: Uncertainty, depth: float, score: float) -> Tail:
    """Return the tail on the confidence ellipsoid that moves one quantile furthest.

    The quantile is exceeded exp(−`depth`) times as often as the tail's start.
    """
    errors, size, (constant, linear, quadratic) = uncertainty
    # The estimate stays well inside its interval, however far the excesses are from the prior.
    side = math.copysign(1.0, score)
    shape = off_zero(tail.shape + side * max(side * errors.shape_shift, -errors.shape))
    scale = tail.scale * (1 - shape) / (1 - tail.shape)
    slope, growth = math.exp(shape * depth), math.expm1(shape * depth) / shape
    amount = tail.start + scale * growth
    y = math.log(amount)
    of_slopes = math.sqrt(max(constant + linear * y + quadratic * y * y, 0.0))
    scale_by_shape = log_scale_by_shape(shape)

    # These are the changes in the quantile for one standard error of each parameter.
    by_mass = scale * slope * math.sqrt((1 - tail.mass) / (tail.mass * size))
    by_mean = scale * growth * errors.log_mean_excess
    by_shape = scale * ((depth * slope - growth) / shape + growth * scale_by_shape) * errors.shape
    by_slopes = amount * of_slopes
    # As in the delta method, the quantile's variance is the sum of their squares. Each parameter
    # then moves by `step` × its change, in units of its own standard error.
    step = score / math.sqrt(by_mass**2 + by_mean**2 + by_shape**2 + by_slopes**2)
    shape_move = step * by_shape * errors.shape
    scale *= math.exp(step * by_mean * errors.log_mean_excess + shape_move * scale_by_shape)
    factor = math.exp(step * by_slopes * of_slopes)
    mass = wilson(tail.mass, size, step * by_mass)
    return Tail(factor * tail.start, mass, factor * scale, shape + shape_move)
