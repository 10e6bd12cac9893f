"""Inside a task: from the arrays of `apply_ufunc` to named (cell, ...) inputs, and back.

A task's warnings reach the user from here too.
"""

import enum
import functools
import math
import sys
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xkcde.core.arrays import Array
from xkcde.core.data_warning import REPORTER, Reporter
from xkcde.engine.grids import check_labels

LABEL_CHECKS = "label_checks"


class Role(enum.Enum):
    """The shape in which a task gets an input."""

    CELL = "(cell, *core)"
    POINT = "(cell, point), or (1, point)"
    POSITION = "(position,)"
    UNUSED = "not at all"


class Slot(NamedTuple):
    """Where an array goes among a task's inputs."""

    path: tuple[Hashable, ...]  # the input's name and, for a Dataset, the variable's
    role: Role
    n_core_dims: int = 0


class Operand(NamedTuple):
    """One argument of `apply_ufunc`."""

    slot: Slot
    variable: xr.Variable
    core: Sequence[Hashable] = ()


class BlockLayout(NamedTuple):
    """The axes of a block are those of its cells, then those of its points, then any core ones."""

    n_cell_dims: int
    n_loop_dims: int  # of the cells and the points together
    slots: list[Slot]
    outputs: dict[Hashable, tuple[tuple[int, ...], DTypeLike]]  # each one's core shape and type


def run_block(function: Callable[..., Any], layout: BlockLayout, *arrays: Array) -> Any:
    """Flatten the cells and points of one block, call the function, and restore their shape."""
    n_cell_dims, n_loop_dims, slots, outputs = layout
    padded = [
        np.asarray(array)[(None,) * (n_loop_dims + slot.n_core_dims - np.ndim(array))]
        for array, slot in zip(arrays, slots, strict=True)
    ]
    shape = np.broadcast_shapes(*(array.shape[:n_loop_dims] for array in padded))

    inputs: dict[Any, Any] = {}
    for array, (path, role, _) in zip(padded, slots, strict=True):
        if role is not Role.UNUSED:
            holder = inputs.setdefault(path[0], {}) if len(path) > 1 else inputs
            holder[path[-1]] = _flattened(array, role, shape[:n_cell_dims], shape[n_cell_dims:])
    check_labels(inputs.pop(LABEL_CHECKS, {}))

    results = function(**inputs)
    shaped = tuple(
        np.asarray(results[name], dtype).reshape(shape + core)
        for name, (core, dtype) in outputs.items()
    )
    return shaped if len(shaped) > 1 else shaped[0]


def _flattened(
    array: Array, role: Role, cell_shape: tuple[int, ...], point_shape: tuple[int, ...]
) -> Array:
    own_cells, rest = array.shape[: len(cell_shape)], array.shape[len(cell_shape) :]
    if role is Role.POSITION:
        return array.ravel()
    if role is Role.CELL:
        core_shape = rest[len(point_shape) :]
        return np.broadcast_to(array, cell_shape + rest).reshape(math.prod(cell_shape), *core_shape)
    rows = own_cells if math.prod(own_cells) == 1 else cell_shape
    return np.broadcast_to(array, rows + point_shape).reshape(
        math.prod(rows), math.prod(point_shape)
    )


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
