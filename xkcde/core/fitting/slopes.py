"""How the wet fraction, the typical amount and the spread follow a covariate.

With x the covariate less its mean, the log odds of a wet period move by w x, and the log of an
amount over the mean wet amount goes from y to a x + y exp(b x). The slope w is a logistic
regression's. The slopes a and b are those that leave two moments of the amounts with no trend once
the change is taken out. Their errors come from how whole years differ (Liang and Zeger, 1986).
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, safe_divide
from xkcde.core.compiler import allocating, compiled, inner
from xkcde.core.distribution.cells import SLOPE_ERRORS, SLOPE_LINKS, SLOPES, Status
from xkcde.core.numerics.gaussian_process import Noise, smooth_with_gains
from xkcde.core.series.yearly_sums import Design

_LEAST_WET, _LEAST_YEARS = 10, 3
_MOST_ROUNDS, _SETTLED = 20, 0.005
# In one round, and in all; for a standard deviation of the covariate.
_LONGEST_MOVE, _STEEPEST_SPREAD = 0.5, 1.0
# This prior keeps a slope finite where the wet periods all lie to one side.
_VAGUE_PRECISION = 0.25
# The smoother's priors suit a change over this many standard deviations of the covariate.
_SPAN = 3
_PAIRS = ((0, 1), (0, 2), (1, 2))
_LIGHT_POWER, _HEAVY_OVER_LIGHT = 0.5, 3
_HEAVY_POWER = _LIGHT_POWER * _HEAVY_OVER_LIGHT
# Steps of one year make one run while the covariate stays within this share of its range.
_RUN_WIDTH = 0.005
_RUN = np.dtype([("x", np.float64), *((name, np.int64) for name in ("year", "n_valid", "n_wet"))])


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
    members: Sequence[Array],
    design: Design,
    cells: Array,
    borrows: bool,
) -> Array:
    """Write the slopes into (cell, group) `cells`. Return the wet fractions at the mean covariate.

    Those are given as log odds over the whole record's. If the groups `borrow`, so do their slopes.
    """
    ranges = np.fmax.reduce(covariates, axis=1) - np.fmin.reduce(covariates, axis=1)
    tolerances = as_contiguous(np.broadcast_to(_RUN_WIDTH * ranges, cutoffs.shape))
    years = as_contiguous(design.years, np.int64)
    records = _Records(
        as_contiguous(amounts), cutoffs, as_contiguous(covariates), tolerances, years
    )
    slopes = np.zeros((*cells.shape, 3))
    pulls = np.full((*cells.shape, 3, design.years.max() + 1), np.nan)
    offsets = np.zeros(cells.shape)
    for group, columns in enumerate(members):
        _regress(records, as_contiguous(columns, np.int64), group, cells, slopes, pulls, offsets)
    covariances = pulls @ pulls.swapaxes(2, 3)
    errors = np.sqrt(np.einsum("cgii->cgi", covariances))
    for name, (i, j) in zip(SLOPE_LINKS, _PAIRS, strict=True):
        cells[name] = safe_divide(covariances[..., i, j], errors[..., i] * errors[..., j])
    if borrows:
        own_wet_slopes = slopes[..., 0].copy()
        _smooth_slopes(slopes, errors, cells, design.places)
        # The offset grows with the square of the slope.
        offsets *= safe_divide(slopes[..., 0] ** 2, own_wet_slopes**2).clip(max=1)
    for i, (name, error_name) in enumerate(zip(SLOPES, SLOPE_ERRORS, strict=True)):
        cells[name] = safe_divide(slopes[..., i], cells["covariate_std"])
        cells[error_name] = safe_divide(errors[..., i], cells["covariate_std"], np.nan)
    return offsets


def _smooth_slopes(slopes: Array, errors: Array, cells: Array, places: Array) -> None:
    """Smooth in place. A group with too few values of its own takes its neighbours' slopes."""
    has_any = ~np.isnan(errors[..., 0]).all(axis=1, keepdims=True)
    cells["status"] &= ~(Status.TOO_FEW_FOR_COVARIATE * has_any)
    overlaps = np.full(len(slopes), np.diff(places, append=places[0] + 12).min() % 12 or 12)
    for i in range(3):
        # A group that is always wet or always dry says nothing of its neighbours' wet fractions.
        variances = np.where(errors[..., i] > 0, (_SPAN * errors[..., i]) ** 2, np.nan)
        smoothed, gains = smooth_with_gains(
            _SPAN * slopes[..., i], Noise(variances, overlaps), places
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
    pulls: Array,
    offsets: Array,
) -> None:
    """Write a group's slopes for a standardised covariate, and how far each year pulls them."""
    all_runs, all_logs = np.empty(len(columns), _RUN), np.empty(len(columns))
    for row in range(len(cells)):
        cell = cells[row, group]
        runs = all_runs[: _gather(records, row, columns, cell, all_runs, all_logs)]
        n_wet, n_valid, is_varied = _describe(runs, cell)
        if n_wet < _LEAST_WET or not is_varied:
            cell["status"] |= Status.TOO_FEW_FOR_COVARIATE.value * (n_wet > 0)
            continue
        for run in runs:
            run["x"] = (run["x"] - cell["covariate_mean"]) / cell["covariate_std"]
        logs = all_logs[:n_wet]
        cell["typical_amount"] = typical = logs.mean()
        for i in range(n_wet):
            logs[i] = math.log(logs[i] / typical)
        own, pull = slopes[row, group], pulls[row, group]
        pull[:] = 0
        if n_wet < n_valid:
            offsets[row, group], own[0] = _fit_odds(
                runs, math.log(n_wet / (n_valid - n_wet)), pull[0]
            )
        own[1], own[2] = _fit_amounts(runs, logs, pull[1], pull[2])
        _correct_for_leverage(runs, n_valid, pull)


@inner
def _gather(records: _Records, row: int, columns: Array, cell: Any, runs: Array, wet: Array) -> int:
    """List the wet amounts over the threshold, and the runs that they are in. Count the runs."""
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
        n_runs, start = n_runs + (n_valid > 0), stop
    return n_runs


@inner
def _describe(runs: Array, cell: Any) -> tuple[int, int, bool]:
    """Note the covariate's range. Count the wet and the valid, and tell if the wet differ in it."""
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
        cell["covariate_mean"], cell["covariate_std"] = (
            total / n_valid,
            math.sqrt(squares / n_valid),
        )
    return n_wet, n_valid, highest_wet - lowest_wet > 1e-12 * abs(highest_wet)


@inner
def _fit_odds(runs: Array, overall: float, pulls: Array) -> tuple[float, float]:
    """Return the log odds at 0, over the `overall` ones, and their slope, by Newton's method."""
    level, slope, centre = overall, 0.0, 0.0
    for _ in range(_MOST_ROUNDS):
        pulls[:] = 0
        misses = tilt = weight = first = second = 0.0
        for run in runs:
            x = run["x"]
            chance = 1 / (1 + math.exp(-level - slope * x))
            miss = run["n_wet"] - run["n_valid"] * chance
            variance = run["n_valid"] * chance * (1 - chance)
            misses, tilt = misses + miss, tilt + miss * x
            weight, first, second = (
                weight + variance,
                first + variance * x,
                second + variance * x * x,
            )
            pulls[run["year"]] += miss * (x - centre)
        centre = first / weight
        information = second - centre * first + _VAGUE_PRECISION
        move = _limited((tilt - centre * misses - _VAGUE_PRECISION * slope) / information)
        shift = _limited(misses / weight - centre * move)
        level, slope = level + shift, slope + move
        if max(abs(move), abs(shift)) < _SETTLED:
            break
    for year in range(len(pulls)):
        pulls[year] /= information
    return level - overall, slope


@inner
def _limited(move: float) -> float:
    return min(max(move, -_LONGEST_MOVE), _LONGEST_MOVE)


@allocating
def _fit_amounts(
    runs: Array, logs: Array, amount_pulls: Array, spread_pulls: Array
) -> tuple[float, float]:
    """Return the slopes a and b that leave no trend in two powers of the amounts.

    The log of a power's mean responds to a + b L, where L is the mean log amount, weighted by it.
    """
    centre = variance = 0.0
    for run in runs:
        centre += run["n_wet"] * run["x"] / len(logs)
    for run in runs:
        variance += run["n_wet"] * (run["x"] - centre) ** 2 / len(logs)
    sums = np.empty((3, len(amount_pulls)))
    amount_slope = spread_slope = 0.0
    for _ in range(_MOST_ROUNDS):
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
        for year in range(len(amount_pulls)):
            at_centre = sums[0, year] / len(logs)
            for_light = (sums[1, year] / light - at_centre) / (_LIGHT_POWER * variance)
            for_heavy = (sums[2, year] / heavy - at_centre) / (_HEAVY_POWER * variance)
            spread_pulls[year] = (for_heavy - for_light) / max(heavy_log - light_log, 1e-9)
            amount_pulls[year] = for_light - spread_pulls[year] * light_log
        moves = _limited(amount_pulls.sum()), _limited(spread_pulls.sum())
        amount_slope += moves[0]
        spread_slope = min(max(spread_slope + moves[1], -_STEEPEST_SPREAD), _STEEPEST_SPREAD)
        if max(abs(moves[0]), abs(moves[1])) < _SETTLED:
            break
    return amount_slope, spread_slope


@allocating
def _correct_for_leverage(runs: Array, n_valid: int, pulls: Array) -> None:
    """A year draws the fit towards itself, and so hides its error (MacKinnon and White, 1985)."""
    leverages = np.zeros(pulls.shape[1])
    for run in runs:
        leverages[run["year"]] += run["n_valid"] * (1 + run["x"] ** 2) / n_valid
    has_enough = np.count_nonzero(leverages) >= _LEAST_YEARS
    for slope, year in np.ndindex(pulls.shape):
        pulls[slope, year] /= 1 - min(float(leverages[year]), 0.75) if has_enough else np.nan
