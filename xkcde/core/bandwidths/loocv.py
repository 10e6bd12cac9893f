"""The leave-one-out bandwidth for a CDF (Bowman, Hall and Prvan, 1998)."""

import functools

import numpy as np
import scipy

from xkcde.core.arrays import Array, slabs
from xkcde.core.bandwidths.binning import BINS, histograms
from xkcde.core.compiler import compiled
from xkcde.core.distribution.kernels import REACH, TAIL, kernel_sum

# Lags this close are pooled, which moves a bandwidth by about 0.01%.
_LAGS = np.unique(np.geomspace(1, BINS, 490).round()).astype(np.int64)
_LAG_EDGES = np.concatenate([[0], _LAGS[_LAGS < BINS // 2], [BINS // 2]])
_CANDIDATES = np.geomspace(1, BINS, 980)  # in bins, 1% apart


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
