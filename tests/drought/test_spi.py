"""The Standardized Precipitation Index."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xkcde
from tests import real
from tests.references import daily, rain
from tests.studies import seasons


def monthly(values):
    time = pd.date_range("1961", periods=len(values), freq="MS")
    return xr.DataArray(values, {"time": time}, "time", attrs={"units": "mm"})


@pytest.mark.parametrize("prefix", [*real.DAILY[:4], *real.DAILY[5:], "era5_newcds_monthly"])
@pytest.mark.parametrize("scale", [1, 6])
def test_spi_of_real_records_is_standard(prefix, scale):
    """Within the calibration, that is. Borrowing allows for its error, and so is narrower there."""
    index = real.record(prefix).kcde.spi(scale, smooth_groups=False)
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
    how = {"calibration": (1961, 1990), "smooth_groups": False}
    index = monthly(values.ravel()).kcde.spi(1, **how).values.reshape(40, 12)
    assert_allclose(index[values[:, 0] == 0, 0], stats.norm.ppf(7 / 62))
    assert index[6:30, 0].min() > stats.norm.ppf(6 / 30)
    assert np.isnan(index[:, 6]).all()


@pytest.mark.parametrize("zeros", [0, 5])
def test_spi_beyond_the_calibration_range_is_finite_and_in_order(zeros):
    values = np.random.default_rng(0).gamma(9, 10, (40, 12))
    values[:zeros, 0] = 0
    values[30:, 0] = [0, 0.1, 1, 5, 90, 400, 500, 1e3, 5e3, 1.5e4]
    index = (
        monthly(values.ravel())
        .kcde.spi(1, calibration=slice("1961", "1990"))
        .values.reshape(40, 12)
    )
    assert np.isfinite(index).all()
    assert (np.diff(index[30:, 0]) > 0).all()


def test_a_smoothed_index_stays_standard_outside_its_calibration():
    record = real.record("nclimdiv")[::3]
    index = seasons.outside_calibration(record, 3, [1901, 1931, 1961, 1989], smooth_groups=True)
    assert index.std() == pytest.approx(1, abs=0.04)
    assert 0.018 < np.mean(index < -2) < 0.028


def test_a_daily_index_is_standard_in_every_month_and_has_no_jump():
    record = real.record("gauges_long")
    assert seasons.jump_on_the_first(record).mean() < 1.05
    by_month = record.kcde.spi("30D").groupby("time.month")
    assert abs(by_month.mean()).max() < 0.12
    assert abs(by_month.std() - 1).max() < 0.12


@pytest.mark.parametrize(("scale", "last"), [(3, 92), (1, 31), ("30D", 30)])
def test_a_saved_calibration_scores_the_last_months_alone(grid, scale, last, tmp_path):
    how = {"calibration": (2001, 2010), "smooth_groups": True}
    grid.kcde.fit_spi(scale, **how).to_netcdf(tmp_path / "spi.nc")
    expected = grid.kcde.spi(scale, **how).isel(time=-1)
    recent = (grid[-last:] / 86400).assign_attrs(units="kg m-2 s-1")
    with xr.open_dataset(tmp_path / "spi.nc", chunks={}) as fit:
        found = fit.kcde.spi(recent).compute()
        assert_allclose(xkcde.spi(fit, recent), found)
    assert_allclose(found.isel(time=-1), expected, rtol=1e-6)
    assert found.attrs == expected.attrs
    assert found[:-1].isnull().all()


def test_one_month_is_enough_for_a_scale_of_one():
    totals = monthly(np.random.default_rng(0).gamma(3, 20, 360))
    assert_allclose(totals.kcde.fit_spi(1).kcde.spi(totals[-1:]), totals.kcde.spi(1)[-1:])


@pytest.mark.parametrize("n_months", [1, 2])
@pytest.mark.filterwarnings("ignore:The result is NaN everywhere")
def test_too_short_a_record_gives_nan_and_says_why(n_months):
    totals = monthly(np.random.default_rng(0).gamma(3, 20, 360))
    with pytest.warns(xkcde.DataWarning, match=f"needs 3 months and the record has {n_months}"):
        assert totals.kcde.fit_spi(3).kcde.spi(totals[-n_months:]).isnull().all()


def test_a_calibration_refuses_what_it_cannot_score(grid):
    fit = grid.kcde.fit_spi(3)
    with pytest.raises(ValueError, match="different scales"):
        xr.concat([fit, grid.kcde.fit_spi(6)], "scale", join="outer").kcde.spi(grid)
    with pytest.raises(ValueError, match="fit_spi"):
        grid.kcde.fit(group="month").kcde.spi(grid)
    with pytest.raises(TypeError, match="needs a record"):
        fit.kcde.spi(3)
    with pytest.raises(ValueError, match="only one has units"):
        fit.kcde.spi(grid.drop_attrs())
    with pytest.raises(ValueError, match="align"):
        fit.kcde.spi(grid.assign_coords(lat=[0, 1]))
    with pytest.raises(ValueError, match="'30D'"):
        grid.kcde.spi("3M")


def test_a_gauge_with_a_few_missing_days_keeps_its_index():
    amos = real.record("ahccd_stations").sel(location="Amos")
    strict, lenient = amos.kcde.spi(12), amos.kcde.spi(12, min_coverage=0.9)
    assert strict.isnull().mean() > 0.4
    assert lenient.isnull().mean() < 0.15
    assert xr.corr(strict, lenient) > 0.98


def test_a_missing_wet_month_is_not_read_as_a_drought():
    record = daily(rain(10957))
    record = record * np.where(record.time.dt.month == 7, 10, 1)
    july = (record.time.dt.year == 2020) & (record.time.dt.month == 7)
    usual = record.where(~july, record[record.time.dt.month == 7].mean())
    found = record.where(~july).kcde.spi(12, min_coverage=0.9)
    assert_allclose(found, usual.kcde.spi(12), atol=0.15)
    assert record.where(~july).kcde.spi(3, min_coverage=0.9).sel(time="2020-08").isnull()


@pytest.mark.filterwarnings("ignore:The result is NaN everywhere")
def test_a_month_that_the_record_only_reaches_into_does_not_count(grid):
    with pytest.warns(xkcde.DataWarning, match="has 2 whole ones"):
        assert grid.kcde.fit_spi(3).kcde.spi(grid[-80:]).isnull().all()


@pytest.mark.parametrize("scales", [[3, 1], ("30D", "10 days")])
def test_a_list_of_scales_makes_a_dimension(grid, scales, never_computing):
    with never_computing():
        found = grid.chunk(lon=2).kcde.spi(scales)
    assert found.dims == ("scale", *grid.dims)
    assert found["scale"].values.tolist() in ([3, 1], ["30D", "10D"])
    for own, scale in zip(found, scales, strict=True):
        xr.testing.assert_allclose(own.drop_vars("scale"), grid.kcde.spi(scale))
    with pytest.raises(ValueError, match="scales of one period"):
        grid.kcde.spi([3, "30D"])
