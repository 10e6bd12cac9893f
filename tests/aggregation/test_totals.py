import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xkcde
from tests import real
from tests.references import daily, rain


def stamped(values, start, freq, units="mm", name="pr", **attrs):
    time = pd.date_range(start, periods=len(values), freq=freq)
    return xr.DataArray(
        np.array(values, float), {"time": time}, name=name, attrs={"units": units, **attrs}
    )


def era5(values, start="2020-01-01 01:00", freq="h", step_type="accum"):
    return stamped(values, start, freq, "m", "tp", GRIB_stepType=step_type)


def era5_land(hourly):
    return era5(np.reshape(hourly, (-1, 24)).cumsum(axis=1).ravel())


@pytest.fixture(scope="module")
def hourly():
    return xkcde.synthetic.crete("hour")


@pytest.mark.parametrize(
    ("prefix", "period", "where", "expected"),
    [
        ("era5_newcds_hourly", "day", (13.25, -59.0, "2020-10-20"), 0.225544),
        ("era5land_newcds", "day", (44.5, 19.5, "2020-01-28"), 1.39809),
        ("era5land_grib", "day", (44.5, 19.5, "2020-01-28"), 1.39809),
        ("era5_newcds_monthly", "month", (23.5, 102.0, "2020-02-01"), 82.6931),
    ],
)
def test_right_values(prefix, period, where, expected):
    totals = real.record(prefix).kcde.totals(period)
    found = totals.sel(dict(zip(("latitude", "longitude", "time"), where, strict=True)))
    assert found.item() == pytest.approx(expected, rel=5e-6)


def test_right_values_of_packed_files_and_a_model():
    with xr.open_mfdataset(real.paths("era5_oldcds")) as both:
        months = both["tp"].kcde.totals("month").sel(latitude=61.25, longitude=6.5)
        assert_allclose(months, [np.nan, 416.590, np.nan], rtol=5e-6)
    months = real.record("cmip5").kcde.totals("month").sel(location="Vancouver")
    assert months.sel(time="2000-02").item() == pytest.approx(22.9557, rel=5e-6)


@pytest.mark.parametrize("period", ["1h", "6h", "day", "week"])
def test_era5_land_grib_and_netcdf_agree(period):
    grib, netcdf = (
        real.record(p).kcde.totals(period) for p in ("era5land_grib", "era5land_newcds")
    )
    assert netcdf.min() >= 0
    assert_allclose(grib.sel(time=netcdf.time), netcdf, atol=1e-6)


def test_one_hour_a_day_is_refused_with_its_reason():
    with pytest.raises(ValueError, match=r"only at 12 UTC.*one hour's"):
        real.record("era5_newcds_12utc").kcde.totals("day")


def test_a_running_total_is_differenced_when_fitted(never_computing):
    land = real.record("era5land_newcds")
    expected = land.kcde.totals("1h").kcde.cdf(1)
    for record in (land, land.chunk(), real.record("era5land_grib"), land.drop_attrs(deep=False)):
        with never_computing():
            found = record.kcde.cdf(0.001)
        assert_allclose(found, expected, atol=0.03)


def test_the_papers_counts_and_conservation_of_water(hourly):
    assert hourly.shape == (359_394, 5, 13)
    totals = {
        p: hourly.kcde.totals(p, season="ONDJFM", min_coverage=0)
        for p in ("day", "week", "month", "year", "season")
    }
    assert [len(each) for each in totals.values()] == [7472, 1068, 246, 41, 42]
    assert (totals["week"].time.dt.dayofweek == 0).all()
    began = hourly.valid_time - np.timedelta64(1, "h")
    water = hourly[began.dt.month.isin([10, 11, 12, 1, 2, 3]).values].sum("valid_time", dtype=float)
    for period in ("day", "month", "year", "season"):
        assert_allclose(totals[period].sum("time"), 1000 * water, rtol=1e-10)


def test_the_stand_in_is_near_the_papers_table_2(hourly):
    record = xkcde.synthetic.crete()
    assert_allclose(hourly.kcde.totals("day")[1:-1], record[1:-1], rtol=1e-5)
    found = record.kcde.describe(season="ONDJFM")
    node = found.sel(latitude=35, longitude=25)
    paper = {"n_wet": 5664, "mean": 2.0884, "median": 0.4377, "std": 4.4048, "skewness": 4.3233}
    assert_allclose([node[name] for name in paper], list(paper.values()), rtol=0.25)
    assert (found["mean"][:, 0] > 1.3 * found["mean"][:, -1]).all()
    assert "Synthetic" in record.attrs["long_name"]


@pytest.mark.parametrize("period", ["6h", "day", "5D", "week", "month", "year", "season"])
@pytest.mark.parametrize("source", ["era5", "era5-land"])
def test_totals_do_not_depend_on_chunks(period, source, never_computing):
    amounts = rain(24 * 800) / 1000
    record = era5(amounts) if source == "era5" else era5_land(amounts)
    how = {"season": "NDJF", "min_coverage": 0.2}
    expected = era5(amounts).kcde.totals(period, **how)
    assert record.kcde.totals(period, **how).attrs["kcde_source"] == source
    for size in (173, 5000):
        with never_computing():
            lazy = record.chunk(time=size).kcde.totals(period, source=source, **how)
        assert len(lazy.chunks[0]) <= -(-len(record) // size)
        assert len(set(lazy.chunks[0][:-1])) <= 1  # as Zarr needs
        assert_array_equal(lazy, record.kcde.totals(period, **how))
        assert_allclose(lazy, expected, atol=1e-9)


@pytest.mark.parametrize(("period", "rule"), [("month", "MS"), ("year", "YS"), ("5D", "5D")])
@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "all_leap", "julian"])
def test_every_calendar_agrees_with_resample(period, rule, calendar):
    time = xr.date_range("1999-01-01 12:00", periods=900, calendar=calendar, use_cftime=True)
    flux = xr.DataArray(rain(900) / 86400, {"time": time}, attrs={"units": "kg m-2 s-1"})
    expected = (flux * 86400).resample(time=rule).sum()
    found = flux.kcde.totals(period)
    assert_array_equal(found.time, expected.time)
    assert_allclose(found[:-1], expected[:-1])
    assert {date.dayofwk for date in flux.kcde.totals("week").time.values} == {0}


@pytest.mark.parametrize(
    ("units", "mm"),
    {
        "kg m-2 s-1": 86400, "kg/m2/s": 86400, "kg m**-2 s**-1": 86400, "kg.m-2.s-1": 86400,
        "mm d**-1": 1, "mm day-1": 1, "mm/day": 1, "mm per day": 1, "mm/hr": 24, "mm h-1": 24,
        "mm/3hr": 8, "m s-1": 8.64e7, "mm/month": 1 / 31, "kg m^-2": 1, "kg/m²": 1, "l/m2": 1,
        "inches": 25.4, "in": 25.4, "0.1 mm": 0.1, "0.1mm": 0.1, "MM": 1, "Millimeters": 1,
        "millimetre": 1, "cm": 10, "m of water equivalent": 1000, "0.1 mm/day": 0.1,
        "mm 3h-1": 8, "mm (3h)-1": 8, "mm/(6 h)": 4, "mm/3-hour": 8, "kg m-2 3h-1": 8, "10-3 m": 1,
        "10^-1 mm": 0.1, "1e-3 m": 1, "1e-3 m d-1": 1, "kg m-2 d-1": 1, "mm/timestep": 1,
        "ft": 304.8,
    }.items(),
)  # fmt: skip
def test_units_however_spelt(units, mm):
    assert_allclose(daily(np.array([1, 2, 3]) / mm, units=units).kcde.totals("day"), [1, 2, 3])


@pytest.mark.parametrize("stamps", ["MS", "ME", "middle"])
def test_monthly_rates_take_each_months_own_length(stamps):
    record = stamped([1, 1, 1], "2020-01-01", stamps.replace("middle", "MS"), "mm/day")
    if stamps == "middle":
        record["time"] = pd.to_datetime(
            ["2020-01-16 12:00", "2020-02-15 12:00", "2020-03-16 12:00"]
        )
    assert_allclose(record.kcde.totals("month"), [31, 29, 31])
    assert_allclose(record.kcde.totals("month", units="mm/month"), 1)


def test_stamps_at_the_start_middle_and_end():
    values = np.arange(16)
    assert_array_equal(stamped(values, "2020-01-01", "3h").kcde.totals("day"), [28, 92])
    assert_array_equal(stamped(values, "2020-01-01 01:30", "3h").kcde.totals("day"), [28, 92])
    ends = stamped(values, "2020-01-01 03:00", "3h").kcde.totals("day", stamp="end")
    assert_array_equal(ends, [28, 92])
    gauge = stamped(values, "2020-01-02 09:00", "D").kcde.totals("day", stamp="end")
    assert gauge.time[0] == np.datetime64("2020-01-01")
    rates = stamped(np.full(24, 1e-4), "2020-01-01 01:00", "h", "kg m**-2 s**-1", "mtpr")
    assert_allclose(rates.kcde.totals("day"), [8.64])


def test_gaps_give_nan_and_never_a_low_total():
    record = daily(np.ones(151))
    record[3], record[130], record[100] = np.nan, -9999, -1e-7
    record = record.drop_isel(time=[40, *range(59, 90)])
    with pytest.warns(xkcde.DataWarning, match="-9999"):
        strict, lenient = (record.kcde.totals("month", min_coverage=c) for c in (1, 0.9))
    assert_array_equal(strict, [np.nan, np.nan, np.nan, 29, np.nan])
    assert_array_equal(lenient, [30, 27, np.nan, 29, 30])


def test_a_season_crosses_new_year_and_a_year_does_not():
    record = stamped(np.arange(24), "2000-01-01", "MS")
    seasons = record.kcde.totals("season", season="DJF")
    assert seasons.time.dt.strftime("%Y-%m").values.tolist() == ["1999-12", "2000-12", "2001-12"]
    assert_array_equal(seasons, [np.nan, 11 + 12 + 13, np.nan])
    assert_array_equal(record.kcde.totals("year", season="DJF"), [0 + 1 + 11, 12 + 13 + 23])


def test_era5_land_at_some_hours_and_over_the_sea():
    amounts = rain(24 * 20) / 1000
    land = era5_land(amounts)
    expected = 1000 * amounts.reshape(-1, 24).sum(axis=1)
    coast = xr.concat([land * np.nan, land], "cell").assign_attrs(land.attrs)
    assert_allclose(coast.kcde.totals("day"), [expected * np.nan, expected])
    assert_allclose(land[5::6].kcde.totals("day"), expected)
    assert_allclose(land[23::24].kcde.totals("day", source="era5-land"), expected)


def test_ensemble_members_and_daily_sums_of_era5():
    amounts = rain(80) / 1000
    members = era5(amounts, "2020-01-01 03:00", "3h")
    days = members.kcde.totals("day", source="amount", stamp="end")
    assert_allclose(days, 1000 * amounts.reshape(10, 8).sum(axis=1))
    assert_allclose(
        era5(amounts, "2020-01-01", "D").kcde.totals("day", source="amount"), 1000 * amounts
    )


def test_old_downloads_with_expver_and_displaced_zeros():
    amounts = np.where(np.arange(96) < 48, rain(96) / 1000, 3e-8 * (-1) ** np.arange(96))
    record = era5(amounts).drop_attrs().assign_attrs(units="m")
    final = np.arange(96) < 30
    both = xr.concat([record.where(~final), record.where(final)], pd.Index([5, 1], name="expver"))
    both.encoding["scale_factor"] = 1e-7
    found = both.kcde.totals("day")
    assert_allclose(found, [1000 * amounts[:24].sum(), 1000 * amounts[24:48].sum(), 0, 0])


def test_unsorted_time_is_sorted_and_totals_read_back_as_they_are():
    record = era5(rain(240) / 1000)
    expected = record.kcde.totals("day")
    xr.testing.assert_identical(record[::-1].kcde.totals("day"), expected)
    xr.testing.assert_allclose(record.kcde.totals("1h").kcde.totals("day"), expected)
    assert (expected.attrs["units"], expected.attrs["kcde_source_stamp"]) == ("mm", "end")


def by_hour_of_day():
    stamps = [f"2020-{month:02d}-01 {hour:02d}:00" for month in (1, 2, 3) for hour in range(24)]
    return era5(rain(72), step_type="avgas").assign_coords(time=pd.to_datetime(stamps))


@pytest.mark.parametrize(
    ("record", "arguments", "message"),
    [
        (era5(rain(200), "2020-01-01", "6h"), {}, "only at 00, 06, 12, 18 UTC.*source="),
        (era5(np.zeros(200)), {}, "too dry.*source='era5'"),
        (by_hour_of_day(), {}, "by hour of day"),
        (by_hour_of_day()[12::24], {}, "mean for one hour.*source="),
        (daily(rain(9)).drop_attrs(), {}, "no units.*units='mm'"),
        (daily(rain(9), units="K"), {}, "'K' are not those of precipitation"),
        (daily(rain(9), units="W m-2"), {}, "not those of precipitation"),
        (daily(rain(9))[[0, 1, 1, 2]], {}, "duplicate.*2001-01-02"),
        (
            daily(rain(2)).assign_coords(time=("time", [0, 1], {"units": "days since 2000"})),
            {},
            "not decoded",
        ),
        (daily(rain(99))[[0, 10, 17, 31, 42]], {}, "unevenly spaced"),
        (daily(rain(9)), {"period": "6h"}, "shorter than the record's step of 1 day"),
        (daily(rain(9)), {"period": "monthly"}, "Did you mean 'month'"),
        (daily(rain(9)), {"period": "season"}, "needs its months"),
        (daily(rain(9)), {"period": "season", "season": [1, 3]}, "broken"),
        (daily(rain(9)), {"source": "rate"}, "is an amount"),
        (daily(rain(9), units="kg m-2 s-1"), {"source": "amount"}, "is a rate"),
        (daily(rain(9)), {"min_coverage": 90}, "min_coverage=90"),
        (stamped(rain(20), "2020-01-06", "7D"), {"period": "month"}, "across two periods"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(record, arguments, message):
    with pytest.raises(ValueError, match=message):
        record.kcde.totals(**{"period": "day"} | arguments)


@pytest.mark.parametrize("lazy", [False, True])
def test_hourly_era5_as_cfgrib_lays_it_out(lazy):
    amounts = rain(24 * 6) / 1000
    time = pd.date_range("2019-12-31 18:00", periods=13, freq="12h")
    step = pd.to_timedelta(np.arange(1, 13), "h")
    padded = np.pad(amounts, 6, constant_values=np.nan).reshape(13, 12)
    record = xr.DataArray(padded, {"time": time, "step": step}, attrs=era5([0]).attrs)
    record = record.assign_coords(valid_time=record.time + record.step)
    found = (record.chunk(time=3) if lazy else record).kcde.totals("day")
    assert_allclose(found[1:-1], 1000 * amounts.reshape(6, 24).sum(axis=1))
    assert found[[0, -1]].isnull().all()
