"""Any array works, results are labelled, and bad input is named."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xkcde
from tests import real
from tests.references import daily, flags, rain

CALLS = {
    "fit": lambda r: r.kcde.fit(group="season", transform="power", tail="pareto"),
    "bandwidth": lambda r: r.kcde.bandwidth(),
    "wet": lambda r: r.kcde.wet(threshold="1 mm/day", season="JJA"),
    "cdf": lambda r: r.kcde.cdf([1, 10], group="month"),
    "own cdf": lambda r: r.kcde.cdf(r, group="month", include_dry=True),
    "pdf": lambda r: r.kcde.pdf(2),
    "ecdf": lambda r: r.kcde.ecdf([2]),
    "quantile": lambda r: r.kcde.quantile([0.5, 0.9], season="DJF"),
    "simulate": lambda r: r.kcde.simulate(50, realizations=3, seed=0),
    "dependent": lambda r: r.kcde.simulate(r.time, seed=0, group="month", dependence="record"),
    "return level": lambda r: r.kcde.return_level([50], tail="pareto", confidence=0.9),
    "design": lambda r: r.kcde.return_level(
        9, duration=["1D", "2D"], group="season", tail="pareto"
    ),
    "rarity": lambda r: r.kcde.return_period(duration="2D", basis="annual", confidence=0.9),
    "totals": lambda r: r.kcde.totals("month"),
    "describe": lambda r: r.kcde.describe(group="season"),
    "compare": lambda r: r.kcde.compare(folds=2),
    "backtest": lambda r: r.kcde.backtest([2005, 2006], realizations=20, seed=0),
    "scores": lambda r: r.kcde.normal_scores(),
    "spi": lambda r: r.kcde.spi(3),
    "smoothed": lambda r: r.kcde.fit(group="month", smooth_groups=True, tail="pareto"),
    "by day": lambda r: r.kcde.fit(group="dayofyear"),
    "each day": lambda r: r.kcde.quantile([0.5, 0.9], group="dayofyear", confidence=0.9),
    "days drawn": lambda r: r.kcde.simulate(
        r.time[:50], group="dayofyear", seed=0, include_dry=False
    ),
    "chance": lambda r: r.kcde.sf([5, 9], group="season", include_dry=True, confidence=0.9),
    "calibration": lambda r: r.kcde.fit_spi(2, smooth_groups=True),
    "daily spi": lambda r: r.kcde.fit_spi("10D", min_coverage=0.9).kcde.spi(r[-60:]),
    "following": lambda r: r.kcde.fit(covariate=r.time.dt.year, group="season", tail="pareto"),
    "at": lambda r: r.kcde.sf(r, covariate=r.time.dt.year, at=[2002, 2005], include_dry=True),
    "change": lambda r: r.kcde.fit(covariate=r.time.dt.year).kcde.change(
        2001, 2006, q=[0.5, 0.9], confidence=0.9
    ),
    "future": lambda r: r.kcde.simulate(
        r.time[:500], covariate=r.time.dt.year, at=r.time.dt.year + 1, dependence="record", seed=0
    ),
    "delta": lambda r: r.kcde.map_quantiles(ref=r[500:], hist=r[:900], keep_change=True, seed=0),
    "compact": lambda r: r.kcde.fit(compact=True, group="season", tail="pareto"),
    "compact draws": lambda r: r.kcde.simulate(20, compact=True, transform="power", seed=0),
    "update": lambda r: r[:900].kcde.fit(compact=True).kcde.update(r[900:]),
    "mapping": lambda r: r.kcde.map_quantiles(ref=r[500:], hist=r[:900], group="month", seed=0),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def arrays(result):
    return list(result.data_vars.values()) if isinstance(result, xr.Dataset) else [result]


@every_call
@pytest.mark.parametrize("chunks", [{"lat": 1, "lon": 2}, {"time": 400}])
def test_lazy_results_wait_and_then_agree(grid, call, chunks, never_computing):
    with never_computing():
        lazy = call(grid.chunk(chunks))
    assert arrays(lazy)[0].chunks is not None
    xr.testing.assert_allclose(lazy.compute(), call(grid), rtol=1e-12)


@every_call
def test_results_are_labelled_and_can_be_saved(grid, call, tmp_path):
    grid = grid.rename(lat="rlat", lon="rlon").assign_coords(rotated_pole=0)
    grid = grid.assign_coords(lat=grid.rlat + grid.rlon).assign_attrs(grid_mapping="rotated_pole")
    grid.encoding = {"dtype": "int16", "scale_factor": 10.0, "_FillValue": -1}
    before = grid.copy(deep=True)
    result = call(grid)
    xr.testing.assert_identical(grid, before)
    for array in (a for a in arrays(result) if "rlat" in a.dims):
        assert array.attrs["long_name"]
        assert array.attrs["grid_mapping"] == "rotated_pole"
        assert {"lat", "rlat", "rotated_pole"} <= set(array.coords)
    result.to_netcdf(tmp_path / "result.nc")
    saved = xr.load_dataset(tmp_path / "result.nc")
    for array in arrays(result):
        xr.testing.assert_equal(saved[array.name], array)


@every_call
@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
def test_one_series_on_another_calendar(grid, call, calendar):
    time = xr.date_range("2001-01-01", periods=len(grid), calendar=calendar, use_cftime=True)
    result = arrays(call(grid[:, 0, 0].assign_coords(time=time)))[0]
    assert result.notnull().any()
    assert result["lat"] == 10


@every_call
@pytest.mark.filterwarnings("ignore:.*a return period of .* years is beyond")
@pytest.mark.filterwarnings("ignore:In . of 6 cells an amount is beyond")
@pytest.mark.filterwarnings("ignore:.*one estimate for all")
@pytest.mark.filterwarnings("ignore:.*(a tail needs ten|period is infinite|one estimate for all)")
def test_bad_cells_leave_good_ones_untouched(grid, call):
    spoilt = grid.copy(deep=True)
    spoilt[:, 1] = [np.nan, 0, 3]
    spoilt[:, 0, 1:] = 0
    spoilt[7, 0, 1], spoilt[7:9, 0, 2] = 2, [1, 5]
    first = {"lat": 0, "lon": 0}
    xr.testing.assert_allclose(call(spoilt).isel(first), call(grid).isel(first), rtol=1e-12)


def test_status_explains_each_odd_cell():
    values = np.zeros((7, 300))
    values[[0, 6]], values[1], values[4], values[3, 0], values[5, :2] = (
        rain(300),
        np.nan,
        2,
        4,
        [1, 5],
    )
    values[6, :3] = [-9999, 1e20, np.inf]
    with pytest.warns(xkcde.DataWarning, match=r"-9999, 1e\+20, inf"):
        fit = daily(values).kcde.fit()
    assert [flags(status) for status in fit["status"]] == [
        set(),
        {"all_missing"},
        {"all_dry"},
        {"one_distinct_value"},
        {"one_distinct_value"},
        {"two_distinct_values", "no_root_normal_reference"},
        {"missing_codes"},
    ]
    assert fit["n_valid"].values.tolist() == [300, 0, 300, 300, 300, 300, 297]
    assert_array_equal(
        fit.kcde.cdf([1.9, 2, 4])[:, 1:5].T, [[np.nan] * 3] * 2 + [[0, 0, 1], [0, 1, 1]]
    )
    assert_array_equal(fit.kcde.quantile(0.5)[1:5], [np.nan, np.nan, 4, 2])
    assert_array_equal(fit.kcde.cdf(0, include_dry=True)[1:3], [np.nan, 1])
    assert_array_equal(fit.kcde.simulate(1, include_dry=True)[0, 0, [1, 2, 4]], [np.nan, 0, 2])


def test_noise_is_dry_even_in_a_month_without_rain():
    values = np.where(np.arange(365) % 2, 2e-14, -2e-14)
    values[:31], values[40] = np.arange(1, 32), -0.5
    fit = daily(values).kcde.fit(group="month")
    assert fit["n_wet"].values.tolist() == [31] + [0] * 11
    assert fit["n_valid"].sum() == 365


@pytest.mark.parametrize("dtype", ["i2", "u1", "i8", "f2", "f4", ">f4", ">f8", ">i4"])
def test_any_number_type_in_read_only_strided_memory(dtype):
    whole = rain((3, 800)).round()
    values = whole.astype(dtype)[:, ::-2]
    values.flags.writeable = False
    expected = daily(whole[:, ::-2].copy())
    for call in (CALLS[name] for name in ("own cdf", "totals", "dependent", "scores")):
        xr.testing.assert_allclose(call(daily(values)), call(expected))


def test_dimensions_in_any_order_and_under_any_name(grid):
    expected = grid.kcde.quantile([0.5])
    turned = grid.transpose("lon", "time", "lat").rename(time="valid_time").kcde.quantile([0.5])
    assert turned.dims == ("quantile", "lon", "lat")
    xr.testing.assert_identical(turned.transpose(*expected.dims), expected)


def test_pooled_dimensions(grid):
    pooled = grid.kcde.fit(["time", "lon"], group="month").sel(lat=10, month=3)
    values = grid.sel(lat=10, time=grid.time.dt.month == 3).values.ravel()
    assert pooled["bandwidth"] == xr.DataArray(values).kcde.bandwidth()
    assert pooled["periods_per_year"] == 31


def test_lists_and_scalars_are_labelled_as_in_xarray(grid):
    listed, scalar = grid.kcde.cdf([1, 2]), grid.kcde.quantile(0.5)
    assert listed.dims == ("amount", "lat", "lon")
    assert (listed.attrs["units"], listed["amount"].attrs["units"]) == ("1", "mm")
    assert (scalar.dims, scalar["quantile"], scalar.attrs["units"]) == (("lat", "lon"), 0.5, "mm")
    assert grid.kcde.pdf(1).attrs["units"] == "mm-1"
    assert grid.kcde.cdf([1], group="season").dims == ("amount", "season", "lat", "lon")


@pytest.mark.parametrize(
    ("units", "threshold", "expected"),
    [("mm", "1 mm/day", 1), ("m", "0.1 inch", 0.00254), ("kg m-2 s-1", "8.64mm", 1e-4)],
)
def test_thresholds_with_units(series, units, threshold, expected):
    fit = (series * expected).assign_attrs(units=units).kcde.fit(threshold=threshold)
    assert fit.attrs["threshold"] == pytest.approx(expected)


def test_wet_means_above_the_threshold_in_float32_too():
    wet = daily(np.float32([0, 0.1, 0.2, np.nan])).kcde.wet(threshold=0.1)
    assert_allclose(wet, [np.nan, np.nan, 0.2, np.nan])


def test_seasons_by_initials_and_numbers(grid):
    winter = grid.sel(time=grid.time.dt.month.isin([11, 12, 1])).kcde.bandwidth()
    for season in ("NDJ", "ndj", [1, 11, 12], np.array([11, 12, 1])):
        xr.testing.assert_equal(grid.kcde.bandwidth(season=season), winter)


def test_time_zones_are_read_by_their_clock(series):
    local = series.assign_coords(time=series.indexes["time"].tz_localize("Asia/Tokyo"))
    if local["time"].dtype == object:
        pytest.skip("this xarray turns zoned dates into plain numbers")
    assert_array_equal(
        local.kcde.fit(group="month")["n_wet"], series.kcde.fit(group="month")["n_wet"]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.kcde.fit(kernel="gausian"), "Did you mean 'gaussian'"),
        (lambda r: r.kcde.fit(bandwidth=-1), "bandwidth=-1.*'bgk'"),
        (lambda r: r.kcde.fit(bandwidth=r), "may have only"),
        (lambda r: r.kcde.fit(threshold=-1), "threshold=-1"),
        (lambda r: r.kcde.fit(threshold="1 K"), "not those of precipitation"),
        (lambda r: r.drop_attrs().kcde.fit(threshold="1 mm"), "record has none"),
        (lambda r: r.kcde.totals("month").kcde.fit(threshold="1 mm/day"), "no fixed length"),
        (lambda r: r.kcde.fit(season="J"), "fits several months"),
        (lambda r: r.kcde.fit(season=[0]), "from 1 to 12"),
        (lambda r: r[:30].kcde.fit(season="JJA"), "no step in season"),
        (lambda r: r.kcde.fit(group="week"), "'month', 'season'"),
        (lambda r: r.kcde.fit("day"), r"Choose from \['time'"),
        (lambda r: r.kcde.fit("lat", season="JJA"), "needs the time dimension"),
        (lambda r: r[0].kcde.fit(), "Name it with dim="),
        (lambda r: r[:0].kcde.fit(), "empty"),
        (lambda r: r.assign_attrs(scale_factor=0.1).kcde.fit(), "still packed"),
        (lambda r: r.astype(str).kcde.fit(), "not numbers"),
        (lambda r: r.kcde.cdf(1, kernal="uniform"), "no option 'kernal'"),
        (lambda r: r.kcde.cdf([[1]]), "flat list"),
        (lambda r: r.kcde.cdf(r.assign_coords(lat=[0, 1])), "do not align along 'lat'"),
        (lambda r: r.kcde.cdf(r.rename(lat="y", lon="x")), "do not align"),
        (lambda r: r.kcde.quantile(95), "q=95"),
        (lambda r: r.kcde.fit().kcde.cdf(1, kernel="uniform"), "cannot be changed"),
        (lambda r: r.kcde.simulate(0), "size=0"),
        (lambda r: r.kcde.simulate(5, seed=-1), "seed=-1"),
        (lambda r: r.kcde.simulate(pd.date_range("2000", periods=9, freq="h")), "1 hour apart"),
        (lambda r: r.rename(lat="realization").kcde.simulate(5), "Rename it"),
        (lambda r: r.rename(lat="amount").kcde.cdf([5, 6]), "Rename it"),
        (lambda r: r.rename(lat="month").kcde.fit(group="month"), "Rename it"),
    ],
)
def test_bad_arguments_are_named_before_any_work(grid, call, message, never_computing):
    with never_computing(), pytest.raises((ValueError, TypeError), match=message):
        call(grid.chunk())


@pytest.mark.parametrize("prefix", real.DAILY)
def test_real_records_count_their_wet_days(prefix):
    record = real.record(prefix)
    expected = (record > 1e-12 * record.max("time")).sum("time")
    assert_array_equal(record.kcde.fit()["n_wet"], expected)


def test_a_direct_call_never_holds_the_whole_fit():
    record = daily(np.tile(rain((20, 7305)), (300, 1)).astype(np.float32))
    expected = record[:20].kcde.fit(group="season").kcde.quantile(0.9)
    tracemalloc.start()
    found = record.kcde.quantile(0.9, group="season")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < record.nbytes * 0.7
    assert_array_equal(found[:, -20:], expected)
