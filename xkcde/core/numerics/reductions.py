"""Sums and maxima for compiled code. numba takes ten times as long to compile NumPy's."""

from xkcde.core.arrays import Array
from xkcde.core.compiler import inner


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
