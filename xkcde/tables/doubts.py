"""Warnings about a table that was read, but may not mean what it seems to."""

import re

import numpy as np

from xkcde.core.data_warning import warn
from xkcde.records.values.units import parse_units
from xkcde.tables import words
from xkcde.tables.table import Column, Table

_UNITS_IN_NAME = re.compile(r"(?<![\d\W])[ _(\[]+(mm|cm|in|inch|inches)[)\]]?$")


def warn_of_other_units(rain: list[Column], units: str) -> None:
    """Warn if the name of a column of rain ends in other units than those given."""
    given = parse_units(units)
    for column in rain:
        found = _UNITS_IN_NAME.search(column.name.lower())
        if found and given.seconds is None and words.UNITS[found[1]] != given.mm:
            warn(f"The column {column.name!r} names other units than units={units!r}.")
            return


def warn_of_short_rows(table: Table, rain: list[Column]) -> None:
    """Warn of rows that end before the last column of rain."""
    is_short = table.widths <= max(column.position for column in rain)
    if is_short.any():
        lines = np.unique(table.lines[is_short])
        warn(
            f"{len(lines)} row(s) end early, the first on line {lines[0]}. Their last cells were "
            "read as missing, which is wrong if a cell was left out before those."
        )


def warn_of_flags(flags: list[str]) -> None:
    """Warn once of all that may flag values and was not applied."""
    if flags:
        warn(
            f"Flags were not applied: {', '.join(list(dict.fromkeys(flags))[:5])}. If one marks "
            "wrong values, or sums over several days, read the file with pandas, mask those "
            "values, drop the flags, and pass the DataFrame."
        )


def warn_of_names_in_turn(columns: list[Column]) -> None:
    """Warn of a column that could name stations whose records follow one another."""
    if columns:
        warn(
            f"Column {columns[0].label!r} has one name after another, and all rows were read as "
            f"one record. If it names stations, pass station={columns[0].label!r}."
        )


def warn_of_like_names(names: list[str]) -> None:
    """Warn of two stations whose names differ only in case or in full stops."""
    seen: dict[str, str] = {}
    for name in names:
        bare = re.sub(r"(?<!\d)\.|\.(?!\d)", "", name.casefold()).strip()
        if (other := seen.setdefault(bare, name)) != name:
            warn(
                f"{other!r} and {name!r} were read as two stations. If they are one, give them the "
                "same name."
            )
            return
