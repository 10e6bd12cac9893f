"""Return levels and return periods of a block of cells, and their ratios between two climates."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from xkcde.core.answers.ratios import ratios_at
from xkcde.core.arrays import Array, safe_divide, slabs
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import Fits, holds_for, ranks_to_read
from xkcde.core.distribution.evaluation import Points
from xkcde.core.extremes.depth_duration import lengths_to_fit, levels_over, periods_over
from xkcde.core.extremes.frequencies import KernelSample, ReturnRequest, Sample
from xkcde.core.extremes.growth_curves import CURVE, GrowthCurves, curves_of
from xkcde.core.extremes.storm_fit import fit_storms
from xkcde.core.series.dated_records import RecordedFits

AnyFits = Fits | RecordedFits | GrowthCurves


def return_levels(fits: AnyFits, points: Points, request: ReturnRequest) -> Array:
    """Return the amounts that are exceeded once in so many years, over the points' durations."""
    levels, is_beyond = _over_groups(levels_over, _is_longer_than_record, fits, points, request)
    if is_beyond.any():
        n_years = fits.cells["n_years"][is_beyond]
        warn_of_cells(
            is_beyond,
            f"In {{cells}} a return period of {points.values.max():g} years is beyond the record's "
            f"{n_years[n_years > 0].min():.3g}, and without a tail the estimate ends just past the "
            "record's maximum, so the level is too low. Fit with tail='pareto', which needs ten "
            "wet values.",
        )
    return levels


def return_periods(fits: AnyFits, points: Points, request: ReturnRequest) -> Array:
    """Return the years in which amounts over the points' durations are exceeded once."""
    periods, is_beyond = _over_groups(periods_over, _is_beyond_estimate, fits, points, request)
    warn_of_cells(
        is_beyond,
        "In {cells} an amount is beyond what the estimate can tell, so its return period is "
        "infinite or too long: the cell is never wet, its tail has an end, or it has no tail and "
        "the amount is above the record's maximum. For the last, fit with tail='pareto', which "
        "needs ten wet values.",
    )
    return periods


def frequencies(fits: AnyFits, points: Points, request: ReturnRequest) -> Array:
    """Return how often in a year the amounts are exceeded or, on the annual basis, how likely."""
    return 1 / return_periods(fits, points, request)[..., ::-1]


def storm_ratios(
    measure: Callable[..., Array], fits: Any, points: Points, request: ReturnRequest
) -> Array:
    """Return a measure's ratios in two climates. A duration's interval is that of its storms."""
    if not (request.lengths and request.confidence):
        return ratios_at(measure, fits, points, request)
    plain = replace(request, confidence=None)
    ratios = ratios_at(measure, fits, points, plain)
    factors = np.full((*ratios.shape, 3), np.nan)
    for length in request.lengths:
        storms = fit_storms(fits, length, plain)
        found = ratios_at(
            measure, storms, points._replace(lengths=None), replace(request, lengths=())
        )
        is_own = np.asarray(points.lengths == length)[..., None]
        factors = np.where(is_own, safe_divide(found, found[..., 1:2], np.nan), factors)
    factors[..., 1] = 1
    return ratios[..., None] * factors


def growth_curves(fits: Fits | RecordedFits, request: ReturnRequest) -> Array:
    """Return `CURVE` records by (cell, duration, group)."""
    n_cells, n_groups = fits.cells.shape
    curves = np.empty((n_cells, len(lengths_to_fit(request)), n_groups), CURVE)
    for rows, group, samples in _kernel_samples(fits, 0, request):
        for number, sample in enumerate(samples.values()):
            curves[rows, number, group] = curves_of(sample.fits, request)
    return curves


def _is_longer_than_record(sample: Sample, points: Points, levels: Array) -> Array:
    cells = sample.cells
    has_no_tail = np.isnan(cells["tail_start"]) & (cells["n_wet"] > 0)
    return has_no_tail & (points.values > 1.01 * cells["n_years"])


def _is_beyond_estimate(sample: Sample, points: Points, periods: Array) -> Array:
    is_beyond = periods[..., periods.shape[-1] // 2] == np.inf
    has_no_tail = np.isnan(sample.cells["tail_start"])
    if has_no_tail.any():
        is_beyond |= has_no_tail & (points.values > sample.largest_amounts(points) * (1 + 1e-6))
    return is_beyond


def _over_groups(
    answer: Callable[..., Array],
    is_doubtful: Callable[[Sample, Points, Array], Array],
    fits: AnyFits,
    points: Points,
    request: ReturnRequest,
) -> tuple[Array, Array]:
    """Answer each point from its own group and duration. Also tell which cells are in doubt."""
    n_cells, n_points = len(fits.cells), points.values.shape[1]
    answers = np.full((n_cells, n_points, 3 if request.confidence else 1), np.nan)
    in_doubt = np.zeros(n_cells, bool)
    lengths = np.zeros(n_points) if points.lengths is None else points.lengths[0]
    samples_of: Any = _curve_samples if isinstance(fits, GrowthCurves) else _kernel_samples
    for rows, _, samples in samples_of(fits, n_points, request):
        for length in request.lengths or [0]:
            is_held = holds_for(samples[length].cells["month_bits"], points.select(rows).months)
            columns = np.flatnonzero(is_held.any(axis=0) & (lengths == length))
            if len(columns) == 0:
                continue
            asked, is_held = points.select(rows, columns), is_held[:, columns]
            asked = asked._replace(values=np.where(is_held, asked.values, np.nan))
            found = answer(length, samples, asked, request)
            answers[rows, columns] = np.fmax(answers[rows, columns], found)
            in_doubt[rows] |= is_doubtful(samples[length], asked, found).any(axis=1)
    return answers, in_doubt


def _kernel_samples(
    fits: Fits | RecordedFits, n_points: int, request: ReturnRequest
) -> Iterator[tuple[slice, int, dict[int, KernelSample]]]:
    """Yield each group of each slab of cells, with its sample for every duration that matters."""
    n_steps = fits.series.amounts.shape[1] if isinstance(fits, RecordedFits) else 0
    for rows in slabs(len(fits.cells), max(n_steps, fits.values[:1].size, n_points)):
        if isinstance(fits, RecordedFits):
            slab = fits.select(rows)
            by_length = {n: fit_storms(slab, n, request) for n in lengths_to_fit(request)}
        else:
            by_length = {0: Fits(fits.values[rows], fits.cells[rows])}
        for group in range(fits.cells.shape[1]):
            yield rows, group, {n: _group_of(each, group) for n, each in by_length.items()}


def _group_of(fits: Fits, group: int) -> KernelSample:
    cells = fits.cells[:, group, None]
    return KernelSample(Fits(fits.values[:, group, None, : ranks_to_read(cells)], cells))


def _curve_samples(
    curves: GrowthCurves, n_points: int, request: ReturnRequest
) -> Iterator[tuple[slice, int, dict[int, GrowthCurves]]]:
    """Do `_kernel_samples` for curves."""
    n_cells, _, n_groups = curves.cells.shape
    for rows in slabs(n_cells, max(n_points, 16 * curves.cells[:1].size)):
        for group in range(n_groups):
            samples = {
                length: GrowthCurves(curves.cells[rows, number, group, None])
                for number, length in enumerate(lengths_to_fit(request))
            }
            yield rows, group, samples
