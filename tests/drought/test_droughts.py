"""From an index to its droughts, its totals and the rain that would end one."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xkcde
from tests import real
from tests.studies.drought import hindcasts

RAIN = xkcde.synthetic.crete()[:, 0, :3].astype(float)
MONTHS = RAIN.kcde.totals("month")
NORMAL = {"calibration": (1981, 2010)}


def random_index(seed, n_steps=300, freq="MS", **calendar):
    rng = np.random.default_rng(seed)
    values = np.apply_along_axis(
        np.convolve, 1, rng.normal(size=(4, n_steps + 3)), [0.5] * 4, "valid"
    )
    values = np.where(rng.random(values.shape) < 0.03, np.nan, values.round(1))
    time = xr.date_range("1990", periods=n_steps, freq=freq, **calendar)
    return xr.DataArray(values, {"time": time}, ("cell", "time"))


def droughts_by_loop(values, onset, end):
    found, run = [], []
    for i, value in enumerate([*values, np.nan]):
        if value < end:
            run.append(value)
            continue
        if run and min(run) <= onset:
            first = i - len(run)
            is_cut = first == 0 or np.isnan(values[first - 1]) or np.isnan(value)
            found.append((first, i - 1, len(run), -sum(run), min(run), is_cut))
        run = []
    return sorted(found, key=lambda each: -each[3])


@pytest.mark.parametrize(("onset", "end"), [(-1, 0), (-1, -1), (-2, 0.5)])
@pytest.mark.parametrize(("seed", "n"), [(0, 1), (1, 5), (2, 60)])
def test_droughts_equal_a_plain_loop(seed, n, onset, end):
    index = random_index(seed)
    found = index.kcde.droughts(n, onset=onset, end=end)
    for cell, values in enumerate(index.values):
        expected, own = droughts_by_loop(values, onset, end), found.isel(cell=cell)
        assert own["count"] == len(expected) > 0
        first, last, *numbers = np.transpose(expected[:n])
        kept, rest = own.head(event=len(first)), own.isel(event=slice(len(first), None))
        assert_array_equal(kept["start"], index.time[first.astype(int)])
        assert_array_equal(kept["end"], index.time[last.astype(int)])
        assert_allclose(kept[["duration", "severity", "peak", "is_cut_short"]].to_array(), numbers)
        assert rest[["start", "end", "duration", "severity"]].isnull().all().to_array().all()


def test_absent_dates_are_gaps_and_their_order_does_not_matter():
    series = random_index(0)[0]
    expected = series.kcde.droughts(50)
    xr.testing.assert_identical(series.dropna("time")[::-1].kcde.droughts(50), expected)
    with pytest.raises(ValueError, match="dates twice"):
        series[[0, 1, 1, 2]].kcde.droughts()


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_droughts_are_lazy_and_save_on_any_calendar(calendar, never_computing, tmp_path):
    index = random_index(0, freq="D", calendar=calendar)
    index[3] = np.nan
    with never_computing():
        lazy = index.chunk(cell=1, time=99).kcde.droughts(50)
    lazy.to_netcdf(tmp_path / "droughts.nc")
    found = xr.load_dataset(tmp_path / "droughts.nc")
    xr.testing.assert_equal(found, index.kcde.droughts(50))
    first = index.time[droughts_by_loop(index.values[0], -1, 0)[0][0]]
    assert found["start"][0, 0].dt.month == first.dt.month
    assert np.isnan(found["count"][3])


def test_an_empty_index_and_an_absurd_number_are_refused():
    index = xr.DataArray([-2.0, 1.0], {"time": xr.date_range("2001", periods=2, freq="MS")})
    with pytest.raises(ValueError, match="empty along 'time'"):
        index[:0].kcde.droughts()
    with pytest.raises(ValueError, match="at most 100,000"):
        index.chunk().kcde.droughts(10**10)


def test_what_is_no_index_is_named():
    with pytest.raises(ValueError, match="no index"):
        MONTHS.kcde.droughts()
    with pytest.raises(ValueError, match="at most end=0"):
        random_index(0).kcde.droughts(onset=1)
    with pytest.warns(xkcde.DataWarning, match="codes for a missing index"):
        found = random_index(0).fillna(-99.99).kcde.droughts()
    xr.testing.assert_equal(found, random_index(0).kcde.droughts())


@pytest.mark.parametrize("scale", [6, "180D"])
@pytest.mark.parametrize("smooth_groups", [False, True])
@pytest.mark.parametrize("is_balance", [False, True])
def test_total_at_undoes_the_index(scale, smooth_groups, is_balance):
    how = NORMAL | {"smooth_groups": smooth_groups}
    record = (
        (RAIN - 2 * is_balance).rename("balance" if is_balance else "tp").assign_attrs(units="mm")
    )
    if scale == "180D" and not smooth_groups:
        how["group"] = "month"
    if is_balance:
        calibrated = record.kcde.fit_index(scale, **how)
        index = calibrated.kcde.spei(record)
    else:
        calibrated = record.kcde.fit_spi(scale, **how)
        index = calibrated.kcde.spi(record)
    periods = record.resample(time="MS").sum() if scale == 6 else record
    totals = periods.rolling(time=6 if scale == 6 else 180).sum()
    assert_allclose(calibrated.kcde.total_at(index), totals, rtol=1e-6, atol=1e-5)


def test_total_at_a_list_gives_each_month_in_order():
    totals = MONTHS.kcde.fit_spi(12).kcde.total_at([-3, -1.64, 0, 2.5])
    assert totals.dims == ("index", "month", "longitude")
    assert (totals.diff("index") > 0).all()
    assert_allclose(totals.sel(index=0, month=12), RAIN.kcde.totals("year").median("time"), 0.05)
    with pytest.raises(ValueError, match="no calibration"):
        MONTHS.kcde.fit().kcde.total_at(0)


@pytest.mark.parametrize(("scale", "months"), [(12, 3), (12, 12), (6, 1)])
@pytest.mark.parametrize("smooth_groups", [False, True])
def test_adding_the_rain_needed_gives_the_target(scale, months, smooth_groups):
    how = NORMAL | {"smooth_groups": smooth_groups}
    outlook = RAIN.sel(time=slice("2015-11-10")).kcde.recovery(
        scale, months=months, target=2, **how
    )
    assert outlook["time"] == np.datetime64("2015-10-01")
    assert (outlook["needed"] > 0).all()
    record, first = MONTHS.copy(), list(MONTHS.time).index(outlook["time"]) + 1
    record[first : first + months] = outlook["needed"].values / months
    assert_allclose(record.kcde.spi(scale, **how)[first + months - 1], 2, atol=1e-5)


def test_the_chance_is_how_often_those_months_bring_as_much():
    outlook = MONTHS[:-3].kcde.recovery(12, target=[-8, -0.5, 0, 0.5])
    autumns = MONTHS.rolling(time=3).sum()[11:-1:12]
    counted = (autumns >= outlook["needed"].drop_vars("time")).mean("time")
    assert_allclose(outlook["chance"], counted.transpose("target", ...), atol=0.08)
    assert (outlook["needed"][0] == 0).all()
    assert (outlook["chance"][0] == 1).all()


def test_lists_of_outlooks_are_lazy_and_equal_each(never_computing):
    with never_computing():
        lazy = RAIN.chunk(longitude=2).kcde.recovery([6, 12], months=[1, 3], target=[0, 1])
    assert lazy["needed"].dims == ("scale", "months", "target", "longitude")
    one = RAIN.kcde.recovery(12, months=3, target=1)
    xr.testing.assert_allclose(lazy.sel(scale=12, months=3, target=1), one)


@pytest.mark.filterwarnings("ignore:The result is NaN everywhere")
def test_an_outlook_that_cannot_be_given_says_why():
    with pytest.raises(ValueError, match="at most the scale"):
        MONTHS.kcde.recovery(3, months=6)
    with pytest.warns(xkcde.DataWarning, match="up to 2019-12 are not all there"):
        MONTHS.where(MONTHS.time < MONTHS.time[-1]).kcde.recovery(12)


def test_droughts_end_about_as_often_as_they_were_said_to():
    rain = real.record("nclimdiv").kcde.totals("month")
    table = hindcasts(rain, 12, 3, range(433, 1470, 41), calibration=(1901, 1930))
    assert table["chance"].notna().all()
    for _, part in table.groupby(pd.cut(table["chance"], [0.1, 0.3, 0.6]), observed=True):
        assert part["ended"].mean() == pytest.approx(part["chance"].mean(), abs=0.12)
