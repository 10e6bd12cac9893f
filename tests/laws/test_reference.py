"""With the paper's options, the CDF is that of `tests/references.py`."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests import references
from tests.laws.questions import ENOUGH, SEASONS, amounts_of, ask
from tests.laws.strategies import cases

BEYOND_THE_PAPER = ["transform", "tail", "smooth_groups", "covariate", "compact"]


def papers_cases():
    return cases(without=BEYOND_THE_PAPER).filter(lambda case: not case.is_by_day)


def samples(case, fit):
    """Yield the labels of each cell and group that has enough, its wet values and wet fraction."""
    group = case.chosen.get("group")
    for station in fit.station.values:
        for label in fit[group].values if group else [None]:
            months = SEASONS.get(label, [label]) if group else range(1, 13)
            wet = case.wet.sel(station=station, time=case.wet.time.dt.month.isin(months))
            n_valid = int(case.record.sel(station=station, time=wet.time).count())
            values = wet.values[wet.values > 0].astype(float)
            if len(np.unique(values)) >= ENOUGH:
                labels = {"station": station, group: label} if group else {"station": station}
                yield labels, values, len(values) / n_valid


@given(papers_cases())
def test_the_estimate_is_the_papers(case):
    fit, kernel = case.fit(), case.chosen.get("kernel", "bitriangular")
    threshold = case.chosen.get("threshold", 0)
    amounts = threshold + amounts_of(case)
    cdf, pdf = (ask(case, fit, verb, amount=amounts) for verb in ("cdf", "pdf"))
    sf = ask(case, fit, "sf", amount=amounts, include_dry=True, tail=None)
    for labels, values, wet_fraction in samples(case, fit):
        h = fit["bandwidth"].sel(labels).item()
        expected = references.cdf(values, amounts, h, kernel)
        assert_allclose(cdf.sel(labels), expected, atol=1e-9)
        assert_allclose(sf.sel(labels), wet_fraction * (1 - expected), atol=1e-9)
        assert_allclose(pdf.sel(labels), references.pdf(values, amounts, h, kernel), atol=1e-9)


@given(papers_cases(), st.sampled_from(["bgk", "normal_reference", 0.5]))
def test_the_bandwidth_is_the_papers(case, rule):
    """A status names any other rule, as for a rounded record."""
    fit = case.fit(bandwidth=rule)
    for labels, values, _ in list(samples(case, fit))[::7]:
        cell = fit.sel(labels)
        assert cell["bandwidth"] > 0
        if cell["status"] != 0:
            continue
        if rule == "bgk":
            expected = references.bgk_roots(values)[0]
        elif rule == "normal_reference":
            expected = 1.06 * values.std(ddof=1) * len(values) ** -0.2
        else:
            expected = rule
        assert_allclose(cell["bandwidth"], expected, rtol=0.01)
