"""How the wet fraction, the typical amount and the spread follow a covariate.

With x the covariate less its mean, the log odds of a wet period move by w x, and the log of an
amount over the mean wet amount goes from y to a x + y exp(b x). The slope w is a logistic
regression's. The slopes a and b are those that leave two moments of the amounts with no trend once
the change is taken out. Their errors are sandwich estimates, with years as the clusters (Liang
and Zeger, 1986).

A fit describes the climate at the mean. Any other is one monotone map away, its `Climate`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xkcde.common.arrays import FLOAT_NOISE, Array, as_contiguous, safe_divide, wet_cutoff
from xkcde.common.checks import warn_of_cells
from xkcde.common.compiler import allocating, compiled, inner
from xkcde.estimator.cells import (
    CELL,
    SLOPE_CORRELATIONS,
    SLOPE_ERRORS,
    SLOPES,
    Fits,
    Status,
    field_at,
    groups_of_months,
    holds_for,
)
from xkcde.estimator.cycles import Noise, smooth_with_gains
from xkcde.estimator.estimate import Points
from xkcde.estimator.years import Timing

_LEAST_WET = 10  # values, for a group to get slopes of its own
_LEAST_YEARS = 3  # for those slopes to get errors
# The iteration's limits. Slopes here are for one standard deviation of the covariate.
_MOST_ITERATIONS = 20
_TOLERANCE = 0.005
_LONGEST_STEP = 0.5
_STEEPEST_SPREAD = 1.0
# A weak normal prior keeps the logistic slope finite where the wet periods all lie to one side.
_PRIOR_PRECISION = 0.25
# The smoother's priors suit the change over a whole record, which spans about this many standard
# deviations of the covariate.
_SPAN = 3
_PAIRS = ((0, 1), (0, 2), (1, 2))
# The slope of the spread has a normal prior about 0, since its noise is raised to a power in heavy
# rain. At this standard deviation, the spread may well change by a quarter over a whole record.
_SPREAD_PRIOR_SD = 0.08
# The two moments that are left without a trend. One responds to light rain and one to heavy.
_LIGHT_POWER = 0.5
_HEAVY_OVER_LIGHT = 3
_HEAVY_POWER = _LIGHT_POWER * _HEAVY_OVER_LIGHT
_LARGEST_LEVERAGE = 0.75  # as in Fay and Graubard (2001)
# For speed, steps of one year share a value of the covariate while it moves by under this fraction
# of its range. Such steps make a run.
_RUN_WIDTH = 0.005
_RUN = np.dtype([("x", np.float64), *((name, np.int64) for name in ("year", "n_valid", "n_wet"))])

# In any climate, the spread of log amounts is within a factor of 1.5 of that in the mean climate.
_LARGEST_LOG_SPREAD = math.log(1.5)
# A climate is beyond a fit's support if the standard error of its typical amount is a factor of 2.
_LARGEST_LOG_ERROR = math.log(2)
_LARGEST_LOG_ODDS = 30.0  # beyond which a wet fraction is 0 or 1 in floating point


class _Records(NamedTuple):
    amounts: Array
    cutoffs: Array
    covariates: Array  # (cell, step), or one row for all
    tolerances: Array
    years: Array


def fit_slopes(
    amounts: Array,
    cutoffs: Array,
    covariates: Array,
    group_steps: Sequence[Array],
    timing: Timing,
    cells: Array,
    smooth_groups: bool,
) -> Array:
    """Write the slopes into the (cell, group) `cells`, smoothed around the year if asked.

    Return the log odds of a wet period at the covariate's mean, less those of the whole record.
    """
    ranges = np.fmax.reduce(covariates, axis=1) - np.fmin.reduce(covariates, axis=1)
    tolerances = as_contiguous(np.broadcast_to(_RUN_WIDTH * ranges, cutoffs.shape))
    years = as_contiguous(timing.clusters, np.int64)
    records = _Records(
        as_contiguous(amounts), cutoffs, as_contiguous(covariates), tolerances, years
    )
    slopes = np.zeros((*cells.shape, 3))
    influence = np.full((*cells.shape, 3, timing.clusters.max() + 1), np.nan)
    offsets = np.zeros(cells.shape)
    for group, columns in enumerate(group_steps):
        _regress(
            records, as_contiguous(columns, np.int64), group, cells, slopes, influence, offsets
        )
    covariances = influence @ influence.swapaxes(2, 3)
    errors = np.sqrt(np.einsum("cgii->cgi", covariances))
    for name, (i, j) in zip(SLOPE_CORRELATIONS, _PAIRS, strict=True):
        cells[name] = safe_divide(covariances[..., i, j], errors[..., i] * errors[..., j])
    if smooth_groups:
        own_wet_slopes = slopes[..., 0].copy()
        _smooth_slopes(slopes, errors, cells, timing.middles)
        # The offset grows with the square of the slope.
        offsets *= safe_divide(slopes[..., 0] ** 2, own_wet_slopes**2).clip(max=1)
    _shrink_spread(slopes, errors, cells)
    cells["covariate_years"] = np.count_nonzero(influence[:, :, 1] != 0, axis=2)
    for i, (name, error_name) in enumerate(zip(SLOPES, SLOPE_ERRORS, strict=True)):
        cells[name] = safe_divide(slopes[..., i], cells["covariate_std"])
        cells[error_name] = safe_divide(errors[..., i], cells["covariate_std"], np.nan)
    return offsets


def _shrink_spread(slopes: Array, errors: Array, cells: Array) -> None:
    """Replace the slope of the spread and its error by their posterior values, in place."""
    weight = np.nan_to_num(1 / (1 + (errors[..., 2] / _SPREAD_PRIOR_SD) ** 2))
    slopes[..., 2] *= weight
    errors[..., 2] *= np.sqrt(weight)
    for name in SLOPE_CORRELATIONS[1:]:
        cells[name] *= np.sqrt(weight)


def _smooth_slopes(slopes: Array, errors: Array, cells: Array, middles: Array) -> None:
    """Smooth in place. A group with too few values of its own takes its neighbours' slopes."""
    has_any = ~np.isnan(errors[..., 0]).all(axis=1)
    cells["status"][has_any] &= ~Status.TOO_FEW_FOR_COVARIATE
    # Such a group also needs a typical amount, about which its spread changes.
    is_known = ~np.isnan(cells["typical_amount"])
    usual = safe_divide(np.nansum(cells["typical_amount"], axis=1), is_known.sum(axis=1), np.nan)
    cells["typical_amount"] = np.where(is_known, cells["typical_amount"], usual[:, None])
    overlaps = np.full(len(slopes), np.diff(middles, append=middles[0] + 12).min() % 12 or 12)
    for i in range(3):
        # A group that is always wet or always dry says nothing of its neighbours' wet fractions.
        variances = np.where(errors[..., i] > 0, (_SPAN * errors[..., i]) ** 2, np.nan)
        smoothed, gains = smooth_with_gains(
            _SPAN * slopes[..., i], Noise(variances, overlaps), middles
        )
        slopes[..., i] = smoothed / _SPAN
        widest = np.fmax.reduce(errors[..., i], axis=1, keepdims=True)
        errors[..., i] = np.where(variances > 0, errors[..., i] / np.sqrt(gains.clip(1)), widest)


@compiled
def _regress(
    records: _Records,
    columns: Array,
    group: int,
    cells: Array,
    slopes: Array,
    influence: Array,
    offsets: Array,
) -> None:
    """Write a group's slopes for a standardised covariate, and each year's influence on them."""
    all_runs, all_logs = np.empty(len(columns), _RUN), np.empty(len(columns))
    for row in range(len(cells)):
        cell = cells[row, group]
        runs = all_runs[: _gather(records, row, columns, cell, all_runs, all_logs)]
        n_wet, n_valid, is_varied = _summarise_covariate(runs, cell)
        if n_wet < _LEAST_WET or not is_varied:
            if n_wet:
                cell["status"] |= Status.TOO_FEW_FOR_COVARIATE.value
            continue
        for run in runs:
            run["x"] = (run["x"] - cell["covariate_mean"]) / cell["covariate_std"]
        logs = all_logs[:n_wet]
        cell["typical_amount"] = typical = logs.mean()
        for i in range(n_wet):
            logs[i] = math.log(logs[i] / typical)
        own, own_influence = slopes[row, group], influence[row, group]
        own_influence[:] = 0
        if n_wet < n_valid:
            offsets[row, group], own[0] = _fit_odds(
                runs, math.log(n_wet / (n_valid - n_wet)), own_influence[0]
            )
        own[1], own[2] = _fit_amounts(runs, logs, own_influence[1], own_influence[2])
        _correct_for_leverage(runs, n_valid, own_influence)


@inner
def _gather(records: _Records, row: int, columns: Array, cell: Any, runs: Array, wet: Array) -> int:
    """List the wet amounts less the threshold, and the runs of steps. Return the number of runs."""
    amounts, cutoff, years = records.amounts[row], records.cutoffs[row], records.years
    xs, tolerance = records.covariates[row % len(records.covariates)], records.tolerances[row]
    n_runs = n_wet = start = 0
    while start < len(columns):
        first, year = xs[columns[start]], years[columns[start]]
        n_valid, total, stop, wet_before = 0, 0.0, start, n_wet
        while stop < len(columns):
            column = np.uint64(columns[stop])
            if stop > start and not (
                years[column] == year and abs(xs[column] - first) <= tolerance
            ):
                break
            amount = amounts[column]
            wet[n_wet] = amount - cell["wet_threshold"]
            n_wet += amount > cutoff
            n_valid += amount == amount
            total += xs[column] if amount == amount else 0.0
            stop += 1
        if not math.isfinite(total):
            raise ValueError(
                "The covariate is missing where the record has values. Fill it in, or mask the "
                "record there."
            )
        run = runs[n_runs]
        run["x"], run["year"] = total / n_valid, year
        run["n_valid"], run["n_wet"] = n_valid, n_wet - wet_before
        if n_valid:
            n_runs += 1
        start = stop
    return n_runs


@inner
def _summarise_covariate(runs: Array, cell: Any) -> tuple[int, int, bool]:
    """Write the covariate's range, mean and deviation into the cell.

    Return the numbers of wet and of valid steps, and whether the covariate varies among the wet.
    """
    lowest = lowest_wet = np.inf
    highest = highest_wet = -np.inf
    n_wet = n_valid = 0
    total = squares = 0.0
    for run in runs:
        n_wet, n_valid = n_wet + run["n_wet"], n_valid + run["n_valid"]
        total += run["n_valid"] * run["x"]
        lowest, highest = min(lowest, run["x"]), max(highest, run["x"])
        if run["n_wet"]:
            lowest_wet, highest_wet = min(lowest_wet, run["x"]), max(highest_wet, run["x"])
    for run in runs:
        squares += run["n_valid"] * (run["x"] - total / n_valid) ** 2
    if n_valid:
        cell["covariate_min"], cell["covariate_max"] = lowest, highest
        cell["covariate_mean"] = total / n_valid
        cell["covariate_std"] = math.sqrt(squares / n_valid)
    return n_wet, n_valid, highest_wet - lowest_wet > 1e-12 * abs(highest_wet)


@inner
def _fit_odds(runs: Array, overall: float, influence: Array) -> tuple[float, float]:
    """Fit a logistic regression by Newton's method.

    Return the log odds at 0, less the `overall` ones, and their slope.
    """
    level, slope, centre = overall, 0.0, 0.0
    for _ in range(_MOST_ITERATIONS):
        influence[:] = 0
        level_score = slope_score = weight = first = second = 0.0
        for run in runs:
            x = run["x"]
            probability = 1 / (1 + math.exp(-level - slope * x))
            residual = run["n_wet"] - run["n_valid"] * probability
            variance = run["n_valid"] * probability * (1 - probability)
            level_score += residual
            slope_score += residual * x
            weight += variance
            first += variance * x
            second += variance * x * x
            influence[run["year"]] += residual * (x - centre)
        centre = first / weight
        information = second - centre * first + _PRIOR_PRECISION
        move = _limited(
            (slope_score - centre * level_score - _PRIOR_PRECISION * slope) / information
        )
        shift = _limited(level_score / weight - centre * move)
        level, slope = level + shift, slope + move
        if max(abs(move), abs(shift)) < _TOLERANCE:
            break
    for year in range(len(influence)):
        influence[year] /= information
    return level - overall, slope


@inner
def _limited(move: float) -> float:
    return min(max(move, -_LONGEST_STEP), _LONGEST_STEP)


@allocating
def _fit_amounts(
    runs: Array, logs: Array, amount_influence: Array, spread_influence: Array
) -> tuple[float, float]:
    """Return the slopes a and b that leave no trend in two powers of the amounts.

    The log of a power's mean responds to a + b L, where L is the mean log amount, weighted by it.
    """
    centre = variance = 0.0
    for run in runs:
        centre += run["n_wet"] * run["x"] / len(logs)
    for run in runs:
        variance += run["n_wet"] * (run["x"] - centre) ** 2 / len(logs)
    sums = np.empty((3, len(amount_influence)))
    amount_slope = spread_slope = 0.0
    for _ in range(_MOST_ITERATIONS):
        sums[:] = 0
        light = heavy = light_log = heavy_log = 0.0
        start = 0
        for run in runs:
            x, stop = run["x"], start + run["n_wet"]
            narrowing, own_light, own_heavy = math.exp(-spread_slope * x), 0.0, 0.0
            for i in range(start, stop):
                log = (logs[i] - amount_slope * x) * narrowing
                of_light = math.exp(_LIGHT_POWER * log)
                of_heavy = of_light**_HEAVY_OVER_LIGHT
                own_light, light_log = own_light + of_light, light_log + of_light * log
                own_heavy, heavy_log = own_heavy + of_heavy, heavy_log + of_heavy * log
            light, heavy, start = light + own_light, heavy + own_heavy, stop
            sums[0, run["year"]] += (x - centre) * run["n_wet"]
            sums[1, run["year"]] += (x - centre) * own_light
            sums[2, run["year"]] += (x - centre) * own_heavy
        light_log, heavy_log = light_log / light, heavy_log / heavy
        for year in range(len(amount_influence)):
            at_centre = sums[0, year] / len(logs)
            for_light = (sums[1, year] / light - at_centre) / (_LIGHT_POWER * variance)
            for_heavy = (sums[2, year] / heavy - at_centre) / (_HEAVY_POWER * variance)
            spread_influence[year] = (for_heavy - for_light) / max(heavy_log - light_log, 1e-9)
            amount_influence[year] = for_light - spread_influence[year] * light_log
        moves = _limited(amount_influence.sum()), _limited(spread_influence.sum())
        amount_slope += moves[0]
        spread_slope = min(max(spread_slope + moves[1], -_STEEPEST_SPREAD), _STEEPEST_SPREAD)
        if max(abs(moves[0]), abs(moves[1])) < _TOLERANCE:
            break
    return amount_slope, spread_slope


@allocating
def _correct_for_leverage(runs: Array, n_valid: int, influence: Array) -> None:
    """Enlarge each year's influence by its leverage, as in HC3 (MacKinnon and White, 1985)."""
    leverages = np.zeros(influence.shape[1])
    for run in runs:
        leverages[run["year"]] += run["n_valid"] * (1 + run["x"] ** 2) / n_valid
    if np.count_nonzero(leverages) < _LEAST_YEARS:
        influence[:] = np.nan
    for slope, year in np.ndindex(influence.shape):
        influence[slope, year] /= 1 - min(float(leverages[year]), _LARGEST_LEVERAGE)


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
