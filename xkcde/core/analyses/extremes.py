"""Return levels of a block of cells, and their intervals from resampled years."""

import numpy as np

from xkcde.core.amounts.values import wet_cutoff
from xkcde.core.distribution.cells import TRANSFORM_FIELDS, UNDATED, Fits
from xkcde.core.distribution.evaluating import evaluate, quantiles
from xkcde.core.distribution.fitting import GIVEN, Method, fit_block
from xkcde.core.distribution.pareto import SHAPE_SPREAD, USUAL_SHAPE, with_tails
from xkcde.core.jit import Array, slabs

_RESAMPLES = 200


def return_levels(fits: Fits, periods: Array) -> Array:
    """Return the amounts exceeded once in so many periods, wet or dry. There is one group."""
    undated = np.full((1, periods.shape[1]), UNDATED)
    return evaluate(quantiles, fits, 1 / periods, undated, True, True)


def return_level_bounds(
    fits: Fits,
    periods: Array,
    records: Array,
    years: Array,
    months: Array,
    *,
    confidence: float,
    key: int,
) -> Array:
    """Return (cell, point, 3): the lower bound, the estimate and the upper bound.

    `years` numbers the year of each column of `records`, and `months` its month, from 0.
    All cells take the same resampled years.
    """
    rng = np.random.default_rng(key)
    columns_of = [np.flatnonzero(years == year) for year in np.unique(years)]
    picks = rng.integers(len(columns_of), size=(_RESAMPLES, len(columns_of)))
    # The prior narrows the resampled shapes. Moving its centre puts its own doubt back in;
    # half as much again allows for tails that only approach a Pareto.
    usual_shapes = rng.normal(USUAL_SHAPE, 1.5 * SHAPE_SPREAD, _RESAMPLES)

    estimate = return_levels(fits, periods)
    bounds = np.stack([estimate] * 3, axis=-1)
    for rows in slabs(len(records), records.shape[1]):
        is_member = (fits.cells["month_bits"][rows] >> months) & 1 == 1
        own = np.where(is_member, records[rows], np.nan)
        # The refit takes one threshold, and joined fits may have several.
        cutoffs = wet_cutoff(own, fits.cells["wet_threshold"][rows, 0])
        own[own <= cutoffs[:, None]] = 0
        used: Array = np.logical_or.reduce(is_member)
        part = Fits(fits.values[rows], fits.cells[rows])
        levels = np.empty((_RESAMPLES, *estimate[rows].shape))
        for i, pick in enumerate(picks):
            columns = np.concatenate([columns_of[year] for year in pick])
            refit = _refit(part, own[:, columns[used[columns]]], usual_shapes[i])
            levels[i] = return_levels(refit, periods[rows])
        levels = np.where(np.isnan(levels), estimate[rows], levels)
        lower, upper = np.quantile(levels, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
        bounds[rows, :, 0] = np.minimum(lower, estimate[rows])
        bounds[rows, :, 2] = np.maximum(upper, estimate[rows])
    return bounds


def _refit(fits: Fits, records: Array, usual_shape: float) -> Fits:
    """Fit resampled records with the original bandwidths and transforms, and a new tail."""
    method = Method(rule=GIVEN)
    refit = fit_block(records, [np.arange(records.shape[1])], method, fits.cells["bandwidth"])
    for name in ("kernel_number", "wet_threshold", *TRANSFORM_FIELDS):
        refit.cells[name] = fits.cells[name]
    has_tail = ~np.isnan(fits.cells["tail_start"])
    if has_tail.any():
        refit.cells[has_tail] = with_tails(refit, usual_shape).cells[has_tail]
    return refit
