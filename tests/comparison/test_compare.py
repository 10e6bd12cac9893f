"""Summaries, and the comparison of models."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, stats

from tests import real, references
from tests.references import daily, rain
from tests.studies.applications import PEERS, scipy_nll


def test_describe_agrees_with_scipy(series):
    series[:9] = np.nan
    wet = series.values[series.values > 1]
    expected = {
        "n_wet": len(wet),
        "n_dry": 1491 - len(wet),
        "mean": wet.mean(),
        "median": np.median(wet),
        "min": wet.min(),
        "max": wet.max(),
        "std": wet.std(ddof=1),
        "cv": stats.variation(wet, ddof=1),
        "skewness": stats.skew(wet),
        "kurtosis": stats.kurtosis(wet, fisher=False),
    }
    found = series.kcde.describe(threshold=1)
    assert_allclose([found[name] for name in expected], list(expected.values()))


def frozen(table, model):
    location, scale, shape = (
        table[n].sel(model=model).item() for n in ("location", "scale", "shape")
    )
    shapes = {"normal": [], "gev": [-shape]}.get(model, [shape])
    return PEERS[model](*shapes, loc=location, scale=scale)


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("gamma", stats.gamma(0.5, scale=9)),
        ("weibull", stats.weibull_min(0.7, scale=4e-5)),
        ("lognormal", stats.lognorm(1.1, scale=7)),
        ("gev", stats.genextreme(-0.2, 60, 8)),
        ("gev", stats.genextreme(0.4, 100, 15)),
        ("normal", stats.norm(300, 20)),
    ],
)
def test_each_model_finds_its_own_samples(name, source):
    values = source.rvs(3000, random_state=1)
    table = daily(values).kcde.compare(folds=0)
    assert table["best_model"].sel(criterion="bic") == name
    assert table["model"][int(table["best_index"].sel(criterion="bic"))] == name
    assert table["crps"].isnull().all()
    for model in PEERS:
        found, k = table.sel(model=model), 2 + (model == "gev")
        nll = -frozen(table, model).logpdf(values).sum()
        assert_allclose(
            [found["nll"], found["aic"], found["bic"]],
            [nll, 2 * nll + 2 * k, 2 * nll + k * np.log(3000)],
        )
        assert nll <= scipy_nll(model, values) + 1e-2


@pytest.mark.parametrize("prefix", [*real.DAILY, "era5_newcds_monthly"])
def test_likelihoods_are_as_good_as_scipys_on_real_records(prefix):
    wet = real.record(prefix).kcde.wet()
    values = real.by_cell(wet, "valid_time" if "monthly" in prefix else "time")[-1].astype(float)
    found = xr.DataArray(values).kcde.compare(folds=0)["nll"]
    for model in PEERS:
        assert found.sel(model=model) <= scipy_nll(model, values[values > 0]) + 1e-2


def test_a_gev_without_a_maximum_fails_alone():
    table = real.record("ahccd").kcde.compare(folds=0)
    failed = table["nll"].isel(model=slice(5)).isnull().to_series()
    assert failed.index[failed].tolist() == [("gev", "Kugluktuk")]
    assert table["location_parameter"].dims == ("model", "location")


def test_crps_is_the_integral_on_held_out_years():
    record = daily(rain(730, wet=0.2))
    found = record.kcde.compare(folds=2, bandwidth=3)["crps"]
    amounts = np.linspace(-60, 300, 72_001)
    scores = {name: [] for name in ("staircase", "kcde", *PEERS)}
    for trained, held in (("2001", "2002"), ("2002", "2001")):
        train, test = (v[v > 0] for v in (record.sel(time=year).values for year in (trained, held)))
        models = daily(train).kcde.compare(folds=0)
        cdfs = {name: frozen(models, name).cdf(amounts) for name in PEERS}
        cdfs["staircase"] = stats.ecdf(train).cdf.evaluate(amounts)
        cdfs["kcde"] = references.cdf(train, amounts, 3) * (amounts >= 0)
        for name, cdf in cdfs.items():
            scores[name] += [
                integrate.trapezoid((cdf - (amounts >= v)) ** 2, amounts) for v in test
            ]
    del scores["gev"]  # its tail reaches beyond these amounts
    assert_allclose(found.sel(model=list(scores)), [np.mean(s) for s in scores.values()], rtol=1e-3)
