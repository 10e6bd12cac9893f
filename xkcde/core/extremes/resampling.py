"""Bounds on how often amounts are exceeded, from resamples of whole years.

No resample is fitted afresh. Below the tail, it counts each year's exceedances of some amounts. In
the tail, it takes one Newton step from the estimate, on each year's sum of likelihood scores.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.amounts.values import count_up_to
from xkcde.core.distribution.cells import CELL
from xkcde.core.distribution.estimate import Estimate, Tail, build_estimate, split, wet_values
from xkcde.core.distribution.pareto import SHAPE_SPREAD
from xkcde.core.extremes.storms import Sample
from xkcde.core.jit import Array, allocating, compiled, inner, plain

_RESAMPLES = 400
_BODY_KNOTS = 28
# The tail's knots, as logs of the share of it that lies beyond each.
_TAIL_KNOTS = -(np.linspace(0, 1, 48) ** 2) * 25
_NEVER = 1e-30


class Resamples(NamedTuple):
    """What all cells share."""

    weights: Array  # (year, resample): how often the year is drawn
    shape_shifts: Array  # of the centre of the prior on the tail's shape
    ranks: tuple[int, int]  # of the lower and upper bound among the resamples


class Bounds(NamedTuple):
    """Curves by (cell, side, knot). Side 0 is the lighter rain. Amounts rise, and chances fall."""

    amounts: Array
    log_chances: Array  # that a period, wet or dry, exceeds the amount


def draw_resamples(n_years: int, confidence: float, key: int) -> Resamples:
    """Draw the years."""
    rng = np.random.default_rng(key)
    weights = rng.multinomial(n_years, np.full(n_years, 1 / n_years), _RESAMPLES)
    # The prior narrows the resampled shapes. Moving its centre puts its own doubt back in;
    # half as much again allows for tails that only approach a Pareto.
    shifts = rng.normal(0, 1.5 * SHAPE_SPREAD, _RESAMPLES)
    lower = int((1 - confidence) / 2 * _RESAMPLES)
    return Resamples(plain(weights.T), shifts, (lower, _RESAMPLES - 1 - lower))


def bounds_of(sample: Sample, resamples: Resamples) -> Bounds:
    """Return the curves of fits that have one group. Cells with no estimate get NaN."""
    fits = sample.fits._replace(
        values=plain(sample.fits.values), cells=plain(sample.fits.cells, CELL)
    )
    shape = len(fits.cells), 2, 1 + _BODY_KNOTS + len(_TAIL_KNOTS)
    bounds = Bounds(np.full(shape, np.nan), np.full(shape, np.nan))
    dates = plain(sample.months, np.int64), plain(sample.years, np.int64)
    _fill_bounds(Sample(fits, plain(sample.series), *dates), resamples, bounds)
    # Noise in the resamples must not make a level fall.
    log_chances = np.minimum.accumulate(bounds.log_chances, axis=2)
    return Bounds(np.maximum.accumulate(bounds.amounts, axis=2), log_chances)


@compiled
def _fill_bounds(sample: Sample, resamples: Resamples, bounds: Bounds) -> None:
    for row in range(len(sample.series)):
        values, cell = wet_values(sample.fits, row, 0), sample.fits.cells[row, 0]
        if len(values) == 0:
            continue
        estimate = build_estimate(values, cell)
        knots = _body_knots(values, estimate.tail)
        periods, counts, scores = _tally(sample, row, cell, knots, estimate.tail, resamples)
        amounts, log_chances = bounds.amounts[row], bounds.log_chances[row]
        wet, exposures = cell["wet_fraction"], _relative(periods, resamples)

        for knot in range(len(knots)):
            factors = _relative(counts[knot], resamples) / exposures
            chance = wet * (1.0 if knot == 0 else split(estimate, knots[knot])[1])
            for side, factor in enumerate(_ranked(factors, resamples)):
                amounts[side, knot] = knots[knot] if knot else cell["wet_threshold"]
                log_chances[side, knot] = math.log(max(chance * factor, _NEVER))
        rest = slice(len(knots), amounts.shape[1])
        if estimate.tail.mass > 0:
            factors = _relative(scores[0], resamples) / exposures
            _tail_bounds(
                estimate, wet, factors, scores, resamples, amounts[:, rest], log_chances[:, rest]
            )
        else:
            amounts[:, rest], log_chances[:, rest] = (
                values[-1] + cell["bandwidth"],
                math.log(_NEVER),
            )


@allocating
def _body_knots(values: Array, tail: Tail) -> Array:
    """Return the least wet value, and others below the tail that crowd towards the top."""
    n_body = count_up_to(values, tail.start)
    least_above = len(values) - n_body + 1
    knots = np.empty(1 + _BODY_KNOTS)
    for knot in range(len(knots)):
        above = len(values) * (least_above / len(values)) ** (knot / _BODY_KNOTS)
        knots[knot] = values[max(len(values) - round(above), 0)]
    return knots


@allocating
def _tally(
    sample: Sample, row: int, cell: Any, knots: Array, tail: Tail, resamples: Resamples
) -> tuple[Array, Array, Array]:
    """Return by year: the valid periods, those that reach each knot, and three sums for the tail.

    Those are the number of excesses, and their scores for the log of the scale and for the shape.
    """
    n_years = len(resamples.weights)
    periods, counts, scores = (
        np.zeros(n_years),
        np.zeros((len(knots), n_years)),
        np.zeros((3, n_years)),
    )
    for i, value in enumerate(sample.series[row]):
        if math.isnan(value) or not (cell["month_bits"] >> sample.months[i]) & 1:
            continue
        year = sample.years[i]
        periods[year] += 1
        if value >= knots[0]:
            counts[count_up_to(knots, value) - 1, year] += 1
        if value > tail.start:
            excess = (value - tail.start) / tail.scale
            growth = max(1 + tail.shape * excess, 0.1)  # near a tail's end, scores run away
            pull = (1 + tail.shape) * excess / growth
            scores[0, year] += 1
            scores[1, year] += pull - 1
            scores[2, year] += (math.log(growth) / tail.shape - pull) / tail.shape
    for knot in range(len(knots) - 2, -1, -1):
        for year in range(n_years):
            counts[knot, year] += counts[knot + 1, year]
    return periods, counts, scores


@allocating
def _changes(by_year: Array, resamples: Resamples) -> Array:
    """Return how much each resample changes a sum over the years."""
    changes = np.zeros(resamples.weights.shape[1])
    for year, value in enumerate(by_year):
        weights = resamples.weights[year]
        for i in range(len(changes) if value else 0):
            changes[i] += (weights[i] - 1) * value
    return changes


@allocating
def _relative(counts: Array, resamples: Resamples) -> Array:
    """Return each resample's count over the record's. None is quite 0, so that they divide."""
    factors, total = _changes(counts, resamples), max(counts.sum(), 1.0)
    for i in range(len(factors)):
        factors[i] = max(1 + factors[i] / total, 1e-9)
    return factors


@inner
def _ranked(values: Array, resamples: Resamples) -> tuple[float, float]:
    """Return the lower and upper bound of the resamples' values, which are reordered."""
    lower, upper = resamples.ranks
    return _select(values, lower), _select(values, upper)


@inner
def _select(values: Array, rank: int) -> float:
    """Return the value of a rank, by Hoare's selection. numba's own takes seconds to compile."""
    first, last = 0, len(values) - 1
    while first < last:
        pivot, left, right = values[rank], first, last
        while left <= right:
            while values[left] < pivot:
                left += 1
            while pivot < values[right]:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        first, last = (left if right < rank else first), (right if rank < left else last)
    return values[rank]


@allocating
def _tail_bounds(
    estimate: Estimate,
    wet: float,
    mass_factors: Array,
    scores: Array,
    resamples: Resamples,
    amounts: Array,
    log_chances: Array,
) -> None:
    tail = estimate.tail
    # Fisher's information on the log of the scale and the shape, with the prior's.
    regular = max(tail.shape, -0.25)
    n_excesses = max(scores[0].sum(), 4.0)
    on_scale = n_excesses / (1 + 2 * regular)
    on_both = on_scale / (1 + regular)
    on_shape = 2 * on_both + 1 / SHAPE_SPREAD**2
    determinant = on_scale * on_shape - on_both**2

    scales, shapes = _changes(scores[1], resamples), _changes(scores[2], resamples)
    # As with Student's t, scores at the fitted parameters vary too little in a small sample.
    widening = n_excesses / (n_excesses - 2)
    log_factors, levels = np.empty(len(scales)), np.empty(len(scales))
    for i in range(len(scales)):
        for_scale = widening * scales[i]
        for_shape = widening * shapes[i] + resamples.shape_shifts[i] / SHAPE_SPREAD**2
        scales[i] = tail.scale * math.exp(
            (on_shape * for_scale - on_both * for_shape) / determinant
        )
        shapes[i] = tail.shape + (on_scale * for_shape - on_both * for_scale) / determinant
        log_factors[i] = math.log(mass_factors[i])
    for knot, log_share in enumerate(_TAIL_KNOTS):
        for i in range(len(levels)):
            growth = math.expm1(shapes[i] * (log_factors[i] - log_share)) / shapes[i]
            levels[i] = tail.start + scales[i] * growth
        amounts[0, knot], amounts[1, knot] = _ranked(levels, resamples)
        log_chances[:, knot] = math.log(wet * tail.mass) + log_share
