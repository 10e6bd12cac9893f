"""Judging simulated weather by the statistics of its record."""

import numpy as np
import pandas as pd

from tests import real

RECORDS = [
    "chirps_daily",
    "era5_daily_piave",
    "era5_daily_ntoum",
    "ahccd_stations",
    "gauges_trentino",
]
# The distance allowed from the record's value, and whether it is relative.
TARGETS = {
    "mean": (0.03, True),
    "wet fraction": (0.01, False),
    "lag-one autocorrelation": (0.05, False),
    "wet after wet": (0.04, False),
    "dry spell length": (0.10, True),
    "correlation between cells": (0.05, False),
    "sd of area mean": (0.10, True),
    "sd of monthly totals": (0.15, True),
    "dry everywhere": (0.05, False),
}


def statistics(values, time):
    """Return the statistics of (cell, day) amounts, averaged over cells."""
    table = pd.DataFrame(values.T.astype(float))
    wet, dry = table > 1, table <= 1
    spells = (dry & ~dry.shift(fill_value=False)).sum()
    months = [time.dt.year.values, time.dt.month.values]
    whole = table.notna().groupby(months).all() & (table.groupby(months).count() > 27)
    monthly = table.groupby(months).sum().where(whole)
    found = [
        table.mean(),
        (table > 0).sum() / table.count(),
        table.corrwith(table.shift()),
        (wet & wet.shift(fill_value=False)).sum()
        / (table.notna() & wet.shift(fill_value=False)).sum(),
        dry.sum() / spells,
        table.corr().to_numpy()[np.triu_indices(len(values), 1)],
        table.mean(axis=1, skipna=False).std(),
        monthly.groupby(level=1).std().to_numpy(),
        (table.max(axis=1).dropna() <= 0).mean(),
    ]
    return pd.Series([np.mean(each) for each in found], list(TARGETS))


def distances(record, realizations, seed, **options):
    """Return the record's statistics, and how far those of its simulations are from them."""
    observed = statistics(real.by_cell(record), record.time)
    draws = record.kcde.simulate(
        record.time,
        realizations=realizations,
        seed=seed,
        group="month",
        include_dry=True,
        **options,
    ).where(record.notnull())
    simulated = sum(statistics(real.by_cell(one), record.time) for one in draws) / realizations
    scales = [observed[name] if relative else 1 for name, (_, relative) in TARGETS.items()]
    return observed, (simulated - observed) / scales


def best_match(record, seed):
    """Return the median correlation of a simulated 30-day stretch with its best recorded match."""
    draws = record.kcde.simulate(record.time, seed=seed, group="month", dependence="record")
    best = []
    for recorded, simulated in zip(real.by_cell(record)[:6], real.by_cell(draws), strict=False):
        stretches = [
            np.lib.stride_tricks.sliding_window_view(series, 30)[::stride]
            for series, stride in ((np.nan_to_num(recorded), 1), (simulated, 47))
        ]
        old, new = (s[s.std(axis=1) > 0] for s in stretches)
        old, new = ((s - s.mean(axis=1)[:, None]) / s.std(axis=1)[:, None] for s in (old, new))
        best.extend((new @ old.T).max(axis=1) / 30)
    return np.median(best)


def slow_variation(series):
    """Return the sd of complete years' totals, and that of their five-year means, by cell."""
    by_year = pd.DataFrame(real.by_cell(series).T).groupby(series.time.dt.year.values)
    totals = by_year.sum().where(by_year.count() >= 360)
    return np.array([totals.std(), totals.rolling(5).mean().std()])


def long_run(record, seed, years=10_000):
    """Return each cell's figures over the record's; for rare days, over independent draws'."""
    fit = record.kcde.fit(group="month", tail="pareto")
    dates = pd.date_range("2001", "2200-12-31")
    how = {"realizations": years // 200, "seed": seed, "include_dry": True}
    dependent, independent = (
        fit.kcde.simulate(dates, dependence=d, **how) for d in ("record", None)
    )
    ranks = [-years // 100, -years // 500]
    levels = [
        np.partition(
            real.by_cell(draws.stack(draw=["realization", "time"], create_index=False), "draw"),
            ranks,
        )[:, ranks].T
        for draws in (dependent, independent)
    ]
    slow = np.sqrt(np.mean([slow_variation(one) ** 2 for one in dependent], axis=0))
    names = ["100-year day", "500-year day", "sd of annual totals", "sd of five-year means"]
    return pd.DataFrame([*(levels[0] / levels[1]), *(slow / slow_variation(record))], names).T


def correlation_kept(gauges):
    """Return the mean correlation between simulated gauges, over that of the record."""
    dates = pd.date_range("2001", "2060-12-31")
    draws = gauges.kcde.simulate(dates, group="month", dependence="record", seed=0)
    matrices = [pd.DataFrame(real.by_cell(each).T).corr().to_numpy() for each in (draws, gauges)]
    simulated, recorded = (np.nanmean(each[np.triu_indices(len(each), 1)]) for each in matrices)
    return simulated / recorded


def nearly_complete(gauges):
    """Follow the advice of the warning about gaps."""
    recent = gauges.sel(time=slice("1981", "2010"))
    return recent.where(recent.notnull().mean("time") > 0.95, drop=True)


def spread_of_means(record, seed, realizations=60):
    """Return the spread of the realizations' means, over the record's sampling error."""
    by_year = pd.DataFrame(real.by_cell(record).T).groupby(record.time.dt.year.values)
    means = by_year.mean().where(by_year.count() >= 360)
    dates = pd.date_range("2001", f"{2000 + len(means)}-12-31")
    how = {"realizations": realizations, "seed": seed, "dependence": "record", "group": "month"}
    drawn = record.kcde.simulate(dates, **how).mean("time").std("realization", ddof=1)
    return np.median(drawn.values.ravel() / (means.std() / np.sqrt(len(means))))
