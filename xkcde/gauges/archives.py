"""The large archives of gauge records, and what their own documentation says of their flags."""

import re
from typing import NamedTuple

from xkcde.common.arrays import Array
from xkcde.gauges.date_text import ABSENT, read_date
from xkcde.gauges.dates import parts_as_given, read_times
from xkcde.gauges.table import Table
from xkcde.records.dates import DAY, MONTH


class Flag(NamedTuple):
    """A pattern for some flags in a column, and what they say of their values."""

    column: str
    pattern: str
    meaning: str

    def rows_in(self, table: Table) -> Array:
        """Tell for each row whether it has such a flag."""
        (flags,) = table.find("columns", self.column)
        return flags.map(lambda text: bool(re.fullmatch(self.pattern, text)), bool)


class Archive(NamedTuple):
    """An archive's columns and step, and the flags of the values that it does not vouch for."""

    name: str
    rain: str
    rejected: Flag  # such values are read as missing
    qualified: Flag | None = None  # such values are kept, and counted
    units: str | None = None  # if all its files have the same
    missing: tuple[float, ...] = ()
    time: tuple[str, ...] = ("DATE",)
    step: int = DAY
    flag_form: str = ".*"  # a pattern for all flags, where two archives share their column names

    def describes(self, table: Table, dayfirst: bool | None) -> bool:
        """Tell whether a table has this archive's columns and step."""
        columns = {column.name: column for column in table.columns}
        if not {*self.time, self.rain, self.rejected.column} <= columns.keys():
            return False
        if not all(re.fullmatch(self.flag_form, t) for t in columns[self.rejected.column].texts):
            return False
        parts = parts_as_given([columns[name] for name in self.time])
        days = (read_times(table, parts, dayfirst).step or 0) / DAY
        is_one_month = not days and read_date(columns[self.time[0]].text(0))[2:4].count(ABSENT) == 1
        return (
            (is_one_month or 28 <= days < 365)
            if self.step == MONTH
            else days < 28 and not is_one_month
        )


_NOAA = "PRCP_ATTRIBUTES"
_FAILED, _PRESUMED = "failed a quality check", "are missing and presumed zero"
_ARCHIVES = (
    # NOAA's readme for GHCN-Daily: a quality flag that is not blank marks a failed check.
    Archive(
        "GHCN-Daily",
        "DATA_VALUE",
        Flag("Q_FLAG", ".+", _FAILED),
        Flag("M_FLAG", "P", _PRESUMED),
        units="0.1 mm",
    ),
    # The flags are those of measurement, quality and source. The first is A for a longer sum.
    Archive(
        "GHCN-Daily",
        "PRCP",
        Flag(_NOAA, "A,.*|[^,]*, ?[^, ].*", f"{_FAILED} or cover several days"),
        Flag(_NOAA, "P,.*", _PRESUMED),
        flag_form="|.*,.*",
    ),
    # The number of missing days comes first, and then GHCN-Daily's three flags.
    Archive(
        "GSOM",
        "PRCP",
        Flag(_NOAA, "[^,]*,[^,]*, ?[^, ].*", _FAILED),
        Flag(_NOAA, r"[1-9].*", "lack some days"),
        step=MONTH,
        flag_form="|.*,.*,.*,.*",
    ),
    # NOAA's readme for GSOD: H marks an incomplete day, and I a day without any report.
    Archive(
        "GSOD",
        "PRCP",
        Flag(_NOAA, "[HI]", "stand for a day with incomplete reports or none"),
        Flag(_NOAA, "[ABCE]", "rest on reports for only 6 to 18 hours"),
        units="inch",
        missing=(99.99,),
        flag_form="[A-I]?",
    ),
    # The head of each file says that 0 is valid, 1 is suspect and 9 is missing.
    Archive("ECA&D", "RR", Flag("Q_RR", r"[19](\.0)?", "are suspect"), units="0.1 mm"),
    # Product IDCJAC0009. The earlier days of such a sum are blank.
    Archive(
        "Bureau of Meteorology",
        "Rainfall amount (millimetres)",
        Flag(
            "Period over which rainfall was measured (days)",
            r"([2-9]|[1-9]\d+)(\.0)?",
            "cover several days",
        ),
        units="mm",
        time=("Year", "Month", "Day"),
    ),
)

_GHCN_HEADER = "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME"
_GHCN_ROW = re.compile(r"[A-Z]{2}[\w-]{9},\d{8},\w{4},-?\d+,.?,.?,.?,\d*")
_GHCN_MONTH = re.compile(r"([A-Z]{2}[\w-]{9})(\d{6})([A-Z]\w{3})([ \d-]{5}.{200,243})")
_GHCN_DAY = re.compile("(.{5})(.)(.)(.)")  # the value and its three flags


def find_archive(table: Table, dayfirst: bool | None) -> tuple[Archive | None, Table]:
    """Return the archive that a table comes from, if it is a known one, and its rows of rain."""
    archive = next((each for each in _ARCHIVES if each.describes(table, dayfirst)), None)
    elements = [column for column in table.columns if column.name == "ELEMENT"]
    return archive, table.rows_of(elements[0], "PRCP") if archive and elements else table


def with_ghcn_header(lines: list[str]) -> tuple[list[str], int]:
    """Give GHCN-Daily's two forms without a header one. Count any months of other elements."""
    if _GHCN_ROW.fullmatch(lines[0]):
        return [_GHCN_HEADER, *lines], 0
    if not _GHCN_MONTH.fullmatch(lines[0]):
        return lines, 0
    rows, n_others = [_GHCN_HEADER], 0
    for number, line in enumerate(lines, 1):
        month = _GHCN_MONTH.fullmatch(line)
        if month and month[3] == "PRCP":
            days = enumerate(_GHCN_DAY.findall(month[4].ljust(31 * 8)), 1)
            rows += [f"{month[1]},{month[2]}{n:02d},PRCP,{','.join(day)}," for n, day in days]
        elif month:
            n_others += 1
        elif line.strip():
            raise ValueError(f"Line {number} is not a month of a GHCN-Daily file.")
    if len(rows) == 1:
        raise ValueError("This GHCN-Daily file has no month of PRCP.")
    return rows, n_others
