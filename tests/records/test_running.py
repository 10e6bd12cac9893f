"""Running totals of any name and units, with or without resets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests import real
from tests.references import dated, forecast, rain
from xkcde import DataWarning


def run_up(amounts, runs):
    """Add amounts up within each run."""
    return pd.Series(amounts).groupby(np.asarray(runs)).cumsum().to_numpy()


def by_day(amounts, ends):
    return pd.Series(amounts, ends - pd.Timedelta(1, "s")).resample("D").sum().to_numpy()


def test_a_real_forecast():
    daily = real.record("geps").kcde.totals("day")
    first_member = daily.isel(member=0).sel(time=slice("2020-12-10", "2020-12-24"))
    assert first_member.sum().item() == pytest.approx(23.4523, rel=5e-6)
    assert daily.time[0] == np.datetime64("2020-12-10")


def test_three_real_hours_of_wrf():
    record = real.record("wrf")
    hourly = record.kcde.totals("1h")
    assert_allclose(hourly, record.diff("Time"), atol=1e-5)


@pytest.mark.parametrize("hours", [np.arange(0, 241, 6), np.r_[3:144:3, 144:241:6]])
def test_since_the_start_of_a_forecast(hours):
    assert_allclose(forecast(hours / 6000, hours).kcde.totals("day")[:10], 4)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("name", "units"), [("RAINNC", "mm"), ("rain", "inch"), (None, "kg m-2")])
def test_since_the_start_of_a_run(name, units, lazy):
    time = pd.date_range("2000", "2001-01-01", freq="h")
    amounts = rain(len(time), wet=0.02) / 20
    record = dated(700 + amounts.cumsum(), time, units, name)
    found = (record.chunk(time=1000) if lazy else record).kcde.totals("day")
    mm = 25.4 if units == "inch" else 1
    assert_allclose(found, mm * by_day(amounts[1:], time[1:]), atol=1e-9)


@pytest.mark.parametrize("source", ["auto", "running"])
@pytest.mark.parametrize("wet", [0.05, 0.9])
@pytest.mark.parametrize(
    ("step", "every", "hour"),
    [(1, 3, 0), (1, 6, 0), (3, 6, 0), (3, 12, 0), (1, 24, 9), (6, 24, 6), (1, 48, 0), (6, 120, 0)],
)
def test_resets_at_any_interval_and_hour(step, every, hour, wet, source):
    hours = np.arange(step, 24 * 120 + 1, step)
    time = pd.Timestamp("2020") + pd.to_timedelta(hours, "h")
    amounts = rain(len(time), every, wet) / 5
    record = dated(run_up(amounts, (hours - hour - 1) // every), time, name="rain")
    for each in (record, record.chunk(time=77)):
        found = each.kcde.totals("day", source=source)
        assert_allclose(found[1:], by_day(amounts, time)[1:], atol=1e-9)


@pytest.mark.parametrize("months", [1, 12])
def test_resets_each_month_or_water_year(months):
    time = pd.date_range("1990-10-02", "2000-10-01")
    began = time - pd.Timedelta(1, "D")
    amounts = rain(len(time))
    record = dated(run_up(amounts, (began.year * 12 + began.month - 10) // months), time)
    assert_allclose(record.kcde.totals("day"), amounts, atol=1e-9)


def test_a_reset_by_the_local_clock():
    time = pd.date_range("2021-01-01 01:00", "2022-01-01", freq="h", tz="Europe/Athens")
    if dated(0, time)["time"].dtype == object:
        pytest.skip("this xarray turns zoned dates into plain numbers")
    amounts = rain(len(time), wet=0.1)
    record = dated(run_up(amounts, (time - pd.Timedelta(1, "s")).date), time)
    assert_allclose(record.kcde.totals("day"), by_day(amounts, time), atol=1e-9)


def test_forecasts_twice_a_day_as_cfgrib_lays_them_out():
    amounts = rain((40, 4)) / 1000
    time, step = pd.date_range("2020", periods=40, freq="12h"), pd.to_timedelta([3, 6, 9, 12], "h")
    attrs = {"units": "m", "GRIB_stepType": "accum"}
    record = xr.DataArray(amounts.cumsum(axis=1), {"time": time, "step": step}, attrs=attrs)
    record = record.assign_coords(valid_time=record.time + record.step)
    assert_allclose(record.kcde.totals("day"), 1000 * amounts.reshape(20, 8).sum(axis=1))
    for dim in (None, ["time", "step"]):
        fit = record.assign_attrs(attrs).kcde.fit(dim)
        assert_allclose(fit["wet_values"].max(), amounts.max())

    overlapping = record.assign_coords(step=2 * step, valid_time=record.time + 2 * record.step)
    with pytest.raises(ValueError, match=r"same time.*\.isel\(time=0\)"):
        overlapping.kcde.totals("day")
    one_run = overlapping.isel(time=0).kcde.totals("day", source="running")
    assert one_run.item() == pytest.approx(1000 * amounts[0].sum())
    first_steps = overlapping.isel(step=slice(2)).kcde.totals("day")
    assert first_steps.sum().item() == pytest.approx(1000 * amounts[:, :2].sum())


def test_era5_land_in_local_time_or_renamed():
    tp = real.record("era5land_newcds")
    expected = tp.kcde.totals("1h").values
    local = tp.assign_coords(valid_time=tp.valid_time + np.timedelta64(2, "h"))
    renamed = (1000 * tp).rename("rain").drop_attrs().assign_attrs(units="mm")
    for record in (local, renamed):
        assert_allclose(record.kcde.totals("1h"), expected, atol=1e-5)


def test_a_restart_is_missing_and_reported():
    time = pd.date_range("2000", periods=2400, freq="h")
    record = dated(run_up(rain(2400, wet=0.2), np.arange(2400) > 1210), time, name="RAINNC")
    with pytest.warns(DataWarning, match="falls where no reset is due"):
        found = record.kcde.totals("day")
    assert np.flatnonzero(found.isnull()).tolist() == [50, 99]


def test_lazy_days_are_checked_in_their_tasks(never_computing):
    amounts = rain(730)
    record = dated(amounts.cumsum(), pd.date_range("2001", periods=730)).chunk(time=365)
    with never_computing():
        results = [record.kcde.totals("month"), record.kcde.cdf(1), record.kcde.wet()]
    for result in results:
        with pytest.raises(ValueError, match=r"running total.*source='running'"):
            result.compute()
    assert_allclose(record.kcde.totals("day", source="running"), amounts[1:], atol=1e-9)


def test_amounts_said_to_be_running_are_refused():
    record = dated(rain(480), pd.date_range("2000", periods=480, freq="h"))
    with pytest.raises(ValueError, match=r"fall at other times.*source='amount'"):
        record.kcde.totals("day", source="running")


@pytest.mark.parametrize("wet", [0.002, 0.02, 0.5, 1])
@pytest.mark.parametrize("length", [24, 100, 2000])
def test_amounts_are_not_taken_for_running_totals(wet, length):
    time = pd.date_range("2000", periods=length, freq="h")
    for seed in range(20):
        # Showers are lopsided, since a symmetric one can be an exact moving sum.
        shower = np.hanning(3 + seed % 8) * 0.6 ** np.arange(3 + seed % 8)
        spells = np.convolve(rain(length, seed, wet), shower, "same")
        assert dated(spells, time).kcde.totals("1h").attrs["kcde_source"] == "amount"


@pytest.mark.parametrize("cell", range(4))
def test_no_fortnight_of_a_real_gauge_is_taken_for_a_running_total(cell):
    gauge = real.record("gauges_franconia")[:, cell]
    for start in range(0, len(gauge) - 336, 3360):
        part = gauge[start : start + 336].kcde.totals("1h")
        assert part.attrs["kcde_source"] == "amount"


def test_counters_and_repeated_days_are_amounts():
    days = pd.date_range("2000", "2003-12-31")
    repeated = dated(rain(len(days)) / 24, days).resample(time="h").ffill()
    for record in (dated(days.month, days), dated(days.day_of_year, days), repeated):
        assert record.kcde.totals("day").attrs["kcde_source"] == "amount"


def test_days_that_the_user_added_up():
    days = dated(rain(400), pd.date_range("2001", periods=400))
    summed = days.copy(data=days.values.cumsum())
    assert_allclose(summed.kcde.totals("day", stamp="start"), days[1:], atol=1e-9)
    own = days.kcde.totals("day").copy(data=summed.values).kcde.totals("day")
    xr.testing.assert_allclose(own, days[1:].kcde.totals("day"), atol=1e-9)
