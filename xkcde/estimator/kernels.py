"""The seven kernels, and the CDF, density and inverse of a mixture of them."""

import math
from typing import NamedTuple

import numpy as np

from xkcde.common.arrays import Array
from xkcde.common.compiler import inner, vectorised
from xkcde.common.numerics import count_up_to, count_up_to_each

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

# With few kernels, summing them all is faster than searching for those that overlap the point.
# These limits on their number were found by timing.
_FEW = 128  # for one point
_FEW_FOR_MANY_POINTS = 256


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


class Mixture(NamedTuple):
    """Kernels of bandwidth h. If it `is_reflected`, any mass below zero is mirrored above it."""

    centres: Array
    h: float
    kernel: int
    is_reflected: bool


@vectorised
def _count_few(centres: Array, limit: float) -> int:
    count = 0
    for i in range(len(centres)):
        count += centres[i] <= limit
    return count


@inner
def _kernels_in_reach(mixture: Mixture, at: float) -> tuple[int, int, int]:
    """Return the first centre in reach of a point, the first above it, and the first beyond."""
    centres = mixture.centres
    reach = REACH[mixture.kernel] * mixture.h
    if mixture.kernel < UNIFORM and len(centres) <= _FEW:  # these kernels are 0 at their edge
        return 0, _count_few(centres, at), len(centres)
    if mixture.kernel < GAUSSIAN:
        return count_up_to_each(centres, at - reach, at, at + reach)
    # Far from every centre, the nearest ones must be summed to keep the relative precision.
    middle = count_up_to(centres, at)
    left, right = centres[max(middle - 1, 0)], centres[min(middle, len(centres) - 1)]
    start, _, stop = count_up_to_each(centres, left - reach, at, right + reach)
    return min(start, middle), middle, max(stop, middle)


@inner
def split_in_window(
    mixture: Mixture, at: float, start: int, middle: int, stop: int
) -> tuple[float, float]:
    """Return the masses on either side of a point, before any reflection."""
    centres, h, kernel, _ = mixture
    moved = 0.0
    if h > 0:
        moved = kernel_sum(kernel, TAIL, centres, start, stop, at, h)
    n = len(centres)
    return (middle + moved) / n, (n - middle - moved) / n


@inner
def _reaches_zero(mixture: Mixture, at: float) -> bool:
    return mixture.is_reflected and at + mixture.centres[0] < REACH[mixture.kernel] * mixture.h


@inner
def mixture_split(mixture: Mixture, at: float) -> tuple[float, float]:
    """Return the mass at or below a point and the mass above it, each to full precision."""
    if mixture.is_reflected and at <= 0:
        return 0.0, 1.0
    below, above = split_in_window(mixture, at, *_kernels_in_reach(mixture, at))
    if _reaches_zero(mixture, at):
        reflected = split_in_window(mixture, -at, *_kernels_in_reach(mixture, -at))[0]
        return max(below - reflected, 0.0), min(above + reflected, 1.0)
    return below, above


@inner
def mixture_cdf(mixture: Mixture, points: Array, out: Array) -> None:
    """Write the CDF at many positive points. Small values may lose their relative precision."""
    centres, h, kernel, is_reflected = mixture
    if kernel >= GAUSSIAN or len(centres) > _FEW_FOR_MANY_POINTS:
        for i in range(len(points)):
            out[i] = mixture_split(mixture, points[i])[0]
        return
    out[: len(points)] = 0
    add_steps(kernel, centres, h, points, out)
    # Each mirror image lies below the point, except for its reflected mass that lies above it.
    n_reflected = _count_few(centres, h) if is_reflected else 0
    add_steps(kernel, centres[:n_reflected], -h, points, out)
    for i in range(len(points)):
        out[i] = (out[i] - n_reflected) / len(centres)


@inner
def mixture_density(mixture: Mixture, at: float) -> float:
    """Return the density at a point."""
    total = _summed_density(mixture, at)
    if _reaches_zero(mixture, at):
        total += _summed_density(mixture, -at)
    return total / (len(mixture.centres) * mixture.h)


@inner
def _summed_density(mixture: Mixture, at: float) -> float:
    start, _, stop = _kernels_in_reach(mixture, at)
    return kernel_sum(mixture.kernel, DENSITY, mixture.centres, start, stop, at, mixture.h)


@inner
def mixture_inverse(mixture: Mixture, below: float, above: float, floor: float) -> float:
    """Return the first point from `floor` on with mass `below` up to it and `above` beyond it.

    This is Newton's method, safeguarded by bisection.
    """
    centres, h, kernel, _ = mixture
    n = len(centres)
    at = centres[min(max(math.ceil(below * n - 1e-9) - 1, 0), n - 1)]
    if h == 0:
        return at
    reach = REACH[kernel] * h
    if kernel >= GAUSSIAN and min(below, above) < 1e-9:
        reach = np.inf if min(below, above) == 0 else 20 * reach
    low, high = max(at - reach, floor), at + reach
    if above == 0:
        return high
    if below == 0 or (low == floor and mixture_split(mixture, floor)[0] >= below):
        return low
    last_move = np.inf
    for _ in range(200):
        at_below, at_above = mixture_split(mixture, at)
        excess = at_below - below if below <= above else above - at_above
        if excess == 0:
            break
        low, high = (low, at) if excess > 0 else (at, high)
        # Bisect if Newton's step would leave the bracket, or would converge more slowly.
        move = -excess / mixture_density(mixture, at)
        is_newton = low <= at + move <= high and abs(move) <= last_move / 2
        if not is_newton:
            move = (low + high) / 2 - at
        at, last_move = at + move, abs(move)
        if last_move <= max((1e-7 if is_newton else 1e-10) * min(h, at - floor), 4e-16 * abs(at)):
            break
    return at
