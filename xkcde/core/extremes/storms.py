"""The storms of a record: the local maxima of its sums over a duration."""

import math

import numpy as np

from xkcde.core.arrays import Array, safe_divide
from xkcde.core.compiler import compiled, inner
from xkcde.core.distribution.cells import TAIL_FIELDS, Fits, Status
from xkcde.core.distribution.method import Method
from xkcde.core.fitting.block_fit import fit_block
from xkcde.core.fitting.pareto import SHORT_PERIODS, TailRule
from xkcde.core.series.dated_records import Series
from xkcde.core.series.yearly_sums import Design, places_of

_STORMS_A_YEAR_IN_TAIL = 4
# The usual shape falls by the first for each factor of e in the duration, from the second for
# showers to about that of monthly totals at a month.
_LIGHTER_WITH_DURATION, _HEAVIEST_USUAL_SHAPE = 0.03, 0.15
# A level from k excesses is passed more often than its fit says. Averaging an exponential tail over
# the doubt in its scale adds 1 / k to the shape; that in the shape and count adds the rest.
_ALLOWANCE = 1.3


def storms(fits: Fits, series: Series, length: int) -> tuple[Fits, Series]:
    """Fit the storms of so many steps as each cell's periods were. Return the storms too."""
    cells, (records, steps, covariates) = fits.cells, series
    # Two peaks within a day, or with no step between their sums, are one storm.
    reach = max(length, round(steps.per_day))
    positions = np.cumsum(np.clip(steps.apart, 1, length + reach + 1)) - 1
    columns = np.searchsorted(positions, np.arange(positions[0], positions[-1] + 1), "right") - 1
    spread = np.full((len(records), len(columns)), np.nan)
    spread[:, positions - positions[0]] = records
    is_masked = (cells["status"] & Status.DRY_PERIODS_MASKED).any(axis=1)
    spread[is_masked] = np.nan_to_num(spread[is_masked])
    covariates = None if covariates is None else covariates[:, columns]
    peaks = Series(_peaks(_moving_sums(spread, length), reach), steps.select(columns), covariates)

    wants_tail = ~np.isnan(cells["tail_start"]) | (cells["status"] & Status.TOO_FEW_FOR_TAIL > 0)
    tail = _tail_rule(length, steps.per_day) if wants_tail.any() else None
    found = _fit_peaks(peaks, cells, tail)
    found.cells["tail_shape"] += _ALLOWANCE / np.maximum(_n_excesses(found), 10)[:, None]
    for name in TAIL_FIELDS:
        found.cells[name][~wants_tail] = np.nan
    found.cells["month_bits"] = cells["month_bits"]
    with np.errstate(invalid="ignore", divide="ignore"):
        share_kept = found.cells["n_valid"] / cells["n_valid"]
    found.cells["n_years"] = cells["n_years"] * np.where(is_masked[:, None], 1, share_kept)
    return found, peaks


def _fit_peaks(peaks: Series, cells: Array, tail: TailRule | None) -> Fits:
    """Cells that were joined from different fits each keep their own method."""
    groups = peaks.steps.groups(cells)
    members = [np.flatnonzero(groups == group) for group in range(cells.shape[1])]
    design = Design(peaks.steps.years, places_of(np.bitwise_or.reduce(cells["month_bits"], axis=0)))
    has = [~np.isnan(cells[name]).all(axis=1) for name in ("borrowing_gain", "amount_slope")]
    kinds = np.stack([cells["kernel_number"].max(axis=1), *has], axis=1)
    parts = []
    for kind in np.unique(kinds, axis=0):
        rows = np.flatnonzero((kinds == kind).all(axis=1))
        kernel, borrows, follows = int(kind[0]), bool(kind[1]), bool(kind[2])
        method = Method(kernel, power=borrows or follows, tail=tail, borrows=borrows)
        amounts, _, covariates = peaks if len(rows) == len(cells) else peaks.select(rows)
        of_rows = covariates.__getitem__ if follows and covariates is not None else None
        parts.append((rows, fit_block(amounts, members, method, design=design, covariates=of_rows)))
    if len(parts) == 1:
        return parts[0][1]
    width = max(part.values.shape[2] for _, part in parts)
    joined = Fits(np.full((*cells.shape, width), np.nan), cells.copy())
    for rows, part in parts:
        joined.values[rows, :, : part.values.shape[2]], joined.cells[rows] = part
    return joined


def _n_excesses(fits: Fits) -> Array:
    cells = fits.cells
    centres_above = (fits.values > cells["tail_start"][..., None]).sum(axis=2)
    return (safe_divide(centres_above, cells["n_centres"]) * cells["n_wet"]).sum(axis=1)


def _tail_rule(length: int, per_day: float) -> TailRule:
    usual_shape = SHORT_PERIODS.usual_shape - _LIGHTER_WITH_DURATION * math.log(length / per_day)
    usual_shape = min(usual_shape, _HEAVIEST_USUAL_SHAPE)
    return TailRule(0, usual_shape, _STORMS_A_YEAR_IN_TAIL / (365.25 * per_day))


@compiled
def _moving_sums(records: Array, length: int) -> Array:
    """Return the sum over so many steps up to each; NaN if any of them is missing."""
    sums = np.empty(records.shape)
    # Differences of one running total are exactly 0 when dry, and exactly tied when they should be.
    so_far = np.zeros(records.shape[1] + 1)
    for row in range(len(records)):
        unbroken = 0
        for i, value in enumerate(records[row]):
            unbroken = 0 if np.isnan(value) else unbroken + 1
            so_far[i + 1] = so_far[i] + (value if value > 0 else 0.0)
            sums[row, i] = so_far[i + 1] - so_far[i + 1 - length] if unbroken >= length else np.nan
    return sums


@compiled
def _peaks(sums: Array, reach: int) -> Array:
    """Return the sums with 0 in place of any that has a larger one within reach."""
    peaks = sums.copy()
    for row in range(len(sums)):
        series = sums[row]
        for i in range(len(series)):
            if series[i] > 0 and not _is_peak(series, i, reach):
                peaks[row, i] = 0
    return peaks


@inner
def _is_peak(series: Array, i: int, reach: int) -> bool:
    """Of equal sums, the first is the peak."""
    for distance in range(1, reach + 1):
        if i >= distance and series[i - distance] >= series[i]:
            return False
        if i + distance < len(series) and series[i + distance] > series[i]:
            return False
    return True
