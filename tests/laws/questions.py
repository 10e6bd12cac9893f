"""One call of each verb that takes a record or a fit."""

import numpy as np
from hypothesis import strategies as st

LEVELS = [0.1, 0.5, 0.9, 0.995]


def amounts_of(case):
    """Return amounts across the record's wet ones, which are none of its own."""
    values = case.record.values
    return 1.0137 * np.quantile(np.append(values[values > 0], 1.0), LEVELS).astype(float)


def calls_for(case):
    """Return the name and the arguments of each call that the options allow."""
    amounts, at = amounts_of(case), case.at
    calls = [
        ("cdf", {"amount": amounts, **at}),
        ("sf", {"amount": amounts, "include_dry": True, **at}),
        ("pdf", {"amount": amounts, **at}),
        ("quantile", {"q": LEVELS, **at}),
        ("quantile", {"q": LEVELS, "include_dry": True, "confidence": 0.9, **at}),
        ("sf", {"amount": amounts, "confidence": 0.9, **at}),
    ]
    if not at:
        calls += [
            ("normal_scores", {"amount": amounts}),
            ("from_normal_scores", {"score": [-1, 2]}),
        ]
    if not case.is_by_day:
        calls += [
            ("return_level", {"years": [2, 50], **at}),
            ("return_period", {"amount": amounts, **at}),
        ]
    if not case.is_by_day and case.weather.is_short_step:
        how = {"duration": ["1D", "3D"], "basis": "annual", "confidence": 0.9}
        calls += [("return_level", {"years": [2, 50], **how, **at})]
    return calls


def calls(case, *, with_draws=False):
    """Return a strategy for one of those calls. Draws depend on a cell's place in its grid."""
    how = {"size": case.dates, "seed": 1, **case.at}
    draws = [("simulate", how), ("simulate", how | {"dependence": "record"})]
    return st.sampled_from(calls_for(case) + draws * with_draws)


def needs_record(call):
    return bool({"confidence", "duration", "dependence"} & call[1].keys())


def ask(source, call, **options):
    verb, arguments = call
    return getattr(source.kcde, verb)(**arguments, **options)
