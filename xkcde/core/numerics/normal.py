"""The standard normal distribution, for compiled code. SciPy's cannot be called from cached code.

Of the time of dependent draws, the quantile's table saves two thirds, and the CDF's a quarter. The
benchmark `shortcuts` measures that.
"""

import math
from statistics import NormalDist

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import inner

# The quantile is tabulated against the square root of the probability, from this root to that of
# one half, and is then within 1e-10.
_LEAST_ROOT = 0.04
_N_INTERVALS = 2048
_SPACING = (math.sqrt(0.5) - _LEAST_ROOT) / _N_INTERVALS
# The CDF is tabulated between minus and plus this score, and is then within 1e-7.
_FARTHEST_TABULATED = 3.0
_CDF = np.array([NormalDist().cdf(z) for z in np.linspace(-1, 1, 4097) * _FARTHEST_TABULATED])


def _hermite_cubics() -> Array:
    """Return the coefficients of the cubic that interpolates the quantile in each interval."""
    roots = _LEAST_ROOT + _SPACING * np.arange(_N_INTERVALS + 2)
    scores = np.array([NormalDist().inv_cdf(root**2) for root in roots])
    slopes = _SPACING * 2 * roots * math.sqrt(2 * math.pi) * np.exp(scores**2 / 2)
    rises, first, last = np.diff(scores), slopes[:-1], slopes[1:]
    return np.stack([scores[:-1], first, 3 * rises - 2 * first - last, first + last - 2 * rises], 1)


_CUBICS = _hermite_cubics()


@inner
def normal_cdf(score: float) -> float:
    """Return Φ, with full relative precision far below zero."""
    return math.erfc(-score / math.sqrt(2)) / 2


@inner
def rough_normal_cdf(score: float) -> float:
    """Return Φ faster, by linear interpolation in all but its far ends."""
    if not abs(score) < _FARTHEST_TABULATED:
        return normal_cdf(score)
    position = (score / _FARTHEST_TABULATED + 1) / 2 * (len(_CDF) - 1)
    left = np.uint64(min(int(position), len(_CDF) - 2))
    return _CDF[left] + (position - left) * (_CDF[left + np.uint64(1)] - _CDF[left])


@inner
def normal_quantile(p: float) -> float:
    """Return Φ⁻¹."""
    tail = min(p, 1 - p)
    if tail > _LEAST_ROOT**2:
        position = (math.sqrt(tail) - _LEAST_ROOT) * (1 / _SPACING)
        knot = np.uint64(int(position))
        x = position - knot
        score = _CUBICS[knot, 0] + x * (
            _CUBICS[knot, 1] + x * (_CUBICS[knot, 2] + x * _CUBICS[knot, 3])
        )
    else:
        score = lower_quantile(max(tail, 1e-300))
    return math.copysign(score, p - 0.5)


@inner
def lower_quantile(p: float) -> float:
    """Return Φ⁻¹ up to one half, by Abramowitz and Stegun's 26.2.22 and Halley's method."""
    t = math.sqrt(-2 * math.log(p))
    score = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t
    for _ in range(2):
        step = (normal_cdf(score) - p) * math.sqrt(2 * math.pi) * math.exp(score * score / 2)
        score -= step / (1 + score * step / 2)
    return score
