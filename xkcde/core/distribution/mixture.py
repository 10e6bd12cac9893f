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

_FEW = 48  # to sum so many kernels is quicker than to search for those that matter


class Mixture(NamedTuple):
    """Kernels of bandwidth h. If `folded`, the mass below zero is reflected above it."""

    centres: Array
    h: float
    kernel: int
    folded: bool


@vectorised
def _count_few(centres: Array, limit: float) -> int:
    count = 0
    for i in range(len(centres)):
        count += centres[i] <= limit
    return count


@inner
def _window(mixture: Mixture, at: float) -> tuple[int, int, int]:
    """Return where the centres that matter start, pass `at`, and stop."""
    centres = mixture.centres
    reach = REACH[mixture.kernel] * mixture.h
    if mixture.kernel < UNIFORM and len(centres) <= _FEW:  # these fall to 0 at their edge
        return 0, _count_few(centres, at), len(centres)
    if mixture.kernel < GAUSSIAN:
        return count_up_to_each(centres, at - reach, at, at + reach)
    # Far from every centre, the nearest ones still decide the relative precision.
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
def _is_reflected(mixture: Mixture, at: float) -> bool:
    return mixture.folded and at + mixture.centres[0] < REACH[mixture.kernel] * mixture.h


@inner
def mixture_split(mixture: Mixture, at: float) -> tuple[float, float]:
    """Return the mass at or below a point and the mass above it, each to full precision."""
    if mixture.folded and at <= 0:
        return 0.0, 1.0
    below, above = split_in_window(mixture, at, *_window(mixture, at))
    if _is_reflected(mixture, at):
        reflected = split_in_window(mixture, -at, *_window(mixture, -at))[0]
        return max(below - reflected, 0.0), min(above + reflected, 1.0)
    return below, above


@inner
def mixture_cdf(mixture: Mixture, points: Array, out: Array) -> None:
    """Write the mass at or below many positive points, with no care for relative precision."""
    centres, h, kernel, folded = mixture
    if kernel >= GAUSSIAN or len(centres) > _FEW:
        for i in range(len(points)):
            out[i] = mixture_split(mixture, points[i])[0]
        return
    out[: len(points)] = 0
    add_steps(kernel, centres, h, points, out)
    # A kernel's mirror image has all its mass below a point, but for the part that is reflected.
    n_reflected = _count_few(centres, h) if folded else 0
    add_steps(kernel, centres[:n_reflected], -h, points, out)
    for i in range(len(points)):
        out[i] = (out[i] - n_reflected) / len(centres)


@inner
def mixture_density(mixture: Mixture, at: float) -> float:
    """Return the density at a point."""
    centres, h, kernel, _ = mixture
    total = 0.0
    for _side in range(1 + _is_reflected(mixture, at)):
        start, _, stop = _window(mixture, at)
        total += kernel_sum(kernel, DENSITY, centres, start, stop, at, h)
        at = -at
    return total / (len(centres) * h)


@inner
def mixture_inverse(mixture: Mixture, below: float, above: float, floor: float) -> float:
    """Return the first point from `floor` on with mass `below` up to it and `above` beyond it."""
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
        # Newton's step, unless it leaves the bracket or is slower than halving it.
        move = -excess / mixture_density(mixture, at)
        is_newton = low <= at + move <= high and abs(move) <= last_move / 2
        if not is_newton:
            move = (low + high) / 2 - at
        at, last_move = at + move, abs(move)
        if last_move <= max((1e-7 if is_newton else 1e-10) * min(h, at - floor), 4e-16 * abs(at)):
            break
    return at
