"""Judging estimators on synthetic samples whose distribution is known."""

import numpy as np
import xarray as xr
from scipy import stats

from tests import real


class Mixture:
    def __init__(self, share, first, second):
        self.share, self.first, self.second = share, first, second

    def rvs(self, size, random_state):
        first, second = (p.rvs(size, random_state=random_state) for p in (self.first, self.second))
        return np.where(random_state.random(size) < self.share, first, second)

    def cdf(self, amounts):
        return self.share * self.first.cdf(amounts) + (1 - self.share) * self.second.cdf(amounts)


TWO_PEAKED = {
    "even": Mixture(0.5, stats.norm(20, 4), stats.norm(60, 8)),
    "uneven": Mixture(0.3, stats.norm(10, 2), stats.norm(50, 10)),
    "far apart": Mixture(0.5, stats.norm(30, 3), stats.norm(100, 3)),
    "close": Mixture(0.5, stats.norm(30, 6), stats.norm(55, 7)),
    "gammas": Mixture(0.7, stats.gamma(4, scale=2), stats.gamma(40, scale=2)),
    "lognormals": Mixture(0.6, stats.lognorm(0.5, scale=3), stats.lognorm(0.25, scale=40)),
    "small peak": Mixture(0.9, stats.gamma(1, scale=5), stats.norm(60, 4)),
}
MIXED_EXPONENTIAL = {
    f"{share} of {light}, else {heavy}": Mixture(
        share, stats.expon(scale=light), stats.expon(scale=heavy)
    )
    for share, light, heavy in [
        (0.7, 1, 15),
        (0.5, 0.3, 20),
        (0.6, 2, 12),
        (0.85, 2, 25),
        (0.4, 1, 10),
    ]
}
ESTIMATORS = {"paper": {}, "power": {"transform": "power"}}


def short_sample_errors(prefix, seed, samples=200, peers=False):
    """Return median error ratios of 60 random wet days, judged against the cell's whole record."""
    rng = np.random.default_rng(seed)
    cells = real.by_cell(real.record(prefix).kcde.wet()).astype(float)
    wet = [np.sort(cell[~np.isnan(cell)]) for cell in cells[rng.integers(len(cells), size=samples)]]
    drawn = xr.DataArray([rng.choice(w, 60, replace=False) for w in wet], dims=["sample", "time"])
    amounts = np.linspace(drawn.values.min(axis=1), drawn.values.max(axis=1), 500, axis=1)
    truth = [np.searchsorted(w, at, "right") / len(w) for w, at in zip(wet, amounts, strict=True)]
    amounts = xr.DataArray(amounts, dims=["sample", "point"])
    staircase = ((drawn.kcde.ecdf(amounts) - truth) ** 2).mean("point")
    cdfs = {name: drawn.kcde.cdf(amounts, **how) for name, how in ESTIMATORS.items()}
    if peers:
        cdfs["kde1d"] = amounts.copy(data=list(map(kde1d_cdf, drawn.values, amounts.values)))
    return {
        name: float((((cdf - truth) ** 2).mean("point") / staircase).median())
        for name, cdf in cdfs.items()
    }


def kde1d_cdf(values, amounts):
    """Return the CDF of kde1d's local-likelihood estimate, told that amounts are positive."""
    import pyvinecopulib

    estimate = pyvinecopulib.core.Kde1d(xmin=0.0)
    estimate.fit(values / values.mean())
    return estimate.cdf(amounts / values.mean())


def mean_error(prefix):
    """Return the largest relative error over cells of the mean of simulated amounts."""
    record = real.record(prefix)
    simulated = record.kcde.simulate(200_000, seed=0, transform="power").mean(
        ["realization", "draw"]
    )
    return float(abs(simulated / record.kcde.wet().mean("time") - 1).max())
