"""Fitting a generalised Pareto tail, with its shape drawn towards what rain usually has."""

import math

import numpy as np

from xkcde.core.distribution.cells import Fits, Status
from xkcde.core.jit import Array, compiled, inner, plain

USUAL_SHAPE = 0.1
SHAPE_SPREAD = 0.1
_SHARE = 0.05
_LEAST_EXCESSES = 10
_LEAST_VALUES = 50


def with_tails(fits: Fits, usual_shape: float = USUAL_SHAPE) -> Fits:
    """Return the same fits with Pareto tails."""
    cells = fits.cells.flatten()
    values = plain(fits.values).reshape(len(cells), fits.values.shape[2])
    fit_tails(values, cells["n_wet"].astype(np.int64), usual_shape, cells)
    return fits._replace(cells=cells.reshape(fits.cells.shape))


@compiled
def fit_tails(values: Array, counts: Array, usual_shape: float, cells: Array) -> None:
    """Write the tail of each row of sorted wet values into its cell."""
    for row in range(len(values)):
        wet, cell = values[row, : counts[row]], cells[row]
        cell["tail_start"] = cell["tail_scale"] = cell["tail_shape"] = np.nan
        cut = _first_in_tail(wet)
        if cut == 0:
            cell["status"] |= Status.TOO_FEW_FOR_TAIL.value
            continue
        cell["tail_start"] = (wet[cut - 1] + wet[cut]) / 2
        excesses = np.empty(len(wet) - cut)
        for i in range(len(excesses)):
            excesses[i] = wet[cut + i] - cell["tail_start"]
        cell["tail_scale"], cell["tail_shape"] = _penalised_fit(excesses, usual_shape)


@inner
def _first_in_tail(wet: Array) -> int:
    """Return the rank at which the tail starts, never inside a run of ties; 0 for no tail."""
    if len(wet) < _LEAST_VALUES:
        return 0
    cut = len(wet) - max(round(_SHARE * len(wet)), _LEAST_EXCESSES)
    while cut > 0 and wet[cut] - wet[cut - 1] <= 1e-6 * wet[cut]:
        cut -= 1
    return cut if cut >= len(wet) / 2 and wet[-1] > wet[cut] else 0


@inner
def _penalised_fit(excesses: Array, usual_shape: float) -> tuple[float, float]:
    """Return the scale and shape that maximise the likelihood times a normal prior on the shape.

    For a given θ = shape / scale, the best shape follows from one sum. Bisection on the
    profile's slope then finds θ, as log(1 + θ × the largest excess).
    """
    k, largest = len(excesses), excesses[-1]
    low, high = -7.0, 12.1  # lopsided, so that no midpoint is the singular θ = 0
    for _ in range(20):
        middle = (low + high) / 2
        theta = math.expm1(middle) / largest
        logs = slopes = 0.0
        for excess in excesses:
            logs += math.log1p(theta * excess)
            slopes += excess / (1 + theta * excess)
        shape = _best_shape(logs, k, usual_shape)
        if k / theta - (1 + 1 / shape) * slopes > 0:
            low = middle
        else:
            high = middle
    return shape / theta, shape


@inner
def _best_shape(logs: float, k: int, usual_shape: float) -> float:
    """Solve k ξ + ξ² (ξ − usual) / spread² = logs for the ξ of the same sign as `logs`."""
    shape = logs / k
    for _ in range(50):
        pull = (shape - usual_shape) / SHAPE_SPREAD**2
        slope = k + shape * (2 * pull + shape / SHAPE_SPREAD**2)
        move = (logs - k * shape - shape * shape * pull) / max(slope, k / 4)
        shape += move
        if abs(move) <= 1e-12 * abs(shape):
            break
    return shape
