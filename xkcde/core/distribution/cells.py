"""What a fit holds for each cell."""

import enum
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xkcde.core.jit import Array, plain


class Status(enum.IntEnum):
    """Bits of a cell's status. Saved fits hold these numbers, so they never change."""

    ALL_MISSING = 1
    ALL_DRY = 2
    ONE_DISTINCT_VALUE = 4
    TWO_DISTINCT_VALUES = 8
    NO_ROOT_NORMAL_REFERENCE = 16
    ROUNDED_ROOT_ABOVE_STEP = 32
    ROUNDED_BANDWIDTH_IS_STEP = 64
    MISSING_CODES = 128
    INVALID_GIVEN_BANDWIDTH = 256
    TOO_FEW_FOR_TAIL = 512


TRANSFORM_FIELDS = ("power", "power_scale", "power_shrink", "power_shift")
TAIL_FIELDS = ("tail_start", "tail_scale", "tail_shape")
_NUMBERS = ("bandwidth", "n_wet", "n_valid", "wet_fraction", *TRANSFORM_FIELDS, *TAIL_FIELDS)
CELL = np.dtype([*((name, np.float64) for name in _NUMBERS), ("status", np.int64)])


def new_cells(shape: tuple[int, ...], fields: Mapping[str, Array] | None = None) -> Array:
    """Return `CELL` records that hold the given fields, and NaN in the others."""
    cells = np.full(shape, np.array((*[np.nan] * len(_NUMBERS), 0), CELL))
    for name, values in (fields or {}).items():
        cells[name] = values
    return cells


class Fits(NamedTuple):
    """The fits of a block of cells."""

    values: Array  # (cell, group, rank): sorted wet values, then NaN
    cells: Array  # (cell, group) of CELL
    kernel: int
    threshold: float


def take(fits: Fits, rows: slice) -> Fits:
    """Return some cells' fits in the one layout that compiled code takes."""
    longest = int(np.fmax.reduce(fits.cells["n_wet"][rows], axis=None, initial=0))
    # One more, so that a cell with more values than its count is noticed.
    values = plain(fits.values[rows, :, : longest + 1])
    return Fits(values, plain(fits.cells[rows], CELL), fits.kernel, float(fits.threshold))
