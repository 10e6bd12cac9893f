"""Warning of doubtful data, from the user's own thread or from a task."""

import inspect
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

_LIBRARIES = ("xkcde.", "xarray.", "contextlib", "functools")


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
