"""Ratios between two climates, with intervals from the errors of the slopes."""

import itertools
from collections.abc import Callable

import numpy as np
import scipy

from xkcde.core.arrays import Array
from xkcde.core.distribution.cells import SLOPE_ERRORS, SLOPE_LINKS, SLOPES, Fits
from xkcde.core.distribution.climate import Climate
from xkcde.core.distribution.evaluation import Points

_NUDGE = 0.01  # of a slope's error
# A few wet years at either end decide an error, so it has fewer degrees of freedom than years.
_YEARS_A_DEGREE = 3

Measure = Callable[[Fits, Points], Array]


def changes(measure: Measure, fits: Fits, points: Points, confidence: float | None) -> Array:
    """Return the measure in the points' second climate over that in their first.

    The interval is the delta method's, for the log of the ratio.
    """
    ratios = _ratios(measure, fits, points)
    if confidence is None:
        return ratios
    climate = Climate.of(fits.cells, points.months, points.at[0])
    effects = []
    for slope, error in zip(SLOPES, SLOPE_ERRORS, strict=True):
        cells = fits.cells.copy()
        cells[slope] += _NUDGE * np.nan_to_num(cells[error])
        with np.errstate(invalid="ignore", divide="ignore"):
            effect = np.log(_ratios(measure, fits._replace(cells=cells), points) / ratios) / _NUDGE
        effects.append(np.where(np.isnan(climate.field(error)), np.nan, effect))
    variance = sum(effect**2 for effect in effects)
    for link, (one, other) in zip(SLOPE_LINKS, itertools.combinations(effects, 2), strict=True):
        variance = variance + 2 * climate.field(link) * one * other
    degrees = np.maximum(climate.field("n_years") / _YEARS_A_DEGREE, 1)
    reach = scipy.special.stdtrit(degrees, (1 + confidence) / 2) * np.sqrt(np.maximum(variance, 0))
    factors = np.exp(np.minimum(reach, 700))
    return np.stack([ratios / factors, ratios, ratios * factors], axis=-1)


def _ratios(measure: Measure, fits: Fits, points: Points) -> Array:
    before, after = (measure(fits, points._replace(at=(at,)))[..., 0] for at in points.at)
    with np.errstate(invalid="ignore", divide="ignore"):
        return after / before
