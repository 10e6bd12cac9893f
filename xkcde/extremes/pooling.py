"""Pooling the tails of neighbouring cells.

This is the index-flood method (Dalrymple, 1960), with a region of influence for each cell (Burn,
1990). A cell keeps the start of its tail, and learns the shape and the mean excess over that start.
It learns them from medians, so that no single gauge can spoil a region.

A cell's growth curve has its fit's own tail. Below that, it joins some of the fit's quantiles and
their bounds.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy

from xkcde.common.arrays import Array, as_contiguous, safe_divide, slabs
from xkcde.common.checks import warn_of_cells
from xkcde.common.compiler import in_place, inner
from xkcde.common.numerics import count_up_to, median_of_known
from xkcde.distribution.formulas import quantiles_at, sf_at
from xkcde.distribution.intervals import periods_with_borrowing, upper_score, with_bounds
from xkcde.estimator.cells import TAIL_FIELDS, UNDATED, Fits
from xkcde.estimator.estimate import Points, Request, Tail, tail_above, tail_amount
from xkcde.estimator.pareto import (
    SHAPE_LIMITS,
    SHAPE_VARIANCE,
    Uncertainty,
    allowance,
    amount_bound,
    borrowed_count,
    exceedance_bound,
    own_weight,
    pooled_log,
    tail_errors,
)

_FROM_NEIGHBOURS = 150  # they are never quite alike, so they count as at most so many excesses
_LEAST_YEARS = 4.5  # for a cell to count as a neighbour, unless most records are that short
# A cell whose distance ties with the last neighbour's, within this fraction, is a neighbour too.
_TIED_DISTANCE = 1e-3

# The fields of a curve that pooling changes, and all that it reads.
_COUNTS = ("tail_scale_count", "tail_shape_count", "tail_design_effect")
POOLED = ("tail_scale", "tail_shape", "tail_sample_shape", "tail_allowance", *_COUNTS)
SHARED = (*POOLED, "tail_start", "wet_threshold", "n_years")

_N_KNOTS = 9  # quantiles up to the tail's start, which are evenly spaced in log probability
_OF_THE_FIT = ("n_valid", "n_wet", "n_years", "regularity", "wet_fraction", "wet_threshold")
_COPIED = (*_OF_THE_FIT, *(field.name for field in TAIL_FIELDS), "tail_design_effect")
CURVE = np.dtype(
    [(name, np.float64) for name in (*_COPIED, "tail_mass", "tail_allowance", "tail_size")]
    + [("month_bits", np.int64), ("knots", np.float32, (3, _N_KNOTS))]
)


def pool_tails(tails: Mapping[str, Array], positions: Array, n_neighbours: int) -> dict[str, Array]:
    """Return the `POOLED` fields by (site, layer), from the `SHARED` ones.

    `positions` are Cartesian, by (site, axis). Each layer, such as a duration or a member of an
    ensemble, is pooled by itself.
    """
    has_tail = ~np.isnan(tails["tail_start"])
    learns = has_tail & ~np.isnan(positions.sum(axis=1, keepdims=True))
    longest = np.max(tails["n_years"], axis=0, where=learns, initial=0)
    is_long = tails["n_years"] >= np.minimum(_LEAST_YEARS, longest / 2)
    # A shape at its limit is that of a faulty gauge, such as one that overflows.
    teaches = learns & is_long & ~np.isin(tails["tail_sample_shape"].round(6), SHAPE_LIMITS)

    pooled = {name: tails[name].astype(float) for name in POOLED}
    is_alone = np.array(has_tail.any(axis=1))
    layers_by_sites: dict[bytes, list[int]] = {}
    for layer in range(has_tail.shape[1]):
        layers_by_sites.setdefault(teaches[:, layer].tobytes(), []).append(layer)
    for layers in layers_by_sites.values():
        teachers = np.flatnonzero(teaches[:, layers[0]])
        pupils = np.flatnonzero(learns[:, layers].any(axis=1))
        for sites, regions in _regions(positions, pupils, teachers, n_neighbours):
            is_alone[sites] &= (regions[:, 1:] < 0).all(axis=1)
            for layer in layers:
                learnt = _learn({name: tails[name][:, layer] for name in SHARED}, regions)
                for name in POOLED:
                    pooled[name][sites, layer] = learnt[name]
    warn_of_cells(
        is_alone,
        "In {cells} there is no neighbour to learn from, so the tail is the cell's own. Either its "
        "position is missing, or no other cell has a long and sound record. Pass the whole grid, "
        "and select cells from the result.",
    )
    return pooled


def _regions(
    positions: Array, pupils: Array, teachers: Array, n_neighbours: int
) -> Iterator[tuple[Array, Array]]:
    """Yield slabs of sites, with a row for each: itself, and then its neighbours or −1."""
    if len(teachers) == 0:
        return
    tree = scipy.spatial.KDTree(positions[teachers])
    n_neighbours = min(n_neighbours, len(teachers))
    for rows in slabs(len(pupils), 16 * n_neighbours):
        sites, n_asked = pupils[rows], 2 * n_neighbours
        while True:
            n_asked = min(n_asked, len(teachers))
            distances, nearest = tree.query(positions[sites], np.arange(1, n_asked + 1))
            farthest = distances[:, -1:].copy()
            distances[teachers[nearest] == sites[:, None]] = np.inf
            reach = np.sort(distances)[:, n_neighbours - 1, None] * (1 + _TIED_DISTANCE)
            if n_asked == len(teachers) or (farthest > reach).all():
                break
            n_asked *= 2  # more cells may be tied with the last
        is_near = (distances <= reach) & np.isfinite(distances)
        neighbours = np.where(is_near, teachers[nearest], -1)[:, is_near.any(axis=0)]
        yield sites, np.column_stack([sites, neighbours])


def _learn(tails: Mapping[str, Array], regions: Array) -> dict[str, Array]:
    """Return the `POOLED` fields of the first site of each region, for one layer."""

    def in_region(name: str) -> Array:
        return np.where(regions < 0, np.nan, tails[name][regions])

    shapes, sample_shapes = in_region("tail_shape"), in_region("tail_sample_shape")
    scale_counts, shape_counts = in_region("tail_scale_count"), in_region("tail_shape_count")
    indices = in_region("tail_start") - in_region("wet_threshold")
    logs = np.log(in_region("tail_scale") / (1 - shapes) / indices)
    n_offered = np.nansum(scale_counts[:, 1:], axis=1)
    n_borrowed = borrowed_count(n_offered, _FROM_NEIGHBOURS)
    log = pooled_log(logs[:, 0], median_of_known(logs), scale_counts[:, 0], n_borrowed)
    scale_count = scale_counts[:, 0] + n_borrowed

    # The neighbours' median shape enters two weighted means: the estimate, whose weight is that of
    # the cell's excesses and the prior, and the sample shape, whose weight is the excesses' alone.
    shape, sample_shape, count = shapes[:, 0], sample_shapes[:, 0], shape_counts[:, 0]
    typical = median_of_known(sample_shapes)
    with_prior = count / own_weight(count)
    shape = shape + (typical - shape) * n_borrowed / (with_prior + n_borrowed)
    sample_shape = sample_shape + (typical - sample_shape) * n_borrowed / (count + n_borrowed)

    # Cells that share their storms tell less. Their shapes then differ less than sampling would
    # make them, which shows their correlation (Stedinger, 1983, gives its effect).
    n_others = np.count_nonzero(regions[:, 1:] >= 0, axis=1)
    errors = np.sqrt(SHAPE_VARIANCE * in_region("tail_design_effect") / shape_counts)
    deviations = (sample_shapes - typical[:, None]) / errors
    correlation = 1 - np.minimum(safe_divide(np.nansum(deviations**2, axis=1), n_others), 1)
    n_independent = n_offered * (1 - correlation) / (1 + n_others * correlation)
    overcount = scale_count / (scale_counts[:, 0] + borrowed_count(n_independent, _FROM_NEIGHBOURS))
    sites = regions[:, 0]
    return {
        "tail_scale": indices[:, 0] * np.exp(log) * (1 - shape),
        "tail_shape": shape,
        "tail_sample_shape": sample_shape,
        "tail_scale_count": scale_count,
        "tail_shape_count": count + n_borrowed,
        "tail_allowance": tails["tail_allowance"][sites] * scale_counts[:, 0] / scale_count,
        "tail_design_effect": tails["tail_design_effect"][sites] * overcount,
    }


def curves_of(fits: Fits, request: Request) -> Array:
    """Return the `CURVE` of each cell, for fits of one group."""
    cells = fits.cells[:, 0]
    curves = np.empty(len(cells), CURVE)
    for name in (*_COPIED, "month_bits"):
        curves[name] = cells[name]
    curves["tail_allowance"] = allowance(cells)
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
