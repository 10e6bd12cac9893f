"""Reading cells as amounts: decimal marks, traces, and the marks and codes for no value."""

import collections
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn
from xkcde.records.values.screen import LOW_CODE, NOISE_MM
from xkcde.tables.sheet import tidy
from xkcde.tables.table import Column, Table

_TRACE = re.compile(r"(t|tr|traces?)\.?|ip|spur|微量|< ?0?[.,]\d+")
_MISSING = re.compile(
    r"|n[./]? ?[ad]\.?|nan|#n/a|#nv|<na>|null|\\n|none|m|missing|no ?data|s/d|k\.a\.|欠測|[*?./x]+"
)
_DASH = re.compile("[-–—_]+")
_NUMBERS = {
    ".": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:[,' ]\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:[.' ]\d{3})+|\d+)(?:,\d*)?|,\d+)(?:e[-+]?\d+)?"),
}
_CODE = re.compile(r"-?(9{2,}\.?9*|9\.9+|8{4,}\.?8*|32767|65535)|-9")
_SURE_CODE_MM = 999  # a value like 99.9 that stands for less than this could well be rain


class Notation(NamedTuple):
    """How a table writes its amounts: their units, decimal mark, and marks for missing and dry."""

    units: str
    decimal: str | None
    missing: frozenset[str | float]
    dry: frozenset[str | float]

    def bare(self, text: str) -> str:
        """Return a cell in lower case, without any units after its number."""
        text = text.lower()
        number = text.removesuffix(self.units.lower()).strip()
        return number if number[-1:].isdigit() else text

    def number(self, text: str) -> float | None:
        """Return the number in a bare cell. If the decimal mark is not known, try both."""
        for decimal in self.decimal or ".,":
            if _NUMBERS[decimal].fullmatch(text):
                digits = re.sub(rf"[^\d{decimal}e+-]", "", text)
                return float(digits.replace(",", "."))
        return None

    def read(self, cell: str) -> float:
        """Return a cell's amount: NaN if it is missing, and infinity if it cannot be read."""
        text = self.bare(cell)
        number = self.number(text)
        if text in self.missing or number in self.missing:
            return np.nan
        if text in self.dry or number in self.dry or _TRACE.fullmatch(text):
            return 0.0
        if number is None:
            return np.nan if _MISSING.fullmatch(text) or _DASH.fullmatch(text) else np.inf
        is_code = number <= -99 or (number <= LOW_CODE and _is_code(number))
        return np.nan if is_code else number


def plain_number(text: str) -> float | None:
    """Return the number in a cell that is no amount, such as a year or a latitude."""
    return Notation("", None, frozenset(), frozenset()).number(text.lower())


def marks(given: Any) -> frozenset[str | float]:
    """Return the argument `missing` or `dry` as `Notation` holds it."""
    each = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return frozenset(tidy(mark).lower() if isinstance(mark, str) else float(mark) for mark in each)


def _is_code(number: float) -> bool:
    return bool(_CODE.fullmatch(f"{number:.10g}"))


def read_cells(
    table: Table, columns: list[Column], notation: Notation, depth: float
) -> tuple[Array, list[str]]:
    """Return (row, column) amounts, and remarks on them. A value of 1 is `depth` mm."""
    notation = notation._replace(decimal=notation.decimal or _decimal(table, columns, notation))
    readings = {text: notation.read(text) for text in _texts(columns)}
    amounts = np.empty((len(table.lines), len(columns)))
    for column, values in zip(columns, amounts.T, strict=True):
        values[:] = column.map(readings.__getitem__)
        _check(table, column, values, notation, depth)
    meanings = {
        text: value
        for text, value in readings.items()
        if text and value != notation.number(notation.bare(text))
    }
    codes = _high_codes(amounts, set(readings.values()), depth)
    amounts[np.isin(amounts, codes)] = np.nan
    missing = [text for text, value in meanings.items() if value] + [f"{c:g}" for c in codes]
    dry = [text for text, value in meanings.items() if value == 0]
    found = {"missing": missing, "0": dry}
    return amounts, [f"Read as {as_}: {', '.join(sorted(t))}." for as_, t in found.items() if t]


def _texts(columns: list[Column]) -> set[str]:
    return {text for column in columns for text in column.texts}


def _decimal(table: Table, columns: list[Column], notation: Notation) -> str:
    """Return the decimal mark that most cells need. A cell like 1,234 allows either."""
    votes: collections.Counter[str] = collections.Counter()
    doubtful = set()
    for cell in _texts(columns):
        text = notation.bare(cell)
        allowed = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text)]
        if len(allowed) == 1:
            votes.update(allowed)
        elif allowed and re.search("[.,]", text):
            doubtful.add(cell)
    if votes:
        return max(".,", key=votes.__getitem__)
    for column in columns:
        is_open = column.map(lambda t: t in doubtful and ("," in t or table.separator != ","))
        if is_open.any():
            advice = "whose mark may part thousands or decimals. Pass decimal='.' or decimal=','."
            raise table.fault(column, is_open, advice)
    return "."


def _check(table: Table, column: Column, values: Array, notation: Notation, depth: float) -> None:
    choices = "If it means no value, list it in missing=; if no rain, in dry=."
    if np.isinf(values).any():
        reason = f"which is no number with {notation.decimal!r} as the decimal mark."
        raise table.fault(column, np.isinf(values), f"{reason} {choices}")
    if (is_negative := values * depth < -NOISE_MM).any():
        raise table.fault(column, is_negative, f"which is negative. {choices}")
    settled = notation.missing | notation.dry
    is_dash = column.map(lambda text: bool(_DASH.fullmatch(text)) and text not in settled)
    if is_dash.sum() > np.count_nonzero(values == 0) and not np.isnan(values).all():
        raise table.fault(column, is_dash, f"which has more dashes than zeros. {choices}")


def _high_codes(amounts: Array, distinct: set[float], depth: float) -> list[float]:
    """Return codes such as 999.9 that lie far above all other values. Warn if one may be rain."""
    suspects = sorted(value for value in distinct if value >= 99 and _is_code(value))
    largest = max((value for value in distinct if value > 0 and value not in suspects), default=0)
    codes = []
    for value in suspects:
        is_apart = value > 2 * largest
        count = int(np.count_nonzero(amounts == value))
        n_near = int(np.count_nonzero(abs(amounts - value) < value / 10)) - count
        if is_apart and value * depth >= _SURE_CODE_MM:
            codes.append(value)
        elif is_apart or count > max(n_near, 2):
            warn(
                f"The value {value:g} occurs {count} time(s), and was read as rain. If it is a "
                f"code for no value, pass missing=[{value:g}]."
            )
    return codes
