"""Intervals of probabilities and quantiles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import xkcde
from tests.references import daily, rain
from tests.studies.seasons import SMOOTH, as_record, coverage, whole_years


def test_independent_totals_get_wilsons_interval():
    values = np.arange(1.0, 41)[None, :, None].repeat(12, axis=2)
    found = as_record(values)[0].kcde.sf(30.5, group="month", confidence=0.9).sel(month=4)
    expected = stats.binomtest(10, 40).proportion_ci(0.9, "wilson")
    assert_allclose(found[[0, 2]], [expected.low, expected.high])


def test_days_that_come_four_at_a_time_double_the_width():
    values = rain((20, 14610))
    how = {"include_dry": True, "confidence": 0.9}
    widths = [
        daily(each).kcde.sf(8, **how).diff("bound").sum()
        for each in (values, values.repeat(4, axis=1)[:, :14610])
    ]
    assert widths[1] / widths[0] == pytest.approx(2, rel=0.12)


@pytest.mark.parametrize(
    ("period", "n_years", "options"),
    [
        ("day", 20, {}),
        ("day", 20, {"tail": "pareto"}),
        ("day", 10, {"group": "month"}),
        ("month", 30, {"group": "month"}),
        ("month", 30, SMOOTH),
    ],
)
def test_coverage_when_real_years_are_drawn_afresh(period, n_years, options):
    rng = np.random.default_rng(3)
    cells = list(whole_years("gauges_long", period))[1::2]
    shares = np.array([[*coverage(c, n_years, rng, 150, **options).values()] for c in cells])
    assert 0.86 < shares.mean() < 0.95
    assert shares.mean(axis=0).min() > 0.8


@pytest.mark.parametrize("options", [{}, {"tail": "pareto"}, {**SMOOTH, "tail": "pareto"}])
@pytest.mark.parametrize("include_dry", [False, True])
def test_bounds_are_in_order_and_hold_the_estimate(series, options, include_dry):
    fit = series.kcde.fit(keep_record=True, **options)
    amounts, how = np.linspace(-1, 150, 152), {"include_dry": include_dry}
    for name, points in (("cdf", amounts), ("quantile", np.linspace(0, 1, 201))):
        method = getattr(fit.kcde, name)
        narrow, wide = (method(points, confidence=level, **how) for level in (0.5, 0.95))
        assert_allclose(wide.sel(bound="estimate"), method(points, **how))
        assert (wide[:, 0] <= narrow[:, 0] + 1e-12).all()
        assert (narrow[:, 2] <= wide[:, 2] + 1e-12).all()
        assert (narrow[:, :2] <= narrow[:, 1:].values).all()
    below, above = (f(amounts, confidence=0.9, **how) for f in (fit.kcde.cdf, fit.kcde.sf))
    is_within = amounts <= float(series.max())
    assert_allclose(below[is_within], 1 - above[is_within, ::-1], atol=1e-12)
    assert (above.diff("amount") <= 1e-12).all()
    assert 0 <= above.min() <= above.max() <= 1


def test_what_was_never_seen_is_not_called_impossible(series):
    lower, estimate, upper = series.kcde.sf(500, include_dry=True, tail=None, confidence=0.9).values
    assert lower == estimate == 0
    assert 1 < upper * len(series) < 10
    assert series.kcde.quantile(0.9999, confidence=0.9).sel(bound="upper") > 1.3 * series.max()


def test_bounds_lead_and_a_record_keeps_its_order(grid):
    assert grid.kcde.sf("20 mm", confidence=0.9).dims == ("bound", "lat", "lon")
    assert grid.kcde.cdf(grid, group="month", confidence=0.9).dims == ("bound", *grid.dims)
    by_month = grid.kcde.fit(group="month", keep_record=True)
    assert_allclose(
        by_month.sel(month=5).kcde.quantile(0.9, confidence=0.8),
        by_month.kcde.quantile(0.9, confidence=0.8).sel(month=5),
    )


def test_an_interval_says_what_it_lacks(series):
    with pytest.raises(ValueError, match="keep_record=True"):
        series.kcde.fit().kcde.cdf(3, confidence=0.9)
    with pytest.raises(ValueError, match="confidence=90"):
        series.kcde.quantile(0.5, confidence=90)
    with pytest.warns(xkcde.DataWarning, match="single year"):
        series[:300].kcde.sf(3, confidence=0.9)
