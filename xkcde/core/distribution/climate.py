"""Moving between the climate at a value of the covariate and that at its mean.

A fit describes the climate at the mean. Any other is one monotone map away: see `slopes`.
"""

import math
from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, safe_divide
from xkcde.core.compiler import compiled
from xkcde.core.data_warning import warn
from xkcde.core.distribution.cells import Status, each_holds_for
from xkcde.core.numerics.precision import FLOAT_NOISE, wet_cutoff

_WIDEST = 3.0  # the log of the factor on the spread, which keeps any extrapolation finite


class Climate(NamedTuple):
    """The climate of each point. The arrays are (cell, point), or have one row or one column."""

    cells: Array  # (cell, group)
    groups: Array
    at: Array

    @classmethod
    def of(cls, cells: Array, months: Array, at: Array) -> "Climate":
        """Give each point the group that holds for its month."""
        return cls(cells, groups_of_months(cells, months), at)

    def field(self, name: str) -> Array:
        """Return a field of each point's fit."""
        return np.take_along_axis(self.cells[name], self.groups, axis=1)

    def _times_shift(self, slope: str) -> Array:
        """A cell that follows no covariate is the same in every climate."""
        moved = self.field(slope) * (self.at - self.field("covariate_mean"))
        return np.where(np.isnan(moved), 0 * self.at, moved)

    def wet_ratios(self) -> Array:
        """Return the wet fractions over those at the mean."""
        wet = self.field("wet_fraction")
        odds_ratio = np.exp(self._times_shift("wet_slope").clip(-30, 30))
        return odds_ratio / (1 - wet + wet * odds_ratio)

    def widening(self) -> Array:
        """Return how many times larger than at the mean an estimate's error is."""
        shift = self.at - self.field("covariate_mean")
        return np.hypot(1, safe_divide(shift, self.field("covariate_std")))

    def to_mean(self, amounts: Array) -> Array:
        """Return the amounts that rank the same among wet periods in the mean climate."""
        return self._moved(amounts, False)

    def from_mean(self, amounts: Array) -> Array:
        """Undo `to_mean`. The amounts may have a middle axis, such as realizations."""
        return self._moved(amounts, True)

    def stretch(self, amounts: Array) -> Array:
        """Return the slope of `to_mean`."""
        threshold = self.field("wet_threshold")
        with np.errstate(invalid="ignore"):  # of an infinite amount
            ratios = safe_divide(self.to_mean(amounts) - threshold, amounts - threshold, 1)
        spreading = self._times_shift("spread_slope").clip(-_WIDEST, _WIDEST)
        return np.nan_to_num(ratios) * np.exp(-spreading)

    def _moved(self, amounts: Array, from_mean: bool) -> Array:
        shape = len(self.cells), amounts.shape[-1]
        out = np.array(np.broadcast_to(amounts, (shape[0], *amounts.shape[1:])), float, order="C")
        groups = as_contiguous(np.broadcast_to(self.groups, (len(self.groups), shape[1])), np.int64)
        at = as_contiguous(np.broadcast_to(self.at, (len(self.at), shape[1])))
        cells = as_contiguous(self.cells, self.cells.dtype)
        cutoffs = np.fmax.reduce(cells["wet_threshold"], axis=1) * (1 + FLOAT_NOISE)
        series = out[:, None] if out.ndim == 2 else out
        _move(cells, groups, at, cutoffs, from_mean, series)
        np.copyto(series, np.nan, where=np.isnan(at)[:, None])
        return out


def groups_of_months(cells: Array, months: Array) -> Array:
    """Return the first of each cell's groups that holds for each month, or just its first."""
    if cells.shape[1] == 1:
        return np.zeros((1, 1), np.int64)
    codes = np.arange(months.max(initial=0) + 1)
    holds = each_holds_for(cells["month_bits"][..., None], codes)
    return np.take_along_axis(holds.argmax(axis=1), months.astype(np.int64), axis=1)


def standardised(records: Array, covariates: Array | None, groups: Array, cells: Array) -> Array:
    """Return records with any change taken out of their wet amounts. `groups` are the steps'."""
    if covariates is None:
        return records
    out = np.array(records, float, order="C")
    cutoffs = wet_cutoff(records, np.fmax.reduce(cells["wet_threshold"], axis=1))
    cells, groups = as_contiguous(cells, cells.dtype), as_contiguous(groups.clip(0)[None], np.int64)
    _move(cells, groups, as_contiguous(covariates), cutoffs, False, out[:, None])
    return out


@compiled
def _move(
    cells: Array, groups: Array, at: Array, cutoffs: Array, from_mean: bool, amounts: Array
) -> None:
    """Move the amounts that are above their row's cutoff, and keep them above it."""
    wet = np.empty(amounts.shape[2], np.uint32)
    for row, series in np.ndindex(amounts.shape[:2]):
        of, xs, own = groups[row % len(groups)], at[row % len(at)], amounts[row, series]
        # The wet steps are listed first, for a branch on them could not be predicted.
        n_wet = 0
        for i in range(len(own)):
            wet[n_wet] = i
            n_wet += own[i] > cutoffs[row]
        spreading, stretch, least = 0.0, 1.0, cutoffs[row] * (1 + FLOAT_NOISE)
        for i in wet[:n_wet]:
            cell = cells[row, of[i]]
            threshold, typical = cell["wet_threshold"], cell["typical_amount"]
            if math.isnan(typical):
                continue
            shift = xs[i] - cell["covariate_mean"]
            if cell["spread_slope"] * shift != spreading:  # most covariates hold for many steps
                spreading = cell["spread_slope"] * shift
                stretch = math.exp(min(max(spreading, -_WIDEST), _WIDEST))
            log, scaling = math.log((own[i] - threshold) / typical), cell["amount_slope"] * shift
            log = scaling + log * stretch if from_mean else (log - scaling) / stretch
            own[i] = max(threshold + typical * math.exp(log), least)


def warn_if_unsupported(cells: Array, at: Array) -> None:
    """Warn of cells that could not follow the covariate, or that never saw it near these values."""
    has_too_few = (cells["status"] & Status.TOO_FEW_FOR_COVARIATE).any(axis=1)
    if has_too_few.any():
        warn(
            f"In {has_too_few.sum()} of {len(cells)} cells a sample has under ten wet values, or "
            "one value of the covariate, so it is taken not to change. Its status says where. "
            "By month, smooth_groups=True lets such a sample borrow."
        )
    lowest = np.fmin.reduce(cells["covariate_min"], axis=1)
    highest = np.fmax.reduce(cells["covariate_max"], axis=1)
    least, most = (each.reduce(at, axis=1, initial=np.nan) for each in (np.fmin, np.fmax))
    is_far = np.fmax(lowest - least, most - highest) > highest - lowest
    is_far &= highest > lowest
    if is_far.any():
        first = is_far.argmax()
        warn(
            f"In {is_far.sum()} of {len(cells)} cells the covariate is asked for far outside the "
            f"range that was fitted, such as {lowest[first]:.4g} to {highest[first]:.4g}. The "
            "result extrapolates a straight line. Check that both have the same units and baseline."
        )
