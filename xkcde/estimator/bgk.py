"""The bandwidth of Botev, Grotowski and Kroese: the smallest root of t = ξγ⁽⁷⁾(t).

The equation needs the power spectrum of the binned values, and each range of t takes that from the
cheapest transform that resolves it. Frequencies k are those of the cosine transform.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

from xkcde.common.arrays import Array, as_contiguous, slabs
from xkcde.common.compiler import in_place, inner, vectorised
from xkcde.common.numerics import count_up_to
from xkcde.estimator.cells import Status

BINS = 2**14
N_USED = BINS // 2 + 1  # from the bin of the smallest value to that of the largest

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


_COARSEST = 2**9
# Detail at some scale counts as structure when it has this many times the energy of sampling
# noise. That is on the safe side: a root of the BGK equation at that scale takes about 2.5 times.
_STRUCTURE = 1.5
_BINS_ACROSS_STRUCTURE = 32  # which keeps the bandwidth within 0.5% of that from the full grid
SHARPEST = BINS // 2 * _BINS_ACROSS_STRUCTURE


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


def fine_histograms(values: Array, counts: Array, steps: Array, length: int) -> tuple[Array, Array]:
    """Return each row's coarsest sufficient grid, and the counts of those that need all `BINS`.

    Rows with the sharpest detail ask for up to `SHARPEST` bins. The counts start at the smallest
    value's bin, and are filled up with zeros to this `length`.
    """
    sizes, binned = np.empty(len(values), np.int64), np.empty((len(values), length), np.float32)
    merged, offsets = np.empty((2, N_USED), np.float32), np.empty(values.shape[1], np.uint32)
    n_fine = _bin_finely(values, counts, steps, offsets, merged, sizes, binned)
    return sizes, binned[:n_fine]


def histograms(values: Array, counts: Array, steps: Array, rows: Array, size: int) -> Array:
    """Bin the given rows. On a coarser grid, each fine bin is shared between two neighbours."""
    binned = np.zeros((len(rows), size), np.float32)
    _bin_linearly(values, counts, steps, rows, np.empty(values.shape[1], np.uint32), binned)
    return binned


@inner
def _find_offsets(values: Array, step: float, offsets: Array) -> None:
    """Write the bin of each value, counted from that of the smallest."""
    lowest = values[0]
    per_amount = (BINS / 2) / (values[-1] - lowest)
    # Rounded values can lie exactly on edges, where float noise would decide their bin.
    nudge = 2e-3 if step > 0 else 1e-9
    for i in range(len(values)):
        offsets[i] = np.int32((values[i] - lowest) * per_amount + nudge)


@in_place
def _bin_finely(
    values: Array,
    counts: Array,
    steps: Array,
    offsets: Array,
    merged: Array,
    sizes: Array,
    binned: Array,
) -> int:
    n_fine = 0
    for row in range(len(values)):
        fine = binned[n_fine]
        for i in range(len(fine)):
            fine[i] = 0
        _find_offsets(values[row, : counts[row]], steps[row], offsets)
        # The offsets are sorted, and storing each run's length is faster than adding 1s.
        before, run = offsets[0], np.int64(0)
        for i in range(counts[row]):
            run = (run & -np.int64(offsets[i] == before)) + 1
            before = offsets[i]
            fine[before] = run
        sizes[row] = _sufficient_bins(fine, counts[row], merged[0], merged[1])
        n_fine += sizes[row] >= BINS
    return n_fine


@vectorised
def _sufficient_bins(counts: Array, n_values: int, merged: Array, spare: Array) -> int:
    """Return the coarsest grid that resolves all but the sampling noise in some fine counts.

    The test is the energy of the Haar wavelet detail at each scale, which for noise is the
    number of values.
    """
    of_largest, size = counts[N_USED - 1] * counts[N_USED - 1], BINS // 2
    while size * _BINS_ACROSS_STRUCTURE > _COARSEST:
        energy = of_largest
        for i in range(size // 2):
            left, right = counts[np.uint64(2 * i)], counts[np.uint64(2 * i + 1)]
            merged[np.uint64(i)] = left + right
            energy += (left - right) * (left - right)
        if energy > _STRUCTURE * n_values:
            break
        counts, merged, spare, size = merged, spare, merged, size // 2
    return size * _BINS_ACROSS_STRUCTURE


@in_place
def _bin_linearly(
    values: Array, counts: Array, steps: Array, rows: Array, offsets: Array, binned: Array
) -> None:
    size = binned.shape[1]
    for i in range(len(rows)):
        row = rows[i]
        _find_offsets(values[row, : counts[row]], steps[row], offsets)
        for rank in range(counts[row]):
            position = (offsets[rank] + 0.5) * (size / BINS) + (size / 4 - 0.5)
            left = np.int64(position)
            binned[i, left] += left + 1 - position
            binned[i, left + 1] += position - left


def autocorrelations(binned: Array, rows: Array, n_lags: int) -> Array:
    """Return the sums of products at the first lags, for some rows of `fine_histograms`."""
    sums = np.empty((len(rows), n_lags))
    _autocorrelate(binned, rows, sums)
    return sums


@in_place
def _autocorrelate(binned: Array, rows: Array, sums: Array) -> None:
    for i in range(len(rows)):
        for lag in range(sums.shape[1]):
            sums[i, lag] = _dot(binned[rows[i], :N_USED], binned[rows[i], lag:])


@vectorised
def _dot(first: Array, second: Array) -> np.float32:
    total = np.float32(0)
    for i in range(len(first)):
        total += first[i] * second[i]
    return total
