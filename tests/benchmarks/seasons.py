"""Groups that borrow, on held-out years: python -m tests.benchmarks.seasons [PART ...]"""

import sys

import numpy as np
import pandas as pd

from tests.benchmarks.timing import describe_machine, race, report
from tests.studies.seasons import (
    GAUGES,
    POWER,
    SMOOTH,
    as_record,
    coverage,
    held_out,
    monsoon,
    whole_years,
)

NETWORKS = ["network_ireland", "network_korea"]  # the others have too few whole years


def _summary(ratios):
    ratios = ratios[(ratios > 0).all(axis=1)]  # the error is an estimate, and can fall below 0
    wins = np.mean(ratios["smoothed"] < ratios["seasonal gamma"])
    means = np.exp(np.log(ratios).mean())
    return {"records": len(ratios), **means, "worst": ratios["smoothed"].max(), "wins": wins}


def accuracy():
    how = {"estimators": {"power": POWER, "smoothed": SMOOTH}, "with_peer": True}
    monthly = {p: held_out(whole_years(p, "month"), 25, **how) for p in NETWORKS}
    daily = {p: held_out(whole_years(p), 10, **how) for p in NETWORKS}
    monthly |= {p: held_out(whole_years(p, "month"), 30, **how) for p in [*GAUGES, "nclimdiv"]}
    daily |= {p: held_out(whole_years(p), 10, **how) for p in [*GAUGES, "era5_daily_ntoum"]}
    daily["synthetic monsoon"] = held_out([monsoon(seed=seed) for seed in range(5)], 10, **how)
    for title, tables in (("Monthly totals, 25 or 30 years", monthly), ("Days, 10 years", daily)):
        tables["both networks"] = pd.concat([tables[prefix] for prefix in NETWORKS])
        print(f"\n{title}: error over the staircase's")
        print(pd.DataFrame({name: _summary(table) for name, table in tables.items()}).T)


def intervals():
    rng = np.random.default_rng(0)
    cases = {
        "days, 30 years": ("day", 30, {}),
        "days, 10 years": ("day", 10, {}),
        "days, 30 years, tail": ("day", 30, {"tail": "pareto"}),
        "days by month, 30 years": ("day", 30, {"group": "month"}),
        "days by month, 10 years, power": ("day", 10, POWER),
        "days by month, 10 years, smoothed": ("day", 10, SMOOTH),
        "months, 30 years": ("month", 30, {"group": "month"}),
        "months, 30 years, smoothed": ("month", 30, SMOOTH),
    }
    print("\nCoverage of 90% intervals: the mean over records, then the least")
    for name, (period, n_years, options) in cases.items():
        cells = [cell for prefix in GAUGES for cell in whole_years(prefix, period)][::2]
        table = pd.DataFrame([coverage(cell, n_years, rng, **options) for cell in cells])
        print(f"\n{name}: {table.to_numpy().mean():.3f}\n{table.agg(['mean', 'min'])}")


def speed():
    describe_machine()
    gauges = [cell[:30] for cell in whole_years("gauges_trentino")]
    days = as_record(np.tile(gauges, (30, 1, 1))).fillna(0).astype(np.float32)
    months = as_record(np.tile([c[:30] for c in whole_years("nclimdiv", "month")], (10, 1, 1)))
    for name, record in {"days": days, "monthly totals": months}.items():
        plain, smoothed = race(
            lambda r=record: r.kcde.fit(**POWER), lambda r=record: r.kcde.fit(**SMOOTH)
        )
        report(
            f"Smoothed fit of {name}, over one by month", f"{smoothed / plain:.2f}×", "at most 2"
        )
    asked = {
        "sf": lambda source, **how: source.kcde.sf(20, include_dry=True, **how),
        "quantile": lambda source, **how: source.kcde.quantile([0.5, 0.99], **how),
    }
    for name, ask in asked.items():
        for options in ({}, SMOOTH | {"tail": "pareto"}):
            fit = days.kcde.fit(keep_record=True, **options)
            for kind, source, how in (("record", days, options), ("fit", fit, {})):
                alone, bounded = race(
                    lambda a=ask, s=source, h=how: a(s, **h),
                    lambda a=ask, s=source, h=how: a(s, confidence=0.9, **h),
                )
                work = f"Interval of {name}, from a {'smoothed ' * bool(options)}{kind}"
                report(work, f"{bounded / alone:.2f}×", "at most 5")


if __name__ == "__main__":
    pd.set_option("display.precision", 3, "display.width", 140, "display.max_columns", None)
    for part in sys.argv[1:] or ["accuracy", "intervals", "speed"]:
        globals()[part]()
