"""Design rainfall with neighbours, beside its peers: python -m tests.benchmarks.networks"""

import functools
import sys
import tracemalloc

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from tests import real
from tests.benchmarks import extremes, timing

NETWORKS = ["ireland", "colorado", "korea", "franconia"]
NEIGHBOURS = 30
HOW = {"basis": "annual", "tail": "pareto"}
YEARS = extremes.YEARS


class Network:
    """A network's record and its annual maxima, in the years that are nearly complete."""

    def __init__(self, name, duration="1D"):
        record = real.record(f"network_{name}").transpose("time", "station")
        if name == "franconia" and duration.endswith("D"):
            record = record.kcde.totals("day").transpose("time", "station")
        table = record.to_pandas()
        counts = table.groupby(table.index.year).count()
        is_whole = counts >= 0.95 * counts.max(axis=None)
        is_whole = is_whole[is_whole.mean(axis=1) >= 0.5]
        step = table.index[1] - table.index[0]
        self.sums = table.asfreq(step).rolling(pd.Timedelta(duration) // step).sum()
        self.maxima = self.sums.groupby(self.sums.index.year).max().loc[is_whole.index]
        self.maxima = self.maxima.where(is_whole)
        self.record, self.duration, self.is_whole = record, duration, is_whole
        self.per_day = pd.Timedelta("1D") // step
        self.years = is_whole.index.to_numpy()

    def of_years(self, years):
        """Return a record of these years, one after another, with incomplete ones left out."""
        parts = []
        for number, year in enumerate(years):
            part = self.record.sel(time=str(year)).where(self.is_whole.loc[year].to_numpy())
            dates = part.get_index("time")
            is_kept = (dates.month != 2) | (dates.day != 29)
            moved = dates[is_kept] + pd.DateOffset(years=2001 + number - year)
            parts.append(part[is_kept].assign_coords(time=moved))
        return xr.concat(parts, "time").assign_attrs(units="mm")

    def levels(self, record, **how):
        return record.kcde.return_level(YEARS, duration=self.duration, **HOW, **how)

    def nearest(self):
        """Return each station's others, from the nearest, by the spherical law of cosines."""
        lat, lon = (np.radians(self.record[name].values) for name in ("lat", "lon"))
        cosines = np.outer(np.sin(lat), np.sin(lat))
        cosines += np.outer(np.cos(lat), np.cos(lat)) * np.cos(lon[:, None] - lon)
        return np.argsort(-cosines, axis=1)


def l_moments(maxima):
    """Return the mean, the L-CV and the L-skewness."""
    x = np.sort(maxima[~np.isnan(maxima)])
    n, rank = len(x), np.arange(len(x))
    if n < 4 or x[0] == x[-1]:
        return np.full(3, np.nan)
    b0, b1 = x.mean(), np.mean(x * rank / (n - 1))
    b2 = np.mean(x * rank * (rank - 1) / ((n - 1) * (n - 2)))
    return np.array([b0, (2 * b1 - b0) / b0, (6 * b2 - 6 * b1 + b0) / (2 * b1 - b0)])


def gev_levels(mean, l_cv, l_skewness):
    """Return the levels of a GEV by (year, station), as Hosking and Wallis (1997) do."""
    c = 2 / (3 + l_skewness) - np.log(2) / np.log(3)
    k = 7.859 * c + 2.9554 * c**2
    scale = l_cv * k / (special.gamma(1 + k) * (1 - 2**-k))
    location = 1 - scale * (1 - special.gamma(1 + k)) / k
    return mean * stats.genextreme.isf(1 / YEARS[:, None], k, location, scale)


def at_site_gev(maxima):
    return gev_levels(*np.transpose([l_moments(column) for column in maxima.T]))


def regional_gev(maxima, nearest):
    """Return the levels of each site's own mean with its region's ratios, weighted by years."""
    moments = np.array([l_moments(column) for column in maxima.T])
    n_years, ratios = np.count_nonzero(~np.isnan(maxima), axis=0), []
    for others in nearest:
        region = others[~np.isnan(moments[others, 0])][: NEIGHBOURS + 1]
        ratios.append(np.average(moments[region, 1:], axis=0, weights=n_years[region]))
    return gev_levels(moments[:, 0], *np.transpose(ratios))


def smev(network, events, years):
    levels = np.full((len(YEARS), len(events)), np.nan)
    for number, (station, own) in enumerate(events.items()):
        used = [year for year in years if network.is_whole.loc[year, station]]
        if len(used) >= 4:
            levels[:, number] = extremes.smev(own[own.index.isin(used)], len(used), 0.75)
    return levels


def splits_of(network, n_years, n_splits, seed):
    """Yield the training years, and the maxima of the others as two halves."""
    rng = np.random.default_rng(seed)
    for _ in range(n_splits):
        seen, unseen = np.split(rng.permutation(network.years), [n_years])
        yield (
            np.sort(seen),
            [network.maxima.loc[half].to_numpy() for half in (unseen[::2], unseen[1::2])],
        )


def judge(network, levels, seen, halves):
    """Return one split's sums, over the stations that have most of the training years."""
    first, second = map(at_site_gev, halves)
    unseen, mean = np.concatenate(halves), network.maxima.mean().to_numpy()
    is_judged = network.is_whole.loc[seen].mean().to_numpy() >= 0.8
    above = (unseen[:, None] - levels)[..., is_judged] / mean[is_judged]
    squares = ((levels - first) * (levels - second) / mean**2)[2, is_judged]
    return {
        "squared error": np.nanmean(squares) if np.isfinite(squares).any() else np.nan,
        "loss": np.nanmean(np.maximum(above[:, 2] * (1 - 1 / 50), -above[:, 2] / 50)),
        "10-year level passed": 10 * np.sum(above[:, 1] > 0) / np.isfinite(above[:, 1]).sum(),
    }


def held_out(network, n_years, n_splits=20, seed=0, with_smev=True):
    """Judge each method's 50-year level, over regional L-moments, and count its 10-year level."""
    nearest, table, rows = network.nearest(), network.record.to_pandas(), {}
    events = {
        name: extremes.ordinary_events(
            table[name], network.sums[name][table.index], network.per_day
        )
        for name in table.columns[: None if with_smev else 0]
    }
    for split, (seen, halves) in enumerate(splits_of(network, n_years, n_splits, seed)):
        record = network.of_years(seen)
        levels = {
            "regional L-moments": regional_gev(network.maxima.loc[seen].to_numpy(), nearest),
            "with neighbours": network.levels(record, neighbours=NEIGHBOURS).values,
            "without": network.levels(record).values,
        }
        if with_smev:
            levels["SMEV"] = smev(network, events, seen)
        for method, level in levels.items():
            rows[method, split] = judge(network, level, seen, halves)
    means = pd.DataFrame(rows).T.groupby(level=0, sort=False).mean()
    means[["squared error", "loss"]] /= means.loc["regional L-moments", ["squared error", "loss"]]
    return means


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


def roughness(**how):
    """Return the root mean square log ratio between the 50-year days of adjacent CHIRPS cells."""
    logs = np.log(real.record("chirps_daily").kcde.return_level(50, tail="pareto", **how))
    steps = np.concatenate([logs.diff(dim).values.ravel() for dim in logs.dims])
    return np.sqrt(np.mean(steps**2))


def stepped_grid(seed, n_years=20, side=12):
    """Return synthetic days whose storms are twice as large in the east, and their 50-year day."""
    rng, model = np.random.default_rng(seed), stats.weibull_min(0.75, scale=6)
    time = pd.date_range("2001", f"{2000 + n_years}-12-31")
    shape, sizes = (len(time), side, side), np.where(np.arange(side) < side // 2, 1, 2)
    values = sizes * model.rvs(shape, random_state=rng) * (rng.random(shape) < 0.3)
    coords = {"time": time, "lat": 45 + np.arange(side) / 10, "lon": 7 + np.arange(side) / 10}
    record = xr.DataArray(values, coords, attrs={"units": "mm"})
    return record, xr.DataArray(sizes * model.isf(1 / (50 * 0.3 * 365.25)), {"lon": coords["lon"]})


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
    cases = [(name, "1D", n_years) for name in NETWORKS[:3] for n_years in (10, 20)]
    cases += [("franconia", duration, 8) for duration in ("1D", "1h", "6h")]
    scores, covered = {}, {}
    for name, duration, n_years in cases:
        network = Network(name, duration)
        scores[name, duration, n_years] = held_out(network, n_years, 100, seed=20)
        covered[name, duration, n_years] = coverage(network, n_years, 50, seed=20)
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
