"""Giving each column its role, from the user's arguments or else from the table itself."""

from typing import Any, NamedTuple

from xkcde.tables import column_roles
from xkcde.tables.cell_values import Notation
from xkcde.tables.table import Column, Table
from xkcde.tables.time_columns import Stamps, find_parts, parts_as_given, read_times
from xkcde.tables.wide_calendars import unfold
from xkcde.tables.wide_tables import judged, representatives


class Request(NamedTuple):
    """The arguments of `read_gauges`."""

    notation: Notation
    columns: Any
    station: Any
    time: Any
    dayfirst: bool | None
    encoding: str | None


class Roles(NamedTuple):
    """A table with one time in each row, and what its other columns hold."""

    table: Table
    stamps: Stamps
    station: Column | None
    rain: list[Column]
    rest: list[Column]


def assign_roles(table: Table, request: Request) -> Roles:
    """Return the roles that the arguments give to the columns, and find the others."""
    times = table.find("time", request.time)
    parts = parts_as_given(times) if times else find_parts(judged(table.columns))
    rain = table.find("columns", request.columns)
    unfolded, parts = unfold(table, parts, rain)
    if unfolded is not table:
        table, rain = unfolded, unfolded.columns[-1:]
    if "day" in parts and not {"date", "month", "day of year"} & set(parts):
        raise ValueError(
            f"Column {parts['day'].label!r} holds days, but none was found for their months. List "
            "the columns from the year down with time=."
        )
    stamps = read_times(table, parts, request.dayfirst)

    station = next(iter(table.find("station", request.station)), None)
    taken = {*parts.values(), *rain, station}
    leaders = representatives([column for column in table.columns if column not in taken])
    free = list(dict.fromkeys(leaders.values()))
    if not station:
        station = column_roles.find_station(free, stamps.seconds, has_header=table.has_header)
    if not rain:
        free = [column for column in free if column is not station]
        found = set(column_roles.find_rain(table, free, station, request.notation, stamps.step))
        rain = [column for column, leader in leaders.items() if leader in found]
    taken = {station, *rain}
    return Roles(table, stamps, station, rain, [each for each in leaders if each not in taken])
