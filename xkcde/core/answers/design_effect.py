"""How many dependent values are worth one independent value.

This is the design effect of survey sampling, with years as the clusters: the variance of a
proportion between years, over the binomial's (Kish, "Survey Sampling", 1965).
"""

import numpy as np
import scipy

from xkcde.core.arrays import Array, slabs
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import DESIGN_LEVELS, FIRST_GROUP, Fits, amounts_reached
from xkcde.core.distribution.climate import Climate, detrended
from xkcde.core.distribution.evaluation import Request
from xkcde.core.fitting.pareto import fraction_in_tail, with_tail_counts
from xkcde.core.series.dated_records import RecordedFits
from xkcde.core.series.yearly_sums import RatioEstimate, counts_by_year, run_edges

_LEAST_VARIANCE = 4  # a count with a smaller binomial variance is too small to estimate an effect
_LEAST_EFFECT = 0.25  # under 1, since a seasonal cycle makes years more alike than a binomial would
# Effects at neighbouring levels differ by at most this factor, so that bounds rise with the level.
_GREATEST_RATIO = 2


def with_design_effects(recorded: RecordedFits, knots: Array | None, request: Request) -> Fits:
    """Return the fits with their `design_effects`. `knots` are those of a fit by day."""
    include_dry, confidence = request.include_dry, request.confidence
    assert confidence is not None
    fits, series = with_tail_counts(Fits(recorded.values, recorded.cells)), recorded.series
    cells, years = fits.cells, series.steps.clusters
    groups = series.steps.groups(cells, knots)
    has_one_year = np.zeros(len(cells), bool)
    for rows in slabs(len(cells), max(len(years) // 16, (years.max() + 1) * cells.shape[1])):
        amounts, _, covariates = series.select(rows)
        amounts = detrended(amounts, covariates, groups, cells[rows])
        limits = amounts_reached(Fits(fits.values[rows], cells[rows]), DESIGN_LEVELS)
        counts = counts_by_year(amounts, groups, years, limits)
        valid, wet = counts[:2]
        if include_dry and covariates is not None:  # a trend in wet periods is no sampling error
            valid = valid * _wet_ratios_by_year(cells[rows], covariates, groups, years)
        effects = _design_effects(counts[1:], valid if include_dry else wet, confidence)
        # With one value a year, there is no dependence within a year to allow for.
        effects = np.where(counts[0].max(axis=1) <= 1, 1, effects)
        # Nothing shows how years differ in a single one, so all of it counts as one value.
        has_one_year[rows] = np.count_nonzero(valid.any(axis=2), axis=1) == 1
        effects = np.where(
            has_one_year[rows, None], (valid if include_dry else wet).sum(axis=1).clip(1), effects
        )
        cells["design_effects"][rows] = np.moveaxis(effects, 0, -1)
        cells["tail_design_effect"][rows] = _at_tail(fits.values[rows], cells[rows])
    warn_of_cells(
        has_one_year,
        "In {cells} the record has a single year, which cannot show how years differ, so the "
        "interval is very wide.",
    )
    return fits._replace(cells=cells)


def _at_tail(values: Array, cells: Array) -> Array:
    """Return the effect at the level that is nearest to the start of each tail."""
    fractions = fraction_in_tail(values, cells)[..., None]
    nearest = abs(np.log(DESIGN_LEVELS / fractions.clip(1e-9))).argmin(axis=2, keepdims=True)
    return np.take_along_axis(cells["design_effects"], nearest, axis=2)[..., 0]


def _wet_ratios_by_year(cells: Array, covariates: Array, groups: Array, years: Array) -> Array:
    """Return, by (cell, year, group), the wet fraction in its middle over the mean one."""
    edges = run_edges(groups, years)
    middles = (edges[:-1] + edges[1:]) // 2
    middles = middles[groups[middles] >= 0]
    climate = Climate(cells, FIRST_GROUP + groups[None, middles], covariates[:, middles])
    ratios = np.ones((len(cells), years.max() + 1, cells.shape[1]))
    ratios[:, years[middles], groups[middles]] = np.nan_to_num(climate.wet_ratios(), nan=1)
    return ratios


def _design_effects(above: Array, periods: Array, confidence: float) -> Array:
    """Return the effects by (level, cell, group). A level with few values takes the last one's."""
    n_periods = periods.sum(axis=1)
    widening = _student_over_normal(np.count_nonzero(periods, axis=1) - 1, confidence) ** 2
    effects = np.empty((len(above), *n_periods.shape))
    for level, counts in enumerate(above):
        mean = RatioEstimate.of(counts, periods)
        binomial = n_periods * mean.value * (1 - mean.value)
        binomial = np.where(binomial >= _LEAST_VARIANCE, binomial, np.nan)
        effects[level] = widening * (mean.variance_of_sum / binomial)
    for level in range(1, len(effects)):
        effects[level] = np.where(
            np.isnan(effects[level]), effects[level - 1].clip(1), effects[level]
        )
    # Among wet periods, every value reaches the first level, so it has no variance of its own.
    effects[0] = np.where(np.isnan(effects[0]), effects[1], effects[0])
    effects = np.where(np.isnan(effects), 1, effects.clip(_LEAST_EFFECT))
    levels = np.arange(len(effects))
    discounts = float(_GREATEST_RATIO) ** -abs(levels[:, None] - levels)
    return (discounts[..., None, None] * effects).max(axis=1)


def _student_over_normal(degrees: Array, confidence: float) -> Array:
    """Return Student's quantile over the normal one, or NaN without degrees of freedom."""
    level = (1 + confidence) / 2
    distinct, positions = np.unique(degrees, return_inverse=True)
    ratios = scipy.special.stdtrit(distinct, level) / scipy.special.ndtri(level)
    return ratios[positions].reshape(degrees.shape)
