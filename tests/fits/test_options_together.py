"""Where options meet: storms, covariates, mapping and intervals."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import xkcde
from tests import real
from tests.studies import extremes

pytestmark = pytest.mark.filterwarnings("ignore::xkcde.DataWarning")


def gauge(name):
    rain = real.dataset("gauges_long")["pr"].sel(station=name)
    known = rain.dropna("time").time
    return rain.sel(time=slice(known[0], known[-1]))


def mm(values, time):
    return xr.DataArray(
        values, {"time": time}, ["time", "cell"][: values.ndim], attrs={"units": "mm"}
    )


def by_year(time, values):
    years = np.unique(time.year)
    return xr.DataArray(values(years), {"year": years})


def test_a_long_duration_in_a_short_season_is_not_inflated():
    rain = gauge("Hong Kong")
    level = rain.kcde.return_level(2, duration="90D", season="JJA", basis="annual", tail="pareto")
    summer = rain.where(rain.time.dt.month.isin([6, 7, 8]))
    usual = summer.rolling(time=90).sum().groupby("time.year").max().median()  # 1,091
    assert level.item() == pytest.approx(usual.item(), rel=0.15)


def test_pooled_forecast_members_give_the_level_that_half_of_them_pass():
    days = gauge("Fort Collins").sel(time=slice("1900", "1999")).convert_calendar("noleap")
    members = xr.DataArray(
        days.values.reshape(100, 365),
        {"time": days.time.values[:365]},
        ["realization", "time"],
        attrs={"units": "mm"},
    ).isel(time=slice(135, 151))
    level = members.kcde.return_level(
        2, dim=["time", "realization"], duration="10D", basis="annual", tail="pareto"
    )
    assert level.item() == pytest.approx(
        members.rolling(time=10).sum().max("time").median().item(), rel=0.2
    )


def test_scattered_gaps_do_not_raise_the_level_of_a_duration():
    rain, rng = gauge("Fort Collins"), np.random.default_rng(0)
    gappy = xr.concat(
        [rain.where(rng.random(rain.size) > 0.03) for _ in range(8)], "copy"
    ).assign_attrs(units="mm")
    how = {"duration": "30D", "tail": "pareto"}
    assert gappy.kcde.return_level(1, **how).mean().item() == pytest.approx(
        rain.kcde.return_level(1, **how).item(), rel=0.1
    )


def test_a_months_two_year_depth_is_not_passed_in_most_years():
    rain = gauge("Hong Kong")
    level = rain.kcde.return_level(
        2, duration="30D", group="month", basis="annual", tail="pareto"
    ).sel(month=6)
    totals = rain.kcde.totals("month")
    junes = totals.sel(time=totals.time.dt.month == 6).dropna("time")
    assert (junes > level).mean().item() < 0.62


def test_selecting_a_month_first_gives_the_same_level():
    fit = gauge("Fort Collins").kcde.fit(group="month", tail="pareto")
    after = fit.kcde.return_level(100, duration="10D").sel(month=7).item()
    assert fit.sel(month=7).kcde.return_level(100, duration="10D").item() == pytest.approx(
        after, rel=0.02
    )


def test_the_two_bases_differ_little_at_a_hundred_years_of_hourly_rain():
    fit = real.dataset("gauges_franconia")["pr"].isel(station=0).kcde.fit(tail="pareto")
    assert fit.kcde.return_level(100).item() == pytest.approx(
        fit.kcde.return_level(100, basis="annual").item(), rel=0.2
    )


def test_a_covariate_by_month_does_not_explode_in_silence():
    totals = (
        real.dataset("nclimdiv")["climdiv_prcp_inches"]
        .assign_attrs(units="inch")
        .kcde.totals("month")
    )
    totals = totals.sel(time=slice("1990", "2019"))
    years = by_year(totals.indexes["time"], lambda y: 1.0 * y)
    fit = totals.kcde.fit(covariate=years, group="month", tail="pareto")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        heavy = fit.kcde.quantile(0.99, at=2045)
    warned = any(issubclass(w.category, xkcde.DataWarning) for w in caught)
    assert warned or heavy.max().item() < 9300  # the wettest month ever recorded on Earth


def test_a_sparse_month_really_borrows_its_slopes():
    """All amounts double."""
    time, rng = xr.date_range("1981", "2020-12-31"), np.random.default_rng(0)
    wet = rng.random(len(time)) < np.where(time.month == 7, 0.005, 0.3)
    rain = mm(wet * rng.gamma(0.7, 8, len(time)) * 2 ** ((time.year.values - 1981) / 39), time)
    fit = rain.kcde.fit(
        covariate=by_year(time, lambda y: (y - 1981) / 39), group="month", smooth_groups=True
    )
    assert 0 < fit["n_wet"].sel(month=7) < 10
    assert fit.kcde.change(0, 1, q=0.9).sel(month=7).item() == pytest.approx(2, rel=0.3)


def test_dependence_at_one_climate_does_not_replay_the_trend_in_wet_days():
    """The days are independent given the covariate."""
    time, rng = xr.date_range("1951", "2020-12-31"), np.random.default_rng(0)
    wet = rng.random(len(time)) < 0.45 - 0.3 * (time.year.values - 1951) / 69
    rain = mm(wet * rng.gamma(0.7, 8, len(time)), time)
    fit = rain.kcde.fit(covariate=by_year(time, lambda y: (y - 1951) / 69), keep_record=True)
    spreads = [
        fit.kcde.simulate(time, at=0, realizations=10, seed=0, **how)
        .groupby("time.year")
        .sum()
        .std()
        .item()
        for how in ({"dependence": "record"}, {"include_dry": True})
    ]
    assert spreads[0] == pytest.approx(spreads[1], rel=0.35)


def test_the_interval_of_a_probability_ratio_allows_for_the_tail():
    """Amounts rise 27%; the event is a 1000-year one."""
    time, rng = xr.date_range("1951", "2020-12-31"), np.random.default_rng(0)
    shape, amounts = (len(time), 400), stats.gamma(0.7, scale=8)
    growth = np.exp(0.24 * (time.year.values - 1951) / 69)[:, None]
    rain = mm((rng.random(shape) < 0.3) * rng.gamma(0.7, 8, shape) * growth, time)
    fit = rain.kcde.fit(
        covariate=by_year(time, lambda y: (y - 1951) / 69), tail="pareto", keep_record=False
    )
    event = amounts.isf(1 / (0.3 * 365.25 * 1000)) * np.exp(0.24)
    truth = amounts.sf(event / np.exp(0.24)) / amounts.sf(event)
    lower, _, upper = fit.kcde.change(0, 1, amount=event, confidence=0.9).transpose("bound", ...)
    assert ((lower <= truth) & (truth <= upper)).where(upper.notnull()).mean().item() > 0.84


def test_mapping_keeps_a_drought_below_the_observed_minimum():
    """With ref = hist there is no bias, so the future must come back as it is."""
    months = (
        real.dataset("nclimdiv")["climdiv_prcp_inches"].assign_attrs(units="inch").isel(instance=0)
    )
    past = months.sel(time=slice("1961", "1990")).kcde.totals("year")
    future = (0.7 * past).assign_attrs(past.attrs)
    adjusted = future.kcde.map_quantiles(ref=past, hist=past, keep_change=True, seed=0)
    assert adjusted.min().item() == pytest.approx(future.min().item(), rel=0.1)


def test_mapping_a_record_onto_itself_leaves_its_driest_years():
    months = (
        real.dataset("nclimdiv")["climdiv_prcp_inches"]
        .assign_attrs(units="inch")
        .isel(instance=slice(0, 344, 20))
    )
    years = months.kcde.totals("year")
    same = years.kcde.map_quantiles(ref=years, hist=years, keep_change=False, seed=0)
    assert abs(same / years - 1).max().item() < 0.05


def test_mapping_by_month_leaves_a_dry_season_dry():
    """July and August never rain in either record."""
    time, rng = xr.date_range("1981", "2010-12-31"), np.random.default_rng(0)
    chance = np.where(time.month.isin([7, 8]), 0, 0.3)
    ref, hist = (
        mm((rng.random(len(time)) < chance) * rng.gamma(0.7, 8, len(time)), time) for _ in range(2)
    )
    assert hist.kcde.map_quantiles(ref=ref, hist=hist, group="month", seed=0).notnull().all()


def test_borrowing_keeps_the_number_of_rare_wet_days():
    rain = gauge("Fort Collins").sel(time=slice("1990", "1999"))
    chance = rain.kcde.sf(20, include_dry=True, group="dayofyear", threshold=20).mean()
    assert chance.item() == pytest.approx((rain > 20).mean().item(), rel=0.15)


def test_intervals_of_sparse_months_cover_or_warn():
    """Five years, 3% of days wet."""
    time, rng = xr.date_range("1981", "1985-12-31"), np.random.default_rng(0)
    shape = len(time), 400
    rain = mm((rng.random(shape) < 0.03) * rng.gamma(0.7, 8, shape), time)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lower, _, upper = rain.kcde.quantile(0.99, group="month", confidence=0.9).transpose(
            "bound", ...
        )
    truth = stats.gamma.ppf(0.99, 0.7, scale=8)
    covered = ((lower <= truth) & (truth <= upper)).where(upper.notnull()).mean().item()
    assert covered > 0.8 or any(issubclass(w.category, xkcde.DataWarning) for w in caught)


def test_the_bounds_of_a_quantile_rise_with_its_level_and_are_not_negative():
    """Three-year records by month."""
    rain, levels = gauge("Hong Kong"), np.linspace(0.5, 0.995, 100)
    for first in range(1990, 2020, 3):
        part = rain.sel(time=slice(str(first), str(first + 2)))
        bounds = part.kcde.quantile(
            levels, group="month", tail="pareto", include_dry=True, confidence=0.9
        )
        assert bounds.min().item() >= 0
        assert (bounds >= 0.95 * bounds.shift(quantile=1).fillna(0)).all(), first


def test_pooling_copies_of_one_cell_does_not_narrow_an_interval():
    cell = real.dataset("chirps")["precip"][1:, 4, 5]
    how = {"amount": "20 mm", "include_dry": True, "confidence": 0.9}
    alone = cell.kcde.sf(**how)
    pooled = cell.expand_dims(copy=50).kcde.sf(**how, dim=["time", "copy"])
    assert np.ptp(pooled.values) > 0.8 * np.ptp(alone.values)


def test_a_bare_amount_with_a_duration_on_a_record_in_inches():
    fit = (gauge("Miami") / 25.4).assign_attrs(units="inch").kcde.fit(tail="pareto")
    with pytest.raises(ValueError, match="mm"):
        fit.kcde.return_period(8, duration="1D")


def test_keeping_each_months_change_does_not_reverse_the_years_in_silence():
    """At Amos the model's mean rises 2% and its 99th percentile 17%."""
    past = {"time": slice("1981", "2010")}
    ref, model = (real.dataset(name)["pr"].sel(location="Amos") for name in ("ahccd", "cmip5"))
    hist, future = model.sel(past), model.sel(time=slice("2071", None))
    how = {"ref": ref.sel(past), "hist": hist, "keep_change": True, "group": "month", "seed": 0}
    with pytest.warns(xkcde.DataWarning, match="cannot both be kept"):
        before, after = (each.kcde.map_quantiles(**how) for each in (hist, future))
    assert abs(after.mean() / before.mean() - future.mean() / hist.mean()) < 0.12


def test_spi_of_a_wet_month_in_a_dry_season():
    """Two wet Julys in the calibration."""
    time = xr.date_range("1981", "2020-12", freq="MS")
    monthly = mm(np.random.default_rng(0).gamma(6, 12, len(time)) * (time.month != 7), time)
    monthly.loc[["1985-07-01", "1986-07-01", "2015-07-01"]] = [3.0, 3.2, 25.0]
    assert 2 < monthly.kcde.spi(1, calibration=(1981, 2010)).loc["2015-07-01"].item() <= 8.21


def test_a_compact_fit_notices_masked_dry_days_as_the_exact_fit_does():
    rng, dates = np.random.default_rng(0), xr.date_range("2000", periods=1826)
    values = np.where(rng.random(len(dates)) < 0.8, rng.gamma(0.8, 8, len(dates)), np.nan)
    record = xr.DataArray(values, {"time": dates}, attrs={"units": "mm"})
    exact, compact = record.kcde.fit(), record.kcde.fit(compact=True)
    assert float(compact["n_years"]) == pytest.approx(float(exact["n_years"]), rel=0.01)
    assert int(compact["status"]) == int(exact["status"])


@pytest.mark.parametrize("network", ["ireland", "korea", "colorado"])
def test_two_year_levels_of_real_networks_are_passed_every_second_year(network):
    for case, passed in extremes.passed_by_two_year_levels(network, every=8).items():
        assert ((passed > 0.39) & (passed < 0.61)).all(), case


def test_a_given_bandwidth_serves_a_cell_that_is_dry_until_an_update():
    record = xkcde.synthetic.crete(end=1981).isel(latitude=0, longitude=0)
    record = record.where(record.time.dt.year > 1979, 0)
    early = record.sel(time="1979").kcde.fit(compact=True, bandwidth=0.5)
    updated = early.kcde.update(record.sel(time=slice("1980", None)))
    whole = record.kcde.fit(compact=True, bandwidth=0.5)
    assert updated.kcde.quantile(0.9).item() == pytest.approx(whole.kcde.quantile(0.9).item())
