"""The seven kernels, as sums over a run of sorted centres."""

import math

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import vectorised

KERNELS = (
    "bitriangular",
    "epanechnikov",
    "triweight",
    "spherical",
    "uniform",
    "gaussian",
    "exponential",
)
BITRIANGULAR, UNIFORM, GAUSSIAN, EXPONENTIAL = 0, 4, 5, 6

# Each kernel's support, in bandwidths. For the last two, a term beyond it is lost in rounding.
REACH = np.array([1, 1, 1, 1, 1, 6.5, 45])

# Each row holds a compact kernel's mass beyond |u|, as coefficients of the powers of w = 1 − |u|.
# In that form it keeps its relative precision near the edge, where it is small.
_TAIL = np.array(
    [
        [0, 0, 0, 1 / 2, 0, 0, 0, 0],
        [0, 0, 3 / 4, -1 / 4, 0, 0, 0, 0],
        [0, 0, 0, 0, 35 / 16, -21 / 8, 35 / 32, -5 / 32],
        [0, 0, 0, 2 / 3, -1 / 6, 0, 0, 0],
        [0, 1 / 2, 0, 0, 0, 0, 0, 0],
    ]
)
_DENSITY = np.roll(_TAIL * np.arange(8), -1, axis=1)
_POLYNOMIALS = np.stack([_TAIL, _DENSITY])
TAIL, DENSITY = 0, 1
# The largest slope |K′| of each kernel. The uniform kernel has jumps instead.
STEEPEST = np.array([3, 3 / 2, 1.88, 2, np.inf, 0.49, 1 / 2])


def moments(order: int) -> Array:
    """Return each kernel's moment of an even order."""
    of_powers = [2 / ((order + j + 1) * math.comb(order + j, j)) for j in range(8)]
    gaussian = math.gamma((order + 1) / 2) / math.sqrt(math.pi)
    return np.append(_DENSITY @ of_powers, [gaussian, math.factorial(order)])


@vectorised
def kernel_sum(
    kernel: int, part: int, centres: Array, start: int, stop: int, at: float, h: float
) -> float:
    """Sum a kernel's `DENSITY` at |u|, or its `TAIL` beyond |u|, over u = (at − centre) / h.

    Tails of centres at or below `at` count as negative, so their sum is the mass that smoothing
    moves from above `at` to below it.
    """
    total = 0.0
    per_h = 1 / h
    # Unsigned indices cannot wrap around, which lets the loops use vector instructions.
    first, last = np.uint64(start), np.uint64(stop)
    below = -1.0 if part == TAIL else 1.0
    if kernel >= GAUSSIAN:
        for i in range(first, last):
            u = abs(at - centres[i]) * per_h
            if kernel == EXPONENTIAL:
                term = math.exp(-u) / 2
            else:
                term = math.erfc(u) / 2 if part == TAIL else math.exp(-u * u) / math.sqrt(math.pi)
            total += term if centres[i] > at else below * term
    elif kernel == BITRIANGULAR:  # the default kernel has a faster formula
        for i in range(first, last):
            w = max(1 - abs(at - centres[i]) * per_h, 0.0)
            term = w * w * (w / 2 if part == TAIL else 1.5)
            total += term if centres[i] > at else below * term
    else:
        for i in range(first, last):
            w = max(1 - abs(at - centres[i]) * per_h, 0.0)
            term = _polynomial(part, kernel, w)
            total += term if centres[i] > at else below * term
    return total


@vectorised
def add_steps(kernel: int, centres: Array, h: float, points: Array, sums: Array) -> None:
    """Add the mass of compact kernels below each point to its sum.

    A negative h mirrors the centres about zero.
    """
    per_h, side = 1 / abs(h), np.sign(h)
    # Vector instructions serve only the inner loop, so that is the longer one.
    if len(points) > len(centres):
        for number in range(len(centres)):
            for i in range(len(points)):
                sums[i] += _step(kernel, (points[i] - side * centres[number]) * per_h)
    else:
        for i in range(len(points)):
            total = 0.0
            for number in range(len(centres)):
                total += _step(kernel, (points[i] - side * centres[number]) * per_h)
            sums[i] += total


@vectorised
def _step(kernel: int, u: float) -> float:
    """Return a compact kernel's mass below u."""
    w = max(1 - abs(u), 0.0)
    tail = w * w * w / 2 if kernel == BITRIANGULAR else _polynomial(TAIL, kernel, w)
    return tail if u < 0 else 1 - tail


@vectorised
def _polynomial(part: int, kernel: int, w: float) -> float:
    value = _POLYNOMIALS[part, kernel, 7]
    for power in range(6, -1, -1):
        value = value * w + _POLYNOMIALS[part, kernel, power]
    return value
