"""Fitting the storms of a duration, by the method of each cell's own fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from xkcde.core.answers.design_effect import with_design_effects
from xkcde.core.arrays import Array, as_contiguous, safe_divide, slabs
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import (
    CELL,
    WHOLE_YEAR,
    Fits,
    Method,
    Status,
    amounts_reached,
    ranks_to_read,
)
from xkcde.core.extremes.frequencies import ReturnRequest
from xkcde.core.extremes.storms import Storms, find_storms
from xkcde.core.fitting.block_fit import Sampling, fit_block
from xkcde.core.fitting.pareto import n_excesses, storm_tail
from xkcde.core.series.dated_records import Series
from xkcde.core.series.yearly_sums import RatioEstimate, Timing, counts_by_year, middles_of

# A level estimated from k excesses is passed more often than its fit says, so this over k is added
# to the shape. Averaging an exponential tail over the error of its scale gives 1 / k, and the rest,
# tuned on held-out years, allows for the errors of the shape and the count.
_ALLOWANCE = 1.3


def fits_by_length(
    fits: Fits, lengths: Sequence[int], n_points: int, request: ReturnRequest
) -> Iterator[tuple[slice, dict[int, Fits]]]:
    """Yield each slab of cells, with the fit of its storms of each length, or its own for 0."""
    series = request.series
    n_steps = series.amounts.shape[1] if series else 0
    for rows in slabs(len(fits.cells), max(n_steps, fits.values[:1].size, n_points)):
        slab = Fits(fits.values[rows], fits.cells[rows])
        if not (series and request.lengths):
            yield rows, {0: slab}
        else:
            yield rows, {n: fit_storms(slab, series.select(rows), n, request) for n in lengths}


def with_allowance(storms: Fits) -> Fits:
    """Return the fits of storms with a heavier tail, which allows for the error of its estimate."""
    cells = storms.cells.copy()
    cells["tail_shape"] += _ALLOWANCE / np.maximum(cells["excesses_of_shape"], 10)
    return storms._replace(cells=cells)


def fit_storms(fits: Fits, series: Series, length: int, request: ReturnRequest) -> Fits:
    """Return the fits of the storms of `length` steps, with the same cells and groups."""
    cells = fits.cells
    # Cells that were joined from different fits may each have their own method.
    kinds = np.stack(
        [
            cells["kernel_number"].max(axis=1),
            (~np.isnan(cells["tail_start"]) | (cells["status"] & Status.TOO_FEW_FOR_TAIL > 0)).any(
                axis=1
            ),
            ~np.isnan(cells["borrowing_gain"]).all(axis=1),
            ~np.isnan(cells["amount_slope"]).all(axis=1),
            _ungrouped_months(cells, series.steps.grouping),
        ],
        axis=1,
    )
    distinct, numbers = np.unique(kinds, axis=0, return_inverse=True)
    if len(distinct) == 1:
        return _fit_alike(cells, series, length, request, distinct[0])
    rows = [np.flatnonzero(numbers.ravel() == number) for number in range(len(distinct))]
    parts = [
        _fit_alike(cells[own], series.select(own), length, request, kind)
        for own, kind in zip(rows, distinct, strict=True)
    ]
    width = max(part.values.shape[2] for part in parts)
    joined = Fits(np.full((*cells.shape, width), np.nan), cells.copy())
    for own, part in zip(rows, parts, strict=True):
        joined.values[own, :, : part.values.shape[2]], joined.cells[own] = part
    return joined


def _ungrouped_months(cells: Array, grouping: Array) -> Array:
    """Return the months of each cell as bits, or 0 if its groups are among those of `grouping`."""
    months = cells["month_bits"] & WHOLE_YEAR
    is_grouped = (months[..., None] & ~grouping == 0).any(axis=2).all(axis=1)
    return np.where(is_grouped, 0, np.bitwise_or.reduce(months, axis=1))


def _fit_alike(
    cells: Array, series: Series, length: int, request: ReturnRequest, kind: Array
) -> Fits:
    """Fit all groups of the original fit, since they share a tail, and keep those that are left."""
    kernel, has_tail, borrows, has_covariate, own_months = kind.tolist()
    grouping = np.array([own_months or WHOLE_YEAR])
    if not own_months and len(series.steps.grouping):
        grouping = series.steps.grouping
    is_masked = (cells["status"] & Status.DRY_PERIODS_MASKED).any(axis=1)
    storms = find_storms(series, length, grouping, request.is_annual, is_masked)
    amounts, steps, covariates = storms.peaks
    warn_of_cells(
        ~storms.is_mostly_observed,
        "In {cells} over a tenth of the steps are in short gaps. Sums over a duration count them "
        "as the month's mean, so the rain is somewhat too light.",
    )

    tail = storm_tail(length / steps.per_day, steps.per_day) if has_tail else None
    transform = "power" if borrows or has_covariate else None
    method = Method(kernel, transform=transform, tail=tail, smooth_groups=bool(borrows))
    group_steps = [np.flatnonzero(storms.groups == group) for group in range(len(grouping))]
    sampling = Sampling(
        group_steps, None, Timing(steps.years, steps.clusters, middles_of(grouping))
    )
    of_rows = covariates.__getitem__ if has_covariate and covariates is not None else None
    fits = fit_block(amounts, sampling, method, covariates=of_rows)
    fits.cells["excesses_of_shape"] = n_excesses(fits).sum(axis=1, keepdims=True)

    kept = (cells["month_bits"][..., None] & grouping > 0).argmax(axis=2)
    found = _selected(fits, kept)
    found.cells["month_bits"] = cells["month_bits"]
    watched = safe_divide(found.cells["n_valid"], cells["n_valid"], np.nan)
    found.cells["n_years"] = cells["n_years"] * np.where(is_masked[:, None], 1, watched)
    if request.is_annual:
        fits.cells["n_years"] = np.nan
        np.put_along_axis(fits.cells["n_years"], kept, found.cells["n_years"], axis=1)
        found.cells["regularity"] = np.take_along_axis(_regularity(fits, storms), kept, axis=1)
    if request.confidence:
        return with_design_effects(found, storms.peaks, None, request)
    return found


def _selected(fits: Fits, groups: Array) -> Fits:
    values = fits.values[..., : ranks_to_read(fits.cells)]
    rows = np.arange(len(groups))[:, None]
    return Fits(values[rows, groups], as_contiguous(fits.cells[rows, groups], CELL))


def _regularity(fits: Fits, storms: Storms) -> Array:
    """Return 1 / m, where the yearly number of large storms is binomial with m trials.

    It is 0 for a Poisson count, and 1 if each year has one such storm, as in a short season or a
    monsoon. It is estimated from the dispersion index (Cunnane, 1979) of one storm a year.
    """
    fractions = safe_divide(fits.cells["n_years"], fits.cells["n_wet"], 1).clip(max=1)
    limits = amounts_reached(fits, np.nan_to_num(fractions, nan=1)[..., None])
    watched, counts = counts_by_year(storms.peaks.amounts, storms.groups, storms.years, limits)
    total, n_years = counts.sum(axis=1), fits.cells["n_years"]
    dispersion = safe_divide(RatioEstimate.of(counts, watched).variance_of_sum, total, 1)
    regularity = safe_divide((1 - dispersion) * n_years, total).clip(0, 1)
    # An index within one standard error of 1 is taken as a Poisson's.
    error = np.sqrt(safe_divide(np.array(2.0), np.count_nonzero(watched, axis=1) - 1, np.inf))
    return np.where(1 - dispersion >= error, regularity, 0)
