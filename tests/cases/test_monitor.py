"""A drought monitor that runs from one saved calibration."""

import functools
import io

import matplotlib.pyplot as plt
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xkcde
from tests.helpers import (
    MONTHS,
    assert_right_or_refused,
    attempt,
    daily,
    grid,
    load,
    monthly,
    monthly_pet,
    river,
    series,
)


def test_one_saved_calibration_holds_several_scales(tmp_path):
    rain = grid(monthly())
    rain.kcde.fit_spi([1, 3, 12], smooth_groups=True).to_netcdf(tmp_path / "fit.nc")
    update = xr.load_dataset(tmp_path / "fit.nc").kcde.spi(rain[-12:])
    whole = rain.kcde.spi([1, 3, 12], smooth_groups=True)
    xr.testing.assert_allclose(update.isel(time=-1), whole.isel(time=-1))


def test_recovery_needs_only_the_calibration_and_the_last_year():
    rain = monthly()
    outlook = rain.kcde.fit_spi([3, 12]).kcde.recovery(rain[-12:], 12, months=3)
    for name in ("needed", "chance"):
        assert_allclose(outlook[name], rain.kcde.recovery(12, months=3)[name], rtol=0.02)


def test_dekads_have_an_index_in_every_dekad():
    dekads = daily().kcde.totals("dekad")
    assert dekads.time.dt.day.values[:4].tolist() == [1, 11, 21, 1]
    index = dekads.kcde.spi("3 dekads")
    assert index.count() == 36 * 30 - 2
    assert np.corrcoef(index[2::3], daily().kcde.spi(1))[0, 1] > 0.97


def test_weeks_have_an_index_in_every_week():
    index = daily().kcde.totals("week").kcde.spi("4 weeks")
    assert index.count() > 52 * 30 - 10
    assert index.std() == pytest.approx(1, abs=0.07)


def test_a_variable_that_is_skewed_to_the_left_has_no_false_extremes():
    """The negative of a balance stands in for a reservoir that is mostly full."""
    store = (-load("balance").balance).rename("storage").assign_attrs(units="m3")
    years = store.transpose(..., "time").values.reshape(11, -1, 12)
    shuffled = np.concatenate(
        [np.random.default_rng(n).permutation(years, axis=1) for n in range(8)]
    )
    record = xr.DataArray(shuffled.reshape(88, -1), {"time": store.time}, ("site", "time"))
    index = (
        record.rename("storage")
        .assign_attrs(units="m3")
        .kcde.standardize(1, calibration=(1900, 1929))
    )
    assert (index.sel(time=slice("1930", None)) < -3).mean() < 0.005  # 0.0013 is right


def test_era5s_evaporation_is_read_with_its_own_sign():
    days, attrs = MONTHS.days_in_month.values, {"GRIB_stepType": "avgad"}
    pev = series("pev", -monthly_pet().values / days / 1000, MONTHS, "m", **attrs)
    expected = monthly().kcde.spei(3, pet=monthly_pet())
    assert_allclose(monthly().kcde.spei(3, pet=pev), expected, atol=0.01)


def test_a_table_of_flows_is_read():
    text = river().to_series().rename_axis("date").to_csv()
    assert_allclose(xkcde.read_gauges(io.StringIO(text), units="m3/s").squeeze(), river())


def test_a_table_of_balances_is_read():
    balance = (monthly() - monthly_pet()).round(1)
    text = pd.DataFrame({"date": MONTHS, "balance": balance.values}).to_csv(index=False)
    assert_allclose(
        xkcde.read_gauges(io.StringIO(text), units="mm", kind="amount").squeeze(), balance
    )


def test_one_new_month_of_pet_gives_no_warning():
    calibration = monthly().kcde.fit_index(1, pet=monthly_pet())
    assert attempt(lambda: calibration.kcde.spei(monthly()[-1:], pet=monthly_pet()[-1:]))[1] == ""


def test_gaps_in_pet_are_blamed_on_pet():
    pet = monthly_pet().where(monthly_pet().time.dt.month != 12)
    assert "pet" in attempt(lambda: monthly().kcde.spei(12, pet=pet))[1].lower()


def test_pet_without_leap_days_does_not_blank_the_index_in_silence():
    pet = xr.full_like(daily(), 3.0).rename("pet")

    def count(pet):
        return daily().kcde.spei("90D", pet=pet).count()

    assert_right_or_refused(lambda: count(pet.convert_calendar("noleap")), count(pet), 10)


def test_the_worst_drought_of_an_index_in_percentiles_comes_first():
    values = np.full(360, 50.0)
    values[20:32], values[100] = 2, 9
    values[200] = 99
    events = series("index", values, MONTHS, "%").kcde.droughts(2, onset=10, end=20)
    assert_allclose(
        events[["duration", "severity", "peak"]].to_array(), [[12, 1], [216, 11], [2, 9]]
    )


def test_absent_droughts_are_missing_values_in_a_file(tmp_path):
    series("spi", np.r_[1, -2, np.ones(358)], MONTHS, "1").kcde.droughts(2).to_netcdf(
        tmp_path / "d.nc"
    )
    with netCDF4.Dataset(tmp_path / "d.nc") as file:
        assert np.ma.is_masked(file["start"][1])


def test_a_target_out_of_reach_has_no_chance():
    outlook, said = attempt(lambda: monthly().kcde.recovery(6, target=9))
    assert "target" in said if outlook is None else outlook["chance"] == 0


def test_a_map_names_its_scale():
    _, ax = plt.subplots()
    grid(monthly()).kcde.spi([3, 9]).sel(scale=9, time="2020-06-01").kcde.plot.index(ax=ax)
    assert "9" in " ".join(
        text.get_text() for text in ax.figure.findobj(plt.Text) if "SPI" in text.get_text()
    )


def test_the_area_in_each_class_is_weighted():
    """The cell at the equator is twice as large as that at 60 degrees."""
    coords = {"time": MONTHS[:1], "lat": [0.0, 60.0], "lon": [10.0, 11.0]}
    index = xr.DataArray([[[-2.5, np.nan], [0.0, np.nan]]], coords, tuple(coords))
    shares = index.kcde.area_shares().squeeze("time")
    assert_allclose(
        shares.sel(drought_class=["extremely dry", "near normal"]), [2 / 3, 1 / 3], atol=1e-3
    )


def test_regions_have_shares_of_their_own():
    index = xr.DataArray([[-2.5, 0, -1.2]], {"time": MONTHS[:1]}, ("time", "station"))
    along = functools.partial(xr.DataArray, dims="station")
    shares = index.kcde.area_shares(
        weights=along([3, 1, 5]), regions=along(["West", "West", "East"])
    )
    assert shares.sel(region="West", drought_class="extremely dry").item() == 0.75
    assert shares.sel(region="East", drought_class="moderately dry").item() == 1


def test_an_update_says_which_month_is_absent():
    recent = monthly()[-7:].drop_sel(time="2020-10-01")
    assert "2020-10" in attempt(lambda: monthly().kcde.fit_spi(3).kcde.spi(recent))[1]
