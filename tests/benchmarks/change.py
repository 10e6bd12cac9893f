"""A changing climate, on real years: python -m tests.benchmarks.change [PART ...]"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd

from tests import real
from tests.benchmarks.timing import describe_machine, race, report
from tests.studies.applications import mapping_errors, mapping_pairs
from tests.studies.change import CHANGES, along_years, kept_changes, model_years, recovery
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


def xsdba_delta_mapping(sim, ref, hist, group):
    import xsdba

    by = "time.month" if group else "time"
    trained = xsdba.QuantileDeltaMapping.train(ref, hist, kind="*", nquantiles=50, group=by)
    return trained.adjust(sim).clip(0)


def delta_mapping(n_splits=10):
    for group in (None, "month", "dayofyear"):
        tables = {keep: kept_changes(keep_change=keep, group=group) for keep in (False, True)}
        print(f"\nPoints off the model's own change, group={group}, by keep_change")
        print(pd.concat(tables, axis=1))
    rows, rng = {}, np.random.default_rng(1)
    for name, pair in mapping_pairs().items():
        model, ref = (
            a.assign_attrs(units="mm/day", standard_name="precipitation_flux") for a in pair
        )
        years = np.unique(model.time.dt.year)
        halves = [rng.permutation(years)[: len(years) // 2] for _ in range(n_splits)]
        for half, group in itertools.product(halves, (None, "month")):
            train = model.time.dt.year.isin(half)
            hist, sim, seen, truth = (a.sel(time=t) for a in (model, ref) for t in (train, ~train))
            how = {"ref": seen, "hist": hist, "group": group}
            results = {
                "xkcde": sim.kcde.map_quantiles(keep_change=True, seed=0, **how),
                "xsdba": xsdba_delta_mapping(sim, **how),
            }
            for label, adjusted in results.items():
                key = name, str(group), label
                rows[key] = rows.get(key, 0) + mapping_errors(adjusted, truth) / n_splits
    print("\nErrors of quantile delta mapping on held-out years")
    print(pd.DataFrame(rows, ["wet fraction", "mean", "99th percentile", "Wasserstein"]).T)


def by_day(n_splits=10):
    """Print the errors of monthly means and the annual maxima, by the grouping."""
    rows, rng = {}, np.random.default_rng(1)
    for name, (model, ref) in mapping_pairs().items():
        years = np.unique(model.time.dt.year)
        halves = [rng.permutation(years)[: len(years) // 2] for _ in range(n_splits)]
        for half, group, keep in itertools.product(halves, (None, "month", "dayofyear"), (0, 1)):
            train = model.time.dt.year.isin(half)
            hist, sim, seen, truth = (a.sel(time=t) for a in (model, ref) for t in (train, ~train))
            how = {"ref": seen, "hist": hist, "group": group, "keep_change": bool(keep), "seed": 0}
            trained, adjusted = (each.kcde.map_quantiles(**how) for each in (hist, sim))
            errors = (adjusted - truth).groupby("time.month").mean()
            maxima = [
                each.where(known.notnull()).groupby("time.year").max().mean()
                / known.groupby("time.year").max().mean()
                for each, known in ((trained, seen), (adjusted, truth))
            ]
            key = name, bool(keep), str(group)
            rows[key] = rows.get(key, 0) + np.array([abs(errors).mean(), *maxima]) / n_splits
    print(pd.DataFrame(rows, ["monthly means", "trained maxima", "held-out maxima"]).T.sort_index())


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
    ref = days.assign_attrs(units="mm/day", standard_name="precipitation_flux")
    hist, sim = (ref.copy(data=np.roll(ref.values, n, axis=0) * 1.1**n) for n in (1, 2))
    for group in (None, "month"):
        how = {"ref": ref, "hist": hist, "group": group}
        ours, theirs = race(
            lambda how=how: sim.kcde.map_quantiles(keep_change=True, **how),
            lambda how=how: xsdba_delta_mapping(sim, **how),
            rounds=2,
        )
        report(
            f"Delta mapping, speed over xsdba's, group={group}",
            f"{theirs / ours:.1f}×",
            "at least 3",
        )


if __name__ == "__main__":
    pd.set_option("display.precision", 3, "display.width", 160, "display.max_columns", None)
    with warnings.catch_warnings(action="ignore"):
        for part in sys.argv[1:] or [
            "known_changes",
            "one_gauge",
            "held_out",
            "delta_mapping",
            "by_day",
            "speed",
        ]:
            globals()[part]()
