"""Pooling copies of a record narrows no interval."""

import numpy as np
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.laws.questions import amounts_of
from tests.laws.strategies import cases


@given(cases(), st.sampled_from(["sf", "quantile", "change"]))
def test_copies_narrow_no_interval(case, verb):
    """Independent cells would make it a third as wide. The estimate itself may move a little."""
    assume(case.weather.step != "h" and (verb != "change" or case.at))
    copies = case.record.expand_dims(copy=9)
    pooled = case.fit(copies, dim=["copy", *case.options.get("dim", ["time"])])
    how = {
        "sf": {"amount": amounts_of(case)[1:3], "include_dry": True, **case.at},
        "quantile": {"q": [0.5, 0.9], **case.at},
        "change": {"start": 0, "end": 1, "q": 0.5},
    }[verb]
    # Where only the copies have enough values for a slope, the two are different estimates.
    assume(
        not case.at or ((case.fit()["amount_slope"] == 0) == (pooled["amount_slope"] == 0)).all()
    )
    alone, together = (
        getattr(fit.kcde, verb)(**how, confidence=0.9) for fit in (case.fit(), pooled)
    )
    widths = [each.sel(bound="upper") - each.sel(bound="lower") for each in (alone, together)]
    ratios = (
        widths[1] / widths[0].where(widths[0] > case.weather.rounding * (verb == "quantile"))
    ).values
    assume(np.isfinite(ratios).any())
    assert np.nanmedian(ratios) > 0.7
