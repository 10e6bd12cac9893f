"""Which interval of time a value covers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests import real
from tests.references import dated, rain, twenty_years
from xkcde import DataWarning


def bounded(values, edges, stamps, units="mm/day"):
    """Return a Dataset of intervals between the edges, or between the rows of a pair of them."""
    begin, end = edges if isinstance(edges, tuple) else (edges[:-1], edges[1:])
    record = dated(values, stamps, units)
    record["time"].attrs["bounds"] = "time_bnds"
    return xr.Dataset({"pr": record, "time_bnds": (("time", "nv"), np.stack([begin, end], 1))})


def test_real_months_stamped_at_their_end():
    dataset = real.dataset("cesm")
    for each in (dataset, dataset.chunk(time=1000), dataset.set_coords("time_bnds")):
        january = each.kcde.totals("month").sel(time="1600-01")
        assert_allclose(january[0, 1, 1], 135.480, rtol=5e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.kcde.totals("month"),
        lambda r: r.kcde.fit(group="month"),
        lambda r: r.kcde.spi(1),
        lambda r: r.kcde.backtest(1605, realizations=1),
    ],
)
def test_bounds_that_are_out_of_reach_are_reported(call):
    with pytest.raises(ValueError, match=r"'time_bnds'.*ds\.kcde\.totals\(.*stamp="):
        call(real.record("cesm")[:120])


def test_without_bounds_the_stamp_settles_it_and_a_plain_fit_needs_neither():
    record = real.record("cesm")
    expected = real.dataset("cesm").kcde.totals("month")
    xr.testing.assert_equal(record.kcde.totals("month", stamp="end"), expected)
    assert (record.kcde.fit()["n_years"] == 406).all()


@pytest.mark.parametrize("freq", ["h", "3h", "D", "MS"])
@pytest.mark.parametrize("where", [0, 0.5, 1])
def test_bounds_decide_wherever_the_stamp_is(freq, where):
    edges = pd.date_range("2000", "2002", freq=freq)
    stamps = edges[:-1] + where * (edges[1:] - edges[:-1])
    rates = rain(len(stamps))
    days = (edges[1:] - edges[:-1]) / pd.Timedelta(1, "D")
    expected = pd.Series(rates * days, edges[:-1]).resample("MS").sum()
    dataset = bounded(rates, edges, stamps)
    found = dataset.isel(time=slice(None, None, -1)).kcde.totals("month")
    assert_allclose(found, expected)
    assert_array_equal(found.time, expected.index)
    if where == 1:
        with pytest.raises(ValueError, match="out of reach"):
            dataset["pr"].kcde.totals("month")


def test_bounds_as_files_bend_them():
    days, months = pd.date_range("2001", "2002"), pd.date_range("2001", "2002", freq="MS")
    day, second, nine = (pd.Timedelta(text) for text in ("1D", "1s", "9h"))
    for edges, stamps in [
        ((days[:-1], days[1:] - second), days[:-1]),
        ((months[:-1], months[1:] - day), months[:-1]),
        (days + nine, days[1:] + nine),
        (days[[0, 10, 31, 40, 365]], days[[0, 10, 31, 40]]),
        (days[[0, -1]], days[:1]),
    ]:
        assert_allclose(bounded(1, edges, stamps).kcde.totals("year"), [365])


def test_bounds_of_running_totals_and_of_moving_sums():
    ends = pd.date_range("2001-01-01 03:00", periods=8, freq="3h")
    running = bounded([1, 2] * 4, ((ends - pd.Timedelta("1s")).floor("6h"), ends), ends, "mm")
    assert_allclose(running.kcde.totals("3h"), 1)
    days = pd.date_range("2001-01-06", periods=73 * 5)
    moving = bounded(5, (days - pd.Timedelta("5D"), days), days, "mm")
    with pytest.raises(ValueError, match=r"bounds overlap.*slice\(None, None, 5\)"):
        moving.kcde.totals("year")
    assert_allclose(moving.isel(time=slice(None, None, 5)).kcde.totals("year"), [365])


def test_stamps_that_were_moved_without_their_bounds():
    days = pd.date_range("2001", "2002")
    dataset = bounded(1, days, days[:-1])
    moved = dataset.assign_coords(time=dataset.time.copy(data=days[:-1] + pd.Timedelta(365, "D")))
    with pytest.raises(ValueError, match="outside its time bounds.*stamp='start'"):
        moved.kcde.totals("year")
    assert moved.kcde.totals("year", stamp="start").sel(time="2002") == 365


@pytest.mark.parametrize("lazy", [False, True])
def test_grib_goes_by_valid_time(lazy, never_computing):
    tp = real.record("era5_grib_monthly")[:, 0, 0]
    plain = dated(tp.values, tp.valid_time.values, "m day-1")
    with never_computing():
        fit = (tp.chunk() if lazy else tp).kcde.fit(group="month")
        scores = fit.kcde.cdf(tp.chunk() if lazy else tp)
    assert_array_equal(fit["wet_values"].max("wet_rank"), plain.groupby("time.month").max())
    assert_array_equal(scores, plain.kcde.cdf(plain, group="month"))
    draws = [fit.kcde.simulate(each.time, seed=0, dependence=None) for each in (tp, plain)]
    assert_array_equal(*draws)


def test_hourly_era5_is_grouped_by_the_hour_that_fell():
    tp = real.record("era5_newcds_hourly")[:, 0, 0]
    raw, summed = (each.kcde.fit(group="month") for each in (tp, tp.kcde.totals("1h")))
    assert_array_equal(raw["n_wet"], summed["n_wet"])


def test_runs_and_steps_are_pooled_by_valid_time():
    time, step = pd.date_range("2001", periods=365), pd.to_timedelta([1, 20, 40], "D")
    record = xr.DataArray(rain((365, 3)), {"time": time, "step": step}, attrs={"units": "mm"})
    record = record.assign_coords(valid_time=record.time + record.step)
    pooled = record.kcde.fit(["step", "time"], group="month")
    assert_array_equal(pooled["n_wet"], (record > 0).groupby(record.valid_time.dt.month).sum())
    with pytest.raises(ValueError, match=r"differs along 'step'.*dim=\['time', 'step'\]"):
        record.kcde.fit(group="month")


def test_monthly_means_of_a_seasonal_forecast():
    rate = real.record("seasonal").squeeze()
    months = rate.kcde.totals("month")
    assert_array_equal(months.time.dt.month, [1, 2, 3])
    assert_allclose(months, [122.650, 106.945, 100.606], rtol=1e-5)
    assert_allclose(rate.isel(step=1).kcde.totals("month"), months.where(months.time.dt.month != 2))


@pytest.mark.parametrize("zone", ["Europe/Athens", "America/Sao_Paulo", "Australia/Lord_Howe"])
@pytest.mark.parametrize(("period", "rule"), [("day", "D"), ("month", "MS"), ("year", "YS")])
def test_daylight_saving(zone, period, rule):
    time = pd.date_range("2017", "2018", freq="30min", tz=zone, inclusive="left")
    record = dated(rain(len(time)) / 9, time)
    if record["time"].dtype == object:
        pytest.skip("this xarray turns zoned dates into plain numbers")
    expected = pd.Series(record.values, time.tz_localize(None)).resample(rule).sum()
    found = record.kcde.totals(period)
    assert_allclose(found, expected)
    assert_array_equal(found.time, expected.index)
    assert_allclose(record.kcde.totals("30min"), record)


@pytest.mark.parametrize(
    "days", [(1, 11, 21), (10, 20, -1), (6, 16, 26), (1, 16), (1, 6, 11, 16, 21, 26)], ids=str
)
def test_dekads_and_pentads(days):
    months = pd.date_range("2003", periods=24, freq="MS")
    stamps = pd.DatetimeIndex(
        [m.replace(day=d % (m.days_in_month + 1)) for m in months for d in days]
    )
    assert_array_equal(dated(1, stamps, "mm/dekad").kcde.totals("month"), len(days))
    assert_allclose(dated(1, stamps, "mm/day").kcde.totals("month"), months.days_in_month)
    assert dated(1, stamps).kcde.fit()["periods_per_year"] == pytest.approx(
        12 * len(days), rel=1e-3
    )
    assert dated(1, stamps.delete(3)).kcde.totals("month").isnull().sum() == 1


@pytest.mark.parametrize(("length", "count"), [(5, 73), (8, 46)])
def test_periods_that_start_afresh_each_year(length, count):
    years = [
        pd.date_range(str(year), periods=count, freq=f"{length}D") for year in range(2003, 2009)
    ]
    record = dated(1, years[0].append(years[1:]), "mm/day")
    assert_allclose(record.kcde.totals("year"), [365, 366, 365, 365, 365, 366])


@pytest.mark.parametrize("freq", ["MS", "D"])
def test_october_1582(freq):
    time = xr.date_range("1581", "1583-12-31", freq=freq, calendar="standard", use_cftime=True)
    assert_allclose(dated(1, time, "mm/day").kcde.totals("year"), [365, 355, 365])


@pytest.mark.parametrize("calendar", ["standard", "julian", "noleap", "proleptic_gregorian"])
def test_year_one(calendar):
    record = dated(1, xr.date_range("0001", periods=800, calendar=calendar, use_cftime=True))
    assert_array_equal(record.kcde.totals("season", season="DJF"), [np.nan, 90, 90])
    assert record.kcde.totals("week", min_coverage=0).sum() == 800
    assert record.kcde.totals("month", stamp="end", min_coverage=0).sum() == 800


EVERY_METHOD = [
    lambda r: r.kcde.fit(),
    lambda r: r.kcde.wet(),
    lambda r: r.kcde.describe(),
    lambda r: r.kcde.return_level(2),
    lambda r: r.kcde.backtest(2010, realizations=1, dependence=None),
    lambda r: r.kcde.normal_scores(),
    lambda r: r.kcde.map_quantiles(ref=twenty_years(), hist=twenty_years()),
]


@pytest.mark.filterwarnings("ignore:The dates are 7 days apart")
@pytest.mark.parametrize("call", EVERY_METHOD)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda r: xr.concat([r, r[-500:]], "time"),
            r"duplicate.*\(500, the first at 2009-08-19\)",
        ),
        (
            lambda r: xr.concat([r, dated(1, pd.DatetimeIndex(["1995-05-05 01:00"]))], "time"),
            "stamps in between.*1995-05-05 01:00",
        ),
        (lambda r: r[np.r_[:3000, 3000:7305:7]], "step changes.*7 days from 1999-03-20"),
    ],
)
def test_faults_of_the_stamps_are_reported_by_every_method(call, spoil, message):
    with pytest.raises(ValueError, match=message):
        call(spoil(twenty_years()))


def test_the_ways_out_of_faulty_stamps():
    record = twenty_years()
    twice = xr.concat([record, record[-500:]], "time")
    assert twice.drop_duplicates("time").kcde.fit()["n_valid"] == len(record)
    stray = xr.concat([record, dated(1, pd.DatetimeIndex(["1995-05-05 01:00"]))], "time")
    with pytest.raises(ValueError, match=r"stamps in between.*drop_sel"):
        stray.kcde.totals("month")
    assert stray.drop_sel(time=stray.time.values[-1]).kcde.totals("month").count() == 240
    for short in (
        record[record.time.dt.dayofyear < 366],
        record.convert_calendar("noleap").convert_calendar("standard"),
    ):
        with pytest.warns(DataWarning, match="Every leap year lacks.*min_coverage=0.9"):
            assert short.kcde.spi(1).isnull().sum() == 5
        assert short.kcde.totals("month", min_coverage=0.9).count() == 240
        noleap = xr.date_range("1991", periods=len(short), calendar="noleap", use_cftime=True)
        assert short.assign_coords(time=noleap).kcde.totals("month").count() == 240
