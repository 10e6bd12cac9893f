"""The moments of fitted distributions, by quadrature of their survival functions."""

import numpy as np

from xkcde.common.arrays import Array, slabs
from xkcde.distribution.formulas import quantiles_at, sf_at
from xkcde.estimator.cells import Fits, groups_of_months, take
from xkcde.estimator.estimate import Points, Request

MOMENTS = ("mean", "std", "skewness", "kurtosis")

# The integral is split at the amounts that these fractions of wet periods exceed.
_BODY = [1, 0.99, *np.linspace(0.95, 0.05, 19), 0.03, 0.02, 0.01, 0.005, 0.002, 0.001]
_TAIL = 10.0 ** -np.array([3.5, 4, 5, 6, 8, 10, 13, 17, 22, 28, 36, 46, 60])
_LARGEST = np.arange(1, 13)  # it is also split between so many of the largest values
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def moments_and_quantiles(levels: Array, fits: Fits, points: Points, request: Request) -> Array:
    """Return the `MOMENTS` and then the quantiles at some levels, by (cell, point, statistic)."""
    n_points = points.values.shape[1]
    out = np.empty((len(fits.cells), n_points, len(MOMENTS) + len(levels)))
    for rows in slabs(len(out), n_points * max(fits.values.shape[2], 1000)):
        each, point = _one_row_for_each_point(take(fits, rows), points.select(rows))
        quantiles = quantiles_at(each, _repeated(point, levels[None]), request)[..., 0]
        out[rows] = np.column_stack([*_moments(each, point), quantiles]).reshape(out[rows].shape)
    return out


def _one_row_for_each_point(fits: Fits, points: Points) -> tuple[Fits, Points]:
    """Make a cell of each pair of a cell and a point, with only the group that holds for it."""
    shape = len(fits.cells), points.values.shape[1]
    groups = np.broadcast_to(groups_of_months(fits.cells, points.months), shape).reshape(-1, 1)
    rows = np.repeat(np.arange(shape[0]), shape[1])[:, None]
    values, months, *at = (
        np.broadcast_to(each, shape).reshape(-1, 1)
        for each in (points.values, points.months, *points.at)
    )
    return Fits(fits.values[rows, groups], fits.cells[rows, groups]), Points(
        values, months, tuple(at)
    )


def _repeated(point: Points, values: Array) -> Points:
    """Return points at these values, all with one point's date and climate."""
    months, *at = (np.repeat(each, values.shape[1], axis=1) for each in (point.months, *point.at))
    return Points(values, months, tuple(at))


def _breakpoints(fits: Fits, point: Points) -> Array:
    counts = np.fmax(fits.cells["n_centres"], 1)
    fixed = np.tile([*_BODY, *_TAIL], (len(counts), 1))
    exceedances = np.hstack([fixed, np.minimum(_LARGEST / counts, 1)])
    return np.sort(
        quantiles_at(fits, _repeated(point, exceedances), Request(), from_above=True)[..., 0]
    )


def _moments(fits: Fits, point: Points) -> tuple[Array, ...]:
    """Use E g(Z) = g(z₀) + ∫ g′(z) sf(z) dz from the least amount z₀, on a log scale."""
    breakpoints = _breakpoints(fits, point)
    least = breakpoints[:, :1]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        unit = np.median(breakpoints - least, axis=1, keepdims=True) / 100 + 1e-300
        logs = np.log1p((breakpoints - least) / unit)[..., None]
        halves = np.diff(logs, axis=1) / 2
        nodes = (logs[:, :-1] + halves * (1 + _NODES)).reshape(len(breakpoints), -1)
        amounts = least + unit * np.expm1(nodes)
        exceedances = sf_at(fits, _repeated(point, amounts), Request())[..., 0]
        weights = exceedances * unit * np.exp(nodes) * (halves * _WEIGHTS).reshape(nodes.shape)

        mean = least + _integral(weights)
        m2, m3, m4 = (
            (least - mean) ** k + _integral(k * (amounts - mean) ** (k - 1) * weights)
            for k in (2, 3, 4)
        )
        return mean, np.sqrt(m2), m3 / m2**1.5, m4 / m2**2


def _integral(terms: Array) -> Array:
    """Sum the terms, or return infinity where the last stretch of the tail still adds to them."""
    last = terms[:, -len(_NODES) :].sum(axis=1, keepdims=True)
    total = terms.sum(axis=1, keepdims=True)
    return np.where(last > 0.01 * abs(terms).sum(axis=1, keepdims=True), np.inf, total)
