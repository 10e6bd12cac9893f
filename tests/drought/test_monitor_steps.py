"""Dekads, pentads and weeks, and one calibration for several scales."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests import real
from tests.helpers import daily, grid, monthly, monthly_pet

SCALES = {"dekad": "3 dekads", "pentad": "6 pentads", "week": "4 weeks"}


def summed_by(rain, firsts):
    """Sum days with pandas, by the first day of each one's period."""
    sums = rain.to_series().groupby(firsts).sum().rename_axis("time")
    return sums.to_xarray().assign_attrs(units="mm")


def of_73(rain):
    """Return pentads as GPCP has them, with the leap day in the twelfth."""
    days = rain.indexes["time"]
    common = days.dayofyear - 1 - (days.is_leap_year & (days.dayofyear > 59))
    return summed_by(rain, days.to_series().groupby([days.year, common // 5]).transform("min"))


def from_tuesdays(rain):
    days = rain.indexes["time"]
    return summed_by(rain, days - pd.to_timedelta((days.weekday - 1) % 7, "D"))


@pytest.mark.parametrize(("period", "length"), [("dekad", 10), ("pentad", 5)])
def test_totals_are_those_of_pandas(period, length):
    days = daily().indexes["time"]
    into_part = days.day - 1 - np.minimum((days.day - 1) // length * length, 30 - length)
    expected = summed_by(daily(), days - pd.to_timedelta(into_part, "D"))
    found = daily().kcde.totals(period)
    assert (found.indexes["time"] == expected.indexes["time"]).all()
    assert_allclose(found, expected, atol=1e-9)
    assert_allclose(found.kcde.totals("month"), daily().kcde.totals("month"), atol=1e-9)


@pytest.mark.parametrize(("make", "scale"), [(of_73, "6 pentads"), (from_tuesdays, "4 weeks")])
def test_a_record_keeps_its_own_pentads_or_weeks(make, scale):
    record = make(daily())[:-1]  # the last week runs past the days
    index = record.kcde.spi(scale)
    assert (index.indexes["time"] == record.indexes["time"]).all()
    assert xr.corr(index, record.rolling(time=int(scale[0])).sum()) > 0.97
    pet = xr.full_like(daily(), 3.0).rename("pet")
    assert xr.corr(record.kcde.spei(scale, pet=pet), index) > 0.98
    update = record.kcde.fit_spi(scale).kcde.spi(record[-8:])
    assert update[-1].item() == pytest.approx(index[-1].item())


@pytest.mark.parametrize("period", SCALES)
@pytest.mark.parametrize("is_summed", [False, True])
def test_an_update_needs_only_one_window(period, is_summed, tmp_path):
    rain, scale = daily().sel(time=slice(None, "2016-01")), SCALES[period]
    record = rain.kcde.totals(period) if is_summed else rain
    record.kcde.fit_spi(scale).to_netcdf(tmp_path / "fit.nc")
    recent = record.sel(time=slice("2016", None)).drop_attrs(deep=False).assign_attrs(units="mm")
    update = xr.load_dataset(tmp_path / "fit.nc").kcde.spi(recent)
    assert update[-1].item() == pytest.approx(rain.kcde.spi(scale)[-1].item())


@pytest.mark.parametrize("scale", ["1 dekad", "2 pentads"])
def test_the_short_end_of_february_is_no_drought(scale):
    days = daily().time
    rain = xr.DataArray(
        np.random.default_rng(0).gamma(2, 2, (len(days), 20)), {"time": days}, ("time", "cell")
    )
    fit = rain.assign_attrs(units="mm").kcde.fit_spi(scale)
    index = fit.kcde.spi(rain.assign_attrs(units="mm"))
    assert (abs(index.groupby(index.time.dt.strftime("%m-%d")).mean(...)) < 0.2).all()
    length, period = scale.rstrip("s").split()
    sums = rain.assign_attrs(units="mm").kcde.totals(period).rolling(time=int(length)).sum()
    assert_allclose(fit.kcde.total_at(index)[1:], sums[1:], rtol=1e-5, equal_nan=False)


@pytest.mark.parametrize("period", SCALES)
def test_each_half_month_has_all_the_years(period):
    fit = daily().kcde.totals(period).kcde.fit(group="dayofyear")
    assert_allclose(fit["n_years"], 30, rtol=0.04)


def test_three_dekads_at_real_gauges():
    gauges = real.record("network_korea")
    index = gauges.kcde.spi("3 dekads")
    months = gauges.kcde.spi(1)
    outside = gauges.kcde.spi("3 dekads", calibration=(1996, 2015)).sel(time=slice(None, "1995"))
    assert outside.std() == pytest.approx(1, abs=0.06)
    assert (
        xr.corr(index.isel(time=slice(2, None, 3)).assign_coords(time=months.time), months) > 0.97
    )


@pytest.mark.parametrize("scales", [[1, 3, 12], ["3 dekads", "9 dekads"], ["30D", "90D"]])
def test_a_calibration_of_several_scales_is_that_of_each(scales, tmp_path, never_computing):
    rain = grid(daily())
    with never_computing():
        lazy = rain.chunk(lon=2).kcde.fit_spi(scales)
    lazy.to_zarr(tmp_path / "fit.zarr")
    fit, last = xr.open_zarr(tmp_path / "fit.zarr"), scales[-1]
    with never_computing():
        index = fit.kcde.spi(rain.sel(time="2020"))
    alone = rain.kcde.fit_spi(last)
    expected = alone.kcde.spi(rain)[-1]
    for found in (index.sel(scale=last), fit.sel(scale=last).kcde.spi(rain.sel(time="2020"))):
        assert_allclose(found[-1], expected, atol=1e-9, equal_nan=False)
    totals = fit.kcde.total_at(index.isel(time=-1))
    assert_allclose(totals.sel(scale=last), alone.kcde.total_at(expected), equal_nan=False)
    assert_allclose(fit.kcde.total_at(-1).sel(scale=last), alone.kcde.total_at(-1))
    assert str(scales) in repr(fit.kcde)


def test_the_spei_has_several_scales_too():
    fit = monthly().kcde.fit_index([1, 6], pet=monthly_pet())
    update = fit.kcde.spei(monthly()[-6:], pet=monthly_pet())
    assert_allclose(update[:, -1], monthly().kcde.spei([1, 6], pet=monthly_pet())[:, -1])


def test_an_outlook_names_the_scales_that_it_lacks():
    rain = monthly()
    with pytest.raises(ValueError, match=r"fit_spi\(\[3, 12\]\)"):
        rain.kcde.fit_spi(12).kcde.recovery(rain[-12:], 12)
    found = rain.kcde.fit_spi([3, 6, 12]).kcde.recovery(rain[-12:], scale=[6, 12], months=[3, 6])
    xr.testing.assert_allclose(found, rain.kcde.recovery([6, 12], months=[3, 6]))
