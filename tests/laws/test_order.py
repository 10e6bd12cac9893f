"""Probabilities, amounts and their bounds are in order."""

import functools
import itertools

import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.laws.questions import amounts_of, ask, assert_holds, has_enough
from tests.laws.strategies import cases, tailed_cases

LEVELS = np.array([0.001, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 0.9999])
YEARS = [1.5, 2, 5, 10, 50, 100, 1000]


def assert_rises(result, dim):
    steps = result.diff(dim)
    assert_holds(steps >= -1e-9 * abs(result).max(dim), where=steps.notnull())


def assert_sound(amounts, dim):
    """Each distribution has no amounts at all, or finite ones that rise from 0 or more."""
    assert_holds(np.isfinite(amounts) & (amounts >= 0), where=amounts.notnull().any(dim))
    assert_rises(amounts, dim)


def assert_nested(answer):
    estimate, wide, narrow = (answer(confidence=each) for each in (None, 0.95, 0.6))
    for interval in (wide, narrow):
        np.testing.assert_allclose(interval.sel(bound="estimate"), estimate)
    chain = [
        wide.sel(bound="lower"),
        *narrow.transpose("bound", ...),
        wide.sel(bound="upper"),
    ]
    for lower, upper in itertools.pairwise(chain):
        assert_holds(upper >= lower * (1 - 1e-9) - 1e-14, where=estimate.notnull())


@given(cases(), st.booleans())
def test_a_cdf_rises_from_0_to_1(case, include_dry):
    amounts = [-1, *np.linspace(0, 3 * amounts_of(case)[-1], 40), np.inf]
    cdf = ask(case, case.fit(), "cdf", amount=amounts, include_dry=include_dry, **case.at)
    assert_sound(cdf, "amount")
    has_estimate = cdf.notnull().any("amount")
    assert_holds(cdf.isel(amount=0) == 0, where=has_estimate)
    assert_holds(abs(cdf.isel(amount=-1) - 1) <= 1e-12, where=has_estimate)


@given(cases(), st.booleans())
def test_quantiles_and_their_bounds_rise(case, include_dry):
    how = {"include_dry": include_dry, "confidence": 0.9, **case.at}
    assert_sound(ask(case, case.fit(), "quantile", q=LEVELS, **how), "quantile")


@given(tailed_cases(), st.sampled_from(["exceedances", "annual"]), st.data())
def test_return_levels_and_their_bounds_rise(case, basis, data):
    assume(not case.is_by_day)
    has_durations, is_pooled, sliding = (data.draw(st.booleans()) for _ in range(3))
    duration = ["1D", "2D", "7D"] if has_durations and case.weather.is_short_step else None
    how = {"basis": basis, "duration": duration, "sliding": sliding, "confidence": 0.9, **case.at}
    levels_of = functools.partial(ask, case, case.fit(), "return_level", years=YEARS, **how)
    levels = levels_of(**case.neighbours) if is_pooled else levels_of()
    assert_sound(levels.where(has_enough(case, levels)), "return_period")
    assert_rises(levels, "return_period")
    if is_pooled and case.neighbours:
        assert (levels.isnull() == levels_of().isnull()).all()
    if duration:
        assert_rises(levels, "duration")
        depths = levels.where(levels > 0)
        is_wet = depths.diff("duration").notnull()
        assert_holds(depths.diff("duration") > 0, where=is_wet)
        if "group" not in case.chosen:
            assert_holds((depths / depths.hours).diff("duration") < 0, where=is_wet)


@given(cases(), st.sampled_from(["sf", "quantile", "return_level"]))
def test_an_interval_holds_its_estimate_and_any_narrower_one(case, verb):
    assume(verb != "return_level" or not case.is_by_day)
    points = {
        "sf": {"amount": amounts_of(case)},
        "quantile": {"q": LEVELS},
        "return_level": {"years": YEARS},
    }[verb]
    answer = functools.partial(ask, case, case.fit(), verb, **points, **case.at)
    assert_nested(answer)
    if verb == "return_level" and case.neighbours:
        assert_nested(functools.partial(answer, **case.neighbours))
