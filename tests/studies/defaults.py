"""The plain calls on real networks."""

import numpy as np

from tests import real


def network(name):
    return real.record(f"network_{name}").transpose("time", "station")


def times_passed(record, n_splits, n_years=20, period=100):
    """Return how often other years pass the level from some years, over how often they should."""
    years = record.time.dt.year
    counts = record.notnull().groupby(years).sum()
    is_whole = counts > 0.95 * counts.max()
    rng, n_passed, n_tested = np.random.default_rng(0), 0, 0
    for _ in range(n_splits):
        # Sites share their storms, so each takes its first whole years in one random order.
        shuffled = is_whole.isel(year=rng.permutation(is_whole.sizes["year"]))
        is_trained = shuffled & (shuffled.cumsum("year") <= n_years)
        is_tested = shuffled & ~is_trained
        levels = record.where(is_trained.sel(year=years)).kcde.return_level(period)
        n_passed += int((record.where(is_tested.sel(year=years)) > levels).sum())
        n_tested += int(is_tested.sum())
    return period * n_passed / n_tested


def weather_errors(record, realizations):
    """Return the relative errors of simulated rain, over the dates that each gauge has."""
    record = record.sel(time=slice("1976", "2019")).isel(station=slice(None, None, 2))
    simulated = record.kcde.simulate(record.time, realizations=realizations, seed=0)
    simulated = simulated.mean("realization").where(record.notnull())
    by_season = [each.groupby("time.season").mean() for each in (simulated, record)]
    seasons = by_season[0] / by_season[1] - 1
    year = simulated.mean("time") / record.mean("time") - 1
    return {
        "worst season, network": float(abs(seasons.mean("station")).max()),
        "worst season, one gauge": float(abs(seasons).max()),
        "year, network": float(year.mean()),
        "year, worst gauge": float(abs(year).max()),
    }
