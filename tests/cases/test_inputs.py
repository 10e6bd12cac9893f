"""Input that would give a wrong number is read rightly or refused, by every verb."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xkcde
from tests.helpers import (
    DAYS,
    MONTHS,
    assert_right_or_refused,
    attempt,
    daily,
    gauge,
    load,
    monthly,
)

TAIL = {"tail": "pareto"}


def read(text, **how):
    return xkcde.read_gauges(io.StringIO(text), **({"units": "mm"} | how))


def test_one_hour_a_day_is_no_day():
    hours = load("era5_newcds_hourly").tp[:, 2, 2]
    with pytest.raises(ValueError, match="ERA5"):
        hours[12::24].kcde.return_level(0.25, duration="1D")


def test_a_running_total_is_differenced_by_every_verb():
    land = load("era5land_newcds").tp[..., 0, 0]

    def chance(record):
        return record.kcde.sf("1 mm", include_dry=True)

    assert_allclose(attempt(lambda: chance(land))[0], chance(land.kcde.totals("1h")), rtol=0.05)


def test_a_lazy_running_total_is_not_summed():
    running = daily().cumsum("time").assign_attrs(units="mm")

    def year(record):
        return record.kcde.totals("year").sel(time="2005").values

    assert_right_or_refused(lambda: year(running.chunk(time=2000)), year(running), rtol=0.02)


def test_era5s_two_versions_are_one_series():
    assert "expver" not in attempt(lambda: load("era5_expver").tp.kcde.quantile(0.5))[0].dims


def test_sums_that_still_have_the_units_of_a_rate():
    days = load("chirps").precip[:, 0, 0]

    def chance(record):
        return record.kcde.sf("50 mm", include_dry=True)

    sums = days.resample(time="5D").sum(keep_attrs=True)
    assert_right_or_refused(lambda: chance(sums), chance(days.kcde.totals("5D")), rtol=0.1)


def test_moving_sums_have_no_return_level():
    record = gauge("Fort Collins")
    sums = record.rolling(time=5).sum().assign_attrs(units="mm")
    expected = record.kcde.return_level(2, duration="5D", **TAIL)
    assert_right_or_refused(lambda: sums.kcde.return_level(2, **TAIL), expected, rtol=0.1)


def test_masked_dry_days_do_not_raise_the_chance_of_rain():
    record = gauge("Hong Kong")

    def chance(record):
        return record.kcde.sf("10 mm", include_dry=True)

    assert_right_or_refused(lambda: chance(record.where(record > 0)), chance(record), rtol=0.05)


def test_a_list_of_wet_steps_with_a_few_zeros():
    steps, random = pd.date_range("2001", "2020-12-31", freq="15min"), np.random.default_rng(0)
    rain = pd.Series(random.gamma(0.7, 4, len(steps)), steps, name="rain").rename_axis("time")
    listed = rain[random.random(len(steps)) < 0.01].round(2)
    listed.iloc[::30] = 0

    def level():
        return read(listed.to_csv()).kcde.return_level(2, **TAIL).item()

    assert_right_or_refused(level, listed.nlargest(10).min(), rtol=0.2)


def test_months_that_lost_their_bounds_are_not_a_month_late():
    model = load("cesm").isel(time=slice(600), lat=1, lon=1)

    def january(record):
        return record.kcde.totals("month").sel(time="1601-01").item()

    assert_right_or_refused(lambda: january(model.PRECL), january(model), rtol=1e-4)


@pytest.mark.parametrize(("code", "count"), [(9999, 1), (999.9, 20)])
def test_a_code_is_no_storm(code, count):
    record = gauge("Fort Collins")
    coded = record.copy()
    coded[500 : 500 + 700 * count : 700] = code

    def level(record):
        return record.kcde.return_level(100, **TAIL)

    assert_right_or_refused(lambda: level(coded), level(record), rtol=0.03)


def test_a_year_of_zeros_in_a_wet_climate_is_no_drought():
    rain = daily().where(DAYS.year != 2003, 0)
    expected = daily().where(DAYS.year != 2003).kcde.spi(12)
    assert_right_or_refused(lambda: rain.kcde.spi(12), expected, atol=0.05)


def test_units_that_cannot_be_true():
    flux = load("cmip5").pr.sel(location="Vancouver")
    stale = (86400 * flux).assign_attrs(flux.attrs)

    def total(record):
        return record.kcde.totals("year").mean()

    assert_right_or_refused(lambda: total(stale), total(flux), rtol=1e-4)


def test_twenty_is_no_flux():
    flux = load("cmip5").pr.sel(location="Vancouver")
    assert_right_or_refused(lambda: flux.kcde.sf(20), flux.kcde.sf("20 mm"))


def test_an_amount_without_units_is_not_in_mm_for_a_record_in_inches():
    inches = (gauge("Fort Collins") / 25.4).assign_attrs(units="inch")

    def period(amount):
        return inches.kcde.return_period(amount, duration="1D", **TAIL)

    assert_right_or_refused(lambda: period(3), period("3 inch"), rtol=1e-4)


def test_a_fit_of_days_does_not_give_a_month_one_days_rain():
    fit = daily().kcde.fit(group="month", keep_record=True)

    def mean():
        return fit.kcde.simulate(MONTHS, include_dry=True, seed=0).mean()

    assert_right_or_refused(mean, 30.4 * daily().mean(), rtol=0.2)


def test_stations_in_another_order_keep_their_own_calibration():
    places = {"lat": ("station", [50.0, 51.0]), "lon": ("station", [8.0, 9.0])}
    rain = (
        xr.concat([monthly(), 3 * monthly(1)], "station")
        .assign_coords(places)
        .assign_attrs(units="mm")
    )
    calibration, backwards = rain.kcde.fit_spi(3), {"station": [1, 0]}

    def index(record):
        return calibration.kcde.spi(record).sortby("lat")

    assert_right_or_refused(lambda: index(rain.isel(backwards)), index(rain), atol=1e-6)


def test_rainfall_beside_snowfall_is_not_all_precipitation():
    parts = xr.Dataset({"Rainf": 0.7 * daily(), "Snowf": 0.3 * daily()})
    parts = parts.map(lambda part: part.assign_attrs(units="mm"))
    assert_right_or_refused(lambda: parts.kcde.totals("year").sum(), daily().sum())


def test_a_header_in_inches_is_not_read_as_mm():
    text = (daily() / 25.4).round(3).to_series().rename("rain_in").rename_axis("date").to_csv()
    assert_right_or_refused(lambda: read(text).kcde.totals("year").sum(), daily().sum(), rtol=0.01)


def test_an_archive_in_tenths_is_not_read_as_mm():
    rows = (
        f"XXC00000001,{day:%Y%m%d},PRCP,{10 * mm:.0f},,,7,"
        for day, mm in daily().to_series().items()
    )

    def total():
        return read("\n".join(rows)).kcde.totals("year").sum()

    assert_right_or_refused(total, daily().sum(), rtol=1e-4)


def test_one_month_of_gsom_is_read_by_its_own_flags():
    rows = [("A", 12.5, ",,,7"), ("B", 0.0, ",T,,7"), ("C", 900.0, ",,O,7")]
    text = '"STATION","DATE","PRCP","PRCP_ATTRIBUTES"\n'
    text += "".join(f'"{name}","2024-05","{mm}","{flags}"\n' for name, mm, flags in rows)
    assert_allclose(read(text).values.ravel(), [12.5, 0, np.nan])


def test_a_station_without_a_position_costs_the_others_none():
    places = {"A": "51.9,-10.2", "B": "55.4,-7.3", "C": ","}
    rows = (
        f"{name},{at},2020-01-{n:02},{n % 3}.5" for name, at in places.items() for n in range(1, 20)
    )
    gauges, _ = attempt(lambda: read("\n".join(["station,lat,lon,date,rain", *rows])))
    assert_allclose(gauges["lat"], [51.9, 55.4, np.nan])


def test_a_wet_month_of_gauges_is_read():
    month = load("network_ireland").pr.sel(time="2015-12").dropna("station").transpose("time", ...)
    assert_allclose(read(month.to_pandas().to_csv(float_format="%.1f")), month, atol=0.051)


@pytest.mark.parametrize("name", ["gauges.xlsx", "gauges.csv.gz", "gauges.csv.bz2"])
def test_workbooks_and_compressed_tables_are_read(name, tmp_path):
    table = pd.DataFrame({"date": MONTHS, "rain": monthly().values})
    (table.to_excel if name.endswith("xlsx") else table.to_csv)(tmp_path / name, index=False)
    assert_allclose(xkcde.read_gauges(tmp_path / name, units="mm").squeeze(), monthly())


def test_a_name_keeps_its_letters():
    """Persian needs the zero-width non-joiner."""
    name = "خرم\u200cآباد"  # noqa: RUF001
    text = pd.DataFrame({"date": MONTHS, name: monthly().values, "B": monthly(1).values}).to_csv(
        index=False
    )
    assert name in read(text, columns=[1, 2])["station"].values


def test_a_workbook_of_several_sheets_asks_which(tmp_path):
    with pd.ExcelWriter(tmp_path / "gauges.xlsx") as book:
        for n, name in enumerate(["north", "south"]):
            table = pd.DataFrame({"date": MONTHS, "rain": monthly(n).values})
            table.to_excel(book, sheet_name=name, index=False, startrow=2)
    with pytest.raises(ValueError, match="north.*south.*sheet="):
        xkcde.read_gauges(tmp_path / "gauges.xlsx", units="mm")
    found = xkcde.read_gauges(tmp_path / "gauges.xlsx", units="mm", sheet="south")
    assert_allclose(found.squeeze(), monthly(1))


def test_a_value_that_its_flag_rejects_is_missing():
    text = "date,rain,quality\n2020-01-01,1.5,good\n2020-01-02,480,bad\n2020-01-03,0,good"
    assert_allclose(read(text).squeeze(), [1.5, np.nan, 0])


def test_a_mistyped_year_of_minutes_is_refused():
    text = "time,rain\n2020-01-01 00:00,0.2\n2020-01-01 00:01,0\n9020-01-01 00:02,0.4"
    with pytest.raises(ValueError, match="to 9020-01-01 00:02.*limit"):
        read(text).kcde.totals("1min")
