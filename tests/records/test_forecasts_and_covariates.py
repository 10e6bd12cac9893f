"""Lead times, moving sums, yearly values and covariates are read for what they are."""

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xkcde
from tests.helpers import mm, record
from tests.references import rain

MONTHS = pd.date_range("1950", "2011-12", freq="MS")


def index_at(dates):
    return xr.DataArray(np.random.default_rng(9).normal(size=len(dates)), {"time": dates})


def slope(daily, index):
    return daily.kcde.fit(covariate=index)["amount_slope"].item()


@pytest.mark.parametrize(
    ("freq", "stamp"),
    [
        *((freq, "start") for freq in ("YS-OCT", "YS-JUL", "QS-DEC", "6MS", "5YS", "7D")),
        *((freq, "end") for freq in ("YS", "YS-OCT", "QS")),
        ("QS-DEC", "middle"),
    ],
)
def test_a_covariate_holds_over_its_own_interval(freq, stamp):
    edges, daily = pd.date_range("1975", "2021", freq=freq), record()
    index = index_at(edges[:-1])
    each_day = index.reindex(time=daily.time, method="ffill")
    stamps = {
        "start": edges,
        "end": edges[1:] - pd.Timedelta("1D"),
        "middle": edges + pd.Timedelta("45D"),
    }
    index = index.assign_coords(time=stamps[stamp][: index.size])
    assert slope(daily, index) == pytest.approx(slope(daily, each_day))


def test_a_covariate_stamped_in_july_may_be_of_either_year():
    dates = pd.DatetimeIndex([f"{year}-07-01" for year in range(1981, 2011)])
    with pytest.raises(ValueError, match="middle or the start"):
        slope(record(), index_at(dates))
    found = slope(record(), index_at(dates).groupby("time.year").mean())
    assert found == slope(record(), index_at(pd.date_range("1981", "2010", freq="YS")))


@pytest.mark.parametrize("code", [-99.99, -9.9, 999, 1e20])
def test_a_covariates_codes_are_missing_as_the_record_may_be(code):
    index, daily = index_at(MONTHS), record()
    coded = index.where(index.time.dt.year != 2010, code)
    with pytest.warns(match="code for no value"), pytest.raises(ValueError, match="value for 365"):
        slope(daily, coded)
    daily = daily.where(daily.time.dt.year != 2010)
    with pytest.warns(xkcde.DataWarning, match="code for no value"):
        assert slope(daily, coded) == pytest.approx(slope(daily, index))


@pytest.mark.parametrize("lazily", [False, True])
def test_a_covariate_may_be_missing_where_the_record_is(lazily):
    index, daily = index_at(MONTHS), record()
    gappy, daily = (each.where(each.time.dt.year > 1984) for each in (index, daily))
    fit = (daily.chunk() if lazily else daily).kcde.fit(covariate=gappy).compute()
    expected = daily.kcde.fit(covariate=index)
    xr.testing.assert_allclose(fit.kcde.cdf(daily, at=gappy), expected.kcde.cdf(daily, at=index))


def test_at_keeps_the_covariates_units():
    kelvin = xr.DataArray(
        np.linspace(287, 288, 30), {"year": range(1981, 2011)}, attrs={"units": "K"}
    )
    fit, quantity = record().kcde.fit(covariate=kelvin), pint.UnitRegistry().Quantity
    xr.testing.assert_allclose(
        *(fit.kcde.quantile(0.9, at=at) for at in (quantity(14.35, "degC"), 287.5))
    )
    with pytest.raises(ValueError, match="cannot be converted"):
        fit.kcde.quantile(0.9, at=quantity(3, "m"))
    with pytest.raises(ValueError, match="the covariate had 'K'"):
        fit.kcde.quantile(0.9, at=kelvin.assign_attrs(units="degF"))


@pytest.mark.parametrize("close", [("1981-12-20", "1982-01-19"), ("1981-12-31", "1982-01-01")])
def test_annual_maxima_at_their_own_dates(close):
    years, rng = pd.date_range("1971", periods=40, freq="YS"), np.random.default_rng(0)
    dates = years + pd.to_timedelta(rng.integers(90, 270, 40), "D")
    maxima = mm(xr.DataArray(rng.gumbel(40, 10, 40), {"time": years}))
    dated = maxima.assign_coords(time=pd.DatetimeIndex([*dates[:10], *close, *dates[12:]]))
    assert_allclose(*(each.kcde.return_level([2, 50], tail="pareto") for each in (dated, maxima)))


def test_annual_maxima_pooled_over_members():
    maxima = record(member=10).groupby("time.year").max()
    level = maxima.kcde.return_level(10, dim=["year", "member"], basis="annual", tail="pareto")
    assert level.item() == pytest.approx(np.quantile(maxima, 0.9), rel=0.05)


def test_the_notes_of_totals_do_not_outlive_a_resample():
    kept = record().kcde.totals("month").resample(time="YS").max(keep_attrs=True)
    assert_allclose(
        *(each.kcde.return_level(100, tail="pareto") for each in (kept, mm(kept.drop_attrs())))
    )


def hindcasts(lead, start="time", calendar="standard"):
    coords = {
        start: xr.date_range("1991", periods=20, freq="YS", calendar=calendar),
        lead: pd.to_timedelta(np.arange(59), "D"),
    }
    return mm(xr.DataArray(rain((20, 59, 5)), coords, (start, lead, "number")))


@pytest.mark.parametrize(
    "names", [("step",), ("prediction_timedelta", "init"), ("lead", "time", "noleap")]
)
def test_a_lead_time_is_time(names):
    runs = hindcasts(*names)
    januaries = runs.kcde.totals("month").isel(time=slice(None, None, 12))
    assert_allclose(januaries, runs[:, :31].sum(names[0]))
    fit = runs.kcde.fit(dim=runs.dims)
    assert fit["n_years"].item() == pytest.approx(100, rel=0.01)
    observed = record(seed=1)
    for hist, how in ((fit, {}), (runs, {"dim": runs.dims})):
        adjusted = runs.kcde.map_quantiles(ref=observed, hist=hist, seed=0, **how)
        assert adjusted.mean().item() == pytest.approx(observed.mean().item(), rel=0.1)


def test_forecasts_that_overlap_are_not_summed():
    coords = {
        "time": pd.date_range("2020", periods=20, freq="12h"),
        "lead": pd.to_timedelta([6, 12, 18], "h"),
    }
    runs = mm(
        xr.DataArray(
            np.resize([1.0, 0.5, 2.0, 0.5, 1.0], (20, 3)), coords, name="total_precipitation_6hr"
        )
    )
    with pytest.raises(ValueError, match="same time"):
        runs.kcde.totals("day")
    assert runs[:, :2].kcde.totals("day")[0] == runs[:2, :2].sum()


@pytest.mark.parametrize(("freq", "window"), [("6h", 4), ("h", 24), ("D", 5)])
def test_moving_sums_are_found_without_bounds(freq, window):
    amounts = record("2000", "2002", freq, wet=0.3 / window, cell=3).round(1)
    sums = mm(amounts.rolling(time=window).sum())
    with pytest.raises(ValueError, match=f"By its values.*sums of {window} steps"):
        sums.kcde.totals("month")
    sums.kcde.totals("month", source="amount")
    shared_out = amounts[::window].reindex_like(amounts, method="ffill")
    assert shared_out.kcde.totals("month").attrs["kcde_source"] == "amount"


def test_moving_sums_are_found_by_name():
    amounts = record("2000", "2002", "6h")
    sums = mm(amounts.rolling(time=4).sum().shift(time=1)).rename("total_precipitation_24hr")
    with pytest.raises(ValueError, match=r"By its name.*slice\(None, None, 4\)"):
        sums.kcde.totals("day")
    daily = sums.isel(time=slice(None, None, 4)).kcde.totals("day", stamp="end")
    expected = amounts.kcde.totals("day").sel(time="2001")
    assert_allclose(daily.sel(time="2001"), expected, atol=1e-12)


@pytest.mark.parametrize("as_coordinate", [False, True])
def test_a_file_that_names_each_periods_start(as_coordinate):
    ends = pd.date_range("2020-10-31", periods=19, freq="10min")
    radar = mm(xr.DataArray(5.0 * (ends == "2020-10-31 01:00"), {"valid_time": ends})).to_dataset(
        name="rain"
    )
    radar["start_time"] = "valid_time", ends - pd.Timedelta("10min")
    radar = radar.set_coords("start_time")["rain"] if as_coordinate else radar
    assert radar.kcde.totals("1h").sel(time="2020-10-31 00:00") == 5


def test_a_grid_mapping_with_a_dimension_of_its_own():
    grid = record(end="1982", y=2, x=2).assign_attrs(grid_mapping="crs").to_dataset()
    grid["crs"] = "crs", [3], {"grid_mapping_name": "latitude_longitude"}
    assert grid.kcde.totals("month")["crs"].attrs["grid_mapping_name"] == "latitude_longitude"


@pytest.mark.parametrize("offset", ["9h", "-3h", pd.Timedelta("30h")])
@pytest.mark.parametrize(("period", "rule"), [("day", "24h"), ("6h", "6h"), ("5D", "120h")])
def test_an_offset_is_as_in_resample(period, rule, offset):
    hourly = record("2018-11-01", "2018-12-31", "h")
    expected = hourly.resample(time=rule, offset=offset).sum()
    found = hourly.chunk(time=100).kcde.totals(period, offset=offset, min_coverage=0)
    assert_array_equal(found.time, expected.time)
    assert_allclose(found, expected)


def test_an_offset_of_months_and_of_odd_stamps():
    hourly = record("2018-11-01 00:50", "2019-01-31", "h")
    month = hourly.kcde.totals("month", stamp="end", offset="50min").sel(time="2018-12-01 00:50")
    assert_allclose(month, hourly.sel(time=slice("2018-12-01 01:50", "2019-01-01 00:50")).sum())
    with pytest.raises(ValueError, match="offset=9 is not valid"):
        hourly.kcde.totals("day", offset=9)


def test_mapping_pools_members_and_takes_the_options_that_a_fit_has():
    observed, model = record(seed=1), record(seed=2, wet=0.7, member=3)
    how = {"ref": observed, "group": "month", "threshold": "0.5 mm", "seed": 0}
    fit = model.kcde.fit(dim=["time", "member"], group="month", transform="power", threshold=0.5)
    expected = model.kcde.map_quantiles(hist=fit, **how)
    for dim in ("member", ["time", "member"]):
        xr.testing.assert_allclose(model.kcde.map_quantiles(hist=model, dim=dim, **how), expected)
    with pytest.raises(TypeError, match="group cannot be changed"):
        model.kcde.map_quantiles(hist=fit, **how | {"group": "season"})


def test_the_same_cells_in_another_order_are_aligned():
    model = record(end="1990", lat=3).assign_coords(lat=[10.0, 11.0, 12.0])
    observed, order = mm(model * model.lat), {"lat": [2, 0, 1]}
    xr.testing.assert_identical(
        *(
            model.kcde.map_quantiles(ref=ref, hist=model, seed=0)
            for ref in (observed, observed[order])
        )
    )
    fit = observed.kcde.fit(keep_record=True)
    xr.testing.assert_identical(
        *(
            each.kcde.return_period(observed.max("time"), duration="2D")
            for each in (fit, fit.isel(order))
        )
    )


@pytest.mark.parametrize("kind", ["period[M]", "timestamp[us][pyarrow]"])
def test_the_dates_of_pandas(kind):
    monthly = mm(record().resample(time="MS").sum())
    other = monthly.assign_coords(time=monthly.time.to_index().astype(kind))
    assert_allclose(other.kcde.spi(3), monthly.kcde.spi(3))
    assert_allclose(other.kcde.totals("year"), monthly.kcde.totals("year"))


@pytest.mark.skipif(
    not (hasattr(np.dtypes, "StringDType") and hasattr(xr.indexes, "NDPointIndex")),
    reason="This NumPy or xarray is older than these types.",
)
def test_numpy_strings_and_an_index_of_points():
    numbers = np.arange(6.0).reshape(2, 3)
    names = np.array(["a", "b", "c"], np.dtypes.StringDType())
    plain = record(end="1985", y=2, x=3)
    grid = plain.assign_coords(
        lat=(("y", "x"), numbers), lon=(("y", "x"), numbers**2), name=("x", names)
    )
    grid = grid.set_xindex(("lat", "lon"), xr.indexes.NDPointIndex)
    assert_array_equal(grid.kcde.totals("month"), plain.kcde.totals("month"))
    assert_array_equal(grid.kcde.fit().kcde.cdf(grid.copy()), plain.kcde.fit().kcde.cdf(plain))
