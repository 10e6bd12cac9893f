"""Groups that borrow, on held-out years: python -m tests.benchmarks.seasons [PART ...]"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from tests import real
from tests.benchmarks.seasonal_gamma import seasonal_gamma_cdfs
from tests.benchmarks.timing import describe_machine, race, report

SMOOTH = {"group": "month", "smooth_groups": True}
POWER = {"group": "month", "transform": "power"}
GAUGES = ["gauges_long", "gauges_trentino", "ahccd_stations"]
NETWORKS = ["network_ireland", "network_korea"]  # the others have too few whole years
_MONTH_OF_DAY = pd.date_range("2001", periods=365).month.to_numpy()


def whole_years(prefix, period="day"):
    """Yield each cell's complete years, by (year, day or month). Leap days are left out."""
    record = real.record(prefix)
    if prefix != "nclimdiv":
        record = record.kcde.totals(period)
    time = record["time"].dt
    record = record[{"time": ~((time.month == 2) & (time.day == 29)).values}]
    years, length = record["time"].dt.year.values, 365 if period == "day" else 12
    is_whole = np.bincount(years)[years] == length
    for cell in real.by_cell(record)[:, is_whole].astype(float):
        by_year = np.where(cell < 1e-9, 0, cell).reshape(-1, length)  # a trace is dry
        yield by_year[~np.isnan(by_year).any(axis=1)]


def as_record(by_year):
    """Return (sample, year, day or month) as a record of so many cells."""
    n_samples, n_years, length = by_year.shape
    if length == 12:
        time = pd.date_range("1901", periods=n_years * 12, freq="MS")
    else:
        time = pd.date_range("1901", f"{1900 + n_years}-12-31")
    values = np.full((n_samples, len(time)), np.nan)
    values[:, ~((time.month == 2) & (time.day == 29))] = by_year.reshape(n_samples, -1)
    return xr.DataArray(values, {"time": time}, ["sample", "time"], attrs={"units": "mm"})


def months_of(by_year):
    return np.arange(1, 13) if by_year.shape[-1] == 12 else _MONTH_OF_DAY


def monsoon(n_years=60, seed=0):
    """Synthetic days: a dry January, a sudden onset in June, and months of all shapes."""
    rng = np.random.default_rng(seed)
    month, size = _MONTH_OF_DAY - 1, (n_years, 365)
    wet = np.array([0, 0.02, 0.05, 0.08, 0.1, 0.85, 0.9, 0.9, 0.8, 0.3, 0.1, 0.03])[month]
    shape = np.array([1, 0.5, 0.5, 0.6, 0.6, 3, 4, 1.5, 0.8, 0.5, 6, 1])[month]
    mean = np.array([2, 2, 3, 3, 4, 22, 25, 18, 12, 6, 4, 2])[month]
    amounts = rng.gamma(shape, mean / shape, size)
    two_peaks = np.where(rng.random(size) < 0.5, rng.gamma(2, 1, size), rng.gamma(30, 1.5, size))
    amounts = np.where(month == 7, two_peaks, amounts)
    amounts = np.where(month == 8, rng.lognormal(1.5, 1.3, size), amounts)
    return amounts * (rng.random(size) < wet)


def gamma_cdfs(trained, amounts):
    """Return the CDFs, by (sample, amount), of a gamma for wet values and a mass at 0."""
    values = trained.reshape(len(trained), -1)
    wet = np.where(values > 0, values, np.nan)
    with np.errstate(all="ignore"):
        n_wet = (values > 0).sum(axis=1, keepdims=True)
        mean = np.nansum(wet, axis=1, keepdims=True) / n_wet
        gap = np.log(mean) - np.nansum(np.log(wet), axis=1, keepdims=True) / n_wet
        shape = (1 + np.sqrt(1 + 4 * gap / 3)) / (4 * gap)  # Thom (1958)
        cdfs = np.nan_to_num(stats.gamma.cdf(amounts, shape, scale=mean / shape), nan=1)
    return 1 - n_wet / values.shape[1] * (1 - cdfs)


def error_ratios(by_year, n_years, rng, estimators=None, splits=20, with_peer=False):
    """Return each estimator's error on the years that it has not seen, over the staircase's."""
    orders = np.array([rng.permutation(len(by_year)) for _ in range(splits)])
    trained, months = by_year[orders[:, :n_years]], months_of(by_year)
    tops = [by_year[:, months == month].max() for month in range(1, 13)]
    amounts = xr.DataArray(np.linspace(0, tops, 150).T, {"month": range(1, 13)}, ["month", "z"])
    record = as_record(trained)
    found = {
        name: record.kcde.cdf(amounts, include_dry=True, **options).transpose(
            "month", "sample", "z"
        )
        for name, options in (estimators or {"smoothed": SMOOTH}).items()
    }
    if with_peer:
        found["seasonal gamma"] = xr.DataArray(seasonal_gamma_cdfs(trained, months, amounts.values))
    errors = dict.fromkeys(["staircase", "gamma", *found], 0.0)
    for number, at in enumerate(amounts.values):
        own = months == number + 1
        shares = (by_year[:, own, None] <= at).mean(axis=1)
        tested = shares[orders[:, n_years:]]
        truth, noise = tested.mean(axis=1), tested.var(axis=1, ddof=1) / tested.shape[1]
        cdfs = {name: each.values[number] for name, each in found.items()}
        cdfs["staircase"] = shares[orders[:, :n_years]].mean(axis=1)
        cdfs["gamma"] = gamma_cdfs(trained[..., own], at)
        for name, cdf in cdfs.items():
            errors[name] += ((cdf - truth) ** 2 - noise).sum() * at[1]
    return {name: error / errors["staircase"] for name, error in list(errors.items())[1:]}


def held_out(cells, n_years, seed=0, **how):
    """Return a row of error ratios for each cell that has eight years to spare."""
    rng = np.random.default_rng(seed)
    long_enough = (cell for cell in cells if len(cell) >= n_years + 8)
    return pd.DataFrame([error_ratios(cell, n_years, rng, **how) for cell in long_enough])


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


def coverage(by_year, n_years, rng, samples=200, **options):
    """Return how often 90% intervals hold a record's own value, with its years drawn afresh."""
    fit = as_record(by_year[rng.integers(len(by_year), size=(samples, n_years))]).kcde.fit(
        keep_record=True, **options
    )
    months, levels = months_of(by_year), [0.1, 0.5, 0.9, 0.99][: 3 + (by_year.shape[1] > 12)]
    groups = [months == month for month in range(1, 13)] if "group" in options else [months > 0]
    dims = ["month", "level"][-1 - ("group" in options) :]
    wet = [values[values > 0] for values in (by_year[:, own] for own in groups)]
    amounts = np.array([np.quantile(values, levels) for values in wet])
    chances = [
        (by_year[:, own, None] > at).mean(axis=(0, 1))
        for own, at in zip(groups, amounts, strict=True)
    ]
    amounts, chances = (xr.DataArray(np.squeeze(each), dims=dims) for each in (amounts, chances))
    found = {
        "sf": (fit.kcde.sf(amounts, include_dry=True, confidence=0.9), chances),
        "quantile": (
            fit.kcde.quantile(xr.DataArray(levels, dims="level"), confidence=0.9),
            amounts,
        ),
    }
    rows = {}
    for name, (bounds, truth) in found.items():
        slack = 1e-6 * truth
        holds = (bounds.sel(bound="lower") <= truth + slack) & (
            truth - slack <= bounds.sel(bound="upper")
        )
        by_level = holds.mean([dim for dim in holds.dims if dim != "level"]).values
        rows |= {(name, level): share for level, share in zip(levels, by_level, strict=True)}
    return rows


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


def outside_calibration(record, scale, first_years, **options):
    """Return the index of the years outside each calibration of 30."""
    years = record["time"].dt.year
    each = [
        record.kcde.spi(scale, calibration=(first, first + 29), **options)
        .where((years < first) | (years > first + 29))
        .values.ravel()
        for first in first_years
    ]
    index = np.concatenate(each)
    return index[~np.isnan(index)]


def jump_on_the_first(record, **options):
    """Return the mean move of a 30-day index on the first of a month, over that on other days."""
    moves = abs(record.kcde.spi("30D", **options).diff("time"))
    is_first = moves["time"].dt.day == 1
    return moves.where(is_first).mean("time") / moves.where(~is_first).mean("time")


def drought():
    record = real.record("nclimdiv")
    rows = {}
    for name, options in {"by month": {}, "smoothed": {"smooth_groups": True}}.items():
        for scale in (1, 3, 12):
            index = outside_calibration(record, scale, range(1901, 1990, 10), **options)
            rows[name, scale] = {"sd": index.std(), "% below -2": 100 * np.mean(index < -2)}
    print(f"\nSPI of nClimDiv outside 30 calibration years\n{pd.DataFrame(rows).T}")
    gauges = real.record("gauges_long")
    jumps = {g: jump_on_the_first(gauges, group=g).to_series() for g in ("month", "dayofyear")}
    print(f"\nA 30-day index's move on the first, over that on other days\n{pd.DataFrame(jumps)}")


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
    for part in sys.argv[1:] or ["accuracy", "intervals", "drought", "speed"]:
        globals()[part]()
