"""Checks of arguments, with errors that give the value and the choices."""

import difflib
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

Seed = int | np.random.Generator | None


def check_choice(name: str, value: Any, choices: Sequence[Any], also: str = "") -> None:
    """Raise unless the value is one of the choices."""
    if (value is None or isinstance(value, str)) and value in choices:
        return
    listed = ", ".join(map(repr, choices)) + (f", or {also}" if also else "")
    hint = nearest_of(value, choices)
    raise ValueError(f"{name}={value!r} is not valid. Choose from {listed}.{hint}")


def nearest_of(given: Any, choices: Sequence[Any]) -> str:
    """Return a sentence that names the choice nearest to a misspelt one, if any is near."""
    close = difflib.get_close_matches(str(given).lower(), [each for each in choices if each], 1)
    return f" Did you mean {close[0]!r}?" if close else ""


def is_number(value: Any) -> bool:
    """Tell whether the value is a real number, and not a boolean."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return the value if it is a whole number of at least `least`, and raise otherwise."""
    if not (is_number(value) and least <= value < np.inf and value == int(value)):
        raise ValueError(f"{name}={value!r} is not valid. Give a whole number, {least} or more.")
    return int(value)


def read_boolean(name: str, value: Any) -> bool:
    """Return True or False, for which 1 and 0 may stand, or raise."""
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biu" or value not in (0, 1):
        raise ValueError(f"{name}={value!r} is not valid. Give True or False.")
    return bool(value)


def check_fraction(name: str, value: Any) -> None:
    """Raise unless the value is a number from 0 to 1."""
    if not (is_number(value) and 0 <= value <= 1):
        raise ValueError(f"{name}={value!r} is not valid. Give a fraction from 0 to 1.")


def random_key(seed: Seed) -> np.uint64:
    """Return 64 random bits. They are drawn at once, so that a lazy result never changes."""
    if not (seed is None or isinstance(seed, np.random.Generator)):
        seed = check_count("seed", seed, 0)
    return np.random.default_rng(seed).integers(2**64, dtype=np.uint64)


def refuse(fault: str) -> None:
    """Raise if there is a fault to report."""
    if fault:
        raise ValueError(fault)
