import numpy as np
import pytest
import xarray as xr
from kde_diffusion import kde1d
from numpy.testing import assert_allclose

from tests import real, references
from tests.references import daily, flags, rain

SAMPLES = {
    "gamma": lambda rng, n: rng.gamma(1.5, 5, n),
    "steep gamma": lambda rng, n: rng.gamma(0.45, 5, n),
    "lognormal": lambda rng, n: rng.lognormal(1, 1.1, n),
    "normal": lambda rng, n: rng.normal(100, 5, n),
    "spike": lambda rng, n: np.append(rng.normal(10, 0.2, n // 4), rng.normal(50, 9, n)),
}


@pytest.mark.parametrize("name", ["gamma", "lognormal", "normal", "spike"])
@pytest.mark.parametrize("n", [246, 5664])
def test_bgk_agrees_with_kde_diffusion(name, n):
    values = SAMPLES[name](np.random.default_rng(n), n)
    expected = kde1d(values, 2**14, references.bgk_limits(values))[2]
    assert daily(values).kcde.bandwidth().item() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("n", [20, 50, 250, 1000])
def test_bgk_is_the_smallest_root(name, n):
    for seed in range(3):
        values = SAMPLES[name](np.random.default_rng(seed), n)
        expected = references.bgk_roots(values)[0]
        assert daily(values).kcde.bandwidth().item() == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("rule", ["bgk", "normal_reference", "loocv"])
@pytest.mark.parametrize("decimals", [1, 9])
def test_bandwidth_does_not_depend_on_units(rule, decimals):
    record = daily(rain((8, 2000)).round(decimals))
    in_mm = record.kcde.bandwidth(bandwidth=rule)
    for factor in (1e-3, 1 / 86400):
        converted = (record * factor).astype("f4").kcde.bandwidth(bandwidth=rule)
        assert_allclose(converted / factor, in_mm, rtol=2e-3)


@pytest.mark.parametrize("step", [0.1, 0.254, 1])
def test_rounded_records_take_the_first_root_above_the_step(step):
    values = np.ceil(np.random.default_rng(0).gamma(6, 8 * step, 3000) / step) * step
    roots = references.bgk_roots(values)
    fit = daily(values.astype("f4")).kcde.fit()
    assert roots[0] < step / 10
    assert fit["bandwidth"].item() == pytest.approx(roots[roots >= step][0], rel=0.01)
    assert flags(fit["status"]) == {"rounded_root_above_step"}


def test_a_few_infilled_values_do_not_hide_the_step():
    values = np.ceil(rain(5000) * 2) / 2
    values[:40] = rain(40, seed=1, wet=1)
    assert daily(values).kcde.bandwidth() >= 0.5 - 1e-9


def test_without_a_root_the_normal_reference_rule_is_used():
    values = np.array([1.0, 2.2, 3.1, 4.7])
    assert len(references.bgk_roots(values)) == 0
    fit = daily(values).kcde.fit()
    assert fit["bandwidth"].item() == pytest.approx(1.06 * values.std(ddof=1) * 4**-0.2)
    assert flags(fit["status"]) == {"no_root_normal_reference"}


@pytest.mark.parametrize("kernel", ["bitriangular", "uniform", "gaussian", "exponential"])
def test_loocv_minimises_the_naive_score(kernel):
    values = np.random.default_rng(3).gamma(3, 5, 40)
    amounts = np.linspace(-150, 200, 7001)

    def score(h):
        steps = references.STEPS[kernel]((amounts[:, None] - values) / h)
        others = (steps.sum(axis=1, keepdims=True) - steps) / (len(values) - 1)
        return ((others - (amounts[:, None] >= values)) ** 2).sum()

    h = daily(values).kcde.bandwidth(bandwidth="loocv", kernel=kernel).item()
    candidates = np.geomspace(0.2, 30, 80)
    assert h == pytest.approx(candidates[np.argmin([score(c) for c in candidates])], rel=0.07)


@pytest.mark.parametrize("group", [None, "month"])
def test_bandwidths_can_be_given_back(grid, group):
    h = grid.kcde.bandwidth(group=group)
    again = grid.kcde.cdf([1, 5], bandwidth=(h / 1000).assign_attrs(units="m").T, group=group)
    xr.testing.assert_allclose(again, grid.kcde.cdf([1, 5], group=group))


def test_a_bad_given_bandwidth_spoils_only_its_cell(grid):
    fit = grid.kcde.fit(bandwidth=xr.DataArray([1, -1, np.nan], dims="lon"), group="season")
    assert flags(fit["status"][0, 0, 1]) == {"invalid_given_bandwidth"}
    assert fit.kcde.cdf(1)[0, 0].isnull().values.tolist() == [False, True, True]


@pytest.mark.parametrize("prefix", ["era5_daily_piave", "era5_daily_ntoum", "ahccd"])
@pytest.mark.parametrize("group", [None, "month"])
def test_real_rounded_records_stay_above_their_step(prefix, group):
    assert real.record(prefix).kcde.bandwidth(group=group).min() >= 0.01 * (1 - 1e-4)


def test_every_cell_and_month_of_monthly_era5_has_a_bandwidth():
    assert (real.record("era5_newcds_monthly").kcde.bandwidth(group="month") > 0).all()


@pytest.mark.parametrize("shape", [0.3, 0.45, 0.6, 0.9, 1.5])
def test_each_stage_of_the_search_agrees_with_the_plain_rule(shape):
    """These shapes have bandwidths from a fraction of a bin to some hundred."""
    values = np.random.default_rng(1).gamma(shape, 5, (3, 3000)) + 1e-6
    found = xr.DataArray(values, dims=["cell", "time"]).kcde.bandwidth()
    assert_allclose(found, [references.bgk_roots(row)[0] for row in values], rtol=0.003)
