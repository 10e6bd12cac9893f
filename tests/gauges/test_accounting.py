"""Every row and every column of numbers is in the result, or is counted with its reason."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xkcde
from tests.gauges.helpers import DAYS, MM, TENTHS, read, rows
from tests.references import rain

VOCABULARIES = [
    ["rain", "sun", "snow", "drizzle"],
    ["Heavy rain", "Light rain", "Snow", "Clear"],
    ["PRCP", "TMAX"],
    ["P,,0,", "T,,7,0700", ",,7,0700"],
    ["Ann", "Bob", ""],
    ["10 km NE", "2 km S"],
    ["A", "E", ""],
]
NAMES = ["weather", "conditions", "element", "observer", "quality", "type", "rain type"]


@st.composite
def additions(draw, n_rows):
    """Columns of text, of flags and of other variables."""
    rng, columns = np.random.default_rng(draw(st.integers(0, 99))), {}
    for name in draw(st.lists(st.sampled_from(NAMES), unique=True, max_size=3)):
        texts = rng.choice(draw(st.sampled_from(VOCABULARIES)), n_rows)
        columns[name] = np.sort(texts) if draw(st.booleans()) else texts
    for name in draw(st.lists(st.sampled_from(["tmax", "wind", "snow"]), unique=True)):
        columns[name] = rng.gamma(1, 5, n_rows).round(1)
    return columns


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.data(), st.sampled_from([None, "station", "Ort"]), st.sampled_from([None, "rain"]))
def test_added_columns_change_no_amount_and_are_counted(data, station, columns):
    amounts = rain((60, 3 if station else 1)).round(1)
    table = pd.DataFrame({"date": DAYS[:60].repeat(amounts.shape[1]), "rain": amounts.ravel()})
    if station:
        table.insert(1, station, ["Cork", "Oslo", "Rome"] * 60)
    added = data.draw(additions(len(table)))
    n_repeats = data.draw(st.integers(0, 1))
    table = table.assign(**added)
    with warnings.catch_warnings(action="ignore", category=xkcde.DataWarning):
        gauges = xkcde.read_gauges(
            pd.concat([table, table[:n_repeats]]), units="mm", columns=columns
        )
    assert_array_equal(gauges, amounts)
    comment = gauges.attrs.get("comment", "")
    assert all(repr(name) in comment for name in added)
    assert sum(map(int, re.findall(r"(\d+) row\(s\) left out", comment))) == n_repeats


def test_every_line_is_counted():
    lines = rows("{d:%F},PRCP,{r},mm") + rows("{d:%F},TMAX,155,degC")[:200]
    lines = ["A title", "date,element,value,unit", *lines, "2021-02-30,PRCP,,mm", lines[0], "Notes"]
    gauges = read(lines)
    assert_array_equal(gauges, TENTHS[:, None])
    counted = re.findall(r"(\d+) (?:row|line)\(s\) left out, as", gauges.attrs["comment"])
    assert gauges.size + sum(map(int, counted)) == len(lines) - 1


@pytest.mark.parametrize(
    "header",
    [
        "mean,stdDev",
        "median,stdDev,variance",
        "precipitation_sum,precipitation_hours",
        "precipitation,precipitation_chance",
        "depth_mm,intensity",
    ],
)
def test_where_two_could_be_the_rain_all_are_offered(header):
    names = header.split(",")
    lines = [f"date,{header}", *rows("{d:%F}" + ",{r}.5" * len(names))]
    with pytest.raises(ValueError, match=re.escape(str(names))):
        read(lines)
    assert_array_equal(read(lines, columns=names[0]), TENTHS[:, None] + 0.5)


@pytest.mark.parametrize("header", ["rain_Cork,rain_Oslo", "P1,P2", "Cork,Max Meadows,Mean"])
def test_columns_of_one_quantity_are_stations(header):
    gauges = read([f"date,{header}", *rows("{d:%F}" + ",{r}" * len(header.split(",")))])
    assert gauges.station.values.tolist() == header.split(",")[:2]


def test_a_total_that_leads_its_stations_is_left_out():
    lines = [f"{d:%F},{3 * r:.1f},{r},{2 * r}" for d, r in zip(DAYS, MM, strict=True)]
    assert read(["date,Total,Cork,Oslo", *lines]).station.values.tolist() == ["Cork", "Oslo"]
    with pytest.raises(ValueError, match="columns="):
        read(["date,mean,p25,p75", *lines[:-1], "2021-12-31,9,1,2"])


@pytest.mark.parametrize("header", ["name", "code", "key"])
def test_variables_are_no_stations_whatever_their_header(header):
    lines = rows("{d:%F},precip,{r}") + rows("{d:%F},tmax,15.5")
    gauges = read([f"date,{header},value", *lines])
    assert_array_equal(gauges, TENTHS[:, None])
    assert "365 row(s) left out" in gauges.attrs["comment"]


def test_stations_with_weather_in_their_names_are_no_variables():
    lines = rows("{d:%F},Rain Lake,{r}") + rows("{d:%F},Sun Valley,{r}")
    assert read(["date,name,value", *lines]).station.values.tolist() == ["Rain Lake", "Sun Valley"]


def test_a_lone_variable_that_is_no_rain_is_refused():
    with pytest.raises(ValueError, match="none of rain"):
        read(["date,variable,value", *rows("{d:%F},tmax,{r}")])


def test_a_column_of_end_dates_is_no_station():
    assert_array_equal(read(rows("{d:%Y%m%d} {d:%Y%m}28 {r}"), time=0), TENTHS[:, None])


def test_names_in_turn_may_be_stations():
    lines = ["date,Ort,rain", *(f"{d:%F},{'AB'[d.month > 6]}ville,1.5" for d in DAYS)]
    with pytest.raises(ValueError, match="station='Ort'"):
        assert read(lines).shape == (365, 1)
    assert read(lines, station="Ort").count("time").values.tolist() == [181, 184]


def test_stations_may_be_told_apart_by_several_columns():
    places = [(10.25, 20.25), (10.25, 20.75), (10.75, 20.25)]
    lines = [f"{d:%F},{y},{x},{r + x}" for d, r in zip(DAYS, MM, strict=True) for y, x in places]
    gauges = read(["time,lat,lon,precip", *lines], station=["lat", "lon"])
    assert_array_equal(np.transpose([gauges.latitude, gauges.longitude]), places)
    assert_allclose(gauges, MM[:, None] + gauges.longitude.values)


def test_an_empty_cell_contradicts_no_amount():
    lines = ["date,type,rain", "2021-01-03,SOM,", *rows("{d:%F},SOD,{r}"), "2021-01-05,SOM,"]
    assert_array_equal(read(lines), TENTHS[:, None])


def test_an_archive_without_rain_is_refused():
    with pytest.raises(ValueError, match="and no PRCP"):
        read(rows("ZZM00000001,{d:%Y%m%d},TAVG,230,,,S,"), "0.1 mm")


def test_gsom_is_not_ghcn_daily():
    flags = [",,,7", ",T,,7", ",,O,7", "3,a,,7"]
    lines = [f'ZZC00000001,2001-0{n},{n}.5,"{flag}"' for n, flag in enumerate(flags, 1)]
    gauges = read(["STATION,DATE,PRCP,PRCP_ATTRIBUTES", *lines])
    assert_array_equal(gauges[:, 0], [1.5, 2.5, np.nan, 4.5])
    assert "1 value(s) of GSOM that lack some days are kept" in gauges.attrs["comment"]
    years = [f'ZZC00000001,200{n},{n}.5,"{flag}"' for n, flag in enumerate([",7", "a,7"], 1)]
    with pytest.warns(xkcde.DataWarning, match="Flags were not applied"):
        assert_array_equal(read(["STATION,DATE,PRCP,PRCP_ATTRIBUTES", *years])[:, 0], [1.5, 2.5])


@pytest.mark.parametrize(
    ("units", "lines"),
    [
        ("0.1 mm", rows("ZZC00000001,{d:%Y%m%d},PRCP,{r},{f},,0,", bad="P")),
        ("inch", ["STATION,DATE,PRCP,PRCP_ATTRIBUTES", *rows("99,{d:%F},{r},{f}", "G", "A")]),
    ],
)
def test_flags_that_only_qualify_are_counted(units, lines):
    gauges = read(lines, units)
    assert_array_equal(gauges[:, 0], TENTHS)
    assert re.search(r"4 value\(s\) of .* are kept", gauges.attrs["comment"])


def test_a_nameless_status_is_reported():
    with pytest.warns(xkcde.DataWarning, match="column 2"):
        read(rows("{d:%F},{r},{f}", "", "8"), columns=1)


def test_files_that_are_only_called_rain_take_their_folders_names(tmp_path):
    series = pd.Series(MM, DAYS.rename("date"), name="rain")
    for name, part in {"cork": series[:200], "dublin": series[200:]}.items():
        (tmp_path / name).mkdir()
        part.to_csv(tmp_path / name / "rain.csv")
    gauges = xkcde.read_gauges(sorted(tmp_path.glob("*/rain.csv")), units="mm")
    assert gauges.count("time").to_series().to_dict() == {"cork": 200, "dublin": 165}


def test_parts_of_one_station_may_overlap():
    table = pd.DataFrame({"Valentia": MM}, DAYS)
    gauges = xkcde.read_gauges([table[:200], table[199:]], units="mm")
    assert_array_equal(gauges.sel(station=["Valentia"]), table)


def test_time_zones_are_put_on_one_clock():
    hours = pd.Series(MM, pd.date_range("2021", periods=365, freq="h", tz="UTC"))
    frames = [hours.to_frame("Alpha"), hours.tz_convert("Asia/Tokyo").to_frame("Beta")]
    gauges = xkcde.read_gauges(frames, units="mm")
    assert_array_equal(gauges.time, hours.index.tz_localize(None))
    assert_array_equal(gauges, np.transpose([MM, MM]))


def test_days_that_are_read_at_different_hours_are_put_on_their_dates():
    frames = [pd.DataFrame({n: MM}, DAYS.shift(h, "h")) for n, h in (("Alpha", 7), ("Beta", 9))]
    for tables in (frames, pd.concat(frames, sort=False)):
        gauges = xkcde.read_gauges(tables, units="mm")
        assert_array_equal(gauges.time, DAYS)
        assert_array_equal(gauges, np.transpose([MM, MM]))


def test_tables_of_different_steps_are_refused():
    hours = pd.DataFrame({"Beta": MM}, pd.date_range("2021", periods=365, freq="h"))
    with pytest.raises(ValueError, match="steps of .*Read them apart"):
        xkcde.read_gauges([pd.DataFrame({"Alpha": MM}, DAYS), hours], units="mm")
