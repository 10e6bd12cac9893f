"""Ratios between two climates, with intervals from the errors of the slopes."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
import scipy

from xkcde.core.answers.request import Request
from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import (
    SLOPE_CORRELATIONS,
    SLOPE_ERRORS,
    SLOPES,
    Fits,
    field_at,
    holds_for,
)
from xkcde.core.distribution.evaluation import Points

_DIFFERENCE_STEP = 0.01  # of a slope's standard error, for numerical derivatives
# A few wet years at either end decide a slope's error, so it has fewer degrees of freedom than
# there are years. This divisor gave the stated coverage on synthetic records.
_YEARS_PER_DEGREE = 3
_LARGEST_LOG = 700  # keeps an exponential finite

Measure = Callable[[Fits, Points, Request], Array]


def ratios_at(measure: Measure, fits: Fits, points: Points, request: Request) -> Array:
    """Return a measure in the points' second climate over that in their first, with any bounds."""
    ratios_of = functools.partial(_ratios, measure, points, request._replace(confidence=None))
    ratios = ratios_of(fits)
    is_asked = (field_at(fits.cells, "n_wet", points.months) > 0) & ~np.isnan(points.values)
    is_asked = is_asked & holds_for(
        field_at(fits.cells, "month_bits", points.months), points.months
    )
    warn_of_cells(
        (is_asked & ~((ratios > 0) & (ratios < np.inf))).any(axis=1),
        "In {cells} the change is 0, infinite or NaN, for what is compared is 0 in one climate or "
        "both: a quantile that is dry, or an amount beyond the estimate. For amounts beyond the "
        "record, fit with tail='pareto'.",
    )
    if request.confidence is None:
        return ratios
    error = _standard_error(ratios_of, ratios, fits, points.months)
    degrees = np.maximum(field_at(fits.cells, "n_years", points.months) / _YEARS_PER_DEGREE, 1)
    half_width = scipy.special.stdtrit(degrees, (1 + request.confidence) / 2) * error
    factors = np.exp(np.minimum(half_width, _LARGEST_LOG))
    return np.stack([ratios / factors, ratios, ratios * factors], axis=-1)


def _ratios(measure: Measure, points: Points, request: Request, fits: Fits) -> Array:
    before, after = (measure(fits, points._replace(at=(at,)), request)[..., 0] for at in points.at)
    with np.errstate(invalid="ignore", divide="ignore"):
        return after / before


def _standard_error(
    ratios_of: Callable[[Fits], Array], ratios: Array, fits: Fits, months: Array
) -> Array:
    """Return the standard error of the log ratio, by the delta method."""
    effects = []  # of one standard error of each slope
    for slope, error in zip(SLOPES, SLOPE_ERRORS, strict=True):
        cells = fits.cells.copy()
        cells[slope] += _DIFFERENCE_STEP * np.nan_to_num(cells[error])
        with np.errstate(invalid="ignore", divide="ignore"):
            effect = np.log(ratios_of(fits._replace(cells=cells)) / ratios) / _DIFFERENCE_STEP
        effects.append(np.where(np.isnan(field_at(cells, error, months)), np.nan, effect))
    variance = sum(effect**2 for effect in effects)
    pairs = itertools.combinations(effects, 2)
    for correlation, (one, other) in zip(SLOPE_CORRELATIONS, pairs, strict=True):
        variance = variance + 2 * field_at(fits.cells, correlation, months) * one * other
    return np.sqrt(np.maximum(variance, 0))
