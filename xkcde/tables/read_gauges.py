"""A gauge table as a labelled array."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.core.arguments import check_choice
from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn
from xkcde.records.attributes import describe_as
from xkcde.records.values.units import parse_units
from xkcde.tables import column_roles, words
from xkcde.tables.cell_values import Notation, marks, plain_number, read_cells
from xkcde.tables.decoding import read_text
from xkcde.tables.layout import find_table
from xkcde.tables.sheet import read_sheet
from xkcde.tables.table import Column, Label, Table, listed
from xkcde.tables.time_columns import Parts, Stamps, find_parts, read_times
from xkcde.tables.wide_calendars import unfold

MOST_VALUES = 200_000_000
_Marks = str | float | Iterable[str | float]
_COORDINATES = {
    "latitude": (words.LATITUDES, "degrees_north", 90),
    "longitude": (words.LONGITUDES, "degrees_east", 360),
}


def read_gauges(
    path: str | os.PathLike[str],
    *,
    units: str,
    columns: Label | Sequence[Label] | None = None,
    station: Label | None = None,
    time: Label | Sequence[Label] | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: _Marks = (),
    dry: _Marks = (),
    encoding: str | None = None,
) -> xr.DataArray:
    """Read a table of rain gauges from a text file, such as a CSV.

    The table may have a column for each station, or a column that names each row's station.
    Titles, notes, row numbers and quality flags are left out, and a trace counts as 0. Where the
    file could be read in two ways, the error names the argument that settles it. A file may have
    up to 200 MB, and give up to 200 million values.

    Parameters
    ----------
    path
        The file.
    units
        Those of its amounts, such as ``"mm"``, ``"inch"`` or ``"0.1 mm"``.
    columns
        The columns that hold rain, by name or by position from 0.
    station
        The column that names each row's station.
    time
        The column of dates, or the columns that make them up, from the year down.
    dayfirst
        Whether 01/02/2020 is the first of February.
    decimal
        The decimal mark, ``"."`` or ``","``.
    missing, dry
        Further texts or numbers that mean no value, and that mean no rain.
    encoding
        The file's encoding, such as ``"cp1252"``.

    Returns
    -------
    xarray.DataArray
        The amounts as they are written, along ``time`` and ``station``. Its attribute ``comment``
        says which columns were left out, and how marks were read.

    Examples
    --------
    >>> from pathlib import Path
    >>> import xkcde
    >>> _ = Path("rain.csv").write_text("Datum;Nord;Ost\\n30.01.2020;1,5;T\\n31.01.2020;-999;12,0")
    >>> xkcde.read_gauges("rain.csv", units="mm").to_pandas()
    station     Nord   Ost
    time
    2020-01-30   1.5   0.0
    2020-01-31   NaN  12.0
    """
    parse_units(str(units))
    check_choice("decimal", decimal, [None, ".", ","])
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst={dayfirst!r} is not valid. Choose from None, True, False.")
    notation = Notation(str(units), decimal, marks(missing), marks(dry))
    file = Path(path).expanduser()
    try:
        lines, guessed_encoding = read_text(file, encoding)
        table = column_roles.rows_of_rain(find_table(read_sheet(lines)))
        gauges = _read(table, notation, columns, station, time, dayfirst)
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from None
    foreign = [name for name in gauges["station"].values.tolist() if not name.isascii()]
    if guessed_encoding and foreign:
        warn(
            f"The encoding of {file.name} was guessed to be {guessed_encoding}. If a name such as "
            f"{foreign[0]!r} looks wrong, pass encoding=. The amounts do not depend on it."
        )
    return gauges


def _read(
    table: Table, notation: Notation, columns: Any, station: Any, time: Any, dayfirst: bool | None
) -> xr.DataArray:
    parts = find_parts(table, table.find("time", time))
    if columns is None:
        table, parts = unfold(table, parts)
    stamps = read_times(table, parts, dayfirst)
    step = int(np.diff(np.unique(stamps.seconds)).min(initial=2**40))

    rain = table.find("columns", columns)
    rest = [column for column in table.columns if column not in (*parts.values(), *rain)]
    sites = next(iter(table.find("station", station)), None)
    sites = sites or column_roles.find_station(rest, stamps.seconds)
    rest = [column for column in rest if column is not sites]
    rain = rain or column_roles.find_rain(table, rest, sites, notation, step)
    rest = [column for column in rest if column not in rain]
    names, site_of_row = _stations(table, rain, sites)
    _warn_of_other_units(rain, notation.units)
    _warn_of_short_rows(table, rain)

    depth = parse_units(notation.units).depth(step if step < 2**40 else 0)
    amounts, remarks = read_cells(table, rain, notation, depth)
    _check_dates_exist(table, parts, stamps, amounts)
    seconds, values = _arranged(table, stamps, site_of_row, amounts)
    remarks += stamps.remarks + [f"Columns left out: {listed(rest)}."] * bool(rest)
    coordinates = {
        "time": ("time", seconds.astype("M8[s]"), {"standard_name": "time"}),
        "station": ("station", np.array(names), describe_as("Station", None)),
        **_coordinates(rest, site_of_row if len(rain) == 1 else None),
    }
    comment = {"comment": " ".join(remarks)} if remarks else {}
    attrs = describe_as("Precipitation", notation.units, **comment)
    dims = "time", "station"
    return xr.DataArray(values, coordinates, dims, "precipitation", attrs)


def _stations(table: Table, rain: list[Column], sites: Column | None) -> tuple[list[str], Array]:
    """Return the stations' names, and the number of the first station that each row holds."""
    if sites and len(rain) == 1:
        if "" in sites.texts:
            raise table.fault(sites, sites.map("".__eq__), "so its station is unknown.")
        return sites.texts, sites.codes
    if sites and len(sites.texts) > 1:
        raise ValueError(
            f"Column {sites.label!r} names the stations, so only one column can hold their rain. "
            f"Choose one of {listed(rain)} with columns=."
        )
    names = [str(column.label) for column in rain]
    if twice := [name for name, n in pd.Series(names).value_counts().items() if n > 1]:
        raise ValueError(
            f"Several columns are named {twice[0]!r}. Rename them, or choose one by its position "
            "with columns=."
        )
    return names, np.zeros(len(table.lines), int)


def _warn_of_other_units(rain: list[Column], units: str) -> None:
    given = parse_units(units)
    for column in rain:
        found = re.search(r"(?<![\d\W])[ _(\[]+(mm|cm|in|inch|inches)[)\]]?$", column.name.lower())
        if found and given.seconds is None and words.UNITS[found[1]] != given.mm:
            warn(f"The column {column.name!r} names other units than units={units!r}.")
            return


def _warn_of_short_rows(table: Table, rain: list[Column]) -> None:
    is_short = table.widths <= max(column.position for column in rain)
    if is_short.any():
        lines = np.unique(table.lines[is_short])
        warn(
            f"{len(lines)} row(s) end early, the first on line {lines[0]}. Their last cells were "
            "read as missing, which is wrong if a cell was left out before those."
        )


def _check_dates_exist(table: Table, parts: Parts, stamps: Stamps, amounts: Array) -> None:
    """Raise for rain on a day such as 30 February. Tables often have an empty cell for it."""
    has_rain = ~stamps.exists & (amounts > 0).any(axis=1)
    if has_rain.any():
        column = next(
            parts[part] for part in ("day", "day of year", "date", "year") if part in parts
        )
        raise table.fault(column, has_rain, "and rain, but the calendar has no such day.")


def _arranged(
    table: Table, stamps: Stamps, site_of_row: Array, amounts: Array
) -> tuple[Array, Array]:
    """Return the times in order, and the (time, station) amounts."""
    rows = np.flatnonzero(stamps.exists)
    seconds, time_of_row = np.unique(stamps.seconds[rows], return_inverse=True)
    n_sites = int(site_of_row.max()) + 1
    if len(seconds) * n_sites > MOST_VALUES:
        raise ValueError(
            f"{len(seconds):,} times at {n_sites:,} stations are more than the limit of "
            f"{MOST_VALUES:,} values. Split the file by station."
        )
    slots = time_of_row * n_sites + site_of_row[rows]
    _, firsts, slot_of_row = np.unique(slots, return_index=True, return_inverse=True)
    repeated = np.flatnonzero(firsts[slot_of_row] != np.arange(len(rows)))
    again, earlier = rows[repeated], rows[firsts[slot_of_row[repeated]]]
    agree = np.isclose(amounts[again], amounts[earlier], 0, 0, equal_nan=True).all(axis=1)
    if not agree.all():
        one, other = earlier[~agree][0], again[~agree][0]
        raise ValueError(
            f"Lines {table.lines[one]} and {table.lines[other]} give different amounts for "
            f"{pd.Timestamp(stamps.seconds[one], unit='s')}. Remove one or, if another column "
            "tells them apart, name it with station= or time=."
        )
    values = np.full((len(seconds) * n_sites, amounts.shape[1]), np.nan)
    values[slots] = amounts[rows]
    return seconds, values.reshape(len(seconds), -1)


def _coordinates(columns: list[Column], site_of_row: Array | None) -> dict[str, Any]:
    """Return the latitudes and longitudes, if each station has one of each in degrees."""
    if site_of_row is None:
        return {}
    firsts = np.unique(site_of_row, return_index=True)[1]
    found = {}
    for name, (known, units, largest) in _COORDINATES.items():
        for column in columns:
            if words.words_of(column.name) & known:
                degrees = column.map(plain_number, float)
                if (degrees == degrees[firsts][site_of_row]).all() and max(abs(degrees)) <= largest:
                    attrs = {"standard_name": name, "units": units}
                    found[name] = "station", degrees[firsts], attrs
    return found
