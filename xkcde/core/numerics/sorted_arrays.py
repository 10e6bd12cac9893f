"""Searches and order statistics of sorted arrays, which may end in NaN."""

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import allocating, inner
from xkcde.core.numerics.precision import TIE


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
