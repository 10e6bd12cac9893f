"""Return levels and return periods of a block of cells."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from xkcde.core.distribution.cells import UNDATED, Fits
from xkcde.core.distribution.evaluating import SF, evaluate, probabilities, quantiles
from xkcde.core.extremes.resampling import Resamples, bounds_of
from xkcde.core.extremes.storms import Sample, Steps, storms
from xkcde.core.jit import Array, slabs

ANY_GROUP = -1
# A duration's level is also at least that of these shorter ones, in steps.
_RUNGS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 18, 24, 36, 48, 72, 96, 120, 168, 240, 360, 720)


class Question(NamedTuple):
    """What is asked of every cell."""

    is_annual: bool
    lengths: tuple[int, ...]  # the durations in steps; none, to count every period
    steps: Steps | None  # of the kept record, if it is needed
    resamples: Resamples | None


class Points(NamedTuple):
    """Each is (cell, point), or one row that all cells share."""

    values: Array
    lengths: Array
    months: Array
    groups: Array  # the number of the group to take, or `ANY_GROUP` for that of the month


class Answers(NamedTuple):
    """Results by (cell, point, bound), and the cells in which they pass what is known."""

    values: Array
    is_beyond: Array


_Answer = Callable[[Sample, Array, Question], Answers]


def return_levels(fits: Fits, records: Array, points: Points, question: Question) -> Answers:
    """Return the amounts that are exceeded once in so many years."""
    return _over_samples(_levels, np.fmax, fits, records, points, question)


def return_periods(fits: Fits, records: Array, points: Points, question: Question) -> Answers:
    """Return the years in which amounts are exceeded once."""
    return _over_samples(_periods, np.fmin, fits, records, points, question)


def _over_samples(
    answer: _Answer,
    heavier: np.ufunc,
    fits: Fits,
    records: Array,
    points: Points,
    question: Question,
) -> Answers:
    """Answer for each group and duration. No duration gives lighter rain than a shorter one."""
    n_cells, n_points = len(fits.cells), points.values.shape[1]
    values = np.full((n_cells, n_points, 3 if question.resamples else 1), np.nan)
    is_beyond = np.zeros(n_cells, bool)
    for rows in slabs(n_cells, max(records.shape[1], fits.values[:1].size, n_points)):
        own = Points(*(each if len(each) == 1 else each[rows] for each in points))
        part, found = Fits(fits.values[rows], fits.cells[rows]), values[rows]
        for length, sample in _samples(part, records[rows], question):
            for group, one in enumerate(_by_group(sample)):
                asked = _is_asked_of(one.fits, group, own) & (own.lengths >= length)
                columns = np.flatnonzero(asked.any(axis=0))
                if len(columns) == 0:
                    continue
                at = np.where(asked, own.values, np.nan)[:, columns]
                new, beyond = answer(one, at, question)
                is_own = np.broadcast_to(own.lengths == length, asked.shape)[:, columns]
                # Where the duration itself has no answer, a shorter one's is none either.
                lacks = is_own[..., None] & np.isnan(new) & ~np.isnan(at)[..., None]
                found[:, columns] = np.where(lacks, np.nan, heavier(found[:, columns], new))
                is_beyond[rows] |= (beyond & is_own).any(axis=1)
    return Answers(values, is_beyond)


def _samples(fits: Fits, records: Array, question: Question) -> Iterator[tuple[int, Sample]]:
    steps = question.steps
    if not question.lengths:
        months, years = (steps.months, steps.years) if steps else np.empty((2, 0), int)
        yield 0, Sample(fits, records, months, years)
        return
    assert steps is not None
    rungs = [rung for rung in _RUNGS if rung < max(question.lengths)]
    for length in sorted({*rungs, *question.lengths}):
        yield length, storms(fits, records, steps, length)


def _by_group(sample: Sample) -> Iterator[Sample]:
    values, cells = sample.fits
    for group in range(cells.shape[1]):
        own = slice(group, group + 1)
        longest = int(np.fmax.reduce(cells["n_wet"][:, own], axis=None, initial=0))
        yield sample._replace(fits=Fits(values[:, own, : longest + 1], cells[:, own]))


def _is_asked_of(fits: Fits, group: int, points: Points) -> Array:
    in_season = ((fits.cells["month_bits"] | 1 << UNDATED) >> points.months) & 1 == 1
    return in_season & ((points.groups == group) | (points.groups == ANY_GROUP))


def _periods_a_year(fits: Fits) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):  # a cell with no values has no years
        return fits.cells["n_valid"] / fits.cells["n_years"]


def _levels(sample: Sample, years: Array, question: Question) -> Answers:
    fits, rates = sample.fits, _periods_a_year(sample.fits)
    chances = -np.expm1(np.log1p(-1 / years) / rates) if question.is_annual else 1 / (rates * years)
    undated = np.full((1, years.shape[1]), UNDATED)
    levels = evaluate(quantiles, fits, np.minimum(chances, 1), undated, True, True)
    cells = fits.cells
    beyond = (
        (years > 1.01 * cells["n_years"]) & np.isnan(cells["tail_start"]) & (cells["n_wet"] > 0)
    )
    if question.resamples is None:
        return Answers(levels[..., None], beyond)
    amounts, log_chances = bounds_of(sample, question.resamples)
    lower, upper = _along(-np.log(chances), -log_chances, amounts, before=0)
    return Answers(_around(lower, levels, upper), beyond)


def _periods(sample: Sample, amounts: Array, question: Question) -> Answers:
    fits, rates = sample.fits, _periods_a_year(sample.fits)
    undated = np.full((1, amounts.shape[1]), UNDATED)
    chances = evaluate(probabilities, fits, np.maximum(amounts, 0), undated, SF, True)
    largest = np.fmax.reduce(fits.values, axis=2, initial=0)
    has_no_tail = np.isnan(fits.cells["tail_start"])
    beyond = (chances == 0) | (has_no_tail & (amounts > largest * (1 + 1e-6)) & (chances > 0))
    chances = chances[..., None]
    if question.resamples:
        knots, log_chances = bounds_of(sample, question.resamples)
        rarer, commoner = np.exp(_along(amounts, knots, log_chances))
        chances = _around(rarer, chances[..., 0], commoner)[..., ::-1].clip(max=1)
    rates = rates[..., None]
    with np.errstate(divide="ignore"):
        each_year = -np.expm1(rates * np.log1p(-chances)) if question.is_annual else rates * chances
        return Answers(1 / abs(each_year), beyond)


def _along(at: Array, xs: Array, ys: Array, before: float | None = None) -> Array:
    """Interpolate each cell's two curves, and return (side, cell, point)."""
    found = np.empty((2, *at.shape))
    for row, side in np.ndindex(xs.shape[:2]):
        found[side, row] = np.interp(at[row], xs[row, side], ys[row, side], left=before)
    return found


def _around(lower: Array, estimate: Array, upper: Array) -> Array:
    """Stack bounds that hold the estimate. Where a cell has none, they are the estimate."""
    bounds = np.stack([np.fmin(lower, estimate), estimate, np.fmax(upper, estimate)], axis=-1)
    return np.where(np.isnan(estimate)[..., None], np.nan, bounds)
