"""Maximum-likelihood fits of five parametric models to rows of sorted wet values.

If z is Weibull, −log z is Gumbel. If z is GEV, so is log(1 + θ z) / θ. One solver serves both.
"""

import math
from collections.abc import Mapping

import numpy as np
import scipy

from xkcde.common.arrays import FLOAT_NOISE, Array, as_contiguous
from xkcde.common.compiler import allocating, compiled, inner
from xkcde.common.numerics import count_up_to
from xkcde.distribution.formulas import cdf_at, ecdf_at
from xkcde.estimator.cells import GIVEN, UNDATED, Fits, Method, TailRule
from xkcde.estimator.estimate import Points, Request
from xkcde.estimator.fitting import Sampling, fit_block
from xkcde.estimator.pareto import with_tails

MODELS = ("normal", "gamma", "weibull", "lognormal", "gev")
NORMAL, GAMMA, WEIBULL, LOGNORMAL, GEV = range(5)
N_PARAMETERS = np.array([2, 2, 2, 2, 3])
FIT = np.dtype([(name, np.float64) for name in ("location", "scale", "shape", "nll")])

_FARTHEST_END = 36.0  # a GEV's endpoint stays exp(−this) of the data's range from them

ESTIMATORS = ("staircase", "kcde", "kcde_pareto", "kcde_power", "kcde_power_pareto")
SMOOTHED = "kcde_smooth_groups"


def fit_models(values: Array, counts: Array, threshold: float) -> Array:
    """Return `FIT` records by (row, model); NaN for a model that has too few distinct values.

    The gamma, Weibull and lognormal start at the threshold.
    """
    fits = np.full((len(values), len(MODELS)), np.array((np.nan,) * 4, FIT))
    log_gaps = np.full(len(values), np.nan)
    _fit_rows(
        as_contiguous(values), as_contiguous(counts, np.int64), float(threshold), fits, log_gaps
    )

    # The gamma's shape a solves log(a) − ψ(a) = log(mean) − mean(log), by Minka's iteration (2002).
    shape = (3 - log_gaps + np.sqrt((log_gaps - 3) ** 2 + 24 * log_gaps)) / (12 * log_gaps)
    for _ in range(4):
        excess = np.log(shape) - scipy.special.digamma(shape) - log_gaps
        shape = 1 / (1 / shape + excess / (shape - shape**2 * scipy.special.zeta(2, shape)))
    mean = fits["location"][:, NORMAL] - threshold
    mean_log = np.log(mean) - log_gaps
    each = (
        scipy.special.gammaln(shape) + shape * (np.log(mean / shape) + 1) - (shape - 1) * mean_log
    )
    gamma = fits[:, GAMMA]
    gamma["location"] = np.where(np.isnan(shape), np.nan, threshold)
    gamma["scale"], gamma["shape"], gamma["nll"] = mean / shape, shape, counts * each
    return fits


def model_cdf(model: int, fits: Array, amounts: Array) -> Array:
    """Return a model's CDF at (row, amount), from one `FIT` record a row."""
    location, scale, shape = (fits[name][:, None] for name in ("location", "scale", "shape"))
    z = (amounts - location) / scale
    if model == NORMAL:
        return scipy.special.ndtr(z)
    with np.errstate(divide="ignore", over="ignore"):
        if model == GEV:
            return np.exp(-np.exp(-np.log1p(np.maximum(shape * z, -1)) / shape))
        z = np.maximum(z, 0)
        if model == GAMMA:
            return scipy.special.gammainc(shape, z)
        return -np.expm1(-(z**shape)) if model == WEIBULL else scipy.special.ndtr(np.log(z) / shape)


@compiled
def _fit_rows(values: Array, counts: Array, threshold: float, fits: Array, log_gaps: Array) -> None:
    for row, n in enumerate(counts):
        wet, ones = values[row, :n], np.ones(n)
        if n < 2 or wet[-1] - wet[0] <= 16 * FLOAT_NOISE * wet[-1]:
            continue
        logs = np.empty(n)
        distinct = 0
        for i in range(n):
            logs[i] = -math.log(wet[i] - threshold)
            distinct += i == 0 or wet[i] != wet[i - 1]
        mean, sd, log_mean, log_sd = wet.mean(), wet.std(), -logs.mean(), logs.std()
        constant = (1 + math.log(2 * math.pi)) / 2
        _store(fits, row, NORMAL, mean, sd, np.nan, n * (constant + math.log(sd)))
        nll = n * (constant + math.log(log_sd) + log_mean)
        _store(fits, row, LOGNORMAL, threshold, math.exp(log_mean), log_sd, nll)
        log_gaps[row] = max(math.log(mean - threshold) - log_mean, 1e-13)
        centre, spread, nll = _gumbel(logs, ones, n, 0.9 * log_sd)
        _store(fits, row, WEIBULL, threshold, math.exp(-centre), 1 / spread, nll + n * log_mean)
        if distinct > 3:
            pooled, weights = _pooled(wet)
            end = _likeliest_end(pooled, weights, n, np.empty(len(pooled)))
            if not math.isnan(end):
                _store(fits, row, GEV, *_gev_profile(wet, ones, n, logs, end))


@inner
def _store(
    fits: Array, row: int, model: int, location: float, scale: float, shape: float, nll: float
) -> None:
    fit = fits[row, model]
    fit["location"], fit["scale"], fit["shape"], fit["nll"] = location, scale, shape, nll


@inner
def _gumbel(values: Array, counts: Array, n: int, scale: float) -> tuple[float, float, float]:
    """Fit a Gumbel to sorted values with counts. Return its location, scale and NLL.

    This is Newton's method from a first `scale`, safeguarded by bisection.
    """
    least = min(values[0], values[-1])
    mean = 0.0
    for i, value in enumerate(values):
        mean += counts[i] * (value - least)
    mean /= n
    low, high = 0.0, mean
    scale = min(scale, mean)
    for _ in range(100):
        weights = first = second = 0.0
        for i, value in enumerate(values):
            weight = counts[i] * math.exp((least - value) / scale)
            weights += weight
            first += weight * (value - least)
            second += weight * (value - least) ** 2
        excess = scale - mean + first / weights
        move = excess / (1 + (second / weights - (first / weights) ** 2) / scale**2)
        if abs(move) < 1e-6 * scale:
            break
        low, high = (low, scale) if excess > 0 else (scale, high)
        scale = scale - move if low < scale - move < high else (low + high) / 2
    shift = -scale * math.log(weights / n)
    return least + shift, scale, n * (math.log(scale) + (mean - shift) / scale + 1)


@allocating
def _pooled(wet: Array) -> tuple[Array, Array]:
    """Return the means and sizes of runs of sorted values. Runs shrink to one value at the ends."""
    means, sizes = np.empty(len(wet)), np.empty(len(wet))
    start = runs = 0
    while start < len(wet):
        size = 1 + min(start, len(wet) - start) // 32
        means[runs], sizes[runs] = wet[start : start + size].mean(), size
        start, runs = start + size, runs + 1
    return means[:runs], sizes[:runs]


@inner
def _gev_profile(
    wet: Array, counts: Array, n: int, work: Array, end: float
) -> tuple[float, float, float, float]:
    """Return the likeliest GEV, and its NLL, among those with θ = (exp(end) − 1) / range."""
    span, theta = wet[-1] - wet[0], math.expm1(end)
    total = squares = 0.0
    for i in range(len(wet)):
        work[i] = math.log1p(theta * (max(wet[i] - wet[0], 0) / span)) / theta
        total, squares = total + counts[i] * work[i], squares + counts[i] * work[i] ** 2
    sd = math.sqrt(squares / n - (total / n) ** 2)
    centre, spread, nll = _gumbel(work, counts, n, 0.85 * sd)
    nll += theta * total + n * math.log(span)
    location = wet[0] + span * math.expm1(theta * centre) / theta
    scale, shape = span * spread * math.exp(theta * centre), theta * spread
    return location, scale, shape, nll


@inner
def _profile_nll(wet: Array, counts: Array, n: int, work: Array, end: float) -> float:
    _, _, shape, nll = _gev_profile(wet, counts, n, work, end)
    return nll if shape >= -1 else np.inf  # below −1 the likelihood has no maximum


@inner
def _likeliest_end(wet: Array, counts: Array, n: int, work: Array) -> float:
    """Bracket the nearest minimum of the profile NLL, and refine it by parabolic interpolation."""
    a, b = 0.1, 1.1
    at_a, at_b = _profile_nll(wet, counts, n, work, a), _profile_nll(wet, counts, n, work, b)
    if at_b > at_a:
        a, at_a, b, at_b = b, at_b, a, at_a
    while True:
        c = b + min(max(1.3 * (b - a), -2.0), 2.0)
        at_c = _profile_nll(wet, counts, n, work, c)
        if at_c >= at_b:
            break
        if abs(c) > _FARTHEST_END:  # the likelihood grows without bound
            return np.nan
        a, at_a, b, at_b = b, at_b, c, at_c
    for turn in range(60):
        near, far = (b - a) * (at_b - at_c), (b - c) * (at_b - at_a)
        guess = b - ((b - a) * near - (b - c) * far) / (2 * (near - far))
        if abs(c - a) < 1e-5 or (abs(guess - b) < 1e-4 and abs(c - a) < 0.5):
            break
        if turn % 3 == 2 or not min(a, c) < guess < max(a, c) or abs(guess - b) < 1e-4:
            guess = b + 0.2 * (a - b if abs(a - b) > abs(c - b) else c - b)
        at_guess = _profile_nll(wet, counts, n, work, guess)
        if (guess - b) * (c - b) < 0:
            a, at_a, c, at_c = c, at_c, a, at_a
        if at_guess < at_b:
            a, at_a, b, at_b = b, at_b, guess, at_guess
        else:
            c, at_c = guess, at_guess
    return b


def sorted_wet(records: Array, columns: Array, threshold: float) -> tuple[Array, Array, Array]:
    """Return each row's sorted wet values among the columns, their count, and the valid count."""
    unused = np.ones((len(records), 1))
    fits = fit_block(
        records, Sampling([columns]), Method(bandwidth=GIVEN, threshold=threshold), unused
    )
    counts = fits.cells["n_wet"][:, 0].astype(np.int64)
    return (
        as_contiguous(fits.values[:, 0, : counts.max(initial=1)]),
        counts,
        fits.cells["n_valid"][:, 0],
    )


def statistics(values: Array, counts: Array) -> dict[str, Array]:
    """Return the moments and order statistics of rows of sorted values."""
    rows = np.arange(len(values))
    last = np.maximum(counts - 1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.nansum(values, axis=1) / counts
        deviations = np.nan_to_num(values - mean[:, None])
        # Equal values have no spread, only rounding error.
        deviations[values[:, 0] == values[rows, last]] = 0
        m2, m3, m4 = ((deviations**order).sum(axis=1) / counts for order in (2, 3, 4))
        std = np.sqrt(m2 * counts / last)
        return {
            "mean": mean,
            "median": (values[rows, last // 2] + values[rows, (last + 1) // 2]) / 2,
            "min": values[:, 0],
            "max": values[rows, last],
            "std": std,
            "cv": std / mean,
            "skewness": m3 / m2**1.5,
            "kurtosis": m4 / m2**2,
        }


def criteria(nll: Array, counts: Array) -> dict[str, Array]:
    """Return the NLL, AIC and BIC by (row, model)."""
    log_n = np.log(np.maximum(counts, 1))[:, None]
    return {"nll": nll, "aic": 2 * (nll + N_PARAMETERS), "bic": 2 * nll + N_PARAMETERS * log_n}


def best_model(scores: Array) -> Array:
    """Return the number of the model with the lowest score in each row, or NaN."""
    unscored = np.isnan(scores)
    return np.where(unscored.all(axis=1), np.nan, np.where(unscored, np.inf, scores).argmin(axis=1))


def smoothed_without_folds(
    records: Array, sampling: Sampling, folds: Array, method: Method
) -> list[dict[int, Fits]]:
    """Return, by group and fold, the fit to the other folds with borrowing; none without groups."""
    method = _with_transform(method)._replace(smooth_groups=True)
    by_group: list[dict[int, Fits]] = [{} for _ in sampling.group_steps]
    if sampling.timing is None:
        return by_group
    for fold in np.unique(folds):
        training = [steps[folds[steps] != fold] for steps in sampling.group_steps]
        values, cells = fit_block(records, sampling._replace(group_steps=training), method)
        for group, own in enumerate(by_group):
            own[fold] = Fits(values[:, group, None], cells[:, group, None])
    return by_group


def _with_transform(method: Method) -> Method:
    """A given bandwidth is for the untransformed scale, so the transform chooses its own."""
    rule = "auto" if method.bandwidth == GIVEN else method.bandwidth
    return method._replace(bandwidth=rule, transform="power")


def held_out_crps(
    records: Array,
    columns: Array,
    folds: Array,
    method: Method,
    tail: TailRule,
    given: Array | None,
    smoothed: Mapping[int, Fits],
) -> Array:
    """Return the mean CRPS of wet values under fits to the other folds, by row and model.

    The models are `MODELS`, then `ESTIMATORS`, then any that is already `smoothed` without each
    fold. The CRPS is ∫ (F(z) − 1[value ≤ z])² dz, with F constant on each of some 300 intervals.
    """
    edges = _edges(*sorted_wet(records, columns, method.threshold)[:2], method.threshold)
    middles, widths = (edges[:, 1:] + edges[:, :-1]) / 2, np.diff(edges)
    points = Points(middles, np.full((1, middles.shape[1]), UNDATED))
    n_models = len(MODELS) + len(ESTIMATORS) + (1 if smoothed else 0)
    if np.ptp(folds) == 0:  # a single fold leaves nothing to train on
        return np.full((len(records), n_models), np.nan)
    totals = np.zeros((len(records), n_models))
    scored = np.zeros(len(records))
    for fold in np.unique(folds):
        held, counts, _ = sorted_wet(records, columns[folds == fold], method.threshold)
        training = Sampling([columns[folds != fold]])
        plain_fits = fit_block(records, training, method, given)
        n_trained = plain_fits.cells["n_wet"][:, 0]
        used = (counts > 0) & (n_trained > 0)
        models = fit_models(plain_fits.values[:, 0], n_trained, method.threshold)
        cdfs = [model_cdf(model, models[:, model], middles) for model in range(len(MODELS))]
        cdfs.append(
            ecdf_at(
                plain_fits._replace(values=as_contiguous(plain_fits.values)), points, Request()
            )[..., 0]
        )
        transformed = fit_block(records, training, _with_transform(method))
        estimates = [
            plain_fits,
            with_tails(plain_fits, tail),
            transformed,
            with_tails(transformed, tail),
        ]
        estimates += [smoothed[fold]] if smoothed else []
        cdfs += [cdf_at(fits, points, Request())[..., 0] for fits in estimates]
        below = _integrated_ecdf(held, counts, edges)
        for model, cdf in enumerate(cdfs):
            each = (cdf**2 * widths + (1 - 2 * cdf) * below).sum(axis=1)
            totals[used, model] += (counts * each)[used]
        scored += counts * used
    return totals / np.where(scored > 0, scored, np.nan)[:, None]


def _edges(values: Array, counts: Array, threshold: float) -> Array:
    """Return the edges of the intervals. They are dense among the values, and reach far beyond."""
    ranks = np.linspace(0, 1, 96) * np.maximum(counts - 1, 0)[:, None]
    picked = np.take_along_axis(values, ranks.astype(np.int64), axis=1)
    multiples = np.append(np.linspace(0, 1, 128) ** 2, 1 + np.geomspace(0.01, 1000, 32))
    # The normal and the GEV put mass below the threshold.
    multiples = np.append(multiples, -np.geomspace(1e-3, 4, 48))
    return as_contiguous(
        np.sort(np.hstack([picked, threshold + (picked[:, -1:] - threshold) * multiples]))
    )


@compiled
def _integrated_ecdf(values: Array, counts: Array, edges: Array) -> Array:
    """Return the integral of each row's empirical CDF between each edge and the next."""
    areas = np.empty((len(edges), edges.shape[1] - 1))
    for row, i in np.ndindex(areas.shape):
        wet = values[row, : counts[row]]
        left, right = float(edges[row, i]), float(edges[row, i + 1])
        passed = count_up_to(wet, left)
        area = passed * (right - left)
        for value in wet[passed : count_up_to(wet, right)]:
            area += right - value
        areas[row, i] = area / counts[row]
    return areas
