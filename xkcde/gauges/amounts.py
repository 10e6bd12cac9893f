"""Reading cells as amounts: decimal marks, traces, and the marks and codes for no value."""

import collections
import math
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xkcde.common.arrays import Array
from xkcde.common.checks import warn
from xkcde.gauges.table import Column, Table, tidy
from xkcde.records.screen import LOW_CODE, NOISE_MM, SURE_CODE_MM

_TRACE = re.compile(r"(t|tr|traces?)\.?|ip|spur|微量|< ?0?[.,]\d+")
_MISSING = re.compile(
    r"|n[./]? ?[ad]\.?|nan|#n/a|#nv|<na>|null|\\n|none|m|missing|no ?data|s/d|k\.a\.|欠測|[*?./x]+"
)
_FOOTNOTES = "*#"
_DASH = re.compile("[-–—_]+")
_NUMBERS = {
    ".": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:[,' ]\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:[.' ]\d{3})+|\d+)(?:,\d*)?|,\d+)(?:e[-+]?\d+)?"),
}
_CODE = re.compile(r"-?(9{2,}\.?9*|9\.9+|8{4,}\.?8*|32767|65535)|-9")


class Notation(NamedTuple):
    """How a table writes its amounts: their units, decimal mark, and marks for missing and dry."""

    units: str
    decimal: str | None
    missing: frozenset[str | float]
    dry: frozenset[str | float]
    is_signed: bool = False  # whether the values are no precipitation, and so may be negative

    def bare(self, text: str) -> str:
        """Return a cell in lower case, without any units or footnote after its number."""
        text = text.lower()
        number = text.removesuffix(self.units.lower()).rstrip(_FOOTNOTES + " ")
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
        if not self.missing.isdisjoint((cell.lower(), text, number)):
            return np.nan
        if text in self.dry or number in self.dry or _TRACE.fullmatch(text):
            return 0.0
        if number is None:
            return np.nan if _MISSING.fullmatch(text) or _DASH.fullmatch(text) else np.inf
        is_code = number <= -99 or (number <= LOW_CODE and _is_code(number))
        return np.nan if is_code and not self.is_signed else number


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
) -> tuple[Array, list[str], list[str]]:
    """Return (row, column) amounts, remarks, and the footnotes on values. A 1 is `depth` mm."""
    cells = np.array([column.cells for column in columns])
    codes, used = pd.factorize(cells.ravel())
    block = _Block(table, columns, columns[0].vocabulary[used].tolist(), codes.reshape(cells.shape))
    notation = notation._replace(decimal=notation.decimal or _decimal(block, notation))
    readings = {text: notation.read(text) for text in block.texts}
    amounts = block.map(readings.__getitem__)
    _check(block, amounts, notation, depth)
    distinct = set(readings.values())
    high_codes = _high_codes(amounts, distinct, depth, 1)
    if notation.is_signed:
        high_codes += _high_codes(amounts, distinct, depth, -1)
    amounts[np.isin(amounts, high_codes)] = np.nan

    missing = [text for text, value in readings.items() if text and math.isnan(value)]
    missing += [f"{code:g}" for code in high_codes]
    zeros = [text for text, value in readings.items() if value == 0]
    found = {"missing": missing, "0": [t for t in zeros if notation.number(notation.bare(t)) != 0]}
    remarks = [f"Read as {as_}: {', '.join(sorted(t))}." for as_, t in found.items() if t]
    ends = {text[-1] for text, value in readings.items() if value >= 0 and text[:1].isdigit()}
    return amounts.T, remarks, sorted(ends & set(_FOOTNOTES))


class _Block(NamedTuple):
    """The columns of rain together, so that each distinct text is read once."""

    table: Table
    columns: list[Column]
    texts: list[str]
    codes: Array  # (column, row)

    def map(self, read: Callable[[str], Any]) -> Array:
        return np.array([read(text) for text in self.texts])[self.codes]

    def refuse(self, is_wrong: Array, what: str) -> None:
        """Raise for the first of the cells that are wrong, if any is."""
        if is_wrong.any():
            first = int(is_wrong.any(axis=1).argmax())
            raise self.table.fault(self.columns[first], is_wrong[first], what)


def _decimal(block: _Block, notation: Notation) -> str:
    """Return the decimal mark that most cells need. A cell like 1,234 allows either."""
    votes: collections.Counter[str] = collections.Counter()
    doubtful = set()
    for cell in block.texts:
        text = notation.bare(cell)
        allowed = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text)]
        if len(allowed) == 1:
            votes.update(allowed)
        elif allowed and re.search("[.,]", text):
            doubtful.add(cell)
    if votes:
        return max(".,", key=votes.__getitem__)
    block.refuse(
        block.map(lambda text: text in doubtful and ("," in text or block.table.separator != ",")),
        "whose mark may part thousands or decimals. Pass decimal='.' or decimal=','.",
    )
    return "."


def _check(block: _Block, amounts: Array, notation: Notation, depth: float) -> None:
    choices = "If it means no value, list it in missing=; if no rain, in dry=."
    no_number = f"which is no number with {notation.decimal!r} as the decimal mark."
    block.refuse(np.isinf(amounts), f"{no_number} {choices}")
    if notation.is_signed:
        return
    for_a_balance = "For a balance, pass kind='amount'."
    block.refuse(amounts * depth < -NOISE_MM, f"which is negative. {choices} {for_a_balance}")
    settled = notation.missing | notation.dry
    is_dash = block.map(lambda text: bool(_DASH.fullmatch(text)) and text not in settled)
    may_mean_dry = is_dash.sum(axis=1) > (amounts == 0).sum(axis=1)
    may_mean_dry &= ~np.isnan(amounts).all(axis=1)
    block.refuse(is_dash & may_mean_dry[:, None], f"which has more dashes than zeros. {choices}")


def _high_codes(amounts: Array, distinct: set[float], depth: float, sign: int) -> list[float]:
    """Return codes such as 999.9, of one sign, that lie far beyond all else or are too common."""
    sizes = {sign * value for value in distinct if sign * value > 0}
    suspects = sorted(size for size in sizes if size >= 99 and _is_code(size))
    largest = max(sizes - set(suspects), default=0)
    codes = []
    for size in suspects:
        value, is_apart = sign * size, size > 2 * largest
        count = int(np.count_nonzero(amounts == value))
        n_near = int(np.count_nonzero(abs(amounts - value) < size / 10)) - count
        if is_apart and size * depth >= SURE_CODE_MM:
            codes.append(value)
        elif is_apart or count > max(n_near, 2):
            codes.append(value)
            warn(
                f"The value {value:g} occurs {count} time(s), unlike any near it, and is read as a "
                f"code for no value. Pass missing=[{value:g}] to silence this warning."
            )
    return codes
