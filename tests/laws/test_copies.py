"""Pooling copies of a record narrows no interval."""

import numpy as np
from hypothesis import assume, example, given
from hypothesis import strategies as st

from tests.laws.questions import amounts_of, ask, has_enough
from tests.laws.strategies import Case, Weather, cases, weathers

LEAST_RATIO = 0.9
ARID_WINTERS = Weather(n_years=25, climate="arid", gaps="long", months=(12, 1, 2), seed=69)


def assert_as_wide(case, verb, **how):
    """Independent cells would make it a third as wide. The estimate itself may move a little."""
    copies = case.record.expand_dims(copy=9)
    fits = case.fit(), case.fit(copies, dim=["copy", *case.options.get("dim", ["time"])])
    if case.at:  # where only the copies have enough values for a slope, the estimates differ
        assume(((fits[0]["amount_slope"] == 0) == (fits[1]["amount_slope"] == 0)).all())
    answers = [ask(case, fit, verb, **how, confidence=0.9) for fit in fits]
    alone, together = (each.sel(bound="upper") - each.sel(bound="lower") for each in answers)
    resolution = case.weather.rounding if verb in ("quantile", "return_level") else 0
    is_judged = (alone > resolution) & has_enough(case, alone)
    assume(is_judged.any())
    assert np.median((together / alone).values[is_judged.values]) > LEAST_RATIO


def not_hourly():
    return weathers(steps=("D", "D", "6h", "MS", "YS"))


@given(cases(weathers=not_hourly), st.sampled_from(["sf", "quantile"]))
def test_copies_narrow_no_interval(case, verb):
    if verb == "sf":
        assert_as_wide(case, verb, amount=amounts_of(case)[1:3], include_dry=True, **case.at)
    else:
        assert_as_wide(case, verb, q=[0.5, 0.9], **case.at)


@given(cases(given={"covariate": "series"}, weathers=not_hourly))
def test_copies_narrow_no_interval_of_a_change(case):
    assume(case.fit()["amount_slope_error"].notnull().all())  # a warning says if there is none
    assert_as_wide(case, "change", start=0, end=1, q=0.5)


@given(cases(given={"tail": "pareto"}, weathers=not_hourly), st.booleans(), st.booleans())
@example(Case(ARID_WINTERS, {"tail": "pareto"}), False, True)
def test_copies_narrow_no_interval_of_a_return_level(case, has_duration, is_pooled):
    assume(not case.is_by_day)
    how = dict(case.at)
    if has_duration and case.weather.is_short_step:
        how["duration"] = "3D"
    if is_pooled:
        how |= case.neighbours
    assert_as_wide(case, "return_level", years=100, **how)
