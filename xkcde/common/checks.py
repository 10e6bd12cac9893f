"""Checks of arguments, and warnings of doubtful data, from the user's thread or from a task."""

import difflib
import functools
import inspect
import numbers
import sys
import warnings
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

Seed = int | np.random.Generator | None

_LIBRARIES = ("xkcde.", "xarray.", "contextlib", "functools")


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


class DataWarning(UserWarning):
    """The data, or what is asked of them, may not be what you think.

    Examples
    --------
    >>> import warnings
    >>> import xkcde
    >>> with warnings.catch_warnings(action="error", category=xkcde.DataWarning):
    ...     fit = xkcde.synthetic.crete().kcde.fit()  # any doubt would now stop the program
    """


class Reporter(NamedTuple):
    """How the running task warns. The engine sets it for each task."""

    issue: Callable[..., None] = warnings.warn
    n_cells: int | None = None  # in the whole grid, if the task has one row for each


REPORTER: ContextVar[Reporter | None] = ContextVar("reporter", default=None)


def warn(message: str) -> None:
    """Issue a message, unless it is empty, from the nearest caller outside this package."""
    if not message:
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    (REPORTER.get() or Reporter()).issue(message, DataWarning, stacklevel=level)


def warn_of_cells(is_affected: Any, message: str) -> None:
    """Warn if any cell is affected, with their number in place of `{cells}` in the message.

    A chunk or a slab cannot count the cells of the whole grid, so it says "some cells".
    """
    if count := np.count_nonzero(is_affected):
        n_cells = (REPORTER.get() or Reporter()).n_cells
        cells = f"{count} of {n_cells} cells" if len(is_affected) == n_cells else "some cells"
        warn(message.replace("{cells}", "this series" if n_cells == 1 else cells))


def is_all_nan(result: Any) -> bool:
    """Tell whether a task's result is NaN everywhere, and the task covers the whole grid."""
    if (REPORTER.get() or Reporter()).n_cells is None or result.size == 0:
        return False
    return bool(np.isnan(result.flat[0]) and np.isnan(result).all())


def reporting(function: Callable[..., Any], n_cells: int | None = None) -> Callable[..., Any]:
    """Return a task whose warnings also reach the client of a cluster.

    `n_cells` is the size of the grid if this one task covers it, so that its warnings can count.
    """
    return functools.partial(_run_reporting, function, n_cells)


def _run_reporting(function: Callable[..., Any], n_cells: int | None, *arguments: Any) -> Any:
    # On a worker, `distributed.warn` also tells the client. Elsewhere it is an ordinary warning.
    issue = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
    token = REPORTER.set(Reporter(issue, n_cells))
    try:
        return function(*arguments)
    finally:
        REPORTER.reset(token)
