"""The bandwidth of Botev, Grotowski and Kroese: the smallest root of t = ξγ⁽⁷⁾(t)."""

import functools
import math

import numpy as np
import scipy

from xkcde.core.arrays import Array, as_contiguous, slabs
from xkcde.core.bandwidths.binning import BAND_EDGES, BINS, histograms, sufficient_bins
from xkcde.core.compiler import compiled, inner, vectorised
from xkcde.core.distribution.cells import Status
from xkcde.core.numerics.sorted_arrays import count_up_to

_STAGES = 7  # as in Botev, Grotowski and Kroese (2010)
_LARGEST_T = 0.1  # the same
_NEGLIGIBLE_DECAY = 40.0  # exp(−40) is lost in rounding
_UNRESOLVED = -1.0  # marks a row whose grid was too coarse
_STAGE_CONSTANT = np.array(
    [
        2 * (1 + 0.5 ** (s + 0.5)) / 3 * math.prod(range(1, 2 * s, 2)) / math.sqrt(2 * math.pi)
        for s in range(_STAGES)
    ]
)


def bgk(values: Array, counts: Array, steps: Array) -> tuple[Array, Array]:
    """Return the bandwidth and the status of rows of sorted values that are not all equal.

    The bandwidth is NaN where the equation has no root. `steps` are the rows' recording steps.
    """
    h, status = np.empty(len(values)), np.zeros(len(values), np.int64)
    spans = 2 * (values[np.arange(len(values)), counts - 1] - values[:, 0])
    sizes = sufficient_bins(values, counts, steps)
    while (size := int(sizes.min())) <= BINS:
        alike = np.flatnonzero(sizes == size)
        for part in slabs(len(alike), size // 2):
            rows = alike[part]
            binned = histograms(values, counts, steps, rows, size)
            spectra = as_contiguous(scipy.fft.dct(binned, overwrite_x=True), np.float32)
            _solve_rows(spectra, _gain(size), rows, counts, steps, spans, h, status)
        sizes[alike] = np.where(h[alike] == _UNRESOLVED, 2 * size, 2 * BINS)
    return h, status


@functools.cache
def _gain(size: int) -> Array:
    """Return the factors that undo linear binning's blur, for the lower half of the frequencies."""
    gain = np.sinc(np.arange(size // 2) / (2 * size)) ** -4 if size < BINS else np.ones(BINS)
    return as_contiguous(gain, np.float32)


@compiled
def _solve_rows(
    spectra: Array,
    gain: Array,
    rows: Array,
    counts: Array,
    steps: Array,
    spans: Array,
    h: Array,
    status: Array,
) -> None:
    # A coarse grid is chosen only if there is no root at scales finer than it resolves, so the
    # search starts at that scale.
    start = 0.0 if len(gain) == BINS else _NEGLIGIBLE_DECAY / 2 / (math.pi * len(gain)) ** 2
    bands = np.empty((_STAGES + 1, count_up_to(BAND_EDGES, len(gain) - 1)))
    for i, row in enumerate(rows):
        n = float(counts[row])
        _pool_bands(spectra[i], gain, n, bands)
        if start > 0 and _plug_in(bands, n, start) < 1.5 * start:
            h[row] = _UNRESOLVED  # a root may lie at a finer scale after all
            continue
        h[row] = spans[row] * math.sqrt(_first_root(bands, n, start))
        if h[row] < steps[row]:
            above = _first_root(bands, n, (steps[row] / spans[row]) ** 2)
            if math.isnan(above):
                h[row], status[row] = steps[row], Status.ROUNDED_BANDWIDTH_IS_STEP.value
            else:
                h[row] = spans[row] * math.sqrt(above)
                status[row] = Status.ROUNDED_ROOT_ABOVE_STEP.value


@vectorised
def _pool_bands(spectrum: Array, gain: Array, n: float, bands: Array) -> None:
    """Pool neighbouring frequencies k into bands.

    Row 0 gets each band's (πk)², and row s its weight in the squared norm of the s-th derivative.
    """
    size = bands.shape[1]
    for band in range(size):
        first, last = BAND_EDGES[band], min(BAND_EDGES[band + 1], len(gain))
        power, moment = np.float32(1e-30), np.float32(0)
        for k in range(np.uint32(first), np.uint32(last)):
            term = spectrum[k] * spectrum[k] * gain[k]
            power += term
            moment += term * np.float32(np.int32(k - first))
        bands[0, band] = (math.pi * (first + moment / power)) ** 2
        bands[1, band] = bands[0, band] * power / (2 * n * n)
    for order in range(2, _STAGES + 1):
        for band in range(size):
            bands[order, band] = bands[order - 1, band] * bands[0, band]


@vectorised
def _roughness(bands: Array, order: int, t: float) -> float:
    """Return the squared norm of a derivative of the density, smoothed for a time t."""
    total = 0.0
    for band in range(np.uint64(count_up_to(bands[0], _NEGLIGIBLE_DECAY / t))):
        total += bands[order, band] * _decay(bands[0, band] * t)
    return total


@vectorised
def _decay(exponent: float) -> float:
    """Return exp(−exponent) from a short series and six squarings, which can be vectorised."""
    x = exponent * (-1 / 64)
    decay = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))))
    for _ in range(6):
        decay *= decay
    return decay


@inner
def _plug_in(bands: Array, n: float, t: float) -> float:
    """Return ξγ⁽⁷⁾(t), capped so that it stays finite."""
    for order in range(_STAGES, 2, -1):
        t = (_STAGE_CONSTANT[order - 1] / (n * _roughness(bands, order, t))) ** (1 / (order + 0.5))
    return min((2 * n * math.sqrt(math.pi) * _roughness(bands, 2, t)) ** -0.4, 1e3)


@inner
def _first_root(bands: Array, n: float, start: float) -> float:
    """Return the smallest root from `start` on, or NaN."""
    t = max(start, 1e-16)
    excess = math.log(_plug_in(bands, n, t) / t)
    while t < _LARGEST_T:
        # ξγ rises with t, so if ξγ(t) > t there is no root between the two, and the search may jump
        # there. The limits on the stride were checked against a dense scan for the smallest root.
        stride = max(excess, 0.08) if excess > 0 else min(max(-excess / 4, 0.1), 1.0)
        ahead = min(t * math.exp(stride), _LARGEST_T)
        excess_ahead = math.log(_plug_in(bands, n, ahead) / ahead)
        if (excess > 0) != (excess_ahead > 0):
            return _refine(bands, n, math.log(t), excess, math.log(ahead), excess_ahead)
        t, excess = ahead, excess_ahead
    return np.nan


@inner
def _refine(bands: Array, n: float, a: float, at_a: float, b: float, at_b: float) -> float:
    """Close in on a root bracketed in log t, by false position with the Illinois rule."""
    for _ in range(30):
        guess = (a * at_b - b * at_a) / (at_b - at_a)
        excess = math.log(_plug_in(bands, n, math.exp(guess))) - guess
        if (excess > 0) != (at_b > 0):
            a, at_a = b, at_b
        else:
            at_a /= 2
        b, at_b = guess, excess
        if abs(excess) < 1e-6:
            break
    return math.exp(b)
