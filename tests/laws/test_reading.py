"""A verb gives the same on a record as on its totals at its own step, or both are refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests import real
from tests.helpers import DAYS, attempt, daily, gauge, monthly, series

HOURS = pd.date_range("2001-01-01 01:00", periods=24 * 400, freq="h")
VERBS = {
    "sf": lambda record: record.kcde.sf("2 mm", include_dry=True),
    "by season": lambda record: record.kcde.cdf("2 mm", group="season"),
    "return_period": lambda record: record.kcde.return_period("8 mm", duration="1D"),
    "describe": lambda record: record.kcde.describe()["n_wet"],
}


def era5():
    return series("tp", daily(HOURS).values / 1e4, HOURS, "m")


def era5_land():
    return era5().copy(data=era5().values.reshape(-1, 24).cumsum(axis=1).ravel())


def two_versions():
    is_final = era5().time < HOURS[9000]
    both = xr.concat([era5().where(is_final), era5().where(~is_final)], "expver")
    return both.assign_coords(expver=[1, 5]).assign_attrs(units="m")


def in_mm(record):
    return record.assign_attrs(units="mm")


# Each record, its step, and whether it can be read.
RECORDS = {
    "flux": (lambda: (daily() / 86400).assign_attrs(units="kg m-2 s-1"), "day", True),
    "ERA5": (era5, "1h", True),
    "ERA5-Land": (era5_land, "1h", True),
    "two versions": (two_versions, "1h", True),
    "running": (lambda: in_mm(daily().cumsum("time")), "day", True),
    "a code": (lambda: daily().where(DAYS.dayofyear != 99, 999.9), "day", True),
    "noon only": (lambda: era5()[11::24], "day", False),
    "moving sums": (lambda: in_mm(daily().rolling(time=5).sum()), "day", False),
    "of totals": (lambda: in_mm(daily().kcde.totals("day").rolling(time=3).sum()), "day", False),
    "overlapping files": (lambda: xr.concat([daily(), daily()[-90:]], "time"), "day", False),
    "stale units": (lambda: daily().assign_attrs(units="m"), "day", False),
    "anomalies": (lambda: in_mm(daily() - 2), "day", False),
}


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("name", RECORDS)
def test_every_verb_reads_a_record_as_totals_does(name, verb):
    make, step, is_readable = RECORDS[name]
    found, _ = attempt(lambda: VERBS[verb](make()))
    expected, _ = attempt(lambda: VERBS[verb](make().kcde.totals(step)))
    assert (found is not None, expected is not None) == (is_readable, is_readable)
    if is_readable:
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("name", ["running", "moving sums", "stale units", "anomalies"])
def test_a_lazy_record_raises_when_it_is_computed(name, never_computing):
    record = RECORDS[name][0]().chunk(time=4000)
    with never_computing():
        results = [record.kcde.totals("month"), record.kcde.quantile(0.5)]
    for result in results:
        with pytest.raises(ValueError, match="running total|moving sums|world record|negative"):
            result.compute()


@pytest.mark.parametrize("name", ["running", "moving sums", "noon only"])
def test_what_totals_was_told_holds_for_every_verb(name):
    amounts = RECORDS[name][0]()[:300].kcde.totals("day", source="amount")
    assert amounts.kcde.describe()["max"] == amounts.max()


@pytest.mark.parametrize("spoil", [lambda rain: 1000 * rain, lambda rain: rain - 5])
@pytest.mark.parametrize(
    "verb", [VERBS["sf"], lambda record: record.kcde.totals("year").max("time")]
)
def test_one_cell_that_is_no_rain_spoils_no_other(spoil, verb):
    cells = in_mm(xr.concat([daily(), daily(seed=1), spoil(daily())], "cell"))
    found, said = attempt(lambda: verb(cells))
    np.testing.assert_allclose(found, [*verb(cells[:2]).values, np.nan])
    assert "A cell was read as missing" in said


def test_a_dataset_brings_its_bounds_to_every_verb():
    model = real.dataset("cesm").isel(time=slice(600), lat=1, lon=1)
    by_month = [
        each.kcde.describe(group="month")["n_wet"] for each in (model, model.kcde.totals("month"))
    ]
    xr.testing.assert_equal(*by_month)
    assert (model.kcde.spi(1).time == model.kcde.totals("month").time).all()


def test_a_real_total_that_looks_like_a_code_is_kept():
    wet = in_mm(8 * monthly())
    wet[7] = 999.9
    assert attempt(lambda: wet.kcde.totals("month").count()) == (360, "")


def test_the_mean_rates_of_a_monsoon_are_no_sums():
    months = gauge("Hong Kong").resample(time="MS").mean().assign_attrs(units="mm/day")
    summers = months.sel(time=months.time.dt.month.isin([6, 7, 8]))
    assert 365 * summers.mean() > 4500
    median, said = attempt(lambda: summers.kcde.quantile(0.5))
    assert (median.item(), said) == (pytest.approx(summers.median().item(), 0.05), "")


def test_a_deserts_dry_years_are_no_gaps():
    rng = np.random.default_rng(0)
    chances = 0.5 * rng.uniform(0, 1, (30, 1, 200)) * (1 + np.cos(np.arange(12) / 2))[:, None]
    rain = (rng.random(chances.shape) < chances) * rng.gamma(1, 10, chances.shape)
    desert = xr.DataArray(rain.reshape(360, 200), {"time": monthly().time}, ("time", "cell"))
    assert attempt(lambda: desert.kcde.spi(12).count()) == (349 * 200, "")
