"""How well simulations keep a record's dependence: python -m tests.benchmarks.dependence"""

import warnings

import numpy as np
import pandas as pd

from tests import real
from tests.studies.dependence import (
    RECORDS,
    TARGETS,
    best_match,
    correlation_kept,
    distances,
    long_run,
    nearly_complete,
    spread_of_means,
)


def long_storms(record, seed):
    """Return the 100-year depth of simulated sums over that of `return_level`, as a median."""
    dates = pd.date_range("2001", "2200-12-31")
    how = {"group": "month", "tail": "pareto", "realizations": 15, "seed": seed}
    draws = record.kcde.simulate(dates, dependence="record", **how)
    ratios = {}
    for days in (1, 5, 10):
        maxima = draws.rolling(time=days).sum().groupby("time.year").max()
        level = record.kcde.return_level(100, duration=f"{days}D", basis="annual", tail="pareto")
        ratios[days] = round(
            float((maxima.quantile(0.99, ["year", "realization"]) / level).median()), 2
        )
    return ratios


def backtest_coverage(record, dependence):
    """Return how often a year's observed total is inside the simulated 90% range."""
    years = np.unique(record.time.dt.year)
    table = record.kcde.backtest(
        years[len(years) // 2 :], realizations=500, seed=0, group="month", dependence=dependence
    )
    ranks = table["rank_total"].where(table["n_valid"] > 300)
    return float(((ranks >= 0.05) & (ranks <= 0.95)).sum() / ranks.count())


def main():
    pd.set_option("display.precision", 3, "display.width", 120, "display.max_columns", None)
    for prefix in RECORDS:
        record = real.record(prefix)
        observed, dependent = distances(record, 20, 0, dependence="record")
        table = {"record": observed, "dependent": dependent}
        table["independent"] = distances(record, 5, 0)[1]
        table["allowed"] = [allowed for allowed, _ in TARGETS.values()]
        print(
            f"\n{prefix}\n{pd.DataFrame(table)}\nbest match of 30 days: {best_match(record, 0):.2f}"
        )
    for prefix in ("gauges_long", "gauges_trentino", "ahccd_stations"):
        table = long_run(real.record(prefix), 0)
        print(f"\n{prefix}, 10,000 years\n{table.agg(['min', 'median', 'max'])}")
        print("100-year depth by days, over return_level's:", long_storms(real.record(prefix), 0))
        print(f"Spread of means: {spread_of_means(real.record(prefix), 0):.2f}")
    ireland = real.record("network_ireland")
    kept = correlation_kept(ireland), correlation_kept(nearly_complete(ireland))
    print(
        f"\nCorrelation kept in Ireland, of all and of nearly complete gauges: {np.round(kept, 2)}"
    )
    print("\nShare of observed annual totals inside the simulated 90% range")
    long_records = {p: real.record(p) for p in [*RECORDS[:4], "era5_daily_point"]}
    coverage = {
        prefix: {str(how): backtest_coverage(record, how) for how in (None, "record")}
        for prefix, record in long_records.items()
    }
    print(pd.DataFrame(coverage).T)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
