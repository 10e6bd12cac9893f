"""Judging seasonal estimates and drought indices on held-out years."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from tests import real
from tests.studies.seasonal_gamma import seasonal_gamma_cdfs

SMOOTH = {"group": "month", "smooth_groups": True}
POWER = {"group": "month", "transform": "power"}
GAUGES = ["gauges_long", "gauges_trentino", "ahccd_stations"]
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
