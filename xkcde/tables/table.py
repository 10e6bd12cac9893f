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

    @property
    def has_header(self) -> bool:
        """Whether any column has a name."""
        return any(column.name for column in self.columns)

    def take(self, rows: Array) -> "Table":
        """Return some of the rows."""
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows], widths=self.widths[rows])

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


def listed(columns: list[Column]) -> str:
    """Return the labels of the first few columns, for a message."""
    labels = ", ".join(repr(column.label) for column in columns[:30])
    return f"[{labels}, …]" if len(columns) > 30 else f"[{labels}]"
