"""Droughts as runs of an index (Yevjevich, 1967; McKee and others, 1993)."""

import math

import numpy as np

from xkcde.common.arrays import Array, copied_slabs
from xkcde.common.compiler import in_place

RUN_FIELDS = ("first", "last", "severity", "peak", "is_cut_short")


def worst_runs(
    indices: Array, follows: Array, n: int, onset: float, end: float
) -> tuple[Array, Array]:
    """Return each row's `n` most severe runs by (cell, run, field), and its number of runs.

    `follows` tells whether each step comes straight after the one before. Runs that a cell lacks
    are NaN, and so is the count of a cell without values.
    """
    worst, counts = np.full((len(indices), n, len(RUN_FIELDS)), np.nan), np.empty(len(indices))
    for rows, slab in copied_slabs(indices, np.float64):
        _find_runs(slab, follows, onset, end, worst[rows], counts[rows])
        counts[rows][np.isnan(slab).all(axis=1)] = np.nan
    return worst, counts


@in_place
def _find_runs(
    indices: Array, follows: Array, onset: float, end: float, worst: Array, counts: Array
) -> None:
    n_steps = indices.shape[1]
    for row in range(len(indices)):
        index, kept, count, stop = indices[row], worst[row], 0, 0
        for first in range(n_steps):
            if first < stop or not index[first] < end:
                continue
            stop, severity, peak = first + 1, -index[first], index[first]
            while stop < n_steps and follows[stop] and index[stop] < end:
                severity -= index[stop]
                peak = min(peak, index[stop])
                stop += 1
            if peak > onset:
                continue
            has_start = first > 0 and follows[first] and not math.isnan(index[first - 1])
            has_end = stop < n_steps and follows[stop] and not math.isnan(index[stop])

            # Milder runs move down the list, and the last may fall off it.
            rank = min(count, len(kept))
            count += 1
            while rank > 0 and kept[rank - 1, 2] < severity:
                if rank < len(kept):
                    for field in range(kept.shape[1]):
                        kept[rank, field] = kept[rank - 1, field]
                rank -= 1
            if rank < len(kept):
                kept[rank, 0], kept[rank, 1] = first, stop - 1
                kept[rank, 2], kept[rank, 3] = severity, peak
                kept[rank, 4] = not (has_start and has_end)
        counts[row] = count
