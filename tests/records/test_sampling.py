"""How much of the year each cell samples, and the rates of events that follow."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.references import dated, flags, rain, twenty_years
from xkcde import DataWarning

DAYS = twenty_years().indexes["time"]
PARTS = {
    "winters": DAYS.month.isin([12, 1, 2]),
    "a window": (DAYS.day_of_year >= 166) & (DAYS.day_of_year <= 200),
    "ten days a month": DAYS.day <= 10,
    "summers and a stray": DAYS.month.isin([6, 7]) | (DAYS == "2000-01-05"),
}


def exceedances_a_year(record, years):
    fit = record.kcde.fit()
    return (fit.kcde.sf(fit.kcde.return_level(2, tail=None)) * fit["n_wet"] / years).item()


@pytest.mark.parametrize("part", PARTS.values(), ids=PARTS)
@pytest.mark.parametrize("way", ["selected", "masked", "totals"])
def test_part_of_each_year(part, way):
    record = twenty_years()
    record = record.where(part) if way == "masked" else record[part]
    record = record.kcde.totals("day") if way == "totals" else record
    assert exceedances_a_year(record, 20) == pytest.approx(0.5, rel=0.03)


@pytest.mark.parametrize("share", [0.02, 0.5, 0.9])
@pytest.mark.parametrize("years", [1, 3, 20])
def test_random_gaps_shorten_the_record_and_not_the_year(share, years):
    record = twenty_years()[: 365 * years]
    record = record.where(np.random.default_rng(1).random(len(record)) > share)
    expected = record.count().item() / 365.25
    assert record.kcde.fit()["n_years"].item() == pytest.approx(expected, rel=0.1 * share + 0.01)


def test_some_hours_of_each_day():
    hours = pd.date_range("2001", "2004-12-31 23:00", freq="h")
    record = dated(rain(len(hours), wet=0.1), hours)[hours.hour < 6]
    assert exceedances_a_year(record, 4) == pytest.approx(0.5, rel=0.01)


def test_each_cell_has_its_own_season_and_length():
    whole = twenty_years()
    cells = [whole, whole.where(PARTS["winters"]), whole.where(DAYS.year >= 2009), whole * np.nan]
    record = xr.concat(cells, "station").assign_attrs(units="mm")
    fit = record.kcde.fit()
    assert_allclose(fit["n_years"], [20, 20, 2, 0], rtol=1e-3)
    assert_allclose(fit.kcde.return_level(1)[1], whole.kcde.return_level(1, season="DJF"))
    assert fit.kcde.simulate(DAYS[:365], dependence=None).count("time").values.tolist() == [
        [365, 90, 365, 0]
    ]


@pytest.mark.parametrize("wet", [0.05, 0.4, 0.85])
@pytest.mark.parametrize(
    "mask", [lambda r: r.kcde.wet(), lambda r: r.where(r > 1), lambda r: r[r > 0]]
)
def test_masked_dry_days(wet, mask):
    record = twenty_years(wet=wet)
    fit = mask(record).kcde.fit()
    assert "dry_periods_masked" in flags(fit["status"])
    for call in (lambda: fit.kcde.return_level(1), lambda: fit.kcde.cdf(1, include_dry=True)):
        with pytest.warns(DataWarning, match="hardly ever dry and often missing|NaN everywhere"):
            assert call().isnull()
    assert_allclose(fit.kcde.cdf(5), (mask(record).dropna("time") <= 5).mean(), atol=0.03)


def test_a_list_of_wet_days_is_made_whole_by_filling():
    record = twenty_years()
    listed = record[record > 0].reindex(time=DAYS)
    assert listed.fillna(0).kcde.return_level(1) == record.kcde.return_level(1)


def test_months_with_gaps_are_not_taken_for_masked_dry_ones():
    months = twenty_years(wet=0.9).kcde.totals("month")
    fit = months.where(np.arange(240) % 5 > 0).kcde.fit()
    assert (fit["status"], fit["n_years"]) == (0, 16)


def test_one_stray_stamp_is_refused():
    record = twenty_years()
    stray = xr.concat([record, dated(0, pd.DatetimeIndex(["1995-05-05 01:00"]))], "time")
    with pytest.raises(ValueError, match="stamps in between"):
        stray.sortby("time").kcde.return_level(1)
    found = stray.drop_sel(time="1995-05-05 01:00").kcde.return_level(1)
    assert_allclose(found, record.kcde.return_level(1))


def test_a_short_calibration_is_refused_and_a_short_cell_is_nan(never_computing):
    record = twenty_years()
    with pytest.raises(ValueError, match="needs 10 years.*This has 9"):
        record.kcde.spi(3, calibration=(1961, 1999))
    network = xr.concat([record, record.where(DAYS.year > 1991)], "station").chunk()
    with never_computing():
        index = network.assign_attrs(units="mm").kcde.spi([1, 24], calibration=(1991, 2000))
    with pytest.warns(DataWarning, match="In 1 of 2 cells the index is NaN, for under 10 years"):
        assert index.count("time").values.tolist() == [[240, 0], [217, 0]]
