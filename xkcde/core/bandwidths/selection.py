"""Applying a bandwidth rule to rows of sorted wet values, with its fallbacks."""

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.bandwidths.bgk import bgk
from xkcde.core.bandwidths.box_cox import fit_cdf_bandwidths, fit_powers
from xkcde.core.bandwidths.loocv import loocv
from xkcde.core.bandwidths.rounding import recording_steps
from xkcde.core.compiler import compiled, in_place
from xkcde.core.distribution.cells import GIVEN, TRANSFORM_FIELDS, Method, Status
from xkcde.core.distribution.estimate import Scale, to_scale
from xkcde.core.numerics.precision import FLOAT_NOISE
from xkcde.core.numerics.sorted_arrays import count_up_to


def choose_bandwidths(wet: Array, cells: Array, method: Method) -> None:
    """Write each row's bandwidth into its cell, with its status and any transform that it lacks."""
    _flag_few_distinct(wet, cells)
    counts = cells["n_centres"].astype(np.int64)
    varied = (counts > 0) & (cells["status"] & Status.ONE_DISTINCT_VALUE == 0)
    h = cells["bandwidth"]
    if method.bandwidth == GIVEN:
        invalid = (counts > 0) & ~((h >= 0) & (h < np.inf))
        cells["status"][invalid] |= Status.INVALID_GIVEN_BANDWIDTH
        h[invalid] = np.nan
        if not method.compact:  # an update may bring rain to a compact fit's dry cells
            h[counts == 0] = np.nan
    else:
        h[counts > 0] = 0
    for name in (field.name for field in TRANSFORM_FIELDS):
        cells[name][~varied] = np.nan
    if varied.any():
        rows = slice(None) if varied.all() else varied
        cells[rows] = _apply_rule(wet[rows], counts[rows], cells[rows], method)


@in_place
def _flag_few_distinct(ordered: Array, cells: Array) -> None:
    """Flag the rows of sorted centres that hold only one or two distinct values."""
    for i in range(len(ordered)):
        row, cell, count = ordered[i], cells[i], np.int64(cells[i]["n_centres"])
        if count == 0:
            continue
        second = count_up_to(row, row[0] * (1 + FLOAT_NOISE))
        if second == count:
            cell["status"] |= Status.ONE_DISTINCT_VALUE.value
        elif row[count - 1] <= row[second] * (1 + FLOAT_NOISE):
            cell["status"] |= Status.TWO_DISTINCT_VALUES.value


def _apply_rule(wet: Array, counts: Array, cells: Array, method: Method) -> Array:
    """Choose the transform and bandwidth of rows that hold at least two distinct values."""
    if method.transform and np.isnan(cells["power"]).any():
        fit_powers(wet, counts, method.threshold, cells)
    if method.bandwidth == GIVEN:
        return cells
    if method.transform and method.bandwidth == "auto":
        fit_cdf_bandwidths(wet, counts, method.threshold, method.kernel, cells)
        return cells
    steps = recording_steps(wet, counts)
    if method.transform:
        wet = _transformed(wet, counts, steps, method.threshold, cells)
    if method.bandwidth == "normal_reference":
        h = _normal_reference(wet, counts)
    elif method.bandwidth == "loocv":
        h = loocv(wet, counts, steps, method.kernel)
    else:
        h, status = bgk(wet, counts, steps)
        rootless = np.isnan(h)
        if rootless.any():
            h[rootless] = _normal_reference(wet[rootless], counts[rootless])
        cells["status"] |= status
        cells["status"][rootless] |= Status.NO_ROOT_NORMAL_REFERENCE
    cells["status"][h < steps] |= Status.ROUNDED_BANDWIDTH_IS_STEP
    cells["bandwidth"] = np.maximum(h, steps)
    return cells


@compiled
def _normal_reference(wet: Array, counts: Array) -> Array:
    """Return 1.06 σ N^(−1/5) for each row (Silverman, 1986)."""
    h = np.empty(len(wet))
    for row, n in enumerate(counts):
        h[row] = 1.06 * wet[row, :n].std() * np.sqrt(n / (n - 1)) * n**-0.2
    return h


@compiled
def _transformed(wet: Array, counts: Array, steps: Array, threshold: float, cells: Array) -> Array:
    """Return the values on the power scale, and turn `steps` into the widest step there."""
    points = np.full(wet.shape, np.nan)
    for row, n in enumerate(counts):
        scale = Scale(threshold, cells[row]["power"], cells[row]["power_scale"])
        for i in range(n):
            points[row, i] = to_scale(scale, wet[row, i])
        widest = 0 if scale.power < 1 else n - 1
        steps[row] = to_scale(scale, wet[row, widest] + steps[row]) - points[row, widest]
    return points
