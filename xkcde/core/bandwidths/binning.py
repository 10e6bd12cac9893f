"""The grid of the BGK rule: 2¹⁴ bins over twice the range, with the values in its middle half."""

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import allocating, compiled, inner, vectorised

BINS = 2**14
# Frequencies (or lags) this close are pooled, which moves a bandwidth by about 0.01%.
BAND_EDGES = np.unique(np.geomspace(1, BINS, 490).round()).astype(np.int64)

_COARSEST = 2**9
# Detail at some scale counts as structure when it has this many times the energy of sampling
# noise. That is on the safe side: a root of the BGK equation at that scale takes about 2.5 times.
_STRUCTURE = 1.5
_BINS_ACROSS_STRUCTURE = 32  # which keeps the bandwidth within 0.5% of that from the full grid


@allocating
def _bin_offsets(values: Array, step: float) -> Array:
    """Return the bin of each value, counted from that of the smallest."""
    lowest = values[0]
    per_amount = (BINS / 2) / (values[-1] - lowest)
    # Rounded values can lie exactly on edges, where float noise would decide their bin.
    nudge = 2e-3 if step > 0 else 1e-9
    offsets = np.empty(len(values), np.uint32)
    for i in range(len(values)):
        offsets[i] = np.int32((values[i] - lowest) * per_amount + nudge)
    return offsets


@inner
def _count_runs(offsets: Array, counts: Array) -> None:
    """Count sorted offsets into empty bins. Storing each run's length is faster than adding 1s."""
    before, run = offsets[0], np.int64(0)
    for i in range(len(offsets)):
        run = (run & -np.int64(offsets[i] == before)) + 1
        before = offsets[i]
        counts[before] = run


@vectorised
def _merge_pairs(counts: Array, merged: Array, size: int) -> float:
    """Sum neighbouring bins into `merged`, and return the energy of their differences."""
    energy = np.float32(0)
    for i in range(size):
        left, right = counts[np.uint64(2 * i)], counts[np.uint64(2 * i + 1)]
        merged[np.uint64(i)] = left + right
        energy += (left - right) * (left - right)
    return float(energy)


@compiled
def sufficient_bins(values: Array, counts: Array, steps: Array) -> Array:
    """Return for each row the coarsest grid that resolves all but its sampling noise.

    The test is the energy of the Haar wavelet detail at each scale, which for noise is the
    number of values.
    """
    sizes = np.empty(len(values), np.int64)
    fine, merged = np.empty(BINS // 2 + 1, np.float32), np.empty(BINS // 2 + 1, np.float32)
    for row in range(len(values)):
        fine[:] = 0
        _count_runs(_bin_offsets(values[row, : counts[row]], steps[row]), fine)
        largest = fine[BINS // 2] ** 2
        blocks = BINS // 2
        while blocks * _BINS_ACROSS_STRUCTURE > _COARSEST:
            if _merge_pairs(fine, merged, blocks // 2) + largest > _STRUCTURE * counts[row]:
                break
            fine, merged = merged, fine
            blocks //= 2
        sizes[row] = min(blocks * _BINS_ACROSS_STRUCTURE, BINS)
    return sizes


@compiled
def histograms(values: Array, counts: Array, steps: Array, rows: Array, size: int) -> Array:
    """Bin the given rows. On a coarser grid, each fine bin is shared between two neighbours."""
    binned = np.zeros((len(rows), size), np.float32)
    for i, row in enumerate(rows):
        offsets = _bin_offsets(values[row, : counts[row]], steps[row])
        middle = binned[i, size // 4 - 1 :]
        if size == BINS:
            _count_runs(offsets, middle[1:])
        else:
            for offset in offsets:
                position = (offset + 0.5) * (size / BINS) + 0.5
                left = int(position)
                middle[left] += left + 1 - position
                middle[left + 1] += position - left
    return binned
