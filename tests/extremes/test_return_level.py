"""Return levels and return periods."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

import xkcde
from tests import real
from tests.references import daily, dated, rain, twenty_years
from tests.studies import extremes

TAIL = {"tail": "pareto"}


@pytest.mark.parametrize(
    ("period", "options", "years"),
    [
        ("day", {}, 20),
        ("day", {"season": "ONDJFM"}, 20),
        ("day", {"group": "month"}, 20),
        ("week", {}, 20),
        ("month", {"group": "season"}, 20),
        ("year", {}, 20),
    ],
)
def test_return_levels_use_the_fits_own_rate(period, options, years):
    totals = daily(rain(7305)).kcde.totals(period, min_coverage=0)
    fit = totals.kcde.fit(**options)
    exceedances = fit.kcde.sf(fit.kcde.return_level(5, tail=options.get("tail"))) * fit["n_wet"]
    assert_allclose(exceedances, years / 5, rtol=2e-3)


def test_a_record_of_one_season_has_that_seasons_rate():
    record = daily(rain(7305))
    selected = record.kcde.totals("day", season="JJA").kcde.return_level(10)
    assert selected.item() == pytest.approx(record.kcde.return_level(10, season="JJA").item())


def test_return_levels_say_what_they_cannot_do(series):
    with pytest.warns(xkcde.DataWarning, match="beyond the record is NaN.*ten wet values"):
        levels = series.where(series > 28, 0).kcde.return_level([2, 100])
    assert levels.isnull().values.tolist() == [False, True]
    with pytest.raises(ValueError, match="no dates"):
        xr.DataArray(series.values).kcde.return_level(2)
    with pytest.raises(ValueError, match="keep_record=True"):
        series.kcde.fit().kcde.return_level(2, confidence=0.9)
    with pytest.raises(ValueError, match="confidence=90"):
        series.kcde.return_level(2, confidence=90)


def test_each_groups_interval_is_that_of_its_own_months(grid):
    how = {"confidence": 0.8, "tail": None}  # the groups would share a tail
    grouped = grid.kcde.return_level([0.5, 1], group="season", **how)
    assert grouped.dims == ("return_period", "bound", "season", "lat", "lon")
    assert (grouped.diff("bound") > 0).all()
    assert_allclose(
        grouped.sel(season="JJA"), grid.kcde.return_level([0.5, 1], season="JJA", **how)
    )


def test_an_interval_below_the_tail_is_that_of_refitting_resampled_years():
    years = twenty_years()[:7300].values.reshape(20, 365)
    years = years * np.random.default_rng(0).lognormal(0, 0.3, (20, 1))
    picks = np.random.default_rng(1).integers(20, size=(1000, 20))
    refitted = np.quantile(years[picks].reshape(1000, -1), 1 - 1 / 36.5, axis=1)
    found = daily(years.ravel()).kcde.return_level(0.1, confidence=0.9)
    assert_allclose(found[[0, 2]], np.quantile(refitted, [0.05, 0.95]), rtol=0.03)


@pytest.mark.parametrize("name", extremes.DAILY_MODELS)
@pytest.mark.parametrize("growth", [None, 1.2])
def test_the_interval_of_the_100_year_day_covers(name, growth):
    found = extremes.from_days(extremes.DAILY_MODELS[name], seed=3, records=300, growth=growth)
    assert 0.85 <= found["coverage"] <= 0.97


@pytest.mark.parametrize("how", [{"basis": "annual"}, {"duration": "1D"}])
def test_the_100_year_day_of_a_monsoon_is_one_number(how):
    fit = real.record("network_korea").sel(time=slice("2006", None)).kcde.fit(**TAIL)
    ratios = fit.kcde.return_level(100, **how) / fit.kcde.return_level(100)
    assert ratios.median().item() == pytest.approx(1, abs=0.03)


def test_a_level_is_the_fits_quantile_but_for_the_allowance():
    """SciPy's Pareto has the shape plus 1 / k, for k excesses."""
    fit = twenty_years().kcde.fit(**TAIL)
    start, scale, shape = (fit[f"tail_{name}"].item() for name in ("start", "scale", "shape"))
    a_year = (fit.kcde.sf(start) * fit["n_wet"] / fit["n_years"]).item()
    expected = stats.genpareto.isf(1 / (100 * a_year), shape + 1 / 160, start, scale)
    assert fit.kcde.return_level(100).item() == pytest.approx(expected)


@pytest.mark.parametrize("shape", [0, 0.1, 0.15])
def test_the_100_year_level_of_41_annual_maxima(shape):
    found = extremes.from_annual_maxima(shape, seed=4)
    assert abs(found["median error"]) < 0.08
    assert found["coverage"] >= 0.85


def test_annual_maxima_however_they_were_made():
    record = twenty_years()
    by_date = record.resample(time="YS").max(keep_attrs=True)
    expected = by_date.kcde.return_level(100, **TAIL)
    at_their_dates = record[record.groupby("time.year") == record.groupby("time.year").max()]
    for maxima in (record.groupby("time.year").max(), at_their_dates):
        assert_allclose(maxima.kcde.return_level(100, **TAIL), expected)
    assert_allclose(by_date.kcde.return_level(100, basis="annual", **TAIL), expected)
    assert record.kcde.return_period(by_date, **TAIL).sizes == by_date.sizes


def test_design_rainfall_on_held_out_years_of_long_gauges():
    exceeded, losses = extremes.design_rainfall("gauges_long", splits=30, seed=1)
    assert ((exceeded.loc[[2, 10]] > 0.8) & (exceeded.loc[[2, 10]] < 1.25)).all(axis=None)
    assert losses.loc["xkcde", "10 and 50"] <= 0.97


@pytest.mark.parametrize("days", [1, 5])
def test_a_storm_counts_once(days):
    time = pd.date_range("1801", "2200-12-31")
    record = dated(signal.lfilter([1], [1, -0.6], rain(len(time), wet=0.1)).round(1), time)
    maxima = record.to_series().rolling(days).sum().groupby(time.year).max()
    levels = record.kcde.return_level([2, 10], duration=f"{days}D", basis="annual")
    assert_allclose(levels, maxima.quantile([0.5, 0.9]), rtol=0.03)
    counted = record.kcde.return_level(-1 / np.log([0.5, 0.9]), duration=f"{days}D")
    assert_allclose(counted, levels, rtol=0.005)  # the count of storms is nearly a Poisson's
    if days == 1:
        assert_allclose(record.kcde.return_level([2, 10], basis="annual"), levels)


def test_durations_give_labelled_depths_from_records_and_fits(grid, tmp_path):
    how = {"duration": ["1D", "3D"], "basis": "annual", "confidence": 0.9}
    levels = grid.kcde.return_level([10, 100], **how, **TAIL)
    assert levels.dims == ("return_period", "duration", "bound", "lat", "lon")
    assert levels["duration"].values.tolist() == ["1D", "3D"]
    (grid / 86400).assign_attrs(units="kg m-2 s-1").kcde.fit(**TAIL).to_netcdf(tmp_path / "fit.nc")
    of_flux = xr.load_dataset(tmp_path / "fit.nc").kcde.return_level([10, 100], **how)
    assert of_flux.attrs["units"] == "mm"
    xr.testing.assert_allclose(of_flux, levels, rtol=1e-4)
    one = grid.kcde.return_level(10, **how | {"duration": "72h"}, **TAIL)
    assert (one.dims, one["duration"]) == (("bound", "lat", "lon"), "72h")
    assert_allclose(one, levels.sel(return_period=10, duration="3D"))


@pytest.mark.parametrize("prefix", ["gauges_franconia", "chirps"])
def test_levels_never_fall(prefix):
    record = real.record(prefix)[:, :2]
    durations = [f"{n}{'h' if 'franconia' in prefix else 'D'}" for n in (1, 2, 3, 5, 6, 7, 12, 24)]
    how = {"basis": "annual", "confidence": 0.9}
    fit = record.kcde.fit(**TAIL)
    levels = fit.kcde.return_level(np.geomspace(1.01, 1e4, 20), duration=durations, **how)
    for dim in ("return_period", "duration", "bound"):
        assert (levels.diff(dim) >= 0).all()
    alone = fit.kcde.return_level(levels["return_period"], duration=durations[4], **how)
    assert_allclose(alone, levels.isel(duration=4))


@pytest.mark.parametrize("basis", ["exceedances", "annual"])
@pytest.mark.parametrize("duration", [None, "2D", ["1D", "5D"]], ids=str)
@pytest.mark.parametrize("group", [None, "season"])
def test_return_period_inverts_return_level(grid, basis, duration, group):
    fit, how = grid.kcde.fit(group=group, **TAIL), {"basis": basis, "duration": duration}
    levels = fit.kcde.return_level([1.5, 20, 500], **how).rename(return_period="asked")
    periods = fit.kcde.return_period(levels, **how)
    assert periods.dims == levels.dims
    assert_allclose(periods / levels["asked"], 1, rtol=1e-6)


def test_the_interval_of_a_period_inverts_that_of_a_level(series):
    how = {"confidence": 0.9, **TAIL}
    lower, _, upper = series.kcde.return_level(20, **how).values
    assert series.kcde.return_period(lower, **how).sel(bound="upper") == pytest.approx(20, rel=1e-3)
    assert series.kcde.return_period(upper, **how).sel(bound="lower") == pytest.approx(20, rel=1e-3)


def test_each_days_rarity_in_its_own_cell_and_month(grid):
    fit = grid.kcde.fit(group="month", **TAIL)
    found = fit.kcde.return_period(grid)
    assert (found.dims, found.attrs["units"]) == (grid.dims, "year")
    wet_a_year = (fit["n_wet"] / fit["n_years"]).sel(month=grid.time.dt.month)
    allowed = fit["tail_shape"] + 1 / fit["tail_scale_count"]
    with_allowance = fit.drop_vars("checksum").assign(tail_shape=allowed)
    assert_allclose(found, 1 / (with_allowance.kcde.sf(grid) * wet_a_year))
    xr.testing.assert_identical(grid.kcde.return_period(group="month", **TAIL), found)


def test_the_rarity_of_each_days_sum(grid):
    rates = grid.assign_attrs(units="mm/day")
    fit = rates.kcde.fit(**TAIL)
    found = rates.kcde.return_period(duration=["1D", "3D"], **TAIL)
    assert found.dims == ("duration", *grid.dims)
    sums = rates.rolling(time=3).sum().clip(0).assign_attrs(rates.attrs)
    wet = sums > 1e-9
    assert_allclose(fit.kcde.return_period(sums, duration="3D").where(wet), found[1].where(wet))
    assert fit.kcde.return_period("5 cm", duration="3D")["amount"] == 50
    with pytest.raises(ValueError, match="stand alone.*rolling"):
        fit.kcde.return_period(rates, duration="3D")


def test_an_infinite_period_says_why(series):
    for record, amount in ((series, 500), (0 * series, 1)):
        with pytest.warns(xkcde.DataWarning, match="this series.*infinite.*never wet"):
            assert record.kcde.return_period(amount, tail=None) == np.inf
    assert np.isfinite(series.kcde.return_period()).all()


def test_gaps_seasons_and_members_join_no_steps_that_are_apart():
    record = twenty_years(wet=0.01) / 100
    is_edge = record.time.dt.strftime("%m-%d").isin(["06-01", "08-31"])
    summers = record.where(~is_edge, 100 + np.arange(len(record)) / 1000)
    for options in ({"season": "JJA"}, {"season": "JJA", "dim": ["member", "time"]}):
        members = summers.expand_dims(member=2).assign_attrs(units="mm")
        assert 100 < members.kcde.return_level(2, duration="2D", **options).max() < 110
    whole = twenty_years()
    gappy = whole.where(whole.time.dt.year % 2 == 0)
    how = {"duration": "3D", **TAIL}
    assert_allclose(
        gappy.kcde.return_level(10, **how),
        gappy.dropna("time").kcde.return_level(10, **how),
        rtol=1e-3,
    )
    with pytest.warns(xkcde.DataWarning, match="source='events'|NaN"):
        assert whole[whole > 0].kcde.return_level(10, **how).isnull()
    masked = whole[whole > 0].kcde.totals("day", source="events").kcde.return_level(10, **how)
    assert_allclose(masked, whole.kcde.return_level(10, **how), rtol=0.05)


def test_durations_of_months():
    months = twenty_years().kcde.totals("month")
    level = months.kcde.return_level(2, duration="3 months", basis="annual", **TAIL)
    maxima = months.rolling(time=3).sum().groupby("time.year").max()
    assert_allclose(level, maxima.median(), rtol=0.05)


def test_a_fit_without_its_record_says_what_it_lacks(series):
    fit = series.kcde.fit()
    with pytest.raises(ValueError, match="duration= needs the record.*keep_record=True"):
        fit.kcde.return_level(2, duration="2D")
    hours = series.assign_coords(time=xr.date_range("2001", periods=len(series), freq="h"))
    with pytest.raises(ValueError, match="basis='annual' needs the record.*keep_record=True"):
        hours.kcde.fit().kcde.return_level(2, basis="annual")
    annual = fit.kcde.return_level(2, basis="annual")
    assert_allclose(annual, fit.kcde.return_level(1 / np.log(2)), rtol=1e-3)
    kept = series.kcde.fit(keep_record=True).kcde.return_level(2, duration="2D")
    assert_array_equal(kept, series.kcde.return_level(2, duration="2D"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.kcde.return_level(10, duration="36h"), "no whole number.*1 day"),
        (lambda r: r.kcde.return_level(10, duration=3), "duration=3 is not valid.*'3D'"),
        (lambda r: r.kcde.return_level(10, duration="3"), "duration='3' is"),
        (lambda r: r.kcde.return_level(10, duration=[]), "flat list"),
        (lambda r: r.kcde.return_level(1, basis="annual"), "more than 1 years"),
        (lambda r: r.kcde.return_level(10, basis="anual"), "Did you mean 'annual'"),
        (lambda r: r.drop_attrs().kcde.return_level(2, duration="1D"), "depths in mm.*units="),
        (lambda r: r.kcde.return_period("9 mm/day", duration="3D"), "Use units like 'mm'"),
        (lambda r: r.kcde.fit().kcde.return_period(), "A fit needs amounts"),
    ],
)
def test_bad_arguments_are_named_before_any_work(grid, call, message, never_computing):
    with never_computing(), pytest.raises((ValueError, TypeError), match=message):
        call(grid.chunk())


def test_days_laid_out_by_year_are_no_annual_maxima():
    table = xr.DataArray(rain((20, 365)), {"year": np.arange(1991, 2011)}, ["year", "day"])
    with pytest.raises(ValueError, match="no dates"):
        table.kcde.return_level(10, dim=["year", "day"])
