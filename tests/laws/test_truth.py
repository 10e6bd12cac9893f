"""On long synthetic records, each verb with its defaults is near the known truth.

Each is judged by the mean over many independent cells, whose sampling error is far below the
distance that is allowed.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal, special, stats

N_CELLS = 60
DAYS = pd.date_range("1921", "2020-12-31")
MONTHS = pd.date_range("1921", "2020-12", freq="MS")
WET = 0.4
# Wet amounts whose upper tail is exactly a Pareto, of about the shape that daily rain has.
AMOUNTS = stats.genpareto(0.09, scale=6)
WET_DAYS_A_YEAR = WET * 365.25


def labelled(values, time, **attrs):
    coords = {"time": time, "x": ("cell", np.arange(N_CELLS)), "y": ("cell", np.zeros(N_CELLS))}
    return xr.DataArray(values, coords, ("time", "cell"), "pr", {"units": "mm", **attrs})


def days(seed=0, wet=WET, scale=1.0, persistence=0.0):
    shocks = np.random.default_rng(seed).standard_normal((len(DAYS), N_CELLS))
    scores = signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], shocks, axis=0)
    return labelled(scale * AMOUNTS.isf(np.minimum(special.ndtr(-scores) / wet, 1)), DAYS)


def cycle(time):
    return np.cos(2 * np.pi * time.dayofyear.values / 365.25)[:, None]


def months(seed=0):
    """Return totals, and the gamma distribution of each."""
    truth = stats.gamma(4, scale=20 * (1 + 0.5 * cycle(MONTHS)))
    return labelled(truth.rvs((len(MONTHS), N_CELLS), random_state=seed), MONTHS), truth


def mean_of(result):
    assert np.isfinite(result).all()
    return result.mean("cell")


@pytest.fixture(scope="module")
def rain():
    return days()


def test_chances_quantiles_and_densities(rain):
    amounts, levels = [2, 10, 40], [0.25, 0.5, 0.9, 0.999]
    assert_allclose(mean_of(rain.kcde.cdf(amounts)), AMOUNTS.cdf(amounts), 0.01)
    assert_allclose(mean_of(rain.kcde.quantile(levels)), AMOUNTS.ppf(levels), 0.015)
    assert_allclose(mean_of(rain.kcde.pdf(amounts[:2])), AMOUNTS.pdf(amounts[:2]), 0.02)
    assert_allclose(
        mean_of(rain.kcde.sf(amounts, include_dry=True)), WET * AMOUNTS.sf(amounts), 0.02
    )


def test_a_chance_past_the_record(rain):
    amount = AMOUNTS.isf(1 / (3000 * WET_DAYS_A_YEAR))
    assert 0.7 < rain.kcde.sf(amount).median() / AMOUNTS.sf(amount) < 1.3


@pytest.mark.parametrize("how", [{}, {"basis": "annual"}, {"duration": "1D"}, {"neighbours": 30}])
def test_a_level_is_the_true_level(rain, how):
    years = np.array([2, 20, 100])
    a_year = -np.log1p(-1 / years) if "basis" in how else 1 / years
    truth = AMOUNTS.isf(a_year / WET_DAYS_A_YEAR)
    assert_allclose(mean_of(rain.kcde.return_level(years, **how)), truth, 0.015)
    assert_allclose(mean_of(1 / rain.kcde.return_period(truth, **how)), 1 / years, 0.15)


def test_a_change_is_the_true_change():
    warming = xr.DataArray(np.linspace(0, 1, len(DAYS)), {"time": DAYS})
    fit = days(scale=1.3 ** warming.values[:, None]).kcde.fit(covariate=warming)
    for what in ({"q": 0.9}, {"years": 50}):
        assert_allclose(mean_of(fit.kcde.change(0, 1, **what)), 1.3, 0.015)


@pytest.mark.parametrize("verb", ["spi", "standardize", "spei"])
def test_an_index_is_the_true_normal_score(verb):
    totals, truth = months()
    how = {"pet": xr.full_like(totals, 70)} if verb == "spei" else {}
    index = getattr(totals.kcde, verb)(1, calibration=(1921, 1990), **how)
    is_new = MONTHS.year > 1990
    index, expected = index.values[is_new], special.ndtri(truth.cdf(totals))[is_new]
    assert abs(index.mean() - expected.mean()) < 0.015
    assert abs(index.std() / expected.std() - 1) < 0.02
    assert np.sqrt(np.mean((index - expected) ** 2)) < 0.15


def test_a_daily_index_has_a_spread_of_one(rain):
    index = rain[:, :20].kcde.spi("30D", calibration=(1921, 1970)).sel(time=slice("1971", None))
    assert abs(mean_of(index).mean()) < 0.03
    assert abs(index.std() - 1) < 0.025


def test_an_outlook_has_the_true_chance():
    totals, _ = months()
    outlook = totals.kcde.recovery(1, months=1, target=0.5)
    january = stats.gamma(4, scale=20 * (1 + 0.5 * cycle(MONTHS)[0]))
    assert_allclose(mean_of(outlook["needed"]), january.ppf(special.ndtr(0.5)), 0.025)
    assert_allclose(mean_of(outlook["chance"]), special.ndtr(-0.5), 0.02)


def test_weather_has_the_true_months_and_spells():
    wet, scale = WET * (1 + 0.6 * cycle(DAYS)), 1 + 0.5 * cycle(DAYS)
    record = days(wet=wet, scale=scale, persistence=0.5)[:, :30]
    weather = record.kcde.simulate(DAYS, seed=0).isel(realization=0)
    truth = labelled(np.tile(wet * scale * AMOUNTS.mean(), N_CELLS), DAYS)
    by_month = [mean_of(each).groupby("time.month").mean() for each in (weather, truth)]
    assert_allclose(*by_month, 0.05)
    assert_allclose(weather.mean(), truth.mean(), 0.01)
    assert_allclose(
        *(((each > 0) & (each.shift(time=1) > 0)).mean() for each in (weather, record)), 0.02
    )


def test_a_mapping_undoes_a_known_bias(rain):
    hist, future = (days(seed, wet=0.6, scale=0.5)[:, :20] for seed in (1, 2))
    mapped = future.kcde.map_quantiles(ref=rain[:, :20], hist=hist, seed=0)
    assert_allclose(mean_of(mapped).mean(), WET * AMOUNTS.mean(), 0.015)
    assert_allclose((mapped > 0).mean(), WET, 0.01)
    assert_allclose(mapped.quantile(0.99), AMOUNTS.isf(0.01 / WET), 0.02)
