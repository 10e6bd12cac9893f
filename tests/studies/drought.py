"""Judging a drought index on years outside its calibration, beside the usual parametric ones."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

import xkcde

N_YEARS = 30  # of each calibration
CUT = 3.09  # other tools stop their index here


def sums_by_year(months, scale):
    """Return moving sums as (cell, year, month), for the whole years after the first."""
    sums = months.astype(float).rolling(time=scale).sum().transpose(..., "time")
    by_year = sums.values.reshape(-1, sums.sizes["time"] // 12, 12)
    return by_year[:, ~np.isnan(by_year).any(axis=(0, 2)) & (np.arange(by_year.shape[1]) > 0)]


def by_kernels(verb, **options):
    """Return an index of sums by (cell, year, month), calibrated on the first years."""

    def index(sums):
        time = pd.date_range("1901", periods=sums[0].size, freq="MS")
        record = xr.DataArray(sums.reshape(len(sums), -1), {"time": time}, ("cell", "time"))
        found = getattr(xkcde, verb)(record, 1, calibration=(1901, 1900 + N_YEARS), **options)
        return found.values.reshape(sums.shape)

    return index


def by_gamma(sums):
    """The usual SPI, with Thom's (1958) estimate and a mass at 0."""
    wet = np.where(sums[:, :N_YEARS] > 0, sums[:, :N_YEARS], np.nan)
    mean, dry = np.nanmean(wet, 1, keepdims=True), np.isnan(wet).mean(1, keepdims=True)
    a = np.log(mean) - np.nanmean(np.log(wet), 1, keepdims=True)
    shape = (1 + np.sqrt(1 + 4 * a / 3)) / (4 * a)
    return special.ndtri(dry + (1 - dry) * special.gammainc(shape, sums * shape / mean))


def by_log_logistic(sums):
    """The usual SPEI: Hosking's generalized logistic, by L-moments."""
    mean, scale, skew = stats.lmoment(sums[:, :N_YEARS], [1, 2, 3], axis=1, keepdims=True)
    shape = -skew
    spread = scale * np.sinc(shape)
    location = mean - spread * (1 - 1 / np.sinc(shape)) / shape
    with np.errstate(divide="ignore"):
        reduced = -np.log(np.maximum(1 - shape * (sums - location) / spread, 0)) / shape
    return special.ndtri(special.expit(reduced))


def with_students_allowance(index):
    return lambda sums: special.ndtri(
        stats.t.cdf(index(sums) / np.sqrt(1 + 1 / N_YEARS), N_YEARS - 1)
    )


def judged(index, sums, n_splits, seed):
    """Return percentages, and 100 times the squared error from the normal scores of the ranks."""
    rng, n_years, rows = np.random.default_rng(seed), sums.shape[1], []
    for _ in range(n_splits):
        shuffled = sums[:, rng.permutation(n_years)]
        found = index(shuffled)
        truth = special.ndtri((stats.rankdata(shuffled, axis=1) - 0.5) / n_years)
        inside, outside = found[:, :N_YEARS], found[:, N_YEARS:]
        rows.append(
            {
                "inside, below -2.5": np.mean(inside < -2.5),
                "outside, below -2": np.mean(outside < -2),
                "below -3": np.mean(outside < -3),
                "not finite": np.mean(~np.isfinite(found)),
                "squared error": np.nanmean((outside.clip(-CUT, CUT) - truth[:, N_YEARS:]) ** 2),
            }
        )
    return 100 * pd.DataFrame(rows).mean()


def hindcasts(rain, scale, months, last_months, **options):
    """Return the chance that each drought was given, and whether the SPI then reached −1."""
    index, rows = rain.kcde.spi(scale, **options), []
    for last in last_months:
        outlook = rain.isel(time=slice(last + 1)).kcde.recovery(scale, months=months, **options)
        has_ended = index.isel(time=last + months).values >= -1
        table = pd.DataFrame({"chance": outlook["chance"].values, "ended": has_ended})
        rows.append(table[index.isel(time=last).values < -1])
    return pd.concat(rows)
