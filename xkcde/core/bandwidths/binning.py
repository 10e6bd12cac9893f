"""The grid of the BGK rule: 2¹⁴ bins over twice the range, with the values in its middle half."""

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import in_place, inner, vectorised

BINS = 2**14
N_USED = BINS // 2 + 1  # from the bin of the smallest value to that of the largest

_COARSEST = 2**9
# Detail at some scale counts as structure when it has this many times the energy of sampling
# noise. That is on the safe side: a root of the BGK equation at that scale takes about 2.5 times.
_STRUCTURE = 1.5
_BINS_ACROSS_STRUCTURE = 32  # which keeps the bandwidth within 0.5% of that from the full grid
SHARPEST = BINS // 2 * _BINS_ACROSS_STRUCTURE


def fine_histograms(values: Array, counts: Array, steps: Array, length: int) -> tuple[Array, Array]:
    """Return each row's coarsest sufficient grid, and the counts of those that need all `BINS`.

    Rows with the sharpest detail ask for up to `SHARPEST` bins. The counts start at the smallest
    value's bin, and are filled up with zeros to this `length`.
    """
    sizes, binned = np.empty(len(values), np.int64), np.empty((len(values), length), np.float32)
    merged, offsets = np.empty((2, N_USED), np.float32), np.empty(values.shape[1], np.uint32)
    n_fine = _bin_finely(values, counts, steps, offsets, merged, sizes, binned)
    return sizes, binned[:n_fine]


def histograms(values: Array, counts: Array, steps: Array, rows: Array, size: int) -> Array:
    """Bin the given rows. On a coarser grid, each fine bin is shared between two neighbours."""
    binned = np.zeros((len(rows), size), np.float32)
    _bin_linearly(values, counts, steps, rows, np.empty(values.shape[1], np.uint32), binned)
    return binned


@inner
def _find_offsets(values: Array, step: float, offsets: Array) -> None:
    """Write the bin of each value, counted from that of the smallest."""
    lowest = values[0]
    per_amount = (BINS / 2) / (values[-1] - lowest)
    # Rounded values can lie exactly on edges, where float noise would decide their bin.
    nudge = 2e-3 if step > 0 else 1e-9
    for i in range(len(values)):
        offsets[i] = np.int32((values[i] - lowest) * per_amount + nudge)


@in_place
def _bin_finely(
    values: Array,
    counts: Array,
    steps: Array,
    offsets: Array,
    merged: Array,
    sizes: Array,
    binned: Array,
) -> int:
    n_fine = 0
    for row in range(len(values)):
        fine = binned[n_fine]
        for i in range(len(fine)):
            fine[i] = 0
        _find_offsets(values[row, : counts[row]], steps[row], offsets)
        # The offsets are sorted, and storing each run's length is faster than adding 1s.
        before, run = offsets[0], np.int64(0)
        for i in range(counts[row]):
            run = (run & -np.int64(offsets[i] == before)) + 1
            before = offsets[i]
            fine[before] = run
        sizes[row] = _sufficient_bins(fine, counts[row], merged[0], merged[1])
        n_fine += sizes[row] >= BINS
    return n_fine


@vectorised
def _sufficient_bins(counts: Array, n_values: int, merged: Array, spare: Array) -> int:
    """Return the coarsest grid that resolves all but the sampling noise in some fine counts.

    The test is the energy of the Haar wavelet detail at each scale, which for noise is the
    number of values.
    """
    of_largest, size = counts[N_USED - 1] * counts[N_USED - 1], BINS // 2
    while size * _BINS_ACROSS_STRUCTURE > _COARSEST:
        energy = of_largest
        for i in range(size // 2):
            left, right = counts[np.uint64(2 * i)], counts[np.uint64(2 * i + 1)]
            merged[np.uint64(i)] = left + right
            energy += (left - right) * (left - right)
        if energy > _STRUCTURE * n_values:
            break
        counts, merged, spare, size = merged, spare, merged, size // 2
    return size * _BINS_ACROSS_STRUCTURE


@in_place
def _bin_linearly(
    values: Array, counts: Array, steps: Array, rows: Array, offsets: Array, binned: Array
) -> None:
    size = binned.shape[1]
    for i in range(len(rows)):
        row = rows[i]
        _find_offsets(values[row, : counts[row]], steps[row], offsets)
        for rank in range(counts[row]):
            position = (offsets[rank] + 0.5) * (size / BINS) + (size / 4 - 0.5)
            left = np.int64(position)
            binned[i, left] += left + 1 - position
            binned[i, left + 1] += position - left


def autocorrelations(binned: Array, rows: Array, n_lags: int) -> Array:
    """Return the sums of products at the first lags, for some rows of `fine_histograms`."""
    sums = np.empty((len(rows), n_lags))
    _autocorrelate(binned, rows, sums)
    return sums


@in_place
def _autocorrelate(binned: Array, rows: Array, sums: Array) -> None:
    for i in range(len(rows)):
        for lag in range(sums.shape[1]):
            sums[i, lag] = _dot(binned[rows[i], :N_USED], binned[rows[i], lag:])


@vectorised
def _dot(first: Array, second: Array) -> np.float32:
    total = np.float32(0)
    for i in range(len(first)):
        total += first[i] * second[i]
    return total
