"""The 100-year day is one number: by either basis, with or without a duration or neighbours."""

import functools

import numpy as np
from hypothesis import assume, example, given
from hypothesis import strategies as st

from tests.laws.questions import ask, assert_holds
from tests.laws.strategies import Case, Weather, cases, weathers

SMOOTHED = {"tail": "pareto", "group": "month", "smooth_groups": True}


def days():
    return weathers(steps=["D"]).filter(lambda weather: weather.n_years >= 8)


@given(cases(given={"tail": "pareto"}, without=["threshold"], weathers=days))
def test_the_basis_and_a_duration_of_one_step_hardly_matter(case):
    """Storms are a sample of their own, so a level may differ by a part of its sampling error."""
    assume(not case.is_by_day)
    fit = case.fit()
    has_tail = fit["tail_start"].notnull() & (fit["n_wet"] >= 100)
    assume(has_tail.any())
    level = functools.partial(ask, case, fit, "return_level", years=100, **case.at)
    lower, plain, upper = level(confidence=0.9).transpose("bound", ...)
    for how in ({"basis": "annual"}, {"duration": "1D"}, {"duration": "1D", "basis": "annual"}):
        difference = abs(np.log(level(**how) / plain))
        assert_holds(difference < np.log(upper / lower) / 4, where=has_tail)
        assert np.median(difference.values[has_tail.values]) < 0.08


@given(cases(given={"tail": "pareto"}, without=["covariate"]), st.booleans())
@example(Case(Weather(n_years=25), SMOOTHED), False)
def test_a_cell_without_neighbours_has_its_own_level(case, has_duration):
    assume(not case.is_by_day)
    fit = case.fit().isel(station=[1])
    how = {"duration": "2D"} if has_duration and case.weather.is_short_step else {}
    level = functools.partial(ask, case, fit, "return_level", years=100, confidence=0.9, **how)
    has_tail = fit["tail_start"].notnull() & (fit["n_wet"] >= 30)
    assert_holds(abs(level(neighbours=30) / level() - 1) < 1e-6, where=has_tail)
