"""How many dependent values are worth one independent value.

This is the design effect of survey sampling, with years as the clusters: the variance of a
proportion between years, over the binomial's (Kish, "Survey Sampling", 1965).
"""

import numpy as np
import scipy

from xkcde.core.arrays import Array, as_contiguous, safe_divide, slabs
from xkcde.core.compiler import compiled
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import DESIGN_LEVELS, Fits
from xkcde.core.distribution.climate import detrended
from xkcde.core.series.dated_records import Series
from xkcde.core.series.yearly_sums import RatioEstimate

_LEAST_VARIANCE = 4  # a count with a smaller binomial variance is too small to estimate an effect
_LEAST_EFFECT = 0.25  # under 1, since a seasonal cycle makes years more alike than a binomial would


def with_design_effects(
    fits: Fits, series: Series, knots: Array | None, confidence: float, include_dry: bool
) -> Fits:
    """Return the fits with their `design_effects`. `knots` are those of a fit by day."""
    cells, years = fits.cells.copy(), series.steps.years
    groups = series.steps.groups(cells, knots)
    has_one_year = np.zeros(len(cells), bool)
    for rows in slabs(len(cells), max(len(years) // 16, (years.max() + 1) * cells.shape[1])):
        amounts, _, covariates = series.select(rows)
        amounts = detrended(amounts, covariates, groups, cells[rows])
        counts = _count(Fits(fits.values[rows], cells[rows]), amounts, groups, years)
        valid, wet = counts[:2]
        effects = _design_effects(counts[1:], valid if include_dry else wet, confidence)
        cells["design_effects"][rows] = np.moveaxis(effects, 0, -1)
        has_one_year[rows] = np.count_nonzero(valid.any(axis=2), axis=1) == 1
    warn_of_cells(
        has_one_year,
        "In {cells} the record has a single year, which cannot show how years differ, so the "
        "interval takes its periods as independent and is too narrow.",
    )
    return fits._replace(cells=cells)


def _count(fits: Fits, series: Array, groups: Array, years: Array) -> Array:
    """Count the valid periods, then those that reach each level, by (kind, cell, year, group)."""
    values, cells = fits
    n_centres = np.nan_to_num(cells["n_centres"])[..., None]
    ranks = (n_centres * (1 - DESIGN_LEVELS)).astype(np.int64)
    limits = np.take_along_axis(values, ranks.clip(max=values.shape[2] - 1), axis=2)
    counts = np.zeros((len(cells), years.max() + 1, cells.shape[1], 1 + len(DESIGN_LEVELS)))
    limits = np.concatenate([np.full_like(limits[..., :1], -np.inf), limits], axis=2)
    # Single precision is ample for counting, and spares most records a copy.
    series, limits = as_contiguous(series, np.float32), as_contiguous(limits, np.float32)
    _count_rows(
        series, as_contiguous(groups, np.int64), as_contiguous(years, np.int64), limits, counts
    )
    return np.moveaxis(counts, 3, 0)


@compiled
def _count_rows(series: Array, groups: Array, years: Array, limits: Array, counts: Array) -> None:
    breaks = np.flatnonzero((groups[1:] != groups[:-1]) | (years[1:] != years[:-1])) + 1
    for row in range(len(series)):
        for run in range(len(breaks) + 1):
            start = breaks[run - 1] if run else 0
            values = series[row, start : breaks[run] if run < len(breaks) else len(groups)]
            for kind in range(limits.shape[2] if groups[start] >= 0 else 0):
                limit, count = limits[row, groups[start], kind], 0
                for i in range(len(values)):
                    count += values[i] >= limit
                counts[row, years[start], groups[start], kind] += count


def _design_effects(above: Array, periods: Array, confidence: float) -> Array:
    """Return the effects by (level, cell, group). A level with few values takes the last one's."""
    n_periods = periods.sum(axis=1)
    widening = _student_over_normal(np.count_nonzero(periods, axis=1) - 1, confidence) ** 2
    effects = np.empty((len(above), *n_periods.shape))
    for level, counts in enumerate(above):
        mean = RatioEstimate.of(counts, periods)
        binomial = n_periods * mean.value * (1 - mean.value)
        effects[level] = widening * safe_divide(
            mean.variance_of_sum, binomial * (binomial >= _LEAST_VARIANCE), np.nan
        )
    for level in range(1, len(effects)):
        effects[level] = np.where(
            np.isnan(effects[level]), effects[level - 1].clip(1), effects[level]
        )
    # Among wet periods, every value reaches the first level, so it has no variance of its own.
    effects[0] = np.where(np.isnan(effects[0]), effects[1], effects[0])
    is_yearly = periods.max(axis=1) <= 1
    return np.where(np.isnan(effects) | is_yearly, 1, effects.clip(_LEAST_EFFECT))


def _student_over_normal(degrees: Array, confidence: float) -> Array:
    """Return Student's quantile over the normal one, or NaN without degrees of freedom."""
    level = (1 + confidence) / 2
    distinct, positions = np.unique(degrees, return_inverse=True)
    ratios = scipy.special.stdtrit(distinct, level) / scipy.special.ndtri(level)
    return ratios[positions].reshape(degrees.shape)
