"""With no bias, a record comes back as it was. Valid input never gives NaN."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.laws.questions import assert_holds
from tests.laws.strategies import cases


def one_member(case):
    record = case.record
    return record.isel(member=0) if case.weather.members else record, {"group": None, **case.chosen}


@given(cases(without=["covariate"]), st.booleans(), st.sampled_from([0.5, 1.0, 1.8]))
def test_without_bias_a_record_comes_back(case, keep_change, change):
    past, options = one_member(case)
    future = (change * past).assign_attrs(past.attrs)
    mapped = future.kcde.map_quantiles(
        ref=past, hist=past, keep_change=keep_change, seed=0, **options
    )
    in_season = future.time.dt.month.isin(np.unique(case.wet.time.dt.month))
    assert_holds(np.isfinite(mapped), where=future.notnull() & in_season)
    expected = future.where(future > options.get("threshold", 0) * (1 + 1e-6), 0).where(
        mapped.notnull()
    )
    if keep_change:  # the change is interpolated between knots, and is capped for light rain
        assert (
            abs(mapped - expected).sum("time") <= 0.03 * expected.sum("time") + 3 * past.max() / 10
        ).all()
    else:
        np.testing.assert_allclose(mapped, expected.transpose(*mapped.dims), rtol=1e-5)


@given(cases(without=["covariate", "season"]), st.booleans(), st.data())
def test_valid_input_is_mapped_in_order_and_never_to_nan(case, keep_change, data):
    record, options = one_member(case)
    ref, hist, future = (
        record.isel(station=n, drop=True) for n in data.draw(st.permutations([0, 1, 2]))
    )
    future = (3 * future).assign_attrs(record.attrs)
    mapped = future.kcde.map_quantiles(
        ref=ref, hist=hist, keep_change=keep_change, seed=0, **options
    )
    assert (np.isfinite(mapped) == future.notnull()).all()
    assert_holds(mapped >= 0, where=future.notnull())
    if options["group"] is None:
        is_wet = (future > 1.0001 * options.get("threshold", 0)).values
        in_order = mapped.values[is_wet][np.lexsort([mapped.values[is_wet], future.values[is_wet]])]
        assert (np.diff(in_order) >= -1e-9 * in_order[1:]).all()
