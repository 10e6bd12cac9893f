"""Probabilities and quantiles with their bounds, by (cell, point, bound)."""

from xkcde.core.distribution.cells import Fits
from xkcde.core.distribution.evaluating import SF, evaluate, probabilities, quantiles
from xkcde.core.intervals.bounds import amount_bounds, around, chance_bounds
from xkcde.core.jit import Array


def bounded_probabilities(
    fits: Fits, amounts: Array, months: Array, kind: int, include_dry: bool, confidence: float
) -> Array:
    """Return the `CDF` or the `SF`."""
    estimate = evaluate(probabilities, fits, amounts, months, kind, include_dry)
    rarer, commoner = chance_bounds(fits, amounts, months, include_dry, confidence)
    if kind == SF:
        return around(rarer, estimate, commoner)
    return around(1 - commoner, estimate, 1 - rarer)


def bounded_quantiles(
    fits: Fits, levels: Array, months: Array, from_above: bool, include_dry: bool, confidence: float
) -> Array:
    """Return the amounts at levels of the CDF or, `from_above`, of the survival function."""
    estimate = evaluate(quantiles, fits, levels, months, from_above, include_dry)
    chances = levels if from_above else 1 - levels
    lower, upper = amount_bounds(fits, chances, months, include_dry, confidence)
    return around(lower, estimate, upper)
