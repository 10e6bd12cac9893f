"""What a table that was read may not mean as it seems to."""

import re

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn
from xkcde.records.values.units import parse_units
from xkcde.tables import words
from xkcde.tables.table import Column, Table

_UNITS_IN_NAME = re.compile(r"(?<![\d\W])[ _(\[]+(mm|cm|in|inch|inches)[)\]]?$")


def check_units(rain: list[Column], units: str) -> None:
    """Raise if the name of a column of rain ends in other units than those given."""
    given = parse_units(units)
    for column in rain:
        found = _UNITS_IN_NAME.search(column.name.lower())
        if found and given.seconds is None and words.UNITS[found[1]] != given.mm:
            raise ValueError(
                f"The column {column.name!r} names other units than units={units!r}. Pass its "
                "own or, if the name is wrong, correct it."
            )


def doubtful_rows(table: Table, rain: list[Column]) -> Array:
    """Tell which rows lack a cell that could be any of their amounts.

    If many rows end early, their writer leaves out the empty cells at the end of each.
    """
    is_short = table.widths <= max(column.position for column in rain)
    lines = np.unique(table.lines[is_short])
    if not 0 < len(lines) <= max(len(is_short) / 100, 1):
        return np.zeros_like(is_short)
    warn(f"{len(lines)} row(s) lack a cell, the first on line {lines[0]}, and are read as missing.")
    return is_short


def warn_of_flags(flags: list[str]) -> None:
    """Warn once of all that may flag values and was not applied."""
    if flags:
        warn(
            f"Flags were not applied: {', '.join(list(dict.fromkeys(flags))[:5])}. If one marks "
            "wrong values, or sums over several days, read the file with pandas, mask those "
            "values, drop the flags, and pass the DataFrame."
        )


def check_one_name(columns: list[Column]) -> None:
    """Raise for a column that could name stations whose records follow one another."""
    if columns:
        raise ValueError(
            f"Column {columns[0].label!r} has one name after another. If it names stations, pass "
            f"station={columns[0].label!r}. If all rows are one record, pass station=[]."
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
