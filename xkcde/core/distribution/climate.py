"""Converting between the climate at a value of the covariate and the climate at its mean.

A fit describes the climate at the mean. Any other is one monotone map away; see `slopes`.
"""

import math
from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, safe_divide
from xkcde.core.compiler import compiled
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import CELL, Fits, Status, field_at, groups_of_months, holds_for
from xkcde.core.distribution.evaluation import Points
from xkcde.core.numerics.precision import FLOAT_NOISE, wet_cutoff

# In any climate, the spread of log amounts is within a factor of 1.5 of that in the mean climate.
_LARGEST_LOG_SPREAD = math.log(1.5)
# A climate is beyond a fit's support if the standard error of its typical amount is a factor of 2.
_LARGEST_LOG_ERROR = math.log(2)
_LARGEST_LOG_ODDS = 30.0  # beyond which a wet fraction is 0 or 1 in floating point


class Climate(NamedTuple):
    """The climate of each point. `months` and `at` are (cell, point), or one row for all cells."""

    cells: Array  # (cell, group)
    months: Array
    at: Array

    @classmethod
    def of(cls, fits: Fits, points: Points) -> "Climate | None":
        """Return the climate of some points, or None if they have no covariate."""
        return cls(fits.cells, points.months, points.at[0]) if points.at else None

    def wet_ratios(self) -> Array:
        """Return the wet fractions over those at the mean."""
        wet = self._field("wet_fraction")
        odds_ratio = np.exp(self._effect("wet_slope").clip(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
        return odds_ratio / (1 - wet + wet * odds_ratio)

    def shifts(self) -> Array:
        """Return the covariate less its mean."""
        return self.at - self._field("covariate_mean")

    def to_mean(self, amounts: Array) -> Array:
        """Return the amounts that have the same rank among wet periods in the mean climate."""
        return self._converted(amounts, False)

    def from_mean(self, amounts: Array) -> Array:
        """Undo `to_mean`. The amounts may have a middle axis, such as realizations."""
        return self._converted(amounts, True)

    def jacobian(self, amounts: Array) -> Array:
        """Return the derivative of `to_mean`."""
        threshold = self._field("wet_threshold")
        with np.errstate(invalid="ignore"):  # for an infinite amount
            ratios = safe_divide(self.to_mean(amounts) - threshold, amounts - threshold, 1)
        log_spread = self._effect("spread_slope").clip(-_LARGEST_LOG_SPREAD, _LARGEST_LOG_SPREAD)
        return np.nan_to_num(ratios) * np.exp(-log_spread)

    def _field(self, name: str) -> Array:
        return field_at(self.cells, name, self.months)

    def _effect(self, slope: str) -> Array:
        """Return a slope times the covariate's distance from its mean, or 0 without a slope."""
        effect = self._field(slope) * self.shifts()
        return np.where(np.isnan(effect), 0 * self.at, effect)

    def _converted(self, amounts: Array, from_mean: bool) -> Array:
        cells, n_points = as_contiguous(self.cells, CELL), amounts.shape[-1]
        out = np.array(np.broadcast_to(amounts, (len(cells), *amounts.shape[1:])), float, order="C")
        groups = groups_of_months(cells, self.months)
        groups = as_contiguous(np.broadcast_to(groups, (len(groups), n_points)), np.int64)
        at = as_contiguous(np.broadcast_to(self.at, (len(self.at), n_points)))
        cutoffs = np.fmax.reduce(cells["wet_threshold"], axis=1) * (1 + FLOAT_NOISE)
        series = out[:, None] if out.ndim == 2 else out
        _convert(cells, groups, at, cutoffs, from_mean, series)
        np.copyto(series, np.nan, where=np.isnan(at)[:, None])
        return out


def detrended(records: Array, covariates: Array | None, groups: Array, cells: Array) -> Array:
    """Return records with their wet amounts in the mean climate. `groups` are the steps'."""
    if covariates is None:
        return records
    out = np.array(records, float, order="C")
    cutoffs = wet_cutoff(records, np.fmax.reduce(cells["wet_threshold"], axis=1))
    cells, groups = as_contiguous(cells, CELL), as_contiguous(groups.clip(0)[None], np.int64)
    _convert(cells, groups, as_contiguous(covariates), cutoffs, False, out[:, None])
    return out


@compiled
def _convert(
    cells: Array, groups: Array, at: Array, cutoffs: Array, from_mean: bool, amounts: Array
) -> None:
    """Convert, in place, the amounts that are above their row's cutoff, and keep them above it."""
    wet = np.empty(amounts.shape[2], np.uint32)
    for row, series in np.ndindex(amounts.shape[:2]):
        group_of_step, xs, own = groups[row % len(groups)], at[row % len(at)], amounts[row, series]
        # Listing the wet steps first avoids a branch that the processor could not predict.
        n_wet = 0
        for i in range(len(own)):
            wet[n_wet] = i
            n_wet += own[i] > cutoffs[row]
        log_spread, spread, least = 0.0, 1.0, cutoffs[row] * (1 + FLOAT_NOISE)
        for i in wet[:n_wet]:
            cell = cells[row, group_of_step[i]]
            threshold, typical = cell["wet_threshold"], cell["typical_amount"]
            if math.isnan(typical):
                continue
            shift = xs[i] - cell["covariate_mean"]
            if cell["spread_slope"] * shift != log_spread:  # most covariates hold for many steps
                log_spread = cell["spread_slope"] * shift
                spread = math.exp(min(max(log_spread, -_LARGEST_LOG_SPREAD), _LARGEST_LOG_SPREAD))
            log, log_scale = math.log((own[i] - threshold) / typical), cell["amount_slope"] * shift
            log = log_scale + log * spread if from_mean else (log - log_scale) / spread
            own[i] = max(threshold + typical * math.exp(log), least)


def warn_if_unsupported(cells: Array, months: Array, at: Array) -> None:
    """Warn where the group of a point has no slopes, or its range or errors cannot support `at`."""
    warn_of_cells(
        (cells["status"] & Status.TOO_FEW_FOR_COVARIATE).any(axis=1),
        "In {cells} a sample has under ten wet values, or one value of the covariate, so it has "
        "one estimate for all climates, and its change is NaN. Its status says where. By month, "
        "smooth_groups=True lets such a sample borrow.",
    )
    codes = np.unique(months)[None]
    asked = [at[:, (months == code).any(axis=0)] for code in codes[0]]
    least, most = (
        np.stack([extreme.reduce(each, axis=1, initial=np.nan) for each in asked], axis=1)
        for extreme in (np.fmin, np.fmax)
    )
    lowest, highest, mean, error, month_bits = (
        np.broadcast_to(field_at(cells, name, codes), (len(cells), codes.size))
        for name in (
            "covariate_min",
            "covariate_max",
            "covariate_mean",
            "amount_slope_error",
            "month_bits",
        )
    )
    is_used = holds_for(month_bits, codes) & (highest > lowest)
    is_far = is_used & (np.fmax(lowest - least, most - highest) > highest - lowest)
    if is_far.any():
        warn_of_cells(
            is_far.any(axis=1),
            "In {cells} the covariate is asked for far outside the range that was fitted, such as "
            f"{lowest[is_far][0]:.4g} to {highest[is_far][0]:.4g}. The result extrapolates a "
            "straight line. Check that both have the same units and baseline.",
        )
    is_noisy = is_used & ~is_far & (error * np.fmax(mean - least, most - mean) > _LARGEST_LOG_ERROR)
    warn_of_cells(
        is_noisy.any(axis=1),
        "In {cells} a slope is too uncertain for the climate asked for: amounts there could "
        "be off by a factor of 2 or more. See amount_slope_error. Ask for a climate nearer the "
        "record's, or fit with fewer groups or with smooth_groups=True.",
    )
