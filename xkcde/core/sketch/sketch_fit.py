"""Fitting a block of cells from their sketches."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, safe_divide, slabs
from xkcde.core.bandwidths.selection import choose_bandwidths
from xkcde.core.compiler import in_place
from xkcde.core.distribution.cells import Fits, Method, Status, group_of
from xkcde.core.fitting.block_fit import cells_to_fit, completed
from xkcde.core.numerics.elementary import sum_of
from xkcde.core.numerics.precision import NOISE_FRACTION
from xkcde.core.series.coverage import COVERAGE, Calendar, judge_coverage
from xkcde.core.sketch.bins import N_LARGEST, bin_of, new_sketches, octaves_of, packed, unpacked
from xkcde.core.sketch.reconstruction import Samples

_COUNTERS = ("valid_by_month", "days_seen", "n_breaks")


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
