"""Sliding durations, intensities, and changes in the depth of a duration."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xkcde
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
