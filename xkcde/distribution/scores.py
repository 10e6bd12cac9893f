"""Normal scores of amounts, which stay finite and in order beyond the record."""

import math
from typing import NamedTuple

import numpy as np

from xkcde.common.arrays import Array
from xkcde.common.compiler import allocating, inner
from xkcde.common.numerics import (
    count_up_to,
    cube_root,
    normal_cdf,
    normal_quantile,
    order_statistic,
)
from xkcde.estimator.cells import Fits
from xkcde.estimator.estimate import (
    Cell,
    Estimate,
    Points,
    Request,
    all_to_scale,
    cdf_and_sf,
    dry_limit,
    quantile_of,
    run_formula,
    to_amount,
    to_scale,
)
from xkcde.estimator.kernels import Mixture, mixture_cdf

_FARTHEST = 30.0  # beyond this score, probabilities are about to underflow
# Beyond this many bandwidths from every centre, each kernel's CDF is all but level. Scores run
# in a straight line across such a gap, so that different amounts keep different scores.
_LEVEL_BEYOND = np.array([0.9, 0.9, 0.9, 0.9, 0.999, 2.2, 7.0])


class Limits(NamedTuple):
    """The amounts between which the estimate gives scores, and the line that goes on from them."""

    lowest: float
    highest: float
    low_score: float
    high_score: float
    low_spread: float  # the line's change in the cube root for each unit of score
    high_spread: float


def scores_at(fits: Fits, points: Points, request: Request) -> Array:
    """Return each amount's normal score. A dry period gets NaN, or the centre of the dry mass."""
    return run_formula(_normal_scores, fits, points.values, points.months, request.include_dry)


def amounts_at_scores(fits: Fits, points: Points, request: Request) -> Array:
    """Undo `scores_at`."""
    return run_formula(_amounts_of_scores, fits, points.values, points.months, request.include_dry)


@inner
def _exact_score(estimate: Estimate, amount: float) -> float:
    below, above = cdf_and_sf(estimate, amount)
    if estimate.body.h == 0:  # use the middle of the jump
        under, over = cdf_and_sf(estimate, np.nextafter(amount, 0))
        below, above = (below + under) / 2, (above + over) / 2
    return normal_quantile(below) if below < above else -normal_quantile(above)


@inner
def _gap_around(estimate: Estimate, values: Array, amount: float) -> tuple[float, float]:
    """Return the ends of the gap between kernels that an amount lies in, or NaN."""
    (centres, h, kernel, _), scale, tail = estimate
    point = to_scale(scale, amount)
    above = count_up_to(centres, point)
    if h == 0 or not 0 < above < len(centres):
        return np.nan, np.nan
    reach = _LEVEL_BEYOND[kernel] * h
    start, stop = centres[above - 1] + reach, centres[above] - reach
    if not start < point < stop:
        return np.nan, np.nan
    start = max(to_amount(scale, start), values[0])
    stop = min(to_amount(scale, max(stop, 0.0)), values[-1], tail.start)
    return (start, stop) if start < amount < stop else (np.nan, np.nan)


@inner
def _is_near_a_centre(body: Mixture, point: float, cdf: float) -> bool:
    """Tell quickly that a point lies in no gap, by the two centres that its CDF points to."""
    above = min(int(cdf * len(body.centres)), len(body.centres) - 1)
    nearest = min(abs(point - body.centres[above]), abs(point - body.centres[max(above - 1, 0)]))
    return nearest <= _LEVEL_BEYOND[body.kernel] * body.h


@inner
def _inside_score(estimate: Estimate, values: Array, amount: float) -> float:
    start, stop = _gap_around(estimate, values, amount)
    if math.isnan(start):
        return _exact_score(estimate, amount)
    first, last = _exact_score(estimate, start), _exact_score(estimate, stop)
    return first + (last - first) * (amount - start) / (stop - start)


@inner
def _inside_amount(estimate: Estimate, values: Array, score: float) -> float:
    """Undo `_inside_score`."""
    amount = quantile_of(estimate, normal_cdf(score), normal_cdf(-score))
    start, stop = _gap_around(estimate, values, amount)
    if math.isnan(start):
        return amount
    first, last = _exact_score(estimate, start), _exact_score(estimate, stop)
    return start + (stop - start) * (score - first) / (last - first) if last > first else amount


@inner
def root_spread(values: Array) -> float:
    """Return the standard deviation of the cube roots, on which rain is close to normal."""
    stride = 1 + len(values) // 256
    count = total = squares = 0.0
    for i in range(stride // 2, len(values), stride):
        root = cube_root(values[i])
        count, total, squares = count + 1, total + root, squares + root * root
    mean = total / count
    spread = math.sqrt(max(squares / count - mean * mean, 0.0))
    # A few values may be close together by chance, so they keep some of an exponential's spread,
    # which is a third of the mean.
    return max(spread, mean / 3 * (min(2 / count, 1.0) ** 2 if spread > 1e-6 * mean else 1.0))


@inner
def score_limits(
    cell: Cell, rarest: float, nearest: float, low_spread: float, high_spread: float
) -> Limits:
    """Return the amounts beyond which the `rarest` fraction of periods lies, at either end.

    They lie within the record and, as far as that allows, beyond the scores ±`nearest`. The
    fraction and the scores are among all the periods that are described.
    """
    _, values, estimate, _, wet = cell
    lowest = order_statistic(values, 1 - (1 - rarest) / wet)
    highest = order_statistic(values, 1 - rarest / wet) if rarest < wet else values[-1]
    low_score = _inside_score(estimate, values, lowest)
    if lowest > values[0] and _among_all(low_score, wet) > -nearest:
        lowest = max(_inside_amount(estimate, values, _among_wet(-nearest, wet)), values[0])
        low_score = _inside_score(estimate, values, lowest)
    if estimate.tail.shape > 0:
        highest = quantile_of(estimate, 1.0, 1e-100)
    high_score = _inside_score(estimate, values, highest)
    if highest < values[-1] and _among_all(high_score, wet) < nearest:
        highest = min(_inside_amount(estimate, values, _among_wet(nearest, wet)), values[-1])
        high_score = _inside_score(estimate, values, highest)
    return Limits(lowest, highest, low_score, high_score, low_spread, high_spread)


@inner
def _ends_of_record(cell: Cell) -> Limits:
    spread = root_spread(cell.values)
    return score_limits(cell, 0.0, 0.0, spread, spread)


@inner
def _to_score(cell: Cell, limits: Limits, amount: float) -> float:
    """Return an amount's normal score. Beyond the limits, it is a straight line in the cube root.

    Below the record that bends, so that small amounts stay distinct beside a dry probability.
    """
    lowest, highest, low_score, high_score, spread, high_spread = limits
    if amount > highest:
        return high_score + (cube_root(amount) - cube_root(highest)) / high_spread
    if amount >= lowest:
        return _inside_score(cell.estimate, cell.values, amount)
    root, least = math.copysign(cube_root(abs(amount)), amount), cube_root(cell.values[0])
    if root < least:
        root = least + spread * math.asinh((root - least) / spread)
    return low_score + (root - cube_root(lowest)) / spread


@inner
def _from_score(cell: Cell, limits: Limits, score: float) -> float:
    """Undo `_to_score`."""
    lowest, highest, low_score, high_score, spread, high_spread = limits
    if score >= high_score:
        return (cube_root(highest) + (score - high_score) * high_spread) ** 3
    if score > low_score:
        return _inside_amount(cell.estimate, cell.values, score)
    root, least = cube_root(lowest) + (score - low_score) * spread, cube_root(cell.values[0])
    if root < least:
        root = least + spread * np.sinh((root - least) / spread)
    return root**3


@allocating
def _normal_scores(cell: Cell, amounts: Array, positions: Array, out: Array) -> None:
    if len(cell.values):
        score_each(cell, _ends_of_record(cell), amounts, 0.0, positions, out)


@allocating
def score_each(
    cell: Cell, limits: Limits, amounts: Array, offset: float, positions: Array, out: Array
) -> None:
    """Write the score of each amount plus the `offset`."""
    listed, scratch = np.empty(len(positions), np.int64), np.empty((2, len(positions)))
    _score_each(cell, limits, amounts, offset, positions, out, listed, scratch)


@inner
def _score_each(
    cell: Cell,
    limits: Limits,
    amounts: Array,
    offset: float,
    positions: Array,
    out: Array,
    listed: Array,
    scratch: Array,
) -> None:
    fields, values, estimate, include_dry, wet = cell
    cutoff = dry_limit(fields, values)
    n_dry = fields["n_valid"] * (1 - fields["wet_fraction"])
    # Amounts in the smooth body of the estimate are listed first, and then scored all at once.
    top = min(limits.highest, estimate.tail.start) if estimate.body.h > 0 else 0.0
    points, cdf, count = scratch[0], scratch[1], 0
    for i in positions:
        amount = amounts[i] + offset
        if amount > cutoff and limits.lowest <= amount <= top:
            listed[count], points[count] = i, amount
            count += 1
        elif amount > cutoff:
            out[i] = _among_all(_to_score(cell, limits, amount), wet)
        elif amount <= cutoff and wet < 1:  # Stagge and others (2015)
            out[i] = normal_quantile(min((n_dry + 1) / (2 * (fields["n_valid"] + 1)), 1 - wet))
        elif amount <= cutoff and include_dry:  # the record had no dry period, so extrapolate
            out[i] = _to_score(cell, limits, min(amount, 0.0))
    all_to_scale(estimate.scale, points[:count])
    mixture_cdf(estimate.body, points[:count], cdf[:count])
    for i in range(count):
        if _is_near_a_centre(estimate.body, points[i], cdf[i]):
            score = normal_quantile(cdf[i])
        else:
            score = _inside_score(estimate, values, amounts[listed[i]] + offset)
        out[listed[i]] = _among_all(score, wet)


@inner
def _amounts_of_scores(cell: Cell, scores: Array, positions: Array, out: Array) -> None:
    if len(cell.values):
        threshold = cell.estimate.scale.threshold
        amounts_of_scores(cell, _ends_of_record(cell), scores, threshold, positions, out)


@inner
def amounts_of_scores(
    cell: Cell, limits: Limits, scores: Array, least: float, positions: Array, out: Array
) -> None:
    """Undo `score_each`. A wet period gets at least the `least` amount."""
    for i in positions:
        if cell.wet < 1 and normal_cdf(scores[i]) <= 1 - cell.wet:
            out[i] = 0
        elif not math.isnan(scores[i]):
            out[i] = max(_from_score(cell, limits, _among_wet(scores[i], cell.wet)), least)


@inner
def _among_all(score: float, wet: float) -> float:
    """Turn a score among wet periods into one among all periods."""
    if wet == 1:
        return score
    limited = min(score, _FARTHEST)
    return score - limited - normal_quantile(wet * normal_cdf(-limited))


@inner
def _among_wet(score: float, wet: float) -> float:
    """Undo `_among_all`."""
    if wet == 1:
        return score
    limited = min(score, _among_all(_FARTHEST, wet))
    return score - limited - normal_quantile(normal_cdf(-limited) / wet)
