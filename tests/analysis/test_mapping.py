"""Quantile mapping."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests.benchmarks import applications
from tests.references import daily, rain


@pytest.mark.parametrize(("model_wet", "true_wet"), [(0.9, 0.4), (0.3, 0.7), (1, 1)])
@pytest.mark.parametrize("transform", [None, "power"])
def test_mapping_corrects_wet_fraction_and_amounts(model_wet, true_wet, transform):
    ref = daily(2 * rain(6000, 1, true_wet) ** 0.8)
    time = xr.date_range("1950-01-01", periods=9000, calendar="360_day", use_cftime=True)
    hist = daily(rain(9000, 2, model_wet) / 86400, units="kg m-2 s-1").assign_coords(time=time)
    adjusted = hist.kcde.map_quantiles(ref=ref, hist=hist, seed=0, transform=transform)
    assert adjusted.attrs["units"] == "mm"
    assert adjusted.min() >= 0
    assert (adjusted > 0).mean().item() == pytest.approx((ref > 0).mean().item(), abs=0.015)
    assert stats.wasserstein_distance(adjusted, ref) < 0.02 * ref.mean()
    assert (np.diff(adjusted.sortby(hist)[hist.sortby(hist) > 0]) >= 0).all()


def test_mapping_follows_the_composition_of_quantile_and_cdf(series):
    ref = daily(rain(900, 4, 0.5) * 2)
    how = {"include_dry": True, "transform": "power"}
    exact = ref.kcde.quantile(series.kcde.cdf(series, **how), **how)
    adjusted = series.kcde.map_quantiles(ref=ref, hist=series)
    usual = series < series.quantile(0.99)
    assert_allclose(adjusted[usual], exact[usual], rtol=0.03, atol=0.1)


def test_mapping_by_month_beyond_the_range_and_in_odd_cells():
    hist = daily(np.stack([rain(3000), np.zeros(3000), rain(3000)]))
    factor = xr.where(hist.time.dt.month == 1, 3, 1)
    ref = (hist[0] * factor * xr.DataArray([1, 1, 0], dims="cell")).assign_attrs(units="mm")
    future = hist.copy()
    future[:, :4] = [5, 1000, 2000, np.nan]
    future[:, 40] = 5
    adjusted = future.kcde.map_quantiles(ref=ref, hist=hist, group="month", seed=0)
    assert_allclose(adjusted[0, [0, 40]], [15, 5], rtol=1e-3)
    assert adjusted[0, 2] - adjusted[0, 1] == pytest.approx(1000)
    assert adjusted[0, 1] < 1000 + ref.max()
    assert adjusted[1].isnull().all()
    assert_array_equal(adjusted[2, :4], [0, 0, 0, np.nan])


def test_mapping_refuses_arrays_that_do_not_match(grid):
    for ref, message in [
        (grid.kcde.totals("month"), "steps of 1 day and 1 month"),
        (grid.drop_attrs(), "have units"),
        (grid.assign_coords(lat=[0, 1]), "do not align"),
        (grid.rename(lat="y"), "do not align"),
    ]:
        with pytest.raises(ValueError, match=message):
            grid.kcde.map_quantiles(ref=ref, hist=grid)


def test_mapping_real_records_removes_most_of_the_bias():
    for model, ref in applications.mapping_pairs().values():
        train = model.time.dt.year % 2 == 0
        hist, future, seen, truth = (a.sel(time=t) for a in (model, ref) for t in (train, ~train))
        adjusted = future.kcde.map_quantiles(ref=seen, hist=hist, seed=0)
        errors = applications.mapping_errors(adjusted, truth)
        assert (errors < applications.mapping_errors(future, truth) / 2).all()
