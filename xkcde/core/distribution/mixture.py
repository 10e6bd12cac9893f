"""A mixture of equal kernels on sorted centres: its CDF, density and inverse."""

import math
from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import inner, vectorised
from xkcde.core.distribution.kernels import (
    DENSITY,
    GAUSSIAN,
    REACH,
    TAIL,
    UNIFORM,
    add_steps,
    kernel_sum,
)
from xkcde.core.numerics.sorted_arrays import count_up_to, count_up_to_each

# With few kernels, summing them all is faster than searching for those that overlap the point.
# These limits on their number were found by timing.
_FEW = 128  # for one point
_FEW_FOR_MANY_POINTS = 256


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
