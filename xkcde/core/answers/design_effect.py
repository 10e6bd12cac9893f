"""How much less a record says than as many independent values would.

This is the design effect of survey sampling, with years as the clusters: the variance of a share
between years, over the binomial's (Kish, "Survey Sampling", 1965).
"""

import numpy as np
import scipy

from xkcde.core.arrays import Array, as_contiguous, safe_divide, slabs
from xkcde.core.compiler import compiled
from xkcde.core.data_warning import warn
from xkcde.core.distribution.cells import SPELL_LEVELS, Fits
from xkcde.core.distribution.climate import standardised
from xkcde.core.series.dated_records import Series
from xkcde.core.series.yearly_sums import Mean

_LEAST_VARIANCE = 4  # of a count, for its factor to be estimated
_LEAST_FACTOR = 0.25  # a seasonal cycle makes years more alike than chance would


def with_spell_factors(
    fits: Fits, series: Series, knots: Array | None, confidence: float, include_dry: bool
) -> Fits:
    """Return the fits with their `spell_factors`. `knots` are those of a fit by day."""
    cells, years = fits.cells.copy(), series.steps.years
    groups = series.steps.groups(cells, knots)
    n_lone = 0
    for rows in slabs(len(cells), max(len(years) // 16, (years.max() + 1) * cells.shape[1])):
        amounts, _, covariates = series.select(rows)
        amounts = standardised(amounts, covariates, groups, cells[rows])
        counts = _count(Fits(fits.values[rows], cells[rows]), amounts, groups, years)
        valid, wet = counts[:2]
        factors = _factors(counts[1:], valid if include_dry else wet, confidence)
        cells["spell_factors"][rows] = np.moveaxis(factors, 0, -1)
        is_lone = np.count_nonzero(valid.any(axis=2), axis=1) == 1
        n_lone += int(is_lone.sum())
    if n_lone:
        warn(
            f"In {n_lone} of {len(cells)} cells the record has a single year, which cannot show "
            "how years differ, so the interval takes its periods as independent and is too narrow."
        )
    return fits._replace(cells=cells)


def _count(fits: Fits, series: Array, groups: Array, years: Array) -> Array:
    """Return the valid periods, then those above each level, by (kind, cell, year, group)."""
    values, cells = fits
    n_centres = np.nan_to_num(cells["n_centres"])[..., None]
    ranks = (n_centres * (1 - SPELL_LEVELS)).astype(np.int64)
    limits = np.take_along_axis(values, ranks.clip(max=values.shape[2] - 1), axis=2)
    counts = np.zeros((len(cells), years.max() + 1, cells.shape[1], 1 + len(SPELL_LEVELS)))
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


def _factors(above: Array, periods: Array, confidence: float) -> Array:
    """Return the factors by (level, cell, group). A level with few values takes the one before."""
    n_periods = periods.sum(axis=1)
    widening = _student_over_normal(np.count_nonzero(periods, axis=1) - 1, confidence) ** 2
    factors = np.empty((len(above), *n_periods.shape))
    for level, counts in enumerate(above):
        mean = Mean.of(counts, periods)
        binomial = n_periods * mean.value * (1 - mean.value)
        factors[level] = widening * safe_divide(
            mean.scatter, binomial * (binomial >= _LEAST_VARIANCE), np.nan
        )
    for level in range(1, len(factors)):
        factors[level] = np.where(
            np.isnan(factors[level]), factors[level - 1].clip(1), factors[level]
        )
    # Among wet periods, the first level holds them all.
    factors[0] = np.where(np.isnan(factors[0]), factors[1], factors[0])
    is_yearly = periods.max(axis=1) <= 1
    return np.where(np.isnan(factors) | is_yearly, 1, factors.clip(_LEAST_FACTOR))


def _student_over_normal(degrees: Array, confidence: float) -> Array:
    """Return how much wider an interval must be for a variance that is itself estimated, or NaN."""
    level = (1 + confidence) / 2
    distinct, positions = np.unique(degrees, return_inverse=True)
    ratios = scipy.special.stdtrit(distinct, level) / scipy.special.ndtri(level)
    return ratios[positions].reshape(degrees.shape)
