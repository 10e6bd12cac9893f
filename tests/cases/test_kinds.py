"""What a record is, and which of its values are no values."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xkcde
from tests.helpers import (
    DAYS,
    MONTHS,
    assert_right_or_refused,
    attempt,
    daily,
    load,
    monthly,
    monthly_pet,
    river,
    series,
    slow,
)


@pytest.mark.parametrize(
    ("name", "attrs"), [("MALIN HEAD", {}), ("Melton", {}), ("qpe", {"long_name": "Stage IV QPE"})]
)
def test_a_word_in_a_gauges_name_changes_no_level(name, attrs):
    network = load("network_ireland").pr
    gauge = network.isel(
        station=int(np.argmax(np.char.startswith(network["name"].values, "MALIN")))
    )
    named = series(name, gauge.values, gauge.time.values, "mm", **attrs)
    how = {"duration": ["1D", "10D"], "basis": "annual", "tail": "pareto"}
    level, _ = attempt(lambda: named.kcde.return_level(100, **how))
    assert_allclose(level, gauge.kcde.return_level(100, **how), rtol=1e-6)


def test_the_kind_that_is_given_decides():
    rain, how = daily(), {"duration": "3D", "tail": "pareto"}
    total = rain.kcde.return_level(10, **how)
    as_rain = rain.rename("head").assign_attrs(kcde_kind="precipitation")
    as_state = rain.rename("x").assign_attrs(kcde_kind="state")
    assert_allclose(as_rain.kcde.return_level(10, **how), total)
    assert_allclose(as_state.kcde.return_level(10, **how), total / 3, rtol=0.1)


def test_a_well_is_not_summed_as_rain():
    level = series("gwl", 120 + 0.2 * slow(200), DAYS, "m")
    expected = level.rename("head").kcde.standardize(3)
    assert_right_or_refused(lambda: level.kcde.standardize(3), expected, 0.05)


def test_a_snow_pack_is_not_called_precipitation():
    attrs = {"standard_name": "surface_snow_amount", "long_name": "Surface Snow Amount"}
    snow = series("snw", 100 + 10 * slow(), DAYS, "kg m-2", **attrs)
    assert "precipitation" not in snow.kcde.standardize(1).long_name.lower()


def test_a_flow_has_no_spei():
    with pytest.raises(ValueError, match="standardize"):
        river().kcde.spei(3)


@pytest.mark.parametrize("code", [-99.9, 9999])
def test_a_code_in_pet_is_noticed(code):
    pet = monthly_pet()
    is_good = pet.time != MONTHS[100]
    with pytest.warns(xkcde.DataWarning, match="pet is missing"):
        expected = monthly().kcde.spei(3, pet=pet.where(is_good))
    assert_right_or_refused(
        lambda: monthly().kcde.spei(3, pet=pet.where(is_good, code)), expected, 0.01
    )


@pytest.mark.parametrize("code", [-99.9, -999999])
def test_a_code_in_a_river_is_noticed(code):
    is_good = river().time.dt.strftime("%Y-%m") != "2005-01"
    expected = river().where(is_good).kcde.standardize(1)
    assert_right_or_refused(
        lambda: river().where(is_good, code).kcde.standardize(1), expected, 0.01
    )


def test_one_negative_day_leaves_a_dry_rivers_other_years_alone():
    flow = (daily(seed=1).rolling(time=20, min_periods=1).mean() - 2.5).clip(min=0).round(3)
    flow = flow.where(~flow.time.dt.month.isin([6, 7]), flow * (flow.time.dt.year % 5 == 2))
    flow = series("flow", flow.values, DAYS, "m3/s")
    spoilt, later = flow.where(flow.time != np.datetime64("1995-07-10"), -1), slice("1996", None)
    expected = flow.kcde.standardize(1).sel(time=later)
    assert_right_or_refused(lambda: spoilt.kcde.standardize(1).sel(time=later), expected, 0.5)


def test_a_calibration_remembers_that_it_took_pet():
    rain = monthly().rename("Dublin")
    calibration = rain.kcde.fit_index(3, pet=monthly_pet())
    expected = calibration.kcde.spei(rain, pet=monthly_pet())
    assert_right_or_refused(lambda: calibration.kcde.spei(rain), expected, 0.01)


def test_a_list_of_wet_days_is_not_the_whole_record():
    wet = daily().to_series().pipe(lambda days: days[days > 0]).rename("rain")
    wet.iloc[5] = 0
    log = xkcde.read_gauges(io.StringIO(wet.to_csv()), units="mm", events=True)
    expected = log.kcde.totals("day").kcde.sf(10, include_dry=True)
    assert_right_or_refused(lambda: log.kcde.sf(10, include_dry=True), expected, 0.005)


def hourly_evaporation(years):
    """Return metres an hour: 1.2 mm in a day's light, and 0.05 mm of dew in its night."""
    hours = pd.date_range("2001-01-01 01:00", f"{2001 + years}-01-01", freq="h")
    random = np.random.default_rng(0)
    sun = np.cos(((hours.hour.values - 0.5) % 24 - 12) / 12 * np.pi).clip(0)
    weather = np.repeat(random.uniform(0.6, 1.4, len(hours) // 24), 24)
    dew = (sun < 1e-9) * 0.05 / 12 * random.uniform(0, 2, len(hours))
    values = (1.2 * weather * sun / sun[:24].sum() - dew) / 1000
    return series("pev", values, hours, "m", long_name="Potential evaporation")


def test_era5_lands_evaporation_is_a_running_total_that_dew_lowers():
    hourly = hourly_evaporation(12).assign_attrs(GRIB_stepType="accum")
    land = hourly.copy(data=hourly.values.reshape(-1, 24).cumsum(1).ravel())
    land.attrs["GRIB_iDirectionIncrementInDegrees"] = 0.1
    rain = daily(pd.date_range("2001", "2012-12-31"))
    assert_allclose(rain.kcde.spei(3, pet=land), rain.kcde.spei(3, pet=hourly), atol=0.01)


def test_era5s_evaporation_at_some_hours_is_refused_as_its_rain_is():
    with pytest.raises(ValueError, match="ERA5"):
        hourly_evaporation(2)[5::6].kcde.totals("month")


def test_earth_engines_hourly_band_of_era5_land_ends_at_its_stamps():
    hours = pd.date_range("2021-03-01 01:00", periods=72, freq="h")
    mm = np.resize([0, 0.5, 0, 0, 1.5, 0], 72) + 30 * (np.arange(72) == 47)
    rain = xr.DataArray(mm / 1000, {"time": hours}, "time", "total_precipitation_hourly")

    def second_day():
        return rain.kcde.totals("day", units="m").sel(time="2021-03-02")

    assert_right_or_refused(second_day, mm[24:48].sum(), 1e-6)


def test_gauges_of_one_name_at_different_places_are_not_spliced():
    rows = (
        daily(DAYS[:730]).to_series().rename("rain").reset_index().assign(station="Newport", lon=-3)
    )
    tables = [rows[:365].assign(lat=51.6), rows[365:].assign(lat=56.4)]
    assert_right_or_refused(lambda: xkcde.read_gauges(tables, units="mm").sizes["station"], 2, 0)


def test_an_offset_follows_the_clock_of_a_time_zone():
    """The clocks go forward at 02:00 on the 28th, within the day from 09:00 on the 27th."""
    hours = pd.date_range("2021-03-25", "2021-04-01", freq="h", tz="Europe/Berlin")
    days = series("pr", np.ones(len(hours)), hours, "mm").kcde.totals("day", offset="9h")
    assert days.time.dt.day.values[days.values == 23].tolist() == [27]


def test_drainage_is_not_rain():
    drain = daily(seed=1).assign_attrs(long_name="Soil drainage")
    both = xr.Dataset({"DRAIN": drain, "RRR": daily().assign_attrs(long_name="Niederschlag")})
    assert_right_or_refused(lambda: both.kcde.totals("year").sum(), daily().sum())


def test_a_time_step_is_no_lead_time():
    rain = daily()[:8]
    stated = rain.assign_coords(time_step=((), 86400, {"units": "s"}))
    assert (stated.kcde.totals("day").time.values == rain.time.values).all()


def test_sliding_does_not_raise_a_lake():
    lake = series("water_level", 120 + 0.2 * slow(200), DAYS, "m")

    def level(**how):
        return lake.kcde.return_level(10, duration="1D", basis="annual", tail="pareto", **how)

    assert_right_or_refused(lambda: level(sliding=True), level(), 0.1)
