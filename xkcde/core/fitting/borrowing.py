"""Groups that borrow from one another.

Each wet value is standardised by its group's smoothed centre and spread, and all are pooled. Where
a group's values lie within that pool is smoothed around the year too, so the shape may change with
the season. The group's kernels then sit on evenly spaced quantiles of its share of the pool.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, safe_divide
from xkcde.core.bandwidths.selection import choose_bandwidths
from xkcde.core.compiler import compiled, inner
from xkcde.core.distribution.cells import Fits, Status, note_variety
from xkcde.core.distribution.estimate import CUBE_ROOT
from xkcde.core.distribution.method import Method
from xkcde.core.fitting.pareto import add_borrowed_tails
from xkcde.core.fitting.seasonal_cycles import Cycles, fit_cycles
from xkcde.core.numerics.elementary import cube_root
from xkcde.core.numerics.gaussian_process import Noise, smooth
from xkcde.core.numerics.precision import FLOAT_NOISE
from xkcde.core.numerics.sorted_arrays import count_up_to, order_statistic
from xkcde.core.series.yearly_sums import Design, Tallies

# The levels of the pool at which the groups' shapes are compared, closer towards its ends.
_LEVELS = np.sin(np.linspace(0, np.pi / 2, 11)) ** 2
_FEWEST_CENTRES, _CENTRES_A_WET_VALUE = 128, 2
# The noise of a shape, over a binomial's, is this share of the centre's, and at least the second:
# spells move the centre far more, and standardising takes some noise out.
_SHARE_OF_SPELLS, _LEAST_NOISE = 1 / 6, 0.8
# A group goes back to its own values once it is this many times as far from the borrowed
# distribution as chance would put it.
_FARTHEST_BY_CHANCE = 3.0
_SHARE_OF_CENTRE_AND_SPREAD = 0.75  # in the error of a staircase


class _Pool(NamedTuple):
    """Standardised roots. Each row is sorted, and ends in NaN."""

    by_group: Array  # (cell, group, rank)
    joined: Array  # (cell, rank)
    sizes: Array  # (cell,)


def n_borrowed(members: Sequence[Array], design: Design) -> int:
    """Return the most kernels that a group may get."""
    longest = max(map(len, members))
    if len(np.unique(design.places.astype(int))) == len(members):
        return max(longest, _FEWEST_CENTRES)
    # Parts of months, between which every day is interpolated: fewer keep that small and quick.
    return int(np.clip(0.7 * longest, _FEWEST_CENTRES / 4, 4 * _FEWEST_CENTRES))


def borrow(own: Fits, tallies: Tallies, design: Design, method: Method, width: int) -> Fits:
    """Return the fits of groups whose sorted wet values have been counted, and no more."""
    cells = own.cells.copy()
    n_wet = cells["n_wet"].astype(np.int64)
    recorded = as_contiguous(own.values[..., : max(n_wet.max(), 1)])
    cycles = fit_cycles(tallies, design.places)
    pool = _pool(recorded, n_wet, method.threshold, cycles)

    _set_wet_fractions(cells, cycles, design.places)
    wanted = np.maximum(_CENTRES_A_WET_VALUE * n_wet.max(axis=1), _FEWEST_CENTRES)
    counts = np.minimum(pool.sizes, wanted).clip(max=width)
    cells["n_centres"] = counts[:, None] * (cells["wet_fraction"] > 0)
    cells["borrowing_gain"] = cycles.gain.clip(1)

    roots = np.full((*cells.shape, max(counts.max(), 1)), np.nan)
    shares = _shares_below_levels(pool, n_wet, cycles, design.places)
    _place_kernels(pool, shares, cycles, cells, roots)
    amounts = method.threshold + roots * roots * roots
    fits = Fits(amounts.clip(method.threshold * (1 + 2 * FLOAT_NOISE)), cells)
    _set_bandwidths(fits, cycles.centre, method)
    if method.tail:
        add_borrowed_tails(fits, recorded, method.tail)
    return fits


def _set_wet_fractions(cells: Array, cycles: Cycles, places: Array) -> None:
    """A month that is always dry stays dry, and one that is always wet stays wet."""
    same_month = places.astype(int)[:, None] == places.astype(int)
    n_wet, n_valid = cells["n_wet"] @ same_month, cells["n_valid"] @ same_month
    # Nor may smoothing call impossible what has happened.
    least = 0.25 / n_valid.clip(1)
    smoothed = cycles.wet_fraction.clip(least, 1 - least)
    is_mixed = (n_wet > 0) & (n_wet < n_valid)
    fractions = np.where(is_mixed, smoothed, n_wet > 0)
    cells["wet_fraction"] = np.where(cells["n_valid"] > 0, fractions, np.nan)
    cells["status"] &= ~(Status.ALL_DRY * (n_wet > 0))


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


def _shares_below_levels(pool: _Pool, n_wet: Array, cycles: Cycles, places: Array) -> Array:
    """Return, by (cell, group, level), the smoothed share of a group below the pool's `_LEVELS`."""
    inner_levels = _LEVELS[1:-1, None]
    scale = np.sqrt(inner_levels * (1 - inner_levels))
    departures = _departures(pool, n_wet) / scale
    factor = (_SHARE_OF_SPELLS * cycles.spell_factor).clip(_LEAST_NOISE)
    noise = Noise(safe_divide(factor[:, None], n_wet, np.nan), cycles.overlap)
    shares = np.broadcast_to(_LEVELS[:, None], (len(n_wet), len(_LEVELS), len(places))).copy()
    shares[:, 1:-1] += scale * smooth(departures, noise, places)
    return as_contiguous(np.sort(shares.clip(0, 1).swapaxes(1, 2)))


@compiled
def _departures(pool: _Pool, n_wet: Array) -> Array:
    """Return, by (cell, inner level, group), the group's share below it, less the pool's."""
    found = np.zeros((len(n_wet), len(_LEVELS) - 2, n_wet.shape[1]))
    for row, level in np.ndindex(found.shape[:2]):
        at = order_statistic(pool.joined[row, : max(pool.sizes[row], 1)], _LEVELS[level + 1])
        in_pool = count_up_to(pool.joined[row], at) / pool.sizes[row]
        for group, count in enumerate(n_wet[row]):
            found[row, level, group] = count_up_to(pool.by_group[row, group], at) / count - in_pool
    return found


@compiled
def _place_kernels(pool: _Pool, shares: Array, cycles: Cycles, cells: Array, roots: Array) -> None:
    """Write the roots that each group's kernels sit on."""
    for row, group in np.ndindex(cells.shape):
        cell = cells[row, group]
        own = pool.by_group[row, group, : int(cell["n_wet"])]
        placed = roots[row, group, : int(cell["n_centres"])]
        if len(placed) == 0:
            continue
        centre, spread = float(cycles.centre[row, group]), float(cycles.spread[row, group])
        _draw_from_pool(pool.joined[row, : pool.sizes[row]], shares[row, group], placed)
        distance = _distance(placed, own, centre, spread) / cycles.spell_factor[row]
        # The more a group's own values set its centre and spread, the nearer to them it must be.
        distance /= 1 - _SHARE_OF_CENTRE_AND_SPREAD / cell["borrowing_gain"]
        weight = 1 - (_FARTHEST_BY_CHANCE / distance) ** 4 if distance > _FARTHEST_BY_CHANCE else 0
        for i in range(len(placed) if weight else 0):
            placed[i] += weight * (own[int((i + 0.5) * len(own) / len(placed))] - placed[i])
        if len(own):  # no recorded amount may be called impossible
            placed[0], placed[-1] = min(placed[0], own[0]), max(placed[-1], own[-1])
        _to_roots(placed, centre, spread)


@inner
def _to_roots(placed: Array, centre: float, spread: float) -> None:
    """Undo the standardising. The few values that fall below 0 are reflected, and sorted in."""
    for i in range(len(placed) - 1, -1, -1):
        root = max(abs(centre + spread * placed[i]), 1e-4 * centre)
        slot = i
        while slot + 1 < len(placed) and placed[slot + 1] < root:
            placed[slot] = placed[slot + 1]
            slot += 1
        placed[slot] = root


@inner
def _draw_from_pool(pooled: Array, shares: Array, placed: Array) -> None:
    """Write evenly spaced quantiles of a group that has these shares below the pool's levels."""
    above = 1
    for i in range(len(placed)):
        level = (i + 0.5) / len(placed)
        while shares[above] < level:
            above += 1
        along = (level - shares[above - 1]) / (shares[above] - shares[above - 1])
        in_pool = _LEVELS[above - 1] + along * (_LEVELS[above] - _LEVELS[above - 1])
        placed[i] = order_statistic(pooled, in_pool)


@inner
def _distance(placed: Array, own: Array, centre: float, spread: float) -> float:
    """Return ∫ (F − staircase)² over amounts, where independent draws from F score 1 on average."""
    squares = variances = 0.0
    passed = 0
    for i in range(1, len(placed) if len(own) else 0):
        while passed < len(own) and own[passed] <= (placed[i - 1] + placed[i]) / 2:
            passed += 1
        level = i / len(placed)
        width = (placed[i] - placed[i - 1]) * (centre + spread * placed[i]) ** 2
        squares += width * (passed / len(own) - level) ** 2
        variances += width * level * (1 - level) / len(own)
    return squares / variances if variances > 0 else 0.0


def _set_bandwidths(fits: Fits, centres: Array, method: Method) -> None:
    """Apply the rule to each group's amounts as to a record's, on the scale of cube roots."""
    values, cells = fits
    note_variety(values.reshape(-1, values.shape[2]), cells.ravel())
    is_varied = (cells["n_centres"] > 0) & (cells["status"] & Status.ONE_DISTINCT_VALUE == 0)
    transform = {"power": CUBE_ROOT, "power_scale": centres**3, "power_shrink": 1, "power_shift": 0}
    for name, value in transform.items():
        cells[name] = value
        cells[name][~is_varied] = np.nan
    choose_bandwidths(values.reshape(-1, values.shape[2]), cells.ravel(), method)
