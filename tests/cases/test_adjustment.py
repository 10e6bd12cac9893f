"""Bias adjustment, and simulation by day of the year."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import norm

from tests.helpers import attempt, daily, load, mean_annual_maximum, series

PAST = {"time": slice("1961", "1990")}


def pair(location):
    """Return a gauge's past, and the model's whole run."""
    gauge, model = (load(name).pr.sel(location=location) for name in ("ahccd", "cmip5"))
    return gauge.sel(PAST), model.sel(time=slice("1951", "2100"))


def test_saved_fits_adjust_as_the_records_do():
    ref, model = pair("Vancouver")
    records = {"ref": ref, "hist": model.sel(PAST)}
    fits = {name: record.kcde.fit(group="month") for name, record in records.items()}
    future = model.sel(time=slice("2071", None))
    direct = future.kcde.map_quantiles(**records, group="month", seed=0)
    saved = future.kcde.map_quantiles(**fits, seed=0)
    assert_allclose(mean_annual_maximum(saved), mean_annual_maximum(direct), rtol=0.01)


def test_mapping_by_month_keeps_the_maxima_of_its_own_training_years():
    ref, model = pair("Vancouver")
    adjusted = model.sel(PAST).kcde.map_quantiles(
        ref=ref, hist=model.sel(PAST), group="month", seed=0
    )
    assert_allclose(mean_annual_maximum(adjusted), mean_annual_maximum(ref), rtol=0.05)


def change(rain):
    early, late = rain.sel(time=slice(None, "1980")), rain.sel(time=slice("2071", None))
    return [late.mean() / early.mean(), late.quantile(0.99) / early.quantile(0.99)]


def test_a_whole_run_keeps_its_change():
    ref, model = pair("Kugluktuk")
    adjusted, _ = attempt(lambda: model.kcde.map_quantiles(ref=ref, hist=model.sel(PAST), seed=0))
    assert_allclose(change(adjusted), change(model), atol=0.12)


def test_the_seasons_are_adjusted():
    ref, model = pair("Kugluktuk")
    adjusted = model.sel(PAST).kcde.map_quantiles(ref=ref, hist=model.sel(PAST), seed=0)
    assert_allclose(*(each.groupby("time.month").mean() for each in (adjusted, ref)), rtol=0.25)


def test_one_year_is_no_climate():
    """Its ranks say nothing of a change, so by default it is mapped plainly."""
    ref, model = pair("Kugluktuk")
    year, how = model.sel(time="2000"), {"ref": ref, "hist": model.sel(PAST), "seed": 0}
    plain = year.kcde.map_quantiles(**how, keep_change=False, group="dayofyear")
    assert_allclose(year.kcde.map_quantiles(**how).sum(), plain.sum(), rtol=1e-6)


@pytest.mark.parametrize("keep_change", [True, False])
def test_a_freak_day_of_a_dry_model_is_not_made_worse(keep_change):
    """Nothing observed is over 62 mm."""
    hist = (daily(seed=2) / 5).assign_attrs(units="mm")
    hist[5000] = 150
    how = {"ref": daily(), "hist": hist, "keep_change": keep_change, "group": None, "seed": 0}
    assert hist.kcde.map_quantiles(**how).max() < 1.5 * daily().max()


def test_a_models_heaviest_days_are_adjusted_too():
    model = daily(seed=2)
    hist = model.where(model < 30, 30 + 3 * (model - 30)).assign_attrs(units="mm")
    adjusted = hist.kcde.map_quantiles(ref=daily(), hist=hist, seed=0)
    assert_allclose(mean_annual_maximum(adjusted), mean_annual_maximum(daily()), rtol=0.06)


def test_the_change_of_the_heaviest_day_does_not_rest_on_two_days():
    ref, model = (load(name).pr.sel(location="Vancouver") for name in ("ahccd", "cmip5"))
    past, future = {"time": slice("1951", "1980")}, {"time": slice("2071", None)}
    how = {
        "ref": ref.sel(past),
        "hist": model.sel(past),
        "keep_change": True,
        "group": "month",
        "seed": 0,
    }

    def top(years):
        return attempt(lambda: model.sel(years).kcde.map_quantiles(**how))[0].max()

    assert top(future) / top(past) < 1.4


@pytest.mark.parametrize("keep_change", [True, False])
def test_dry_days_that_are_stored_as_a_trace_stay_dry(keep_change):
    """Equal values need random ranks."""
    hist = (daily(seed=1).where(daily(seed=2) == 0, 0) + 1e-3).assign_attrs(units="mm")
    adjusted = hist.kcde.map_quantiles(ref=daily(), hist=hist, keep_change=keep_change, seed=0)
    assert_allclose(
        [adjusted.mean(), (adjusted > 0).mean()], [daily().mean(), (daily() > 0).mean()], rtol=0.06
    )


def test_an_adjusted_flux_is_still_a_precipitation_flux():
    _, model = pair("Vancouver")
    past = model.sel(PAST).assign_attrs(standard_name="precipitation_flux")
    adjusted = past.kcde.map_quantiles(ref=past, hist=past, seed=0)
    assert adjusted.attrs.get("standard_name") == "precipitation_flux"


def test_dependent_draws_by_day_keep_each_months_rain():
    """A monsoon sets in late in June."""
    random, days = np.random.default_rng(0), pd.date_range("1976", "2015-12-31")
    monsoon = np.interp(days.dayofyear, [160, 180, 240, 265], [0, 1, 1, 0])
    weather = np.convolve(random.normal(size=len(days)), [0.6, 0.8], "same")
    values = (norm.cdf(weather) > 0.8 - 0.35 * monsoon) * random.gamma(0.7, 6 + 22 * monsoon)
    fit = series("pr", values, days, "mm").kcde.fit(group="dayofyear", keep_record=True)
    dates, how = (
        xr.date_range("2031", "2070-12-31"),
        {"realizations": 50, "include_dry": True, "seed": 0},
    )

    def means(**more):
        return fit.kcde.simulate(dates, **how, **more).groupby("time.month").mean(...)

    assert_allclose(means(dependence="record") / means(dependence=None), 1, atol=0.06)
