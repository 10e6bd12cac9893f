"""Adding values, or other summaries, to summaries."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, copied_slabs, float_type
from xkcde.core.compiler import compiled, inner, vectorised
from xkcde.core.numerics.precision import FLOAT_NOISE
from xkcde.core.sketch.bins import SUMMARY, add_counts, bin_of, octave_of
from xkcde.core.sketch.extreme_values import note_large, note_small


class When(NamedTuple):
    """Each step's group (−1 for none), its month from 0, and the second at which it begins."""

    groups: Array
    months: Array
    seconds: Array


def add_records(
    summaries: Array, records: Array, when: When, threshold: float, clean: Callable[[Array], Array]
) -> Array:
    """Return (cell, group) summaries with (cell, step) records added. `clean` masks the missing."""
    added = np.empty_like(summaries)
    when = When(*(as_contiguous(each, np.int64) for each in when))
    is_new_run = (
        (np.diff(when.groups) != 0) | (np.diff(when.months) != 0) | (np.diff(when.seconds) < 0)
    )
    edges = np.concatenate([[0], np.flatnonzero(is_new_run) + 1, [len(when.groups)]])
    # The same rounding as the values', which stays on the dry side of the exact cutoff.
    cutoff = np.float32(threshold * (1 + FLOAT_NOISE))
    for rows, raw in copied_slabs(records, float_type(records.dtype)):
        masked = clean(raw)
        before = as_contiguous(summaries[rows], SUMMARY)
        _add_rows(before, as_contiguous(masked, np.float32), edges, when, cutoff, added[rows])
        if masked is not raw:
            is_coded = np.isnan(masked) & ~np.isnan(raw)
            for group in range(summaries.shape[1]):
                added["has_codes"][rows, group] |= is_coded[:, when.groups == group].any(axis=1)
    return added


@compiled
def _add_rows(
    before: Array, records: Array, edges: Array, when: When, cutoff: Any, summaries: Array
) -> None:
    wet = np.empty(records.shape[1], np.float32)
    for row in range(len(records)):
        for group in range(before.shape[1]):  # copying it here brings it into the cache
            summaries[row, group] = before[row, group]
        _add_row(records[row], edges, when, cutoff, summaries[row], wet)


@inner
def _add_row(
    record: Array, edges: Array, when: When, cutoff: Any, summaries: Array, wet: Array
) -> None:
    """Add runs of steps, each within one group and month, and in order of time."""
    n_wet = np.uint64(0)
    for run in range(len(edges) - 1):
        start, stop = edges[run], edges[run + 1]
        group, values = when.groups[start], record[start:stop]
        if group < 0:
            continue
        summary = summaries[group]
        n_valid = _count_valid(values)
        if n_valid:
            summary["valid_by_month"][when.months[start]] += n_valid
            _note_ends(summary, values, when.seconds[start:stop])
        # The wet values are listed first, for a branch on them could not be predicted.
        for i in range(len(values)):
            wet[n_wet] = values[i]
            n_wet += np.uint64(values[i] > cutoff)
        if stop == len(record) or when.groups[stop] != group:
            _add_wet(summary, wet[:n_wet])
            n_wet = np.uint64(0)


@vectorised
def _count_valid(values: Array) -> int:
    count = 0
    for i in range(len(values)):
        count += values[i] == values[i]
    return count


@inner
def _note_ends(summary: Any, values: Array, seconds: Array) -> None:
    first, last = 0, len(values) - 1
    while values[first] != values[first]:
        first += 1
    while values[last] != values[last]:
        last -= 1
    summary["first_seconds"] = min(summary["first_seconds"], seconds[first])
    summary["last_seconds"] = max(summary["last_seconds"], seconds[last])


@inner
def _add_wet(summary: Any, wet: Array) -> None:
    note_large(summary, wet)
    note_small(summary, wet)
    octave = 0
    for i in range(len(wet)):
        octave = max(octave, octave_of(wet[i]))
    counts, top_octave = summary["counts"], _hang_from(summary, octave)
    for i in range(len(wet)):
        number = bin_of(wet[i], top_octave)
        if number >= 0:
            counts[np.uint64(number)] += 1


@inner
def _hang_from(summary: Any, octave: int) -> int:
    """Move the bins up to an octave, if they do not reach it. Return their top octave."""
    if octave > summary["top_octave"]:
        add_counts(summary["counts"], summary["top_octave"], summary["counts"], octave)
        summary["top_octave"] = octave
    return summary["top_octave"]


def merged(first: Array, second: Array) -> Array:
    """Return the summaries of both samples."""
    total = np.array(first, SUMMARY, order="C")
    _merge(total.ravel(), np.array(second, SUMMARY, order="C").ravel())
    total["valid_by_month"] += second["valid_by_month"]
    total["has_codes"] |= second["has_codes"]
    total["first_seconds"] = np.minimum(first["first_seconds"], second["first_seconds"])
    total["last_seconds"] = np.maximum(first["last_seconds"], second["last_seconds"])
    return total


@compiled
def _merge(totals: Array, others: Array) -> None:
    for i in range(len(totals)):
        total, other = totals[i], others[i]
        top_octave = _hang_from(total, other["top_octave"])
        add_counts(other["counts"], other["top_octave"], total["counts"], top_octave)
        note_large(total, other["candidates"])
        note_small(total, other["smallest"])
