"""The time that a value covers comes from bounds, leads and products before the spacing."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xkcde
from tests.helpers import attempt, mm, record


@pytest.fixture(params=["in memory", "from a file"])
def kept(request, tmp_path):
    """Return an array as it is, or saved and reopened with its leads as numbers."""

    def reopened(array):
        array.drop_encoding().to_netcdf(tmp_path / "saved.nc")
        return xr.load_dataarray(tmp_path / "saved.nc", decode_timedelta=False)

    return reopened if request.param == "from a file" else lambda array: array


def weekly_forecasts(n_leads=28):
    truth, leads = record(end="1993"), pd.to_timedelta(np.arange(1, n_leads + 1), "D")
    starts = truth.time.values[:4000:7]
    values = truth.sel(time=xr.DataArray(starts[:, None] + leads.values)).values
    return mm(xr.DataArray(values, {"time": starts, "lead": leads}, name="pr"))


def test_weekly_forecasts_of_days_are_days(kept):
    forecasts = weekly_forecasts()
    flux = kept((forecasts / 86400).assign_attrs(units="kg m-2 s-1"))
    assert_allclose(flux.kcde.sf("10 mm"), forecasts.kcde.sf(10), rtol=0.01)
    adjusted = flux.kcde.map_quantiles(ref=kept(forecasts), hist=kept(forecasts), seed=0)
    assert adjusted.mean().item() == pytest.approx(forecasts.mean().item(), rel=0.02)


@pytest.mark.parametrize(("units", "per_day"), [("day", 1), ("h", 24), ("s", 86400)])
def test_leads_may_be_numbers_in_any_spelling(kept, units, per_day):
    forecasts = weekly_forecasts()
    rates = forecasts.assign_attrs(units="mm/day").assign_coords(lead=per_day * np.arange(1, 29))
    with pytest.raises(ValueError, match="without units"):
        kept(rates).kcde.sf("10 mm")
    rates["lead"].attrs["units"] = units
    assert_allclose(kept(rates).kcde.sf("10 mm"), forecasts.kcde.sf(10))


def test_a_lone_lead_dates_the_values(kept):
    forecasts = weekly_forecasts()
    first = kept(forecasts.isel(lead=0).assign_attrs(units="mm/day"))
    assert_allclose(first.kcde.sf("10 mm"), forecasts[:, 0].kcde.sf(10))
    days = kept(record(end="1982").assign_coords(lead=pd.Timedelta("5D"))).kcde.totals("day")
    assert days.time[0] == np.datetime64("1981-01-06")
    assert_array_equal(days.kcde.totals("day").time, days.time)
    with pytest.raises(ValueError, match="does not say how long"):
        kept(forecasts.isel(lead=9).assign_attrs(units="mm/day")).kcde.sf("10 mm")


def test_storms_of_overlapping_forecasts_warn():
    how = {"dim": ["time", "lead"], "duration": "3D", "tail": "pareto"}
    with pytest.raises(ValueError, match="up to the next start"):
        weekly_forecasts().kcde.return_level(2, **how)
    expected = record(end="1993")[:4004].kcde.return_level(2, duration="3D", tail="pareto")
    assert_allclose(weekly_forecasts(7).kcde.return_level(2, **how), expected, rtol=0.02)


def test_sums_of_six_hours_do_not_cover_a_day(kept):
    days = kept(record(end="1982").rename("total_precipitation_6hr"))
    with pytest.raises(ValueError, match="rain of 6 hours"):
        days.kcde.totals("month")
    days.kcde.totals("month", source="amount")


@pytest.mark.parametrize(
    "name", ["PREC_ACC_NC", "APCP_surface", "mean_total_precipitation_rate", "tp"]
)
def test_products_whose_hours_end_at_their_stamps(name, kept):
    hours = record("2020-01-01 01:00", "2020-01-21", "h").round(1).rename(name)
    expected = hours.values.reshape(-1, 24).sum(axis=1)
    assert_allclose(kept(hours).kcde.totals("day"), expected)
    assert_allclose(
        xkcde.read_gauges(hours.to_dataframe(), units="mm").kcde.totals("day")[:, 0], expected
    )


@pytest.mark.parametrize("offset", ["9h", "-9h", "30h"])
def test_an_offset_is_remembered(offset, kept):
    hours = record(end="1984-12-31", freq="h")
    months = hours.kcde.totals("month", offset=offset)
    days = kept(hours.kcde.totals("day", offset=offset))
    xr.testing.assert_allclose(days.kcde.totals("month", offset=offset), months)
    summers = kept(hours.kcde.totals("month", season="JJA", offset=offset))
    assert summers.kcde.fit(group="month").month.values.tolist() == [6, 7, 8]


@pytest.mark.parametrize("factor", [0.1, 1])
def test_sums_that_kept_the_units_of_a_rate(factor, kept):
    sums = kept((4 * factor * record()).resample(time="MS").sum().assign_attrs(units="mm/day"))
    found, said = attempt(lambda: sums.kcde.totals("year").sum())
    assert "xarray keeps the units" in said
    assert found is None or found.item() == pytest.approx(sums.sum().item())


def test_rain_beside_snow():
    flux = (record(end="1982") / 86400).assign_attrs(units="kg m-2 s-1")
    forcing = xr.Dataset({"Rainf": flux, "Snowf": flux})
    with pytest.raises(ValueError, match="snow, which is in 'Snowf'"):
        forcing.kcde.totals("month")
    forcing.kcde.totals("month", variable="Rainf")


def test_the_advice_for_months_since_a_date_works():
    time = "T", np.arange(24) + 252.5, {"units": "months since 1960-01-01", "calendar": "360"}
    ds = xr.Dataset({"prcp": ("T", np.full(24, 90.0), {"units": "mm/month"})}, {"T": time})
    with pytest.raises(ValueError, match=r"ds\['T'\].attrs\['calendar'\] = '360_day'"):
        ds.kcde.totals("year")
    ds["T"].attrs["calendar"] = "360_day"
    assert_allclose(xr.decode_cf(ds).kcde.totals("year"), 1080)


def test_a_dataset_without_variables_may_have_groups():
    with pytest.raises(ValueError, match="group="):
        xr.Dataset().kcde.totals("day")


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda x: x.where(x.time.dt.day != 15).kcde.totals("month"), "min_coverage"),
        (lambda x: x.kcde.return_level(10, duration="20000D", tail="pareto"), "longer than"),
        (lambda x: x.kcde.quantile(0.5, threshold=1000), "no wet period"),
        (lambda x: x.kcde.cdf(x.sel(time="1990-07"), season="DJF"), "outside a fit's months"),
    ],
)
def test_a_result_that_is_nan_everywhere_says_why(call, reason):
    with pytest.warns(xkcde.DataWarning) as caught:
        assert call(record()).isnull().all()
    assert reason in str(caught[0].message)
