"""Normal scores of amounts, which stay finite and in order beyond the record."""

import math

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import allocating, inner
from xkcde.core.distribution.cells import Fits
from xkcde.core.distribution.estimate import (
    Estimate,
    all_to_scale,
    cdf_and_sf,
    dry_limit,
    quantile_of,
    to_amount,
    to_scale,
)
from xkcde.core.distribution.evaluation import Cell, Points, Request, run_formula
from xkcde.core.distribution.mixture import Mixture, mixture_cdf
from xkcde.core.numerics.elementary import cube_root
from xkcde.core.numerics.normal import normal_cdf, normal_quantile
from xkcde.core.numerics.sorted_arrays import count_up_to

_FARTHEST = 30.0  # beyond this score, probabilities are about to underflow
# Beyond this many bandwidths from every centre, each kernel's CDF is all but level. Scores run
# in a straight line across such a gap, so that different amounts keep different scores.
_LEVEL_BEYOND = np.array([0.9, 0.9, 0.9, 0.9, 0.999, 2.2, 7.0])
_FEWEST_YEARS = 3.0  # a smaller sample would leave Student's distribution without a mean
# A drought index is compressed beyond the first, so that it approaches the second. That is the
# score of the largest probability below 1 in double precision, at which other tools stop.
_COMPRESSED_FROM = 6.0
_LARGEST_INDEX = 8.2


def scores_at(fits: Fits, points: Points, request: Request) -> Array:
    """Return each amount's normal score. A dry period gets NaN, or the centre of the dry mass."""
    return run_formula(_normal_scores, fits, points.values, points.months, request.include_dry)


def drought_indices_at(fits: Fits, points: Points, request: Request) -> Array:
    """Return bounded normal scores that, in groups that borrow, allow for the fit's own error."""
    return run_formula(_drought_indices, fits, points.values, points.months, request.include_dry)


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
def _root_spread(values: Array) -> float:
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
def _score_limits(estimate: Estimate, values: Array) -> tuple[float, float, float, float, float]:
    """Return the amounts between which the estimate is used, their scores, and `_root_spread`."""
    lowest, highest = values[0], values[-1]
    low_score = _exact_score(estimate, lowest)
    if estimate.tail.shape > 0:
        highest = quantile_of(estimate, 1.0, 1e-100)
    high_score = _exact_score(estimate, highest)
    return lowest, highest, low_score, high_score, _root_spread(values)


@inner
def _to_score(cell: Cell, limits: tuple[float, ...], amount: float) -> float:
    """Return an amount's normal score. Beyond the limits, it is extrapolated with the cube root.

    Downwards that is ever slower, so that small amounts stay distinct beside a dry probability.
    """
    lowest, highest, low_score, high_score, spread = limits
    if amount < lowest:
        return low_score + math.asinh((np.cbrt(amount) - np.cbrt(lowest)) / spread)
    if amount > highest:
        return high_score + (np.cbrt(amount) - np.cbrt(highest)) / spread
    return _inside_score(cell.estimate, cell.values, amount)


@inner
def _from_score(cell: Cell, limits: tuple[float, ...], score: float) -> float:
    """Undo `_to_score`."""
    lowest, highest, low_score, high_score, spread = limits
    if score <= low_score:
        return max(
            (np.cbrt(lowest) + math.sinh(score - low_score) * spread) ** 3,
            cell.estimate.scale.threshold,
        )
    if score >= high_score:
        return (np.cbrt(highest) + (score - high_score) * spread) ** 3
    return _inside_amount(cell.estimate, cell.values, score)


@allocating
def _normal_scores(cell: Cell, amounts: Array, positions: Array, out: Array) -> None:
    if len(cell.values):
        listed, scratch = np.empty(len(positions), np.int64), np.empty((2, len(positions)))
        _score_each(cell, amounts, positions, out, listed, scratch)


@inner
def _score_each(
    cell: Cell, amounts: Array, positions: Array, out: Array, listed: Array, scratch: Array
) -> None:
    fields, values, estimate, include_dry, wet = cell
    limits, cutoff = _score_limits(estimate, values), dry_limit(fields, values)
    n_dry = fields["n_valid"] * (1 - fields["wet_fraction"])
    # Amounts in the smooth body of the estimate are listed first, and then scored all at once.
    top = min(values[-1], estimate.tail.start) if estimate.body.h > 0 else 0.0
    points, cdf, count = scratch[0], scratch[1], 0
    for i in positions:
        amount = amounts[i]
        if amount > cutoff and values[0] <= amount <= top:
            listed[count], points[count] = i, amount
            count += 1
        elif amount > cutoff:
            out[i] = _among_all(_to_score(cell, limits, amount), wet)
        elif amount <= cutoff and wet < 1:  # Stagge and others (2015)
            out[i] = normal_quantile(min((n_dry + 1) / (2 * (fields["n_valid"] + 1)), 1 - wet))
        elif amount <= cutoff and include_dry:  # the record had no dry period, so extrapolate
            out[i] = _to_score(cell, limits, 0.0)
    all_to_scale(estimate.scale, points[:count])
    mixture_cdf(estimate.body, points[:count], cdf[:count])
    for i in range(count):
        if _is_near_a_centre(estimate.body, points[i], cdf[i]):
            out[listed[i]] = _among_all(normal_quantile(cdf[i]), wet)
        else:
            out[listed[i]] = _among_all(_inside_score(estimate, values, amounts[listed[i]]), wet)


@allocating
def _drought_indices(cell: Cell, amounts: Array, positions: Array, out: Array) -> None:
    _normal_scores(cell, amounts, positions, out)
    gain = cell.fields["borrowing_gain"]
    for i in positions:
        if not math.isnan(gain):
            out[i] = _predictive(out[i], max(cell.fields["n_years"] * gain, _FEWEST_YEARS))
        excess, room = abs(out[i]) - _COMPRESSED_FROM, _LARGEST_INDEX - _COMPRESSED_FROM
        if excess > 0:
            out[i] = math.copysign(_LARGEST_INDEX - room / (1 + excess / room), out[i])


@inner
def _predictive(score: float, size: float) -> float:
    """Return the predictive normal score, given a mean and spread from a sample of this size.

    A new value has Student's distribution, which Wallace's formula (1959) turns into the normal.
    """
    degrees = size - 1
    squared = score * score / (1 + 1 / size)
    normal = math.sqrt(degrees * math.log1p(squared / degrees))
    return math.copysign(normal * (8 * degrees + 1) / (8 * degrees + 3), score)


@inner
def _amounts_of_scores(cell: Cell, scores: Array, positions: Array, out: Array) -> None:
    if len(cell.values) == 0:
        return
    limits = _score_limits(cell.estimate, cell.values)
    for i in positions:
        if cell.wet < 1 and normal_cdf(scores[i]) <= 1 - cell.wet:
            out[i] = 0
        elif not math.isnan(scores[i]):
            out[i] = _from_score(cell, limits, _among_wet(scores[i], cell.wet))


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
