"""The standard normal distribution, for compiled code."""

import math

from xkcde.core.jit import inner


@inner
def normal_cdf(score: float) -> float:
    """Return Φ, with its relative precision far below zero."""
    return math.erfc(-score / math.sqrt(2)) / 2


@inner
def normal_quantile(p: float) -> float:
    """Return Φ⁻¹. SciPy's cannot be called from cached code."""
    tail = max(min(p, 1 - p), 1e-300)
    t = math.sqrt(-2 * math.log(tail))
    # Abramowitz and Stegun 26.2.22, polished by Halley's method.
    score = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t
    for _ in range(2):
        move = (normal_cdf(score) - tail) * math.sqrt(2 * math.pi) * math.exp(score * score / 2)
        score -= move / (1 + score * move / 2)
    return score if p < 0.5 else -score
