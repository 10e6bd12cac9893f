"""A fit in a few numbers, so that one task can pool the tails of a whole grid.

A curve has the fit's own tail. Below that, it joins some of the fit's quantiles and their bounds.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.answers.intervals import periods_with_borrowing, upper_score, with_bounds
from xkcde.core.answers.probabilities import quantiles_at, sf_at
from xkcde.core.answers.tail_bounds import Uncertainty, amount_bound, exceedance_bound, tail_errors
from xkcde.core.arrays import Array, as_contiguous, safe_divide
from xkcde.core.compiler import in_place, inner
from xkcde.core.distribution.cells import TAIL_FIELDS, UNDATED, Fits
from xkcde.core.distribution.estimate import Tail, tail_above, tail_amount
from xkcde.core.distribution.evaluation import Points, Request
from xkcde.core.fitting.pareto import allowance, with_tail_counts
from xkcde.core.numerics.sorted_arrays import count_up_to

_N_KNOTS = 9  # quantiles up to the tail's start, which are evenly spaced in log probability
_COUNTS = ("n_valid", "n_wet", "n_years", "regularity", "wet_fraction", "wet_threshold")
_COPIED = (*_COUNTS, *(field.name for field in TAIL_FIELDS), "tail_design_effect")
CURVE = np.dtype(
    [(name, np.float64) for name in (*_COPIED, "tail_mass", "tail_allowance", "tail_size")]
    + [("month_bits", np.int64), ("knots", np.float32, (3, _N_KNOTS))]
)


def curves_of(fits: Fits, request: Request) -> Array:
    """Return the `CURVE` of each cell, for fits of one group."""
    cells = with_tail_counts(fits).cells[:, 0]
    curves = np.empty(len(cells), CURVE)
    for name in (*_COPIED, "month_bits"):
        curves[name] = cells[name]
    curves["tail_allowance"] = allowance(fits.cells[:, 0])
    curves["tail_size"] = periods_with_borrowing(cells) / cells["tail_design_effect"]

    starts = Points(cells["tail_start"][:, None], np.full((1, 1), UNDATED))
    in_tail = sf_at(fits, starts, Request())[:, 0, 0]
    # Without a tail, the last knot is at the largest of the n values, whose exceedance is 0.5 / n.
    in_tail = np.where(in_tail > 0, in_tail, safe_divide(np.array(0.5), cells["n_centres"], 1))
    curves["tail_mass"] = in_tail * cells["wet_fraction"]
    exceedances = cells["wet_fraction"][:, None] * in_tail[:, None] ** np.linspace(0, 1, _N_KNOTS)
    exceedances[:, 0] *= 1 - 1e-9  # at the wet fraction itself, the amount is 0
    knots = Points(exceedances, np.full((1, _N_KNOTS), UNDATED))
    curves["knots"] = quantiles_at(fits, knots, request, from_above=True).swapaxes(1, 2)
    return curves


class GrowthCurves(NamedTuple):
    """`CURVE` records by (cell, duration, group). One duration and group make a `Sample`."""

    cells: Array

    def amounts_at(self, points: Points, request: Request) -> Array:
        """Return the amounts that a period exceeds with the given probabilities."""
        return self._evaluated(_amounts, points.values, request.confidence)

    def exceedances_at(self, points: Points, request: Request) -> Array:
        """Return the probabilities that a period exceeds the given amounts."""
        return self._evaluated(_exceedances, points.values, request.confidence)

    def largest_amounts(self, points: Points) -> Array:
        """Return about the largest amount that each cell without a tail has had."""
        return self.cells["knots"][..., 1, -1]

    def _evaluated(self, formula: Any, points: Array, confidence: float | None) -> Array:
        curves = as_contiguous(self.cells[:, 0], CURVE)
        points = as_contiguous(np.broadcast_to(points, (len(curves), points.shape[1])))

        def at_score(score: float) -> Array:
            out = np.full(points.shape, np.nan)
            formula(curves, points, score, out)
            return out

        if confidence is None:
            return at_score(0.0)[..., None]
        score = upper_score(confidence)
        return with_bounds(at_score(-score), at_score(0.0), at_score(score))


@inner
def _tail_of(curve: Any, score: float) -> Tail:
    shape = curve["tail_shape"] + curve["tail_allowance"] if score == 0 else curve["tail_shape"]
    return Tail(curve["tail_start"], curve["tail_mass"], curve["tail_scale"], shape)


@inner
def _uncertainty_of(curve: Any) -> Uncertainty:
    errors = tail_errors(curve, curve["tail_design_effect"])
    return Uncertainty(errors, curve["tail_size"], (0.0, 0.0, 0.0))


@in_place
def _amounts(curves: Array, exceedances: Array, score: float, out: Array) -> None:
    for row in range(len(curves)):
        curve = curves[row]
        tail, wet = _tail_of(curve, score), curve["wet_fraction"]
        knots = curve["knots"][1 + int(np.sign(score))]
        for i, above in enumerate(exceedances[row]):
            if above >= wet:
                out[row, i] = 0.0
            elif above >= tail.mass:
                position = (_N_KNOTS - 1) * math.log(wet / above) / math.log(wet / tail.mass)
                left = min(int(position), _N_KNOTS - 2)
                out[row, i] = knots[left] + (position - left) * (knots[left + 1] - knots[left])
            elif above < tail.mass:
                if score == 0:
                    amount = tail_amount(tail, above)
                else:
                    amount = amount_bound(tail, _uncertainty_of(curve), above, score)
                out[row, i] = np.fmax(amount, knots[-1])  # the amount is NaN without a tail


@in_place
def _exceedances(curves: Array, amounts: Array, score: float, out: Array) -> None:
    for row in range(len(curves)):
        curve = curves[row]
        tail, wet = _tail_of(curve, score), curve["wet_fraction"]
        knots = curve["knots"][1 + int(np.sign(score))]
        for i, amount in enumerate(amounts[row]):
            left = count_up_to(knots, amount) - 1
            if math.isnan(amount):
                continue
            if left < 0 or not wet > 0:
                out[row, i] = wet
            elif left < _N_KNOTS - 1:
                position = left + (amount - knots[left]) / (knots[left + 1] - knots[left])
                out[row, i] = wet * (tail.mass / wet) ** (position / (_N_KNOTS - 1))
            elif math.isnan(tail.start):
                out[row, i] = 0.0
            elif score == 0:
                out[row, i] = min(tail_above(tail, amount), tail.mass)
            else:
                above = exceedance_bound(tail, _uncertainty_of(curve), amount, score)
                out[row, i] = min(above, tail.mass)
