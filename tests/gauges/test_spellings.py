"""One synthetic table, written in many ways, is always read as the numbers that it was made of."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import xkcde
from tests.gauges.helpers import DATES, ONE, TABLE, csv
from tests.helpers import attempt
from tests.references import rain

TABLE.iloc[7, 2] = 123.4
TABLE = TABLE.rename_axis("date")
LONG = TABLE.reset_index().melt("date", var_name="station", value_name="rain")
PARTS = {"year": DATES.year, "month": DATES.month, "day": DATES.day}


def assert_is_the_table(gauges, names=TABLE.columns):
    assert_array_equal(gauges.time, DATES)
    assert_array_equal(gauges.sel(station=list(names)), TABLE)
    assert gauges.shape == TABLE.shape


@pytest.mark.parametrize(
    ("sep", "decimal", "newline"), list(itertools.product(",;\t| ", ".,", ["\n", "\r\n", "\r"]))
)
def test_separators_and_decimal_marks(read, sep, decimal, newline):
    options = {"sep": sep, "decimal": decimal, "lineterminator": newline, "na_rep": "NA"}
    assert_is_the_table(read(TABLE.to_csv(**options)))
    assert_is_the_table(read(LONG.to_csv(index=False, **options)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_encodings_that_are_evident(read, encoding):
    assert_is_the_table(read(TABLE.to_csv(), encoding))


@pytest.mark.parametrize(
    "names", [["München", "Düsseldorf", "Köln"], ["São João", "CONCEIÇÃO", "Besançon"]]
)
def test_an_encoding_that_is_guessed_is_named(read, names):
    text = TABLE.set_axis(names, axis=1).to_csv()
    with pytest.warns(xkcde.DataWarning, match="guessed.*encoding="):
        assert_is_the_table(read(text, "cp1252"), names)
    assert_is_the_table(read(text, "cp1252", encoding="cp1252"), names)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", ["Łódź", "Białystok", "Gdańsk"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург"]),
        ("Shift-JIS", ["東京の観測所", "大阪の観測所", "札幌の観測所"]),
    ],
)
def test_other_alphabets_ask_for_their_encoding(read, encoding, names):
    text = TABLE.set_axis(names, axis=1).to_csv()
    gauges, said = attempt(lambda: read(text, encoding))
    assert "encoding=" in said
    assert gauges is None or np.array_equal(gauges, TABLE, equal_nan=True)
    assert_is_the_table(read(text, encoding, encoding=encoding), names)


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d", "%Y年%m月%d日"),
        *("%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%d%b%Y", "%a, %d %b %Y", "%Y%m%d%H"),
        *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+05:30", "%m/%d/%Y %I:%M %p"),
    ],
)
def test_dates(read, form):
    assert_is_the_table(read(TABLE.to_csv(date_format=form)))


AROUND = {
    "titles": "Daily rain, 1991-2020\nLatitude,46.1\n\n{}",
    "a dated title": "Exported,2024-05-06\n2024-05-06,,\n{}",
    "comments": "# Rain, in mm\n# {}# checked on 2020-06-01",
    "notes": "{}\nT = trace; 5 days estimated\nRows,100\n",
    "totals": "{}Total,1.0,2.0,3.0\n",
    "a separator line": "sep=,\n{}",
}


@pytest.mark.parametrize("frame", AROUND.values(), ids=AROUND)
def test_what_stands_around_the_table(read, frame):
    assert_is_the_table(read(frame.format(TABLE.to_csv())))
    assert_is_the_table(read(frame.format(LONG.to_csv(index=False))))


@pytest.mark.parametrize(
    "under", [",mm,mm,mm", "yyyy-mm-dd,(mm),(mm),(mm)", "lat,1.5,2.5,3.5", "date,rain,rain,rain"]
)
def test_a_row_under_the_names(read, under):
    header, body = TABLE.to_csv().split("\n", 1)
    assert_is_the_table(read(f"{header}\n{under}\n{body}"))


def test_no_header(read):
    assert_is_the_table(read(TABLE.to_csv(header=False)), "123")
    assert_is_the_table(read(LONG.to_csv(header=False, index=False)))
    assert_is_the_table(read(LONG.to_csv(header=False)))
    assert_is_the_table(read(csv(PARTS | dict(TABLE), header=False)), "345")


def test_rows_in_any_order_or_twice(read):
    assert_is_the_table(read(TABLE[::-1].to_csv()))
    assert_is_the_table(read(LONG.sample(frac=1, random_state=0).to_csv()))
    assert_is_the_table(read(TABLE[:60].to_csv() + TABLE[50:].to_csv()))


ONE_STATION = {
    "split": csv(PARTS | {"value": ONE}),
    "split, day first": csv({"Tag": DATES.day, "Monat": DATES.month, "Jahr": DATES.year, "x": ONE}),
    "split, in Polish": csv({"Rok": DATES.year, "Msc": DATES.month, "Dzień": DATES.day, "o": ONE}),
    "split, no header": csv(dict(reversed(PARTS.items())) | {"v": ONE}, header=False),
    "parts as floats": csv({k: v * 1.0 for k, v in PARTS.items()} | {"v": ONE}).replace(
        ",1.0,", ",1E+00,"
    ),
    "row numbers as floats": csv({"": np.arange(100.0), "date": DATES, "value": ONE}),
    "month names": csv(PARTS | {"month": DATES.month_name(), "mm": ONE}),
    "day of year": csv({"YEAR": DATES.year, "DOY": DATES.day_of_year, "PRECTOTCORR": ONE}),
    "mm is rain": csv({"date": DATES, "mm": ONE}),
    "R's row names": "date value\n" + csv({"n": range(1, 101), "d": DATES, "v": ONE}, sep=" ")[6:],
    "units in cells": csv({"date": DATES, "value": [f"{each} mm" for each in ONE]}),
    "with its parts": csv({"date": DATES, **PARTS, "weekday": DATES.day_name(), "value": ONE}),
    "with a temperature": csv({"date": DATES, "Tmax": np.arange(100) % 9 - 2.5, "Rain (mm)": ONE}),
    "as Australia's": csv(
        {"Product code": "IDCJAC0009", "Bureau of Meteorology station number": 200105}
        | PARTS
        | {"Rainfall amount (millimetres)": ONE}
        | {"Period over which rainfall was measured (days)": 1, "Quality": "Y"}
    ),
    "as Germany's": csv(
        {"STATIONS_ID": 1975, "MESS_DATUM": DATES.strftime("%Y%m%d"), "QN_6": 9}
        | {"  RS": ONE, "eor": "eor"},
        sep=";",
    ),
    "as NOAA's": csv(
        {"STATION": "USW00012839", "NAME": "MIAMI, FL US", "DATE": DATES, "PRCP": ONE}
        | {"PRCP_ATTRIBUTES": ",,W,2400", "SNOW": 0.0, "TMAX": np.arange(100) % 9 + 70}
    ),
    "with a code": csv({"date": DATES, "value": ONE, "code": "G"}),
    "an unknown variable": csv(
        {"date": DATES.repeat(2), "parameter": ["RR", "UU"] * 100}
        | {"value": np.column_stack([ONE, ONE + 20]).ravel()}
    ),
    "a row for each variable": csv(
        {"id": "X1", "date": DATES.repeat(2), "element": ["PRCP", "TMAX"] * 100}
        | {"value": np.column_stack([ONE, ONE + 20]).ravel()}
    ),
}


@pytest.mark.parametrize("text", ONE_STATION.values(), ids=ONE_STATION)
def test_the_layouts_of_one_station(read, text):
    gauges = read(text)
    assert_array_equal(gauges.time, DATES)
    assert_array_equal(gauges, ONE[:, None])


def test_numbered_stations_keep_their_numbers_and_places(read):
    numbers = dict(zip(TABLE, ["007", "12", "1990"], strict=True))
    latitudes = LONG.station.map(dict(zip(TABLE, [33.8, 47.4, 59.9], strict=True)))
    table = LONG.assign(station=LONG.station.map(numbers), lat=latitudes)
    for header in (True, ["Datum", "Kennung", "Wert", "lat"]):
        gauges = read(table.to_csv(index=False, header=header))
        assert_is_the_table(gauges, numbers.values())
        assert_array_equal(gauges.latitude, [33.8, 47.4, 59.9])


def test_stations_numbered_in_turn_are_no_row_numbers(read):
    amounts = rain((100, 10)).round(1)
    rows = {"date": DATES.repeat(10), "id": [*range(1, 11)] * 100, "value": amounts.ravel()}
    assert_array_equal(read(csv(rows)), amounts)


@pytest.mark.parametrize("across", ["month", "day"])
def test_a_calendar(read, across):
    dates = pd.date_range("2019", "2020-12-31")
    amounts = rain(len(dates)).round(1)
    table = pd.DataFrame({"year": dates.year, "month": dates.month, "day": dates.day, "v": amounts})
    down = [part for part in ("year", "month", "day") if part != across]
    calendar = table.pivot(index=down, columns=across, values="v")
    if across == "month":
        calendar.columns = pd.date_range("2001", periods=12, freq="MS").strftime("%b")
    gauges = read(calendar.assign(Total=calendar.sum(axis=1)).to_csv(na_rep="-99.9"))
    assert_array_equal(gauges.time, dates)
    assert_array_equal(gauges[:, 0], amounts)


@pytest.mark.parametrize(
    "rows",
    [
        "time,v\n2020-01-13 22:00,1\n2020-01-13 23:00,2\n2020-01-14 00:00,3",
        "date,time,v\n13/01/2020,10:00 PM,1\n13/01/2020,11:00 PM,2\n14/01/2020,12:00 AM,3",
        "time v\n2020-01-13 22:00 1\n2020-01-13 23:00 2\n2020-01-14 00:00 3",
        "date,hour,v\n20200113,2200,1\n20200113,2300,2\n20200114,0,3",
        "date,time,v\n2020-01-13,22,1\n2020-01-13,23,2\n2020-01-14,0,3",
        "date,hour,v\n20200113,23,1\n20200113,24,2\n20200114,1,3",
        "time,v\n2020-01-13T22:00+01:00,1\n2020-01-14T00:00+02:00,2\n2020-01-14T01:00+02:00,3",
    ],
)
def test_hours(read, rows):
    gauges = read(rows)
    assert_array_equal(gauges.time, pd.date_range("2020-01-13 22:00", periods=3, freq="h"))
    assert_array_equal(gauges[:, 0], [1, 2, 3])


def test_days_stay_whole_when_the_clocks_change(read):
    summer = pd.Series(1.5, pd.date_range("2020-03-27", periods=5, tz="Europe/Oslo"))
    assert_array_equal(read(summer.to_csv(header=False)).time, summer.index.tz_localize(None))


def test_years_of_two_digits_run_on_through_the_century(read):
    gauges = read("date,v\n12/31/19,1.5\n12/31/55,0\n12/31/80,2")
    assert_array_equal(gauges.time.dt.year, [1919, 1955, 1980])


@pytest.mark.parametrize(
    ("cell", "amount"),
    [
        *((mark, 0) for mark in ("T", "Trace", "tr", "<0.1")),
        *((mark, np.nan) for mark in ("", "NA", "M", "***", "-", "#N/A", "-9.9", "-9999", "999.9")),
        *(("1.5e1", 15), ('"1,234.5"', 1234.5), ("１２．５", 12.5), (" +.5 ", 0.5)),  # noqa: RUF001
    ],
)
def test_cells(read, cell, amount):
    gauges = read(f"date,v\n2020-01-01,0\n2020-01-02,{cell}\n2020-01-03,2.5")
    assert_array_equal(gauges[:, 0], [0, amount, 2.5])
