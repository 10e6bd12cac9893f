"""Distributions that follow a covariate."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats

import xkcde
from tests.references import daily, flags, rain
from tests.studies import change
from tests.studies.change import along_years
from tests.studies.seasons import POWER, SMOOTH, whole_years

WARMING = along_years(np.linspace(0, 2, 60), 1961).assign_attrs(units="K")
DAYS = pd.date_range("1961", "2020-12-31")


def truth(x):
    """Return the wet fraction and the wet amounts of a synthetic climate."""
    return special.expit(0.2 - 0.3 * x), stats.weibull_min(0.8 / np.exp(0.05 * x), scale=5 * 1.1**x)


@pytest.fixture(scope="module")
def record():
    rng = np.random.default_rng(0)
    wet, model = truth(WARMING.sel(year=DAYS.year).values)
    size = 8, len(DAYS)
    return daily(model.rvs(size, random_state=rng) * (rng.random(size) < wet), "1961")


@pytest.fixture(scope="module")
def fit(record):
    return record.kcde.fit(covariate=WARMING, tail="pareto")


@pytest.mark.parametrize("options", [{}, {"group": "season"}, SMOOTH, {"group": "dayofyear"}])
@pytest.mark.parametrize("x", [0, 2])
def test_a_known_climate_is_recovered_at_either_end(record, options, x):
    fit = record.kcde.fit(covariate=WARMING, **options)
    wet, model = truth(x)
    found = fit.kcde.quantile([0.5, 0.99], at=x)
    assert_allclose(found.values.reshape(2, -1).mean(axis=1), model.ppf([0.5, 0.99]), rtol=0.03)
    assert fit.kcde.sf(0, include_dry=True, at=x).mean() == pytest.approx(wet, abs=0.01)


def test_the_wet_slope_is_that_of_a_logistic_regression(record, fit):
    x, is_wet = WARMING.sel(year=DAYS.year).values, record[0].values > 0

    def loss(parameters):
        return np.logaddexp(0, (1 - 2 * is_wet) * (parameters[0] + parameters[1] * x)).sum()

    level, slope = optimize.minimize(loss, [0, 0]).x
    assert fit["wet_slope"][0] == pytest.approx(slope, abs=1e-3)
    found = fit.kcde.sf(0, include_dry=True, at=0)[0]
    assert found == pytest.approx(special.expit(level), abs=1e-3)


@pytest.mark.parametrize("include_dry", [False, True])
def test_the_functions_agree_in_any_climate(fit, include_dry):
    one, how = fit.isel(cell=0), {"at": 2.5, "include_dry": include_dry}
    levels = [0.7, 0.9, 0.9999]
    amounts = one.kcde.quantile(levels, **how).values
    assert_allclose(one.kcde.cdf(amounts, **how), levels)
    assert_allclose(one.kcde.sf(amounts, **how), 1 - np.array(levels))
    between = np.linspace(*amounts[:2], 1001)
    assert integrate.simpson(one.kcde.pdf(between, **how), x=between) == pytest.approx(
        0.2, rel=1e-5
    )
    drawn = one.kcde.simulate(100_000, seed=0, **how).values
    assert_allclose([np.mean(drawn <= amount) for amount in amounts], levels, atol=0.005)
    assert_array_equal(one.kcde.cdf([-1, np.inf], **how), [0, 1])


def test_return_levels_and_durations_follow_it(record, fit):
    wet, model = truth(np.array([0, 2]))
    levels = fit.kcde.return_level(20, at=[0, 2])
    assert_allclose(levels.mean("cell"), model.isf(1 / (20 * 365.25 * wet)), rtol=0.08)
    how = {"duration": "3D", "basis": "annual", "at": 2}
    design = fit.kcde.return_level(20, **how)
    assert_allclose(fit.kcde.return_period(design, **how), 20, rtol=1e-6)
    assert 1.15 < (design / fit.kcde.return_level(20, **how | {"at": 0})).mean() < 1.7
    rarity = record.kcde.return_period(covariate=WARMING, at=WARMING, tail="pareto")
    early, late = ((rarity[:, half] > 1).sum() for half in np.split(np.arange(len(DAYS) - 1), 2))
    assert early == pytest.approx(late, rel=0.25)


def test_change_is_the_ratio_of_what_it_names(fit):
    def ratio(method, value, **how):
        return method(value, at=2, **how) / method(value, at=0, **how)

    assert_allclose(fit.kcde.change(0, 2, q=0.99), ratio(fit.kcde.quantile, 0.99))
    assert_allclose(fit.kcde.change(0, 2, years=50), ratio(fit.kcde.return_level, 50))
    assert_allclose(fit.kcde.change(0, 2, amount="4 cm"), ratio(fit.kcde.sf, 40, include_dry=True))
    found = fit.kcde.change(0, [1, 2], amount=[9, 40], confidence=0.9)
    assert found.dims == ("amount", "end", "bound", "cell")
    assert (found.diff("bound") > 0).all()


def test_intervals_widen_away_from_the_mean_climate(fit):
    widths = np.log(fit.kcde.quantile(0.9, at=[1, 2], confidence=0.9)).diff("bound").sum("bound")
    assert_allclose(widths[1] / widths[0], 2, rtol=0.25)


@pytest.mark.parametrize("kind", ["none", "all amounts", "heavy days", "wet fraction"])
def test_a_change_laid_on_real_years_is_recovered(kind):
    found = change.recovery(
        whole_years("gauges_long"), change.CHANGES[kind], np.random.default_rng(1)
    )
    for what in ("99th percentile", "wet fraction"):
        assert abs(found[what, "median error"]) < 0.04
        assert found[what, "median size of error"] < 0.075  # sampling alone gives 0.05
        assert found[what, "missed"] < 0.15


def test_the_ends_of_a_model_run_are_better_known_than_from_their_own_years():
    assert change.model_years(POWER, lambda t: t**1.7, splits=6)["covariate"] < 0.75


@pytest.mark.parametrize("dependence", [None, "record"])
def test_a_series_gives_a_changing_climate(fit, dependence):
    how = {"seed": 0, "include_dry": True, "dependence": dependence, "realizations": 20}
    drawn = fit.isel(cell=0).kcde.simulate(
        DAYS, at=WARMING[::-1].assign_coords(WARMING.coords), **how
    )
    for years, x in ((slice("1961", "1966"), 1.915), (slice("2015", "2020"), 0.085)):
        expected = fit.isel(cell=0).kcde.sf([0, 20], at=x, include_dry=True)
        found = [(drawn.sel(time=years) > amount).mean() for amount in (0, 20)]
        assert_allclose(found, expected, rtol=0.1)


def test_the_climates_of_a_list_share_their_random_numbers(fit):
    both = fit.kcde.simulate(30, at=[0, 2], seed=0)
    assert both.dims == ("at", "realization", "draw", "cell")
    assert_array_equal(both[1], fit.kcde.simulate(30, at=2, seed=0))


def test_any_way_to_write_the_covariate_gives_one_fit(record):
    record, yearly = record[:2, : 365 * 12], WARMING[:12]
    expected = record.kcde.quantile(0.99, covariate=yearly, at=0.3)
    each_day = yearly.sel(year=record.time.dt.year)
    months = xr.date_range("1961", periods=144, freq="MS", calendar="noleap")
    for covariate in (
        each_day,
        each_day.drop_vars(["time", "year"]),
        each_day.resample(time="YE").mean(),
        each_day.chunk(time=999),
        xr.DataArray(yearly.values.repeat(12), {"time": months}),
        yearly[::-1],
        yearly.to_series(),
        yearly.expand_dims(cell=2),
    ):
        assert_allclose(
            record.kcde.quantile(0.99, covariate=covariate, at=0.3), expected, rtol=1e-9
        )
    kelvin = record.kcde.quantile(0.99, covariate=yearly + 288, at=288.3)
    assert_allclose(kelvin, expected, rtol=1e-6)


def test_each_cell_may_have_its_own_covariate(record, tmp_path):
    own = xr.concat([WARMING, -3 * WARMING], "cell")
    record[:2].kcde.fit(covariate=own, tail="pareto").to_netcdf(tmp_path / "fit.nc")
    how = {"duration": "2D", "confidence": 0.9}
    found = xr.load_dataset(tmp_path / "fit.nc").kcde.return_level(9, at=own.sel(year=2020), **how)
    assert_allclose(
        found, record[:2].kcde.return_level(9, covariate=WARMING, at=2, tail="pareto", **how)
    )


def test_two_periods_each_get_their_own_distribution():
    values = np.hstack([rain(7305, 1, wet=0.2), 2 * rain(7305, 2, wet=0.7)])
    record = daily(values)
    fit = record.kcde.fit(covariate=record.time.dt.year > 2020)
    for at, own in enumerate(np.split(values, 2)):
        found = fit.kcde.sf([0, 5, 20], include_dry=True, at=at)
        assert_allclose(found, [np.mean(own > amount) for amount in (0, 5, 20)], atol=0.005)


def test_annual_maxima_follow_it():
    scale = 10 * 1.15**WARMING
    maxima = xr.DataArray(np.random.default_rng(0).gumbel(4, 1, (200, 60)), dims=["cell", "year"])
    fit = (maxima * scale).assign_attrs(units="mm").kcde.fit(covariate=WARMING, tail="pareto")
    found = fit.kcde.change(0, 2, years=20, confidence=0.9)
    assert found[1].median() == pytest.approx(1.15**2, rel=0.04)
    assert ((found[0] < 1.15**2) & (found[2] > 1.15**2)).mean() > 0.85


def test_a_cell_with_few_wet_values_is_flagged_and_has_no_change(record):
    sparse = record[:2].copy()
    sparse[1, 9:] = 0
    fit = sparse.kcde.fit(covariate=WARMING)
    assert "too_few_for_covariate" in flags(fit["status"][1])
    with pytest.warns(xkcde.DataWarning, match="1 of 2 cells.*one estimate"):
        found = fit.kcde.change(0, 2, q=0.5, confidence=0.9)
    assert_array_equal(found[:, 1], [np.nan] * 3)


def test_far_outside_the_fitted_range_warns(fit):
    fit.kcde.cdf(1, at=3.5)
    for call in (fit.kcde.cdf, fit.kcde.simulate, fit.kcde.return_level):
        with pytest.warns(xkcde.DataWarning, match="far outside.*0 to 2"):
            call(5, at=288)


def test_what_is_missing_is_named(record, fit, never_computing):
    lazy, plain = record.chunk(cell=2), record[0].kcde.fit()
    gappy = xr.concat([WARMING] * 8, "cell").where(lambda x: x < 1.9)
    refused = {
        "no value for 366 of them, from 2020-01-01": lambda: lazy.kcde.fit(covariate=WARMING[:-1]),
        "does not cover": lambda: record.kcde.fit(covariate=WARMING.rolling(year=3).mean()),
        "missing where the record": lambda: record.kcde.fit(covariate=gappy),
        "one value over the whole": lambda: lazy.kcde.fit(covariate=0 * WARMING),
        "which the record lacks": lambda: lazy.kcde.fit(covariate=WARMING.expand_dims(run=2)),
        "must run along time": lambda: lazy.kcde.fit(covariate=WARMING.rename(year="epoch")),
        "must be a DataArray": lambda: lazy.kcde.fit(covariate=WARMING.values),
        "Pass at=": lambda: fit.kcde.quantile(0.5),
        "needs the climate": lambda: lazy.kcde.simulate(3, covariate=WARMING),
        "at does not cover": lambda: fit.kcde.simulate(DAYS + pd.Timedelta("9D"), at=WARMING),
        "Fit with covariate=": lambda: plain.kcde.cdf(1, at=0),
        "one climate only": lambda: fit.kcde.normal_scores(3),
        "change needs a fit": lambda: plain.kcde.change(0, 1, q=0.5),
        "one of q, amount and years": lambda: fit.kcde.change(0, 1, q=0.5, years=9),
    }
    for message, call in refused.items():
        with never_computing(), pytest.raises((ValueError, TypeError), match=message):
            call()


def test_a_change_without_an_interval_says_why():
    fit = daily(rain(730), start="1961-01-01").kcde.fit(covariate=WARMING)
    with pytest.warns(xkcde.DataWarning, match="three years"):
        bounds = fit.kcde.change(0, 0.03, q=0.5, confidence=0.9)
    assert bounds.isnull().values.tolist() == [True, False, True]
