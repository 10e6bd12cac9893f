"""Finding the data among a sheet's titles, header and notes."""

import collections
import re

import numpy as np

from xkcde.common.arrays import Array
from xkcde.gauges import words
from xkcde.gauges.date_text import Form, read_date
from xkcde.gauges.table import EMPTY, Column, Sheet, Table, evenly, no_dates, through_pandas

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*")
_UNITS_OR_RULE = re.compile(r"[-=_:+ ]*|[(\[].*[)\]]|(mm|cm|in|inch|inches)(/\w+)?|\d+[sdn]", re.I)
_MOST_COLUMNS = 500_000
_HEADER_ROWS = 8  # the header is looked for in so many rows above the data


def find_table(sheet: Sheet) -> Table:
    """Return the rows that have a date, with the columns' names. Raise rather than skip data."""
    if (widest := sheet.widths.max()) > _MOST_COLUMNS:
        raise ValueError(f"A row has {widest:,} cells, and the limit is {_MOST_COLUMNS:,}.")
    date_column, is_dated = _dated_rows(sheet)
    body = _without_dated_titles(sheet, date_column, np.flatnonzero(is_dated))
    names = _names(sheet, date_column, body)
    _check_undated(sheet, date_column, body, is_dated, names)
    width = len(names) or _usual_width(sheet, body)
    _check_widths(sheet, body, width)
    cells = sheet.columns(np.arange(width), body)
    is_filled = (cells != EMPTY).any(axis=1)
    _check_header_fits(names, is_filled, int(sheet.widths[body].max()))
    columns = [
        Column(name, position, sheet.texts, cells[position])
        for position, name in enumerate(names or [""] * width)
        if name or is_filled[position]
    ]
    table = Table(columns, sheet.lines[body], sheet.widths[body], sheet.separator)
    n_others = len(sheet.widths) - len(body) - bool(names)
    return table.noting(n_others, "line(s) left out, as titles, headers, notes or totals")


def _dated_rows(sheet: Sheet) -> tuple[int, Array]:
    """Return the position of the column most likely to hold dates, and the rows that do."""
    sample = evenly(len(sheet.widths))
    width = int(np.quantile(sheet.widths[sample], 0.75))
    positions = sorted({*range(min(width, 20)), *range(max(width - 20, 0), width)})
    forms = np.array([_forms(sheet, position, sample) for position in positions])
    counts = (forms > Form.NONE).sum(axis=1)
    if not counts.any():
        raise no_dates()
    usual = [np.median(each[each > Form.NONE]) if each.any() else 0 for each in forms]
    best = max(range(len(positions)), key=lambda n: (counts[n] > 0.8 * counts.max(), usual[n]))
    found = _forms(sheet, positions[best], np.arange(len(sheet.widths)))
    return positions[best], found >= (Form.DIGITS if usual[best] >= Form.DIGITS else Form.YEAR)


def _forms(sheet: Sheet, position: int, rows: Array) -> Array:
    column = Column("", position, sheet.texts, sheet.columns([position], rows)[0])
    return column.map(lambda text: read_date(text).form, np.int8)


def _usual_width(sheet: Sheet, body: Array) -> int:
    return int(np.bincount(sheet.widths[body]).argmax())


def _cell(row: list[str], position: int) -> str:
    return row[position] if position < len(row) else ""


def _heads_dates(row: list[str], date_column: int) -> bool:
    return words.names_time(_cell(row, date_column)) and sum(map(bool, row)) > 1


def _without_dated_titles(sheet: Sheet, date_column: int, dated: Array) -> Array:
    """Leave out dated rows above the header, such as one that gives the date of export."""
    above = [sheet.row(number) for number in range(dated[0])]
    for count in range(min(len(dated) - 1, 3), 0, -1):
        between = map(sheet.row, range(dated[count - 1] + 1, dated[count]))
        if any(_heads_dates(row, date_column) and row not in above for row in between):
            return dated[count:]
    return dated


def _names(sheet: Sheet, date_column: int, body: Array) -> list[str]:
    """Return a name for each column, or none at all if there is no header."""
    width = _usual_width(sheet, body)
    sample = sheet.columns(np.arange(width), body[evenly(len(body))])
    filled = int((sample != EMPTY).sum(axis=0).max())
    numbers = range(body[0] - 1, max(body[0] - 1 - _HEADER_ROWS, -1), -1)
    rows = [_aligned(sheet, _uncommented(sheet, number), body, width) for number in numbers]
    rows = [row for row in rows if _could_be_names(row, date_column, filled)]
    named = [row for row in rows if _heads_dates(row, date_column)]
    if sheet.separator == " ":  # the words of a title could be mistaken for names
        rows, named = ([row for row in each if len(row) == width] for each in (rows, named))
        if not rows and numbers and _heads_dates(sheet.row(numbers[0]), date_column):
            raise ValueError(
                f"The header on line {sheet.lines[numbers[0]]} has {sheet.widths[numbers[0]]} "
                f"words for {width} columns. Put quotation marks round names that have spaces."
            )
    if not rows:
        return []
    names = (named or rows)[0]
    # A row that says "rain" for every column may stand under the row that names the stations.
    for other in rows:
        if _repeats(names) and len(other) == len(names) and not _repeats(other):
            pairs, counts = zip(names, other, strict=True), collections.Counter(names)
            names = [new if counts[old] > 1 and new else old for old, new in pairs]
    return names


def _repeats(names: list[str]) -> bool:
    repeated = [name for name, count in collections.Counter(names).items() if name and count > 1]
    return any(not words.words_of(name) & words.FLAGS for name in repeated)


def _uncommented(sheet: Sheet, number: int) -> list[str]:
    first, *rest = sheet.row(number)
    name = first.lstrip("#% ")
    return [name, *rest] if name or sheet.separator != " " else rest


def _aligned(sheet: Sheet, names: list[str], body: Array, width: int) -> list[str]:
    """Add a blank name to a header that is one short, for R's row names or for a time of day."""
    if len(names) != width - 1 or sheet.widths[body[0]] != width:
        return names
    row = sheet.row(body[0])
    if row[0].isdigit() and not read_date(row[0]).form and names and words.names_time(names[0]):
        return ["", *names]
    clocks = [n for n, text in enumerate(row) if re.match(r"\d\d?:\d\d", text)]
    if clocks and sheet.separator == " ":
        return [*names[: clocks[0]], "", *names[clocks[0] :]]
    return names


def _could_be_names(row: list[str], date_column: int, filled: int) -> bool:
    others = row[:date_column] + row[date_column + 1 :]
    if all(map(_UNITS_OR_RULE.fullmatch, others)):
        return _heads_dates(row, date_column) and not any(
            text.startswith(("(", "[")) for text in row
        )
    is_full = sum(map(bool, others)) >= (filled - 1) * (
        0.5 if _heads_dates(row, date_column) else 0.75
    )
    is_of_places = words.is_only(row[0], words.PLACES) and _has_number(row)
    return is_full and not is_of_places


def _has_number(row: list[str]) -> bool:
    return any(map(_NUMBER.fullmatch, row))


def _is_summary(row: list[str]) -> bool:
    is_span = bool(re.fullmatch(r"\d{4} ?[-–] ?\d{4}", row[0]))
    return is_span or any(words.words_of(text) & words.SUMMARIES for text in row)


def _has_mistyped_date(row: list[str], date_column: int) -> bool:
    text, others = _cell(row, date_column), row[:date_column] + row[date_column + 1 :]
    is_like_a_date = sum(map(str.isdigit, text)) > max(2, sum(map(str.isalpha, text)))
    return is_like_a_date and _has_number(others) and not _is_summary(row)


def _check_undated(
    sheet: Sheet, date_column: int, body: Array, is_dated: Array, names: list[str]
) -> None:
    """Raise for a row without a date that may be data, or may start another table."""
    below = range(body[-1] + 1, len(is_dated))
    notes = map(sheet.row, below)
    if sum(_has_number(row) and not _is_summary(row) for row in notes) > len(body):
        raise no_dates()
    inside = body[0] + np.flatnonzero(~is_dated[body[0] : body[-1]])
    above = [_uncommented(sheet, number) for number in range(body[0])][-100:]
    for number in (*range(body[0])[-1:], *inside, *below):
        row = sheet.row(number)
        if row[0].startswith("#") or row == names:
            continue
        is_inside = body[0] < number < body[-1]
        is_harmless = row in above or _is_summary(row) or all(map(_UNITS_OR_RULE.fullmatch, row))
        if (is_inside and not is_harmless) or _has_mistyped_date(row, date_column):
            raise ValueError(
                f"Line {sheet.lines[number]} has {_cell(row, date_column)[:60]!r} where a date "
                "should be. Correct it or, if the line is a note, start it with #."
            )


def _check_widths(sheet: Sheet, body: Array, width: int) -> None:
    """Raise for rows whose cells may stand under the wrong names."""
    widths = sheet.widths[body]
    is_spaced = sheet.separator == " "
    advice = ""
    if is_spaced:
        advice = f" If the columns have fixed widths, {through_pandas('read_fwf(path)')}"
    for number in body[widths > width]:
        extra = "".join(sheet.row(number)[width:])
        is_remark = is_spaced and not re.search(r"\d", extra)  # such as "Provisional"
        if extra and not is_remark:
            raise ValueError(
                f"Line {sheet.lines[number]} has {sheet.widths[number]} cells, and the table has "
                f"{width} columns. A cell that holds {sheet.separator!r} needs quotation marks."
                + advice
            )
    if is_spaced and (widths < width).any():
        number = body[np.argmax(widths < width)]
        raise ValueError(
            f"Line {sheet.lines[number]} has {sheet.widths[number]} cells of {width}, and with "
            f"spaces between them nothing tells which are absent. Write NA for those.{advice}"
        )


def _check_header_fits(names: list[str], is_filled: Array, widest: int) -> None:
    """Raise if the last name stands over nothing, so that all names may be shifted."""
    named = np.flatnonzero(list(map(bool, names)))
    if not named.size or is_filled[named[-1]]:
        return
    has_nameless_values = is_filled[np.setdiff1d(np.arange(named[0], named[-1]), named)].any()
    # Writers often leave out the separators before remarks that are empty.
    beyond = [name for name in names[widest:] if name and not words.words_of(name) & words.FLAGS]
    if has_nameless_values or beyond:
        raise ValueError(
            f"The header does not fit its rows: nothing stands under {names[named[-1]]!r}, so the "
            "names may be shifted. Correct the header or, to name the columns yourself, "
            + through_pandas("read_csv(path, sep=..., skiprows=..., names=[...])")
        )
