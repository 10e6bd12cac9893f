"""Logs of tips and lists of wet days, and records that only seem to be regular."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xkcde
from tests.helpers import attempt, mm, record

SECONDS = np.sort(np.random.default_rng(0).integers(0, 20 * 86400, 400))
TIPS = pd.Series(0.2, pd.Timestamp("2021-06-14") + pd.to_timedelta(SECONDS, "s"), name="rain")


def log(tips):
    return mm(xr.DataArray(tips.values, {"time": tips.index}))


@pytest.mark.parametrize("stamp", ["auto", "end"])
@pytest.mark.parametrize("resolution", ["s", "h"])
@pytest.mark.parametrize(("period", "rule"), [("1h", "h"), ("day", "24h")])
def test_events_are_summed_as_pandas_sums_them(period, rule, resolution, stamp):
    tips = TIPS.set_axis(TIPS.index.floor(resolution))
    expected = tips.resample(rule, closed="right" if stamp == "end" else "left").sum()
    gauges = xkcde.read_gauges(tips[::-1].to_frame(), units="mm", events=True)
    for found in (
        log(tips).chunk(time=70).kcde.totals(period, source="events", stamp=stamp),
        gauges.kcde.totals(period, stamp=stamp)[:, 0],
    ):
        assert_array_equal(found.time, expected.index)
        assert_allclose(found, expected, atol=1e-12)


def test_each_log_has_its_own_span():
    logs = {"early": TIPS[:300], "late": TIPS[150:].shift(7, "s")}
    frames = [each.to_frame(name) for name, each in logs.items()]
    long = pd.concat(logs, names=["station", "time"]).reset_index()
    expected = pd.DataFrame({name: each.resample("D").sum() for name, each in logs.items()})
    for tables in (frames, pd.concat(frames, sort=False), long):
        gauges = xkcde.read_gauges(tables, units="mm", events=True)
        assert_allclose(gauges.kcde.totals("day", source="events"), expected)


def test_a_missing_event_leaves_its_period_missing():
    tips = TIPS.copy()
    tips.iloc[200] = np.nan
    days = log(tips).kcde.totals("day", source="events")
    assert days.time[days.isnull()] == tips.index[200].floor("D")
    partial = log(tips).kcde.totals("day", source="events", min_coverage=0.5)
    assert partial.sum().item() == pytest.approx(0.2 * 399)


def test_tips_may_be_counted_in_their_own_units():
    counts = xkcde.read_gauges((5 * TIPS).to_frame(), units="0.2 mm", events=True)
    assert counts.kcde.totals("month").sum().item() == pytest.approx(TIPS.sum())
    with pytest.raises(ValueError, match="is a rate"):
        log(TIPS).kcde.totals("day", source="events", units="mm/h")


def test_a_count_so_far_is_no_log_of_amounts():
    count = log(TIPS.cumsum())
    with pytest.raises(ValueError, match="diff"):
        count.kcde.totals("day", source="events")
    days = count.diff("time").clip(min=0).kcde.totals("day", source="events", units="mm")
    assert days.sum().item() == pytest.approx(TIPS[1:].sum())


def test_times_without_amounts_are_refused_with_a_way_out():
    times = pd.DataFrame({"time": TIPS.index})
    with pytest.raises(ValueError, match="no amounts"):
        xkcde.read_gauges(times, units="mm", events=True)
    gauges = xkcde.read_gauges(times.assign(rain=0.2), units="mm", events=True)
    assert gauges.sum().item() == pytest.approx(TIPS.sum())


def test_tips_in_one_minute_are_no_repeats():
    tips = TIPS.iloc[[0, 1, 1, *range(2, 50)]].to_frame()
    with pytest.raises(ValueError, match="events=True"):
        xkcde.read_gauges(tips, units="mm")


@pytest.mark.parametrize("wet", [0.3, 0.8])
@pytest.mark.parametrize("drop", [True, False])
def test_no_coverage_hides_that_only_wet_days_are_listed(wet, drop):
    daily = record(wet=wet)
    daily[[0, -1]] = 1
    listed = daily.where(daily > 0, drop=drop)
    index, said = attempt(lambda: listed.kcde.spi(3, min_coverage=0.1))
    assert index is None or index.isnull().all()
    assert "source='events'" in said
    assert_allclose(listed.fillna(0).kcde.totals("day", source="events"), daily)


def test_no_coverage_hides_reports_that_overlap():
    hours = record("2021-03-01", "2021-03-09", "h")
    specials = hours[5::9].assign_coords(time=hours.time[5::9] - np.timedelta64(30, "m"))
    with pytest.raises(ValueError, match="special reports"):
        xr.concat([hours, specials], "time").kcde.totals("month", min_coverage=0)


def test_a_count_of_tips():
    count = log(TIPS.set_axis(TIPS.index.floor("min")).groupby(level=0).sum().cumsum())
    with pytest.raises(ValueError, match=r"diff\('time'\) with source='events'"):
        count.kcde.totals("day", source="running", min_coverage=0)
    days = mm(count.diff("time")).kcde.totals("day", source="events")
    assert days.sum().item() == pytest.approx(0.2 * 399)


@pytest.mark.parametrize("n_zeros", [1, 5])
def test_a_counter_that_drops_out_makes_no_storm(n_zeros):
    hours = record("2021-03-01", "2021-03-27", "h") / 10
    count = mm(300 + hours.cumsum())
    count[400 : 400 + n_zeros] = 0
    with pytest.warns(xkcde.DataWarning, match="falls where no reset is due"):
        assert count.kcde.totals("1h", source="running").max() <= hours.max() + 1e-9
