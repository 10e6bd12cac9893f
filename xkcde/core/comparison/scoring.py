"""Summary statistics, likelihoods and held-out scores of a block of cells."""

from collections.abc import Mapping

import numpy as np

from xkcde.core.answers.probabilities import cdf_at, ecdf_at
from xkcde.core.arrays import Array, as_contiguous
from xkcde.core.comparison.parametric import MODELS, N_PARAMETERS, fit_models, model_cdf
from xkcde.core.compiler import compiled
from xkcde.core.distribution.cells import GIVEN, UNDATED, Fits, Method, TailRule
from xkcde.core.distribution.evaluation import Points, Request
from xkcde.core.fitting.block_fit import Sampling, fit_block
from xkcde.core.fitting.pareto import with_tails
from xkcde.core.numerics.sorted_arrays import count_up_to

ESTIMATORS = ("staircase", "kcde", "kcde_pareto", "kcde_power", "kcde_power_pareto")
SMOOTHED = "kcde_smooth_groups"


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
