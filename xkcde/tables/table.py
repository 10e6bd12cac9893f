"""Named columns of text, and the line that each row came from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from xkcde.core.arrays import Array
from xkcde.tables.sheet import tidy

Label = str | int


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
