"""The power transform and the Pareto tail."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from examples.synthetic_study import MODELS, SIZES, draw, error_ratio, geometric_mean
from tests import real
from tests.references import KERNELS, daily, dated, flags, rain
from tests.studies import estimators, extremes


def test_the_papers_study_and_the_transforms_gain():
    samples = draw(MODELS, SIZES, 100, seed=11)
    assert geometric_mean(error_ratio(samples, MODELS)) == pytest.approx(0.93, abs=0.015)
    ratios = error_ratio(samples, MODELS, transform="power")
    assert geometric_mean(ratios) <= 0.70
    assert ratios.median("sample").max() <= 0.90


def test_the_transform_is_safe_on_mixtures():
    models = estimators.TWO_PEAKED | estimators.MIXED_EXPONENTIAL
    ratios = error_ratio(draw(models, [50, 200, 1000], 100, seed=12), models, transform="power")
    assert ratios.median("sample").max() <= 1.05


@pytest.mark.parametrize("prefix", real.DAILY)
def test_the_transform_gains_on_short_real_samples_and_keeps_the_mean(prefix):
    errors = estimators.short_sample_errors(prefix, seed=1)
    assert errors["power"] < errors["paper"]
    assert estimators.mean_error(prefix) < 0.02


def test_the_power_is_the_box_cox_estimate():
    values = np.random.default_rng(0).weibull(0.8, 120)
    power = daily(values).kcde.fit(transform="power")["power"].item()
    assert power == pytest.approx(stats.boxcox(values)[1], abs=0.01)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("rule", ["auto", "bgk", "normal_reference", "loocv", 2.0])
def test_the_density_integrates_to_the_cdf_with_no_mass_at_the_threshold(kernel, rule):
    options = {"transform": "power", "tail": "pareto", "kernel": kernel, "bandwidth": rule}
    fit = daily(rain(400).round(1)).kcde.fit(threshold=1, **options)
    assert fit.kcde.cdf(1) == 0
    edges = 1 + np.geomspace(1e-40, 1e4, 40_001)[32_000:]
    masses = fit.kcde.pdf((edges[1:] + edges[:-1]) / 2).values * np.diff(edges)
    cdf = fit.kcde.cdf(edges).values
    assert_allclose(cdf[0] + masses.cumsum(), cdf[1:], atol=2e-3)
    assert cdf[-1] == pytest.approx(1)


@pytest.mark.parametrize("step", [0.1, 1])
def test_the_density_of_a_rounded_record_has_no_comb(step):
    record = daily(np.round(rain(20_000) / step) * step)
    density = record.kcde.pdf(np.linspace(1.5 * step, 10, 2000), transform="power").values
    assert abs(np.diff(density)).sum() < 1.3 * np.ptp(density)


@pytest.mark.parametrize("prefix", ["ahccd", "era5_daily_piave", "era5_daily_ntoum"])
def test_the_density_of_real_rounded_records_has_no_comb(prefix):
    density = real.record(prefix).kcde.pdf(np.linspace(0.02, 20, 2000), transform="power")
    assert (abs(density.diff("amount")).sum("amount") < 4 * density.max("amount")).all()


def test_transform_and_tail_do_not_depend_on_units(grid):
    options = {"transform": "power", "tail": "pareto"}
    expected = grid.kcde.quantile([0.01, 0.5, 0.9999], **options)
    assert_allclose(
        (grid / 86400).kcde.quantile([0.01, 0.5, 0.9999], **options) * 86400, expected, rtol=1e-6
    )


@pytest.mark.parametrize("model", [stats.genpareto(0.3), stats.gamma(2), stats.uniform(1, 1)])
@pytest.mark.parametrize("n", [80, 3000])
def test_the_tail_is_that_of_l_moments_and_the_prior(model, n):
    values = model.rvs(n, random_state=1)
    fit, values = daily(values).kcde.fit(tail="pareto"), np.sort(values)
    k = max(round(8 * n / 365.25), 10)
    start = values[-k - 1 : -k + 1].mean()
    excesses = values[-k:] - start
    l_scale = abs(excesses[:, None] - excesses).sum() / (2 * k * (k - 1))
    own_shape = np.clip(2 - excesses.sum() / (k - 0.5) / l_scale, -0.5, 0.7)
    shape = (500 * 0.09 + k * own_shape) / (500 + k)
    assert_allclose([fit["tail_start"], fit["tail_shape"]], [start, shape])
    assert_allclose(stats.genpareto.mean(shape, scale=fit["tail_scale"]), excesses.mean())


@pytest.mark.parametrize("shape", [-0.2, 0.3])
def test_a_large_ensemble_outweighs_the_prior(shape):
    model = stats.genpareto(shape, scale=6)
    members = daily(model.rvs((500, 3653), random_state=1))
    fit = members.kcde.fit(dim=["cell", "time"], tail="pareto", keep_record=False)
    assert fit["tail_shape"].item() == pytest.approx(shape, abs=0.03)
    assert fit.kcde.return_level(100).item() == pytest.approx(model.isf(1 / 36525), rel=0.05)


@pytest.mark.parametrize("transform", [None, "power"])
def test_the_tail_joins_the_body_and_is_simulated_as_it_says(series, transform):
    fit = series.kcde.fit(tail="pareto", transform=transform)
    around = fit.kcde.cdf(fit["tail_start"].item() + np.array([-1e-9, 0, 1e-9])).values
    assert 0 <= np.diff(around).min() <= np.diff(around).max() < 1e-9
    amounts = series.max().item() * np.array([0.5, 1, 1.3])
    expected = 2e6 * fit.kcde.sf(amounts).values
    counts = (amounts < fit.kcde.simulate(2_000_000, seed=0).values.T).sum(axis=0)
    assert expected[-1] > 20
    assert (abs(counts - expected) < 4 * np.sqrt(expected)).all()


def test_too_few_values_keep_the_kernel_tail():
    record = daily(rain(9, wet=1))
    fit = record.kcde.fit(tail="pareto")
    assert "too_few_for_tail" in flags(fit["status"])
    assert_array_equal(fit.kcde.quantile([0.9, 1]), record.kcde.quantile([0.9, 1]))


@pytest.mark.parametrize("n", [10, 11, 25, 49])
@pytest.mark.parametrize("step", [1e-9, 5])
def test_ten_wet_values_are_enough_for_a_tail(n, step):
    values = np.ceil(rain((200, n), wet=1) / step) * step
    fit = daily(values).kcde.fit(tail="pareto")
    varied = np.ptp(values, axis=1) > 0
    assert_array_equal(fit["tail_scale"] > 0, varied)
    assert (fit.kcde.quantile([0.5, 0.9, 0.99, 0.9999]).diff("quantile")[:, varied] > 0).all()


@pytest.mark.parametrize(("period", "shape"), [("month", 3), ("year", 30)])
def test_totals_get_a_lighter_tail_than_days(period, shape):
    time = pd.date_range("1981", periods=40 * (12 if period == "month" else 1), freq="MS")
    model = stats.gamma(shape, scale=20)
    totals = xr.concat(
        [dated(model.rvs(len(time), random_state=s), time) for s in range(600)], "cell"
    )
    if period == "year":
        totals = totals.assign_coords(time=pd.date_range("1981", periods=40, freq="YS"))
    fit, chance = totals.assign_attrs(kcde_period=period).kcde.fit(tail="pareto"), 0.4 / len(time)
    assert_allclose(fit.kcde.quantile(1 - chance).median(), model.isf(chance), rtol=0.04)
    # A return level allows for its own error, so it is judged by how often it is passed.
    assert 0.7 < model.sf(fit.kcde.return_level(100)).mean() / chance < 1.3


def test_groups_share_a_shape_and_keep_their_own_size():
    record = daily(rain((40, 10_957), wet=0.2))
    record = (record * xr.where(record.time.dt.month == 7, 3, 1)).assign_attrs(units="mm")
    fit = record.kcde.fit(group="month", tail="pareto")
    assert (fit["tail_shape"].std("month") < 1e-12).all()
    truth = stats.gamma(0.8, scale=6).isf(0.001) * np.where(fit["month"] == 7, 3, 1)
    assert_allclose(fit.kcde.quantile(0.999).median("cell"), truth, rtol=0.1)


@pytest.mark.parametrize("prefix", [*real.DAILY, "gauges_trentino"])
def test_the_months_together_agree_with_one_fit(prefix):
    assert np.median(extremes.months_over_year(prefix)) == pytest.approx(1, abs=0.1)


def test_no_recorded_total_is_impossible_under_a_shared_tail():
    months = real.record("nclimdiv")[::4, -360:]
    assert months.kcde.sf(months, group="month", tail="pareto").min() > 1e-6


@pytest.mark.parametrize("shape", [0.0, 1e-17])
def test_a_tail_of_shape_zero_is_exponential(shape):
    """The prior's shape and that of 90 excesses at their lower limit average to exactly 0."""
    fit = daily(rain(4000)).kcde.fit(tail="pareto").drop_vars("checksum")
    for name in ("tail_shape", "tail_sample_shape"):
        fit[name] = xr.full_like(fit[name], shape)
    start, scale = fit["tail_start"].item(), fit["tail_scale"].item()
    amounts = start + scale * np.array([0.5, 3, 10])
    chances = fit.kcde.sf(start).item() * stats.expon.sf(amounts, start, scale)
    assert_allclose(fit.kcde.sf(amounts), chances, rtol=1e-6)
    lower, estimate, upper = fit.kcde.quantile(1 - chances, confidence=0.9).transpose("bound", ...)
    assert_allclose(estimate, amounts, rtol=1e-6)
    assert ((lower < estimate) & (estimate < upper) & (upper < 3 * estimate)).all()
