"""Fitting the storms of a duration, by the method of each cell's own fit."""

import numpy as np

from xkcde.core.answers.design_effect import with_design_effects
from xkcde.core.arrays import Array, as_contiguous, safe_divide
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import (
    CELL,
    GIVEN,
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
from xkcde.core.fitting.pareto import tail_rule
from xkcde.core.series.dated_records import RecordedFits, Series
from xkcde.core.series.yearly_sums import RatioEstimate, Timing, counts_by_year, middles_of


def fit_storms(fits: RecordedFits, length: int, request: ReturnRequest) -> Fits:
    """Return the fits of the storms of `length` steps, with the same cells and groups."""
    cells, series = fits.cells, fits.series
    # Cells that were joined from different fits may each have their own method.
    wanted_tail = ~np.isnan(cells["tail_start"]) | (cells["status"] & Status.TOO_FEW_FOR_TAIL > 0)
    kinds = np.stack(
        [
            cells["kernel_number"].max(axis=1),
            wanted_tail.any(axis=1),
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
    ties_sums = bool(has_tail or borrows)  # these count the values above a level
    storms = find_storms(
        series,
        length,
        grouping,
        request.is_annual,
        ties_sums=ties_sums,
        takes_maxima=request.takes_maxima,
    )
    amounts, steps, covariates = storms.peaks
    warn_of_cells(
        ~storms.is_mostly_observed,
        "In {cells} long durations are NaN, for over a tenth of the steps are in short gaps, which "
        "would make the sums too even. Fill the gaps, or select years with fewer.",
    )

    tail = tail_rule(1 / steps.per_day, length / steps.per_day) if has_tail else None
    transform = "power" if borrows or has_covariate else None
    kept = (cells["month_bits"][..., None] & grouping > 0).argmax(axis=2)
    rule, bandwidths = "auto", None
    if has_tail and not transform:  # the tail gives all but common levels, so spare the search
        rule, bandwidths = GIVEN, np.zeros((len(cells), len(grouping)))
        np.put_along_axis(bandwidths, kept, np.nan_to_num(cells["bandwidth"]), axis=1)
    method = Method(kernel, rule, transform=transform, tail=tail, smooth_groups=bool(borrows))
    group_steps = [np.flatnonzero(storms.groups == group) for group in range(len(grouping))]
    sampling = Sampling(
        group_steps, None, Timing(steps.years, steps.clusters, middles_of(grouping))
    )
    of_rows = covariates.__getitem__ if has_covariate and covariates is not None else None
    fits = fit_block(amounts, sampling, method, bandwidths, covariates=of_rows)

    found = _selected(fits, kept)
    found.cells["month_bits"] = cells["month_bits"]
    watched = safe_divide(found.cells["n_valid"], cells["n_valid"], np.nan)
    found.cells["n_years"] = cells["n_years"] * np.where(
        storms.is_mostly_observed[:, None], watched, np.nan
    )
    if request.is_annual:
        fits.cells["n_years"] = np.nan
        np.put_along_axis(fits.cells["n_years"], kept, found.cells["n_years"], axis=1)
        found.cells["regularity"] = np.take_along_axis(_regularity(fits, storms), kept, axis=1)
    if request.confidence:
        return with_design_effects(RecordedFits(*found, storms.peaks), None, request)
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
