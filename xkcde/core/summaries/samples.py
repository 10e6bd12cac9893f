"""The sample that a summary stands for. It is made afresh when needed, a slab at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xkcde.core.amounts.values import FLOAT_NOISE, count_up_to
from xkcde.core.bandwidths.rounding import lattice_step, recording_step
from xkcde.core.jit import Array, allocating, compiled, inner, plain
from xkcde.core.summaries.bins import lower_edge, octave_of, unpacked

_ON_LEVEL = 0.01  # of a step: single precision puts a level this near a bin's edge on either side
_FINEST_STEP = 2e-4  # of a value: any floats seem to lie on a finer lattice
_JUST = 1 - 1e-9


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

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, key: Any) -> Array:
        rows, *others = key if isinstance(key, tuple) else (key,)
        cells = plain(self.cells[rows], self.cells.dtype)
        values = np.empty((*cells.shape, _longest(cells) + 1))
        counts = unpacked(self.counts[rows])
        _fill_rows(plain(self.largest[rows]), plain(self.smallest[rows]), counts, cells, values)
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
    """Write the highest of the values that are not in `top`. Any others are noise, and so dry."""
    if len(top) == 0 or counts.sum() < len(top) + len(out):
        raise ValueError(
            "This fit's wet_counts do not match its n_wet. A fit cannot be cut along wet_bin or "
            "wet_rank, averaged or interpolated: do that to the record or to the results."
        )
    top_octave = octave_of(top[-1])
    known = smallest[: count_up_to(smallest, np.inf)]
    known_up_to = known[-1] if len(known) == len(smallest) else np.inf
    start, step, is_past_known = len(out) + len(top) - counts.sum(), 0.0, False
    for number, count in enumerate(counts):
        first, start = min(max(start, 0), len(out)), start + count
        own = out[first : min(max(start, 0), len(out))]
        if len(own) == 0:
            continue
        low, high = lower_edge(number, top_octave), lower_edge(number + 1, top_octave)
        if high > known_up_to and not is_past_known:
            step, is_past_known = _step_of(out[:first], known[-1], top), True
        low = min(max(low, known[0]), top[0])
        if not is_past_known:
            distinct = known[
                count_up_to(known, low * _JUST) : count_up_to(known, min(high * _JUST, top[0]))
            ]
            if len(distinct):
                _repeat(distinct, own)
                continue
        # The top values may take the upper part of a bin, and its last level too.
        if not (step and _put_on_levels(low, min(high, top[0] + step / 2), known[-1], step, own)):
            _spread(low, min(high, top[0]), own)
    for i in range(count_up_to(out, top[0]), len(out)):
        out[i] = top[0]


@allocating
def _step_of(lowest: Array, recorded: float, top: Array) -> float:
    """Return the step to which the record was rounded, as its ends show it, or 0."""
    step = recording_step(lowest) or lattice_step(top)
    if step < _FINEST_STEP * top[0]:
        return 0.0
    n_steps = (top[0] - recorded) / step
    is_in_line = n_steps > 1 and abs(n_steps - np.rint(n_steps)) < 0.1
    return step * n_steps / np.rint(n_steps) if is_in_line else step


@inner
def _repeat(distinct: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = distinct[i * len(distinct) // len(out)]


@inner
def _put_on_levels(low: float, high: float, recorded: float, step: float, out: Array) -> bool:
    """Share values evenly between the levels of a rounded record, if a bin holds any."""
    first = np.ceil((low - recorded) / step - _ON_LEVEL)
    n_levels = np.ceil((high - recorded) / step - _ON_LEVEL) - first
    for i in range(len(out) if n_levels > 0 else 0):
        out[i] = recorded + step * (first + np.floor((i + 0.5) / len(out) * n_levels))
    return n_levels > 0


@inner
def _spread(low: float, high: float, out: Array) -> None:
    gap = (high - low) / len(out)
    for i in range(len(out)):
        out[i] = low + (i + 0.5) * gap
