"""Elementary functions that are faster than the C library's, and accurate to about 1e-15.

The library's take one value at a time, whereas these loops use vector instructions. The benchmark
`shortcuts` measures what each one saves. The sum and the maximum are here because numba takes ten
times as long to compile NumPy's.
"""

import math

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import inner, vectorised

_LOG_2 = math.log(2)
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_ROOT_OF_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LARGEST_LOG = 708.0
_EXP_SERIES = np.array([1 / math.factorial(order) for order in range(13)])
_ATANH_SERIES = 1 / np.arange(1, 20, 2)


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
