"""Choosing each cell's bandwidth, by the rule that was asked for."""

import functools

import numpy as np
import scipy

from xkcde.common.arrays import FLOAT_NOISE, Array, slabs
from xkcde.common.compiler import compiled, in_place
from xkcde.common.numerics import count_up_to
from xkcde.estimator.bgk import BINS, bgk, histograms
from xkcde.estimator.box_cox import fit_cdf_bandwidths, fit_powers
from xkcde.estimator.cells import GIVEN, TRANSFORM_FIELDS, Method, Status
from xkcde.estimator.estimate import Scale, to_scale
from xkcde.estimator.kernels import REACH, TAIL, kernel_sum
from xkcde.estimator.rounding import recording_steps

# Lags this close are pooled, which moves a bandwidth by about 0.01%.
_LAGS = np.unique(np.geomspace(1, BINS, 490).round()).astype(np.int64)
_LAG_EDGES = np.concatenate([[0], _LAGS[_LAGS < BINS // 2], [BINS // 2]])
_CANDIDATES = np.geomspace(1, BINS, 980)  # in bins, 1% apart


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


def loocv(values: Array, counts: Array, steps: Array, kernel: int) -> Array:
    """Return the h that minimises the mean of ∫ (1[zᵢ ≤ z] − F₋ᵢ(z))² dz in each row.

    That integral is E|X − zᵢ| − E|X − X′|/2 for draws X, X′ from F₋ᵢ, so it depends on the
    values only through the number of pairs at each distance.
    """
    one_kernel, two_kernels, same_centre = _added_distances(kernel)
    bin_widths = 2 * (values[np.arange(len(values)), counts - 1] - values[:, 0]) / BINS
    h = np.empty(len(values))
    for part in slabs(len(values), BINS):
        rows = np.arange(len(values))[part]
        n = counts[rows, None]
        spectra = scipy.fft.rfft(histograms(values, counts, steps, rows, BINS).astype(float))
        pairs = scipy.fft.irfft(abs(spectra) ** 2)[:, : BINS // 2 + 1].round()
        pairs[:, :1] -= n
        pairs[:, 1:-1] *= 2
        shares = np.add.reduceat(pairs, _LAG_EDGES, axis=1) / (n * (n - 1))
        spread = (same_centre + (n - 2) * (shares @ two_kernels)) / (n - 1)
        scores = shares @ one_kernel - spread / 2
        h[rows] = _CANDIDATES[scores.argmin(axis=1)] * bin_widths[rows]
    return h


@functools.cache
def _added_distances(kernel: int) -> tuple[Array, Array, Array]:
    """Return how much smoothing adds to the mean distance of a pair, by lag and candidate.

    The three results are for one of the pair smoothed, for both, and for both at the same centre.
    """
    u, spacing = np.linspace(-2 * REACH[kernel], 2 * REACH[kernel], 2**15 + 1, retstep=True)
    tail = _tails(kernel, u)
    # E|u + U| − |u| is twice the tail's integral beyond |u|.
    beyond = -2 * scipy.integrate.cumulative_trapezoid(tail[::-1], u[::-1], initial=0)[::-1]
    one = np.interp(abs(u), u, beyond)
    density = np.gradient(np.where(u < 0, tail, 1 - tail), spacing)
    two = one + scipy.signal.fftconvolve(one, density, "same") * spacing
    lags = np.append((_LAG_EDGES[:-1] + _LAG_EDGES[1:] - 1) / 2, _LAG_EDGES[-1])
    scaled = lags[:, None] / _CANDIDATES
    by_one, by_two = (np.interp(scaled, u, added) * _CANDIDATES for added in (one, two))
    return by_one, by_two, by_two[0]


@compiled
def _tails(kernel: int, u: Array) -> Array:
    tails = np.empty(len(u))
    for i in range(len(u)):
        tails[i] = abs(kernel_sum(kernel, TAIL, u, i, i + 1, 0.0, 1.0))
    return tails
