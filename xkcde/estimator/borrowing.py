"""Groups that borrow strength from one another.

The cube root of each wet value is standardised by its group's smoothed centre and spread, and all
are pooled. The distribution of each group within that pool is smoothed around the year too, so the
shape may change with the season. A group's kernels are then centred on evenly spaced quantiles of
that distribution.

The constants were tuned on held-out years of real gauges; see the `seasons` benchmark.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xkcde.common.arrays import FLOAT_NOISE, Array, as_contiguous, safe_divide
from xkcde.common.compiler import compiled, inner
from xkcde.common.numerics import count_up_to, cube_root, order_statistic
from xkcde.estimator.bandwidths import choose_bandwidths
from xkcde.estimator.cells import Fits, Method, Status
from xkcde.estimator.cycles import Cycles, Noise, fit_cycles, smooth
from xkcde.estimator.estimate import CUBE_ROOT, months_apart
from xkcde.estimator.years import Timing, YearlySums

# The levels of the pool at which the groups' shapes are compared, closer together near its ends.
_LEVELS = np.sin(np.linspace(0, np.pi / 2, 11)) ** 2
_FEWEST_CENTRES = 128
_CENTRES_A_WET_VALUE = 2
_N_NEWTON_STEPS = 5
# The design effect of a shape is this fraction of the centre's, since spells move the centre more.
_SHAPE_OVER_CENTRE_EFFECT = 1 / 6
_LEAST_SHAPE_EFFECT = 0.8  # under 1, since standardising takes some noise out
# A group moves back to its own values once its distance from the borrowed distribution is this many
# times what sampling noise would give.
_LARGEST_DISTANCE = 3.0
# The part of an empirical CDF's squared error that is due to its centre and its spread.
_ERROR_FROM_CENTRE_AND_SPREAD = 0.75
# A half month's heaviest kernels decide the annual maxima. They come from it and its two neighbours
# alone, if those have enough values.
_N_HEAVIEST = 3
_FEWEST_NEARBY = 40


class _Pool(NamedTuple):
    """Standardised cube roots. Each row is sorted, and ends in NaN."""

    by_group: Array  # (cell, group, rank)
    joined: Array  # (cell, rank)
    sizes: Array  # (cell,)


def n_borrowed(group_steps: Sequence[Array], timing: Timing) -> int:
    """Return the most kernels that a group may get."""
    longest = max(map(len, group_steps))
    if len(np.unique(timing.middles.astype(int))) == len(group_steps):
        return max(longest, _FEWEST_CENTRES)
    # Every day is interpolated between half months, so fewer kernels keep such a fit small and
    # fast.
    return int(np.clip(0.7 * longest, _FEWEST_CENTRES / 4, 4 * _FEWEST_CENTRES))


def borrow(own: Fits, sums: YearlySums, timing: Timing, method: Method, width: int) -> Fits:
    """Return the fits of groups, given only their sorted wet values and their counts."""
    cells = own.cells.copy()
    n_wet = cells["n_wet"].astype(np.int64)
    recorded = as_contiguous(own.values[..., : max(n_wet.max(), 1)])
    cycles = fit_cycles(sums, timing)
    pool = _pool(recorded, n_wet, method.threshold, cycles)

    _set_wet_fractions(cells, cycles, timing.middles)
    wanted = np.maximum(_CENTRES_A_WET_VALUE * n_wet.max(axis=1), _FEWEST_CENTRES)
    counts = np.minimum(pool.sizes, wanted).clip(max=width)
    cells["n_centres"] = np.where(cells["wet_fraction"] > 0, counts[:, None], 0)
    cells["borrowing_gain"] = cycles.gain.clip(1)

    roots = np.full((*cells.shape, max(counts.max(), 1)), np.nan)
    fractions = _fractions_below_levels(pool, n_wet, cycles, timing.middles)
    _place_kernels(pool, fractions, cycles, cells, roots)
    if timing.has_seasonal_storms:
        _place_heaviest(_nearby(pool, timing.middles), cycles, cells, roots)
    amounts = method.threshold + roots * roots * roots
    fits = Fits(amounts.clip(method.threshold * (1 + 2 * FLOAT_NOISE)), cells)
    _set_bandwidths(fits, cycles.centre, method)
    return fits


def _set_wet_fractions(cells: Array, cycles: Cycles, middles: Array) -> None:
    """Write the smoothed wet fractions. A month that is always dry or always wet stays so."""
    same_month = middles.astype(int)[:, None] == middles.astype(int)
    n_wet, n_valid = cells["n_wet"] @ same_month, cells["n_valid"] @ same_month
    # A month that has had both wet and dry periods keeps some probability of each.
    least = 0.25 / n_valid.clip(1)
    smoothed = cycles.wet_fraction.clip(least, 1 - least)
    is_mixed = (n_wet > 0) & (n_wet < n_valid)
    # Smoothing rare events loses some of them, so one factor on the odds restores the year's count.
    weights = np.where(is_mixed, cells["n_valid"], 0)
    wanted = cells["n_wet"].sum(axis=1, where=is_mixed)
    for _ in range(_N_NEWTON_STEPS):
        shortfall = wanted - (weights * smoothed).sum(axis=1)
        step = safe_divide(shortfall, (weights * smoothed * (1 - smoothed)).sum(axis=1)).clip(-1, 1)
        smoothed = scipy.special.expit(scipy.special.logit(smoothed) + step[:, None])
    fractions = np.where(is_mixed, smoothed, n_wet > 0)
    cells["wet_fraction"] = np.where(cells["n_valid"] > 0, fractions, np.nan)
    cells["status"][n_wet > 0] &= ~Status.ALL_DRY


def _pool(recorded: Array, n_wet: Array, threshold: float, cycles: Cycles) -> _Pool:
    sizes = n_wet.sum(axis=1)
    joined = np.full((len(sizes), max(sizes.max(), 1)), np.nan)
    pool = _Pool(np.full(recorded.shape, np.nan), joined, sizes)
    _standardise(recorded, n_wet, threshold, cycles, pool)
    joined.sort()
    return pool


@compiled
def _standardise(
    recorded: Array, n_wet: Array, threshold: float, cycles: Cycles, pool: _Pool
) -> None:
    for row in range(len(n_wet)):
        filled = 0
        for group, count in enumerate(n_wet[row]):
            centre, spread = cycles.centre[row, group], cycles.spread[row, group]
            for i in range(count):
                root = cube_root(recorded[row, group, i] - threshold)
                standardised = (root - centre) / spread if spread else 0.0
                pool.by_group[row, group, i] = pool.joined[row, filled + i] = standardised
            filled += count


def _fractions_below_levels(pool: _Pool, n_wet: Array, cycles: Cycles, middles: Array) -> Array:
    """Return, by (cell, group, level), a group's smoothed fraction below the pool's quantiles."""
    inner_levels = _LEVELS[1:-1, None]
    scale = np.sqrt(inner_levels * (1 - inner_levels))
    departures = _departures(pool, n_wet) / scale
    factor = (_SHAPE_OVER_CENTRE_EFFECT * cycles.design_effect).clip(_LEAST_SHAPE_EFFECT)
    noise = Noise(safe_divide(factor[:, None], n_wet, np.nan), cycles.overlap)
    fractions = np.broadcast_to(_LEVELS[:, None], (len(n_wet), len(_LEVELS), len(middles))).copy()
    fractions[:, 1:-1] += scale * smooth(departures, noise, middles)
    return as_contiguous(np.sort(fractions.clip(0, 1).swapaxes(1, 2)))


@compiled
def _departures(pool: _Pool, n_wet: Array) -> Array:
    """Return, by (cell, inner level, group), the group's fraction below it, less the pool's."""
    found = np.zeros((len(n_wet), len(_LEVELS) - 2, n_wet.shape[1]))
    for row, level in np.ndindex(found.shape[:2]):
        at = order_statistic(pool.joined[row, : max(pool.sizes[row], 1)], _LEVELS[level + 1])
        in_pool = count_up_to(pool.joined[row], at) / pool.sizes[row]
        for group, count in enumerate(n_wet[row]):
            found[row, level, group] = count_up_to(pool.by_group[row, group], at) / count - in_pool
    return found


@compiled
def _place_kernels(
    pool: _Pool, fractions: Array, cycles: Cycles, cells: Array, roots: Array
) -> None:
    """Write the cube roots that each group's kernels are centred on."""
    for row, group in np.ndindex(cells.shape):
        cell = cells[row, group]
        own = pool.by_group[row, group, : int(cell["n_wet"])]
        centres = roots[row, group, : int(cell["n_centres"])]
        if len(centres) == 0:
            continue
        centre, spread = float(cycles.centre[row, group]), float(cycles.spread[row, group])
        _draw_from_pool(pool.joined[row, : pool.sizes[row]], fractions[row, group], centres)
        distance = _distance(centres, own, centre, spread) / cycles.design_effect[row]
        # A group that has borrowed little has set its own centre and spread, so it should be
        # nearer.
        distance /= 1 - _ERROR_FROM_CENTRE_AND_SPREAD / cell["borrowing_gain"]
        if distance > _LARGEST_DISTANCE:
            weight = 1 - (_LARGEST_DISTANCE / distance) ** 4
            for i in range(len(centres)):
                centres[i] += weight * (own[int((i + 0.5) * len(own) / len(centres))] - centres[i])
        if len(own):  # keep every recorded amount within the support
            centres[0], centres[-1] = min(centres[0], own[0]), max(centres[-1], own[-1])
        _unstandardise(centres, centre, spread)


def _nearby(pool: _Pool, middles: Array) -> Array:
    """Return the sorted values of each group and its two neighbours, by (cell, group, rank)."""
    distances = months_apart(middles[:, None], middles)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :3]
    nearby = pool.by_group.take(nearest, axis=1).reshape(*pool.by_group.shape[:2], -1)
    nearby.sort()
    return nearby


@compiled
def _place_heaviest(nearby: Array, cycles: Cycles, cells: Array, roots: Array) -> None:
    """Move each group's heaviest kernels to the quantiles of the values nearby.

    The top of the whole pool is often a dry season's rare downpours. Scaled up to the wet season,
    they would give it storms that it never has.
    """
    for row, group in np.ndindex(cells.shape):
        values = nearby[row, group, : count_up_to(nearby[row, group], np.inf)]
        centres = roots[row, group, : int(cells[row, group]["n_centres"])]
        if len(values) < _FEWEST_NEARBY:
            continue
        centre, spread = cycles.centre[row, group], cycles.spread[row, group]
        ceiling = np.inf
        for i in range(len(centres) - 1, -1, -1):
            if i >= len(centres) - _N_HEAVIEST:
                level = (i + 0.5) / len(centres)
                centres[i] = max(centre + spread * order_statistic(values, level), 1e-4 * centre)
            centres[i] = ceiling = min(centres[i], ceiling)


@inner
def _unstandardise(centres: Array, centre: float, spread: float) -> None:
    """Undo the standardising. The few values that fall below 0 are reflected, and sorted in."""
    for i in range(len(centres) - 1, -1, -1):
        root = max(abs(centre + spread * centres[i]), 1e-4 * centre)
        slot = i
        while slot + 1 < len(centres) and centres[slot + 1] < root:
            centres[slot] = centres[slot + 1]
            slot += 1
        centres[slot] = root


@inner
def _draw_from_pool(pooled: Array, fractions: Array, centres: Array) -> None:
    """Write evenly spaced quantiles of a group that has these fractions below the pool's levels."""
    above = 1
    for i in range(len(centres)):
        level = (i + 0.5) / len(centres)
        while fractions[above] < level:
            above += 1
        along = (level - fractions[above - 1]) / (fractions[above] - fractions[above - 1])
        in_pool = _LEVELS[above - 1] + along * (_LEVELS[above] - _LEVELS[above - 1])
        centres[i] = order_statistic(pooled, in_pool)


@inner
def _distance(centres: Array, own: Array, centre: float, spread: float) -> float:
    """Return ∫ (F − empirical CDF)² over amounts, over its mean for independent draws from F."""
    if len(own) == 0:
        return 0.0
    squares = variances = 0.0
    passed = 0
    for i in range(1, len(centres)):
        while passed < len(own) and own[passed] <= (centres[i - 1] + centres[i]) / 2:
            passed += 1
        level = i / len(centres)
        width = (centres[i] - centres[i - 1]) * (centre + spread * centres[i]) ** 2
        squares += width * (passed / len(own) - level) ** 2
        variances += width * level * (1 - level)
    return len(own) * squares / variances if variances > 0 else 0.0


def _set_bandwidths(fits: Fits, centres: Array, method: Method) -> None:
    """Apply the rule to each group's amounts as to a record's, on the scale of cube roots."""
    values, cells = fits
    cells["power"], cells["power_scale"] = CUBE_ROOT, centres**3
    cells["power_shrink"], cells["power_shift"] = 1, 0
    choose_bandwidths(values.reshape(-1, values.shape[2]), cells.ravel(), method)
