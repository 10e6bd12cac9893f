"""Normal scores."""

import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests import real
from tests.references import KERNELS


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


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("length", [30, 1500])
def test_transformed_scores_are_those_of_the_cdf(series, kernel, length):
    record, how = series[:length], {"kernel": kernel, "transform": "power"}
    expected = stats.norm.ppf(record.kcde.cdf(record, **how).where(record > 0))
    assert_allclose(record.kcde.normal_scores(**how), expected, atol=1e-8)
