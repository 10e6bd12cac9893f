"""Confidence bounds for the probability of exceeding an amount, and for a quantile.

Below the tail, a probability has Wilson's interval for the effective sample size (Korn and
Graubard, 1998), and a quantile has that interval inverted (Woodruff, 1952). Both rest on the
empirical CDF, which has no smoothing bias. A Pareto tail has the bounds of `pareto`.

A `score` is a bound's normal score: positive for more rain, and negative for less. The constants
were tuned for coverage on real and synthetic records; see the `seasons` and `extremes` benchmarks.

The effective size comes from the design effect of survey sampling, with years as the clusters: the
variance of a proportion between years, over the binomial's (Kish, "Survey Sampling", 1965).
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from xkcde.common.arrays import FLOAT_NOISE, TIE, Array, slabs
from xkcde.common.checks import warn_of_cells
from xkcde.common.compiler import inner
from xkcde.common.numerics import count_up_to, cube_root, normal_quantile, order_statistic
from xkcde.distribution.scores import root_spread
from xkcde.estimator.cells import DESIGN_LEVELS, FIRST_GROUP, Fits, amounts_reached
from xkcde.estimator.covariate import Climate, detrended
from xkcde.estimator.estimate import Cell, Formula, Points, Request, Tail, run_formula, tail_amount
from xkcde.estimator.pareto import (
    Uncertainty,
    amount_bound,
    exceedance_bound,
    fraction_in_tail,
    tail_errors,
    wilson,
)
from xkcde.estimator.years import RatioEstimate, RecordedFits, counts_by_year, run_edges

# Borrowing trades variance for bias, so only this power of its gain enlarges the sample.
_POWER_OF_GAIN = 0.6
# In a fit without a tail, an upper bound beyond the record follows a Pareto tail of this shape.
_HEAVY_SHAPE = 0.25
_N_TOP_VALUES = 10  # the number of largest values from which that tail's scale is estimated
_LOG_SCALE_SD = 2.0  # of a scale that one value gives: a little over that of the log of daily rain

_LEAST_VARIANCE = 4  # a count with a smaller binomial variance is too small to estimate an effect
_LEAST_EFFECT = 0.25  # under 1, since a seasonal cycle makes years more alike than a binomial would
# Effects at neighbouring levels differ by at most this factor, so that bounds rise with the level.
_GREATEST_RATIO = 2


class _Sample(NamedTuple):
    """What a bound needs of a cell, besides its estimate."""

    wet: float  # the wet fraction, or 1 among wet periods
    size: float  # before the design effect divides it
    design_effects: Array


def exceedance_bounds(fits: Fits, points: Points, request: Request) -> tuple[Array, Array]:
    """Return the lower and upper bounds on the probability that each amount is exceeded."""
    return _both(_exceedance_bounds, fits, points, request)


def amount_bounds(fits: Fits, points: Points, request: Request) -> tuple[Array, Array]:
    """Return the lower and upper bounds on the amount that is exceeded with each probability."""
    return _both(_amount_bounds, fits, points, request)


def upper_score(confidence: float) -> float:
    """Return the normal score of the upper bound of a two-sided interval."""
    return float(scipy.special.ndtri((1 + confidence) / 2))


def with_bounds(lower: Array, estimate: Array, upper: Array) -> Array:
    """Stack bounds, widened to hold the estimate. A bound that is NaN becomes the estimate."""
    bounds = np.stack([np.fmin(lower, estimate), estimate, np.fmax(upper, estimate)], axis=-1)
    return np.where(np.isnan(estimate)[..., None], np.nan, bounds)


def _both(formula: Formula, fits: Fits, points: Points, request: Request) -> tuple[Array, Array]:
    """The points' values are those of the mean climate, and their climates only add errors."""
    assert request.confidence is not None
    score = upper_score(request.confidence)
    climate = Climate.of(fits, points)
    shifts = np.zeros((1, 1)) if climate is None else climate.shifts()
    pairs = np.stack(np.broadcast_arrays(points.values, shifts), axis=-1)
    months, include_dry = points.months, request.include_dry
    found = run_formula(formula, fits, pairs, months, include_dry, score, per_point=(2,))
    return found[..., 0], found[..., 1]


@inner
def _exceedance_bounds(
    cell: Cell, points: Array, positions: Array, out: Array, score: float
) -> None:
    sample, tail = _sample_of(cell), cell.estimate.tail
    least = 0.0 if cell.include_dry else np.nextafter(cell.fields["wet_threshold"], np.inf)
    for i in positions:
        amount, shift = points[i, 0], points[i, 1]
        if not least <= amount < np.inf:
            continue
        above = max(_fraction_above(cell.values, amount), tail.mass)
        size = _effective_size(sample, above) / _widening(cell, shift)
        for side, signed in enumerate((-score, score)):
            out[i, side] = wilson(sample.wet * above, size, signed)
            if amount > tail.start:
                uncertainty = _uncertainty(cell, sample, shift)
                in_tail = exceedance_bound(_tail_of(cell), uncertainty, amount, signed)
                out[i, side] = min(out[i, side], in_tail)


@inner
def _amount_bounds(cell: Cell, points: Array, positions: Array, out: Array, score: float) -> None:
    sample = _sample_of(cell)
    for i in positions:
        exceedance, shift = points[i, 0], points[i, 1]
        if len(cell.values) and 0 < exceedance < 1:
            for side, signed in enumerate((-score, score)):
                out[i, side] = _amount(cell, sample, exceedance, shift, signed)


@inner
def _widening(cell: Cell, shift: float) -> float:
    """Return the variance in a climate over that at the covariate's mean, as for a regression."""
    spread = cell.fields["covariate_std"]
    return 1 + (shift / spread) ** 2 if spread > 0 else 1.0


@inner
def periods_with_borrowing(fields: Any) -> Any:
    """Return the periods that a fit is worth, for one in compiled code or an array in Python."""
    return fields["n_valid"] * np.fmax(fields["borrowing_gain"], 1.0) ** _POWER_OF_GAIN


@inner
def _sample_of(cell: Cell) -> _Sample:
    fields = cell.fields
    size = periods_with_borrowing(fields) * (1.0 if cell.include_dry else fields["wet_fraction"])
    return _Sample(cell.wet, size, fields["design_effects"])


@inner
def _effective_size(sample: _Sample, above: float) -> float:
    """Return the effective sample size at an amount that this fraction of wet periods exceeds."""
    effects = sample.design_effects
    position = min(max(np.log(above) / math.log(DESIGN_LEVELS[1]), 0.0), len(effects) - 1.0)
    left = min(int(position), len(effects) - 2)
    return sample.size / (effects[left] + (position - left) * (effects[left + 1] - effects[left]))


@inner
def _fraction_above(values: Array, amount: float) -> float:
    """Read the empirical survival function, interpolating between the middles of its jumps."""
    passed = count_up_to(values, amount * (1 + FLOAT_NOISE))
    if not 0 < passed < len(values):
        return 0.0 if passed == len(values) else 1.0
    along = max(amount - values[passed - 1], 0.0) / (values[passed] - values[passed - 1])
    return 1 - (passed - 0.5 + along) / len(values)


@inner
def _amount(cell: Cell, sample: _Sample, exceedance: float, shift: float, score: float) -> float:
    """Return the amount at which the bound on the exceedance probability is the given one."""
    estimate, values = cell.estimate, cell.values
    widened = score * math.sqrt(_widening(cell, shift))
    size = _effective_size(sample, exceedance / sample.wet)
    above = (exceedance - widened * math.sqrt(exceedance * (1 - exceedance) / size)) / sample.wet
    if above >= 1 and cell.fields["wet_fraction"] == 1:
        return max(_below_record(values, size, exceedance, widened), estimate.scale.threshold)
    if above >= 1:
        return 0.0 if cell.include_dry else estimate.scale.threshold
    if above < estimate.tail.mass and estimate.tail.mass > 0:
        bound = amount_bound(_tail_of(cell), _uncertainty(cell, sample, shift), exceedance, score)
        return max(bound, estimate.tail.start)
    rarest = 0.5 * (len(values) - count_up_to(values, values[-1] * (1 - TIE))) / len(values)
    if above >= rarest or estimate.tail.mass > 0:
        return min(order_statistic(values, 1 - above), estimate.tail.start)
    mass = wilson(sample.wet * rarest, _effective_size(sample, rarest), widened)
    scale = _scale_beyond_record(values, estimate.scale.threshold, widened)
    return tail_amount(Tail(values[-1], max(mass, exceedance), scale, _HEAVY_SHAPE), exceedance)


@inner
def _below_record(values: Array, size: float, exceedance: float, score: float) -> float:
    """Return a bound below the smallest total, on the line that continues the normal scores."""
    of_smallest = normal_quantile(wilson(0.0, size, -score))
    distance = of_smallest + normal_quantile(exceedance)
    return max(cube_root(values[0]) - distance * root_spread(values), 0.0) ** 3


@inner
def _scale_beyond_record(values: Array, threshold: float, score: float) -> float:
    """Return the scale, at the largest value, of a heavy Pareto tail that fits the top ones.

    Only distinct values count, since pooled cells may repeat one storm.
    """
    rank, total, count = len(values), 0.0, 0
    while rank > 0 and count <= _N_TOP_VALUES:
        least = values[rank - 1]
        rank, total, count = count_up_to(values, least * (1 - TIE)), total + least, count + 1
    mean_excess = (total - count * least) / max(count - 1, 1)
    scale = (1 - _HEAVY_SHAPE) * mean_excess + _HEAVY_SHAPE * (values[-1] - least)
    # With fewer values the scale is less certain, by this many times `_LOG_SCALE_SD`. Values that
    # happen to be close together are then no sign of a small scale either.
    error = 1 / math.sqrt(count) - 1 / math.sqrt(_N_TOP_VALUES + 1)
    return max(scale, (values[-1] - threshold) * error**2) * math.exp(_LOG_SCALE_SD * score * error)


@inner
def _tail_of(cell: Cell) -> Tail:
    """Return the tail, with its mass as a fraction of the periods that are described."""
    start, mass, scale, shape = cell.estimate.tail
    return Tail(start, cell.wet * mass, scale, shape)


@inner
def _uncertainty(cell: Cell, sample: _Sample, shift: float) -> Uncertainty:
    """Return that of the tail, in a climate that is `shift` from the covariate's mean."""
    fields = cell.fields
    errors = tail_errors(fields, fields["tail_design_effect"])
    size = sample.size / fields["tail_design_effect"]
    of_amount, of_spread = (
        shift * fields["amount_slope_error"],
        shift * fields["spread_slope_error"],
    )
    if math.isnan(of_amount + of_spread + fields["typical_amount"]):
        return Uncertainty(errors, size, (0.0, 0.0, 0.0))
    # The log amount y moves by a + b (y − y₀), where y₀ is that of the typical amount.
    y0 = math.log(fields["typical_amount"] + fields["wet_threshold"])
    covariance = fields["amount_spread_correlation"] * of_amount * of_spread
    constant = of_amount**2 - 2 * covariance * y0 + (of_spread * y0) ** 2
    linear = 2 * covariance - 2 * of_spread**2 * y0
    return Uncertainty(errors, size, (constant, linear, of_spread**2))


def with_design_effects(recorded: RecordedFits, knots: Array | None, request: Request) -> Fits:
    """Return the fits with their `design_effects`. `knots` are those of a fit by day."""
    include_dry, confidence = request.include_dry, request.confidence
    assert confidence is not None
    fits, series = Fits(recorded.values, recorded.cells.copy()), recorded.series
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
    return fits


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
