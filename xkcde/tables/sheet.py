"""From lines of text to cells."""

import array
import collections
import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xkcde.core.arrays import Array
from xkcde.tables.date_text import read_date
from xkcde.tables.decoding import through_pandas

# These are tried in turn, the rarest first. The `csv` sniffer mistakes decimal commas for
# separators.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE = 300  # rows, by which a column or a separator is judged
EMPTY = 0  # the number of the empty text


class Sheet(NamedTuple):
    """Rows of any length. A cell holds the number of its text, so that each text is parsed once."""

    texts: Array
    cells: Array  # one row after another
    starts: Array  # of each row in `cells`
    widths: Array
    lines: Array  # where each row starts in the file, from 1
    separator: str

    def row(self, number: int) -> list[str]:
        """Return the texts of a row."""
        start = self.starts[number]
        return self.texts[self.cells[start : start + self.widths[number]]].tolist()

    def columns(self, positions: Any, rows: Array) -> Array:
        """Return the (column, row) cells. Those beyond a row's end are empty."""
        positions = np.asarray(positions)[:, None]
        cells = self.cells.take(self.starts[rows] + positions, mode="clip")
        return np.where(positions < self.widths[rows], cells, EMPTY)


def tidy(text: str) -> str:
    """Return a cell's text with plain digits, signs and spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    return " ".join(text.removeprefix('="').strip(" '\"").split())


def evenly(count: int) -> Array:
    """Return the positions of an evenly spaced sample from `count` items."""
    return np.unique(np.linspace(0, count - 1, min(count, _SAMPLE)).astype(int))


def read_sheet(lines: list[str]) -> Sheet:
    """Split the lines into cells, leaving out the rows that are blank."""
    separator = _separator(lines)
    numbers = collections.defaultdict(itertools.count(EMPTY + 1).__next__, {"": EMPTY})
    cells, widths, first_lines = array.array("i"), array.array("q"), array.array("q")
    reader, line = _reader(lines, separator), 1
    try:
        for row in reader:
            if reader.line_num > line:
                _check_quotes(row, separator, line)
            if "".join(row).strip():
                cells.extend(map(numbers.__getitem__, row))
                widths.append(len(row))
                first_lines.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise _open_quote(line) from None
    tidied, texts = pd.factorize(np.array(list(map(tidy, numbers)), object))
    starts = np.cumsum(widths) - widths
    renumbered = tidied.astype(np.int32)[np.asarray(cells)]
    return Sheet(texts, renumbered, starts, np.array(widths), np.array(first_lines), separator)


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)


def _separator(lines: list[str]) -> str:
    """Return the first separator that splits off a date in about as many lines as any does."""
    numeric = [line for line in lines if re.search(r"\d", line)]
    if not numeric:
        raise ValueError("The file has no row of data.")
    sample = [numeric[n][:10_000] for n in evenly(len(numeric))]
    counts = [sum(_is_dated(line, separator) for line in sample) for separator in _SEPARATORS]
    if not any(counts):
        raise no_dates()
    return next(each for each, n in zip(_SEPARATORS, counts, strict=True) if n > max(counts) / 2)


def _is_dated(line: str, separator: str) -> bool:
    row = next(_reader([line], separator))
    return len(row) > 1 and any(read_date(tidy(cell)).form for cell in row[:20] + row[20:][-20:])


def no_dates() -> ValueError:
    """Return the error for a table in which no dates were found."""
    return ValueError(
        "No column of dates or years was found beside other columns. Dates must run down a column, "
        "written like 2020-01-31, 31/01/2020, 31 Jan 2020 or 20200131, or split into year, month "
        "and day. A spreadsheet's serial numbers, such as 43861, must be formatted as dates. If "
        f"the columns have fixed widths, {through_pandas('read_fwf(path, widths=[...])')}"
    )


def _check_quotes(row: list[str], separator: str, line: int) -> None:
    """Refuse a quoted cell that has swallowed rows of data."""
    inside = [each for cell in row for each in cell.split("\n")[1:]]
    if any(_is_dated(each, separator) for each in inside):
        raise _open_quote(line)


def _open_quote(line: int) -> ValueError:
    return ValueError(f"Line {line} opens a quotation mark that it does not close.")
