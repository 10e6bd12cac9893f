"""Turning many uniform numbers into amounts, through a table of each cell's CDF."""

import math
from typing import NamedTuple

import numpy as np

from xkcde.common.arrays import Array, as_contiguous, as_rows, slabs
from xkcde.common.compiler import allocating, inner
from xkcde.common.numerics import LARGEST_UNIFORM, count_up_to, independent_uniforms
from xkcde.distribution.formulas import quantiles_at
from xkcde.estimator.cells import Fits, take
from xkcde.estimator.covariate import Climate
from xkcde.estimator.estimate import (
    Cell,
    Estimate,
    Points,
    Request,
    cdf_and_sf,
    over_cells,
    quantile_of,
    split_by_date,
    to_amount,
    to_scale,
)
from xkcde.estimator.kernels import (
    EXPONENTIAL,
    GAUSSIAN,
    STEEPEST,
    UNIFORM,
    Mixture,
    mixture_split,
    split_in_window,
)
from xkcde.estimator.years import Series
from xkcde.simulation.dependence import dependent_uniforms, draw_weather
from xkcde.simulation.donors import Donors

_PAPER_POINTS = 10_000
_PIECE = np.dtype([(name, np.float64) for name in ("start", "end", "base", "slope")])
_ERROR = 9.5e-5  # allowed in probability, just under the 1e-4 that is promised
_TRANSFORM_ERROR = 1e-5  # the part of it that is set aside for a transform's curvature
# Draws with a smaller exceedance probability are solved exactly, since an error of 1e-4 would
# distort the extremes.
_EXACT_ABOVE = 6e-4


class Inversion(NamedTuple):
    """How uniform numbers become amounts."""

    as_in_paper: bool  # take the nearest point of an even table, and do not interpolate
    include_dry: bool
    is_strictly_wet: bool  # whether a wet draw must be above the threshold, and never at it


@inner
def _just_above(threshold: float) -> float:
    """Return the paper's "eps": an amount that is as good as the threshold, and yet above it."""
    return threshold + 2.0**-52 * max(threshold, 1)


def invert(fits: Fits, months: Array, how: Inversion, numbers: Array) -> None:
    """Replace (cell, realization, draw) uniforms with amounts, or NaN where no fit holds."""
    is_drawn = np.zeros((len(numbers), numbers.shape[2]), bool)
    months, options = as_contiguous(months, np.int64), (how.as_in_paper, how.is_strictly_wet)
    over_cells(_invert_cell, fits, numbers, months, how.include_dry, is_drawn, options)
    if not is_drawn.all():
        np.copyto(numbers, np.nan, where=~is_drawn[:, None])


@allocating
def _invert_cell(
    cell: Cell, numbers: Array, draws: Array, is_drawn: Array, paper: bool, is_strictly_wet: bool
) -> None:
    estimate, wet, threshold = cell.estimate, cell.wet, cell.fields["wet_threshold"]
    for i in draws:
        is_drawn[i] = True
    if len(cell.values) == 0:
        for series in numbers:
            for i in draws:
                series[i] = 0
        return
    least = _just_above(threshold) if is_strictly_wet else threshold
    amounts, levels = _paper_table(estimate, least) if paper else _fine_table(estimate)
    amounts[0] = max(amounts[0], least)
    pieces = _pieces(amounts, levels, wet, paper)
    guide = _guide(pieces)
    exact_from = 2.0 if paper else 1 - wet * max(_EXACT_ABOVE, estimate.tail.mass)
    missed, kept = np.empty(len(draws), np.int64), np.empty(len(draws))
    for series in numbers:
        for j in range(_look_up(pieces, guide, exact_from, draws, series, missed, kept)):
            u = kept[j]
            if u > exact_from:
                series[missed[j]] = quantile_of(estimate, 1 - (1 - u) / wet, (1 - u) / wet)
                continue
            at = np.int64(guide[int(u * len(guide))])
            while pieces[at]["end"] < u:
                at += 1
            series[missed[j]] = pieces[at]["base"] + pieces[at]["slope"] * (u - pieces[at]["start"])


@inner
def _look_up(
    pieces: Array,
    guide: Array,
    exact_from: float,
    draws: Array,
    series: Array,
    missed: Array,
    kept: Array,
) -> int:
    """Invert the numbers that the guide table places at once, with no branch.

    List the positions and values of the others in `missed` and `kept`, and return their number.
    """
    size, count = float(len(guide)), np.uint64(0)
    for j in range(len(draws)):
        i = np.uint64(draws[j])
        u = series[i]
        at = np.uint64(guide[np.uint64(np.int64(u * size))])
        piece = pieces[at + np.uint64(pieces[at]["end"] < u)]
        series[i] = piece["base"] + piece["slope"] * (u - piece["start"])
        missed[count], kept[count] = i, u
        count += np.uint64(min(piece["end"], exact_from) < u)
    return int(count)


@allocating
def _pieces(amounts: Array, levels: Array, wet: float, nearest: bool) -> Array:
    """Return the inverse CDF in straight pieces.

    The first is the dry probability, and the second any mass at the table's first amount.
    """
    pieces = np.zeros(len(amounts) + 2, _PIECE)
    pieces[0]["end"] = start = 1 - wet
    base = amounts[0]
    for i in range(len(amounts)):
        before = max(i - 1, 0)
        level = (levels[before] + levels[i]) / 2 if nearest else levels[i]
        end = max(1 - wet + wet * level, start)
        piece = pieces[i + 1]
        piece["start"], piece["end"], piece["base"] = start, end, base
        if not nearest and end > start:
            piece["slope"] = (amounts[i] - base) / (end - start)
        start = end
        if not nearest or levels[i] > levels[before]:
            base = amounts[i]
    pieces[-1]["end"], pieces[-1]["base"] = np.inf, base
    return pieces


@allocating
def _guide(pieces: Array) -> Array:
    """Return a guide table (Chen and Asau, 1974): the first piece in each equal slice of (0, 1)."""
    size = 2 ** math.ceil(math.log2(4 * len(pieces)))
    guide = np.zeros(size + 1, np.uint32)
    for i in range(len(pieces) - 1):
        guide[min(int(pieces[i]["end"] * size) + 1, size)] += 1
    for i in range(1, size):
        guide[i] += guide[i - 1]
    return guide[:size]


@allocating
def _paper_table(estimate: Estimate, least: float) -> tuple[Array, Array]:
    body, scale, tail = estimate
    low = max(to_scale(scale, scale.threshold), body.centres[0] - body.h)
    low = max(to_amount(scale, low), least)
    high = to_amount(scale, body.centres[-1] + body.h)
    if tail.mass > 0:
        high = quantile_of(estimate, 1 - 1e-6, 1e-6)
    amounts, levels = np.empty(_PAPER_POINTS), np.empty(_PAPER_POINTS)
    for i in range(_PAPER_POINTS):
        amounts[i] = low + (high - low) * (i / (_PAPER_POINTS - 1))
        levels[i] = cdf_and_sf(estimate, amounts[i])[0]
    return amounts, levels


@allocating
def _fine_table(estimate: Estimate) -> tuple[Array, Array]:
    """Return amounts and their CDF, so close that linear interpolation is within `_ERROR`."""
    body, scale, _ = estimate
    n = len(body.centres)
    if body.h == 0:
        amounts, levels = np.empty(2 * n), np.empty(2 * n)
        for i in range(2 * n):
            amounts[i], levels[i] = to_amount(scale, body.centres[i // 2]), (i + 1) // 2 / n
        return amounts, levels
    # Beyond this, a kernel's mass and slope are far below the error allowed.
    reach = body.h * (12 if body.kernel == EXPONENTIAL else 3.5 if body.kernel == GAUSSIAN else 1)
    last_level = 1 - max(_EXACT_ABOVE, estimate.tail.mass)
    at = max(to_scale(scale, scale.threshold), body.centres[0] - reach)
    amounts, levels, size = np.empty(1024), np.empty(1024), 1
    amounts[0], levels[0] = to_amount(scale, at), mixture_split(body, at)[0]
    # One chord across an isolated compact kernel is off by under a quarter of its mass.
    spans_lone = not body.is_reflected and body.kernel < GAUSSIAN and 0.25 / n < _ERROR
    passed = middle = reached = 0
    while levels[size - 1] < last_level:
        if size + 2 > len(amounts):
            amounts, levels = _doubled(amounts), _doubled(levels)
        # The margin makes a kernel that starts or ends exactly here count as started or ended.
        beyond = at + max(1e-7 * body.h, 4e-16 * at)
        passed = _count_on(body.centres, passed, beyond - reach)
        middle = _count_on(body.centres, middle, beyond)
        reached = _count_on(body.centres, reached, beyond + reach)
        if spans_lone and passed == reached < n - 1:
            centre = body.centres[passed]
            if body.centres[passed + 1] - centre > 2.001 * reach:
                at = centre + reach
                amounts[size], levels[size] = centre - reach, passed / n
                amounts[size + 1], levels[size + 1] = at, (passed + 1) / n
                size, passed, middle, reached = size + 2, passed + 1, passed + 1, passed + 1
                continue
        ahead = max(_next_knot(body, beyond, reach, passed, middle, reached), beyond)
        while True:
            amount, level = to_amount(scale, ahead), _level(body, ahead, passed, middle, reached)
            if not body.is_reflected or level - levels[size - 1] <= _TRANSFORM_ERROR:
                break
            halfway = to_amount(scale, (at + ahead) / 2) - amounts[size - 1]
            bend = abs(halfway / (amount - amounts[size - 1]) - 0.5)
            if not bend * (level - levels[size - 1]) > _TRANSFORM_ERROR:
                break
            ahead = (at + ahead) / 2
        at, amounts[size], levels[size] = ahead, amount, level
        size += 1
    return amounts[:size], levels[:size]


@allocating
def _doubled(values: Array) -> Array:
    longer = np.empty(2 * len(values))
    for i in range(len(values)):
        longer[i] = values[i]
    return longer


@inner
def _count_on(centres: Array, count: int, limit: float) -> int:
    """Like `count_up_to`, and faster where the answer is known to be a little above `count`."""
    while count < len(centres) and centres[np.uint64(count)] <= limit:
        count += 1
    return count


@inner
def _level(body: Mixture, at: float, passed: int, middle: int, reached: int) -> float:
    """Return the CDF a little past a knot, searching for its kernels from those of the knot."""
    if body.is_reflected or body.kernel >= GAUSSIAN:
        return mixture_split(body, at)[0]
    if passed == reached:
        return passed / len(body.centres)
    middle = _count_on(body.centres, middle, at)
    stop = _count_on(body.centres, reached, at + body.h)
    return split_in_window(body, at, passed, middle, stop)[0]


@inner
def _next_knot(
    body: Mixture, at: float, reach: float, passed: int, middle: int, reached: int
) -> float:
    """Return how far a chord from `at` can go. Its error is at most length² × |F″| / 8.

    `passed`, `middle` and `reached` count the kernels that end, are centred and start by `at`.
    """
    centres, h, kernel, is_reflected = body
    n = len(centres)
    mirrored = count_up_to(centres, reach - at) if is_reflected else 0
    next_start = centres[reached] - reach if reached < n else np.inf
    if passed == reached:
        return next_start if reached < n else at + h
    if kernel == UNIFORM:  # straight between the kernels' ends
        mirrored_end = reach - centres[mirrored - 1] if mirrored else np.inf
        return min(next_start, centres[passed] + reach, mirrored_end)
    error = _ERROR - 2 * _TRANSFORM_ERROR if is_reflected else _ERROR
    room = 8 * error * n / STEEPEST[kernel]
    # Kernels to the left and to the right bend the CDF opposite ways, so the larger side counts.
    longest = h * math.sqrt(2 * room / (reached - passed + mirrored))
    left = _count_on(centres, middle, at + longest) - passed + mirrored
    near = max(left, _count_on(centres, reached, at + longest + reach) - middle, 1)
    # A chord stops where its kernels do, so that no draw falls in a gap of the density.
    return min(at + min(longest, h * math.sqrt(room / near)), centres[reached - 1] + reach)


class Draws(NamedTuple):
    """Which draws of the whole result a block holds, and in what climate."""

    cells: Array
    realizations: Array
    numbers: Array
    dates: Array  # the code that picks each draw's fit, as in `split_by_date`
    at: Array | None  # the covariate, by (cell, draw)


def simulate_block(
    fits: Fits,
    knots: Array | None,
    key: np.uint64,
    draws: Draws,
    how: Inversion,
    dependence: tuple[Series, Donors] | None = None,
) -> Array:
    """Return amounts by (cell, realization, draw). `dependence` holds the cells' records."""
    cells, realizations, numbers, months = (as_contiguous(each, np.int64) for each in draws[:4])
    out = np.empty((len(cells), len(realizations), len(numbers)))
    if dependence is not None:
        series, donors = dependence
        weather = draw_weather(donors, key, realizations, numbers, months)
        groups = series.steps.groups(fits.cells, knots)
    for rows in slabs(len(cells), max(out[:1].size, fits.values[:1].size)):
        slab = take(fits, rows)
        if dependence is None:
            independent_uniforms(key, cells[rows], realizations, numbers, out[rows])
        else:
            dependent_uniforms(slab, series.select(rows), groups, donors, weather, out[rows])
        for columns, of_dates, codes in split_by_date(slab, knots, draws.dates[None]):
            climate = (
                None
                if draws.at is None
                else Climate(of_dates.cells, codes, draws.at[rows, columns])
            )
            uniforms = out[rows, :, columns]
            out[rows, :, columns] = _amounts(
                of_dates, codes, climate, uniforms, how, knots is not None
            )
    return out


def _amounts(
    fits: Fits,
    months: Array,
    climate: Climate | None,
    uniforms: Array,
    how: Inversion,
    is_one_day: bool,
) -> Array:
    """Invert the uniform numbers, in place where that can be done."""
    if climate is not None and how.include_dry:
        above = (1 - uniforms) / np.nan_to_num(climate.wet_ratios(), nan=1)[:, None]
        uniforms = (1 - above).clip(0, LARGEST_UNIFORM)
    if is_one_day and not how.as_in_paper:  # a table for so few draws would cost more than it saves
        levels = as_rows(uniforms)
        points = Points(levels, np.broadcast_to(months[:, :1], levels[:1].shape))
        amounts = quantiles_at(fits, points, Request(how.include_dry)).reshape(uniforms.shape)
    else:
        amounts = as_contiguous(uniforms)
        invert(fits, months, how, amounts)
    return amounts if climate is None else climate.from_mean(amounts)
