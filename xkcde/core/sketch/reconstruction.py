"""The sample that a sketch stands for. It is reconstructed when needed, a slab at a time.

The largest values were kept exactly. Of the others, only the count in each bin is known, and a
bin's values are placed within it in one of three ways:

- In the lowest bins, on the smallest distinct values, which were kept too.
- In a rounded record, on the multiples of its recording step.
- Otherwise, evenly spaced.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xkcde.core.arrays import Array, as_contiguous
from xkcde.core.bandwidths.rounding import lattice_step, recording_step
from xkcde.core.compiler import allocating, compiled, inner
from xkcde.core.numerics.elementary import sum_of
from xkcde.core.numerics.precision import FLOAT_NOISE
from xkcde.core.numerics.sorted_arrays import count_up_to
from xkcde.core.sketch.bins import N_BINS, N_SMALLEST, bin_of, lower_edge, octave_of, unpacked

# A level of a rounded record that is within this many steps of a bin's edge may have been put on
# either side of it by float32.
_ON_LEVEL = 0.01
_FINEST_STEP = 2e-4  # relative to a value. Any floats would seem to lie on a finer lattice.
_JUST_UNDER = 1 - 1e-9
_USUAL_COUNT = 16  # most bins hold no more values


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
        largest, smallest = as_contiguous(self.largest[rows]), as_contiguous(self.smallest[rows])
        _reconstruct(largest, smallest, unpacked(self.counts[rows]), cells, values)
        return values[:, *others]


def _longest(cells: Array) -> int:
    return int(np.fmax.reduce(cells["n_wet"], axis=None, initial=0))


@compiled
def _reconstruct(largest: Array, smallest: Array, counts: Array, cells: Array, out: Array) -> None:
    for row, group in np.ndindex(cells.shape):
        cell, sample = cells[row, group], out[row, group]
        n_wet = int(cell["n_wet"]) if cell["n_wet"] > 0 else 0
        n_kept = count_up_to(largest[row, group], np.inf)
        top = largest[row, group, max(n_kept - n_wet, 0) : n_kept]
        n_binned = n_wet - len(top)
        if n_binned:
            bottom = smallest[row, group, : count_up_to(smallest[row, group], np.inf)]
            _place_binned(counts[row, group], bottom, top, sample[:n_binned])
        for i, value in enumerate(top):
            sample[n_binned + i] = value
        sample[n_wet:] = np.nan
        # Single precision may have rounded the least of them down to the threshold.
        least = cell["wet_threshold"] * (1 + 2 * FLOAT_NOISE)
        sample[: count_up_to(sample, least)] = least


@inner
def _place_binned(counts: Array, bottom: Array, top: Array, out: Array) -> None:
    """Write the values below the `top` ones. `bottom` holds the smallest distinct values."""
    top_octave = octave_of(top[-1])
    n_known_bins = N_BINS  # in these, every distinct value is among `bottom`
    if len(bottom) == N_SMALLEST:
        n_known_bins = max(bin_of(bottom[-1], top_octave), 0)
    # Any counted values beyond the number of wet ones are dry noise, and get negative ranks.
    next_rank = len(out) + len(top) - int(sum_of(counts))
    step = 0.0
    for number in range(N_BINS):
        start = max(next_rank, 0)
        next_rank += counts[number]
        stop = min(next_rank, len(out))
        if number == n_known_bins and start < len(out):
            step = _recording_step(out[:start], bottom[-1], top)
        if stop <= start:
            continue
        values = out[start:stop]
        low = min(max(lower_edge(number, top_octave), bottom[0]), top[0])
        high = lower_edge(number + 1, top_octave)
        is_placed = False
        if number < n_known_bins:
            is_placed = _put_on_known(low, min(high * _JUST_UNDER, top[0]), bottom, values)
        elif step > 0:  # the top values may take the upper part of a bin, and its last level too
            is_placed = _put_on_levels(low, min(high, top[0] + step / 2), bottom[-1], step, values)
        if not is_placed:
            _space_evenly(low, min(high, top[0]), len(values), out[start:])
    out[count_up_to(out, top[0]) :] = top[0]


@allocating
def _recording_step(lowest: Array, recorded: float, top: Array) -> float:
    """Return the step to which the record was rounded, as its ends show it, or 0."""
    scratch = np.empty((2, len(lowest) + len(top)))
    step = recording_step(lowest, scratch) or lattice_step(top, scratch)
    if step < _FINEST_STEP * top[0]:
        return 0.0
    # A whole number of steps lies between two recorded values, which makes the step more precise.
    n_steps = (top[0] - recorded) / step
    if n_steps > 1 and abs(n_steps - np.rint(n_steps)) < 0.1:
        return step * n_steps / np.rint(n_steps)
    return step


@inner
def _put_on_known(low: float, high: float, known: Array, values: Array) -> bool:
    """Divide a bin's values evenly among the known distinct ones. Return whether it holds any."""
    distinct = known[count_up_to(known, low * _JUST_UNDER) : count_up_to(known, high)]
    if len(distinct) == 0:
        return False
    for i in range(len(values)):
        values[i] = distinct[i * len(distinct) // len(values)]
    return True


@inner
def _put_on_levels(low: float, high: float, recorded: float, step: float, values: Array) -> bool:
    """Divide a bin's values evenly among a rounded record's levels. Return whether it holds any.

    The levels lie a whole number of steps from a value that was `recorded`.
    """
    first = np.ceil((low - recorded) / step - _ON_LEVEL)
    n_levels = np.ceil((high - recorded) / step - _ON_LEVEL) - first
    if n_levels < 1 and first < (high - recorded) / step + _ON_LEVEL:  # just under the upper edge
        n_levels = 1
    if n_levels < 1:
        return False
    for i in range(len(values)):
        values[i] = recorded + step * (first + np.floor((i + 0.5) / len(values) * n_levels))
    return True


@inner
def _space_evenly(low: float, high: float, count: int, out: Array) -> None:
    """Write `count` values, and perhaps some more, which the next bins overwrite.

    Most bins hold a few values. A loop of one length for all of those halves the time.
    """
    gap = (high - low) / count
    for i in range(min(max(count, _USUAL_COUNT), len(out))):
        out[i] = low + (i + 0.5) * gap
