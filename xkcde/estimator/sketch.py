"""What a sketch holds, and its bins.

Wet values are counted in bins of nearly equal ratio, which a float's leading bits number. The bins
are anchored at the octave of the largest value, so they suit any units. The bins, and the extremes
that are kept exactly, do not depend on the order in which values are added.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xkcde.common.arrays import FLOAT_NOISE, Array, as_contiguous, copied_slabs, float_type
from xkcde.common.compiler import compiled, in_place, inner, vectorised
from xkcde.common.numerics import count_up_to
from xkcde.estimator.cells import AMOUNT, Field
from xkcde.estimator.fitting import has_codes
from xkcde.estimator.years import has_dry_period

# These sizes keep a saved cell under 4 kB, and its quantiles within about 1% of the exact ones.
N_LARGEST = 319
N_SMALLEST = 16
N_CANDIDATES = 448  # the room in which the largest values are collected
_PER_OCTAVE = 64
_FINE_OCTAVES = 18
# Below the fine octaves, each has one bin, down to where a value is mere noise beside the largest.
_COARSE_OCTAVES = 24
N_BINS = _COARSE_OCTAVES + _FINE_OCTAVES * _PER_OCTAVE
_OCTAVE_SHIFT = 23  # the bits of a float32 below its exponent
_BIN_SHIFT = 17  # and those below its bin
_WORD = 2**16
HAS_DRY = -1

MONTH_OF_YEAR = "calendar_month"
# A compact fit's `wet_values` are only the largest. It saves these variables too.
UPDATE_FIELDS = (
    Field("valid_by_month", "Number of periods with a value", "1", np.int32, {MONTH_OF_YEAR: 12}),
    Field(
        "days_seen",
        "Days of the month that have a value, as bits",
        None,
        np.int32,
        {MONTH_OF_YEAR: 12},
    ),
    Field(
        "n_breaks", "Number of interruptions of a record that is never dry; else -1", "1", np.int32
    ),
    Field("first_seconds", "Seconds from 1970 to the first period with a value"),
    Field("last_seconds", "Seconds from 1970 to the last period with a value"),
)
SKETCH_FIELDS = (
    Field(
        "smallest_values",
        "Smallest distinct wet amounts",
        AMOUNT,
        np.float32,
        {"small_rank": N_SMALLEST},
    ),
    Field(
        "wet_counts",
        "Number of wet periods in each bin, modulo 65536",
        "1",
        np.int16,
        {"wet_bin": N_BINS + 1},
    ),
    *UPDATE_FIELDS,
)

SKETCH = np.dtype(
    [
        ("counts", np.int32, N_BINS),
        ("candidates", np.float32, N_CANDIDATES),  # the largest values and some others, then zeros
        ("n_candidates", np.int32),
        ("entry_level", np.float32),  # the value that a new candidate must exceed
        ("smallest", np.float32, N_SMALLEST),  # distinct and rising, filled up with infinity
        ("valid_by_month", np.int32, 12),
        ("days_seen", np.int32, 12),  # a bit for each day of each month
        ("n_breaks", np.int32),  # `HAS_DRY` once the record has had a dry period
        ("top_octave", np.int32),
        ("has_codes", np.int32),
        ("first_seconds", np.float64),  # when the first and the last valid step begin
        ("last_seconds", np.float64),
    ]
)

_INFINITY_BITS = 0x7F800000


def new_sketches(shape: tuple[int, ...]) -> Array:
    """Return sketches of no values."""
    sketches = np.zeros(shape, SKETCH)
    sketches["smallest"] = sketches["first_seconds"] = np.inf
    sketches["last_seconds"] = -np.inf
    return sketches


def packed(counts: Array) -> Array:
    """Return the counts in 16 bits each, and then whether they had to be paired for that.

    Where a count is too large, neighbouring bins are joined, and share the bits of their sum. The
    words are stored as signed, since netCDF 3 has no unsigned type.
    """
    is_paired = counts.max(axis=-1, keepdims=True) >= _WORD
    words = np.concatenate([counts, is_paired], axis=-1).astype(np.uint16)
    rows = is_paired[..., 0]
    sums = counts[rows][:, ::2] + counts[rows][:, 1::2]
    words[rows, :-1:2], words[rows, 1::2] = np.divmod(sums, _WORD)
    return words.view(np.int16)


def unpacked(words: Array) -> Array:
    """Undo `packed`, sharing a pair's sum evenly. Masked cells get no counts."""
    counts = (np.nan_to_num(words) if words.dtype.kind == "f" else words).astype(np.int32)
    counts &= _WORD - 1
    rows = counts[..., -1] > 0
    sums = counts[rows, :-1:2] * _WORD + counts[rows, 1::2]
    counts[rows, :-1:2], counts[rows, 1::2] = sums - sums // 2, sums // 2
    return as_contiguous(counts[..., :-1], np.int32)


def octaves_of(values: Array) -> Array:
    """Do `octave_of` for an array."""
    return np.asarray(values, np.float32).view(np.int32) >> _OCTAVE_SHIFT


@inner
def octave_of(value: float) -> int:
    """Return the exponent of a value that is not negative, as single precision holds it."""
    return int(np.float32(value).view(np.int32) >> _OCTAVE_SHIFT)


@inner
def bin_of(value: float, top_octave: int) -> int:
    """Return a value's bin, which is negative if it is too small for any."""
    first_fine = (top_octave + 1 - _FINE_OCTAVES) * _PER_OCTAVE
    fine = int(np.float32(value).view(np.int32) >> _BIN_SHIFT) - first_fine
    return _COARSE_OCTAVES + (fine if fine >= 0 else fine >> _OCTAVE_SHIFT - _BIN_SHIFT)


@inner
def lower_edge(number: int, top_octave: int) -> float:
    """Return the least value of a bin."""
    first_fine = (top_octave + 1 - _FINE_OCTAVES) * _PER_OCTAVE
    fine = (number - _COARSE_OCTAVES) * (1 if number >= _COARSE_OCTAVES else _PER_OCTAVE)
    return float(np.int32(max(first_fine + fine, 0) << _BIN_SHIFT).view(np.float32))


@inner
def add_counts(counts: Array, top_octave: int, total: Array, total_octave: int) -> None:
    """Move counts into a `total` that is anchored as high or higher. It may be the same array."""
    for number in range(N_BINS):
        count, counts[number] = counts[number], 0
        target = bin_of(lower_edge(number, top_octave), total_octave) if count else -1
        if target >= 0:
            total[target] += count


class StepDates(NamedTuple):
    """Where in time the steps of a record lie."""

    groups: Array  # −1 for none
    slots: Array  # as in `Calendar`
    seconds: Array  # at which each begins
    is_consecutive: Array


class _Runs(NamedTuple):
    """Stretches of steps that are within one group and month, and in order of time."""

    edges: Array
    days: Array  # the days of the month that each one has, as bits


def add_records(
    sketches: Array,
    records: Array,
    dates: StepDates,
    threshold: float,
    clean: Callable[[Array], Array],
) -> Array:
    """Return the (cell, group) sketches with (cell, step) records added. `clean` masks codes."""
    added = np.empty_like(sketches)
    dates = StepDates(*(as_contiguous(each, np.int64) for each in dates))
    months = dates.slots // 31
    is_new_run = (
        (np.diff(dates.groups) != 0) | (np.diff(months) != 0) | (np.diff(dates.seconds) < 0)
    )
    edges = np.concatenate([[0], np.flatnonzero(is_new_run) + 1, [len(months)]])
    days_of_runs = np.bitwise_or.reduceat(1 << dates.slots % 31, edges[:-1])
    runs = _Runs(edges, days_of_runs)
    # The cutoff is rounded to float32 as the values are, so that a value at it stays dry.
    cutoff, wet = np.float32(threshold * (1 + FLOAT_NOISE)), np.empty(len(months), np.float32)
    for rows, raw in copied_slabs(records, float_type(records.dtype)):
        masked = clean(raw)
        before = as_contiguous(sketches[rows], SKETCH)
        _add_rows(before, as_contiguous(masked, np.float32), runs, dates, cutoff, wet, added[rows])
        if masked is not raw:
            groups = [dates.groups == group for group in range(sketches.shape[1])]
            added["has_codes"][rows] |= has_codes(raw, masked, groups)
    return added


@in_place
def _add_rows(
    before: Array,
    records: Array,
    runs: _Runs,
    dates: StepDates,
    cutoff: Any,
    wet: Array,
    sketches: Array,
) -> None:
    for row in range(len(records)):
        for group in range(before.shape[1]):  # copying it here brings it into the cache
            sketches[row, group] = before[row, group]
        _add_row(records[row], runs, dates, cutoff, sketches[row], wet)
        _count_breaks(records[row], dates, sketches[row])


@inner
def _add_row(
    record: Array, runs: _Runs, dates: StepDates, cutoff: Any, sketches: Array, wet: Array
) -> None:
    n_wet = np.uint64(0)
    for run in range(len(runs.days)):
        start, stop = runs.edges[run], runs.edges[run + 1]
        group, values = dates.groups[start], record[start:stop]
        if group < 0:
            continue
        sketch = sketches[group]
        n_valid = _count_valid(values)
        if n_valid:
            month = dates.slots[start] // 31
            sketch["valid_by_month"][month] += n_valid
            is_whole = n_valid == len(values)
            days = (
                runs.days[run] if is_whole else _days_with_values(values, dates.slots[start:stop])
            )
            sketch["days_seen"][month] |= days
            _note_first_and_last(sketch, values, dates.seconds[start:stop])
        # Every value is written, but only a wet one advances the count and so is kept. That is
        # faster than an `if`, whose outcome the processor could not predict.
        for i in range(len(values)):
            wet[n_wet] = values[i]
            n_wet += np.uint64(values[i] > cutoff)
        if stop == len(record) or dates.groups[stop] != group:
            _add_wet(sketch, wet[:n_wet])
            n_wet = np.uint64(0)


@inner
def _days_with_values(values: Array, slots: Array) -> int:
    days = 0
    for i in range(len(values)):
        days |= int(values[i] == values[i]) << slots[i] % 31
    return days


@inner
def _count_breaks(record: Array, dates: StepDates, sketches: Array) -> None:
    """Count the values that resume an interrupted record, for as long as it has never been dry."""
    if sketches[0]["n_breaks"] == HAS_DRY or has_dry_period(record):
        for sketch in sketches:
            sketch["n_breaks"] = HAS_DRY
        return
    for i in range(len(record)):
        if dates.groups[i] >= 0 and not math.isnan(record[i]):
            sketch = sketches[dates.groups[i]]
            resumes = not dates.is_consecutive[i] or (i > 0 and math.isnan(record[i - 1]))
            sketch["n_breaks"] += resumes and dates.seconds[i] > sketch["first_seconds"]


@vectorised
def _count_valid(values: Array) -> int:
    count = 0
    for i in range(len(values)):
        count += values[i] == values[i]
    return count


@inner
def _note_first_and_last(sketch: Any, values: Array, seconds: Array) -> None:
    first, last = 0, len(values) - 1
    while values[first] != values[first]:
        first += 1
    while values[last] != values[last]:
        last -= 1
    sketch["first_seconds"] = min(sketch["first_seconds"], seconds[first])
    sketch["last_seconds"] = max(sketch["last_seconds"], seconds[last])


@inner
def _add_wet(sketch: Any, wet: Array) -> None:
    add_largest(sketch, wet)
    add_smallest(sketch, wet)
    octave = 0
    for i in range(len(wet)):
        octave = max(octave, octave_of(wet[i]))
    counts, top_octave = sketch["counts"], _anchor_at(sketch, octave)
    for i in range(len(wet)):
        number = bin_of(wet[i], top_octave)
        if number >= 0:
            counts[np.uint64(number)] += 1


@inner
def _anchor_at(sketch: Any, octave: int) -> int:
    """Move the bins up to an octave, if they do not reach it. Return their top octave."""
    if octave > sketch["top_octave"]:
        add_counts(sketch["counts"], sketch["top_octave"], sketch["counts"], octave)
        sketch["top_octave"] = octave
    return sketch["top_octave"]


def merged(first: Array, second: Array) -> Array:
    """Return the sketches of both samples together."""
    total = np.array(first, SKETCH, order="C")
    _merge(total.ravel(), np.array(second, SKETCH, order="C").ravel())
    total["valid_by_month"] += second["valid_by_month"]
    total["days_seen"] |= second["days_seen"]
    total["has_codes"] |= second["has_codes"]
    has_dry = (np.minimum(first["n_breaks"], second["n_breaks"]) == HAS_DRY).any(
        axis=1, keepdims=True
    )
    total["n_breaks"] = np.where(has_dry, HAS_DRY, first["n_breaks"] + second["n_breaks"])
    total["first_seconds"] = np.minimum(first["first_seconds"], second["first_seconds"])
    total["last_seconds"] = np.maximum(first["last_seconds"], second["last_seconds"])
    return total


@compiled
def _merge(totals: Array, others: Array) -> None:
    for i in range(len(totals)):
        total, other = totals[i], others[i]
        top_octave = _anchor_at(total, other["top_octave"])
        add_counts(other["counts"], other["top_octave"], total["counts"], top_octave)
        add_largest(total, other["candidates"])
        add_smallest(total, other["smallest"])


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
