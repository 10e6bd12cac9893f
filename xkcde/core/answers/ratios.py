"""Ratios between two climates, with intervals from the errors of the slopes and of any tail."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from xkcde.core.answers.intervals import MOST_EXCESSES, SHAPE_SD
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
from xkcde.core.distribution.evaluation import Points, Request
from xkcde.core.fitting.pareto import n_excesses

_DIFFERENCE_STEP = 0.01  # of a slope's standard error, for numerical derivatives
# A few wet years at either end decide a slope's error, so it has fewer degrees of freedom than
# there are years. This divisor gave the stated coverage on synthetic records.
_YEARS_PER_DEGREE = 3
_LARGEST_LOG = 700  # keeps an exponential finite

Measure = Callable[..., Array]


def ratios_at(measure: Measure, fits: Fits, points: Points, request: Request) -> Array:
    """Return a measure in the points' second climate over that in their first, with any bounds."""
    ratios_of = functools.partial(_ratios, measure, points, replace(request, confidence=None))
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
    n_years = np.fmin(
        *(field_at(fits.cells, n, points.months) for n in ("n_years", "covariate_years"))
    )
    degrees = np.maximum(n_years / _YEARS_PER_DEGREE, 1)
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

    def effect_of(**errors: Array) -> Array:
        """Return the change in the log ratio when some fields move by their standard errors."""
        cells = fits.cells.copy()
        for name, error in errors.items():
            cells[name] += _DIFFERENCE_STEP * np.nan_to_num(error)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.log(ratios_of(fits._replace(cells=cells)) / ratios) / _DIFFERENCE_STEP

    effects = [
        np.where(
            np.isnan(field_at(fits.cells, error, months)),
            np.nan,
            effect_of(**{slope: fits.cells[error]}),
        )
        for slope, error in zip(SLOPES, SLOPE_ERRORS, strict=True)
    ]
    variance: Any = sum(effect**2 for effect in effects)
    if not np.isnan(fits.cells["tail_start"]).all():
        variance = variance + sum(effect_of(**errors) ** 2 for errors in _tail_errors(fits))
    pairs = itertools.combinations(effects, 2)
    for correlation, (one, other) in zip(SLOPE_CORRELATIONS, pairs, strict=True):
        variance = variance + 2 * field_at(fits.cells, correlation, months) * one * other
    return np.sqrt(np.maximum(variance, 0))


def _tail_errors(fits: Fits) -> list[dict[str, Array]]:
    """Return the two independent errors of a Pareto tail.

    The shape is orthogonal to scale × (1 + shape) (Chavez-Demoulin and Davison, 2005).
    """
    scale, shape = fits.cells["tail_scale"], np.maximum(fits.cells["tail_shape"], -0.25)
    size = 1 / (1 / np.maximum(n_excesses(fits), 1) + 1 / MOST_EXCESSES)
    shape_error = 1 / np.sqrt(size / (1 + shape) ** 2 + 1 / SHAPE_SD**2)
    return [
        {"tail_scale": scale * np.sqrt((1 + 2 * shape) / size)},
        {"tail_shape": shape_error, "tail_scale": -scale * shape_error / (1 + shape)},
    ]
