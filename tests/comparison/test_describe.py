"""The moments of fitted distributions."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from tests.references import daily, rain

MOMENTS = ["mean", "std", "skewness", "kurtosis"]


@pytest.mark.parametrize(
    ("kernel", "variance"), [("bitriangular", 1 / 10), ("uniform", 1 / 3), ("exponential", 2)]
)
@pytest.mark.parametrize("length", [12, 5000])
def test_kernels_add_their_own_variance_to_the_records(kernel, variance, length):
    values = 30 + rain(length, wet=1)
    found = daily(values).kcde.fit(kernel=kernel, bandwidth=0.7).kcde.describe()
    std = np.sqrt(values.var() + variance * 0.7**2)
    expected = [values.mean(), std, stats.moment(values, 3) / std**3]
    assert_allclose(found[MOMENTS[:3]].to_dataarray(), expected, rtol=2e-3)


@pytest.mark.parametrize("options", [{}, {"transform": "power"}, {"threshold": 1, "compact": True}])
def test_moments_are_those_of_evenly_spaced_quantiles(series, options):
    fit = series.kcde.fit(**options)
    sample = fit.kcde.quantile((np.arange(100_000) + 0.5) / 100_000).values
    expected = [sample.mean(), sample.std(), stats.skew(sample), stats.kurtosis(sample) + 3]
    found = fit.kcde.describe()
    assert_allclose(found[MOMENTS].to_dataarray(), expected, rtol=2e-3)
    assert_allclose(found["quantiles"], fit.kcde.quantile(found["quantile"].values))
    assert_allclose(found["median"], np.median(sample), rtol=1e-4)


@pytest.mark.parametrize("shape", [-0.2, 0.1, 0.2, 0.3, 0.6])
def test_a_tail_has_the_moments_of_a_pareto(series, shape):
    fit = series.kcde.fit(tail="pareto", threshold=1)
    all_tail = fit.drop_vars("checksum").assign(
        tail_start=1e-9 + fit["wet_threshold"], tail_shape=shape
    )
    all_tail["wet_values"] = fit["wet_values"].copy(data=fit["wet_values"].values + 50)
    mean, variance, skewness, excess = stats.genpareto(shape, 1, fit["tail_scale"]).stats("mvsk")
    expected = np.nan_to_num([mean, variance**0.5, skewness, excess + 3], nan=np.inf)
    found = all_tail.kcde.describe()[MOMENTS].to_dataarray().values
    assert_allclose(found[expected < 1e300], expected[expected < 1e300], rtol=1e-3)
    assert not np.isfinite(found[expected >= 1e300]).any()


def test_groups_climates_and_bad_cells_stay_lazy_and_apart(grid, never_computing):
    grid[:, 0, 0], grid[:, 0, 1] = np.nan, 0
    years = xr.DataArray(np.arange(12.0), {"year": np.arange(2001, 2013)})
    fit = grid.kcde.fit(group="season", covariate=years)
    with never_computing():
        found = fit.chunk(lon=1).kcde.describe(at=[1, 4])
    assert found["quantiles"].dims == ("quantile", "at", "season", "lat", "lon")
    assert found["mean"].attrs["units"] == "mm"
    assert found["mean"][..., 0, :2].isnull().all()
    levels = (np.arange(20_000) + 0.5) / 20_000
    one = {"lat": 11.0, "lon": 2.0, "season": "JJA"}
    expected = fit.sel(one).kcde.quantile(levels, at=4).mean()
    assert_allclose(found["mean"].sel(at=4, **one), expected, rtol=1e-3)
