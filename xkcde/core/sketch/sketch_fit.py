"""Fitting a block of cells from their sketches."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, safe_divide, slabs
from xkcde.core.bandwidths.selection import choose_bandwidths
from xkcde.core.compiler import compiled
from xkcde.core.distribution.cells import Fits, Method, Status
from xkcde.core.fitting.block_fit import cells_to_fit, completed
from xkcde.core.numerics.precision import NOISE_FRACTION
from xkcde.core.series.coverage import LEAST_SHARE, YEARS_FOR_SEASON
from xkcde.core.sketch.bins import N_LARGEST, bin_of, new_sketches, octaves_of, packed, unpacked
from xkcde.core.sketch.reconstruction import Samples

# A record that is never dry, and lacks this share of its steps, has had its dry periods masked.
_MASKED_SHARE = 0.1


class Year(NamedTuple):
    """What the time axis says of how each group samples the year."""

    month_rates: Array  # steps a year in each month
    month_bits: Array  # of each group
    is_seasonal: bool  # whether a step belongs to one month
    may_be_dry: bool  # whether the step is so short that some must be dry


def fit_sketches(sketches: Array, method: Method, year: Year, given: Array | None) -> Samples:
    """Fit (cell, group) sketches as the samples that they stand for would be fitted."""
    cells = cells_to_fit(sketches.shape, method, given)
    largest = np.sort(sketches["candidates"])[..., -N_LARGEST:]
    largest = np.sort(np.where(largest > 0, largest, np.nan))
    smallest = np.where(sketches["smallest"] < np.inf, sketches["smallest"], np.nan)
    samples = Samples(largest, smallest, packed(sketches["counts"]), cells)
    _count(sketches, cells)
    _sample_year(sketches, year, cells)
    for rows in slabs(len(cells), cells.shape[1] * samples.shape[2]):
        values, own = samples[rows], cells[rows]
        choose_bandwidths(values.reshape(-1, values.shape[2]), own.ravel(), method)
        own[:] = completed(Fits(values, own), method).cells
    return samples


def _count(sketches: Array, cells: Array) -> None:
    noise = NOISE_FRACTION * sketches["candidates"].max(axis=(1, 2)).astype(float)
    n_wet = _count_above(as_contiguous(sketches, sketches.dtype), noise)
    n_valid = sketches["valid_by_month"].sum(axis=2)
    cells["n_wet"] = cells["n_centres"] = n_wet
    cells["n_valid"], cells["wet_fraction"] = n_valid, safe_divide(n_wet, n_valid, np.nan)
    cells["status"] |= (n_wet == 0) * np.where(n_valid > 0, Status.ALL_DRY, Status.ALL_MISSING)
    cells["status"] |= Status.MISSING_CODES * sketches["has_codes"]


@compiled
def _count_above(sketches: Array, noise: Array) -> Array:
    n_wet = np.zeros(sketches.shape, np.int64)
    for row, group in np.ndindex(sketches.shape):
        sketch: Any = sketches[row, group]
        first = max(bin_of(float(noise[row]), sketch["top_octave"]) + 1, 0)
        n_wet[row, group] = sketch["counts"][first:].sum()
    return n_wet


def _sample_year(sketches: Array, year: Year, cells: Array) -> None:
    """Write how many years of which months each cell has. A stray month is no part of them."""
    by_month = sketches["valid_by_month"]
    years = safe_divide(by_month, year.month_rates)
    is_sampled = years > LEAST_SHARE * years.max(axis=2, keepdims=True)
    rates = np.where(is_sampled, year.month_rates, 0).sum(axis=2)
    cells["n_years"] = safe_divide(cells["n_valid"], rates, np.nan)
    cells["n_years"][cells["n_valid"] == 0] = 0

    spans = np.ceil((sketches["last_seconds"] - sketches["first_seconds"]) / (365.25 * 86400))
    is_never_dry = (cells["n_wet"] == cells["n_valid"]).all(axis=1, keepdims=True)
    is_masked = (
        year.may_be_dry & is_never_dry & (cells["n_years"] < (1 - _MASKED_SHARE) * spans - 1)
    )
    cells["status"] |= Status.DRY_PERIODS_MASKED * is_masked
    cells["n_years"] = np.where(is_masked, spans, cells["n_years"])

    has_season = year.is_seasonal & (cells["n_years"] >= YEARS_FOR_SEASON)
    cells["month_bits"] = np.where(
        has_season, (by_month > 0) @ (1 << np.arange(12)), year.month_bits
    )


def saved_variables(samples: Samples, sketches: Array) -> dict[str, Array]:
    """Return the `wet_values` and the `SKETCH_FIELDS` of a compact fit."""
    ends = {name: sketches[name] for name in ("first_seconds", "last_seconds")}
    return {
        "wet_values": samples.largest,
        "smallest_values": samples.smallest,
        "wet_counts": samples.counts,
        "valid_by_month": sketches["valid_by_month"],
        **{name: np.where(np.isinf(seconds), np.nan, seconds) for name, seconds in ends.items()},
    }


def sketches_of(samples: Samples, saved: Mapping[str, Array]) -> Array:
    """Undo `saved_variables`. Some cells of the saved fit may have been masked."""
    shape = samples.cells.shape
    valid_by_month = saved["valid_by_month"].reshape(*shape, -1)
    first, last = (saved[name].reshape(shape) for name in ("first_seconds", "last_seconds"))
    if (samples.cells["n_valid"] > np.nansum(valid_by_month, axis=2)).any():
        raise ValueError("Only compact fits can be updated, and this one was joined to others.")
    sketches = new_sketches(samples.cells.shape)
    sketches["counts"] = unpacked(samples.counts)
    sketches["candidates"][..., :N_LARGEST] = np.nan_to_num(samples.largest)
    sketches["n_candidates"] = N_LARGEST
    sketches["smallest"] = np.nan_to_num(samples.smallest, nan=np.inf, posinf=np.inf)
    sketches["valid_by_month"] = np.nan_to_num(valid_by_month)
    sketches["top_octave"] = octaves_of(sketches["candidates"].max(axis=-1))
    sketches["has_codes"] = samples.cells["status"] & Status.MISSING_CODES > 0
    sketches["first_seconds"] = np.where(np.isnan(first), np.inf, first)
    sketches["last_seconds"] = np.where(np.isnan(last), -np.inf, last)
    return sketches
