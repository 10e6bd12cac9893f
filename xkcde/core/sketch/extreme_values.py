"""The largest and the smallest values of a sketch, which are kept exactly."""

from typing import Any

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import inner
from xkcde.core.numerics.sorted_arrays import count_up_to
from xkcde.core.sketch.bins import N_CANDIDATES, N_LARGEST, N_SMALLEST

_INFINITY_BITS = 0x7F800000


@inner
def add_largest(sketch: Any, values: Array) -> None:
    """List the values that may be among the largest, and prune the list whenever it is full."""
    candidates, entry_level = sketch["candidates"], sketch["entry_level"]
    count = np.uint64(sketch["n_candidates"])  # an unsigned index spares each look-up a test
    for i in range(len(values)):
        candidates[count] = values[i]
        count += np.uint64(values[i] > entry_level)  # this avoids an unpredictable branch
        if count == N_CANDIDATES:
            entry_level, count = _keep_largest(candidates), np.uint64(N_LARGEST)
    candidates[count:] = 0
    sketch["entry_level"], sketch["n_candidates"] = entry_level, count


@inner
def _keep_largest(candidates: Array) -> Any:
    """Move the `N_LARGEST` to the front, and return the least of them."""
    # Positive floats sort as their bits do, so a binary search on the bits finds the value exactly.
    low, high = 0, _INFINITY_BITS
    while low < high:
        middle = (low + high) >> 1
        is_too_low = _count_above(candidates, _from_bits(middle)) >= N_LARGEST
        low, high = (middle + 1, high) if is_too_low else (low, middle)
    least, count = _from_bits(low), np.uint64(0)
    for i in range(N_CANDIDATES):
        value = candidates[i]
        candidates[count] = value
        count += np.uint64(value > least)
    candidates[count:N_LARGEST] = least
    return least


@inner
def _from_bits(bits: int) -> Any:
    return np.int32(bits).view(np.float32)


@inner
def _count_above(candidates: Array, limit: Any) -> Any:
    count = np.int32(0)
    for i in range(N_CANDIDATES):
        count = np.int32(count + (candidates[i] > limit))
    return count


@inner
def add_smallest(sketch: Any, values: Array) -> None:
    """Put any values that are among the smallest distinct ones in their places."""
    smallest = sketch["smallest"]
    for i in range(len(values)):
        if values[i] < smallest[N_SMALLEST - 1]:
            _insert(smallest, values[i])


@inner
def _insert(smallest: Array, value: float) -> None:
    slot = count_up_to(smallest, value)
    if slot == 0 or smallest[slot - 1] != value:
        for i in range(len(smallest) - 1, slot, -1):
            smallest[i] = smallest[i - 1]
        smallest[slot] = value
