"""Design rainfall with neighbours, beside its peers: python -m tests.benchmarks.networks"""

import functools
import sys
import tracemalloc

import numpy as np
import pandas as pd
import xarray as xr

from tests.benchmarks import timing
from tests.studies import extremes
from tests.studies.networks import NEIGHBOURS, YEARS, Network, held_out, roughness, stepped_grid

NETWORKS = ["ireland", "colorado", "korea", "franconia"]


def coverage(network, n_years, n_draws=30, seed=0):
    """Return how often 90% intervals hold the whole record's level, if years are drawn afresh."""
    rng, how = np.random.default_rng(seed), {"neighbours": NEIGHBOURS}
    whole = network.of_years(network.years)
    empirical = np.nanquantile(network.maxima, 1 - 1 / YEARS, axis=0, method="hazen")
    truths = {
        "with neighbours": network.levels(whole, **how).values,
        "without": network.levels(whole).values,
        "empirical": np.where(YEARS[:, None] <= 10, empirical, np.nan),
    }
    draws = [network.of_years(rng.choice(network.years, n_years)) for _ in range(n_draws)]
    bounds = [network.levels(each, confidence=0.9, **how) for each in draws]
    lower, _, upper = xr.concat(bounds, "draw").transpose("bound", ...).values
    return pd.Series(
        {
            (name, years): np.mean(((lower < truth) & (truth < upper))[:, n][is_known])
            for name, truth in truths.items()
            for n, years in enumerate(YEARS)
            if (is_known := np.isfinite(lower + truth)[:, n]).any()
        }
    )


def cost(n_cells, n_years=5, **how):
    """Return the time with neighbours over that without, and the extra megabytes at the peak."""
    rng, time = np.random.default_rng(0), pd.date_range("2001", periods=365 * n_years)
    values = rng.standard_exponential((len(time), n_cells // 40, 40), np.float32)
    values = 8 * np.maximum(values - 1, 0, out=values) ** 1.2
    coords = {"time": time, "lat": np.arange(n_cells // 40) / 50, "lon": np.arange(40) / 50}
    record = xr.DataArray(values, coords, attrs={"units": "mm"})
    calls = [
        functools.partial(record.kcde.return_level, [10, 100], tail="pareto", neighbours=n, **how)
        for n in (None, NEIGHBOURS)
    ]
    without, pooled = timing.race(*calls, rounds=2 if n_cells > 10_000 else 5)
    peaks = []
    for call in calls:
        tracemalloc.start()
        call()
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    return {"seconds without": without, "ratio": pooled / without, "extra MB": np.diff(peaks)[0]}


def report_accuracy():
    cases = [(name, d, n) for name in NETWORKS[:3] for d in ("1D", "3D") for n in (10, 20)]
    cases += [("franconia", duration, 8) for duration in ("1D", "1h", "6h")]
    scores, covered = {}, {}
    for name, duration, n_years in cases:
        network = Network(name, duration)
        scores[name, duration, n_years] = held_out(network, n_years, 40, seed=20)
        covered[name, duration, n_years] = coverage(network, n_years, 30, seed=20)
    print(f"The 50-year level, over regional L-moments\n{pd.concat(scores).unstack().T}")
    print(f"\nCoverage of 90% intervals, by what is taken as true\n{pd.DataFrame(covered)}")
    print(
        f"\nAdjacent CHIRPS cells: {roughness():.3f} alone, {roughness(neighbours=30):.3f} pooled"
    )
    errors = []
    for seed in range(5):
        record, truth = stepped_grid(seed)
        errors.append(record.kcde.return_level(50, tail="pareto", neighbours=NEIGHBOURS) / truth)
    print(f"\nA twofold step, over the truth\n{xr.concat(errors, 'lat').mean('lat').to_series()}")
    print(f"\nSliding levels from days, over those from hours\n{extremes.sliding_over_hourly()}")


def report_cost():
    timing.describe_machine()
    calls = {"plain": {}, "durations": {"duration": ["1D", "3D"], "basis": "annual"}}
    calls["and intervals"] = calls["durations"] | {"confidence": 0.9}
    rows = {(name, n): cost(n, **how) for name, how in calls.items() for n in (1000, 100_000)}
    print(pd.DataFrame(rows).T)


if __name__ == "__main__":
    pd.set_option("display.precision", 3, "display.width", 160, "display.max_columns", None)
    for part in sys.argv[1:] or ["accuracy", "cost"]:
        {"accuracy": report_accuracy, "cost": report_cost}[part]()
