"""Probabilities and quantiles in any climate, by (cell, point, bound).

There are three bounds with a `confidence`, and otherwise only the estimate.
"""

import numpy as np

from xkcde.core.answers.intervals import amount_bounds, around, chance_bounds, normal_score_of
from xkcde.core.arrays import Array
from xkcde.core.distribution.cells import Fits
from xkcde.core.distribution.climate import Climate
from xkcde.core.distribution.evaluation import PDF, SF, Points, evaluate, probabilities, quantiles


def probabilities_at(
    fits: Fits, points: Points, kind: int, include_dry: bool, confidence: float | None = None
) -> Array:
    """Return the `CDF`, `SF`, `PDF` or `STAIRCASE` at amounts."""
    climate = _climate(fits, points)
    amounts = points.values if climate is None else climate.to_mean(points.values)
    found = evaluate(probabilities, fits, amounts, points.months, kind, include_dry)[..., None]
    if confidence is not None:
        scores = _scores(climate, confidence)
        rarer, commoner = chance_bounds(fits, amounts, points.months, scores, include_dry)
        lower, upper = (rarer, commoner) if kind == SF else (1 - commoner, 1 - rarer)
        found = around(lower, found[..., 0], upper)
    if climate is None:
        return found
    if kind == PDF:
        found = found * climate.stretch(points.values)[..., None]
    if not include_dry:
        return found
    ratios = np.where(amounts < 0, 1, climate.wet_ratios())[..., None]
    if kind == PDF:
        return found * ratios
    return (found * ratios if kind == SF else 1 - ratios * (1 - found)).clip(0, 1)


def quantiles_at(
    fits: Fits, points: Points, from_above: bool, include_dry: bool, confidence: float | None = None
) -> Array:
    """Return the amounts at levels of the CDF or, `from_above`, of the survival function."""
    climate, levels = _climate(fits, points), points.values
    if climate is not None and include_dry:
        chances = levels if from_above else 1 - levels
        levels, from_above = np.minimum(chances / climate.wet_ratios(), 1), True
    found = evaluate(quantiles, fits, levels, points.months, from_above, include_dry)[..., None]
    if confidence is not None:
        chances, scores = levels if from_above else 1 - levels, _scores(climate, confidence)
        lower, upper = amount_bounds(fits, chances, points.months, scores, include_dry)
        found = around(lower, found[..., 0], upper)
    if climate is None:
        return found
    return climate.from_mean(found.swapaxes(1, 2)).swapaxes(1, 2)


def _climate(fits: Fits, points: Points) -> Climate | None:
    return Climate.of(fits.cells, points.months, points.at[0]) if points.at else None


def _scores(climate: Climate | None, confidence: float) -> Array:
    return normal_score_of(confidence) * (
        np.ones((1, 1)) if climate is None else climate.widening()
    )
