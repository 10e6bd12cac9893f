"""The one estimator of an upper tail: a generalised Pareto distribution, fitted by L-moments.

The tail keeps the mean excess of the largest values over its start. Its shape is a weighted mean of
their own (Hosking and Wallis, 1987) and a prior one. Other samples, be they a cell's other groups
or its neighbours, count as further excesses.

The `tails` benchmark shows what is lost without each tuned constant.

A tail has three independent errors: those of its mass, its mean excess and its shape. With a
covariate, the slopes add a fourth: a factor on all amounts. A bound is the extreme over their
confidence ellipsoid. Its `score` is its normal score: positive for more rain, negative for less.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xkcde.common.arrays import TIE, Array, safe_divide, slabs
from xkcde.common.compiler import in_place, inner
from xkcde.common.numerics import count_up_to, median_of_known, sum_of
from xkcde.estimator.cells import Fits, Status, TailRule, as_bytes, take
from xkcde.estimator.estimate import Tail, off_zero, tail_above, tail_amount

_EXCESSES_A_YEAR = 8
_LARGEST_FRACTION = 0.2  # of the wet values, which matters where they are few
_LEAST_EXCESSES = 10  # unless that is over half of the sample. A smaller sample gets no tail.
# The prior shape of a day's rain falls with the log of the duration, as sums approach the normal.
_DAILY_SHAPE = 0.09
_SHAPE_PER_LOG_DAY = 0.03
_PRIOR_COUNT = 500  # the prior shape weighs as much as so many excesses
_FROM_GROUPS = 25  # for a group's scale, all other groups count as at most so many excesses
SHAPE_LIMITS = -0.5, 0.7  # a sample's own shape lies beyond these only if it is tiny or faulty

# The estimate leans on its prior shape, which suits most climates. An interval must also hold in
# the others, so its own prior has this standard deviation.
_SHAPE_SD = 0.15
_SHAPE_DRIFT = 0.02  # no real tail is exactly a Pareto, so no record knows its shape better
SHAPE_VARIANCE = 4 / 3  # of the shape of k excesses, times k (Hosking and Wallis, 1987)
# A bound is the most extreme of a few tails on the confidence ellipsoid. Each of those moves one
# quantile furthest, that which is exceeded exp(−depth) times as often as the tail's start. Using
# the same few tails for every level makes the bounds rise with the level.
_DEPTHS = (0.0, 0.6, 1.5, 3.0, 5.0, 8.0, 13.0)


def tail_rule(step_days: float, duration_days: float) -> TailRule:
    """Return the rule for a record that has this step, and whose values last so long."""
    prior_shape = _DAILY_SHAPE - _SHAPE_PER_LOG_DAY * math.log(duration_days)
    return TailRule(_LARGEST_FRACTION, prior_shape, _EXCESSES_A_YEAR * step_days / 365.25)


@inner
def own_weight(count: Array) -> Array:
    """Return the weight of the shape of so many excesses, beside the prior's."""
    return count / (count + _PRIOR_COUNT)


def borrowed_count(count: Array, most: float) -> Array:
    """Return how many excesses of its own a sample would trade for so many of other samples."""
    return count * most / (count + most)


def pooled_log(own: Array, typical: Array, count: Array, n_borrowed: Array) -> Array:
    """Move the log of a relative mean excess towards the `typical` one of other samples.

    It moves by at most its standard error (Efron and Morris, 1972), so that a sample which really
    differs, such as a mountain beside plains, stays different.
    """
    error = 1 / np.sqrt(count)
    return own + np.clip((typical - own) * n_borrowed / (count + n_borrowed), -error, error)


def with_tails(fits: Fits, rule: TailRule) -> Fits:
    """Give Pareto tails to the cells that have none. The groups of a cell share the shape."""
    cells = fits.cells.copy()
    was_tried = ~np.isnan(cells["tail_start"]) | (cells["status"] & Status.TOO_FEW_FOR_TAIL > 0)
    is_lacking = ~was_tried.any(axis=1)
    for rows in slabs(len(cells), fits.values[:1].size):
        if is_lacking[rows].any():
            part = take(fits, rows)
            fitted = _fit_tails(part._replace(cells=part.cells.copy()), rule)
            as_bytes(cells)[rows][is_lacking[rows]] = as_bytes(fitted)[is_lacking[rows]]
    return fits._replace(cells=cells)


def _fit_tails(fits: Fits, rule: TailRule) -> Array:
    cells = fits.cells
    n_wet, n_valid = (cells[name].sum(axis=1) for name in ("n_wet", "n_valid"))
    wanted = rule.fraction_of_periods * n_valid
    fractions = np.minimum(safe_divide(wanted, n_wet), rule.fraction_of_wet)
    statistics = np.full((*cells.shape, 6), np.nan)
    _summarise_rows(fits, fractions, statistics)
    start, fraction, mean_excess, l_cv, largest_excess, deviation = np.moveaxis(statistics, 2, 0)
    # Where groups have borrowed, the values stand for another number of wet periods.
    count = np.where(fraction > 0, np.maximum(fraction * cells["n_wet"], 1), np.nan)
    total = np.nansum(count, axis=1, keepdims=True)

    n_borrowed = borrowed_count(total - count, _FROM_GROUPS)
    relative = np.log(mean_excess / deviation)
    typical = median_of_known(relative)[:, None]
    mean_excess = deviation * np.exp(pooled_log(relative, typical, count, n_borrowed))

    shared_l_cv = safe_divide(np.nansum(count * l_cv, axis=1, keepdims=True), total)
    sample_shape = np.clip(2 - safe_divide(np.ones(1), shared_l_cv, np.inf), *SHAPE_LIMITS)
    shape = rule.prior_shape + own_weight(total) * (sample_shape - rule.prior_shape)
    # A negative shape gives the tail an end, which must lie a mean excess past the largest value.
    shape = np.maximum(shape, -mean_excess / largest_excess)

    has_tail = ~np.isnan(start)
    cells["tail_start"] = start
    cells["tail_scale"] = mean_excess * (1 - shape)
    cells["tail_shape"] = shape
    cells["tail_sample_shape"] = np.where(has_tail, sample_shape, np.nan)
    cells["tail_scale_count"] = count + n_borrowed
    cells["tail_shape_count"] = np.where(has_tail, total, np.nan)
    cells["status"][~has_tail] |= Status.TOO_FEW_FOR_TAIL
    return cells


@in_place
def _summarise_rows(fits: Fits, fractions: Array, out: Array) -> None:
    """Write the statistics that `_fit_tails` names, for each group that can have a tail."""
    for row, group in np.ndindex(fits.cells.shape):
        wet = fits.values[row, group, : count_up_to(fits.values[row, group], np.inf)]
        first = _first_in_tail(wet, round(float(fractions[row]) * len(wet)))
        if first == 0:
            continue
        start, k = (wet[first - 1] + wet[first]) / 2, len(wet) - first
        excesses = pair_differences = 0.0
        for rank in range(k):
            excess = wet[first + rank] - start
            excesses += excess
            pair_differences += (2 * rank - (k - 1)) * excess
        # The start lies midway between two values, so each excess is half a gap too small. That
        # would raise the L-CV by about 1 / (2 k) of itself, which the last factor undoes.
        l_cv = pair_differences / max(k - 1, 1) / excesses * (k - 0.5) / k
        mean, deviations = sum_of(wet) / len(wet), 0.0
        for value in wet:
            deviations += abs(value - mean)
        out[row, group, 0] = start
        out[row, group, 1] = k / len(wet)
        out[row, group, 2] = excesses / k
        out[row, group, 3] = l_cv
        out[row, group, 4] = wet[-1] - start
        out[row, group, 5] = deviations / len(wet)


@inner
def _first_in_tail(wet: Array, wanted: int) -> int:
    """Return the rank at which the tail starts, never inside a run of ties; 0 for no tail."""
    if len(wet) < _LEAST_EXCESSES:
        return 0
    least = len(wet)
    for _ in range(_LEAST_EXCESSES):  # distinct values, since pooled cells may repeat one storm
        least = count_up_to(wet, wet[max(least - 1, 0)] * (1 - TIE))
    first_try = max(min(len(wet) - wanted, least), len(wet) - len(wet) // 2)
    for direction in (-1, 1):
        cut = first_try
        while 0 < cut < len(wet) and wet[cut] - wet[cut - 1] <= TIE * wet[cut]:
            cut += direction
        if 0 < cut < len(wet):
            return cut
    return 0


def allowance(cells: Array) -> Array:
    """Return what a return level adds to the shape, since its estimate has an error.

    Averaged over the error of a scale that k excesses give, an exponential tail becomes a Pareto
    of shape 1 / k. Tails of earlier formats keep the levels that they had.
    """
    return np.where(cells["tail_is_old"], 0, np.nan_to_num(1 / cells["tail_scale_count"]))


def fraction_in_tail(values: Array, cells: Array) -> Array:
    """Return, by (cell, group), the fraction of the wet values that lie above the tail's start."""
    n_above = (values > cells["tail_start"][..., None]).sum(axis=2)
    return safe_divide(n_above, cells["n_centres"])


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
