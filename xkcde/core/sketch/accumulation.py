"""Adding values, or other sketches, to sketches."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, copied_slabs, float_type
from xkcde.core.compiler import compiled, in_place, inner, vectorised
from xkcde.core.fitting.block_fit import has_codes
from xkcde.core.numerics.precision import FLOAT_NOISE
from xkcde.core.series.coverage import has_dry_period
from xkcde.core.sketch.bins import HAS_DRY, SKETCH, add_counts, bin_of, octave_of
from xkcde.core.sketch.extreme_values import add_largest, add_smallest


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
