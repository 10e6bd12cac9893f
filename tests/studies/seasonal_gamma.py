"""A peer of `smooth_groups`: a gamma whose parameters are smoothed around the year, as in GAMLSS.

Its log mean, its log shape and the log odds of a wet period are harmonics of the year. Their orders
minimise a penalised deviance.
"""

import itertools

import numpy as np
from scipy import special, stats

_DAYS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_ANGLES = 2 * np.pi * (np.cumsum(_DAYS) - _DAYS / 2) / 365


def _harmonics(order):
    waves = [f(n * _ANGLES) for n in range(1, order + 1) for f in (np.cos, np.sin)]
    return np.column_stack([np.ones(12), *waves])


def _scoring_step(order, scores, information):
    """Return the change of a predictor, by (sample, month), in one step of Fisher scoring."""
    design = _harmonics(order)
    matrix = np.einsum("mi,sm,mj->sij", design, information, design)
    matrix += 1e-6 * np.eye(design.shape[1])
    step = np.linalg.solve(matrix, (scores @ design)[..., None])[..., 0] @ design.T
    return step / np.maximum(abs(step).max(axis=1, keepdims=True), 1)


def _wet_fractions(n_wet, n, order):
    log_odds = np.zeros(n_wet.shape)
    for _ in range(25):
        wet = special.expit(log_odds)
        log_odds += _scoring_step(order, n_wet - n * wet, n * wet * (1 - wet))
    wet = special.expit(log_odds)
    return -2 * stats.binom.logpmf(n_wet, n, wet).sum(axis=1), wet


def _gammas(n, sums, logs, offsets, mean_order, shape_order):
    log_mean = offsets + np.log((sums / np.exp(offsets)).sum(1) / n.sum(1))[:, None]
    log_shape = np.zeros(n.shape)
    for _ in range(25):
        mean, k = np.exp(log_mean), np.exp(log_shape)
        by_shape = n * (log_shape + 1 - log_mean - special.digamma(k)) + logs - sums / mean
        log_mean += _scoring_step(mean_order, k * (sums / mean - n), n * k)
        log_shape += _scoring_step(
            shape_order, k * by_shape, n * k * (k * special.polygamma(1, k) - 1)
        )
    mean, k = np.exp(log_mean), np.exp(log_shape)
    likelihood = n * (k * np.log(k / mean) - special.gammaln(k)) + (k - 1) * logs - k * sums / mean
    return -2 * likelihood.sum(axis=1), np.stack([k, mean / k], axis=-1)


def _best(fits, penalty):
    """Pick for each sample from a mapping of orders to (deviance, parameters)."""
    costs = [deviance + penalty * 2 * sum(orders) for orders, (deviance, _) in fits.items()]
    chosen = np.nanargmin(costs, axis=0)
    return np.array([each for _, each in fits.values()])[chosen, np.arange(len(chosen))]


def seasonal_gamma_cdfs(trained, months, amounts):
    """Return CDFs by (month, sample, amount), from values by (sample, year, day or month)."""
    are_totals = trained.shape[2] == 12
    by_month = [trained[..., months == m].reshape(len(trained), -1) for m in range(1, 13)]
    n, n_wet, sums, logs = (
        np.transpose([statistic(values).sum(axis=1) for values in by_month])
        for statistic in (np.isfinite, lambda x: x > 0, np.abs, lambda x: np.log(x + (x == 0)))
    )
    # The penalty for each parameter is AIC's for totals. Days come in spells, and do better with 5.
    offsets, penalty = np.log(_DAYS) * are_totals, 2 if are_totals else 5
    wet = _best({(order,): _wet_fractions(n_wet, n, order) for order in range(5)}, penalty)
    orders = itertools.product(range(6), range(4))
    gammas = _best({each: _gammas(n_wet, sums, logs, offsets, *each) for each in orders}, penalty)
    shape, scale = gammas.T[..., None]
    return 1 - wet.T[..., None] * stats.gamma.sf(amounts[:, None], shape, scale=scale)
