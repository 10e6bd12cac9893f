"""Pairs of verbs undo each other."""

import numpy as np
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.laws.questions import amounts_of
from tests.laws.strategies import cases

LEVELS = xr.DataArray([0.01, 0.2, 0.5, 0.8, 0.97, 0.999], dims="level")
# An inverse is checked between these two multiples of it, which allows for jumps in a CDF.
BELOW, ABOVE = 1 - 1e-6, 1 + 1e-6


def few_days(fit):
    """Keep three days of a fit that has a distribution for each."""
    return fit.sel(dayofyear=[20, 200, 340]) if "dayofyear" in fit.dims else fit


@given(cases(), st.booleans())
def test_cdf_undoes_quantile(case, include_dry):
    fit, how = few_days(case.fit()), {"include_dry": include_dry, **case.at}
    amounts = fit.kcde.quantile(LEVELS, **how)
    assert not (fit.kcde.cdf(amounts * ABOVE, **how) < LEVELS - 1e-7).any()
    assert not (fit.kcde.cdf(amounts * BELOW - 1e-12, **how) > LEVELS + 1e-7).any()


@given(cases(), st.sampled_from(["exceedances", "annual"]), st.booleans(), st.booleans())
def test_return_period_undoes_return_level(case, basis, has_duration, is_pooled):
    assume(not case.is_by_day)
    duration = "3D" if has_duration and case.weather.is_short_step else None
    fit, how = case.fit(), {"basis": basis, "duration": duration, **case.at}
    how |= case.neighbours if is_pooled else {}
    years = xr.DataArray([1.5, 5, 20, 200], dims="level")
    levels = fit.kcde.return_level(years, **how)
    assert not (fit.kcde.return_period(levels * ABOVE, **how) < years * (1 - 1e-5)).any()
    shorter = fit.kcde.return_period(levels * BELOW, **how).where(levels > 0)
    assert not (shorter > years * (1 + 1e-5)).any()


@given(cases(without=["covariate"]), st.booleans())
def test_normal_scores_of_a_record_turn_back(case, include_dry):
    record = case.record.isel(station=0)
    fit = case.fit(record)
    beyond = [record * factor for factor in (1, 4) if factor == 1 or "tail" not in case.chosen]
    amounts = xr.concat([beyond[0], beyond[-1].where(beyond[-1] > record.max())], "case")
    amounts = amounts.isel(time=slice(3000))
    scores = fit.kcde.normal_scores(amounts, include_dry=include_dry)
    back = fit.kcde.from_normal_scores(scores, include_dry=include_dry)
    is_wet = amounts > 1.0001 * case.chosen.get("threshold", 0)
    assert not (abs(back / amounts.where(is_wet) - 1) > 1e-4).any()


@given(cases(), st.booleans())
def test_the_density_integrates_to_the_cdf(case, include_dry):
    fit, how = few_days(case.fit()), {"include_dry": include_dry, **case.at}
    fit = fit.isel(station=0)
    assume(not (fit["bandwidth"] < 1e-3).any())  # the grid below would step over such kernels
    amounts = case.chosen.get("threshold", 0) + np.geomspace(*amounts_of(case)[[0, -1]], 4001)
    density = fit.kcde.pdf(amounts, **how)
    ends = fit.kcde.cdf(amounts[[0, -1]], **how)
    assert not (density < 0).any()
    # The trapezoid rule is off by at most the steps' widths times the density's changes in them.
    widths = xr.DataArray(np.diff(amounts), dims="amount")
    allowed = (abs(density.diff("amount")) * widths).sum("amount") + 1e-6
    rise = ends.isel(amount=1) - ends.isel(amount=0)
    assert not (abs(density.integrate("amount") - rise) > allowed).any()
