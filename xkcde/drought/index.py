"""A drought index: a normal score whose ends tell how severe, and its exact inverse.

A kernel estimate gives the driest of 30 years about the same score however dry it was. So the line
that carries scores past the record starts a few values inside it.
"""

import math

import numpy as np

from xkcde.common.arrays import Array
from xkcde.common.compiler import allocating, inner
from xkcde.common.numerics import cube_root
from xkcde.distribution.scores import (
    Limits,
    amounts_of_scores,
    root_spread,
    score_each,
    score_limits,
)
from xkcde.estimator.cells import Fits
from xkcde.estimator.estimate import Cell, Formula, Points, Request, run_formula

_YEARS_INSIDE = 2.5  # the line starts at the level of the third most extreme year
_BELOW_MINUS_ONE = 0.1587  # the fraction of the years whose index is below −1
_ENOUGH_FOR_A_SPREAD = 65  # evenly spaced quantiles, beyond which more only take time
_FEWEST_YEARS = 3.0  # a smaller sample would leave Student's distribution without a mean
# Beyond ±6 an index is compressed, so that it approaches ±8.2. That is the normal score of the
# largest probability below 1 in double precision, at which other tools stop.
_COMPRESSED_FROM = 6.0
_LARGEST_INDEX = 8.2
_ROOM = _LARGEST_INDEX - _COMPRESSED_FROM


def indices_at(fits: Fits, points: Points, request: Request) -> Array:
    """Return the index of each total."""
    return _mirrored(_indices, fits, points)


def totals_at(fits: Fits, points: Points, request: Request) -> Array:
    """Undo `indices_at`."""
    return _mirrored(_totals, fits, points)


def _mirrored(formula: Formula, fits: Fits, points: Points) -> Array:
    """A cell that is skewed to the left has minus the index of minus its totals."""
    signs = np.where((fits.cells["index_sign"] < 0).any(axis=1, keepdims=True), -1, 1)
    if (signs > 0).all():
        return run_formula(formula, fits, points.values, points.months, True)
    return signs * run_formula(formula, fits, signs * points.values, points.months, True)


@allocating
def _indices(cell: Cell, totals: Array, positions: Array, out: Array) -> None:
    offset, size = cell.fields["index_offset"], _sample_size(cell)
    if len(cell.values) == 0 or math.isnan(offset):
        return
    score_each(cell, _limits(cell), totals, offset, positions, out)
    for i in positions:
        out[i] = _compressed(_predictive(out[i], size))


@inner
def _totals(cell: Cell, indices: Array, positions: Array, out: Array) -> None:
    offset, size = cell.fields["index_offset"], _sample_size(cell)
    if len(cell.values) == 0:
        return
    for i in positions:
        out[i] = _from_predictive(_expanded(indices[i]), size)
    # An offset of 0 means that the record was never negative, so no total may be.
    least = cell.fields["wet_threshold"] if offset == 0 else -np.inf
    amounts_of_scores(cell, _limits(cell), out, least, positions, out)
    for i in positions:
        out[i] -= offset


@inner
def _limits(cell: Cell) -> Limits:
    """Groups that borrow have enough values for each line to take the spread of its own half."""
    values, size = cell.values, _sample_size(cell)
    low = high = 0.0
    if not math.isnan(size):
        middle = len(values) // 2
        low = _spread_about(values[middle], values[:middle])
        high = _spread_about(values[middle], values[middle + 1 :])
    if low == 0 or high == 0:
        low = high = root_spread(values)
    nearest = _from_predictive(1.0, size)  # no line has an index between −1 and 1
    return score_limits(cell, _fraction_on_line(cell), nearest, low, high)


@inner
def _spread_about(median: float, half: Array) -> float:
    """Return the root mean square distance of the cube roots from the median's."""
    stride = 1 + len(half) // _ENOUGH_FOR_A_SPREAD
    centre, count, squares = cube_root(median), 0, 0.0
    for i in range(stride // 2, len(half), stride):
        count += 1
        squares += (cube_root(half[i]) - centre) ** 2
    return math.sqrt(squares / max(count, 1))


@inner
def _fraction_on_line(cell: Cell) -> float:
    """Return the fraction of the years that each line takes over from the kernels."""
    n_years = cell.fields["n_years"]
    if n_years <= 2 * _YEARS_INSIDE:  # the two lines would meet, so they start at the record's ends
        return 0.0
    return min(_YEARS_INSIDE / n_years, _BELOW_MINUS_ONE)


@inner
def _sample_size(cell: Cell) -> float:
    """Return the years that groups which borrow are worth, and NaN for others."""
    size = cell.fields["n_years"] * cell.fields["borrowing_gain"]
    return _FEWEST_YEARS if size < _FEWEST_YEARS else size


@inner
def _predictive(score: float, size: float) -> float:
    """Return the predictive normal score, given a mean and spread from a sample of this size.

    A new value has Student's distribution, which Wallace's formula (1959) turns into the normal.
    """
    if math.isnan(size):
        return score
    degrees = size - 1
    squared = score * score / (1 + 1 / size)
    normal = math.sqrt(degrees * math.log1p(squared / degrees))
    return math.copysign(normal * (8 * degrees + 1) / (8 * degrees + 3), score)


@inner
def _from_predictive(index: float, size: float) -> float:
    if math.isnan(size):
        return index
    degrees = size - 1
    normal = index * (8 * degrees + 3) / (8 * degrees + 1)
    squared = degrees * np.expm1(normal * normal / degrees)
    return math.copysign(math.sqrt(squared * (1 + 1 / size)), index)


@inner
def _compressed(index: float) -> float:
    excess = abs(index) - _COMPRESSED_FROM
    if excess > 0:
        return math.copysign(_LARGEST_INDEX - _ROOM / (1 + excess / _ROOM), index)
    return index


@inner
def _expanded(index: float) -> float:
    left = _LARGEST_INDEX - abs(index)
    if left <= 0:
        return math.copysign(np.inf, index)
    if left < _ROOM:
        return math.copysign(_COMPRESSED_FROM + _ROOM * (_ROOM / left - 1), index)
    return index
