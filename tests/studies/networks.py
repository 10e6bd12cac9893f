"""Judging design rainfall on the held-out years of a network, beside its peers."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from tests import real
from tests.studies import extremes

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
        "50-year level passed": 50 * np.sum(above[:, 2] > 0) / np.isfinite(above[:, 2]).sum(),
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
