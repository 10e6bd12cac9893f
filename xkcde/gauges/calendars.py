"""Tables that have a column for each month, or for each day of the month."""

import re
from dataclasses import replace

import numpy as np

from xkcde.gauges import words
from xkcde.gauges.columns import judged
from xkcde.gauges.date_text import ABSENT, read_date
from xkcde.gauges.dates import AMBIGUOUS_PARTS, Parts
from xkcde.gauges.table import Column, Table, listed

_COUNTS = {"month": 12, "day": 31, "hour": 24}


def unfold(table: Table, parts: Parts, chosen: list[Column]) -> tuple[Table, Parts]:
    """Return the table with a row for each value, if its columns are months or days.

    Columns that the user has `chosen` are stations, unless they are plainly the days of a month.
    """
    others = chosen or [column for column in judged(table.columns) if column not in parts.values()]
    if days := _days_across(parts, others):
        return _stacked(table, parts, "day", days)
    part = _next_part(parts)
    if part is None or chosen or len(judged(table.columns)) < len(table.columns):
        return table, parts
    numbers = {column: _number_in(column.name, part) for column in others}
    by_part = [column for column in others if numbers[column] != ABSENT]
    order = [numbers[column] for column in by_part]
    if not table.has_header and len(others) - _COUNTS[part] in (0, 1):
        raise ValueError(
            f"The table has no header, and its columns could be stations or {part}s. Give it a "
            "header or, for stations, pass columns=."
        )
    if part == "hour" and order in (list(range(24)), list(range(1, 25))):
        raise ValueError(
            "The columns look like the hours of a day. Give each hour a row of its own or, if "
            "they are stations, pass columns=."
        )
    are_month_names = part == "month" and not any(re.search(r"\d", c.name) for c in by_part)
    is_whole = part != "hour" and sorted(order) == list(range(1, _COUNTS[part] + 1))
    if not is_whole and not (are_month_names and len(by_part) > 2):
        return table, parts
    if order != sorted(order):
        raise ValueError(
            f"The {part}s start with {by_part[0].name!r}, and nothing says to which year each "
            "belongs. Give each value a row of its own, with its date."
        )
    return _stacked(table, parts, part, {numbers[column]: column for column in by_part})


def _days_across(parts: Parts, columns: list[Column]) -> dict[int, Column]:
    """Return the columns for days 1 to 31, if each row is dated by the first of its month."""
    days = {_number_in(column.name, "day"): column for column in judged(columns)}
    days.pop(ABSENT, None)
    if set(parts) != {"date"} or list(days) != list(range(1, _COUNTS["day"] + 1)):
        return {}
    # The day is 1, so the product is the month whichever of the two is written first.
    first, second = parts["date"].map(lambda text: read_date(text)[2:4]).T
    is_short = np.isin(first * second, [2, 4, 6, 9, 11])
    # Unlike a 31st station, a 31st day has one and the same filler in all short months.
    has_filler = len(set(days[31].cells[is_short])) == 1
    return days if has_filler and ((first == 1).all() or (second == 1).all()) else {}


def _next_part(parts: Parts) -> str | None:
    """Return the largest part of a date that the rows do not give."""
    known = {"hour" if part == "clock" else part for part in parts}
    if known & {"day of year", *AMBIGUOUS_PARTS}:
        known |= {"month", "day"}
    if "date" in parts:
        date = read_date(parts["date"].text(0))
        given = {"month": date.month, "day": date.day, "hour": date.clock}
        known |= {part for part, value in given.items() if value != ABSENT}
    return next((part for part in _COUNTS if part not in known), None)


def _number_in(name: str, part: str) -> int:
    if words.words_of(name) & words.FLAGS:
        return ABSENT
    month = " ".join(words.words_of(name) - set(words.UNITS))
    if part == "month" and month in words.MONTH_NUMBERS:
        return words.MONTH_NUMBERS[month]
    known = words.DATE_PARTS[part] | words.RAIN | {"value", "v", "x"}
    found = re.fullmatch(r"(\D*)(\d\d?)(:00|\D*)", name)
    return int(found[2]) if found and words.words_of(name) <= known else ABSENT


def _in_turn(columns: list[Column], name: str) -> Column:
    """Return one column that runs through these columns' cells, row by row."""
    cells = np.column_stack([column.cells for column in columns]).ravel()
    return replace(columns[-1], name=name, cells=cells)


def _stacked(
    table: Table, parts: Parts, part: str, by_part: dict[int, Column]
) -> tuple[Table, Parts]:
    rows = np.repeat(np.arange(len(table.lines)), len(by_part))
    which = np.tile(np.arange(len(by_part)), len(table.lines))
    amounts = _in_turn(list(by_part.values()), "precipitation")
    numbers = Column(part, -1, np.array(list(map(str, by_part)), object), which)
    # Columns to the right of the calendar are summaries, unless they name or locate a station.
    labels = words.STATIONS | words.PLACES
    kept = [
        column
        for column in table.columns
        if column.position < min(each.position for each in by_part.values())
        or words.is_only(column.name, labels)
    ]
    flags = [column for column in table.columns if words.words_of(column.name) & words.FLAGS]
    has_own_flags = len(flags) == len(by_part)
    kept = [column for column in kept if not (has_own_flags and column in flags)]
    taken = {column: column.take(rows) for column in (*kept, *parts.values())}
    if has_own_flags:
        taken[flags[0]] = _in_turn(flags, flags[0].name)
    new_parts = {name: taken[column] for name, column in parts.items()} | {part: numbers}
    columns = [*taken.values(), numbers, amounts]
    widths = np.full(len(rows), amounts.position + 1) if part == "day" else table.widths[rows]
    used = {*taken, *by_part.values(), *(flags if has_own_flags else ())}
    rest = [column for column in table.columns if column not in used]
    table = table.noting(len(rest), f"column(s) left out, as no {part}s: {listed(rest)}")
    return replace(table, columns=columns, lines=table.lines[rows], widths=widths), new_parts
