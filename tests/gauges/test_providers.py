"""Tables in the layouts of real providers, with synthetic values and names."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xkcde
from tests.gauges.helpers import DAYS, IS_FLAGGED, MM, TENTHS, read, rows

MONTHS = [month for _, month in pd.Series(TENTHS, DAYS).groupby(DAYS.month)]


def dly():
    lines, flags = [], pd.Series(np.where(IS_FLAGGED, "O", " "), DAYS)
    for month in MONTHS:
        for element, values in ("TMAX", month * 0 + 155), ("PRCP", month), ("MDPR", month * 3):
            cells = "".join(f"{value:5d} {flags[day]}7" for day, value in values.items())
            cells += "-9999   " * (31 - len(month))
            lines.append(f"ZZC00000001{month.index[0]:%Y%m}{element}{cells}".rstrip())
    return lines


ECAD_HEAD = """EUROPEAN CLIMATE ASSESSMENT & DATASET (ECA&D), file created on 22-05-2020
Klein Tank, A.M.G. and Coauthors, 2002. Daily dataset of 20th-century surface
Int. J. of Climatol., 22, 1441-1453.

FILE FORMAT (MISSING VALUE CODE IS -9999):
01-06 SOUID: Source identifier
17-21 RR   : precipitation amount in 0.1 mm

This is the blended series of station NOWHERE (STAID: 9001).
Blended and updated with sources: 900001 900002
"""
BOM_HEAD = (
    "Product code,Bureau of Meteorology station number,Year,Month,Day,Rainfall amount "
    "(millimetres),Period over which rainfall was measured (days),Quality"
)
ARCHIVES = {
    "GHCN, .dly": ("0.1 mm", dly()),
    "GHCN, by station": (
        "0.1 mm",
        rows("ZZC00000001,{d:%Y%m%d},TMAX,155,,,7,0700")
        + rows("ZZC00000001,{d:%Y%m%d},PRCP,{r},,{f},7,0700", bad="X"),
    ),
    "GHCN, with attributes": (
        "0.1 mm",
        [
            "STATION,DATE,LATITUDE,NAME,PRCP,PRCP_ATTRIBUTES,MDPR,SNOW",
            *rows('ZZC00000001,{d:%F},40.5,"A, B",{r},"{f}",,{r}', "T,,7,0700", ",O,7"),
        ],
    ),
    "GSOD": (
        "inch",
        [
            "STATION,DATE,TEMP,PRCP,PRCP_ATTRIBUTES,SNDP",
            *rows("99000099999,{d:%F},50.5,{r},{f},999.9", "G", "I"),
        ],
    ),
    "ECA&D": (
        "0.1 mm",
        [
            ECAD_HEAD,
            "STAID, SOUID,    DATE,   RR, Q_RR",
            *rows("9001,900001,{d:%Y%m%d},{r:5d},{f}", "0", "1"),
        ],
    ),
    "ECA&D, without the station": (
        "0.1 mm",
        [ECAD_HEAD, " SOUID,    DATE,   RR, Q_RR", *rows("900001,{d:%Y%m%d},{r:5d},{f}", "0", "1")],
    ),
    "Australia": ("mm", [BOM_HEAD, *rows("IDCJAC0009,099001,{d:%Y,%m,%d},{r},{f},N", "1", "3")]),
}


@pytest.mark.parametrize(("units", "lines"), ARCHIVES.values(), ids=ARCHIVES)
def test_an_archives_flags_are_applied_and_counted(units, lines):
    gauges = read(lines, units)
    assert_array_equal(gauges.time, DAYS)
    assert_array_equal(gauges, np.where(IS_FLAGGED, np.nan, TENTHS)[:, None])
    assert f"{IS_FLAGGED.sum()} value(s)" in gauges.attrs["comment"]


def test_an_archive_knows_its_units():
    with pytest.raises(ValueError, match="GHCN-Daily writes its amounts in '0.1 mm'"):
        read(dly(), "mm")


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [("Quality", "G", "Y"), ("Q_rain", "1", "9"), ("x", "", "E"), ("Days", "1", "3")],
)
def test_other_flags_warn_once_and_can_be_applied_with_pandas(name, good, bad):
    lines = [f"date,rain,{name}", *rows("{d:%F},{r},{f}", good, bad)]
    with pytest.warns(xkcde.DataWarning, match=f"not applied: column '{name}'") as caught:
        read(lines, columns="rain")
    assert len(caught) == 1
    table = pd.read_csv(io.StringIO("\n".join(lines)), dtype={name: str})
    table["rain"] = table["rain"].mask(table.pop(name) == bad)
    assert_array_equal(xkcde.read_gauges(table, units="mm")[:, 0].isnull(), IS_FLAGGED)


@pytest.mark.parametrize("head", ["STN,YYYYMMDD,RD,SX", "Post,date,RD,SX", ""])
def test_the_columns_of_one_station_are_no_stations(head):
    lines = [head, *rows("900,{d:%Y%m%d},{r},{f}", "0", "997")]
    lines[5] += "5"
    with pytest.raises(ValueError, match="columns="):
        read(lines)
    assert_array_equal(read(lines, columns=2)[:, 0], TENTHS)


@pytest.mark.parametrize(
    "names", [["Year", "Mnth", "Day"], ["År", "Månad", "Dag"], ["y", "mn", "d"]]
)
def test_time_is_taken_from_the_year_down(names):
    lines = [" ".join([*names, "prcp"]), *rows("{d:%Y %m %d}\t{r}")]
    assert_array_equal(read(lines, time=names).time, DAYS)


def test_days_without_their_months_are_refused():
    with pytest.raises(ValueError, match="time="):
        read(["Year Mnth Day prcp", *rows("{d:%Y %m %d} {r}")], columns="prcp")


def test_hours_are_no_stations():
    hours = pd.date_range("2021-03-01", periods=240, freq="h")
    lines = [f"{hour:%Y/%m/%d;%H%M} UTC;{r};" for hour, r in zip(hours, TENTHS, strict=False)]
    assert_array_equal(read(["Data;Hora UTC;Chuva;", *lines]).time, hours)
    for name in ("", "HM"):
        with pytest.raises(ValueError, match="station= or time="):
            read([f"Data;{name};Chuva;", *lines], columns="Chuva")
        assert_array_equal(read([f"Data;{name};Chuva;", *lines], time=[0, 1]).time, hours)


@pytest.mark.parametrize("form", ["%F", "%d/%m/%Y"])
def test_days_across_under_the_first_of_the_month(form):
    names = [f"Chuva{day:02d}" for day in range(1, 32)]
    lines = [";".join(["EstacaoCodigo;Data;Total", *names, *(name + "Status" for name in names)])]
    for month in MONTHS:
        n_absent = 31 - len(month)
        cells = [month.sum(), *month, *[""] * n_absent, *[1] * len(month), *[0] * n_absent]
        lines.append(";".join(map(str, ["0901", month.index[0].strftime(form), *cells])))
    for columns in (None, names):
        gauges = read(lines, columns=columns, dayfirst=True)
        assert_array_equal(gauges.sel(station="0901"), TENTHS)


def test_a_header_that_does_not_fit_is_refused():
    for end in ("", "\t"):
        lines = ["FECHA\t\tPRECIP\tEVAP", *rows("{d:%F}\t{r}\t4.5" + end)]
        with pytest.raises(ValueError, match="header does not fit"):
            read(lines, columns="PRECIP")
    text, names = io.StringIO("\n".join(lines)), ["FECHA", "PRECIP", "EVAP", ""]
    table = pd.read_csv(text, sep="\t", skiprows=1, names=names)
    assert_array_equal(xkcde.read_gauges(table, units="mm")[:, 0], TENTHS)


def test_remarks_and_footnotes_after_values():
    lines = ["yyyy mm rain sun", *(f"2020 {month} {month}.5 80.5" for month in range(1, 13))]
    lines[-1] += "# Provisional"
    assert_array_equal(read(lines)[:, 0], np.arange(1.5, 13))
    lines[3] = "2020 3 3.5* 80.5"
    with pytest.warns(xkcde.DataWarning, match=r"the mark \* after a value"):
        assert read(lines)[2, 0] == 3.5


def test_a_code_on_days_that_do_not_exist():
    lines = ["Postos;Anos;Meses;" + ";".join(f"Dia{day}" for day in range(1, 32))]
    for number, month in enumerate(MONTHS, 1):
        lines.append(";".join(map(str, ["ALTO", 2021, number, *month, *[888] * (31 - len(month))])))
    with pytest.raises(ValueError, match=r"missing=\[888\]"):
        read(lines)
    assert_array_equal(read(lines, missing=[888])[:, 0], TENTHS)


@pytest.mark.parametrize("other", ["OSLO", "Oslo."])
def test_names_that_are_nearly_the_same_warn(other):
    with pytest.warns(xkcde.DataWarning, match="read as two stations"):
        read(["station,date,rain", "Oslo,2020-01-01,1.5", f"{other},2020-01-02,0"])


def test_frames_and_open_files(tmp_path):
    frame = pd.DataFrame({"date": DAYS, "A": MM, "B": 2 * MM})
    frame.to_csv(tmp_path / "rain.csv.gz", index=False)
    long = frame.melt("date", var_name="station").set_index(["station", "date"])
    with gzip.open(tmp_path / "rain.csv.gz") as file:
        for source in (
            frame,
            frame.set_index("date"),
            frame.set_index(DAYS)[["A", "B"]],
            long,
            file,
        ):
            gauges = xkcde.read_gauges(source, units="mm")
            assert_array_equal(gauges.time, DAYS)
            assert_allclose(gauges.sel(station=["A", "B"]), frame[["A", "B"]])


def test_parquet_is_refused_with_a_way_in(tmp_path):
    pd.DataFrame({"date": DAYS, "A": MM}).to_parquet(tmp_path / "rain")
    with pytest.raises(ValueError, match=r"read_parquet\(path\)"):
        xkcde.read_gauges(tmp_path / "rain", units="mm")
    assert_allclose(xkcde.read_gauges(pd.read_parquet(tmp_path / "rain"), units="mm")[:, 0], MM)


@pytest.mark.parametrize(
    ("name", "second", "counts"),
    [
        ("rain", slice(300, None), {"north": 300, "south": 65}),
        ("RD", slice(100, None), {"north": 300, "south": 265}),
        ("Oslo", slice(300, None), {"Oslo": 365}),
    ],
)
def test_a_list_of_files(tmp_path, name, second, counts):
    for stem, days in {"north": slice(300), "south": second}.items():
        pd.DataFrame({"date": DAYS, name: MM})[days].to_csv(tmp_path / f"{stem}.csv", index=False)
    paths = sorted(tmp_path.glob("*.csv"))
    if name == "Oslo":
        with pytest.raises(ValueError, match="put that in their names"):
            xkcde.read_gauges(paths, units="mm")
        paths = [path.rename(path.with_stem(f"oslo_{path.stem}")) for path in paths]
    gauges = xkcde.read_gauges(paths, units="mm")
    assert gauges.count("time").to_series().to_dict() == counts
    assert_allclose(gauges.max("station"), MM)


def test_files_that_disagree_are_refused():
    frames = [
        pd.DataFrame({"date": DAYS, "station": "A", "lat": 4.5, "rain": MM * k}) for k in (1, 2)
    ]
    assert xkcde.read_gauges(frames[:1] * 2, units="mm")["latitude"].item() == 4.5
    with pytest.raises(ValueError, match="different amounts for 'A' on 2021-01-03"):
        xkcde.read_gauges(frames, units="mm")


def test_a_very_wide_table():
    amounts = pd.DataFrame(np.resize(MM, (40, 3001)), DAYS[:40]).add_prefix("g")
    table = amounts.copy()
    table.insert(1500, "g1499 flag", "ok")
    assert_array_equal(xkcde.read_gauges(table, units="mm"), amounts)
    table.insert(1000, "temperature", 12.5 + np.arange(40) % 3)
    with pytest.raises(ValueError, match="columns="):
        xkcde.read_gauges(table, units="mm")
    with pytest.raises(ValueError, match="the limit is"):
        read(["2020-01-01" + ",1" * 600_000])
