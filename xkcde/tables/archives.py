"""The large archives of gauge records, and what their own documentation says of their flags."""

import re
from typing import NamedTuple

from xkcde.core.arrays import Array
from xkcde.tables.table import Table


class Archive(NamedTuple):
    """The names of an archive's columns, and the flags of the values that it does not vouch for."""

    name: str
    time: tuple[str, ...]
    rain: str
    flag: str
    rejected: str  # a pattern for the flags of values that are read as missing
    reason: str
    units: str | None = None  # if all its files have the same
    missing: tuple[float, ...] = ()
    flag_form: str = ".*"  # a pattern for all flags, where two archives share their column names

    def describes(self, table: Table) -> bool:
        """Tell whether a table has this archive's columns."""
        columns = {column.name: column for column in table.columns}
        if not {*self.time, self.rain, self.flag} <= columns.keys():
            return False
        return all(re.fullmatch(self.flag_form, text) for text in columns[self.flag].texts)

    def rejects(self, table: Table) -> Array:
        """Tell for each row whether its flag rejects its value."""
        (flags,) = table.find("columns", self.flag)
        return flags.map(lambda text: bool(re.fullmatch(self.rejected, text)), bool)


_ARCHIVES = (
    # NOAA's readme for GHCN-Daily: a quality flag that is not blank marks a failed check.
    Archive(
        "GHCN-Daily",
        time=("DATE",),
        rain="DATA_VALUE",
        flag="Q_FLAG",
        rejected=".+",
        reason="failed a quality check",
        units="0.1 mm",
    ),
    # The flags are those of measurement, quality and source. The first is A for a longer sum.
    Archive(
        "GHCN-Daily",
        time=("DATE",),
        rain="PRCP",
        flag="PRCP_ATTRIBUTES",
        rejected="A,.*|[^,]*, ?[^, ].*",
        reason="failed a quality check or cover several days",
        flag_form="|.*,.*",
    ),
    # NOAA's readme for GSOD: H marks an incomplete day, and I a day without any report.
    Archive(
        "GSOD",
        time=("DATE",),
        rain="PRCP",
        flag="PRCP_ATTRIBUTES",
        rejected="[HI]",
        reason="stand for a day with incomplete reports or none",
        units="inch",
        missing=(99.99,),
        flag_form="[A-I]?",
    ),
    # The head of each file says that 0 is valid, 1 is suspect and 9 is missing.
    Archive(
        "ECA&D",
        time=("DATE",),
        rain="RR",
        flag="Q_RR",
        rejected=r"[19](\.0)?",
        reason="are suspect",
        units="0.1 mm",
    ),
    # Product IDCJAC0009. The earlier days of such a sum are blank.
    Archive(
        "Bureau of Meteorology",
        time=("Year", "Month", "Day"),
        rain="Rainfall amount (millimetres)",
        flag="Period over which rainfall was measured (days)",
        rejected=r"([2-9]|[1-9]\d+)(\.0)?",
        reason="cover several days",
        units="mm",
    ),
)

_GHCN_HEADER = "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME"
_GHCN_ROW = re.compile(r"[A-Z]{2}[\w-]{9},\d{8},\w{4},-?\d+,.?,.?,.?,\d*")
_GHCN_MONTH = re.compile(r"([A-Z]{2}[\w-]{9})(\d{6})([A-Z]\w{3})([ \d-]{5}.{200,243})")
_GHCN_DAY = re.compile("(.{5})(.)(.)(.)")  # the value and its three flags


def find_archive(table: Table) -> Archive | None:
    """Return the archive that a table comes from, if it is a known one."""
    return next((archive for archive in _ARCHIVES if archive.describes(table)), None)


def with_ghcn_header(lines: list[str]) -> list[str]:
    """Return GHCN-Daily's two forms without a header as its form with one, and others unchanged."""
    if _GHCN_ROW.fullmatch(lines[0]):
        return [_GHCN_HEADER, *lines]
    if not _GHCN_MONTH.fullmatch(lines[0]):
        return lines
    rows = [_GHCN_HEADER]
    for number, line in enumerate(lines, 1):
        if month := _GHCN_MONTH.fullmatch(line):
            rows += _days_of_rain(*month.groups())
        elif line.strip():
            raise ValueError(f"Line {number} is not a month of a GHCN-Daily file.")
    return rows


def _days_of_rain(station: str, month: str, element: str, cells: str) -> list[str]:
    days = _GHCN_DAY.findall(cells.ljust(31 * 8)) if element == "PRCP" else []
    return [f"{station},{month}{n:02d},{element},{','.join(day)}," for n, day in enumerate(days, 1)]
