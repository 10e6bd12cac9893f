"""Normal scores and the drought index."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

from tests import real
from tests.references import KERNELS


def monthly(values):
    time = pd.date_range("1961-01-01", periods=len(values), freq="MS")
    return xr.DataArray(values, {"time": time}, attrs={"units": "mm"})


def test_normal_scores_are_those_of_the_cdf(grid):
    expected = stats.norm.ppf(grid.kcde.cdf(grid, group="month").where(grid > 0))
    assert_allclose(grid.kcde.normal_scores(group="month"), expected, atol=1e-9)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("options", [{}, {"transform": "power", "tail": "pareto"}], ids=str)
@pytest.mark.parametrize("include_dry", [False, True])
def test_amounts_come_back_from_their_scores(series, kernel, options, include_dry):
    fit = series.kcde.fit(kernel=kernel, **options)
    amounts = series.copy()
    amounts[:2] = [500, 1e5]
    scores = fit.kcde.normal_scores(amounts, include_dry=include_dry)
    back = fit.kcde.from_normal_scores(scores, include_dry=include_dry)
    assert_allclose(back, amounts if include_dry else amounts.where(amounts > 0), rtol=1e-6)


@pytest.mark.parametrize("prefix", real.DAILY[:6])
def test_real_amounts_come_back_from_their_scores(prefix):
    record = real.record(prefix)
    fit = record.kcde.fit(group="month")
    assert_allclose(
        fit.kcde.from_normal_scores(fit.kcde.normal_scores(record)), record.kcde.wet(), rtol=1e-6
    )


@pytest.mark.parametrize("prefix", [*real.DAILY, "era5_newcds_monthly"])
@pytest.mark.parametrize("scale", [1, 6])
def test_spi_of_real_records_is_standard(prefix, scale):
    index = real.record(prefix).kcde.spi(scale)
    assert abs(index.mean()) < 0.05
    assert abs(index.std() - 1) < 0.07


def test_spi_is_close_to_a_gamma_index_on_gamma_totals():
    totals = monthly(np.random.default_rng(0).gamma(3, 20, 720))
    sums = totals.rolling(time=3).sum()[3::12]
    expected = stats.norm.ppf(stats.gamma.cdf(sums, *stats.gamma.fit(sums, floc=0)))
    index = totals.kcde.spi(3)
    assert index[:2].isnull().all()
    assert np.corrcoef(index[3::12], expected)[0, 1] > 0.99


def test_spi_of_zeros_comes_from_the_calibration_years():
    values = np.random.default_rng(0).gamma(3, 20, (40, 12))
    values[:6, 0] = values[30:, 0] = values[:30, 6] = 0
    index = monthly(values.ravel()).kcde.spi(1, calibration=(1961, 1990)).values.reshape(40, 12)
    assert_allclose(index[values[:, 0] == 0, 0], stats.norm.ppf(7 / 62))
    assert index[6:30, 0].min() > stats.norm.ppf(6 / 30)
    assert np.isnan(index[:, 6]).all()


@pytest.mark.parametrize("zeros", [0, 5])
def test_spi_beyond_the_calibration_range_is_finite_and_in_order(zeros):
    values = np.random.default_rng(0).gamma(9, 10, (40, 12))
    values[:zeros] = 0
    values[30:] = np.array([0, 0.1, 1, 5, 90, 400, 500, 1e3, 5e3, 1.5e4])[:, None]
    index = (
        monthly(values.ravel())
        .kcde.spi(1, calibration=slice("1961", "1990"))
        .values.reshape(40, 12)
    )
    assert np.isfinite(index).all()
    assert (np.diff(index[30:], axis=0) > 0).all()
