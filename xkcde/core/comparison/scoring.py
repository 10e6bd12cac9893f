"""Summary statistics, likelihoods and held-out scores of a block of cells."""

from collections.abc import Mapping, Sequence

import numpy as np

from xkcde.core.arrays import Array, as_contiguous
from xkcde.core.comparison.parametric import MODELS, N_PARAMETERS, fit_models, model_cdf
from xkcde.core.compiler import compiled
from xkcde.core.distribution.cells import UNDATED, Fits
from xkcde.core.distribution.evaluation import CDF, STAIRCASE, evaluate, probabilities
from xkcde.core.distribution.method import GIVEN, Method
from xkcde.core.fitting.block_fit import fit_block
from xkcde.core.fitting.pareto import TailRule, with_tails
from xkcde.core.numerics.sorted_arrays import count_up_to
from xkcde.core.series.yearly_sums import Design

ESTIMATORS = ("staircase", "kcde", "kcde_pareto", "kcde_power", "kcde_power_pareto")
SMOOTHED = "kcde_smooth_groups"


def sorted_wet(records: Array, columns: Array, threshold: float) -> tuple[Array, Array, Array]:
    """Return each row's sorted wet values among the columns, their count, and the valid count."""
    unused = np.ones((len(records), 1))
    fits = fit_block(records, [columns], Method(rule=GIVEN, threshold=threshold), unused)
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
        deviations[values[:, 0] == values[rows, last]] = 0  # not the mean's rounding error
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
    records: Array, members: Sequence[Array], folds: Array, method: Method, design: Design
) -> list[dict[int, Fits]]:
    """Return, for each group and fold, the fits of groups that borrow from the other folds."""
    rule = "auto" if method.rule == GIVEN else method.rule
    method = method._replace(rule=rule, power=True, borrows=True)
    by_group: list[dict[int, Fits]] = [{} for _ in members]
    for fold in np.unique(folds):
        trained = [columns[folds[columns] != fold] for columns in members]
        values, cells = fit_block(records, trained, method, design=design)
        for group, own in enumerate(by_group):
            own[fold] = Fits(values[:, group, None], cells[:, group, None])
    return by_group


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
    totals = np.zeros((len(records), len(MODELS) + len(ESTIMATORS) + bool(smoothed)))
    scored = np.zeros(len(records))
    for fold in np.unique(folds) if np.ptp(folds) else ():
        held, counts, _ = sorted_wet(records, columns[folds == fold], method.threshold)
        plain_fits = fit_block(records, [columns[folds != fold]], method, given)
        n_trained = plain_fits.cells["n_wet"][:, 0]
        used = (counts > 0) & (n_trained > 0)
        rule = "auto" if method.rule == GIVEN else method.rule
        powered = fit_block(
            records, [columns[folds != fold]], method._replace(power=True, rule=rule)
        )
        models = fit_models(plain_fits.values[:, 0], n_trained, method.threshold)
        cdfs = [model_cdf(model, models[:, model], middles) for model in range(len(MODELS))]
        cdfs.append(_estimated(plain_fits, middles, STAIRCASE))
        for fits in (plain_fits, powered):
            cdfs += [
                _estimated(fits, middles, CDF),
                _estimated(with_tails(fits, tail), middles, CDF),
            ]
        if smoothed:
            cdfs.append(_estimated(smoothed[fold], middles, CDF))
        below = _integrated_staircase(held, counts, edges)
        for model, cdf in enumerate(cdfs):
            each = (cdf**2 * widths + (1 - 2 * cdf) * below).sum(axis=1)
            totals[used, model] += (counts * each)[used]
        scored += counts * used
    return totals / np.where(scored > 0, scored, np.nan)[:, None]


def _estimated(fits: Fits, amounts: Array, kind: int) -> Array:
    undated = np.full((1, amounts.shape[1]), UNDATED)
    return evaluate(probabilities, fits, amounts, undated, kind, False)


def _edges(values: Array, counts: Array, threshold: float) -> Array:
    """Return amounts that are close where the values are, and reach far beyond them."""
    ranks = np.linspace(0, 1, 96) * np.maximum(counts - 1, 0)[:, None]
    picked = np.take_along_axis(values, ranks.astype(np.int64), axis=1)
    shares = np.append(np.linspace(0, 1, 128) ** 2, 1 + np.geomspace(0.01, 1000, 32))
    # The normal and the GEV put mass below the threshold.
    shares = np.append(shares, -np.geomspace(1e-3, 4, 48))
    return as_contiguous(
        np.sort(np.hstack([picked, threshold + (picked[:, -1:] - threshold) * shares]))
    )


@compiled
def _integrated_staircase(values: Array, counts: Array, edges: Array) -> Array:
    """Return the integral of each row's staircase between each edge and the next."""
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
