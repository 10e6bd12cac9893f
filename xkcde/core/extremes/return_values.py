"""Return levels and return periods of a block of cells."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from xkcde.core.answers.design_effect import with_spell_factors
from xkcde.core.answers.probabilities import probabilities_at, quantiles_at
from xkcde.core.arrays import Array, slabs
from xkcde.core.data_warning import warn
from xkcde.core.distribution.cells import Fits, each_holds_for, ranks_to_read
from xkcde.core.distribution.climate import Climate
from xkcde.core.distribution.evaluation import SF, Points
from xkcde.core.extremes.storms import storms
from xkcde.core.series.dated_records import Series

# A duration's level is also at least that of these shorter ones, in steps.
_RUNGS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 18, 24, 36, 48, 72, 96, 120, 168, 240, 360, 720)


class Question(NamedTuple):
    """What is asked of every cell."""

    is_annual: bool = False
    lengths: tuple[int, ...] = ()  # the durations in steps; none, to count every period
    confidence: float | None = None


class Answers(NamedTuple):
    """Results by (cell, point, bound), and the cells in which they pass what is known."""

    values: Array
    is_beyond: Array


_Answer = Callable[[Fits, Points, Question], Answers]


def return_levels(
    fits: Fits, series: Series | None, points: Points, lengths: Array, question: Question
) -> Array:
    """Return the amounts that are exceeded once in so many years, over `lengths` steps."""
    levels, beyond = _over_samples(_levels, np.fmax, fits, series, points, lengths, question)
    _warn_of_levels(fits, points, beyond)
    return levels


def levels_of_periods(fits: Fits, points: Points) -> Array:
    """Do `return_levels` where every period counts."""
    return return_levels(fits, None, points, np.zeros_like(points.months), Question())


def return_periods(
    fits: Fits, series: Series | None, points: Points, lengths: Array, question: Question
) -> Array:
    """Return the years in which amounts over `lengths` steps are exceeded once."""
    periods, beyond = _over_samples(_periods, np.fmin, fits, series, points, lengths, question)
    if beyond.any():
        warn(
            f"In {beyond.sum()} of {len(beyond)} cells an amount is beyond what the estimate can "
            "tell, so its return period is infinite or too long: the cell is never wet, its tail "
            "has an end, or it has no tail and the amount is above the record's maximum. For the "
            "last, fit with tail='pareto', which needs ten wet values."
        )
    return periods


def _warn_of_levels(fits: Fits, years: Points, beyond: Array) -> None:
    if beyond.any():
        shortest = fits.cells["n_years"][beyond]
        warn(
            f"A return period of {years.values.max():g} years is beyond the record's "
            f"{shortest[shortest > 0].min():.3g} in {beyond.sum()} of {len(beyond)} cells, and "
            "without a tail the estimate ends just past the record's maximum, so the level is "
            "too low. Fit with tail='pareto', which needs ten wet values."
        )


def _over_samples(
    answer: _Answer,
    heavier: np.ufunc,
    fits: Fits,
    series: Series | None,
    points: Points,
    lengths: Array,
    question: Question,
) -> Answers:
    """Answer for each group and duration. No duration gives lighter rain than a shorter one."""
    n_cells, n_points = len(fits.cells), points.values.shape[1]
    values = np.full((n_cells, n_points, 3 if question.confidence else 1), np.nan)
    is_beyond = np.zeros(n_cells, bool)
    n_steps = series.amounts.shape[1] if series else 0
    for rows in slabs(n_cells, max(n_steps, fits.values[:1].size, n_points)):
        own, own_lengths = points.select(rows), lengths if len(lengths) == 1 else lengths[rows]
        part, found = Fits(fits.values[rows], fits.cells[rows]), values[rows]
        for length, one in _samples(part, series.select(rows) if series else None, question):
            holds = each_holds_for(one.cells["month_bits"], own.months)
            asked = holds & (own_lengths >= length)
            columns = np.flatnonzero(asked.any(axis=0))
            if len(columns) == 0:
                continue
            chosen = own._replace(values=np.where(asked, own.values, np.nan)).select(
                columns=columns
            )
            new, beyond = answer(one, chosen, question)
            is_own = np.broadcast_to(own_lengths == length, asked.shape)[:, columns]
            # Where the duration itself has no answer, a shorter one's is none either.
            lacks = is_own[..., None] & np.isnan(new) & ~np.isnan(chosen.values)[..., None]
            found[:, columns] = np.where(lacks, np.nan, heavier(found[:, columns], new))
            is_beyond[rows] |= (beyond & is_own).any(axis=1)
    return Answers(values, is_beyond)


def _samples(fits: Fits, series: Series | None, question: Question) -> Iterator[tuple[int, Fits]]:
    """Yield each duration that matters, with the fits of one group after another."""
    rungs = [rung for rung in _RUNGS if rung < max(question.lengths, default=0)]
    for length in sorted({*rungs, *question.lengths}) or [0]:
        sample, values = storms(fits, series, length) if length and series else (fits, series)
        if question.confidence and values:
            sample = with_spell_factors(sample, values, None, question.confidence, True)
        for group in range(sample.cells.shape[1]):
            cells = sample.cells[:, group, None]
            yield length, Fits(sample.values[:, group, None, : ranks_to_read(cells)], cells)


def _periods_a_year(fits: Fits) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):  # a cell with no values has no years
        return fits.cells["n_valid"] / fits.cells["n_years"]


def _levels(fits: Fits, points: Points, question: Question) -> Answers:
    rates, cells, years = _periods_a_year(fits), fits.cells, points.values
    chances = -np.expm1(np.log1p(-1 / years) / rates) if question.is_annual else 1 / (rates * years)
    asked = points._replace(values=np.minimum(chances, 1))
    levels = quantiles_at(fits, asked, True, True, question.confidence)
    has_no_tail = np.isnan(cells["tail_start"]) & (cells["n_wet"] > 0)
    return Answers(levels, has_no_tail & (years > 1.01 * cells["n_years"]))


def _periods(fits: Fits, points: Points, question: Question) -> Answers:
    amounts = np.maximum(points.values, 0)
    asked = points._replace(values=amounts)
    chances = probabilities_at(fits, asked, SF, True, question.confidence)[..., ::-1]
    estimate = chances[..., chances.shape[-1] // 2]
    if points.at:
        amounts = Climate.of(fits.cells, points.months, points.at[0]).to_mean(amounts)
    largest = np.fmax.reduce(fits.values, axis=2, initial=0)
    has_no_tail = np.isnan(fits.cells["tail_start"])
    beyond = (estimate == 0) | (has_no_tail & (amounts > largest * (1 + 1e-6)) & (estimate > 0))
    rates = _periods_a_year(fits)[..., None]
    with np.errstate(divide="ignore"):
        each_year = -np.expm1(rates * np.log1p(-chances)) if question.is_annual else rates * chances
        return Answers(1 / abs(each_year), beyond)
