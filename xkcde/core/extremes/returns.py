"""Return levels and return periods of a block of cells."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from xkcde.core.amounts.steps import Steps
from xkcde.core.distribution.cells import UNDATED, Fits
from xkcde.core.distribution.evaluating import SF, evaluate, probabilities, quantiles
from xkcde.core.extremes.storms import Sample, storms
from xkcde.core.intervals.evaluating import bounded_probabilities, bounded_quantiles
from xkcde.core.intervals.spells import with_spell_factors
from xkcde.core.jit import Array, slabs

# A duration's level is also at least that of these shorter ones, in steps.
_RUNGS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 18, 24, 36, 48, 72, 96, 120, 168, 240, 360, 720)


class Question(NamedTuple):
    """What is asked of every cell."""

    is_annual: bool
    lengths: tuple[int, ...]  # the durations in steps; none, to count every period
    steps: Steps | None  # of the kept record, if it is needed
    confidence: float | None


class Points(NamedTuple):
    """Each is (cell, point), or one row that all cells share."""

    values: Array
    lengths: Array
    months: Array


class Answers(NamedTuple):
    """Results by (cell, point, bound), and the cells in which they pass what is known."""

    values: Array
    is_beyond: Array


_Answer = Callable[[Fits, Array, Question], Answers]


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
    values = np.full((n_cells, n_points, 3 if question.confidence else 1), np.nan)
    is_beyond = np.zeros(n_cells, bool)
    for rows in slabs(n_cells, max(records.shape[1], fits.values[:1].size, n_points)):
        own = Points(*(each if len(each) == 1 else each[rows] for each in points))
        part, found = Fits(fits.values[rows], fits.cells[rows]), values[rows]
        for length, sample in _samples(part, records[rows], question):
            for one in _by_group(sample, question.confidence):
                holds = ((one.cells["month_bits"] | 1 << UNDATED) >> own.months) & 1 == 1
                asked = holds & (own.lengths >= length)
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
        yield 0, Sample(fits, records, steps)
        return
    assert steps is not None
    rungs = [rung for rung in _RUNGS if rung < max(question.lengths)]
    for length in sorted({*rungs, *question.lengths}):
        yield length, storms(fits, records, steps, length)


def _by_group(sample: Sample, confidence: float | None) -> Iterator[Fits]:
    fits, series, steps = sample
    if confidence and steps:
        groups = steps.groups(fits.cells)
        fits = with_spell_factors(fits, series, groups, steps.years, confidence, True)
    for group in range(fits.cells.shape[1]):
        own = slice(group, group + 1)
        longest = int(np.fmax.reduce(fits.cells["n_centres"][:, own], axis=None, initial=0))
        yield Fits(fits.values[:, own, : longest + 1], fits.cells[:, own])


def _periods_a_year(fits: Fits) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):  # a cell with no values has no years
        return fits.cells["n_valid"] / fits.cells["n_years"]


def _levels(fits: Fits, years: Array, question: Question) -> Answers:
    rates, cells = _periods_a_year(fits), fits.cells
    chances = -np.expm1(np.log1p(-1 / years) / rates) if question.is_annual else 1 / (rates * years)
    asked = fits, np.minimum(chances, 1), np.full((1, years.shape[1]), UNDATED), True, True
    if question.confidence:
        levels = bounded_quantiles(*asked, question.confidence)
    else:
        levels = evaluate(quantiles, *asked)[..., None]
    has_no_tail = np.isnan(cells["tail_start"]) & (cells["n_wet"] > 0)
    return Answers(levels, has_no_tail & (years > 1.01 * cells["n_years"]))


def _periods(fits: Fits, amounts: Array, question: Question) -> Answers:
    asked = fits, np.maximum(amounts, 0), np.full((1, amounts.shape[1]), UNDATED), SF, True
    if question.confidence:
        chances = bounded_probabilities(*asked, question.confidence)[..., ::-1]
    else:
        chances = evaluate(probabilities, *asked)[..., None]
    estimate = chances[..., chances.shape[-1] // 2]
    largest = np.fmax.reduce(fits.values, axis=2, initial=0)
    has_no_tail = np.isnan(fits.cells["tail_start"])
    beyond = (estimate == 0) | (has_no_tail & (amounts > largest * (1 + 1e-6)) & (estimate > 0))
    rates = _periods_a_year(fits)[..., None]
    with np.errstate(divide="ignore"):
        each_year = -np.expm1(rates * np.log1p(-chances)) if question.is_annual else rates * chances
        return Answers(1 / abs(each_year), beyond)
