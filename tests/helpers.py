"""Synthetic records, and checks, that many tests share."""

import inspect
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr

import xkcde
from tests import real

matplotlib.use("Agg")

DAYS = pd.date_range("1991", "2020-12-31")
MONTHS = pd.date_range("1991", "2020-12", freq="MS")


def series(name, values, time, units, **attrs):
    return xr.DataArray(values, {"time": time}, "time", name, {"units": units, **attrs})


def daily(time=DAYS, seed=0):
    random = np.random.default_rng(seed)
    values = (random.random(len(time)) < 0.35) * random.gamma(0.7, 9, len(time))
    return series("pr", values.round(1), time, "mm")


def monthly(seed=0):
    return series("pr", np.random.default_rng(seed).gamma(4, 20, 360).round(1), MONTHS, "mm")


def monthly_pet():
    usual = 80 - 50 * np.cos(np.pi * (MONTHS.month.values - 1) / 6)
    values = usual * np.random.default_rng(1).normal(1, 0.1, 360)
    return series("pet", values.round(1), MONTHS, "mm")


def slow(span=60, seed=2):
    """Return a daily series of unit spread that remembers about so many days."""
    noise = pd.Series(np.random.default_rng(seed).normal(size=len(DAYS))).ewm(span=span).mean()
    return (noise / noise.std()).values


def river():
    return series("discharge", (50 * np.exp(0.5 * slow())).round(2), DAYS, "m3 s-1")


def grid(record):
    """Spread a series over 2 × 3 cells."""
    factors = xr.DataArray(
        1 + np.arange(6).reshape(2, 3) / 10, {"lat": [50, 51], "lon": [8, 9, 10]}
    )
    return (record * factors).rename(record.name).assign_attrs(record.attrs)


def mean_annual_maximum(rain):
    return rain.groupby("time.year").max().mean("year")


def load(start):
    return real.dataset(start)


def attempt(call):
    """Return the result, or None if it is refused, and the text of the refusal or warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call()
        except ValueError as error:
            return None, str(error)
    kinds = xkcde.DataWarning, RuntimeWarning
    return result, " ".join(str(w.message) for w in caught if issubclass(w.category, kinds))


def assert_right_or_refused(call, expected, atol=0, rtol=1e-7):
    """A warning excuses NaN, but no wrong number."""
    assert np.isfinite(expected).any()
    result, said = attempt(call)
    if result is not None:
        expected = np.where(np.isnan(result), np.nan, expected) if said else expected
        np.testing.assert_allclose(result, expected, rtol=rtol, atol=atol)


def gauge(name, first=1950, last=1999):
    record = load("gauges_long").pr.sel(station=name, drop=True)
    return record.sel(time=slice(str(first), str(last)))


FIXTURES = Path(__file__).parent / "fixtures"
NOT_VERBS = {"DataWarning", "plot", "read_gauges", "synthetic"}


def functions():
    """Yield each public function with its full name."""
    for module in (xkcde, xkcde.plot, xkcde.synthetic):
        for name in sorted(module.__all__):
            if inspect.isfunction(function := getattr(module, name)):
                yield f"{module.__name__}.{name}", function


def mm(array):
    return array.assign_attrs(units="mm")


def record(start="1981", end="2010-12-31", freq="D", wet=0.35, seed=0, **sizes):
    time, rng = pd.date_range(start, end, freq=freq), np.random.default_rng(seed)
    shape = len(time), *sizes.values()
    values = rng.gamma(0.8, 8, shape) * (rng.random(shape) < wet)
    return mm(xr.DataArray(values, {"time": time}, ("time", *sizes), name="pr"))
