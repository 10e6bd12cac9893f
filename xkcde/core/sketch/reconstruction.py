"""The sample that a sketch stands for. It is reconstructed when needed, a slab at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xkcde.core.arrays import Array, as_contiguous
from xkcde.core.bandwidths.rounding import lattice_step, recording_step
from xkcde.core.compiler import allocating, compiled, inner
from xkcde.core.numerics.precision import FLOAT_NOISE
from xkcde.core.numerics.reductions import sum_of
from xkcde.core.numerics.sorted_arrays import count_up_to
from xkcde.core.sketch.bins import N_BINS, bin_of, lower_edge, octave_of, unpacked

# A level of a rounded record that is within this many steps of a bin's edge may have been put on
# either side of it by float32.
_ON_LEVEL = 0.01
_FINEST_STEP = 2e-4  # relative to a value. Any floats would seem to lie on a finer lattice.
_JUST_UNDER = 1 - 1e-9
_BATCH = 16  # most bins hold fewer values, and a loop of fixed length is several times as fast


@dataclass(frozen=True)
class Samples:
    """Acts as the (cell, group, rank) values of `Fits`, when it is indexed by a slice of cells."""

    largest: Array  # rising, then NaN
    smallest: Array
    counts: Array  # as `packed`
    cells: Array

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that all the values would have."""
        return *self.cells.shape, _longest(self.cells) + 1

    @property
    def dtype(self) -> np.dtype:
        """The type to which the values were rounded."""
        return np.dtype(np.float32)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, key: Any) -> Array:
        rows, *others = key if isinstance(key, tuple) else (key,)
        cells = as_contiguous(self.cells[rows], self.cells.dtype)
        values = np.empty((*cells.shape, _longest(cells) + 1))
        counts = unpacked(self.counts[rows])
        _fill_rows(
            as_contiguous(self.largest[rows]),
            as_contiguous(self.smallest[rows]),
            counts,
            cells,
            values,
        )
        return values[:, *others]


def _longest(cells: Array) -> int:
    return int(np.fmax.reduce(cells["n_wet"], axis=None, initial=0))


@compiled
def _fill_rows(largest: Array, smallest: Array, counts: Array, cells: Array, values: Array) -> None:
    for row, group in np.ndindex(cells.shape):
        cell, out = cells[row, group], values[row, group]
        n_wet = int(cell["n_wet"]) if cell["n_wet"] > 0 else 0
        top = largest[row, group, : count_up_to(largest[row, group], np.inf)]
        top = top[max(len(top) - n_wet, 0) :]
        n_binned = n_wet - len(top)
        out[n_wet:] = np.nan
        for i, value in enumerate(top):
            out[n_binned + i] = value
        if n_binned:
            _unbin(counts[row, group], smallest[row, group], top, out[:n_binned])
        # Single precision may have rounded the least of them down to the threshold.
        least = cell["wet_threshold"] * (1 + 2 * FLOAT_NOISE)
        for i in range(count_up_to(out, least)):
            out[i] = least


@allocating
def _unbin(counts: Array, smallest: Array, top: Array, out: Array) -> None:
    """Write the binned values below `top`, from the highest down. Any others are dry noise."""
    n_counted = int(sum_of(counts))
    if len(top) == 0 or n_counted < len(top) + len(out):
        raise ValueError(
            "This fit's wet_counts do not match its n_wet. A fit cannot be cut along wet_bin or "
            "wet_rank, averaged or interpolated: do that to the record or to the results."
        )
    known = smallest[: count_up_to(smallest, np.inf)]
    # In the lowest bins, every distinct value is known.
    n_known = N_BINS
    if len(known) == len(smallest):
        n_known = max(bin_of(known[-1], octave_of(top[-1])), 0)
    start = len(out) + len(top) - n_counted
    start = _fill_bins(counts[:n_known], 0, start, known, top, np.nan, out)
    step = _step_of(out[: max(start, 0)], known[-1], top) if start < len(out) else 0.0
    _fill_bins(counts, n_known, start, known, top, step, out)
    for i in range(count_up_to(out, top[0]), len(out)):
        out[i] = top[0]


@inner
def _fill_bins(
    counts: Array, first_bin: int, start: int, known: Array, top: Array, step: float, out: Array
) -> int:
    """Write the bins' values from `start` on, and return where they end.

    They go on the lattice of a positive `step`, on the `known` values if `step` is NaN, and are
    otherwise spaced evenly.
    """
    top_octave = octave_of(top[-1])
    for number in range(first_bin, len(counts)):
        first, start = max(start, 0), start + counts[number]
        stop = min(start, len(out))
        if stop <= first:
            continue
        low = min(max(lower_edge(number, top_octave), known[0]), top[0])
        high = lower_edge(number + 1, top_octave)
        if np.isnan(step) and _repeat(low, min(high * _JUST_UNDER, top[0]), known, out[first:stop]):
            continue
        # The top values may take the upper part of a bin, and its last level too.
        reach = min(high, top[0] + step / 2)
        if not (step > 0 and _put_on_levels(low, reach, known[-1], step, out[first:stop])):
            _spread(low, min(high, top[0]), stop - first, out[first:])
    return start


@allocating
def _step_of(lowest: Array, recorded: float, top: Array) -> float:
    """Return the step to which the record was rounded, as its ends show it, or 0."""
    scratch = np.empty((2, len(lowest) + len(top)))
    step = recording_step(lowest, scratch) or lattice_step(top, scratch)
    if step < _FINEST_STEP * top[0]:
        return 0.0
    n_steps = (top[0] - recorded) / step
    is_in_line = n_steps > 1 and abs(n_steps - np.rint(n_steps)) < 0.1
    return step * n_steps / np.rint(n_steps) if is_in_line else step


@inner
def _repeat(low: float, high: float, known: Array, out: Array) -> bool:
    """Divide a bin's values evenly among the known distinct ones. Return whether it holds any."""
    distinct = known[count_up_to(known, low * _JUST_UNDER) : count_up_to(known, high)]
    for i in range(len(out) if len(distinct) else 0):
        out[i] = distinct[i * len(distinct) // len(out)]
    return len(distinct) > 0


@inner
def _put_on_levels(low: float, high: float, recorded: float, step: float, out: Array) -> bool:
    """Divide a bin's values evenly among a rounded record's levels. Return whether it holds any."""
    first = np.ceil((low - recorded) / step - _ON_LEVEL)
    n_levels = np.ceil((high - recorded) / step - _ON_LEVEL) - first
    if n_levels < 1 and first < (high - recorded) / step + _ON_LEVEL:  # just under the upper edge
        n_levels = 1
    for i in range(len(out) if n_levels > 0 else 0):
        out[i] = recorded + step * (first + np.floor((i + 0.5) / len(out) * n_levels))
    return n_levels > 0


@inner
def _spread(low: float, high: float, count: int, out: Array) -> None:
    """Space `count` values evenly. It may write past them, where the next bin will overwrite."""
    gap = (high - low) / count
    for i in range(min((count + _BATCH - 1) // _BATCH * _BATCH, len(out))):
        out[i] = low + (np.int32(i) + 0.5) * gap
