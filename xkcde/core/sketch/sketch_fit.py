"""Fitting a block of cells from their summaries."""

from typing import Any, NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, safe_divide, slabs
from xkcde.core.bandwidths.selection import choose_bandwidths
from xkcde.core.compiler import compiled
from xkcde.core.distribution.cells import Fits, Status, new_cells, note_variety
from xkcde.core.distribution.method import Method
from xkcde.core.fitting.pareto import with_tails
from xkcde.core.numerics.precision import NOISE_FRACTION
from xkcde.core.series.coverage import LEAST_SHARE, YEARS_FOR_SEASON
from xkcde.core.sketch.bins import N_LARGEST, bin_of, new_summaries, octaves_of, packed, unpacked
from xkcde.core.sketch.reconstruction import Samples

# A record that is never dry, and lacks this share of its steps, has had its dry periods masked.
_MASKED_SHARE = 0.1


class Year(NamedTuple):
    """What the time axis says of how each group samples the year."""

    month_rates: Array  # steps a year in each month
    month_bits: Array  # of each group
    is_seasonal: bool  # whether a step belongs to one month
    may_be_dry: bool  # whether the step is so short that some must be dry


def fit_summaries(summaries: Array, method: Method, year: Year, given: Array | None) -> Samples:
    """Fit (cell, group) summaries as the samples that they stand for would be."""
    settings = {"kernel_number": method.kernel, "wet_threshold": method.threshold}
    cells = new_cells(summaries.shape, settings | ({} if given is None else {"bandwidth": given}))
    largest = np.sort(summaries["candidates"])[..., -N_LARGEST:]
    largest = np.sort(np.where(largest > 0, largest, np.nan))
    smallest = np.where(summaries["smallest"] < np.inf, summaries["smallest"], np.nan)
    samples = Samples(largest, smallest, packed(summaries["counts"]), cells)
    _count(summaries, cells)
    _sample_year(summaries, year, cells)
    for rows in slabs(len(cells), cells.shape[1] * samples.shape[2]):
        values, own = samples[rows], cells[rows]
        by_group = values.reshape(-1, values.shape[2]), own.ravel()
        note_variety(*by_group)
        choose_bandwidths(*by_group, method)
        if method.tail:
            own[:] = with_tails(Fits(values, own), method.tail).cells
    return samples


def _count(summaries: Array, cells: Array) -> None:
    noise = NOISE_FRACTION * summaries["candidates"].max(axis=(1, 2)).astype(float)
    n_wet = _count_above(as_contiguous(summaries, summaries.dtype), noise)
    n_valid = summaries["valid_by_month"].sum(axis=2)
    cells["n_wet"] = cells["n_centres"] = n_wet
    cells["n_valid"], cells["wet_fraction"] = n_valid, safe_divide(n_wet, n_valid, np.nan)
    cells["status"] |= (n_wet == 0) * np.where(n_valid > 0, Status.ALL_DRY, Status.ALL_MISSING)
    cells["status"] |= Status.MISSING_CODES * summaries["has_codes"]


@compiled
def _count_above(summaries: Array, noise: Array) -> Array:
    n_wet = np.zeros(summaries.shape, np.int64)
    for row, group in np.ndindex(summaries.shape):
        summary: Any = summaries[row, group]
        first = max(bin_of(float(noise[row]), summary["top_octave"]) + 1, 0)
        n_wet[row, group] = summary["counts"][first:].sum()
    return n_wet


def _sample_year(summaries: Array, year: Year, cells: Array) -> None:
    """Write how many years of which months each cell has. A stray month is no part of them."""
    by_month = summaries["valid_by_month"]
    years = safe_divide(by_month, year.month_rates)
    is_sampled = years > LEAST_SHARE * years.max(axis=2, keepdims=True)
    rates = np.where(is_sampled, year.month_rates, 0).sum(axis=2)
    cells["n_years"] = safe_divide(cells["n_valid"], rates, np.nan)
    cells["n_years"][cells["n_valid"] == 0] = 0

    spans = np.ceil((summaries["last_seconds"] - summaries["first_seconds"]) / (365.25 * 86400))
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


def summaries_of(samples: Samples, valid_by_month: Array, first: Array, last: Array) -> Array:
    """Return the summaries that a saved fit holds. Its cells may have been masked."""
    summaries = new_summaries(samples.cells.shape)
    summaries["counts"] = unpacked(samples.counts)
    summaries["candidates"][..., :N_LARGEST] = np.nan_to_num(samples.largest)
    summaries["n_candidates"] = N_LARGEST
    summaries["smallest"] = np.nan_to_num(samples.smallest, nan=np.inf, posinf=np.inf)
    summaries["valid_by_month"] = np.nan_to_num(valid_by_month)
    summaries["top_octave"] = octaves_of(summaries["candidates"].max(axis=-1))
    summaries["has_codes"] = samples.cells["status"] & Status.MISSING_CODES > 0
    summaries["first_seconds"] = np.where(np.isnan(first), np.inf, first)
    summaries["last_seconds"] = np.where(np.isnan(last), -np.inf, last)
    return summaries
