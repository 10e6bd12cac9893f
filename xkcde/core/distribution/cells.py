"""What a fit holds for each cell."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.jit import Array, inner, plain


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
    DRY_PERIODS_MASKED = 1024


TRANSFORM_FIELDS = ("power", "power_scale", "power_shrink", "power_shift")
TAIL_FIELDS = ("tail_start", "tail_scale", "tail_shape")
_COUNTS = ("n_wet", "n_valid", "n_years", "wet_fraction")
_NUMBERS = ("bandwidth", "wet_threshold", *_COUNTS, *TRANSFORM_FIELDS, *TAIL_FIELDS)
_WHOLE_NUMBERS = ("status", "kernel_number", "month_bits")
CELL = np.dtype([*((n, np.float64) for n in _NUMBERS), *((n, np.int64) for n in _WHOLE_NUMBERS)])

# A point's month counts from 0. One with no date takes this, for which every fit holds.
UNDATED = 12
WHOLE_YEAR = 2**12 - 1


def new_cells(shape: tuple[int, ...], fields: Mapping[str, Any] | None = None) -> Array:
    """Return `CELL` records that hold the given fields. Other numbers are NaN."""
    cells = np.full(shape, np.array((*[np.nan] * len(_NUMBERS), 0, 0, WHOLE_YEAR), CELL))
    for name, values in (fields or {}).items():
        # Masking or joining a fit leaves NaN in whole numbers too.
        cells[name] = np.nan_to_num(values) if name in _WHOLE_NUMBERS else values
    return cells


@inner
def holds_for(cell: Any, month: int) -> bool:
    """Tell whether a cell's fit holds for a point's month."""
    return month == UNDATED or (cell["month_bits"] >> month) & 1 == 1


class Fits(NamedTuple):
    """The fits of a block of cells."""

    values: Array  # (cell, group, rank): sorted wet values, then NaN
    cells: Array  # (cell, group) of CELL


def take(fits: Fits, rows: slice) -> Fits:
    """Return some cells' fits in the one layout that compiled code takes."""
    longest = int(np.fmax.reduce(fits.cells["n_wet"][rows], axis=None, initial=0))
    # One more, so that a cell with more values than its count is noticed.
    values = plain(fits.values[rows, :, : longest + 1])
    return Fits(values, plain(fits.cells[rows], CELL))
