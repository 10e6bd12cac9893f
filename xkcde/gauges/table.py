"""From a file or a DataFrame to named columns of text."""

import array
import collections
import csv
import itertools
import os
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeAlias

import charset_normalizer
import numpy as np
import pandas as pd
from pandas.io.common import get_handle

from xkcde.common.arrays import Array
from xkcde.gauges.date_text import read_date

MOST_BYTES = 200_000_000
Source: TypeAlias = str | os.PathLike[str] | IO[Any] | pd.DataFrame

# These are tried in turn, the rarest first. The `csv` sniffer mistakes decimal commas for
# separators.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE = 300  # rows, by which a column or a separator is judged
EMPTY = 0  # the number of the empty text

Label = str | int


def through_pandas(call: str) -> str:
    """Return the advice for a table that pandas must read first."""
    return (
        f"read it with pandas first:\n    table = pandas.{call}\n"
        "    gauges = xkcde.read_gauges(table, units=...)"
    )


_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
# With more to choose from, a few names are too little to tell one alphabet from another.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x0c\x1a\u200b\u200e\u200f\ufeff]")


def path_of(source: Source) -> Path:
    """Return the path of a source's file. Its name is empty if it has none."""
    is_named = hasattr(source, "read") and not isinstance(source, pd.DataFrame)
    name = getattr(source, "name", None) if is_named else source
    return Path(name) if isinstance(name, str | os.PathLike) else Path()


def read_lines(
    source: Source, encoding: str | None, sheet: str | int | None
) -> tuple[list[str], bool]:
    """Return a source's lines, and whether their alphabet had to be guessed."""
    is_workbook = path_of(source).suffix.lower() in _WORKBOOKS
    if sheet is not None and not is_workbook:
        raise ValueError("sheet= is for a workbook, and this is none.")
    content = _content(_sheet_of(source, sheet) if is_workbook else source)
    is_guessed = False
    if isinstance(content, bytes) and encoding:
        content = content.decode(encoding)
    elif isinstance(content, bytes):
        found = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=1).best()
        if found is None:
            raise ValueError(
                "The file is neither Unicode nor Western text. If it is text, pass encoding=. If "
                "it is compressed or a workbook, give a path with its ending, such as .zip or "
                ".xlsx. Open netCDF with xarray, and Parquet with pandas.read_parquet(path)."
            )
        content, is_guessed = str(found), found.encoding == "cp1252"
    return re.split("\r*\n|\r", _INVISIBLE.sub("", content)), is_guessed


def _sheet_of(workbook: Source, sheet: str | int | None) -> pd.DataFrame:
    found = pd.read_excel(workbook, sheet, header=None, dtype=str, keep_default_na=False)
    filled = [each for each in found.values() if not each.empty] if sheet is None else [found]
    if len(filled) != 1:
        raise ValueError(f"The workbook has the sheets {list(found)}. Name one with sheet=.")
    return filled[0]


def _content(source: Source) -> str | bytes:
    if isinstance(source, pd.DataFrame):
        return _as_csv(source)
    if isinstance(source, str | os.PathLike):
        with get_handle(Path(source), "rb", compression="infer", is_text=False) as opened:
            return _content(opened.handle)
    if not hasattr(source, "read"):
        raise TypeError(
            "path must be a path, an open file, a DataFrame or a list of those, not a "
            f"{type(source).__name__}."
        )
    content = source.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise ValueError(
            f"The file is too large: the limit is {MOST_BYTES / 1e6:.0f} MB. Split it, and pass a "
            "list of the parts."
        )
    return content


def _as_csv(frame: pd.DataFrame) -> str:
    """Write a frame as text, without the row numbers and the names that pandas made up."""
    has_row_numbers = frame.index.name is None and pd.api.types.is_integer_dtype(frame.index)
    has_header = list(frame.columns) != list(range(frame.shape[1]))
    frame = frame.rename(columns=lambda name: re.sub(r"^Unnamed: \d+.*", "", str(name)))
    return frame.to_csv(index=not has_row_numbers, header=has_header)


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


@dataclass(frozen=True, eq=False)
class Column:
    """A column whose rows have the texts `vocabulary[cells]`."""

    name: str
    position: int
    vocabulary: Array  # shared by the columns of a file
    cells: Array

    @cached_property
    def texts(self) -> list[str]:
        """The distinct texts, in the order in which they first occur."""
        return self.vocabulary[pd.unique(self.cells)].tolist()

    @cached_property
    def codes(self) -> Array:
        """Which of the distinct texts each row has."""
        return pd.factorize(self.cells)[0]

    @property
    def label(self) -> Label:
        """The column's name or, without one, its position from 0."""
        return self.name or self.position

    def text(self, row: int) -> str:
        """Return the text of one cell."""
        return self.vocabulary[self.cells[row]]

    def map(self, read: Callable[[str], Any], dtype: Any = None) -> Array:
        """Return what each row's text is read as."""
        return np.array([read(text) for text in self.texts], dtype)[self.codes]

    def take(self, rows: Array) -> "Column":
        """Return some of the rows."""
        return replace(self, cells=self.cells[rows])


@dataclass(frozen=True)
class Table:
    """The rows of a file that hold data."""

    columns: list[Column]
    lines: Array
    widths: Array  # the cells that each row had
    separator: str
    remarks: tuple[str, ...] = ()  # which count all that was left out on the way here

    @property
    def has_header(self) -> bool:
        """Whether any column has a name."""
        return any(column.name for column in self.columns)

    def noting(self, count: int, what: str) -> "Table":
        """Return the table with a remark that counts something, unless there is none of it."""
        return replace(self, remarks=(*self.remarks, f"{count} {what}.")) if count else self

    def rows_of(self, column: Column, variable: str) -> "Table":
        """Return the rows of one of the variables that a column lists, and count the others."""
        rows = np.flatnonzero(column.map(variable.__eq__))
        if len(rows) == 0:
            raise ValueError(
                f"Column {column.label!r} lists {column.texts[:9]}, and no {variable}."
            )
        columns = [each.take(rows) for each in self.columns]
        kept = replace(self, columns=columns, lines=self.lines[rows], widths=self.widths[rows])
        reason = f"as their {column.label!r} is not {variable!r}"
        return kept.noting(len(self.lines) - len(rows), f"row(s) left out, {reason}")

    def find(self, argument: str, labels: Any) -> list[Column]:
        """Return the columns that an argument gives, by name or by position."""
        if labels is None:
            return []
        listed = [labels] if isinstance(labels, str | int | np.integer) else list(labels)
        return [self._find(argument, label) for label in listed]

    @cached_property
    def _by_label(self) -> dict[Label, list[Column]]:
        found: dict[Label, list[Column]] = {}
        for column in self.columns:
            found.setdefault(column.name, []).append(column)
            found[column.position] = [column]
        return found

    def _find(self, argument: str, label: Any) -> Column:
        found = self._by_label.get(tidy(label) if isinstance(label, str) else label, [])
        found = found or self._by_label.get(str(label), [])  # a station's number is no position
        if len(found) != 1:
            raise ValueError(
                f"{argument}={label!r} is not one column of the table. Give a position from 0, or "
                f"one of {listed(self.columns)}."
            )
        return found[0]

    def fault(self, column: Column, is_wrong: Array, what: str) -> ValueError:
        """Return an error that names the first of the cells that are wrong."""
        rows = np.flatnonzero(is_wrong)
        line = f"Line {self.lines[rows[0]]}"
        if len(rows) > 1:
            line += f", the first of {len(rows)},"
        cell = f"{column.text(rows[0])[:60]!r} in column {column.label!r}"
        return ValueError(f"{line} has {cell}, {what}")


def joined(columns: list[Column], separator: str) -> Column:
    """Return one column whose cells join those of several."""
    if len(columns) == 1:
        return columns[0]
    distinct, codes = np.unique([each.codes for each in columns], axis=1, return_inverse=True)
    texts = [
        separator.join(column.texts[code] for column, code in zip(columns, each, strict=True))
        for each in distinct.T
    ]
    return replace(columns[-1], vocabulary=np.array(texts, object), cells=codes.ravel())


def listed(columns: list[Column]) -> str:
    """Return the labels of the columns for a message. Those of a very wide table are counted."""
    labels = ", ".join(repr(column.label) for column in columns[:200])
    return f"[{labels}, and {len(columns) - 200} more]" if len(columns) > 200 else f"[{labels}]"
