"""Telling the roles of very many columns from a few of them."""

from xkcde.tables import words
from xkcde.tables.table import Column

_ALL_ARE_JUDGED = 200  # up to so many columns
_EDGE = 20  # dates, labels and totals stand within so many columns of either side
_TELLING = words.RAIN | words.OTHER_VARIABLES | words.FLAGS | words.PLACES | words.SUMMARIES


def representatives(columns: list[Column]) -> dict[Column, Column]:
    """Return for each column the one whose role it shares.

    In a very wide table, inner columns whose names have the same telling words share one role.
    """
    found = {column: column for column in columns}
    if len(columns) > _ALL_ARE_JUDGED:
        firsts: dict[tuple[bool, frozenset[str]], Column] = {}
        for column in columns[_EDGE:-_EDGE]:
            kind = bool(column.name), words.words_of(column.name) & _TELLING
            found[column] = firsts.setdefault(kind, column)
    return found


def judged(columns: list[Column]) -> list[Column]:
    """Return the columns whose own cells are looked at to tell their roles."""
    return list(dict.fromkeys(representatives(columns).values()))
