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


@pytest.mark.parametrize("value", [np.nan, 0])
@pytest.mark.parametrize(("verb", "arguments"), [("quantile", [0.5]), ("bandwidth", [])])
def test_a_result_that_is_nan_everywhere_says_why(value, verb, arguments):
    with pytest.warns(xkcde.DataWarning, match="NaN everywhere, for"):
        getattr(xkcde, verb)(xr.full_like(Weather().record, value), *arguments)


def test_totals_that_are_all_nan_say_why_when_they_come_a_year_at_a_time():
    record = Weather().record
    lazy = record.where(record.time.dt.day != 15).chunk(time=365).kcde.totals("month")
    with pytest.warns(xkcde.DataWarning, match="min_coverage"):
        assert lazy.compute().isnull().all()
