"""Normal scores of wet amounts, which stay finite and ordered beyond the record."""

import math

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import compiled, inner
from xkcde.core.distribution.cells import Fits, holds_for
from xkcde.core.distribution.estimate import (
    Estimate,
    all_to_scale,
    build_estimate,
    dry_limit,
    inverse,
    split,
    wet_values,
)
from xkcde.core.distribution.mixture import mixture_cdf
from xkcde.core.numerics.elementary import cube_root
from xkcde.core.numerics.normal import normal_cdf, normal_quantile

_FARTHEST = 30.0  # beyond this score, probabilities are about to underflow
_FEWEST_YEARS = 3.0


@inner
def _inside_score(estimate: Estimate, amount: float) -> float:
    below, above = split(estimate, amount)
    if estimate.body.h == 0:  # the middle of the step
        under, over = split(estimate, np.nextafter(amount, 0))
        below, above = (below + under) / 2, (above + over) / 2
    return normal_quantile(below) if below < above else -normal_quantile(above)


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
    return spread if spread > 1e-6 * mean else mean / 3  # that of an exponential


@inner
def _score_limits(estimate: Estimate, values: Array) -> tuple[float, float, float, float, float]:
    """Return the amounts between which the estimate is used, their scores, and a spread."""
    lowest, highest = values[0], values[-1]
    low_score = _inside_score(estimate, lowest)
    if estimate.tail.shape > 0:
        highest = inverse(estimate, 1.0, 1e-100)
    high_score = _inside_score(estimate, highest)
    return lowest, highest, low_score, high_score, _root_spread(values)


@inner
def _to_score(estimate: Estimate, limits: tuple[float, ...], amount: float) -> float:
    """Return an amount's normal score: beyond the limits, it follows the cube root.

    Downwards it does so ever more slowly, or a dry probability would swallow the differences.
    """
    lowest, highest, low_score, high_score, spread = limits
    if amount < lowest:
        return low_score + math.asinh((np.cbrt(amount) - np.cbrt(lowest)) / spread)
    if amount > highest:
        return high_score + (np.cbrt(amount) - np.cbrt(highest)) / spread
    return _inside_score(estimate, amount)


@inner
def _from_score(estimate: Estimate, limits: tuple[float, ...], score: float) -> float:
    """Undo `_to_score`."""
    lowest, highest, low_score, high_score, spread = limits
    if score <= low_score:
        return max(
            (np.cbrt(lowest) + math.sinh(score - low_score) * spread) ** 3, estimate.scale.threshold
        )
    if score >= high_score:
        return (np.cbrt(highest) + (score - high_score) * spread) ** 3
    return inverse(estimate, normal_cdf(score), normal_cdf(-score))


@compiled
def normal_scores(fits: Fits, amounts: Array, months: Array, include_dry: bool, out: Array) -> None:
    """Write each amount's normal score. Dry periods get NaN, or the centre of their mass."""
    places = np.empty(amounts.shape[1], np.int64)
    points, cdf = np.empty(len(places)), np.empty(len(places))
    for row, group in np.ndindex(fits.cells.shape):
        values, cell = wet_values(fits, row, group), fits.cells[row, group]
        if len(values) == 0:
            continue
        estimate = build_estimate(values, cell)
        limits = _score_limits(estimate, values)
        cutoff = dry_limit(cell, values)
        wet = float(cell["wet_fraction"]) if include_dry else 1.0
        n_dry = cell["n_valid"] * (1 - cell["wet_fraction"])
        at, of = amounts[row % len(amounts)], months[row % len(months)]
        # Amounts in the smooth body of the estimate are listed, and then scored all at once.
        top = min(values[-1], estimate.tail.start) if estimate.body.h > 0 else 0.0
        count = 0
        for i, amount in enumerate(at):
            if not holds_for(cell, of[i]) or math.isnan(amount):
                continue
            if amount > cutoff and values[0] <= amount <= top:
                places[count], points[count] = i, amount
                count += 1
            elif amount > cutoff:
                out[row, i] = _among_all(_to_score(estimate, limits, amount), wet)
            elif wet < 1:  # Stagge and others (2015)
                out[row, i] = normal_quantile((n_dry + 1) / (2 * (cell["n_valid"] + 1)))
            elif include_dry:  # the fit saw no dry period, so this is beyond its range
                out[row, i] = _to_score(estimate, limits, 0.0)
        all_to_scale(estimate.scale, points[:count])
        mixture_cdf(estimate.body, points[:count], cdf)
        for i in range(count):
            out[row, places[i]] = _among_all(normal_quantile(cdf[i]), wet)


@compiled
def drought_indices(fits: Fits, amounts: Array, months: Array, dry: bool, out: Array) -> None:
    """Write normal scores that, in groups that borrow, allow for the fit's own error."""
    normal_scores(fits, amounts, months, dry, out)
    for row, group in np.ndindex(fits.cells.shape):
        cell, of = fits.cells[row, group], months[row % len(months)]
        size = max(cell["n_years"] * cell["borrowing_gain"], _FEWEST_YEARS)
        for i in range(0 if math.isnan(cell["borrowing_gain"]) else out.shape[1]):
            if holds_for(cell, of[i]):
                out[row, i] = _predictive(out[row, i], size)


@inner
def _predictive(score: float, size: float) -> float:
    """Return the normal score of a new value, by a mean and spread from a sample of this size.

    It has Student's distribution, which is turned into the normal by Wallace's formula (1959).
    """
    degrees = size - 1
    squared = score * score / (1 + 1 / size)
    normal = math.sqrt(degrees * math.log1p(squared / degrees))
    return math.copysign(normal * (8 * degrees + 1) / (8 * degrees + 3), score)


@compiled
def amounts_of_scores(
    fits: Fits, scores: Array, months: Array, include_dry: bool, out: Array
) -> None:
    """Undo `normal_scores`."""
    for row, group in np.ndindex(fits.cells.shape):
        values, cell = wet_values(fits, row, group), fits.cells[row, group]
        if len(values) == 0:
            continue
        estimate = build_estimate(values, cell)
        limits = _score_limits(estimate, values)
        wet = float(cell["wet_fraction"]) if include_dry else 1.0
        at, of = scores[row % len(scores)], months[row % len(months)]
        for i, score in enumerate(at):
            if not holds_for(cell, of[i]) or math.isnan(score):
                continue
            if wet < 1 and normal_cdf(score) <= 1 - wet:
                out[row, i] = 0
            else:
                out[row, i] = _from_score(estimate, limits, _among_wet(score, wet))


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
