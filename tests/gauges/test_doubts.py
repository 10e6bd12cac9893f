"""A table that could be read in two ways asks, and one with a fault names it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xkcde
from tests import real
from tests.gauges.helpers import DATES, ONE, TABLE, csv

QUESTIONS = [
    ("d,v\n01/02/2020,4\n02/02/2020,0", "swapped.*dayfirst", {"dayfirst": True}),
    ("1,2,2020,4\n2,2,2020,0", "swapped.*dayfirst", {"dayfirst": True}),
    ("d;v\n2020-02-01;4,000\n2020-02-02;0", "Line 2.*decimal=", {"decimal": ","}),
    ("d,v\n2020-02-01,4\n2020-02-02,-1", "Line 3 has '-1'.*dry=", {"dry": -1}),
    ("d,v\n2020-02-01,4\n2020-02-02,-", "more dashes than zeros", {"dry": "-"}),
    ("d,v\n2020-02-01,4\n2020-02-02,nil", "Line 3 has 'nil' in column 'v'", {"dry": ["nil"]}),
    ("d,v,tmax\n2020-02-01,4,8\n2020-02-02,0,9", "columns=", {"columns": "v"}),
    ("d,rain,precip\n2020-02-01,4,8\n2020-02-02,0,9", "columns=", {"columns": [1]}),
    ("a,b,v\n2020-02-01,2020-02-02,4\n2020-02-02,2020-02-03,0", "time=", {"time": "a"}),
]


@pytest.mark.parametrize(("rows", "question", "answer"), QUESTIONS)
def test_the_argument_that_is_asked_for_settles_it(read, rows, question, answer):
    with pytest.raises(ValueError, match=question):
        read(rows)
    found = read(rows, **answer)
    assert_array_equal(found.time, pd.date_range("2020-02-01", periods=2))
    assert_array_equal(found, [[4], [0]])


@pytest.mark.parametrize("other", [15 + np.arange(100) % 7 / 2, np.arange(100) % 3 // 2])
def test_an_unnamed_temperature_or_flag_is_no_station(read, other):
    with pytest.raises(ValueError, match=r"columns \[1, 2\] hold rain"):
        read(csv({"date": DATES, "a": ONE, "b": other}, header=False))


def test_a_column_of_hours_is_no_column_of_stations(read):
    hours = pd.date_range("2020-01-01", periods=100, freq="h")
    rows = csv({"date": hours.date, "hour": hours.hour, "v": ONE}, header=False)
    with pytest.raises(ValueError, match="station= or time="):
        read(rows)
    assert_array_equal(read(rows, time=[0, 1]).time, hours)


@pytest.mark.parametrize("line", [2, 50, 101])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda row: row.replace("20", "2O", 1), "where a date should be"),
        (lambda row: row[:5] + "13" + row[7:], "month would be 13"),
        (lambda row: "2021-02-30,1.5,0,0", "no such day"),
        (lambda row: row + ",5", "has 5 cells"),
        (lambda row: row + "x", "'Oslo', which is no number"),
        (lambda row: row[:11] + "inf,0,0", "'inf' in column 'Long Beach'"),
        (lambda row: row[:11] + '"1,5",0,0', "no number with '.' as the decimal mark"),
    ],
)
def test_a_fault_is_named_with_its_line(read, line, spoil, message):
    rows = TABLE.to_csv().splitlines()
    rows[line - 1] = spoil(rows[line - 1])
    with pytest.raises(ValueError, match=f"table.csv: Line {line} .*{message}|{line} has 5 cells"):
        read("\n".join(rows))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("date,v", "no row of data"),
        ("date,v\n43861,1.5\n43862,0", "serial numbers"),
        ("station,1990,1991\nA,700.1,650.2\nB,800.3,910.4", "must run down a column"),
        ("d,v\n2020-01-01,1\n2020-01-02,0\n2020-01-01,2", "Lines 2 and 4 give different amounts"),
        ("d,v\n2020-01-01,1\nStation B\n2021-01-01,2", "Line 3 has 'Station B'"),
        ('d,v,note\n2020-01-01,1,"a\n2020-01-02,2,b"', "Line 2 opens a quotation mark"),
        ("d a b\n2020-01-01 1 2\n2020-01-02  2\n2020-01-03 0 0", "Line 3 has 2 cells of 3"),
        ("d,A,A\n2020-01-01,1,2\n2020-01-02,0,0", "Several columns are named 'A'"),
        ("year,month,day,v\n2020,I,1,1.5\n2020,II,1,0", "'I' in column 'month', which is no month"),
        ("d,e,v\n2020-01-01,rain,1\n2020-01-01,prcp,2\n2020-01-01,tmax,9", "several of rain"),
        ("d,tmax\n2020-01-01,1.5\n2020-01-02,2", "columns="),
        ("year,Oct,Nov,Dec,Jan\n2020,1,2,3,4\n2021,5,6,7,8", "to which year each belongs"),
        (csv({"date": DATES} | dict.fromkeys(range(24), ONE)), "hours of a day"),
    ],
)
def test_what_is_refused(read, rows, message):
    with pytest.raises(ValueError, match=message):
        read(rows)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("d,v\n2020-01-01,99.9\n2020-01-02,2", r"missing=\[99.9\]"),
        ("d,a,b\n2020-01-01,1,0\n2020-01-02,2\n2020-01-03,0,4", "lack a cell, the first on line 3"),
    ],
)
def test_what_warns(read, rows, message):
    with pytest.warns(xkcde.DataWarning, match=message):
        read(rows)


def test_the_limits_of_size(read, monkeypatch):
    monkeypatch.setattr(xkcde.gauges.joining, "MOST_VALUES", 3)
    with pytest.raises(ValueError, match="2 times at 2 stations"):
        read("station,d,v\nA,2020-01-01,1.5\nB,2020-01-02,0")
    monkeypatch.setattr(xkcde.gauges.table, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="the limit is"):
        read(TABLE.to_csv())


@pytest.mark.parametrize(
    ("prefix", "units", "year", "total"),
    [("table_hong_kong", "mm", "1997", 3343.0), ("table_miami", "inch", "2000", 1550.67)],
)
def test_real_tables(prefix, units, year, total, tmp_path):
    record = xkcde.read_gauges(real.paths(prefix)[0], units=units)
    assert_allclose(record.kcde.totals("year").sel(time=year), [[total]], atol=0.005)
    record.kcde.fit().to_netcdf(tmp_path / "fit.nc")


@pytest.mark.parametrize("ending", [".zip", ".xlsx", ".gz"])
def test_a_packed_table_needs_its_ending(tmp_path, ending):
    path = tmp_path / f"table{ending}"
    (TABLE.to_excel if ending == ".xlsx" else TABLE.to_csv)(path)
    with pytest.raises(ValueError, match="give a path with its ending"):
        xkcde.read_gauges(path.rename(tmp_path / "table.csv"), units="mm")
