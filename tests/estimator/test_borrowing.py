"""Months and seasons that borrow from one another."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from tests import real
from tests.references import daily, flags, rain
from tests.studies import seasons
from tests.studies.seasons import SMOOTH, as_record, held_out, monsoon, whole_years
from xkcde.estimator import cycles as process


def test_the_smoother_is_the_textbook_gaussian_process():
    rng = np.random.default_rng(0)
    places = np.array([0.5, 1.5, 2.5, 3.5, 8.5, 9.5, 10.5, 11.5])
    estimates, variances = rng.normal(1, 0.3, 8), rng.uniform(0.01, 0.1, 8)
    priors = np.moveaxis(process._priors(abs(places[:, None] - places)), 2, 0)
    centred = estimates - estimates.mean()
    totals = priors + np.diag(variances)
    likelihoods = [stats.multivariate_normal(cov=each).pdf(centred) for each in totals]
    expected = np.average(priors @ np.linalg.inv(totals) @ centred, 0, likelihoods)
    found = process.smooth(estimates[None], process.Noise(variances[None], np.ones(1)), places)
    assert_allclose(found[0], expected + estimates.mean(), atol=1e-5)


def test_monthly_totals_of_real_years_beat_the_gamma():
    cells = [*whole_years("gauges_long", "month"), *list(whole_years("nclimdiv", "month"))[::25]]
    ratios = held_out(cells, 30)
    assert stats.gmean(ratios["smoothed"]) < 0.44
    assert (ratios["smoothed"] < ratios["gamma"] + 0.05).all()


def test_ten_years_of_real_days_have_half_the_error_of_the_staircase():
    ratios = held_out([*whole_years("gauges_long"), *whole_years("ahccd_stations")], 10, splits=10)
    assert stats.gmean(ratios["smoothed"]) < 0.57
    assert ratios["smoothed"].max() < 0.95


def test_sharp_seasons_come_to_no_harm():
    assert held_out([monsoon(seed=11)], 10)["smoothed"].max() < 1.05
    assert held_out(list(whole_years("era5_daily_ntoum"))[:2], 10)["smoothed"].mean() < 1.05


def test_a_month_that_is_always_dry_stays_dry():
    record = as_record(monsoon(10)[None])[0]
    for how in (SMOOTH, {"group": "dayofyear"}):
        drawn = record.kcde.simulate(record.time, seed=0, include_dry=True, **how)[0]
        assert (drawn[drawn.time.dt.month == 1] == 0).all()
        assert (drawn[drawn.time.dt.month == 2] > 0).any()
    assert flags(record.kcde.fit(**SMOOTH)["status"].sel(month=1)) == {"all_dry"}


def test_with_many_years_each_month_keeps_its_own_shape():
    by_year = monsoon(400)
    amounts = np.linspace(0, 80, 81)
    record = as_record(by_year[None, :300])[0]
    error = record.kcde.cdf(amounts, **SMOOTH) - record.kcde.ecdf(amounts, group="month")
    assert abs(error.sel(month=[6, 7, 8, 9])).max() < 0.015


@pytest.mark.parametrize("group", ["month", "season"])
@pytest.mark.parametrize(
    "options",
    [{}, {"tail": "pareto"}, {"threshold": 1.1, "kernel": "gaussian"}, {"bandwidth": "bgk"}],
)
def test_the_estimate_is_a_distribution_in_which_the_record_is_possible(series, group, options):
    series = series.astype(np.float32)
    fit = series.kcde.fit(group=group, smooth_groups=True, **options)
    levels = xr.DataArray([0.01, 0.3, 0.9, 0.999], dims="level")
    amounts = fit.kcde.quantile(levels)
    assert_allclose(fit.kcde.cdf(amounts), levels.broadcast_like(amounts), atol=1e-6)
    between = np.linspace(2, 20, 2001)
    area = integrate.simpson(fit.kcde.pdf(between), x=between, axis=0)
    assert_allclose(area, fit.kcde.cdf(20) - fit.kcde.cdf(2), atol=1e-4)
    assert fit.kcde.sf(series).min() > 0
    assert fit["wet_values"].min() > options.get("threshold", 0)


def test_units_change_nothing_and_cells_do_not_mix(grid):
    expected = grid.kcde.quantile(0.9, **SMOOTH)
    metres = (grid / 1000).assign_attrs(units="m")
    assert_allclose(1000 * metres.kcde.quantile(0.9, **SMOOTH), expected, rtol=1e-6)
    assert_allclose(grid[:, 1, 2].kcde.quantile(0.9, **SMOOTH), expected[:, 1, 2], rtol=1e-9)


def test_cells_with_little_in_them():
    values = np.zeros((6, 1461))
    values[0] = np.nan
    values[2, 40] = 3
    values[3, ::5] = 2
    values[4, [40, 400, 800]] = 1, 2, 5
    values[5] = np.where(pd.date_range("2001", periods=1461).month < 6, rain(1461), np.nan)
    fit = daily(values).kcde.fit(**SMOOTH, tail="pareto")
    medians = fit.kcde.quantile(0.5)
    assert medians[:, :2].isnull().all()
    assert_allclose(medians.sel(month=2)[2:4], [3, 2])
    assert "one_distinct_value" in flags(fit["status"].sel(month=2)[3])
    assert 1 < medians.sel(month=2)[4] < 5
    assert_array_equal(medians[:, 5].notnull(), np.arange(12) < 5)


def test_a_smoothed_fit_can_be_selected_saved_and_joined_to_a_plain_one(series, tmp_path):
    fits = [series.kcde.fit(**SMOOTH, tail="pareto"), series.kcde.fit(group="month", tail="pareto")]
    xr.concat(fits, "kind", join="outer").to_netcdf(tmp_path / "fit.nc")
    joined = xr.load_dataset(tmp_path / "fit.nc")
    for number, fit in enumerate(fits):
        assert_allclose(joined.sel(month=3).kcde.cdf(4)[number], fit.kcde.cdf(4).sel(month=3))
        design = {"duration": "2D", "confidence": 0.9}
        assert_allclose(
            joined.kcde.return_level(9, **design).isel(kind=number),
            fit.kcde.return_level(9, **design),
        )


def test_smoothed_tails_add_up_to_that_of_one_fit():
    record = real.record("gauges_trentino")
    level = record.kcde.return_level(100, tail="pareto")
    periods = record.kcde.return_period(level, **SMOOTH, tail="pareto")
    assert 60 < (1 / (1 / periods).sum("month")).median() < 150


def test_compare_scores_the_smoothed_estimate_when_it_has_groups():
    record = real.record("nclimdiv")[::40, -372:-12]
    crps = record.kcde.compare(group="month")["crps"].mean(["month", "instance"])
    assert crps.idxmin("model") == "kcde_smooth_groups"
    assert "kcde_smooth_groups" not in record.kcde.compare(folds=0)["model"]


def test_held_out_years_are_not_borrowed_from():
    values = np.random.default_rng(0).gamma(9, 1, (1, 4, 12))
    values[:, 3] *= 50
    crps = as_record(values).kcde.compare(group="month", folds=4)["crps"].mean("month")
    assert crps.sel(model="kcde_smooth_groups") > 0.95 * crps.sel(model="staircase")


def test_what_cannot_be_smoothed_says_so(series):
    with pytest.raises(ValueError, match="Add group='month'"):
        series.kcde.fit(smooth_groups=True)
    with pytest.raises(ValueError, match="True or False"):
        series.kcde.fit(group="month", smooth_groups="no")
    with pytest.raises(ValueError, match="own values"):
        series.kcde.fit(**SMOOTH).kcde.ecdf(1)


def test_pooled_members_count_as_more_years():
    """A quarter of each record's years are leap years, so their Februaries are equally long."""
    time = pd.date_range("2001", periods=144, freq="MS")
    values = np.random.default_rng(0).gamma(3, 20, (3, 144))
    pooled = xr.DataArray(values, {"time": time}, ["member", "time"], attrs={"units": "mm"})
    in_a_row = seasons.as_record(values.reshape(1, 36, 12))[0]
    found = pooled.kcde.quantile(0.9, dim=["member", "time"], **SMOOTH)
    assert_allclose(found, in_a_row.kcde.quantile(0.9, **SMOOTH))


def test_february_is_not_drawn_up_to_its_longer_neighbours():
    dates = pd.date_range("1951", "2010-12-31")
    days = np.random.default_rng(0).gamma(2, 1, (40, len(dates)))
    record = xr.DataArray(days, {"time": dates}, ["cell", "time"], attrs={"units": "mm"})
    totals = record.kcde.totals("month").isel(time=slice(120))
    rates = (totals / totals.time.dt.days_in_month).assign_attrs(units="mm/day")
    for monthly, ratio in ((totals, 28.25 / 31), (rates, 1)):
        medians = monthly.kcde.quantile(0.5, group="month", smooth_groups=True).mean("cell")
        assert medians.sel(month=2) / medians.sel(month=[1, 3]).mean() == pytest.approx(
            ratio, abs=0.01
        )
