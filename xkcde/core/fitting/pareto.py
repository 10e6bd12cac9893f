"""Fitting a generalised Pareto tail by penalised likelihood, with a normal prior on its shape.

Constants without a source were tuned on held-out years of long gauges; see the `extremes`
benchmark.
"""

import math
from typing import Any

import numpy as np

from xkcde.core.arrays import Array, safe_divide, slabs
from xkcde.core.compiler import allocating, compiled, inner
from xkcde.core.distribution.cells import Fits, Status, TailRule, new_cells, take
from xkcde.core.distribution.estimate import Tail, tail_above
from xkcde.core.numerics.elementary import max_of, sum_of
from xkcde.core.numerics.sorted_arrays import count_up_to

SHAPE_PRIOR_SD = 0.1
_LEAST_WET_VALUES = 10  # for a sample to get a tail
_LEAST_EXCESSES = 10  # unless that is over half of the sample
# With this many excesses, a group's own scale weighs as much as what the other groups suggest.
_EXCESSES_FOR_HALF = 25
# The groups' tails add up to that of one fit to all values where this fraction of it is left.
_MATCHING_LEVEL = 1 / 300
_LEAST_REACH = 1.5  # the end of a bounded tail, over the largest excess
_STORMS_A_YEAR_IN_TAIL = 4
# Long storms are few, so the tail takes fewer: together they last at most this many days a year.
_DAYS_A_YEAR_IN_TAIL = 30
# Prior mean of the Pareto shape: it falls by this much per unit of log duration, so that at a month
# it is about that of monthly totals.
_SHAPE_PER_LOG_DURATION = 0.03
_GREATEST_PRIOR_SHAPE = 0.15  # that of the shortest showers

SHORT_PERIODS = TailRule()
# A sum of many days is nearer to normal, and so has a lighter tail.
MONTHLY_TOTALS = TailRule(prior_shape=0.0)
YEARLY_TOTALS = TailRule(prior_shape=-0.1)
# Annual maxima are extremes already, so the tail is fitted to their largest 40%, and not 5%.
YEARLY_MAXIMA = TailRule(fraction_of_wet=0.4)


def storm_tail(days: float, steps_a_day: float) -> TailRule:
    """Return the tail of storms that last so many days. It suits single steps under a day too."""
    prior_shape = SHORT_PERIODS.prior_shape - _SHAPE_PER_LOG_DURATION * math.log(days)
    fraction_of_periods = min(_STORMS_A_YEAR_IN_TAIL, _DAYS_A_YEAR_IN_TAIL / days) / (
        365.25 * steps_a_day
    )
    return TailRule(0, min(prior_shape, _GREATEST_PRIOR_SHAPE), fraction_of_periods)


def n_excesses(fits: Fits) -> Array:
    """Return, by (cell, group), the number of wet periods in the tail."""
    cells = fits.cells
    centres_above = (fits.values[:] > cells["tail_start"][..., None]).sum(axis=2)
    return safe_divide(centres_above, cells["n_centres"]) * cells["n_wet"]


def with_tails(fits: Fits, rule: TailRule) -> Fits:
    """Return the same fits with Pareto tails. The groups of a cell share the shape."""
    cells = fits.cells.copy()
    for rows in slabs(len(cells), fits.values[:1].size):
        part = take(Fits(fits.values, cells), rows)
        _fit_tails(part, part.values, *map(float, rule))
        if cells.shape[1] > 1:
            _match_whole_tail(part, with_tails(_joined(part), rule))
            _reach_past_record(part)
        cells[rows] = part.cells
    return fits._replace(cells=cells)


def add_borrowed_tails(fits: Fits, recorded: Array, rule: TailRule) -> None:
    """Add tails whose starts and relative scales come from borrowed values.

    The common scale and shape are fitted to the `recorded` values.
    """
    _fit_tails(fits, recorded, *map(float, rule))
    _reach_past_record(fits)


def _joined(fits: Fits) -> Fits:
    """Return the values and counts of all groups as those of one."""
    counts = {name: fits.cells[name].sum(axis=1, keepdims=True) for name in ("n_wet", "n_valid")}
    values = np.sort(fits.values.reshape(len(fits.values), 1, -1))
    return Fits(values, new_cells((len(values), 1), counts))


@compiled
def _match_whole_tail(fits: Fits, whole: Fits) -> None:
    """Move the groups' shape, keeping each mean excess, until they add up to the whole's far tail.

    Otherwise the noise in twelve scales would add up to a tail that is too heavy.
    """
    for row in range(len(fits.cells)):
        cells, one = fits.cells[row], whole.cells[row, 0]
        counts = np.zeros(len(cells))
        for group, cell in enumerate(cells):
            if not math.isnan(cell["tail_start"]):
                counts[group] = _count_in_tail(fits.values[row, group], cell)
        if sum_of(counts) == max_of(counts) or math.isnan(one["tail_start"]):
            continue
        growth = math.expm1(-one["tail_shape"] * math.log(_MATCHING_LEVEL)) / one["tail_shape"]
        level = one["tail_start"] + one["tail_scale"] * growth
        wanted = _MATCHING_LEVEL * _count_in_tail(whole.values[row, 0], one)
        fitted = cells[counts.argmax()]["tail_shape"]
        low, high = fitted - 1.01 * SHAPE_PRIOR_SD, min(fitted + SHAPE_PRIOR_SD, (1 + fitted) / 2)
        if not fitted < 1:
            continue
        for _ in range(16):
            shape = (low + high) / 2
            for cell in cells:
                cell["tail_scale"] *= (1 - shape) / (1 - cell["tail_shape"])
                cell["tail_shape"] += shape - cell["tail_shape"]  # NaN without a tail
            low, high = (
                (shape, high) if _expected_above(cells, counts, level) < wanted else (low, shape)
            )


def _reach_past_record(fits: Fits) -> None:
    """Widen any shared tail that would end too near a group's largest value, or before it."""
    cells = fits.cells
    largest_excess = np.fmax.reduce(fits.values, axis=2, initial=0) - cells["tail_start"]
    least_scale = -cells["tail_shape"] * _LEAST_REACH * largest_excess
    cells["tail_scale"] = np.maximum(cells["tail_scale"], least_scale)


@inner
def _count_in_tail(values: Array, cell: Any) -> float:
    return cell["n_wet"] - count_up_to(values, cell["tail_start"])


@inner
def _expected_above(cells: Array, counts: Array, level: float) -> float:
    total = 0.0
    for group in range(len(cells)):
        cell = cells[group]
        if counts[group]:
            tail = Tail(cell["tail_start"], counts[group], cell["tail_scale"], cell["tail_shape"])
            total += tail_above(tail, max(level, tail.start))
    return total


@compiled
def _fit_tails(
    fits: Fits,
    recorded: Array,
    fraction_of_wet: float,
    prior_shape: float,
    fraction_of_periods: float,
) -> None:
    n_rows, n_groups = fits.cells.shape
    counts, sizes = np.empty(n_groups), np.empty(n_groups)
    for row in range(n_rows):
        values, cells = fits.values[row], fits.cells[row]
        for group, cell in enumerate(cells):
            wet = values[group, : int(cell["n_centres"])]
            n_periods = cell["n_valid"] * len(wet) / max(cell["n_wet"], 1)
            cut = _first_in_tail(
                wet, round(fraction_of_wet * len(wet) + fraction_of_periods * n_periods)
            )
            counts[group] = len(wet) - cut if cut else 0
            cell["tail_start"] = (wet[cut - 1] + wet[cut]) / 2 if cut else np.nan
            cell["tail_scale"] = cell["tail_shape"] = np.nan
            if cut == 0:
                cell["status"] |= Status.TOO_FEW_FOR_TAIL.value
        if sum_of(counts):
            sizes[:] = 1
            if sum_of(counts) > max_of(counts):  # several groups have a tail
                _find_sizes(values, cells, counts, sizes)
            _fit_shared_tail(recorded[row], cells, sizes, prior_shape)


@inner
def _first_in_tail(wet: Array, wanted: int) -> int:
    """Return the rank at which the tail starts, never inside a run of ties; 0 for no tail."""
    if len(wet) < _LEAST_WET_VALUES:
        return 0
    first_try = len(wet) - min(max(wanted, _LEAST_EXCESSES), len(wet) // 2)
    for direction in (-1, 1):
        cut = first_try
        while 0 < cut < len(wet) and wet[cut] - wet[cut - 1] <= 1e-6 * wet[cut]:
            cut += direction
        if 0 < cut < len(wet):
            return cut
    return 0


@allocating
def _fit_shared_tail(recorded: Array, cells: Array, sizes: Array, prior_shape: float) -> None:
    """Fit one tail to the recorded excesses of all groups, each divided by its own size."""
    excesses = np.empty(recorded.size)
    filled = 0
    for group, cell in enumerate(cells):
        if math.isnan(cell["tail_start"]):
            continue
        first = count_up_to(recorded[group], cell["tail_start"])
        for value in recorded[group, first : int(cell["n_wet"])]:
            excesses[filled] = (value - cell["tail_start"]) / sizes[group]
            filled += 1
    if filled:
        scale, shape = _penalised_fit(excesses[:filled], prior_shape)
    for group, cell in enumerate(cells):
        if not filled:
            cell["tail_start"] = np.nan
            cell["status"] |= Status.TOO_FEW_FOR_TAIL.value
        elif not math.isnan(cell["tail_start"]):
            cell["tail_scale"], cell["tail_shape"] = scale * sizes[group], shape


@allocating
def _find_sizes(values: Array, cells: Array, counts: Array, spreads: Array) -> None:
    """Write each group's mean excess, shrunk towards a common multiple of its mean deviation."""
    ratios = np.zeros(len(cells))
    pooled_ratio = 0.0
    for group, cell in enumerate(cells):
        if counts[group] == 0:
            continue
        wet = values[group, : int(cell["n_centres"])]
        mean, deviations = sum_of(wet) / len(wet), 0.0
        for value in wet:
            deviations += abs(value - mean)
        spreads[group] = deviations / len(wet)
        mean_excess = sum_of(wet[-int(counts[group]) :]) / counts[group] - cell["tail_start"]
        ratios[group] = mean_excess / spreads[group]
        pooled_ratio += ratios[group] * counts[group] / sum_of(counts)
    for group in range(len(cells)):
        own_weight = counts[group] / (counts[group] + _EXCESSES_FOR_HALF)
        spreads[group] *= own_weight * ratios[group] + (1 - own_weight) * pooled_ratio


@inner
def _penalised_fit(excesses: Array, prior_shape: float) -> tuple[float, float]:
    """Return the scale and shape that maximise the likelihood times a normal prior on the shape.

    For a given θ = shape / scale, the best shape follows from one sum. Bisection on the
    profile's slope then finds θ, as log(1 + θ × the largest excess).
    """
    k, largest = len(excesses), max_of(excesses)
    low, high = -7.0, 12.1  # asymmetric, so that no midpoint is the singular θ = 0
    for _ in range(20):
        middle = (low + high) / 2
        theta = math.expm1(middle) / largest
        logs = slopes = 0.0
        for excess in excesses:
            logs += math.log1p(theta * excess)
            slopes += excess / (1 + theta * excess)
        shape = _best_shape(logs, k, prior_shape)
        if k / theta - (1 + 1 / shape) * slopes > 0:
            low = middle
        else:
            high = middle
    return shape / theta, shape


@inner
def _best_shape(logs: float, k: int, prior_shape: float) -> float:
    """Solve k ξ + ξ² (ξ − prior mean) / prior variance = `logs`, for the ξ of the same sign."""
    shape = logs / k
    for _ in range(50):
        penalty_slope = (shape - prior_shape) / SHAPE_PRIOR_SD**2
        slope = k + shape * (2 * penalty_slope + shape / SHAPE_PRIOR_SD**2)
        move = (logs - k * shape - shape * shape * penalty_slope) / max(slope, k / 4)
        shape += move
        if abs(move) <= 1e-12 * abs(shape):
            break
    return shape
