"""Compiled elementary functions: sums, powers, searches, the normal distribution and uniforms.

The library's take one value at a time, whereas these loops use vector instructions. The benchmark
`shortcuts` measures what each one saves. The sum and the maximum are here because numba takes ten
times as long to compile NumPy's.

Of the time of dependent draws, the normal quantile's table saves two thirds, and the CDF's a
quarter.

Each stream of uniforms is a SplitMix64 sequence (Steele, Lea and Flood, 2014), whose n-th number
can be had without the ones before it.
"""

import math
from statistics import NormalDist

import numpy as np

from xkcde.common.arrays import TIE, Array
from xkcde.common.compiler import allocating, compiled, inner, vectorised

_LOG_2 = math.log(2)
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_ROOT_OF_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LARGEST_LOG = 708.0
_EXP_SERIES = np.array([1 / math.factorial(order) for order in range(13)])
_ATANH_SERIES = 1 / np.arange(1, 20, 2)

# The quantile is tabulated against the square root of the probability, from this root to that of
# one half, and is then within 1e-10.
_LEAST_ROOT = 0.04
_N_INTERVALS = 2048
_SPACING = (math.sqrt(0.5) - _LEAST_ROOT) / _N_INTERVALS
# The CDF is tabulated between minus and plus this score, and is then within 1e-7.
_FARTHEST_TABULATED = 3.0
_CDF = np.array([NormalDist().cdf(z) for z in np.linspace(-1, 1, 4097) * _FARTHEST_TABULATED])

LARGEST_UNIFORM = 1 - 2.0**-53
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@vectorised
def exponentiate(values: Array) -> None:
    """Replace each x by exp(x), as 2ⁿ exp(r) with x = n log 2 + r.

    This saves a quarter of a monthly fit with the transform.
    """
    for i in range(len(values)):
        value = min(max(values[i], -_LARGEST_LOG), _LARGEST_LOG)
        doublings = np.rint(value * (1 / _LOG_2))
        rest = value - doublings * _LOG_2
        series = _EXP_SERIES[12]
        for order in range(11, -1, -1):
            series = series * rest + _EXP_SERIES[order]
        bits = np.int64(np.int32(doublings) + _EXPONENT_BIAS) << _MANTISSA_BITS
        values[i] = series * np.int64(bits).view(np.float64)


@vectorised
def take_logs(values: Array) -> None:
    """Replace each x by log(x), as n log 2 + 2 atanh(s) with x = 2ⁿ (1 + s) / (1 − s).

    Zero gives −709. This saves a tenth of a monthly SPI.
    """
    for i in range(len(values)):
        bits = np.float64(values[i]).view(np.int64)
        doublings = (bits - _ROOT_OF_HALF_BITS) >> _MANTISSA_BITS
        rest = np.int64(bits - (doublings << _MANTISSA_BITS)).view(np.float64)
        s = (rest - 1) / (rest + 1)
        series = _ATANH_SERIES[9]
        for order in range(8, -1, -1):
            series = series * (s * s) + _ATANH_SERIES[order]
        values[i] = np.int32(doublings) * _LOG_2 + 2 * s * series


@inner
def raise_to(values: Array, power: float) -> None:
    """Replace each positive value by its power."""
    take_logs(values)
    for i in range(len(values)):
        values[i] *= power
    exponentiate(values)


@inner
def cube_root(amount: float) -> float:
    """Do `np.cbrt` of an amount of 0 or more. This saves a sixth of a fit whose groups borrow."""
    if not 1e-200 < amount < 1e200:
        return amount ** (1 / 3)
    # Dividing the bits by three divides the exponent by three, which gives the root to within 4%.
    # Two steps of Halley's method then reach full precision.
    root = np.int64(np.float64(amount).view(np.int64) // 3 + 0x2A9F7893782DA1CE).view(np.float64)
    for _ in range(2):
        cube = root * root * root
        root *= (cube + 2 * amount) / (2 * cube + amount)
    return float(root)


@inner
def sum_of(values: Array) -> float:
    """Return the sum of a flat array."""
    total = 0.0
    for value in values:
        total += value
    return total


@inner
def max_of(values: Array) -> float:
    """Return the largest value of a flat array, or 0 if none is positive."""
    largest = 0.0
    for value in values:
        largest = value if value > largest else largest
    return largest


@inner
def count_up_to(ordered: Array, limit: float) -> int:
    """Count the sorted values that are at most `limit`. NaN sorts last and is never counted."""
    base, size = 0, len(ordered)
    while size > 1:
        half = size >> 1
        # Multiplying by the comparison avoids a branch that the processor could not predict.
        base += half * (ordered[np.uint64(base + half - 1)] <= limit)
        size -= half
    return base + (size == 1 and ordered[np.uint64(base)] <= limit)


@inner
def count_up_to_each(ordered: Array, a: float, b: float, c: float) -> tuple[int, int, int]:
    """Do `count_up_to` for three limits at once, so that their waits for memory overlap."""
    i = j = k = 0
    size = len(ordered)
    while size > 0:
        half = max(size >> 1, 1)
        i += half * (ordered[np.uint64(i + half - 1)] <= a)
        j += half * (ordered[np.uint64(j + half - 1)] <= b)
        k += half * (ordered[np.uint64(k + half - 1)] <= c)
        size -= half
    return i, j, k


@inner
def end_of_ties(ordered: Array, start: int) -> int:
    """Return where the run of equal values that begins at `start` stops."""
    stop = start + 1
    while stop < len(ordered) and ordered[stop] - ordered[stop - 1] <= TIE * ordered[stop]:
        stop += 1
    return stop


@inner
def order_statistic(ordered: Array, level: float) -> float:
    """Return a quantile by linear interpolation, with Hazen's plotting positions."""
    rank = min(max(level * len(ordered) - 0.5, 0.0), len(ordered) - 1.0)
    left = int(rank)
    right = min(left + 1, len(ordered) - 1)
    return ordered[left] + (rank - left) * (ordered[right] - ordered[left])


@allocating
def thinned(values: Array, most: int) -> Array:
    """Return evenly spaced order statistics of sorted values; all of them if they are few."""
    kept = np.empty(min(len(values), most))
    for i in range(len(kept)):
        kept[i] = values[int((i + 0.5) * len(values) / len(kept))]
    return kept


def median_of_known(values: Array) -> Array:
    """Return each row's median, leaving out NaN. `np.nanmedian` is slower, and warns."""
    ordered = np.sort(values, axis=1)
    n_known = np.count_nonzero(~np.isnan(values), axis=1)[:, None]
    middles = np.hstack([(n_known - 1) // 2, n_known // 2])
    return np.take_along_axis(ordered, middles, axis=1).mean(axis=1)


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


@inner
def branch(stream: np.uint64, position: int) -> np.uint64:
    """Return the 64 random bits at a position of a stream, which also name a new stream."""
    bits = stream + (np.uint64(position) + np.uint64(1)) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inner
def uniform(stream: np.uint64, position: int) -> float:
    """Return the number in (0, 1) at a position of a stream."""
    return (np.int64(branch(stream, position) >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def independent_uniforms(
    key: np.uint64, cells: Array, realizations: Array, draws: Array, out: Array
) -> None:
    """Fill (cell, realization, draw) with the numbers that belong to those positions."""
    for row in range(len(cells)):
        for r in range(len(realizations)):
            stream = branch(branch(key, cells[row]), realizations[r])
            series = out[row, r]
            for i in range(len(draws)):
                series[i] = uniform(stream, draws[i])
