"""Judging return levels at single gauges and on synthetic records, beside their peers."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special, stats

from tests import real

YEARS = np.array([2, 10, 50])
DAYS, HOURS = ["1D", "3D", "5D", "10D"], ["1h", "3h", "6h", "12h", "24h"]
DAILY_MODELS = {
    "gamma": stats.gamma(0.7, scale=10),
    "Weibull": stats.weibull_min(0.75, scale=6),
    "lognormal": stats.lognorm(1.0, scale=4),
    "Pareto": stats.genpareto(0.15, scale=6),
}


def gev_by_l_moments(maxima):
    """Return SciPy's shape, location and scale (Hosking, Wallis and Wood, 1985)."""
    x, n = np.sort(maxima), len(maxima)
    rank = np.arange(n)
    b0, b1 = x.mean(), np.mean(x * rank / (n - 1))
    b2 = np.mean(x * rank * (rank - 1) / ((n - 1) * (n - 2)))
    c = (2 * b1 - b0) / (3 * b2 - b0) - np.log(2) / np.log(3)
    k = 7.859 * c + 2.9554 * c**2
    scale = (2 * b1 - b0) * k / (special.gamma(1 + k) * (1 - 2**-k))
    return k, b0 - scale * (1 - special.gamma(1 + k)) / k, scale


def gev_with_our_prior(maxima):
    def cost(parameters):
        shape, location, log_scale = parameters
        growth = 1 + shape * (maxima - location) / np.exp(log_scale)
        if growth.min() <= 0:
            return np.inf
        t = growth ** (-1 / shape)
        return np.sum(log_scale - (1 + shape) * np.log(t) + t) + ((shape - 0.1) / 0.1) ** 2 / 2

    start = [0.05, maxima.mean() - 0.45 * maxima.std(), np.log(0.78 * maxima.std())]
    shape, location, log_scale = optimize.minimize(cost, start, method="Nelder-Mead").x
    return -shape, location, np.exp(log_scale)


def smev(events, n_years, censored):
    """Return the levels of Marra and others (2019): a Weibull for the upper ordinary events."""
    x = np.sort(events)
    below = np.arange(1, len(x) + 1) / (len(x) + 1)
    used = below > censored
    slope, intercept = np.polyfit(np.log(-np.log1p(-below[used])), np.log(x[used]), 1)
    each_event = (1 - 1 / YEARS) ** (n_years / len(x))
    return np.exp(intercept) * (-np.log1p(-each_event)) ** slope


def ordinary_events(amounts, sums, per_day):
    """Return the largest sum in each storm. A dry day parts two storms."""
    wet = amounts >= (1 if per_day == 1 else 0.1)
    storm = (
        wet & (wet.shift(fill_value=False).rolling(per_day, min_periods=1).sum() == 0)
    ).cumsum()
    table = pd.DataFrame({"peak": sums, "year": sums.index.year})[wet]
    return table.groupby(storm[wet]).max().set_index("year")["peak"].dropna()


def quantile_loss(maxima, levels):
    above = maxima[:, None] - levels
    return np.maximum(above * (1 - 1 / YEARS), -above / YEARS).mean(axis=0)


def held_out(gauge, durations, splits, rng, peers):
    """Fit to 25 random years, or half of them, and judge on the others. Return a row for each."""
    amounts = gauge.to_series().astype(float)
    step = amounts.index[1] - amounts.index[0]
    per_day = pd.Timedelta("1D") // step
    counts = amounts.groupby(amounts.index.year).count()
    whole = counts.index[counts >= 350 * per_day].to_numpy()
    if len(whole) < (35 if per_day == 1 else 10):
        return
    chosen = [
        rng.permutation(whole)[: 25 if per_day == 1 else len(whole) // 2] for _ in range(splits)
    ]
    is_used = xr.DataArray(
        [amounts.index.year.isin(years) for years in chosen], dims=["split", "time"]
    )
    how = {"duration": durations, "basis": "annual", "tail": "pareto"}
    ours = gauge.where(is_used).assign_attrs(units="mm").kcde.return_level(YEARS, **how)
    for duration in durations:
        sums = amounts.rolling(pd.Timedelta(duration) // step).sum()
        maxima = sums.groupby(sums.index.year).max()[whole]
        events = ordinary_events(amounts, sums, per_day) if peers else None
        for split, years in enumerate(chosen):
            seen, unseen = maxima[years].to_numpy(), maxima.drop(years).to_numpy()
            levels = {
                "xkcde": ours.sel(duration=duration).isel(split=split).values,
                "GEV, L-moments": stats.genextreme.isf(1 / YEARS, *gev_by_l_moments(seen)),
            }
            if peers:
                levels["GEV, our prior"] = stats.genextreme.isf(
                    1 / YEARS, *gev_with_our_prior(seen)
                )
                for share in (0.55, 0.75, 0.9):
                    levels[f"SMEV, {share:.0%} censored"] = smev(
                        events[events.index.isin(years)], len(years), share
                    )
            for method, level in levels.items():
                exceeded = (unseen[:, None] > level).mean(axis=0) * YEARS
                for row in zip(YEARS, quantile_loss(unseen, level), exceeded, strict=True):
                    yield duration, method, *row


def design_rainfall(prefix, splits, seed=0, peers=False):
    """Return how often our levels are exceeded, over as stated, and each method's loss.

    Losses are over that of the GEV by L-moments, as geometric means over gauges and durations.
    """
    record, rng = real.record(prefix), np.random.default_rng(seed)
    durations = HOURS if "franconia" in prefix else DAYS
    gauges = record.transpose(..., "time").reset_coords(drop=True)
    rows = [
        (number, *row)
        for number, gauge in enumerate(gauges)
        for row in held_out(gauge, durations, splits, rng, peers)
    ]
    table = pd.DataFrame(rows, columns=["gauge", "duration", "method", "years", "loss", "exceeded"])
    ours = table[table["method"] == "xkcde"]
    exceeded = ours.pivot_table("exceeded", "years", "duration", sort=False)
    losses = table.pivot_table("loss", ["gauge", "duration", "years"], "method", sort=False)
    ratios = np.log(losses.div(losses["GEV, L-moments"], axis=0)).groupby("years").mean()
    ratios.loc["10 and 50"] = ratios.loc[[10, 50]].mean()
    return exceeded, np.exp(ratios).T


def sliding_over_hourly():
    """Return the median, over gauges, of levels from daily totals over those from hours."""
    hourly = real.record("network_franconia")
    how = {"duration": ["24h", "48h"], "basis": "annual", "tail": "pareto"}
    of_days = hourly.kcde.totals("day").kcde.return_level(YEARS, sliding=True, **how)
    return (of_days / hourly.kcde.return_level(YEARS, **how)).median("station").to_pandas()


def _judge(levels, truth):
    lower, estimate, upper = levels.transpose("bound", ...).values
    errors = np.log(estimate / truth)
    covered = np.mean((lower < truth) & (truth < upper))
    return {
        "median error": np.median(np.expm1(errors)),
        "rms": np.sqrt(np.mean(errors**2)),
        "coverage": covered,
    }


def from_annual_maxima(shape, seed, n=41, records=400):
    """Judge the 100-year level of synthetic GEV maxima."""
    model = stats.genextreme(-shape, 50, 15)
    maxima = model.rvs((records, n), random_state=seed)
    time = pd.date_range("1979", periods=n, freq="YS")
    record = xr.DataArray(maxima, {"time": time}, ["cell", "time"], attrs={"units": "mm"})
    return _judge(record.kcde.return_level(100, tail="pareto", confidence=0.9), model.isf(0.01))


def from_days(model, seed, records=200, n_years=30, growth=None, **how):
    """Judge the 100-year level of synthetic records with 100 wet days a year.

    With a `growth`, amounts rise by that factor over the record, and its last climate is judged.
    """
    rng = np.random.default_rng(seed)
    values = np.zeros((records, n_years, 365))
    values[..., :100] = model.rvs((records, n_years, 100), random_state=rng)
    truth = model.isf(1e-4)
    if growth:
        x = xr.DataArray(np.linspace(0, 1, n_years), {"year": 1991 + np.arange(n_years)})
        values, truth = values * growth ** x.values[:, None], truth * growth
        how |= {"covariate": x, "at": 1}
    time = xr.date_range("1991-01-01", periods=n_years * 365, calendar="noleap", use_cftime=True)
    coords = {"time": time, "x": ("cell", np.arange(records)), "y": ("cell", np.zeros(records))}
    days = rng.permuted(values, axis=2).reshape(records, -1)
    record = xr.DataArray(days, coords, ["cell", "time"], attrs={"units": "mm"})
    return _judge(record.kcde.return_level(100, tail="pareto", confidence=0.9, **how), truth)


def months_over_year(prefix):
    """Return each cell's 100-year day from its twelve months together, over that of one fit."""
    record = real.record(prefix)
    whole = record.kcde.return_level(100, tail="pareto")
    factors = xr.DataArray(np.geomspace(0.5, 2, 281), dims="factor")
    fit = record.kcde.fit(group="month", tail="pareto")
    chances = fit.kcde.sf((whole * factors).assign_attrs(whole.attrs)).fillna(0)
    rates = (chances * fit["n_wet"] / fit["n_years"]).sum("month")
    return factors[abs(rates - 0.01).argmin("factor")].values.ravel()


def passed_by_two_year_levels(network, every=1, days=(1, 3, 10, 30, 60)):
    """Return the fraction of whole years that pass their 2-year level, as medians over gauges."""
    record = real.record(f"network_{network}").transpose("time", ...)[:, ::every]
    how = {"duration": [f"{n}D" for n in days], "basis": "annual", "tail": "pareto"}
    table = record.to_pandas().asfreq("D")

    def passed(levels, months, season=range(1, 13)):
        in_season = table.mul(np.where(table.index.month.isin(season), 1, np.nan), axis=0)
        fractions = []
        for length, level in zip(days, levels.values, strict=True):
            sums = in_season.rolling(length).sum()[table.index.month.isin(months)]
            by_year = sums.groupby(sums.index.year)
            maxima = by_year.max().where(by_year.count() >= 0.95 * by_year.count().max())
            fractions.append(np.nanmedian((maxima > level).sum() / maxima.count()))
        return np.array(fractions)

    gappy = record.where(np.random.default_rng(0).random(record.shape) > 0.03)
    by_month, summer = record.kcde.return_level(2, group="month", **how), [6, 7, 8]
    return {
        "whole years": passed(record.kcde.return_level(2, **how), range(1, 13)),
        "3% of days blanked": passed(gappy.kcde.return_level(2, **how), range(1, 13)),
        "June to August": passed(record.kcde.return_level(2, season=summer, **how), summer, summer),
        **{f"month {n}": passed(by_month.sel(month=n), [n]) for n in (6, 8, 10)},
    }
