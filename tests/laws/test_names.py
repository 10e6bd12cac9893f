"""Renaming a record of precipitation after any place changes no number."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tests.helpers import daily

WORDS = "head level stage flow melt soil storage balance evap rain RAINC lead step tp pet".split()  # noqa: SIM905
RECORD = daily()[:4400]


def answers(record):
    found = [
        record.kcde.return_level(20, duration="5D"),
        record.kcde.standardize(3)[2:-1],
        record.kcde.totals("year")[:-1],
    ]
    return np.concatenate([each.values.ravel() for each in found])


@given(st.sampled_from(WORDS), st.sampled_from(["Malin {}", "{}on", "{} Bay", "Old {}ville"]))
@example("RAINC", "{}LIFFE")
@pytest.mark.parametrize("where", ["name", "long_name"])
def test_a_places_name_changes_no_number(where, word, pattern):
    place = pattern.format(word)
    named = RECORD.rename(place) if where == "name" else RECORD.assign_attrs(long_name=place)
    expected = answers(RECORD)
    assert np.isfinite(expected).all()
    np.testing.assert_array_equal(answers(named), expected)


@pytest.mark.parametrize("place", ["Head", "Stage", "Flow"])
def test_a_gauge_that_is_known_as_precipitation_may_have_any_name(place):
    named = RECORD.rename(place).assign_attrs(long_name="Precipitation")
    np.testing.assert_array_equal(answers(named), answers(RECORD))
