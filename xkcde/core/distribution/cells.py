"""What a fit holds for each cell."""

import contextlib
import enum
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous
from xkcde.core.compiler import compiled, inner, vectorised
from xkcde.core.numerics.precision import FLOAT_NOISE
from xkcde.core.numerics.sorted_arrays import count_up_to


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
    TOO_FEW_FOR_COVARIATE = 2048


TRANSFORM_FIELDS = ("power", "power_scale", "power_shrink", "power_shift")
TAIL_FIELDS = ("tail_start", "tail_scale", "tail_shape")
BORROWING_FIELDS = ("n_centres", "borrowing_gain")
SLOPES = ("wet_slope", "amount_slope", "spread_slope")
SLOPE_ERRORS = tuple(f"{slope}_error" for slope in SLOPES)
SLOPE_LINKS = ("wet_amount_correlation", "wet_spread_correlation", "amount_spread_correlation")
_COVARIATE = ("covariate_mean", "covariate_std", "covariate_min", "covariate_max")
COVARIATE_FIELDS = (*_COVARIATE, "typical_amount", *SLOPES, *SLOPE_ERRORS, *SLOPE_LINKS)
_COUNTS = ("n_wet", "n_valid", "n_years", "wet_fraction", *BORROWING_FIELDS)
_NUMBERS = (
    "bandwidth",
    "wet_threshold",
    *_COUNTS,
    *TRANSFORM_FIELDS,
    *TAIL_FIELDS,
    *COVARIATE_FIELDS,
)
_WHOLE_NUMBERS = ("status", "kernel_number", "month_bits")
# An interval finds how much spells inflate the variance at amounts that these shares of wet
# periods reach.
SPELL_LEVELS = 3.0 ** -np.arange(5)
CELL = np.dtype(
    [
        *((name, np.float64) for name in _NUMBERS),
        *((name, np.int64) for name in _WHOLE_NUMBERS),
        ("spell_factors", np.float64, len(SPELL_LEVELS)),
    ]
)

# A point's month counts from 0. One with no date takes `UNDATED`, for which every fit holds, or
# asks for a group by adding its number to `FIRST_GROUP`.
UNDATED, FIRST_GROUP = 12, 13
WHOLE_YEAR = 2**12 - 1
_BLANK = np.array([(*[np.nan] * len(_NUMBERS), 0, 0, WHOLE_YEAR, 1)], CELL)


def new_cells(shape: tuple[int, ...], fields: Mapping[str, Any] | None = None) -> Array:
    """Return `CELL` records that hold the given fields. Other numbers are NaN."""
    cells = np.full(shape, as_bytes(_BLANK)[0]).view(CELL)
    for name, values in (fields or {}).items():
        # Masking or joining a fit leaves NaN in whole numbers too.
        cells[name] = np.nan_to_num(values) if name in _WHOLE_NUMBERS else values
    # Unless a group has borrowed, its kernels sit on its own wet values.
    cells["n_centres"] = np.where(np.isnan(cells["n_centres"]), cells["n_wet"], cells["n_centres"])
    return cells


@contextlib.contextmanager
def group_of(cells: Array, group: int) -> Iterator[Array]:
    """Yield one group of (cell, group) cells as compiled code takes it, and keep its changes."""
    column = as_bytes(cells)[:, group]
    own = column.copy()
    yield own.view(CELL)
    column[:] = own


def as_bytes(cells: Array) -> Array:
    """Return a view that copies quickly, for NumPy would copy a record field by field."""
    return cells.view(np.dtype((np.void, CELL.itemsize)))


def with_group_bits(cells: Array) -> Array:
    """Let (cell, group) cells hold for points that ask for their group, in place."""
    cells["month_bits"] |= 1 << FIRST_GROUP + np.arange(cells.shape[1])
    return cells


@inner
def holds_for(cell: Any, month: int) -> bool:
    """Tell whether a cell's fit holds for a point's month."""
    return month == UNDATED or (cell["month_bits"] >> month) & 1 == 1


def each_holds_for(month_bits: Array, months: Array) -> Array:
    """Do `holds_for` for arrays, which are broadcast."""
    return ((month_bits | 1 << UNDATED) >> months) & 1 == 1


class Fits(NamedTuple):
    """The fits of a block of cells."""

    values: Any  # (cell, group, rank): the sorted amounts that kernels sit on, then NaN
    cells: Array  # (cell, group) of CELL


def ranks_to_read(cells: Array) -> int:
    """Return one more than the most centres, so that a cell with more than its count is noticed."""
    return int(np.fmax.reduce(cells["n_centres"], axis=None, initial=0)) + 1


def take(fits: Fits, rows: slice) -> Fits:
    """Return some cells' fits in the one layout that compiled code takes."""
    values = as_contiguous(fits.values[rows, :, : ranks_to_read(fits.cells[rows])])
    return Fits(values, as_contiguous(fits.cells[rows], CELL))


@vectorised
def _move_to_front(row: Array, start: int, count: int) -> None:
    for i in range(np.uint64(count)):
        row[i] = row[np.uint64(i) + np.uint64(start)]
    for i in range(np.uint64(count), np.uint64(start + count)):
        row[i] = np.nan


@compiled
def keep_wet(ordered: Array, cutoffs: Array, cells: Array) -> None:
    """Leave only the wet values in each sorted row, and note their number and variety."""
    for i in range(len(ordered)):
        row, cell = ordered[i], cells[i]
        valid = count_up_to(row, np.inf)
        wet = valid - count_up_to(row, cutoffs[i])
        _move_to_front(row, valid - wet, wet)
        cell["n_valid"], cell["n_wet"], cell["wet_fraction"] = valid, wet, wet / valid
        cell["n_centres"] = wet
        if wet == 0:
            cell["status"] |= Status.ALL_DRY.value if valid else Status.ALL_MISSING.value
    note_variety(ordered, cells)


@compiled
def note_variety(ordered: Array, cells: Array) -> None:
    """Flag the rows of sorted centres that hold only one or two distinct values."""
    for i in range(len(ordered)):
        row, cell = ordered[i], cells[i]
        cell["status"] &= ~(Status.ONE_DISTINCT_VALUE.value | Status.TWO_DISTINCT_VALUES.value)
        count = int(cell["n_centres"])
        if count == 0:
            continue
        second = count_up_to(row, row[0] * (1 + FLOAT_NOISE))
        if second == count:
            cell["status"] |= Status.ONE_DISTINCT_VALUE.value
        elif row[count - 1] <= row[second] * (1 + FLOAT_NOISE):
            cell["status"] |= Status.TWO_DISTINCT_VALUES.value
