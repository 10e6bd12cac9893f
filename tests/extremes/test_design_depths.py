"""Sliding durations, intensities, and changes in the depth of a duration."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xkcde
from tests import real
from tests.studies import extremes

HOW = {"duration": ["1D", "2D", "3D", "4D"], "basis": "annual"}


@pytest.fixture(scope="module")
def daily():
    return xkcde.synthetic.crete().isel(latitude=0, longitude=[0, 5])


def test_hours_stand_beside_durations_and_save_as_numbers(daily, tmp_path):
    levels = daily.kcde.return_level(10, **HOW)
    levels.to_netcdf(tmp_path / "levels.nc")
    assert_array_equal(xr.load_dataarray(tmp_path / "levels.nc")["hours"], [24, 48, 72, 96])
    assert daily.kcde.return_period(duration="72h", tail="pareto")["hours"] == 72


def test_sliding_levels_have_the_standards_factors_and_turn_back(daily):
    fit = daily.kcde.fit(tail="pareto")
    sliding = fit.kcde.return_level(5, sliding=True, **HOW)
    factors = (sliding / fit.kcde.return_level(5, **HOW)).min("longitude")
    assert_allclose(factors, [1.14, 1.07, 1.04, 1.03], atol=0.005)
    assert (sliding.diff("duration") >= 0).all()
    assert_allclose(fit.kcde.return_period(sliding, sliding=True, **HOW), 5, rtol=1e-6)


def test_sliding_days_have_the_levels_of_real_hours():
    assert_allclose(extremes.sliding_over_hourly().loc[[2, 10]], 1, atol=0.05)


def test_the_change_of_a_duration_is_that_of_its_levels(daily):
    x = (daily.time.dt.year - 1979) / 40
    fit = (daily * 1.5**x).assign_attrs(units="mm").kcde.fit(covariate=x, tail="pareto")
    before, after = (fit.kcde.return_level(10, at=at, **HOW) for at in (0, 1))
    lower, estimate, upper = fit.kcde.change(0, 1, years=10, confidence=0.9, **HOW).transpose(
        "bound", ...
    )
    assert_allclose(estimate, after / before)
    assert ((lower < estimate) & (estimate < upper) & (upper < 4 * lower)).all()
    assert np.mean((lower < 1.5) & (upper > 1.5)) >= 0.75
    with pytest.raises(TypeError, match="belong to a return level"):
        fit.kcde.change(0, 1, q=0.9, duration="2D")


@pytest.mark.parametrize("basis", ["exceedances", "annual"])
def test_the_change_of_a_storms_frequency_is_that_of_its_return_periods(daily, basis):
    x = (daily.time.dt.year - 1979) / 40
    fit = (daily * 1.5**x).assign_attrs(units="mm").kcde.fit(covariate=x, tail="pareto")
    how = {"amount": "8 cm", "duration": ["2D", "5D"], "basis": basis}
    before, after = (fit.kcde.return_period(at=at, **how) for at in (0, 1))
    lower, estimate, upper = fit.kcde.change(0, 1, confidence=0.9, **how).transpose("bound", ...)
    assert_allclose(estimate, before / after)
    assert ((lower < estimate) & (estimate < upper) & (estimate > 1)).all()


@pytest.mark.filterwarnings("ignore::xkcde.DataWarning")
def test_levels_of_rounded_gauges_do_not_depend_on_the_units():
    mm = real.record("network_ireland").sel(time=slice("2001", "2020")).astype(float).round(1)
    mm = mm.isel(station=slice(40))
    how = {"duration": "2D", "tail": "pareto", "group": "month", "smooth_groups": True}
    in_metres = (mm / 1000).assign_attrs(units="m").kcde.return_level(20, **how)
    assert in_metres.notnull().mean() > 0.5
    assert_allclose(in_metres, mm.kcde.return_level(20, **how), rtol=0.01)


def test_the_interval_with_a_covariate_is_near_that_of_a_bootstrap():
    """Refitting to resampled years gives 486 to 699 mm. The warming is synthetic."""
    rain = xkcde.read_gauges(real.paths("table_hong_kong")[0], units="mm").squeeze(drop=True)
    years = np.arange(1880, 2024)
    kelvin = np.interp(years, [1880, 1910, 1940, 1975, 2000, 2023], [0, -0.1, 0.25, 0.2, 0.7, 1.25])
    fit = rain.kcde.fit(covariate=xr.DataArray(kelvin, {"year": years}), tail="pareto")
    lower, _, upper = fit.kcde.return_level(100, at=1.2, confidence=0.9).values
    assert 1 < np.log(upper / lower) / np.log(699 / 486) < 1.6
    assert np.isfinite(fit.kcde.return_period(rain.max().item(), at=1.2, confidence=0.9)).all()
