"""Draws follow the fit in each group and climate, with or without dependence."""

import numpy as np
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tests.laws.questions import amounts_of, ask, assert_holds
from tests.laws.strategies import cases

REALIZATIONS = 300
STANDARD_ERRORS = 5.5


@given(cases(), st.sampled_from([None, "record"]), st.booleans())
def test_draws_follow_the_fit(case, dependence, include_dry):
    """Realizations are independent of one another, so their spread gives the standard error."""
    fit = case.fit(case.record.isel(station=0))
    dates, group = case.dates, case.chosen.get("group")
    how = {"include_dry": include_dry or bool(dependence), **case.at}
    how["tail"] = "pareto" if dependence else case.chosen.get("tail")
    draws = ask(
        case,
        fit,
        "simulate",
        size=dates,
        realizations=REALIZATIONS,
        dependence=dependence,
        seed=0,
        **how,
    )
    for amount in case.chosen.get("threshold", 0) + amounts_of(case)[:3]:
        expected = ask(case, fit, "sf", amount=xr.full_like(dates, amount, float), **how)
        assert (draws.isnull() == expected.isnull()).all()
        misses = (draws > amount) - expected
        if group:
            by = "time.season" if group == "season" else "time.month"
            misses = misses.groupby(by).mean()
        else:
            misses = misses.mean("time")
        # A rare event may not have been drawn at all, which leaves no spread to show for it.
        allowed = STANDARD_ERRORS * misses.std("realization") / np.sqrt(REALIZATIONS)
        allowed += 2 * STANDARD_ERRORS / REALIZATIONS / np.sqrt(max(dates.size / 12, 1))
        error = abs(misses.mean("realization"))
        assert_holds(error <= allowed, where=error.notnull())
