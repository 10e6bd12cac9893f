"""Probabilities, amounts and their bounds are in order."""

import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.laws.questions import amounts_of
from tests.laws.strategies import cases

LEVELS = np.array([0.001, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 0.9999])
YEARS = [1.5, 2, 5, 10, 50, 100, 1000]


def assert_rises(result, dim):
    assert not (result.diff(dim) < -1e-9 * abs(result).max(dim)).any()


def assert_sound(amounts, dim):
    """Each distribution has no amounts at all, or finite ones that rise from 0 or more."""
    assert (amounts.notnull().all(dim) == amounts.notnull().any(dim)).all()
    assert not (np.isinf(amounts) | (amounts < 0)).any()
    assert_rises(amounts, dim)


def assert_nested(ask):
    wide, narrow = (ask(confidence=each).transpose("bound", ...).values for each in (0.95, 0.6))
    np.testing.assert_allclose(
        wide[1], ask().transpose(*ask(confidence=0.6).dims, missing_dims="ignore")
    )
    chain = np.stack([wide[0], narrow[0], narrow[1], narrow[2], wide[2]])
    assert not (chain[1:] < chain[:-1] * (1 - 1e-9) - 1e-14).any()


@given(cases(), st.booleans())
def test_a_cdf_rises_from_0_to_1(case, include_dry):
    amounts = [-1, *np.linspace(0, 3 * amounts_of(case)[-1], 40), np.inf]
    cdf = case.fit().kcde.cdf(amounts, include_dry=include_dry, **case.at)
    assert cdf.notnull().any()
    assert_sound(cdf, "amount")
    assert not (cdf.isel(amount=0) > 0).any()
    assert not (abs(cdf.isel(amount=-1) - 1) > 1e-12).any()


@given(cases(), st.booleans())
def test_quantiles_and_their_bounds_rise(case, include_dry):
    how = {"include_dry": include_dry, "confidence": 0.9, **case.at}
    assert_sound(case.fit().kcde.quantile(LEVELS, **how), "quantile")


@given(cases(), st.sampled_from(["exceedances", "annual"]), st.booleans(), st.booleans())
def test_return_levels_and_their_bounds_rise(case, basis, has_durations, is_pooled):
    assume(not case.is_by_day)
    duration = ["1D", "2D", "7D"] if has_durations and case.weather.is_short_step else None
    how = {"basis": basis, "duration": duration, "confidence": 0.9, **case.at}
    fit = case.fit()
    levels = fit.kcde.return_level(YEARS, **how, **(case.neighbours if is_pooled else {}))
    assert_sound(levels, "return_period")
    if is_pooled and case.neighbours:
        assert (levels.isnull() == fit.kcde.return_level(YEARS, **how).isnull()).all()
    if duration:
        depths = levels.where(levels > 0)
        assert_rises(levels, "duration")
        assert not (depths.diff("duration") == 0).any()
        assert "group" in case.chosen or not ((depths / depths.hours).diff("duration") >= 0).any()


@given(cases(), st.sampled_from(["sf", "quantile", "return_level"]))
def test_an_interval_holds_its_estimate_and_any_narrower_one(case, verb):
    assume(verb != "return_level" or not case.is_by_day)
    points = {"sf": amounts_of(case), "quantile": LEVELS, "return_level": YEARS}[verb]
    method = getattr(case.fit().kcde, verb)
    assert_nested(lambda **how: method(points, **how, **case.at))
    if verb == "return_level" and case.neighbours:
        assert_nested(lambda **how: method(points, **how, **case.neighbours))
