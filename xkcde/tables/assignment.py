"""Giving each column its role, from the user's arguments or else from the table itself."""

from typing import Any, NamedTuple

from xkcde.tables import column_roles
from xkcde.tables.cell_values import Notation
from xkcde.tables.table import Column, Table, joined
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
    events: bool
    sheet: str | int | None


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
    rain = table.find("columns", request.columns)
    sites = table.find("station", request.station)
    given = {*rain, *sites}
    unknown = judged([column for column in table.columns if column not in given])
    parts = parts_as_given(times) if times else find_parts(unknown)
    unfolded, parts = unfold(table, parts, rain)
    if unfolded is not table:
        rain, sites = unfolded.columns[-1:], unfolded.find("station", request.station)
    if "day" in parts and not {"date", "month", "day of year"} & set(parts):
        raise ValueError(
            f"Column {parts['day'].label!r} holds days, but none was found for their months. List "
            "the columns from the year down with time=."
        )
    stamps = read_times(unfolded, parts, request.dayfirst)

    station = joined(sites, ", ") if sites else None
    taken = {*parts.values(), *rain, *sites}
    leaders = representatives([column for column in unfolded.columns if column not in taken])
    free = list(dict.fromkeys(leaders.values()))
    of_rain = column_roles.rows_of_rain(unfolded, free, stamps.seconds, station)
    if of_rain is not unfolded:  # start again, without the other variables
        chosen = [column.position for column in rain] or None
        return assign_roles(of_rain, request._replace(columns=chosen))
    if not station:
        station = column_roles.find_station(free, stamps.seconds, has_header=table.has_header)
    if not rain:
        free = [column for column in free if column is not station]
        found = set(column_roles.find_rain(table, free, station, request.notation, stamps.step))
        rain = [column for column, leader in leaders.items() if leader in found]
    used = {station, *rain}
    return Roles(unfolded, stamps, station, rain, [each for each in leaders if each not in used])
