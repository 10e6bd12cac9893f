"""The bandwidth of Botev, Grotowski and Kroese: the smallest root of t = ξγ⁽⁷⁾(t).

The equation needs the power spectrum of the binned values, and each range of t takes that from the
cheapest transform that resolves it. Frequencies k are those of the cosine transform.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from xkcde.core.arrays import Array, as_contiguous, slabs
from xkcde.core.bandwidths.binning import (
    BINS,
    SHARPEST,
    autocorrelations,
    fine_histograms,
    histograms,
)
from xkcde.core.compiler import in_place, inner, vectorised
from xkcde.core.distribution.cells import Status
from xkcde.core.numerics.sorted_arrays import count_up_to

_STAGES = 7  # as in Botev, Grotowski and Kroese (2010)
_LARGEST_T = 0.1  # the same
_NEGLIGIBLE_DECAY = 40.0  # exp(−40) is lost in rounding
_UNRESOLVED = -1.0  # marks a row whose grid was too coarse
# Frequencies this close are pooled, which moves a bandwidth by about 0.03%.
_BAND_EDGES = np.unique(np.geomspace(1, BINS, 260).round()).astype(np.int64)
# The search for a root has three stages, which end at these bandwidths in bins. The narrowest
# kernels reach only a few bins, so the autocorrelation at some short lags is enough.
_WIDEST_FROM_LAGS, _N_LAGS = 0.6, 16
# Wider ones still reach neither end of the grid, so a short Fourier transform is enough.
_WIDEST_FROM_FOURIER, _PERIOD = 64, 10 * 2**10
# Any others are resolved by a coarse grid.
_BINS_FOR_WIDER = 2**11
_OVERLAP = 0.8  # of the stages' t, so that no root is lost between two
# From the roughness R of order s, the next t is (this / (n R)) to the power 1 / (s + 1/2). The last
# stage, of order 2, gives the bandwidth itself.
_STAGE_CONSTANT = np.array(
    [np.nan, np.nan, 1 / (2 * math.sqrt(math.pi))]
    + [
        2 * (1 + 0.5 ** (s + 0.5)) / 3 * math.prod(range(1, 2 * s, 2)) / math.sqrt(2 * math.pi)
        for s in range(2, _STAGES)
    ]
)


class _Search(NamedTuple):
    """How far the search for each row's root has come. It is updated in place."""

    counts: Array
    step_t: Array  # the t of a bandwidth that equals the recording step
    start: Array  # below which the search is done
    is_above_step: Array  # whether a root below the step has been rejected
    root: Array


class _Spectrum(NamedTuple):
    """How to read a transform's coefficients, and the range of t that they resolve."""

    gains: Array  # the factor on each coefficient's square
    is_complex: int  # 1 if two coefficients make up a frequency, and else 0
    spacing: float  # between frequencies
    least_t: float
    largest_t: float


def bgk(values: Array, counts: Array, steps: Array) -> tuple[Array, Array]:
    """Return the bandwidth and the status of rows of sorted values that are not all equal.

    The bandwidth is NaN where the equation has no root. `steps` are the rows' recording steps.
    """
    n_rows, spans = len(values), 2 * (values[np.arange(len(values)), counts - 1] - values[:, 0])
    zeros, roots = np.zeros(n_rows), np.full(n_rows, np.nan)
    search = _Search(counts, (steps / spans) ** 2, zeros, zeros > 0, roots)

    sizes = np.empty(n_rows, np.int64)
    for part in slabs(n_rows, _PERIOD):
        sizes[part], binned = fine_histograms(values[part], counts[part], steps[part], _PERIOD)
        rows = part.start + np.flatnonzero(sizes[part] >= BINS)
        _search_fine_grid(binned, sizes[rows] == SHARPEST, rows, search)
        sizes[rows] = np.where(np.isnan(roots[rows]), _BINS_FOR_WIDER, 2 * BINS)

    while (size := int(sizes.min())) <= BINS:
        alike = np.flatnonzero(sizes == size)
        for part in slabs(len(alike), size):
            binned = histograms(values, counts, steps, alike[part], size)
            coefficients = scipy.fft.dct(binned, overwrite_x=True)
            _solve(coefficients, _cosine_spectrum(size), alike[part], search)
        sizes[alike] = np.where(roots[alike] == _UNRESOLVED, 2 * size, 2 * BINS)

    is_step = search.is_above_step & np.isnan(roots)
    status = np.where(is_step, Status.ROUNDED_BANDWIDTH_IS_STEP, Status.ROUNDED_ROOT_ABOVE_STEP)
    status = np.where(search.is_above_step, status, 0)
    return np.where(is_step, steps, spans * np.sqrt(roots)), status


def _search_fine_grid(binned: Array, is_sharp: Array, rows: Array, search: _Search) -> None:
    """Search at the scales that only the full grid resolves. `binned` holds the given rows."""
    # Rounding that is nearly as coarse as the bins would show at long lags too.
    sharp = np.flatnonzero(is_sharp & (search.step_t[rows] < _lag_spectrum().largest_t / 4))
    if len(sharp):
        amplitudes = _amplitudes(autocorrelations(binned, sharp, _N_LAGS + 1))
        _solve(amplitudes, _lag_spectrum(), rows[sharp], search)
    is_open = np.isnan(search.root[rows])
    if is_open.any():
        coefficients = scipy.fft.rfft(binned if is_open.all() else binned[is_open])
        _solve(coefficients.view(np.float32), _periodic_spectrum(), rows[is_open], search)


def _amplitudes(lags: Array) -> Array:
    """Return the amplitude spectrum of the differences between bins, from their counts' lags.

    The differences are nearly white, so the longer lags that are left out hardly matter to them.
    """
    of_differences = -np.diff(lags, 2, prepend=lags[:, 1:2])
    return np.sqrt(np.maximum(scipy.fft.hfft(of_differences, 8 * _N_LAGS), 0))


@functools.cache
def _lag_spectrum() -> _Spectrum:
    angles = np.linspace(0, np.pi, 4 * _N_LAGS + 1)
    spacing = BINS / (len(angles) - 1)
    # These undo the differencing, and sum by the trapezoidal rule.
    gains = np.append(0, 2 * spacing / (2 * np.sin(angles[1:] / 2)) ** 2)
    gains[-1] /= 2
    return _Spectrum(gains.astype(np.float32), 0, spacing, 0.0, (_WIDEST_FROM_LAGS / BINS) ** 2)


@functools.cache
def _periodic_spectrum() -> _Spectrum:
    spacing = 2 * BINS / _PERIOD
    # The square of a cosine coefficient is twice the Fourier power, on average.
    gains = np.full(_PERIOD, 2 * spacing, np.float32)
    return _Spectrum(gains, 1, spacing, 0.0, (_WIDEST_FROM_FOURIER / BINS) ** 2)


@functools.cache
def _cosine_spectrum(size: int) -> _Spectrum:
    """On a coarse grid, use the lower half of the frequencies, and undo linear binning's blur."""
    if size == BINS:
        return _Spectrum(np.ones(BINS, np.float32), 0, 1.0, 0.0, _LARGEST_T)
    gains = np.sinc(np.arange(size // 2) / (2 * size)) ** -4
    least_t = _NEGLIGIBLE_DECAY / 2 / (math.pi * len(gains)) ** 2
    return _Spectrum(gains.astype(np.float32), 0, 1.0, least_t, _LARGEST_T)


def _solve(coefficients: Array, spectrum: _Spectrum, rows: Array, search: _Search) -> None:
    n_frequencies = len(spectrum.gains) >> spectrum.is_complex
    edges = np.append(_BAND_EDGES[n_frequencies > _BAND_EDGES], n_frequencies)
    bands = np.empty((_STAGES + 1, len(edges) - 1))
    _solve_rows(as_contiguous(coefficients, np.float32), spectrum, edges, rows, bands, search)
    if spectrum.largest_t < _LARGEST_T:
        search.start[rows] = _OVERLAP * spectrum.largest_t


@in_place
def _solve_rows(
    coefficients: Array,
    spectrum: _Spectrum,
    edges: Array,
    rows: Array,
    bands: Array,
    search: _Search,
) -> None:
    for i in range(len(rows)):
        row = rows[i]
        n, start, step_t = np.float64(search.counts[row]), search.start[row], search.step_t[row]
        _pool_bands(coefficients[i], spectrum, edges, n, bands)
        if start < spectrum.least_t:
            # A coarse grid was chosen since there seemed to be no root at any finer scale.
            start = spectrum.least_t
            if _plug_in(bands, n, start) < 1.5 * start:
                search.root[row] = _UNRESOLVED
                continue
        if not search.is_above_step[row]:
            search.root[row] = _first_root(bands, n, start, spectrum.largest_t)
            search.is_above_step[row] = search.root[row] < step_t
        if search.is_above_step[row]:
            search.root[row] = _first_root(bands, n, max(start, step_t), spectrum.largest_t)


@vectorised
def _pool_bands(
    coefficients: Array, spectrum: _Spectrum, edges: Array, n: float, bands: Array
) -> None:
    """Pool neighbouring frequencies k into bands.

    Row 0 gets each band's (πk)², and row s its weight in the squared norm of the s-th derivative.
    """
    gains, is_complex, spacing, _, _ = spectrum
    for band in range(len(edges) - 1):
        first, last = edges[band] << is_complex, edges[band + 1] << is_complex
        power, moment = np.float32(1e-30), np.float32(0)
        for i in range(np.uint32(first), np.uint32(last)):
            term = coefficients[i] * coefficients[i] * gains[i]
            power += term
            moment += term * np.float32(np.int32(np.int32(i - first) >> is_complex))
        angle = math.pi * spacing * (edges[band] + moment / power)
        bands[0, band], weight = angle * angle, power / (2 * n * n)
        for order in range(1, _STAGES + 1):
            weight *= angle * angle
            bands[order, band] = weight


@vectorised
def _roughness(bands: Array, order: int, t: float) -> float:
    """Return the squared norm of a derivative of the density, smoothed for a time t."""
    total = 0.0
    for band in range(np.uint64(count_up_to(bands[0], _NEGLIGIBLE_DECAY / t))):
        total += bands[order, band] * _decay(bands[0, band] * t)
    return total


@vectorised
def _decay(exponent: float) -> float:
    """Return exp(−exponent) from a short series and six squarings, which can be vectorised.

    This saves half of the time of a monthly bandwidth.
    """
    x = exponent * (-1 / 64)
    decay = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))))
    for _ in range(6):
        decay *= decay
    return decay


@inner
def _plug_in(bands: Array, n: float, t: float) -> float:
    """Return ξγ⁽⁷⁾(t), capped so that it stays finite."""
    for order in range(_STAGES, 1, -1):
        t = (_STAGE_CONSTANT[order] / (n * _roughness(bands, order, t))) ** (1 / (order + 0.5))
    return min(t, 1e3)


@inner
def _first_root(bands: Array, n: float, start: float, stop: float) -> float:
    """Return the smallest root from `start` to `stop`, or NaN."""
    t = max(start, 1e-16)
    excess = math.log(_plug_in(bands, n, t) / t)
    while t < stop:
        # ξγ rises with t, so if ξγ(t) > t there is no root between the two, and the search may jump
        # there. The limits on the stride were checked against a dense scan for the smallest root.
        stride = max(excess, 0.08) if excess > 0 else min(max(-excess / 4, 0.1), 1.0)
        ahead = min(t * math.exp(stride), stop)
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
