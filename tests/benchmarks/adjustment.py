"""Bias adjustment beside xsdba's: python -m tests.benchmarks.adjustment"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

from tests import real
from tests.benchmarks.timing import describe_machine, race, report
from tests.studies.applications import mapping_pairs
from tests.studies.change import kept_changes

N_SPLITS = 10
SETTINGS = {
    "default": {},
    "keep_change=False": {"keep_change": False},
    "group=None": {"group": None},
}


def by_xsdba(sim, ref, hist):
    """Its best setting: 50 empirical quantiles, by day in a window of 61, after its jitter."""
    import xsdba

    sim, ref, hist = (
        xsdba.processing.jitter_under_thresh(each.convert_calendar("noleap"), "0.01 mm/day")
        for each in (sim, ref, hist)
    )
    group = xsdba.Grouper("time.dayofyear", window=61)
    trained = xsdba.EmpiricalQuantileMapping.train(ref, hist, kind="*", nquantiles=50, group=group)
    return trained.adjust(sim).clip(0)


def distance(adjusted, truth):
    pairs = zip(real.by_cell(adjusted), real.by_cell(truth), strict=True)
    return np.mean([stats.wasserstein_distance(a[~np.isnan(a)], b[~np.isnan(b)]) for a, b in pairs])


def maxima_ratios(adjusted, truth):
    ours, theirs = (each.groupby("time.year").max().mean("year") for each in (adjusted, truth))
    return (ours / theirs).values


def errors(adjusted, truth):
    adjusted = adjusted.transpose(*truth.dims).where(truth.notnull())
    months = [truth.time.dt.month == month for month in range(1, 13)]
    return {
        "by month": np.mean([distance(adjusted.sel(time=m), truth.sel(time=m)) for m in months]),
        "whole year": distance(adjusted, truth),
        "annual maxima": np.sqrt(np.mean(np.log(maxima_ratios(adjusted, truth)) ** 2)),
    }


def held_out():
    rng = np.random.default_rng(1)
    for name, pair in mapping_pairs().items():
        model, ref = (each.convert_calendar("noleap").assign_attrs(units="mm/day") for each in pair)
        years, rows = np.unique(model.time.dt.year), {}
        for split in range(N_SPLITS):
            train = model.time.dt.year.isin(rng.permutation(years)[: len(years) // 2])
            hist, sim, seen, truth = (a.sel(time=t) for a in (model, ref) for t in (train, ~train))
            rows["xsdba", split] = errors(by_xsdba(sim, seen, hist), truth)
            for label, options in SETTINGS.items():
                how = {"ref": seen, "hist": hist, "seed": 0, **options}
                trained = hist.kcde.map_quantiles(**how).where(seen.notnull())
                rows[label, split] = errors(sim.kcde.map_quantiles(**how), truth)
                rows[label, split]["trained maxima"] = maxima_ratios(trained, seen).mean()
        means = pd.DataFrame(rows).T.groupby(level=0, sort=False).mean()
        print(f"\n{name}, errors over xsdba's\n{means / means.loc['xsdba'].fillna(1)}")


def changes():
    tables = {label: kept_changes(**options) for label, options in SETTINGS.items()}
    print(f"\nPoints off the model's own change\n{pd.concat(tables, axis=1)}")


def speed():
    import xsdba

    describe_machine()
    model, ref = (each.assign_attrs(units="mm/day") for each in mapping_pairs()["ERA5 to CHIRPS"])

    def delta_mapping(group):
        trained = xsdba.QuantileDeltaMapping.train(ref, model, kind="*", group=group)
        return trained.adjust(model).compute()

    peers = {
        "by day": lambda: by_xsdba(model, ref, model),
        "delta mapping by month": lambda: delta_mapping("time.month"),
        "delta mapping of the whole year": lambda: delta_mapping("time"),
    }
    for name, peer in peers.items():
        ours, theirs = race(lambda: model.kcde.map_quantiles(ref=ref, hist=model), peer, rounds=2)
        report(f"The default's time, over xsdba's {name}", f"{ours / theirs:.2f}×", f"{ours:.2f} s")


if __name__ == "__main__":
    pd.set_option("display.precision", 3, "display.width", 160, "display.max_columns", None)
    with warnings.catch_warnings(action="ignore"):
        held_out()
        changes()
        speed()
