"""Return levels and return periods of a block of cells."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from xkcde.core.answers.probabilities import quantiles_at, sf_at
from xkcde.core.answers.request import Request
from xkcde.core.arrays import Array, safe_divide, slabs
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import Fits, holds_for, ranks_to_read
from xkcde.core.distribution.climate import Climate
from xkcde.core.distribution.evaluation import Points
from xkcde.core.extremes.storm_fit import fit_storms
from xkcde.core.series.dated_records import Series

# A duration's level is raised to that of any shorter one on this ladder, in steps. The ladder is
# fixed so that a level hardly depends on which other durations are asked for with it.
_LADDER = (1, 2, 3, 4, 5, 6, 8, 10, 12, 18, 24, 36, 48, 72, 96, 120, 168, 240, 360, 720)


class _Answers(NamedTuple):
    values: Array  # by (cell, point, bound)
    is_beyond: Array  # where an answer lies beyond what the estimate can tell


def return_levels(fits: Fits, points: Points, request: Request) -> Array:
    """Return the amounts that are exceeded once in so many years, over the points' durations."""
    levels, is_beyond = _over_samples(_levels, np.fmax, fits, points, request)
    if is_beyond.any():
        n_years = fits.cells["n_years"][is_beyond]
        warn_of_cells(
            is_beyond,
            f"A return period of {points.values.max():g} years is beyond the record's "
            f"{n_years[n_years > 0].min():.3g} in {{cells}}, and without a tail the estimate ends "
            "just past the record's maximum, so the level is too low. Fit with tail='pareto', "
            "which needs ten wet values.",
        )
    return levels


def return_periods(fits: Fits, points: Points, request: Request) -> Array:
    """Return the years in which amounts over the points' durations are exceeded once."""
    periods, is_beyond = _over_samples(_periods, np.fmin, fits, points, request)
    warn_of_cells(
        is_beyond,
        "In {cells} an amount is beyond what the estimate can tell, so its return period is "
        "infinite or too long: the cell is never wet, its tail has an end, or it has no tail and "
        "the amount is above the record's maximum. For the last, fit with tail='pareto', which "
        "needs ten wet values.",
    )
    return periods


def _over_samples(
    answer: Callable[[Fits, Points, Request], _Answers],
    heavier: np.ufunc,
    fits: Fits,
    points: Points,
    request: Request,
) -> _Answers:
    """Answer for each group and duration, so that no duration has lighter rain than a shorter."""
    n_cells, n_points, series = len(fits.cells), points.values.shape[1], request.series
    values = np.full((n_cells, n_points, 3 if request.confidence else 1), np.nan)
    is_beyond = np.zeros(n_cells, bool)
    n_steps = series.amounts.shape[1] if series else 0
    for rows in slabs(n_cells, max(n_steps, fits.values[:1].size, n_points)):
        own, so_far = points.select(rows), values[rows]
        lengths = np.zeros_like(own.months) if own.lengths is None else own.lengths
        slab = Fits(fits.values[rows], fits.cells[rows])
        for length, sample in _samples(slab, series.select(rows) if series else None, request):
            is_asked = holds_for(sample.cells["month_bits"], own.months) & (lengths >= length)
            columns = np.flatnonzero(is_asked.any(axis=0))
            if len(columns) == 0:
                continue
            asked = own._replace(values=np.where(is_asked, own.values, np.nan)).select(
                columns=columns
            )
            new, beyond = answer(sample, asked, request)
            is_own = np.broadcast_to(lengths == length, is_asked.shape)[:, columns]
            # Keep NaN where this duration has no estimate; do not fill it from a shorter one.
            lacks = is_own[..., None] & np.isnan(new) & ~np.isnan(asked.values)[..., None]
            so_far[:, columns] = np.where(lacks, np.nan, heavier(so_far[:, columns], new))
            is_beyond[rows] |= (beyond & is_own).any(axis=1)
    return _Answers(values, is_beyond)


def _samples(fits: Fits, series: Series | None, request: Request) -> Iterator[tuple[int, Fits]]:
    """Yield each duration that matters, from the shortest, with the fit of each group in turn."""
    shorter = [length for length in _LADDER if length < max(request.lengths, default=0)]
    for length in sorted({*shorter, *request.lengths}) or [0]:
        sample = fit_storms(fits, series, length, request) if length and series else fits
        for group in range(sample.cells.shape[1]):
            cells = sample.cells[:, group, None]
            yield length, Fits(sample.values[:, group, None, : ranks_to_read(cells)], cells)


def _periods_a_year(fits: Fits) -> Array:
    return safe_divide(fits.cells["n_valid"], fits.cells["n_years"], np.nan)


def _trials_a_year(fits: Fits) -> Array:
    """Return the independent chances that a year has to exceed a level: one a period at most."""
    periods = _periods_a_year(fits)
    trials = np.fmin(periods, safe_divide(np.ones(1), fits.cells["regularity"], np.inf))
    return np.where(periods > 0, trials, np.nan)


def _levels(fits: Fits, points: Points, request: Request) -> _Answers:
    rates, cells, years = _periods_a_year(fits), fits.cells, points.values
    if request.is_annual:
        trials = _trials_a_year(fits)
        a_year = -trials * np.expm1(np.log1p(-1 / years) / trials)
    else:
        a_year = 1 / years
    each = a_year / rates  # the probability that one period exceeds the level
    levels = quantiles_at(
        fits, points._replace(values=np.minimum(each, 1)), request, from_above=True
    )
    has_no_tail = np.isnan(cells["tail_start"]) & (cells["n_wet"] > 0)
    return _Answers(levels, has_no_tail & (years > 1.01 * cells["n_years"]))


def _periods(fits: Fits, points: Points, request: Request) -> _Answers:
    points = points._replace(values=np.maximum(points.values, 0))
    # The upper bound of a probability gives the lower bound of a return period.
    exceedances = sf_at(fits, points, request)[..., ::-1]
    estimate = exceedances[..., exceedances.shape[-1] // 2]
    climate = Climate.of(fits, points)
    amounts = points.values if climate is None else climate.to_mean(points.values)
    is_past_record = amounts > np.fmax.reduce(fits.values, axis=2, initial=0) * (1 + 1e-6)
    is_beyond = (estimate == 0) | (
        np.isnan(fits.cells["tail_start"]) & is_past_record & (estimate > 0)
    )
    a_year = _periods_a_year(fits)[..., None] * exceedances
    with np.errstate(divide="ignore", over="ignore"):
        if request.is_annual:
            trials = _trials_a_year(fits)[..., None]
            a_year = -np.expm1(trials * np.log1p(-np.minimum(a_year / trials, 1)))
        return _Answers(1 / abs(a_year), is_beyond)
