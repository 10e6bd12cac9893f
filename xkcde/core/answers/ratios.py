"""Ratios between two climates, with intervals from the errors of the slopes and of any tail."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from xkcde.core.answers.tail_bounds import log_scale_by_shape, tail_errors
from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import (
    SLOPE_CORRELATIONS,
    SLOPE_ERRORS,
    SLOPES,
    Fits,
    Status,
    field_at,
    holds_for,
)
from xkcde.core.distribution.evaluation import Points, Request
from xkcde.core.fitting.pareto import with_tail_counts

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
    is_defined = (ratios > 0) & (ratios < np.inf)
    warn_of_cells(
        (is_asked & ~is_defined).any(axis=1),
        "In {cells} the change is 0, infinite or NaN, for what is compared is 0 in one climate or "
        "both: a quantile that is dry, or an amount beyond the estimate.",
    )
    has_no_slopes = field_at(fits.cells, "status", points.months) & Status.TOO_FEW_FOR_COVARIATE
    ratios = np.where(has_no_slopes, np.nan, ratios)
    if request.confidence is None:
        return ratios
    centred, tail_moves = _centred(fits)
    middle = ratios_of(centred) if tail_moves else ratios
    error = _standard_error(ratios_of, middle, centred, points.months, tail_moves)
    has_changed = is_defined & (abs(ratios - 1) > 0)
    warn_of_cells(
        (has_changed & np.isnan(error)).any(axis=1),
        "In {cells} the interval of the change is NaN, for a slope's error needs three years.",
    )
    n_years = np.fmin(
        *(field_at(fits.cells, n, points.months) for n in ("n_years", "covariate_years"))
    )
    degrees = np.maximum(n_years / _YEARS_PER_DEGREE, 1)
    half_width = scipy.special.stdtrit(degrees, (1 + request.confidence) / 2) * error
    factors = np.exp(np.minimum(half_width, _LARGEST_LOG))
    lower, upper = np.minimum(middle / factors, ratios), np.maximum(middle * factors, ratios)
    return np.stack([lower, ratios, upper], axis=-1)


def _ratios(measure: Measure, points: Points, request: Request, fits: Fits) -> Array:
    before, after = (measure(fits, points._replace(at=(at,)), request)[..., 0] for at in points.at)
    with np.errstate(invalid="ignore", divide="ignore"):
        return after / before


def _centred(fits: Fits) -> tuple[Fits, list[dict[str, Array]]]:
    """Return the fits with the tails in the middle of their intervals, and those tails' errors."""
    if np.isnan(fits.cells["tail_start"]).all():
        return fits, []
    cells = with_tail_counts(fits).cells
    errors, own = tail_errors(cells, 1.0), fits.cells["tail_shape"]
    # A tail that gained an end could make a ratio infinite.
    cells["tail_shape"] = shape = np.maximum(own + errors.shape_shift, np.minimum(own, 1e-6))
    cells["tail_scale"] *= (1 - shape) / (1 - own)
    with_shape = cells["tail_scale"] * errors.shape * log_scale_by_shape(shape)
    return fits._replace(cells=cells), [
        {"tail_scale": cells["tail_scale"] * errors.log_mean_excess},
        {"tail_shape": errors.shape, "tail_scale": with_shape},
    ]


def _standard_error(
    ratios_of: Callable[[Fits], Array],
    ratios: Array,
    fits: Fits,
    months: Array,
    tail_moves: list[dict[str, Array]],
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
    variance = variance + sum(effect_of(**move) ** 2 for move in tail_moves)
    pairs = itertools.combinations(effects, 2)
    for correlation, (one, other) in zip(SLOPE_CORRELATIONS, pairs, strict=True):
        variance = variance + 2 * field_at(fits.cells, correlation, months) * one * other
    return np.sqrt(np.maximum(variance, 0))
