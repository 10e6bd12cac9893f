"""Values that cannot be rain, and units that arithmetic left behind."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from tests import real
from tests.helpers import assert_right_or_refused
from tests.references import daily, dated, rain, twenty_years

EVERY_METHOD = {
    "totals": lambda r: r.kcde.totals("month"),
    "fit": lambda r: r.kcde.fit(),
    "wet": lambda r: r.kcde.wet(),
    "describe": lambda r: r.kcde.describe(),
    "scored": lambda r: twenty_years().kcde.fit().kcde.cdf(r),
    "spi": lambda r: r.kcde.spi(3),
    "backtest": lambda r: r.kcde.backtest(1995, realizations=2, seed=0),
    "mapped": lambda r: r.kcde.map_quantiles(ref=twenty_years(1), hist=twenty_years(2), seed=0),
}
every_method = pytest.mark.parametrize("call", EVERY_METHOD.values(), ids=EVERY_METHOD)


@every_method
@pytest.mark.parametrize(
    ("code", "attrs"),
    [
        (65535, {"_FillValue": 65535}),
        (-1, {"missing_value": -1}),
        (999.9, {"missing_value": [888.8, 999.9]}),
        (-9999, {"missing_value": "-9999"}),
        (999, {"valid_range": [0, 500]}),
        (-2, {"valid_min": 0}),
    ],
)
def test_declared_missing_values_are_missing(code, attrs, call):
    record, masked = twenty_years().astype("f4").assign_attrs(attrs), twenty_years().astype("f4")
    record[[3, 1500]], masked[[3, 1500]] = code, np.nan
    found, expected = call(record), call(masked)
    if "status" in getattr(found, "data_vars", ()):
        found, expected = found.drop_vars("status"), expected.drop_vars("status")
    xr.testing.assert_equal(found, expected)


@pytest.mark.parametrize("code", [-9999, 999])
def test_declared_missing_amounts_have_no_change(code):
    record = twenty_years()
    fit = record.kcde.fit(covariate=record.time.dt.year)
    amounts = record[:3].copy(data=[5.0, code, 10]).assign_attrs(missing_value=code)
    before, after = (fit.kcde.sf(amounts, at=year, include_dry=True) for year in (1995, 2005))
    found = fit.kcde.change(1995, 2005, amount=amounts)
    assert_array_equal(found.isnull(), [False, True, False])
    assert_allclose(found, after / before)


def test_the_valid_range_of_packed_data_is_in_packed_numbers(tmp_path):
    record = daily([0, 1.5, 300, 310]).assign_attrs(valid_range=np.int16([-30000, 0]))
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 300, "_FillValue": 32767}
    record.to_netcdf(tmp_path / "packed.nc", encoding={"pr": packing})
    assert_allclose(
        xr.load_dataarray(tmp_path / "packed.nc").kcde.totals("day"), [0, 1.5, 300, np.nan]
    )


def test_a_valid_range_left_behind_is_reported():
    flux = (twenty_years() / 86400).assign_attrs(valid_range=[0, 0.01])
    with pytest.raises(ValueError, match="delete the attributes valid_range"):
        (flux * 86400).assign_attrs(flux.attrs).kcde.fit()


@every_method
@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda r: r.assign_attrs(units="kg m-2 s-1"), "world record.*arithmetic left"),
        (lambda r: r.assign_attrs(units="m"), "world record.*arithmetic left"),
        (lambda r: (-r / 86400).assign_attrs(units="kg m-2 s-1"), "negative downward"),
        (lambda r: (r / 20 - r.mean() / 20).assign_attrs(units="mm"), "Anomalies"),
    ],
)
@pytest.mark.filterwarnings("ignore:The result is NaN everywhere")
def test_what_cannot_be_rain_is_reported(call, lazy, spoil, message, never_computing):
    record = spoil(twenty_years())
    if lazy:
        with never_computing():
            result = call(record.chunk())
    with pytest.raises(ValueError, match=message):
        result.compute() if lazy else call(record)


def test_the_wettest_weather_on_record_passes():
    assert daily([1825, 1100, 900, 0]).kcde.totals("day").max() == 1825
    months = pd.date_range("1860-08", periods=12, freq="MS")
    assert dated([9300, *[1560] * 11], months).kcde.fit()["n_wet"] == 12


@pytest.mark.parametrize("lazy", [False, True])
def test_monthly_sums_are_not_multiplied_by_their_days_again(lazy):
    hours = pd.date_range("2000", "2000-12-31 23:00", freq="h")
    era5 = dated(rain(len(hours), wet=0.005) / 1000, hours, "m", "tp")
    for record, mm in ((era5, 1000), (twenty_years(units="mm/day")[:365], 1)):
        sums = record.resample(time="MS").sum(keep_attrs=True)
        sums = sums.chunk() if lazy else sums
        expected = mm * record.sum().item()
        assert_right_or_refused(lambda sums=sums: sums.kcde.totals("year").values, expected)
        settled = sums.kcde.totals("year", source="amount", units="m" if mm == 1000 else "mm")
        assert_allclose(settled, expected)


def test_daily_sums_of_hourly_rates_are_reported_and_their_means_pass():
    hours = pd.date_range("2000", "2000-12-31 23:00", freq="h")
    by_day = dated(rain(len(hours), wet=0.02), hours, "mm/hr").resample(time="D")
    with pytest.raises(ValueError, match=r"\.resample\(\)\.sum\(\).*units='mm'"):
        by_day.sum(keep_attrs=True).kcde.totals("month")
    sums = by_day.sum().kcde.totals("month", units="mm")
    assert_allclose(by_day.mean(keep_attrs=True).kcde.totals("month"), sums)


def test_old_monthly_means_that_lost_their_packing_are_in_doubt():
    tp = real.record("era5_expver")
    expected = tp.kcde.totals("year")
    with pytest.raises(ValueError, match="source='era5-monthly'"):
        (tp * 1).assign_attrs(tp.attrs).kcde.totals("year")
    assert_allclose((tp * 1).kcde.totals("year", source="era5-monthly"), expected)


def test_mean_rates_at_one_hour_of_the_day_are_in_doubt():
    tp = real.record("era5_newcds_hourly")[:, 0, 0]
    rate = (tp / 3.6).rename("avg_tprate").assign_attrs(units="kg m**-2 s**-1", GRIB_stepType="avg")
    assert_allclose(rate.kcde.totals("day"), tp.kcde.totals("day"), rtol=1e-6)
    with pytest.raises(ValueError, match="at 12 UTC only.*source='rate'"):
        rate[12::24].kcde.totals("day")
    assert_allclose(rate[12::24].kcde.totals("day", source="rate"), 86400 * rate[12::24], 1e-6)


def test_amounts_too_small_for_arithmetic_are_dry():
    fit = daily(np.stack([rain(800), rain(800) * 1e-308])).kcde.fit()
    assert fit["n_wet"][1] == 0
    assert fit["bandwidth"][0] > 0
