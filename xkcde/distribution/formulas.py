"""Probabilities, densities and quantiles in any climate, by (cell, point, bound).

There are three bounds with a `confidence`, and otherwise only the estimate.
"""

import math

import numpy as np

from xkcde.common.arrays import Array
from xkcde.common.compiler import inner
from xkcde.common.numerics import count_up_to
from xkcde.distribution.intervals import amount_bounds, exceedance_bounds, with_bounds
from xkcde.estimator.cells import Fits, field_at, groups_of_months, ranks_to_read
from xkcde.estimator.covariate import Climate
from xkcde.estimator.estimate import (
    Cell,
    Points,
    Request,
    cdf_and_sf,
    density,
    quantile_of,
    run_formula,
)
from xkcde.estimator.pareto import with_tails


def cdf_at(fits: Fits, points: Points, request: Request) -> Array:
    """Return the probability of at most each amount."""
    return _probabilities(fits, points, request, from_above=False)


def sf_at(fits: Fits, points: Points, request: Request) -> Array:
    """Return the probability of more than each amount."""
    return _probabilities(fits, points, request, from_above=True)


def sf_past_record(fits: Fits, points: Points, request: Request) -> Array:
    """Do `sf_at`, and go on with a tail past the largest value of a cell that has none."""
    assert request.tail_rule is not None
    chances = sf_at(fits, points, request)
    largest = largest_amounts(fits, points)
    has_no_tail = np.isnan(field_at(fits.cells, "tail_start", points.months))
    is_past = has_no_tail & (points.values > largest)
    if not is_past.any():
        return chances
    at_largest = sf_at(fits, points._replace(values=largest), request)
    in_tail = sf_at(with_tails(fits, request.tail_rule), points, request)
    return np.where(is_past[..., None], np.minimum(in_tail, at_largest), chances)


def largest_amounts(fits: Fits, points: Points) -> Array:
    """Return, by (cell, point), the largest value of each point's group, in its climate."""
    kept = getattr(fits.values, "largest", fits.values)  # a sketch need not be reconstructed
    by_group = np.fmax.reduce(kept[..., : ranks_to_read(fits.cells)], axis=2, initial=0)
    largest = np.take_along_axis(by_group, groups_of_months(fits.cells, points.months), axis=1)
    largest = np.broadcast_to(largest, (len(largest), points.values.shape[1]))
    climate = Climate.of(fits, points)
    return largest if climate is None else climate.from_mean(largest)


def pdf_at(fits: Fits, points: Points, request: Request) -> Array:
    """Return the density at each amount."""
    climate = Climate.of(fits, points)
    amounts = points.values if climate is None else climate.to_mean(points.values)
    densities = run_formula(_density, fits, amounts, points.months, request.include_dry)
    if climate is not None:
        densities *= climate.jacobian(points.values)
        densities *= climate.wet_ratios() if request.include_dry else 1
    return densities[..., None]


def ecdf_at(fits: Fits, points: Points, request: Request) -> Array:
    """Return the fraction of the fitted values that are at most each amount."""
    # The amounts are rounded as the values were, so that a float32 0.1 counts as at most 0.1.
    with np.errstate(over="ignore"):
        amounts = points.values.astype(fits.values.dtype)
    return run_formula(_empirical, fits, amounts, points.months, request.include_dry)[..., None]


def quantiles_at(fits: Fits, points: Points, request: Request, from_above: bool = False) -> Array:
    """Return the amounts at levels of the CDF or, `from_above`, of the survival function."""
    climate, levels, include_dry = Climate.of(fits, points), points.values, request.include_dry
    if climate is not None and include_dry:
        exceedances = levels if from_above else 1 - levels
        levels, from_above = np.minimum(exceedances / climate.wet_ratios(), 1), True
    amounts = run_formula(_quantile, fits, levels, points.months, include_dry, from_above)
    amounts = amounts[..., None]
    if request.confidence is not None:
        exceedances = levels if from_above else 1 - levels
        lower, upper = amount_bounds(fits, points._replace(values=exceedances), request)
        amounts = with_bounds(lower, amounts[..., 0], upper)
    if climate is None:
        return amounts
    return climate.from_mean(amounts.swapaxes(1, 2)).swapaxes(1, 2)


def _probabilities(fits: Fits, points: Points, request: Request, *, from_above: bool) -> Array:
    climate, months, include_dry = Climate.of(fits, points), points.months, request.include_dry
    amounts = points.values if climate is None else climate.to_mean(points.values)
    found = run_formula(_probability, fits, amounts, months, include_dry, from_above)[..., None]
    if request.confidence is not None:
        least, most = exceedance_bounds(fits, points._replace(values=amounts), request)
        lower, upper = (least, most) if from_above else (1 - most, 1 - least)
        found = with_bounds(lower, found[..., 0], upper)
    if climate is None or not include_dry:
        return found
    ratios = np.where(amounts < 0, 1, climate.wet_ratios())[..., None]
    return (found * ratios if from_above else 1 - ratios * (1 - found)).clip(0, 1)


@inner
def _probability(
    cell: Cell, amounts: Array, positions: Array, out: Array, from_above: bool
) -> None:
    estimate, wet = cell.estimate, cell.wet
    for i in positions:
        if amounts[i] < 0:
            out[i] = from_above
        elif amounts[i] >= 0:
            below, above = cdf_and_sf(estimate, amounts[i]) if wet else (0.0, 0.0)
            out[i] = wet * above if from_above else (1 - wet) + wet * below


@inner
def _density(cell: Cell, amounts: Array, positions: Array, out: Array) -> None:
    for i in positions:
        if not math.isnan(amounts[i]):
            is_wet = amounts[i] >= 0 and cell.wet != 0
            out[i] = cell.wet * density(cell.estimate, amounts[i]) if is_wet else 0.0


@inner
def _empirical(cell: Cell, amounts: Array, positions: Array, out: Array) -> None:
    for i in positions:
        if not math.isnan(amounts[i]):
            below = count_up_to(cell.values, amounts[i]) / max(len(cell.values), 1)
            out[i] = (1 - cell.wet) + cell.wet * below if amounts[i] >= 0 else 0.0


@inner
def _quantile(cell: Cell, levels: Array, positions: Array, out: Array, from_above: bool) -> None:
    estimate, wet, dry = cell.estimate, cell.wet, 1 - cell.wet
    for i in positions:
        below, above = (1 - levels[i], levels[i]) if from_above else (levels[i], 1 - levels[i])
        if not 0 <= levels[i] <= 1:
            continue
        if wet < 1 and below <= dry:
            out[i] = 0
        else:
            out[i] = quantile_of(estimate, (below - dry) / wet, above / wet)
