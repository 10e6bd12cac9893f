"""Amounts with units of their own."""

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests import real
from tests.references import dated, twenty_years

Quantity = pint.UnitRegistry().Quantity


@pytest.fixture
def flux():
    return (twenty_years() / 86400).assign_attrs(units="kg m-2 s-1")


@pytest.mark.parametrize("method", ["cdf", "sf", "ecdf", "normal_scores"])
@pytest.mark.parametrize(
    ("amount", "mm"),
    [
        ("20 mm/day", 20),
        ("2cm", 20),
        (["1 mm/day", "1 inch"], [1, 25.4]),
        (np.array(["1 mm h-1"]), [24]),
        (Quantity(1, "inch"), 25.4),
        (Quantity([1, 2], "cm/day"), [10, 20]),
        ([Quantity(5, "mm"), "6 mm"], [5, 6]),
    ],
    ids=str,
)
def test_amounts_are_converted(flux, method, amount, mm):
    found = getattr(flux.kcde, method)(amount)
    assert_allclose(found, getattr(twenty_years().kcde, method)(mm), rtol=1e-6)
    assert_allclose(found["amount"] * 86400, mm)


def test_options_that_are_amounts(flux):
    fit = flux.kcde.fit(threshold=Quantity(1, "mm"), bandwidth="2 mm/day")
    assert_allclose([fit.attrs["threshold"], fit["bandwidth"]], np.array([1, 2]) / 86400)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_record_of_quantities(lazy):
    record = twenty_years()
    values = (record.chunk() if lazy else record).data / 10
    in_cm = xr.DataArray(Quantity(values, "cm/day"), record.coords, record.dims)
    assert_allclose(in_cm.kcde.totals("year"), record.kcde.totals("year"))
    assert_allclose(in_cm.kcde.sf("20 mm"), record.kcde.sf(20), rtol=1e-6)
    assert_allclose(record.kcde.cdf(in_cm), record.kcde.cdf(record))


def test_the_users_registry_is_left_alone():
    before = pint.get_application_registry().get()
    twenty_years(units="cm d-1").kcde.totals("month")
    assert pint.get_application_registry().get() is before


@pytest.mark.filterwarnings("ignore:The result is NaN everywhere")
def test_bare_numbers_in_the_wrong_units_are_reported(flux):
    metres = (twenty_years() / 1000).assign_attrs(units="m")
    for call in (
        lambda: flux.kcde.sf(20),
        lambda: flux.kcde.fit().kcde.cdf(xr.DataArray([1, 10], dims="level")),
        lambda: flux.kcde.quantile(0.95, threshold=1),
        lambda: metres.kcde.cdf([1, 10, 50]),
        lambda: twenty_years().kcde.sf(20 / 86400),
    ):
        with pytest.raises(ValueError, match="in the record's units.*Give the units"):
            call()
    assert flux.kcde.sf(20 / 86400) == pytest.approx(metres.kcde.sf(0.02))


@pytest.mark.parametrize("amount", ["heavy", "20", ["1 mm", "much"]])
def test_text_without_units_is_refused(flux, amount):
    with pytest.raises(ValueError, match="as in '20 mm'"):
        flux.kcde.cdf(amount)


def test_monthly_rates_are_scored_with_each_months_length():
    rates = dated(
        twenty_years(wet=1).values[:240], pd.date_range("2001", periods=240, freq="MS"), "mm/day"
    )
    totals = rates.kcde.totals("month", source="rate")
    assert_allclose(totals.kcde.cdf(rates), totals.kcde.cdf(totals))
    assert_allclose(rates.kcde.cdf(totals), rates.kcde.cdf(rates))


def test_era5_monthly_means_are_per_day_everywhere():
    tp = real.record("era5_newcds_monthly")[:, 0, 0]
    totals = tp.kcde.totals("month")
    assert_allclose(totals.kcde.cdf(tp), totals.kcde.cdf(totals), atol=1e-6)
    assert tp.kcde.quantile(0.5).attrs["units"] == "m day-1"
    assert_allclose(tp.kcde.sf("3 mm/day"), tp.kcde.sf(0.003))
    observed = tp.kcde.backtest(2020, realizations=1)["observed_total"]
    assert_allclose(observed, totals.sel(time="2020").sum())
    with pytest.raises(ValueError, match="Use units like 'm day-1'"):
        tp.kcde.fit(threshold="1 mm")
    assert tp.kcde.fit(threshold="1 mm/day").attrs["threshold"] == 0.001
