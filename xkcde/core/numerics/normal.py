"""The standard normal distribution, for compiled code."""

import math
from statistics import NormalDist

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import inner

# Against t = √(−2 log p), the quantile is so nearly straight that cubics give it to 1e-12.
_NEAREST, _FARTHEST_TABULATED, _SPACING = math.sqrt(2 * math.log(2)), 5.0, 1 / 400


def _cubics() -> Array:
    """Return the coefficients of Hermite's cubic from each knot to the next."""
    t = np.arange(_NEAREST, _FARTHEST_TABULATED + 2 * _SPACING, _SPACING)
    scores = np.array([NormalDist().inv_cdf(p) for p in np.exp(-t * t / 2)])
    slopes = -_SPACING * t * np.exp((scores * scores - t * t) / 2) * math.sqrt(2 * math.pi)
    rises, first, last = np.diff(scores), slopes[:-1], slopes[1:]
    return np.stack([scores[:-1], first, 3 * rises - 2 * first - last, first + last - 2 * rises], 1)


_CUBICS = _cubics()


@inner
def normal_cdf(score: float) -> float:
    """Return Φ, with its relative precision far below zero."""
    return math.erfc(-score / math.sqrt(2)) / 2


@inner
def normal_quantile(p: float) -> float:
    """Return Φ⁻¹. SciPy's cannot be called from cached code."""
    tail = max(min(p, 1 - p), 1e-300)
    t = math.sqrt(-2 * math.log(tail))
    if t < _FARTHEST_TABULATED:
        along = (t - _NEAREST) / _SPACING
        knot = int(along)
        score = 0.0
        for power in range(3, -1, -1):
            score = score * (along - knot) + _CUBICS[knot, power]
    else:
        # Abramowitz and Stegun 26.2.22, polished by Halley's method.
        score = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t
        for _ in range(2):
            move = (normal_cdf(score) - tail) * math.sqrt(2 * math.pi) * math.exp(score * score / 2)
            score -= move / (1 + score * move / 2)
    return score if p < 0.5 else -score
