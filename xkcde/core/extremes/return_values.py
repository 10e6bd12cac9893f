"""Return levels and return periods of a block of cells."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from xkcde.core.answers.ratios import ratios_at
from xkcde.core.arrays import Array, safe_divide, slabs
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import Fits, holds_for, ranks_to_read
from xkcde.core.distribution.evaluation import Points
from xkcde.core.extremes.depth_duration import (
    LEVEL,
    PERIOD,
    Measure,
    across_durations,
    lengths_to_fit,
)
from xkcde.core.extremes.frequencies import Answers, KernelSample, ReturnRequest, Sample
from xkcde.core.extremes.growth_curves import GrowthCurves
from xkcde.core.extremes.storm_fit import fit_storms, fits_by_length, with_allowance


def return_levels(fits: Fits | GrowthCurves, points: Points, request: ReturnRequest) -> Array:
    """Return the amounts that are exceeded once in so many years, over the points' durations."""
    levels, is_beyond = _over_groups(LEVEL, fits, points, request)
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


def return_periods(fits: Fits | GrowthCurves, points: Points, request: ReturnRequest) -> Array:
    """Return the years in which amounts over the points' durations are exceeded once."""
    periods, is_beyond = _over_groups(PERIOD, fits, points, request)
    warn_of_cells(
        is_beyond,
        "In {cells} an amount is beyond what the estimate can tell, so its return period is "
        "infinite or too long: the cell is never wet, its tail has an end, or it has no tail and "
        "the amount is above the record's maximum. For the last, fit with tail='pareto', which "
        "needs ten wet values.",
    )
    return periods


def level_ratios(fits: Fits, points: Points, request: ReturnRequest) -> Array:
    """Return the ratios of levels in two climates. A duration's interval is that of its storms."""
    if not (request.lengths and request.series and request.confidence):
        return ratios_at(return_levels, fits, points, request)
    plain = replace(request, confidence=None)
    ratios = ratios_at(return_levels, fits, points, plain)
    factors = np.full((*ratios.shape, 3), np.nan)
    of_storms = replace(request, lengths=(), series=None)
    for length in request.lengths:
        storms = with_allowance(fit_storms(fits, request.series, length, plain))
        found = ratios_at(return_levels, storms, points._replace(lengths=None), of_storms)
        is_own = np.asarray(points.lengths == length)[..., None]
        factors = np.where(is_own, safe_divide(found, found[..., 1:2], np.nan), factors)
    return ratios[..., None] * np.where([False, True, False], 1, factors)


def _over_groups(
    measure: Measure, fits: Fits | GrowthCurves, points: Points, request: ReturnRequest
) -> Answers:
    """Answer each point from the group that holds for it. `is_beyond` is then by cell."""
    n_cells, n_points = len(fits.cells), points.values.shape[1]
    values = np.full((n_cells, n_points, 3 if request.confidence else 1), np.nan)
    is_beyond = np.zeros(n_cells, bool)
    for rows, samples in _samples(fits, n_points, request):
        own, so_far = points.select(rows), values[rows]
        month_bits = next(iter(samples.values())).cells["month_bits"]
        is_asked = holds_for(month_bits, own.months)
        is_asked = np.broadcast_to(is_asked, so_far.shape[:2])
        if not is_asked.any():
            continue
        columns = slice(None) if is_asked.all() else np.flatnonzero(is_asked.any(axis=0))
        asked = own._replace(values=np.where(is_asked, own.values, np.nan)).select(columns=columns)
        new = across_durations(measure, samples, asked, request)
        so_far[:, columns] = measure.heavier(so_far[:, columns], new.values)
        is_beyond[rows] |= new.is_beyond.any(axis=1)
    return Answers(values, is_beyond)


def _samples(
    fits: Fits | GrowthCurves, n_points: int, request: ReturnRequest
) -> Iterator[tuple[slice, dict[int, Sample]]]:
    """Yield each group of each slab of cells, with its sample for every duration that matters."""
    lengths = lengths_to_fit(request)
    if isinstance(fits, GrowthCurves):
        n_cells, _, n_groups = fits.cells.shape
        for rows in slabs(n_cells, max(n_points, 16 * fits.cells[:1].size)):
            for group in range(n_groups):
                curves = (fits.cells[rows, n, group, None] for n in range(len(lengths)))
                yield rows, dict(zip(lengths, map(GrowthCurves, curves), strict=True))
        return
    for rows, by_length in fits_by_length(fits, lengths, n_points, request):
        allowed = {n: with_allowance(each) if n else each for n, each in by_length.items()}
        for group in range(fits.cells.shape[1]):
            yield rows, {length: _group_of(each, group) for length, each in allowed.items()}


def _group_of(fits: Fits, group: int) -> KernelSample:
    cells = fits.cells[:, group, None]
    return KernelSample(Fits(fits.values[:, group, None, : ranks_to_read(cells)], cells))
