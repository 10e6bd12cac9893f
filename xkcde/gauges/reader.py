"""Giving each column its role, from the user's arguments or else from the table itself."""

from __future__ import annotations

import collections
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.common.checks import check_choice, read_boolean, warn
from xkcde.gauges import words
from xkcde.gauges.amounts import Notation, marks, plain_number, read_cells
from xkcde.gauges.archives import Archive, find_archive, with_ghcn_header
from xkcde.gauges.calendars import unfold
from xkcde.gauges.columns import (
    check_one_name,
    check_units,
    doubtful_rows,
    find_flags,
    find_rain,
    find_station,
    judged,
    may_name_stations,
    representatives,
    rows_of_rain,
    warn_of_flags,
    warn_of_like_names,
)
from xkcde.gauges.dates import Stamps, find_parts, parts_as_given, read_times
from xkcde.gauges.joining import Gauges, arranged, by_date, dry_between_events, join
from xkcde.gauges.layout import find_table
from xkcde.gauges.table import (
    EMPTY,
    Column,
    Label,
    Source,
    Table,
    joined,
    listed,
    path_of,
    read_lines,
    read_sheet,
)
from xkcde.records.dates import DAY
from xkcde.records.record import describe_as
from xkcde.records.sources import ARE_EVENTS, names_a_product
from xkcde.records.units import depth_of, is_unit, known_units, parse_units
from xkcde.records.variables import KIND, KINDS

_Marks = str | float | Iterable[str | float]
_COORDINATES = {
    "latitude": (words.LATITUDES, "degrees_north", 90),
    "longitude": (words.LONGITUDES, "degrees_east", 360),
}


class _Arguments(NamedTuple):
    """The arguments of `read_gauges`."""

    notation: Notation
    columns: Any
    station: Any
    time: Any
    dayfirst: bool | None
    encoding: str | None
    events: bool
    sheet: str | int | None
    kind: str


class Roles(NamedTuple):
    """A table with one time in each row, and what its other columns hold."""

    table: Table
    stamps: Stamps
    station: Column | None
    rain: list[Column]
    rest: list[Column]


def assign_roles(table: Table, arguments: _Arguments) -> Roles:
    """Return the roles that the arguments give to the columns, and find the others."""
    times = table.find("time", arguments.time)
    rain = table.find("columns", arguments.columns)
    sites = table.find("station", arguments.station)
    given = {*rain, *sites}
    unknown = judged([column for column in table.columns if column not in given])
    parts = parts_as_given(times) if times else find_parts(unknown)
    unfolded, parts = unfold(table, parts, rain)
    if unfolded is not table:
        rain, sites = unfolded.columns[-1:], unfolded.find("station", arguments.station)
    if "day" in parts and not {"date", "month", "day of year"} & set(parts):
        raise ValueError(
            f"Column {parts['day'].label!r} holds days, but none was found for their months. List "
            "the columns from the year down with time=."
        )
    stamps = read_times(unfolded, parts, arguments.dayfirst)

    station = joined(sites, ", ") if sites else None
    taken = {*parts.values(), *rain, *sites}
    leaders = representatives([column for column in unfolded.columns if column not in taken])
    free = list(dict.fromkeys(leaders.values()))
    of_rain = rows_of_rain(unfolded, free, stamps.seconds, station)
    if of_rain is not unfolded and arguments.notation.is_signed:
        raise ValueError("The rows list several variables. Keep those of one, with pandas.")
    if of_rain is not unfolded:  # start again, without the other variables
        chosen = [column.position for column in rain] or None
        return assign_roles(of_rain, arguments._replace(columns=chosen))
    if not station:
        station = find_station(free, stamps.seconds, has_header=table.has_header)
    if not rain:
        free = [column for column in free if column is not station]
        found = set(find_rain(table, free, station, arguments.notation, stamps.step))
        rain = [column for column, leader in leaders.items() if leader in found]
    used = {station, *rain}
    return Roles(unfolded, stamps, station, rain, [each for each in leaders if each not in used])


def read_gauges(
    path: Source | Iterable[Source],
    *,
    units: str,
    columns: Label | Sequence[Label] | None = None,
    station: Label | Sequence[Label] | None = None,
    time: Label | Sequence[Label] | None = None,
    dayfirst: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: _Marks = (),
    dry: _Marks = (),
    encoding: str | None = None,
    events: bool = False,
    sheet: str | int | None = None,
    kind: Literal["precipitation", "amount", "state"] | None = None,
) -> xr.DataArray:
    """Read a table of rain gauges from a workbook or a text file, which may be compressed.

    The table may have a column for each station, or a column that names each row's station.
    Titles, notes and row numbers are left out, and a trace counts as 0. The flags of GHCN-Daily,
    GSOM, GSOD, ECA&D and Australia's Bureau of Meteorology are applied, and other flags give a
    warning. Where the file could be read in two ways, the error names the argument that settles it.
    A file may have up to 200 MB, and the result up to 200 million values.

    Parameters
    ----------
    path
        The file's path, an open file, a DataFrame, or a list of those. In a list, a station that
        has no name takes its file's, and one that is in several files is joined.
    units
        Those of its amounts, such as ``"mm"``, ``"inch"`` or ``"0.1 mm"``.
    columns
        The columns that hold rain, by name or by position from 0.
    station
        The column that names each row's station, or several, as in ``["lat", "lon"]``.
    time
        The column of dates, or the columns that make them up, from the year down.
    dayfirst
        Whether 01/02/2020 is the first of February.
    decimal
        The decimal mark, ``"."`` or ``","``.
    missing
        Further texts or numbers that mean no value.
    dry
        Further texts or numbers that mean no rain.
    encoding
        The file's encoding, such as ``"cp1251"``, unless it is Unicode or Western.
    events
        Whether each row is rain that fell at its instant, as in a log of tips or a list of wet
        days. Rows at one time then add up, and `totals` takes the time between rows as dry.
    sheet
        A workbook's sheet, by name or by position from 0, if it has several.
    kind
        What the values are. An ``"amount"`` adds up over time, as PET or a balance does, and a
        ``"state"`` is averaged, as a level is. Both may be negative. By default, depths of water
        are ``"precipitation"``, and anything else, such as ``"m3/s"``, is a state.

    Returns
    -------
    xarray.DataArray
        The amounts as they are written, along ``time`` and ``station``. Its attribute ``comment``
        counts the rows and columns that were left out, and says why.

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
    check_choice("kind", kind, [None, *KINDS])
    if kind is None and not known_units(str(units)) and is_unit(str(units)):
        kind = "state"
    if kind != "state":
        parse_units(str(units))
    kind = kind or "precipitation"
    check_choice("decimal", decimal, [None, ".", ","])
    if dayfirst is not None:
        dayfirst = read_boolean("dayfirst", dayfirst)
    notation = Notation(str(units), decimal, marks(missing), marks(dry), kind != "precipitation")
    arguments = _Arguments(
        notation,
        columns,
        station,
        time,
        dayfirst,
        encoding,
        read_boolean("events", events),
        sheet,
        kind,
    )
    is_one = isinstance(path, str | pd.DataFrame | pd.Series) or hasattr(path, "read")
    is_list = isinstance(path, Iterable) and not is_one
    sources = list(cast("Iterable[Source]", path if is_list else [path]))
    if not sources:
        raise ValueError("The list of files is empty.")
    files = [_read_file(source, arguments) for source in sources]
    gauges = files[0].amounts
    if is_list:
        gauges = join(files, list(map(path_of, sources)), arguments.events)
    elif not arguments.events:
        gauges = by_date(gauges)
    if arguments.events:
        gauges = dry_between_events(gauges)
    warn_of_flags([flag for file in files for flag in file.flags])
    warn_of_like_names(gauges["station"].values.tolist())
    return gauges


def _read_file(source: Source, arguments: _Arguments) -> Gauges:
    name = path_of(source).name
    try:
        table, is_guessed = _table_in(source, arguments)
        gauges = _read_table(table, arguments)
    except (ValueError, LookupError) as error:  # the latter is for an unknown encoding
        raise ValueError(f"{name}: {error}" if name else str(error)) from None
    foreign = [each for each in gauges.amounts["station"].values.tolist() if not each.isascii()]
    if is_guessed and foreign:
        warn(
            f"The encoding of {name or 'the file'} was guessed to be cp1252. If a name "
            f"such as {foreign[0]!r} looks wrong, pass encoding=. The amounts do not depend on it."
        )
    return gauges


def _table_in(source: Source, arguments: _Arguments) -> tuple[Table, bool]:
    """Return the table, and whether its encoding was guessed. Its many lines are let go."""
    lines, is_guessed = read_lines(source, arguments.encoding, arguments.sheet)
    lines, n_others = with_ghcn_header(lines)
    table = find_table(read_sheet(lines))
    return table.noting(n_others, "line(s) left out, as other elements than PRCP"), is_guessed


def _read_table(table: Table, arguments: _Arguments) -> Gauges:
    archive, table = find_archive(table, arguments.dayfirst)
    if archive and arguments.notation.is_signed:
        raise ValueError(f"Of {archive.name}, only the precipitation is read. Leave out kind=.")
    arguments = _with_defaults_of(archive, arguments) if archive else arguments
    table, stamps, sites, rain, rest = assign_roles(table, arguments)
    names, site_of_row = _stations(table, rain, sites)

    units = arguments.notation.units
    depth = float(np.nan_to_num(depth_of(units, stamps.step or 0), nan=1))
    amounts, remarks, footnotes = read_cells(table, rain, arguments.notation, depth)
    amounts[doubtful_rows(table, rain)] = np.nan
    flags = [f"the mark {mark} after a value" for mark in footnotes]
    if archive and [column.name for column in rain] == [archive.rain]:
        table = _apply_flags(archive, table, amounts, units)
    else:
        check_units(rain, units)
        has_value = ~np.isnan(amounts).all(axis=1) & stamps.exists
        found = find_flags(judged(rest), rain, has_value)
        for column in found:
            is_rejected = column.map(lambda text: words.is_only(text, words.REJECTED), bool)
            amounts[is_rejected] = np.nan
            table = table.noting(
                int(is_rejected.sum()), f"row(s) left missing, by {column.label!r}"
            )
            flags += [] if is_rejected.any() else [f"column {column.label!r}"]
    if sites is None and arguments.station is None:
        check_one_name(list(filter(may_name_stations, judged(rest))))

    is_listed = np.array([column.cells != EMPTY for column in rain]).T if arguments.events else None
    table, seconds, values = arranged(table, stamps, site_of_row, amounts, is_listed)
    reason = "not the rain" if arguments.columns is None else "not among those chosen"
    table = table.noting(len(rest), f"column(s) left out, as {reason}: {listed(rest)}")
    others = [column for column in table.columns if column not in rain] if len(rain) == 1 else []
    coordinates = {
        "time": ("time", seconds.astype("M8[s]"), {"standard_name": "time"}),
        "station": ("station", np.array(names), describe_as("Station", None)),
        **_coordinates(others, site_of_row),
    }
    attrs = describe_as("Precipitation", units)
    if comment := " ".join([*remarks, *stamps.remarks, *table.remarks]):
        attrs["comment"] = comment
    if arguments.events:
        attrs[ARE_EVENTS] = "true"
    gauges = xr.DataArray(values, coordinates, ("time", "station"), "precipitation", attrs)
    if arguments.notation.is_signed:
        name = (rain[0].name if len(rain) == 1 else "") or "value"
        gauges = gauges.rename(name).assign_attrs({"long_name": name, KIND: arguments.kind})
    if len(rain) == 1 and names_a_product(rain[0].name):
        gauges.attrs["short_name"] = rain[0].name
    return Gauges(gauges, sites is not None, flags, stamps.zone)


def _with_defaults_of(archive: Archive, arguments: _Arguments) -> _Arguments:
    missing = arguments.notation.missing | marks(archive.missing)
    return arguments._replace(
        notation=arguments.notation._replace(missing=missing),
        columns=archive.rain if arguments.columns is None else arguments.columns,
        time=archive.time if arguments.time is None else arguments.time,
    )


def _apply_flags(archive: Archive, table: Table, amounts: Array, units: str) -> Table:
    """Blank the amounts that an archive's flags reject. Count those, and any that they qualify."""
    given = parse_units(units).depth(DAY)
    own = archive.units
    if archive.name == "GHCN-Daily" and np.nanmax(amounts, initial=0) > 0:
        (rain,) = table.find("columns", archive.rain)
        has_decimals = any("." in text for text in rain.texts)  # as an order in mm or inches has
        own = own or (None if has_decimals else "0.1 mm")
    if own and not np.isclose(given, parse_units(own).depth(DAY)):
        raise ValueError(f"{archive.name} writes its amounts in {own!r}. Pass units={own!r}.")
    for flag in filter(None, (archive.rejected, archive.qualified)):
        if flag.column in [column.name for column in table.columns]:
            is_flagged = flag.rows_in(table) & ~np.isnan(amounts[:, 0])
            outcome = "kept"
            if flag is archive.rejected:
                amounts[is_flagged], outcome = np.nan, "left missing"
            what = f"value(s) of {archive.name} that {flag.meaning} are {outcome}"
            table = table.noting(int(is_flagged.sum()), what)
    return table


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
    if twice := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(
            f"Several columns are named {twice[0]!r}. Rename them, or choose one by its position "
            "with columns=."
        )
    return names, np.zeros(len(table.lines), int)


def _coordinates(columns: list[Column], site_of_row: Array) -> dict[str, Any]:
    """Return the latitudes and longitudes, if no station has several, and they are in degrees."""
    firsts = np.unique(site_of_row, return_index=True)[1]
    found: dict[str, Any] = {}
    for name, (known, units, largest) in _COORDINATES.items():
        for column in columns:
            if words.words_of(column.name) & known:
                degrees = column.map(plain_number, float)
                is_fixed = np.array_equal(degrees, degrees[firsts][site_of_row], equal_nan=True)
                if is_fixed and np.fmax.reduce(abs(degrees)) <= largest:
                    attrs = {"standard_name": name, "units": units}
                    found[name] = "station", degrees[firsts], attrs
                    if column.name == name[:3]:  # so that "lat" is found as it was written
                        found[column.name] = "station", degrees[firsts]
    return found
