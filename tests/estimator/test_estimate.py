"""The CDF, density, survival function and quantiles, against naive sums."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate

from tests import real, references
from tests.references import KERNELS, daily, rain

every_kernel = pytest.mark.parametrize("kernel", KERNELS)


@every_kernel
def test_each_reference_step_is_the_integral_of_its_density(kernel):
    for u in (-0.6, 0, 0.3, 1):
        area = integrate.quad(references.DENSITIES[kernel], -40, u, points=[-1, min(u, 0)])[0]
        assert references.STEPS[kernel](u) == pytest.approx(area, abs=1e-9)


@every_kernel
@pytest.mark.parametrize("h", [0.01, 0.7, 30])
@pytest.mark.parametrize("length", [40, 1500])
def test_equals_the_naive_sum(series, kernel, h, length):
    series = series[:length]
    wet = series.values[series.values > 0]
    amounts = np.concatenate([np.linspace(0, 80, 201), wet[:30]])
    fit = series.kcde.fit(kernel=kernel, bandwidth=h)
    expected = references.cdf(wet, amounts, h, kernel)
    assert_allclose(fit.kcde.cdf(amounts), expected, atol=1e-12)
    assert_allclose(fit.kcde.sf(amounts, tail=None), 1 - expected, atol=1e-12)
    assert_allclose(fit.kcde.pdf(amounts), references.pdf(wet, amounts, h, kernel), atol=1e-10)


@every_kernel
@pytest.mark.parametrize("seed", range(6))
def test_cdf_rises_and_quantile_inverts_it(kernel, seed):
    rng = np.random.default_rng(seed)
    record = daily(
        rng.gamma(rng.uniform(0.3, 5), 10.0 ** rng.integers(-6, 3), rng.integers(3, 900))
    )
    options = [{}, {"transform": "power"}, {"tail": "pareto"}][seed % 3]
    fit = record.kcde.fit(kernel=kernel, **options)
    cdf = fit.kcde.cdf(np.linspace(-0.1, 2, 3000) * record.max().item()).values
    assert cdf[0] == 0
    assert cdf[-1] <= 1
    assert (np.diff(cdf) >= 0).all()
    q = np.concatenate([rng.random(200), 1 - np.logspace(-9, -3, 7), np.logspace(-9, -3, 7)])
    q = q[q > fit.kcde.cdf(0).item()]
    assert_allclose(fit.kcde.cdf(fit.kcde.quantile(q)), q, atol=1e-9, rtol=0)


@pytest.mark.parametrize(("kernel", "far"), [("gaussian", 20), ("exponential", 500)])
def test_sf_keeps_its_relative_precision(series, kernel, far):
    wet = series.values[series.values > 0]
    amounts = wet.max() + np.array([1, far / 2, far]) * 2
    expected = references.STEPS[kernel]((wet - amounts[:, None]) / 2).mean(axis=1)
    assert 0 < expected[-1] < 1e-150
    assert_allclose(
        series.kcde.sf(amounts, kernel=kernel, bandwidth=2, tail=None), expected, rtol=1e-10
    )


def test_sf_near_the_end_of_a_compact_kernel():
    sf = daily([1.0, 2, 16]).kcde.sf(17 - 2.0**-20, bandwidth=1)
    assert sf.item() == pytest.approx(2.0**-60 / 6, rel=1e-12, abs=0)


def test_mass_below_the_threshold_sits_at_it(series):
    fit = series.kcde.fit(threshold=1, bandwidth=3)
    wet = series.values[series.values > 1]
    assert_allclose(fit.kcde.cdf([0.999, 1]), [0, references.cdf(wet, [1], 3)[0]])
    assert_array_equal(fit.kcde.quantile([0, 0.001]), 1)
    assert fit.kcde.simulate(5000, seed=0).min() == 1


def test_quantile_takes_the_start_of_a_gap_and_the_ends_of_the_support():
    found = daily([10.0, 20, 30, 40]).kcde.quantile([0, 0.25, 0.5, 1], bandwidth=1)
    assert_allclose(found, [9, 11, 21, 41], atol=1e-4)


def test_include_dry_adds_a_mass_at_zero(series):
    fit = series.kcde.fit(threshold=1)
    dry = (series <= 1).mean().item()
    wet_only = fit.kcde.cdf(5).item()
    expected = [0, dry, dry, dry + (1 - dry) * wet_only]
    assert_allclose(fit.kcde.cdf([-1, 0, 0.5, 5], include_dry=True), expected)
    assert_allclose(fit.kcde.sf([-1, 0, 0.5, 5], include_dry=True), 1 - np.array(expected))
    assert_allclose(fit.kcde.pdf(5, include_dry=True), (1 - dry) * fit.kcde.pdf(5))
    assert_allclose(fit.kcde.quantile([0, dry / 2, expected[-1]], include_dry=True), [0, 0, 5])


def test_ecdf_counts_ties_in_float32():
    record = daily(np.float32([0, 0.1, 0.1, 0.3, np.nan]))
    assert_allclose(record.kcde.ecdf([0, 0.1, 0.2, 0.3]), [0, 2 / 3, 2 / 3, 1])
    assert_allclose(record.kcde.ecdf(0.1, include_dry=True), 3 / 4)


def test_special_amounts(series):
    assert_array_equal(series.kcde.cdf([-np.inf, np.nan, np.inf]), [0, np.nan, 1])
    assert_array_equal(series.kcde.pdf([-np.inf, np.nan, np.inf]), [0, np.nan, 0])


def test_a_record_is_scored_in_its_own_cell_and_month(grid):
    scores = grid.kcde.fit(group="month", season="NDJF").kcde.cdf(grid)
    assert scores.dims == grid.dims
    cell = grid.sel(time=grid.time.dt.month == 2)[:, 1, 2]
    expected = references.cdf(cell.values[cell > 0], cell.values, cell.kcde.bandwidth().item())
    assert_allclose(scores.sel(time=cell.time.values)[:, 1, 2], expected, atol=1e-12)
    assert scores.sel(time="2003-07").isnull().all()


def test_amounts_are_converted_to_the_units_of_the_fit(series):
    flux = (series / 86400).assign_attrs(units="kg m-2 s-1")
    assert_allclose(series.kcde.cdf(flux), series.kcde.cdf(series), atol=1e-12)
    metres = xr.DataArray([0.005], dims="level", attrs={"units": "m"})
    assert_allclose(series.kcde.cdf(metres), series.kcde.cdf([5]))


def test_many_slabs_give_what_single_cells_do():
    record = daily(rain((90, 7000)))
    whole = record.kcde.cdf([1, 10])
    for cell in (0, 40, 89):
        assert_array_equal(whole[:, cell], record[cell].kcde.cdf([1, 10]))


def test_chirps_right_values():
    fit = real.record("chirps").kcde.fit().isel(latitude=0, longitude=0)
    assert fit["n_wet"] == 913
    assert fit["bandwidth"].item() == pytest.approx(0.412915, rel=1e-3)
    assert_allclose(fit.kcde.cdf([1, 10, 50]), [0.007992, 0.563289, 0.985761], atol=2e-6)
