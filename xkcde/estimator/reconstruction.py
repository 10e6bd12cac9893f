"""The sample that a sketch stands for. It is reconstructed when needed, a slab at a time.

The largest values were kept exactly. Of the others, only the count in each bin is known, and a
bin's values are placed within it in one of three ways:

- In the lowest bins, on the smallest distinct values, which were kept too.
- In a rounded record, on the multiples of its recording step.
- Otherwise, evenly spaced.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xkcde.common.arrays import (
    FLOAT_NOISE,
    NOISE_FRACTION,
    Array,
    as_contiguous,
    safe_divide,
    slabs,
)
from xkcde.common.compiler import allocating, compiled, in_place, inner
from xkcde.common.numerics import count_up_to, sum_of
from xkcde.estimator.bandwidths import choose_bandwidths
from xkcde.estimator.cells import Fits, Method, Status, group_of
from xkcde.estimator.fitting import cells_to_fit, completed
from xkcde.estimator.rounding import lattice_step, recording_step
from xkcde.estimator.sketch import (
    N_BINS,
    N_LARGEST,
    N_SMALLEST,
    bin_of,
    lower_edge,
    new_sketches,
    octave_of,
    octaves_of,
    packed,
    unpacked,
)
from xkcde.estimator.years import COVERAGE, Calendar, judge_coverage

# A level of a rounded record that is within this many steps of a bin's edge may have been put on
# either side of it by float32.
_ON_LEVEL = 0.01
_FINEST_STEP = 2e-4  # relative to a value. Any floats would seem to lie on a finer lattice.
_JUST_UNDER = 1 - 1e-9
_USUAL_COUNT = 16  # most bins hold no more values

_COUNTERS = ("valid_by_month", "days_seen", "n_breaks")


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


def fit_sketches(sketches: Array, method: Method, given: Array | None) -> Samples:
    """Fit (cell, group) sketches as the samples that they stand for would be fitted."""
    cells = cells_to_fit(sketches.shape, method, given)
    largest = np.sort(sketches["candidates"])[..., -N_LARGEST:]
    largest = np.sort(np.where(largest > 0, largest, np.nan))
    smallest = np.where(sketches["smallest"] < np.inf, sketches["smallest"], np.nan)
    samples = Samples(largest, smallest, packed(sketches["counts"]), cells)
    _count(sketches, cells)
    for rows in slabs(len(cells), cells.shape[1] * samples.shape[2]):
        values, own = samples[rows], cells[rows]
        choose_bandwidths(values.reshape(-1, values.shape[2]), own.ravel(), method)
        own[:] = completed(Fits(values, own), method).cells
    return samples


def _count(sketches: Array, cells: Array) -> None:
    noise = NOISE_FRACTION * sketches["candidates"].max(axis=(1, 2)).astype(float)
    n_wet = np.empty(sketches.shape)
    _count_above(as_contiguous(sketches, sketches.dtype), noise, n_wet)
    n_valid = sketches["valid_by_month"].sum(axis=2)
    cells["n_wet"] = cells["n_centres"] = n_wet
    cells["n_valid"], cells["wet_fraction"] = n_valid, safe_divide(n_wet, n_valid, np.nan)
    cells["status"][(n_wet == 0) & (n_valid > 0)] |= Status.ALL_DRY
    cells["status"][n_valid == 0] |= Status.ALL_MISSING
    cells["status"][sketches["has_codes"] > 0] |= Status.MISSING_CODES


@in_place
def _count_above(sketches: Array, noise: Array, n_wet: Array) -> None:
    for row, group in np.ndindex(sketches.shape):
        sketch: Any = sketches[row, group]
        first = max(bin_of(float(noise[row]), sketch["top_octave"]) + 1, 0)
        n_wet[row, group] = sum_of(sketch["counts"][first:])


def count_sketched_years(
    sketches: Array, n_calendar_years: Array, calendars: Sequence[Calendar], cells: Array
) -> None:
    """Write the `n_years` and `month_bits` of (cell, group) sketches into their cells."""
    for group, calendar in enumerate(calendars):
        own, coverage = sketches[:, group], np.zeros(len(sketches), COVERAGE)
        bits = np.unpackbits(as_contiguous(own["days_seen"], np.int32).view(np.uint8), axis=1)
        coverage["days_seen"] = bits.reshape(len(own), 12, 32).sum(axis=2)
        coverage["valid_by_month"], coverage["n_breaks"] = own["valid_by_month"], own["n_breaks"]
        coverage["n_calendar_years"] = n_calendar_years[:, group]
        # A sketch keeps no count for each day, so the fullest is taken as the mean day, rounded up
        # to whole years.
        mean_day = safe_divide(coverage["valid_by_month"], coverage["days_seen"])
        each_year = np.fmax(np.rint(calendar.month_rates / calendar.days_in_month), 1)
        whole_years = np.ceil(mean_day / each_year) * each_year
        coverage["fullest_day"] = np.where(mean_day > each_year, whole_years, mean_day)
        with group_of(cells, group) as column:
            judge_coverage(coverage, np.arange(len(own)), calendar, column)


def saved_variables(samples: Samples, sketches: Array) -> dict[str, Array]:
    """Return the `wet_values` and the `SKETCH_FIELDS` of a compact fit."""
    ends = {name: sketches[name] for name in ("first_seconds", "last_seconds")}
    return {
        "wet_values": samples.largest,
        "smallest_values": samples.smallest,
        "wet_counts": samples.counts,
        **{name: sketches[name] for name in _COUNTERS},
        **{name: np.where(np.isinf(seconds), np.nan, seconds) for name, seconds in ends.items()},
    }


def sketches_of(samples: Samples, saved: Mapping[str, Array]) -> Array:
    """Undo `saved_variables`. Some cells of the saved fit may have been masked."""
    shape = samples.cells.shape
    first, last = (saved[name].reshape(shape) for name in ("first_seconds", "last_seconds"))
    sketches = new_sketches(samples.cells.shape)
    sketches["counts"] = unpacked(samples.counts)
    sketches["candidates"][..., :N_LARGEST] = np.nan_to_num(samples.largest)
    sketches["n_candidates"] = N_LARGEST
    sketches["smallest"] = np.nan_to_num(samples.smallest, nan=np.inf, posinf=np.inf)
    for name in _COUNTERS:
        sketches[name] = np.nan_to_num(saved[name]).reshape(sketches[name].shape)
    counted = np.where(sketches["days_seen"] > 0, sketches["valid_by_month"], 0).sum(axis=2)
    if (samples.cells["n_valid"] > counted).any():
        raise ValueError(
            "Only compact fits of one format can be updated, and this one was joined to others."
        )
    sketches["top_octave"] = octaves_of(sketches["candidates"].max(axis=-1))
    sketches["has_codes"] = samples.cells["status"] & Status.MISSING_CODES > 0
    sketches["first_seconds"] = np.where(np.isnan(first), np.inf, first)
    sketches["last_seconds"] = np.where(np.isnan(last), -np.inf, last)
    return sketches
