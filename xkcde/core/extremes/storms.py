"""The storms of a record: the local maxima of its sums over a duration.

The constants were tuned on held-out years of long and hourly gauges; see the `extremes` benchmark.
"""

import math

import numpy as np

from xkcde.core.arrays import Array, safe_divide
from xkcde.core.compiler import compiled, inner
from xkcde.core.distribution.cells import TAIL_FIELDS, Fits, Method, Status, TailRule
from xkcde.core.fitting.block_fit import Sampling, fit_block
from xkcde.core.fitting.pareto import SHORT_PERIODS
from xkcde.core.series.dated_records import Series
from xkcde.core.series.moving_sums import moving_sums
from xkcde.core.series.yearly_sums import Timing, middles_of

_STORMS_A_YEAR_IN_TAIL = 4
# Prior mean of the Pareto shape: it falls by this much per unit of log duration, so that at a month
# it is about that of monthly totals.
_SHAPE_PER_LOG_DURATION = 0.03
_GREATEST_PRIOR_SHAPE = 0.15  # that of the shortest showers
# A level estimated from k excesses is passed more often than its fit says, so this over k is added
# to the shape. Averaging an exponential tail over the error of its scale gives 1 / k, and the rest
# allows for the errors of the shape and the count.
_ALLOWANCE = 1.3


def fit_storms(fits: Fits, series: Series, length: int) -> tuple[Fits, Series]:
    """Fit the storms of `length` steps by each cell's own method. Return the storms too."""
    cells, (records, steps, covariates) = fits.cells, series
    # Two peaks within a day, or with no step between their sums, are one storm.
    reach = max(length, round(steps.per_day))
    positions = np.cumsum(np.clip(steps.n_steps, 1, length + reach + 1)) - 1
    columns = np.searchsorted(positions, np.arange(positions[0], positions[-1] + 1), "right") - 1
    regular = np.full((len(records), len(columns)), np.nan)
    regular[:, positions - positions[0]] = records
    is_masked = (cells["status"] & Status.DRY_PERIODS_MASKED).any(axis=1)
    regular[is_masked] = np.nan_to_num(regular[is_masked])
    covariates = None if covariates is None else covariates[:, columns]
    peaks = Series(_peaks(moving_sums(regular, length), reach), steps.select(columns), covariates)

    wants_tail = ~np.isnan(cells["tail_start"]) | (cells["status"] & Status.TOO_FEW_FOR_TAIL > 0)
    tail = _tail_rule(length, steps.per_day) if wants_tail.any() else None
    found = _fit_peaks(peaks, cells, tail)
    found.cells["tail_shape"] += _ALLOWANCE / np.maximum(_n_excesses(found), 10)[:, None]
    for field in TAIL_FIELDS:
        found.cells[field.name][~wants_tail] = np.nan
    found.cells["month_bits"] = cells["month_bits"]
    with np.errstate(invalid="ignore", divide="ignore"):
        fraction_kept = found.cells["n_valid"] / cells["n_valid"]
    found.cells["n_years"] = cells["n_years"] * np.where(is_masked[:, None], 1, fraction_kept)
    return found, peaks


def _fit_peaks(peaks: Series, cells: Array, tail: TailRule | None) -> Fits:
    """Fit the peaks. Cells that were joined from different fits each keep their own method."""
    groups = peaks.steps.groups(cells)
    group_steps = [np.flatnonzero(groups == group) for group in range(cells.shape[1])]
    timing = Timing(
        peaks.steps.years, middles_of(np.bitwise_or.reduce(cells["month_bits"], axis=0))
    )
    has = [~np.isnan(cells[name]).all(axis=1) for name in ("borrowing_gain", "amount_slope")]
    kinds = np.stack([cells["kernel_number"].max(axis=1), *has], axis=1)
    parts = []
    for kind in np.unique(kinds, axis=0):
        rows = np.flatnonzero((kinds == kind).all(axis=1))
        kernel, borrows, has_covariate = int(kind[0]), bool(kind[1]), bool(kind[2])
        method = Method(
            kernel,
            transform="power" if borrows or has_covariate else None,
            tail=tail,
            smooth_groups=borrows,
        )
        amounts, _, covariates = peaks if len(rows) == len(cells) else peaks.select(rows)
        of_rows = covariates.__getitem__ if has_covariate and covariates is not None else None
        parts.append(
            (
                rows,
                fit_block(amounts, Sampling(group_steps, None, timing), method, covariates=of_rows),
            )
        )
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
    prior_shape = SHORT_PERIODS.prior_shape - _SHAPE_PER_LOG_DURATION * math.log(length / per_day)
    prior_shape = min(prior_shape, _GREATEST_PRIOR_SHAPE)
    return TailRule(0, prior_shape, _STORMS_A_YEAR_IN_TAIL / (365.25 * per_day))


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
    """Tell whether no sum within reach is larger. Of equal sums, the first is the peak."""
    for distance in range(1, reach + 1):
        if i >= distance and series[i - distance] >= series[i]:
            return False
        if i + distance < len(series) and series[i + distance] > series[i]:
            return False
    return True
