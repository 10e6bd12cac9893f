"""A distribution for every day of the year, interpolated between those of half months."""

from collections.abc import Callable, Iterator

import numpy as np

from xkcde.core.arrays import Array, as_contiguous
from xkcde.core.distribution.cells import (
    FIRST_GROUP,
    OPTIONAL_FIELDS,
    Fits,
    ranks_to_read,
)
from xkcde.core.distribution.evaluation import Points

_HALF_MONTH = 0.5
_INTERPOLATED = ["bandwidth", "n_valid", "n_years", *(field.name for field in OPTIONAL_FIELDS)]


def split_by_date(
    fits: Fits, knots: Array | None, dates: Array
) -> Iterator[tuple[slice | Array, Fits, Array]]:
    """Yield columns of the (cell or 1, point) `dates`, with their fits and their months.

    Without `knots`, the dates are month codes and the same fits serve them all. Otherwise both are
    times of year, in months, and each day gets fits of its own.
    """
    if knots is None:
        yield slice(None), fits, dates
        return
    if len(dates) > 1:
        raise ValueError("With group='dayofyear', all cells must share their dates.")
    fits = fits._replace(values=fits.values[..., : ranks_to_read(fits.cells)])
    names = [name for name in _INTERPOLATED if not np.isnan(fits.cells[name]).all()]
    order = np.argsort(dates[0], kind="stable")
    days, firsts = np.unique(dates[0, order], return_index=True)
    for day, columns in zip(days, np.split(order, firsts[1:]), strict=False):
        yield columns, _fits_of_day(fits, names, knots, day), np.full((1, len(columns)), int(day))


def nearest_codes(knots: Array | None, dates: Array) -> Array:
    """Return month codes for dates as `split_by_date` takes them. Days get their half month's."""
    if knots is None:
        return dates
    halves = (np.arange(24) + 0.5) / 2
    nearest = months_apart(knots[:, None], halves).argmin(axis=0)
    return FIRST_GROUP + nearest[(2 * dates).astype(np.int64)]


def over_dates(
    function: Callable[[Fits, Points], Array], fits: Fits, knots: Array | None, points: Points
) -> Array:
    """Return `function(fits, points)`, with the fits of each point's date."""
    if knots is None:
        return function(fits, points)
    out = np.empty((len(fits.cells), 0))
    for columns, own, months in split_by_date(fits, knots, points.months):
        found = function(own, points.select(columns=columns)._replace(months=months))
        if out.size == 0:
            out = np.empty((len(found), points.values.shape[1], *found.shape[2:]))
        out[:, columns] = found
    return out


def _fits_of_day(fits: Fits, names: list[str], knots: Array, day: float) -> Fits:
    """Interpolate the kernels and these fields. If either half month has none, use the nearer."""
    distances = months_apart(knots, day)
    first, second = np.argsort(distances, kind="stable")[:2][[0, -1]]
    near, far = fits.cells[:, first], fits.cells[:, second]
    weight = distances[first] / _HALF_MONTH if distances[second] < _HALF_MONTH else 0.0

    cells = near.copy()
    towards = far["wet_fraction"] - near["wet_fraction"]
    cells["wet_fraction"] += np.where(
        (near["wet_fraction"] > 0) & ~np.isnan(towards), weight * towards, 0
    )
    is_paired = far["n_centres"] == near["n_centres"]
    for name in names:
        move = weight * (far[name] - near[name])
        cells[name] += np.where(is_paired & ~np.isnan(move), move, 0)
    cells["design_effects"] += weight * (far["design_effects"] - near["design_effects"])

    values = np.subtract(fits.values[:, second], fits.values[:, first], dtype=float)
    values[~is_paired] = 0
    values *= weight
    values += fits.values[:, first]
    return Fits(as_contiguous(values[:, None]), as_contiguous(cells[:, None], cells.dtype))


def months_apart(first: Array, second: Array | float) -> Array:
    """Return the distance between times of year, by the shorter way around the year."""
    return abs((first - second + 6) % 12 - 6)
