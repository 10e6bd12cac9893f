"""A call with only its required arguments gives the right answer."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.helpers import assert_right_or_refused, attempt, daily, gauge, load, monthly
from tests.studies import defaults


@pytest.mark.parametrize("route", ["record", "fit"])
def test_levels_reach_beyond_the_record(route):
    record = gauge("Fort Collins", last=1969)
    source = record if route == "record" else record.kcde.fit()
    levels, said = attempt(lambda: source.kcde.return_level([100, 1000]))
    assert_allclose(levels, record.kcde.return_level([100, 1000], tail="pareto"), rtol=0.01)
    assert not said


def test_a_new_record_has_a_return_period():
    record = gauge("Fort Collins", last=1969)
    assert 30 < attempt(lambda: record.kcde.return_period(100))[0] < 100


def test_the_chance_of_a_new_record_has_a_change():
    warming = xr.DataArray(np.linspace(0, 1, 50), {"year": np.arange(1950, 2000)})
    fit = gauge("Fort Collins").kcde.fit(covariate=warming)
    assert np.isfinite(attempt(lambda: fit.kcde.change(0, 1, amount=150))[0])


def test_a_day_beyond_the_record_has_a_chance():
    grid = load("chirps").precip
    chance = grid.kcde.sf("120 mm", include_dry=True)
    assert ((chance > 0) & (chance < 0.001)).all()
    assert_allclose(grid.kcde.sf(40) + grid.kcde.cdf(40), 1)  # within the record, nothing changes


def test_a_flood_counts_once():
    level, _ = attempt(lambda: load("catchment").discharge.kcde.return_level(2))
    assert 110 < level < 230  # on either basis


def weather(rain):
    """Return the rain of January and of June, and how often a wet day follows a wet day."""
    months, is_wet = rain.groupby("time.month").mean(...), rain > 0
    follows = (is_wet & is_wet.shift(time=1, fill_value=False)).sum() / is_wet.sum()
    return [months.sel(month=1), months.sel(month=6), follows]


def test_simulated_dates_are_weather():
    record = gauge("Hong Kong")
    simulated, said = attempt(lambda: record.kcde.simulate(record.time, realizations=20, seed=0))
    assert_allclose(weather(simulated), weather(record), rtol=0.12)
    assert not said


@pytest.mark.parametrize("how", [{}, {"include_dry": True}, {"dependence": "record"}])
def test_a_fit_without_seasons_gives_no_false_weather(how):
    record = gauge("Hong Kong")
    fit = record.kcde.fit(keep_record=True)

    def simulated():
        return weather(fit.kcde.simulate(record.time, realizations=20, seed=0, **how))

    assert_right_or_refused(simulated, weather(record), rtol=0.25)


def test_a_backtest_holds_nine_years_in_ten():
    record = load("network_korea").pr.isel(station=slice(12))
    ranks = record.kcde.backtest(range(1996, 2016), realizations=100, seed=0)["rank_total"]
    assert (abs(ranks - 0.5) > 0.45).mean() < 0.19


def test_the_spi_stays_standard_outside_its_calibration():
    index = load("nclimdiv").climdiv_prcp_inches.kcde.spi(3, calibration=(1961, 1990))
    outside = index.sel(time=(index.time.dt.year < 1961) | (index.time.dt.year > 1990))
    assert (outside < -2).sum() / outside.count() < 0.029


def test_rain_has_one_index():
    assert_allclose(monthly().kcde.spi(3)[2:], monthly().kcde.standardize(3)[2:], atol=0.05)


@pytest.mark.parametrize("years", [3, 6])
def test_a_few_years_calibrate_nothing(years):
    with pytest.raises(ValueError, match="years"):
        monthly()[: 12 * years].kcde.spi(3)


def test_a_density_is_no_comb():
    density = load("network_korea").pr.isel(station=0).kcde.pdf([5, 5.05])
    assert density[0] / density[1] == pytest.approx(1, abs=0.05)


def test_an_argument_without_effect_is_gone():
    with pytest.raises(TypeError, match="seed"):
        daily().kcde.quantile(0.9, confidence=0.9, seed=0)


@pytest.mark.filterwarnings("ignore::xkcde.DataWarning")
def test_plain_calls_hold_on_a_real_network():
    record = defaults.network("korea")
    assert 0.5 < defaults.times_passed(record, n_splits=4) < 1.5
    errors = defaults.weather_errors(record[:, :20], realizations=20)
    assert errors["worst season, network"] < 0.05
    assert abs(errors["year, network"]) < 0.02
