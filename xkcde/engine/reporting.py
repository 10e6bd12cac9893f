"""How the warnings of a task reach the user."""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

from xkcde.core.data_warning import REPORTER, Reporter


def reporting(function: Callable[..., Any], n_cells: int | None = None) -> Callable[..., Any]:
    """Return a task whose warnings also reach the client of a cluster.

    `n_cells` is the size of the grid if this one task covers it, so that its warnings can count.
    """
    return functools.partial(_run_reporting, function, n_cells)


def _run_reporting(function: Callable[..., Any], n_cells: int | None, *arguments: Any) -> Any:
    # A worker has imported `distributed`. Anywhere else, its `warn` is the ordinary one.
    issue = getattr(sys.modules.get("distributed"), "warn", warnings.warn)
    token = REPORTER.set(Reporter(issue, n_cells))
    try:
        return function(*arguments)
    finally:
        REPORTER.reset(token)
