"""Over the record's own dates, a fit keeps the record's mean and its count of wet periods."""

import numpy as np
from hypothesis import given

from tests.laws.questions import ask
from tests.laws.strategies import cases

REALIZATIONS = 60


@given(cases())
def test_a_fit_keeps_the_water_and_the_wet_periods(case):
    """Smoothing may move either by about the record's own standard error, and no more."""
    record = case.record.isel(station=2)
    threshold = case.chosen.get("threshold", 0)
    at = {"at": case.weather.covariate} if case.at else {}
    # Dependent draws are never at the threshold, so that they can be counted as wet.
    how = {"realizations": REALIZATIONS, "dependence": "record", "seed": 0, **at}
    fit = case.fit(record)
    draws = ask(case, fit, "simulate", size=record.time, **how)
    record = record.where(draws.notnull().all("realization"))
    draws = draws.where(record.notnull())
    is_wet = record > threshold * (1 + 1e-6)
    n_wet, wet = int(is_wet.sum()), record.where(is_wet, 0).where(record.notnull())

    found = float((draws > threshold).sum()) / REALIZATIONS
    assert abs(found - n_wet) <= 2 * np.sqrt(n_wet) + 1
    # Only the transform's own rule keeps the mean. With any other, kernels add up to their width.
    is_kept = "power" in fit and fit.attrs["bandwidth"] == "auto"
    added = 0 if is_kept else float(fit["bandwidth"].max()) * n_wet
    if "power" in fit and not is_kept:  # on that scale, a width is a factor on the amount
        added += float(wet.sum() * np.expm1(fit["bandwidth"] / fit["power_scale"]).fillna(0).max())
    error = float(draws.sum()) / REALIZATIONS - float(wet.sum())
    noise = float(draws.sum(record.dims).std()) / np.sqrt(REALIZATIONS)
    allowed = 2 * float(np.sqrt((wet**2).sum())) + 2 * noise
    assert n_wet < 10 or -allowed <= error <= allowed + added
