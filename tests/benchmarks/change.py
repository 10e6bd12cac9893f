"""A changing climate, on real years: python -m tests.benchmarks.change [PART ...]"""

import sys
import warnings

import numpy as np
import pandas as pd

from tests import real
from tests.benchmarks.timing import describe_machine, race, report
from tests.studies.change import CHANGES, along_years, model_years, recovery
from tests.studies.seasons import GAUGES, POWER, SMOOTH, as_record, whole_years


def known_changes():
    rng = np.random.default_rng(0)
    cells = [cell for prefix in GAUGES for cell in whole_years(prefix)]
    rows = {name: recovery(cells, change, rng) for name, change in CHANGES.items()}
    for name, options in {"by month": POWER, "smoothed": SMOOTH}.items():
        rows[f"none, {name}"] = recovery(cells, CHANGES["none"], rng, samples=4, **options)
    print(f"\nChanges laid on shuffled years of {len(cells)} gauges\n{pd.DataFrame(rows).T}")


def one_gauge():
    """Print the trend of the 100-year day at real gauges, in their two halves and in all."""
    rows = {}
    for gauge in real.record("gauges_long").transpose("station", ...):
        known = gauge.dropna("time")
        half = known.sizes["time"] // 2
        for name, part in {"first": known[:half], "second": known[half:], "all": known}.items():
            fit = part.kcde.fit(covariate=part.time.dt.year, tail="pareto")
            year = fit["covariate_mean"].item()
            ratio = fit.kcde.change(year - 25, year + 25, years=100, confidence=0.9)
            rows[gauge.station.item(), name] = ratio.to_series()
    print(f"\nThe 100-year day's change over 50 years\n{pd.DataFrame(rows).T}")


def held_out():
    covariates = {"year": lambda t: t, "warming": lambda t: t**1.7}
    fits = {"whole year": {"transform": "power"}, "by month": POWER, "smoothed": SMOOTH}
    rows = {
        (name, kind): model_years(options, covariate, splits=40)
        for name, options in fits.items()
        for kind, covariate in covariates.items()
    }
    print("\nCanESM2's first and last 30 years, error over that of a fit to them alone")
    print(pd.DataFrame(rows).T)


def speed():
    describe_machine()
    gauges = [cell[:30] for cell in whole_years("gauges_trentino")]
    days = as_record(np.tile(gauges, (20, 1, 1))).fillna(0).astype(np.float32)
    covariates = {
        "yearly": along_years(np.linspace(0, 1, 30) ** 2),
        "daily": days["time"].copy(data=np.linspace(0, 1, days.sizes["time"])),
    }
    for group in (None, "month"):
        for name, covariate in covariates.items():
            plain, followed = race(
                lambda g=group: days.kcde.fit(group=g, transform="power"),
                lambda g=group, c=covariate: days.kcde.fit(group=g, covariate=c),
            )
            work = f"Fit with a {name} covariate, over one with the transform, group={group}"
            report(work, f"{followed / plain:.2f}×", "at most 3")


if __name__ == "__main__":
    pd.set_option("display.precision", 3, "display.width", 160, "display.max_columns", None)
    with warnings.catch_warnings(action="ignore"):
        for part in sys.argv[1:] or [
            "known_changes",
            "one_gauge",
            "held_out",
            "speed",
        ]:
            globals()[part]()
