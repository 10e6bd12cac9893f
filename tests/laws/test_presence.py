"""Where a cell has enough values, its answer is finite. A result that is all NaN says why."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given

import xkcde
from tests.laws.questions import ask, assert_present, calls_for, has_enough
from tests.laws.strategies import Case, Weather, cases


@given(cases())
def test_every_answer_is_present(case):
    fit = case.fit()
    for verb, arguments in calls_for(case):
        ask(case, fit, verb, **arguments)


@pytest.mark.parametrize("group", [None, "month", "season", "dayofyear"])
@pytest.mark.parametrize("fault", [np.nan, np.inf])
def test_the_check_notices_a_single_fault(group, fault):
    case = Case(Weather(), {"group": group} if group else {})
    result = ask(case, case.fit(), "quantile", q=0.5).copy()
    assert has_enough(case, result).mean() > 0.8
    result[dict.fromkeys(result.dims, 1)] = fault
    with pytest.raises(AssertionError):
        assert_present(case, result)


def test_a_result_that_is_nan_everywhere_says_why():
    record = Weather().record
    with pytest.warns(xkcde.DataWarning):
        xr.full_like(record, np.nan).kcde.quantile(0.5)
