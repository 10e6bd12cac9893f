"""The Box–Cox transform: its exponent, and a bandwidth for the CDF on its scale.

Every choice is made on evenly spaced order statistics, so a long record costs no more. The
constants of the bandwidth rule were tuned on the synthetic families of the `estimators` benchmark.
"""

import math
from typing import Any

import numpy as np

from xkcde.common.arrays import Array
from xkcde.common.compiler import allocating, compiled, inner, vectorised
from xkcde.common.numerics import end_of_ties, exponentiate, raise_to, take_logs, thinned
from xkcde.estimator.estimate import Scale, all_to_scale, to_scale
from xkcde.estimator.kernels import Mixture, mixture_cdf, moments

_LEAST_POWER = 0.01  # nearly the logarithm
_GREATEST_POWER = 2.0
_VALUES_FOR_POWER = 128
_VALUES_FOR_BANDWIDTH = 256
_N_PROBES = 32  # points at which the estimate is compared with the empirical CDF
# The kernels' standard deviation starts at this many times σ N^(−1/3). For a normal sample and
# kernels that inflate its variance, 1.59 would be best (Azzalini, 1981).
_FIRST_WIDTH = 3.5
_NARROWING = 0.7  # the factor on the width after each trial that fails
_MOST_TRIALS = 40
_WIDTH_OVER_ROUNDING = 0.7  # the narrowest width, over the gap beside the most repeated value
# Borrowed amounts are smooth already, so they count as a sample this many times as large.
_SIZE_OF_BORROWED = 2
_MEAN_TOLERANCE = 0.004  # the relative bias of the mean that is left after rescaling
_MEAN_NOISE = 0.3  # over √N, the further bias that rescaling may remove before a trial fails
# A trial width is accepted if its CDF is near enough to the empirical one. The first limit is on a
# scale where the true CDF's Anderson–Darling statistic averages 1. A rejection is a sign of real
# detail in the sample, so each narrower trial has a tighter limit, down to the least.
_FIRST_DISTANCE = 0.4
_TIGHTENING = 0.8
_LEAST_DISTANCE = 0.07


def _gauss_rules() -> tuple[Array, Array]:
    """Return the nodes and weights of each kernel's four-point Gauss rule."""
    m2, m4, m6 = moments(2), moments(4), moments(6)
    total = (m6 - m2 * m4) / (m4 - m2**2)
    gap = np.sqrt(total**2 - 4 * (total * m2 - m4))
    near, far = np.sqrt((total - gap) / 2), np.sqrt((total + gap) / 2)
    outer = (m2 - near**2) / gap / 2
    return np.stack([-far, -near, near, far], 1), np.stack([outer, *[0.5 - outer] * 2, outer], 1)


_NODES, _WEIGHTS = _gauss_rules()
_KERNEL_SD = np.sqrt(moments(2))


@compiled
def fit_powers(values: Array, counts: Array, threshold: float, cells: Array) -> None:
    """Write the maximum-likelihood Box–Cox power of each row of unequal values into its cell."""
    scratch = np.empty(_VALUES_FOR_POWER)
    for row in range(len(values)):
        logs = thinned(values[row, : counts[row]], _VALUES_FOR_POWER)
        for i in range(len(logs)):
            logs[i] -= threshold
        take_logs(logs)
        mean = _mean(logs)
        for i in range(len(logs)):
            logs[i] -= mean
        cell = cells[row]
        cell["power"], cell["power_scale"] = _likeliest_power(logs, scratch), math.exp(mean)
        cell["power_shrink"], cell["power_shift"] = 1.0, 0.0


@vectorised
def _mean(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total / len(values)


@vectorised
def _likeliest_power(logs: Array, scratch: Array) -> float:
    """Return the power that gives values of geometric mean 1 the least Box–Cox variance."""
    low, high = _LEAST_POWER, _GREATEST_POWER
    raised = scratch[: len(logs)]
    for _ in range(8):
        power = (low + high) / 2
        for i in range(len(logs)):
            raised[i] = power * logs[i]
        exponentiate(raised)
        total = slopes = products = 0.0
        for i in range(len(logs)):
            slope = logs[i] * raised[i] - (raised[i] - 1) * (1 / power)
            total += raised[i]
            slopes += slope
            products += raised[i] * slope
        low, high = (low, power) if products * len(logs) > total * slopes else (power, high)
    return (low + high) / 2


@compiled
def fit_cdf_bandwidths(
    values: Array, counts: Array, threshold: float, kernel: int, cells: Array
) -> None:
    """Write the bandwidth, shrink and shift that suit each row's CDF into its cell."""
    scratch = np.empty((2, _VALUES_FOR_BANDWIDTH))
    for row in range(len(values)):
        scale = Scale(threshold, cells[row]["power"], cells[row]["power_scale"])
        _fit_cdf_bandwidth(values[row, : counts[row]], scale, kernel, cells[row], scratch)


@allocating
def _fit_cdf_bandwidth(wet: Array, scale: Scale, kernel: int, cell: Any, scratch: Array) -> None:
    amounts = thinned(wet, _VALUES_FOR_BANDWIDTH)
    points, centres = amounts.copy(), np.empty(len(amounts))
    all_to_scale(scale, points)
    mean, squares = _mean(points), 0.0
    for point in points:
        squares += (point - mean) ** 2
    lowest, highest = to_scale(scale, wet[0]), to_scale(scale, wet[-1])
    sd = max(math.sqrt(squares / len(points)), (highest - lowest) / len(wet))
    gap, heap = _most_repeated(amounts, points)
    narrowest = min(_WIDTH_OVER_ROUNDING * gap, sd)  # enough to smooth over rounding
    size = len(wet) * (1 if math.isnan(cell["borrowing_gain"]) else _SIZE_OF_BORROWED)
    width = max(_FIRST_WIDTH * sd * size ** (-1 / 3), narrowest)

    probes = np.empty(_N_PROBES)
    for i in range(_N_PROBES):
        probes[i] = amounts[0] + (amounts[-1] - amounts[0]) * (i + 0.5) / _N_PROBES
    all_to_scale(scale, probes)

    for trial in range(_MOST_TRIALS):
        # Shrinking towards the mean lets the smoothed sample keep the record's variance (Jones,
        # 1991).
        shrink = 1 / math.sqrt(1 + (width / sd) ** 2)
        h = shrink * width / _KERNEL_SD[kernel]
        for i in range(len(points)):
            centres[i] = mean + shrink * (points[i] - mean)
        body = Mixture(centres, h, kernel, kernel >= 0)
        reaches_extremes = (1 - shrink) * max(highest - mean, mean - lowest) < 0.7 * h
        allowed = max(_FIRST_DISTANCE * _TIGHTENING**trial, _LEAST_DISTANCE) / len(wet)
        allowed += heap**2 / 3  # no smooth curve can follow the jump at a heaped value
        is_last = width <= narrowest or trial == _MOST_TRIALS - 1
        if is_last or (
            reaches_extremes
            and _distance_by_rank(body, points, scratch) < allowed
            and _distance_by_amount(body, points, probes, scratch) < allowed
        ):
            ratio = _mean_ratio(amounts, body, scale, scratch)
            if is_last or abs(ratio - 1) < _MEAN_TOLERANCE + _MEAN_NOISE / len(wet) ** 0.5:
                break
        width = max(_NARROWING * width, narrowest)

    stretch = (ratio / min(max(ratio, 1 - _MEAN_TOLERANCE), 1 + _MEAN_TOLERANCE)) ** scale.power
    h, shift, shrink = stretch * h, stretch * (1 - shrink) * mean, stretch * shrink
    if max(highest - shrink * highest - shift, shrink * lowest + shift - lowest) > 0.95 * h:
        shrink, shift = 1.0, 0.0  # keep every recorded amount within the support
    cell["bandwidth"], cell["power_shrink"], cell["power_shift"] = h, shrink, shift


@inner
def _most_repeated(amounts: Array, points: Array) -> tuple[float, float]:
    """Return the gap beside the most repeated value, and its heaping.

    The heaping is the fraction of values by which it outnumbers the runner-up. That is small where
    values are merely rounded, and large for a gauge's trace amount.
    """
    most, second, gap, start = 2, 2, 0.0, 0
    while start < len(amounts):
        stop = end_of_ties(amounts, start)
        if most < stop - start < len(amounts):
            before = points[start] - points[start - 1] if start > 0 else np.inf
            after = points[stop] - points[start] if stop < len(amounts) else np.inf
            most, second, gap = stop - start, most, min(before, after)
        else:
            second = min(max(second, stop - start), most)
        start = stop
    return gap, (most - second) / len(amounts)


@inner
def _distance_by_rank(body: Mixture, points: Array, scratch: Array) -> float:
    """Return the Anderson–Darling distance from the empirical CDF. Anywhere on a jump matches."""
    n = len(points)
    probes = min(n, _N_PROBES)
    chosen, cdf = scratch[0, :probes], scratch[1, :probes]
    for i in range(probes):
        chosen[i] = points[int((i + 0.5) * n / probes)]
    mixture_cdf(body, chosen, cdf)
    total = 0.0
    before = through = 0
    for i, at in enumerate(chosen):
        while before < n and points[before] <= at * (1 - 1e-9):
            before += 1
        while through < n and points[through] <= at * (1 + 1e-9):
            through += 1
        first, last = (before + 0.5) / n, (through - 0.5) / n
        p = (i + 0.5) / probes
        total += max(first - cdf[i], cdf[i] - last, 0.0) ** 2 / (p * (1 - p))
    return total / probes


@inner
def _distance_by_amount(body: Mixture, points: Array, probes: Array, scratch: Array) -> float:
    """Return Σ (F − p)² / Σ p (1 − p) for the empirical CDF p, at evenly spaced amounts.

    For skewed amounts, this looks mostly at the upper tail.
    """
    cdf = scratch[0, : len(probes)]
    mixture_cdf(body, probes, cdf)
    squares = variances = 0.0
    passed = 0
    for i, at in enumerate(probes):
        while passed < len(points) and points[passed] <= at:
            passed += 1
        p = passed / len(points)
        squares += (cdf[i] - p) ** 2
        variances += p * (1 - p)
    return squares / variances if variances > 0 else 0.0


@inner
def _mean_ratio(amounts: Array, body: Mixture, scale: Scale, scratch: Array) -> float:
    """Return the record's mean excess over the threshold, over that of the smoothed record."""
    nodes, weights = scratch[0], scratch[1]
    recorded, count = 0.0, 0
    # The largest values weigh most in the mean, so they are all used; the rest are sampled.
    i = len(amounts) - 1
    while i >= 0:
        run = min(1 + (len(amounts) - i) // 8, i + 1)
        middle = i - run // 2
        recorded += run * (amounts[middle] - scale.threshold)
        for node in range(4):
            point = abs(body.centres[middle] + body.h * _NODES[body.kernel, node])
            nodes[count] = point * (scale.power / scale.unit)
            weights[count] = run * _WEIGHTS[body.kernel, node]
            count += 1
        i -= run
    raise_to(nodes[:count], 1 / scale.power)
    smoothed = 0.0
    for node in range(count):
        smoothed += weights[node] * nodes[node]
    return recorded / (scale.unit * smoothed)
