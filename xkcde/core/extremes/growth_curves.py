"""A distribution of rain in a few numbers, so that neighbouring cells can share their tails.

This is the index-flood method (Dalrymple, 1960) for peaks over a threshold. A cell's *index* is
the mean of its largest storms, and its *dispersion* is their mean excess over that index. With the
Pareto shape, these give the tail. Below it, the curve joins some of the cell's own quantiles.
Amounts are measured from the wet threshold.

Constants were chosen on held-out years, mainly in Colorado and Korea; see the `networks` benchmark.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from xkcde.core.answers.intervals import DEPTHS, with_bounds
from xkcde.core.arrays import Array, as_contiguous, safe_divide
from xkcde.core.compiler import compiled, inner
from xkcde.core.distribution.cells import Fits, ranks_to_read
from xkcde.core.distribution.estimate import Tail, tail_above, tail_amount
from xkcde.core.distribution.evaluation import Points
from xkcde.core.extremes.frequencies import Answers, ReturnRequest
from xkcde.core.fitting.pareto import SHORT_PERIODS
from xkcde.core.numerics.sorted_arrays import count_up_to

# The index takes twice as many values as the cell's own tail, up to this many a year.
_MOST_STORMS_A_YEAR = 8
# A level with a sampling error is passed more often than stated, so the index is raised by this
# over the number of years.
_ALLOWANCE = 0.25
# A region needs less of the prior than one cell does. So the shape that is pooled has this much of
# the estimate without a prior, and the rest of the cell's own.
_FREE_WEIGHT = 0.4
# That estimate takes lesser storms too, which makes it about this much heavier than the far tail.
_FREE_SHAPE_BIAS = 0.03
_N_KNOTS = 9  # quantiles below the tail, which are evenly spaced in log probability
_COPIED = ("n_valid", "n_wet", "n_years", "regularity", "wet_threshold", "tail_start")

# What a cell keeps to itself.
BODY = np.dtype(
    [(name, np.float64) for name in (*_COPIED, "wet_fraction", "tail_mass", "tail_index")]
    + [("month_bits", np.int64), ("body_knots", np.float32, _N_KNOTS)]
)
# What it tells its neighbours. `n_storms` make its index, and are worth `n_independent`.
TAIL = np.dtype(
    [(name, np.float64) for name in ("dispersion", "tail_shape", "n_storms", "n_independent")]
)
# What it learns from them, and the standard errors of the log index, log dispersion and shape.
POOLED = np.dtype(
    [
        (name, np.float64)
        for name in ("dispersion", "tail_shape", "index_error", "dispersion_error", "shape_error")
    ]
)
CURVE = np.dtype(BODY.descr + POOLED.descr)
# The errors of a sample's index and dispersion have about this correlation, if its excesses are
# Pareto of shape 0.1 and a third of the index.
_ERROR_CORRELATION = 0.4


def summarise(fits: Fits) -> dict[str, Array]:
    """Return the fields of `BODY` and `TAIL`, by (cell, group)."""
    cells = fits.cells
    thresholds, n_values = cells["wet_threshold"], np.nan_to_num(cells["n_centres"]).astype(int)
    values = fits.values[:, :, : ranks_to_read(cells)] - thresholds[..., None]
    has_tail, periods_per_value = (
        ~np.isnan(cells["tail_start"]),
        safe_divide(cells["n_wet"], n_values, 1),
    )

    def at_ranks(ranks: Array) -> Array:
        return np.take_along_axis(values, ranks.clip(0), axis=2)

    n_in_tail = np.count_nonzero(values > (cells["tail_start"] - thresholds)[..., None], axis=2)
    most = np.nan_to_num(_MOST_STORMS_A_YEAR * cells["n_years"] / periods_per_value).round()
    n_top = np.minimum.reduce([2 * n_in_tail, most.astype(int), n_values // 2])
    n_top = np.maximum(n_top, np.maximum(n_in_tail, 1))
    first = (n_values - n_top)[..., None]
    is_top = (np.arange(values.shape[2]) >= first) & ~np.isnan(values)
    index = np.sum(values, axis=2, where=is_top) / n_top
    # Without a tail, the curve ends at the largest value.
    start = np.where(has_tail, at_ranks(first - np.arange(2)).mean(axis=2), index)

    # The Pareto shape by L-moments (Hosking and Wallis, 1987).
    signed_ranks = 2 * (np.arange(values.shape[2]) - first) - (n_top[..., None] - 1)
    l_scale = safe_divide(np.sum(values * signed_ranks, axis=2, where=is_top), n_top * (n_top - 1))
    free_shape = (2 - safe_divide(index - start, l_scale, np.inf)).clip(-0.5, 0.7)
    shape = (
        _FREE_WEIGHT * (free_shape - _FREE_SHAPE_BIAS) + (1 - _FREE_WEIGHT) * cells["tail_shape"]
    )

    fraction = safe_divide(np.where(has_tail, n_top, 0.5), n_values, 1)
    above = n_values[..., None] * fraction[..., None] ** np.linspace(0, 1, _N_KNOTS)
    knots = safe_divide(at_ranks((n_values[..., None] - above).astype(int)), start[..., None])
    knots[..., 0], knots[..., -1] = 0, 1
    n_storms = np.where(has_tail, n_top * periods_per_value, 0)
    return {name: cells[name] for name in (*_COPIED, "wet_fraction", "month_bits")} | {
        "tail_mass": fraction * cells["wet_fraction"],
        "tail_index": index * (1 + has_tail * _ALLOWANCE / np.fmax(cells["n_years"], 2)),
        "body_knots": knots.clip(max=1),
        "dispersion": 1 - safe_divide(start, index, 1),
        "tail_shape": np.where(has_tail, shape, SHORT_PERIODS.prior_shape),
        "n_storms": n_storms,
        # This design effect is that of the level nearest to the start of a usual tail.
        "n_independent": n_storms / cells["design_effects"][..., 2].clip(1),
    }


class GrowthCurves(NamedTuple):
    """`CURVE` records by (cell, duration, group). One duration and group make a `Sample`."""

    cells: Array

    def amounts_at(self, points: Points, request: ReturnRequest) -> Array:
        """Return the amounts that a period exceeds with the given probabilities."""
        return self._with_bounds(_amounts, points.values, request.confidence)

    def exceedances_at(self, points: Points, request: ReturnRequest) -> Answers:
        """Return the probabilities that a period exceeds the given amounts."""
        exceedances = self._with_bounds(_exceedances, points.values, request.confidence)
        return Answers(exceedances, np.array(False))

    def _with_bounds(
        self, formula: Callable[[Array, Array], Array], points: Array, confidence: float | None
    ) -> Array:
        curves = as_contiguous(self.cells[:, 0], CURVE)
        points = as_contiguous(np.broadcast_to(points, (len(curves), points.shape[1])))
        estimate = formula(curves, points)
        if confidence is None:
            return estimate[..., None]
        score, lower, upper = scipy.special.ndtri((1 + confidence) / 2), estimate, estimate
        for depth in DEPTHS:
            least, most = _extreme_curves(curves, depth, score)
            lower = np.fmin(lower, formula(least, points))
            upper = np.fmax(upper, formula(most, points))
        return with_bounds(lower, estimate, upper)


def _extreme_curves(curves: Array, depth: float, score: float) -> list[Array]:
    """Return the two curves on the confidence ellipsoid that move one level furthest.

    The level is exceeded exp(−`depth`) times as often as the tail's start.
    """
    dispersion, shape = curves["dispersion"], curves["tail_shape"]
    growth = depth * scipy.special.exprel(shape * depth)
    growth_by_shape = depth**2 / 2 * np.exp(2 * shape * depth / 3)  # its derivative, within 3%
    # These are the changes in the level, over the index, for one standard error of each parameter.
    by_dispersion = dispersion * ((1 - shape) * growth - 1)
    by_index = (1 + by_dispersion) * curves["index_error"]
    by_dispersion *= curves["dispersion_error"]
    by_shape = dispersion * ((1 - shape) * growth_by_shape - growth) * curves["shape_error"]
    # The correlation matrix times those is the direction in which to move.
    for_index = by_index + _ERROR_CORRELATION * by_dispersion
    for_dispersion = by_dispersion + _ERROR_CORRELATION * by_index
    error = np.sqrt(by_index * for_index + by_dispersion * for_dispersion + by_shape**2)

    extremes = [curves.copy(), curves.copy()]
    for moved, sign in zip(extremes, (-1, 1), strict=True):
        step = sign * score / error
        moved["tail_index"] *= np.exp(step * for_index * curves["index_error"])
        # The dispersion moves by its odds, so that it stays under 1.
        log_odds = step * for_dispersion * curves["dispersion_error"] / (1 - dispersion)
        moved["dispersion"] = scipy.special.expit(scipy.special.logit(dispersion) + log_odds)
        moved["tail_shape"] += step * by_shape * curves["shape_error"]
    return extremes


@inner
def _tail_of(curve: Any) -> Tail:
    mean_excess, shape = curve["tail_index"] * curve["dispersion"], curve["tail_shape"]
    start = curve["tail_index"] - mean_excess
    return Tail(start, curve["tail_mass"], mean_excess * max(1 - shape, 0.1), shape)


@compiled
def _amounts(curves: Array, exceedances: Array) -> Array:
    amounts = np.empty(exceedances.shape)
    for row in range(len(curves)):
        curve = curves[row]
        tail, wet, knots = _tail_of(curve), curve["wet_fraction"], curve["body_knots"]
        for i in range(exceedances.shape[1]):
            above = exceedances[row, i]
            if not above < wet:
                amounts[row, i] = 0.0 if above >= wet else np.nan
            elif above <= tail.mass:
                amounts[row, i] = curve["wet_threshold"] + tail_amount(tail, above)
            else:
                position = (_N_KNOTS - 1) * math.log(wet / above) / math.log(wet / tail.mass)
                left = min(int(position), _N_KNOTS - 2)
                fraction = knots[left] + (position - left) * (knots[left + 1] - knots[left])
                amounts[row, i] = curve["wet_threshold"] + tail.start * fraction
    return amounts


@compiled
def _exceedances(curves: Array, amounts: Array) -> Array:
    exceedances = np.empty(amounts.shape)
    for row in range(len(curves)):
        curve = curves[row]
        tail, wet, knots = _tail_of(curve), curve["wet_fraction"], curve["body_knots"]
        for i in range(amounts.shape[1]):
            amount = amounts[row, i] - curve["wet_threshold"]
            if not (amount > 0 and wet > 0):
                exceedances[row, i] = np.nan if math.isnan(amount) else wet
            elif amount > tail.start:
                exceedances[row, i] = tail_above(tail, amount)
            else:
                fraction = amount / tail.start
                left = count_up_to(knots, fraction) - 1
                along = 0.0
                if left < _N_KNOTS - 1:
                    along = (fraction - knots[left]) / (knots[left + 1] - knots[left])
                exceedances[row, i] = wet * (tail.mass / wet) ** ((left + along) / (_N_KNOTS - 1))
    return exceedances
