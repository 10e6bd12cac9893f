"""Seasons, and the groups of months that are fitted apart."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from xkcde.core.jit import Array
from xkcde.records.arguments import is_number

Season = str | int | Iterable[int] | None

ALL_MONTHS = tuple(range(1, 13))
GROUPS: dict[str, dict[Any, tuple[int, ...]]] = {
    "month": {month: (month,) for month in ALL_MONTHS},
    "season": {"DJF": (12, 1, 2), "MAM": (3, 4, 5), "JJA": (6, 7, 8), "SON": (9, 10, 11)},
}
MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_INITIALS = "JFMAMJJASOND" * 2


def season_months(season: Season) -> tuple[int, ...]:
    """Return a season's month numbers, in the order given."""
    if season is None:
        return ALL_MONTHS
    how = "Give initials of consecutive months, such as 'ONDJFM', or month numbers from 1 to 12."
    if isinstance(season, str):
        firsts = [i for i in range(12) if _INITIALS.startswith(season.upper(), i)]
        if len(firsts) != 1 or len(season) > 12:
            problem = "fits several months" if season and len(firsts) > 1 else "is not valid"
            raise ValueError(f"season={season!r} {problem}. {how}")
        return tuple((firsts[0] + i) % 12 + 1 for i in range(len(season)))
    given = np.asarray(list(season) if isinstance(season, Iterable) else [season]).tolist()
    if not given or not all(is_number(month) and month in ALL_MONTHS for month in given):
        raise ValueError(f"season={season!r} is not valid. {how}")
    return tuple(dict.fromkeys(map(int, given)))


def first_month(months: Sequence[int]) -> int:
    """Return the month in which an unbroken season starts."""
    firsts = [month for month in months if (month - 2) % 12 + 1 not in months]
    if len(firsts) > 1:
        raise ValueError(
            f"season={list(months)} is broken, so it has no single start. "
            "Give consecutive months, or use period='year'."
        )
    return firsts[0] if firsts else months[0]


def group_numbers(months: Array, groups: Sequence[Iterable[int]]) -> Array:
    """Return the number of the group that holds each month, or −1."""
    numbers = np.full(13, -1)
    for number, members in enumerate(groups):
        numbers[list(members)] = number
    return numbers[months]


def month_bits(months: Iterable[int]) -> int:
    """Return a set of months as one number, in which January is the lowest bit."""
    return sum(1 << month - 1 for month in months)
