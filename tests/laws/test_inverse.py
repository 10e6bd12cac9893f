"""Pairs of verbs undo each other."""

import functools

import numpy as np
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.laws.questions import amounts_of, ask, assert_holds, has_enough
from tests.laws.strategies import cases, tailed_cases

LEVELS = xr.DataArray([0.01, 0.2, 0.5, 0.8, 0.97, 0.999], dims="level")
# An inverse is checked between these two multiples of it, which allows for jumps in a CDF.
BELOW, ABOVE = 1 - 1e-6, 1 + 1e-6


def few_days(fit):
    """Keep three days of a fit that has a distribution for each."""
    return fit.sel(dayofyear=[20, 200, 340]) if "dayofyear" in fit.dims else fit


@given(cases(), st.booleans())
def test_cdf_undoes_quantile(case, include_dry):
    answer = functools.partial(ask, case, few_days(case.fit()), include_dry=include_dry, **case.at)
    amounts = answer("quantile", q=LEVELS)
    above = answer("cdf", amount=amounts * ABOVE)
    below = answer("cdf", amount=amounts * BELOW - 1e-12)
    assert_holds(above >= LEVELS - 1e-7, where=amounts.notnull())
    assert_holds(below <= LEVELS + 1e-7, where=amounts.notnull())


@given(tailed_cases(), st.sampled_from(["exceedances", "annual"]), st.data())
def test_return_period_undoes_return_level(case, basis, data):
    assume(not case.is_by_day)
    has_duration, is_pooled, sliding = (data.draw(st.booleans()) for _ in range(3))
    how = {"basis": basis, "sliding": sliding, **case.at}
    if has_duration and case.weather.is_short_step:
        how["duration"] = "3D"
    if is_pooled:
        how |= case.neighbours
    answer = functools.partial(ask, case, case.fit(), **how)
    years = xr.DataArray([1.5, 5, 20, 200], dims="level")
    levels = answer("return_level", years=years)
    longer = answer("return_period", amount=levels * ABOVE)
    shorter = answer("return_period", amount=levels * BELOW)
    assert_holds(longer >= years * (1 - 1e-5), where=levels.notnull())
    assert_holds(shorter <= years * (1 + 1e-5), where=levels > 0)


@given(cases(without=["covariate"]), st.booleans())
def test_normal_scores_of_a_record_turn_back(case, include_dry):
    record = case.record.isel(station=0)
    fit = case.fit(record)
    beyond = record if "tail" in case.chosen else 4 * record
    amounts = xr.concat([record, beyond.where(beyond > record.max())], "case")
    amounts = amounts.isel(time=slice(3000))
    scores = fit.kcde.normal_scores(amounts, include_dry=include_dry)
    back = fit.kcde.from_normal_scores(scores, include_dry=include_dry)
    is_wet = amounts > 1.0001 * case.chosen.get("threshold", 0)
    is_scored = has_enough(case, scores) | scores.notnull()
    assert_holds(abs(back / amounts - 1) <= 1e-4, where=is_wet & is_scored)


@given(cases(), st.booleans())
def test_the_density_integrates_to_the_cdf(case, include_dry):
    fit = few_days(case.fit()).isel(station=0)
    answer = functools.partial(ask, case, fit, include_dry=include_dry, **case.at)
    assume(not (fit["bandwidth"] < 1e-3).any())  # the grid below would step over such kernels
    amounts = case.chosen.get("threshold", 0) + np.geomspace(*amounts_of(case)[[0, -1]], 4001)
    density = answer("pdf", amount=amounts)
    rise = answer("cdf", amount=amounts[[0, -1]]).diff("amount").squeeze("amount", drop=True)
    assert_holds(density >= 0, where=rise.notnull())
    # The trapezoid rule is off by at most the steps' widths times the density's changes in them.
    widths = xr.DataArray(np.diff(amounts), dims="amount")
    allowed = (abs(density.diff("amount")) * widths).sum("amount") + 1e-6
    assert_holds(abs(density.integrate("amount") - rise) <= allowed, where=rise.notnull())
