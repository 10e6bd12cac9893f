"""A distribution for every day of the year."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from tests import real

BY_DAY = {"group": "dayofyear"}


def truth(fraction):
    """Return the wet fraction and the model of synthetic amounts, so far through the year."""
    wave = np.cos(2 * np.pi * np.asarray(fraction))
    return 0.4 + 0.25 * wave, stats.gamma(1 + 0.4 * wave, scale=6 + 3 * wave)


def seasonal(calendar="standard", years=30):
    time = xr.date_range("1991", f"{1991 + years}", calendar=calendar, inclusive="left")
    record = xr.DataArray(np.zeros(len(time)), {"time": time}, "time", attrs={"units": "mm"})
    wet, model = truth((record.time.dt.dayofyear - 0.5) / record.time.dt.days_in_year)
    rng = np.random.default_rng(0)
    return record.copy(data=model.rvs(random_state=rng) * (rng.random(len(time)) < wet))


@pytest.mark.parametrize(
    ("calendar", "n_days"),
    [("standard", 366), ("noleap", 365), ("360_day", 360), ("all_leap", 366), ("julian", 366)],
)
def test_it_follows_a_known_cycle_without_a_jump(calendar, n_days):
    record = seasonal(calendar)
    fit = record.kcde.fit(**BY_DAY)
    chances = fit.kcde.sf(5, include_dry=True)
    assert chances.sizes == {"dayofyear": n_days}
    wet, model = truth((np.arange(n_days) + 0.5) / n_days)
    assert abs(chances - wet * model.sf(5)).mean() < 0.015

    dated = fit.kcde.sf(xr.full_like(record[:1500], 5), include_dry=True)
    moves = abs(dated.diff("time"))
    assert moves.max() < 0.008
    assert moves[moves.time.dt.day == 1].mean() < 1.2 * moves.mean()
    assert_allclose(dated[:360], chances[:360])


@pytest.mark.parametrize("prefix", ["chirps_daily", "gauges_long", "era5_daily_flux"])
def test_the_fit_is_at_most_twice_the_size_of_the_record(prefix):
    record = real.record(prefix)
    assert record.kcde.fit(**BY_DAY).nbytes < 2 * record.nbytes


def test_days_can_be_selected_from_a_saved_fit(tmp_path):
    fit = seasonal(years=10).kcde.fit(**BY_DAY, tail="pareto")
    fit.to_netcdf(tmp_path / "fit.nc")
    saved = xr.load_dataset(tmp_path / "fit.nc")
    for days in (200, [3, 366]):
        xr.testing.assert_allclose(
            saved.sel(dayofyear=days).kcde.quantile([0.5, 0.999]),
            fit.kcde.quantile([0.5, 0.999]).sel(dayofyear=days),
        )
    assert_allclose(saved.kcde.cdf(saved.kcde.quantile(0.99)), 0.99)


@pytest.mark.parametrize("dependence", [None, "record"])
def test_draws_follow_each_days_own_distribution(dependence):
    record = seasonal(years=10)
    fit = record.kcde.fit(**BY_DAY, keep_record=True)
    how = {"realizations": 300, "seed": 0, "include_dry": True, "dependence": dependence}
    drawn = fit.kcde.simulate(record.time[:365], **how)
    expected = fit.kcde.sf(5, include_dry=True)[:360].values.reshape(12, 30).mean(axis=1)
    found = (drawn[:, :360] > 5).mean("realization").values.reshape(12, 30).mean(axis=1)
    assert_allclose(found, expected, atol=0.025)


def test_a_season_holds_for_its_own_days_alone():
    medians = seasonal(years=10).kcde.quantile(0.5, **BY_DAY, season="DJF")
    days = medians["dayofyear"]
    assert (medians.notnull() == ((days <= 59) | (days >= 335))).all()


def test_mapping_by_day_takes_a_seasonal_bias_out():
    observed = seasonal()
    model = observed * (1.5 + np.sin(2 * np.pi * observed.time.dt.dayofyear / 365.25))
    model = model.assign_attrs(units="mm")
    adjusted = model.kcde.map_quantiles(ref=observed, hist=model, seed=0, **BY_DAY)
    assert abs(adjusted - observed).mean() < 0.06 * observed.mean()


def test_what_needs_longer_groups_says_so(series):
    refused = {
        "group='month' with smooth_groups": lambda: series.kcde.totals("month").kcde.fit(**BY_DAY),
        "Fit with group='month'": lambda: series.kcde.return_level(2, **BY_DAY),
        "Give a time coordinate": lambda: series.kcde.simulate(9, **BY_DAY),
        "describe does not take": lambda: series.kcde.describe(**BY_DAY),
        "compare does not take": lambda: series.kcde.compare(**BY_DAY),
        "own values": lambda: series.kcde.ecdf(1, **BY_DAY),
    }
    for message, call in refused.items():
        with pytest.raises(ValueError, match=message):
            call()
