"""The arrays that compiled code takes, the slabs in which a block is worked, and their noise."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]
NO_ORIGIN = -(2**62)  # in an array of seconds, stands for a start that is not known

# These three sizes were chosen by timing fits of daily records.
_VALUES_IN_SLAB = 2**19  # a slab stays in the processor's cache
_SLABS_IN_STRIP = 8  # a strip is transposed at once
_STEPS_IN_TILE = 256

# A value under this fraction of its record's largest is a zero that arithmetic has displaced.
NOISE_FRACTION = 1e-12
# Values this close, in relative terms, are one number that passed through float32.
FLOAT_NOISE = 2.0**-22
# Values this close are tied, since sums and unit conversions in float32 round several times.
TIE = 4 * FLOAT_NOISE
# No rain is this light in any units, and arithmetic on less would underflow.
_LEAST_AMOUNT = 1e-100


def as_contiguous(values: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
    """Return the values as a native, contiguous, writable array, copying only where needed."""
    return np.require(values, dtype, ["C", "W", "A", "E"])


def as_rows(block: Array) -> Array:
    """Flatten all axes of a block but the first."""
    return block.reshape(len(block), int(np.prod(block.shape[1:])))


def float_type(dtype: np.dtype) -> type[np.floating]:
    """Return float32 for input that it holds without loss, and float64 otherwise."""
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def safe_divide(numerator: Array, denominator: Array, otherwise: float = 0.0) -> Array:
    """Divide where the denominator is positive, and return `otherwise` elsewhere."""
    out = np.full(np.broadcast_shapes(numerator.shape, denominator.shape), otherwise, float)
    return np.divide(numerator, denominator, out=out, where=denominator > 0)


def slabs(n_rows: int, row_length: int) -> Iterator[slice]:
    """Cut rows into runs that fit the processor's cache, which also bounds working memory."""
    _keep_freed_memory()
    size = _rows_in_slab(row_length)
    return (slice(start, start + size) for start in range(0, n_rows, size))


def strips(n_rows: int, row_length: int) -> Iterator[slice]:
    """Cut rows into runs of several slabs. There is always at least one, even if it is empty."""
    size = _SLABS_IN_STRIP * _rows_in_slab(row_length)
    return (slice(start, start + size) for start in range(0, max(n_rows, 1), size))


def copied_slabs(records: Array, dtype: DTypeLike) -> Iterator[tuple[slice, Array]]:
    """Yield the rows of each slab, and a contiguous copy of it that is valid until the next."""
    n_rows, length = records.shape
    # Files store time first. Such data are transposed fastest in wide strips, a tile at a time.
    tile = max(length, 1) if abs(records.strides[1]) <= records.itemsize else _STEPS_IN_TILE
    buffer = np.empty((min(_SLABS_IN_STRIP * _rows_in_slab(length), n_rows), length), dtype)
    for strip_rows in strips(n_rows, length):
        strip, first = records[strip_rows], strip_rows.start
        for start in range(0, length, tile):
            buffer[: len(strip), start : start + tile] = strip[:, start : start + tile]
        for rows in slabs(len(strip), length):
            stop = min(rows.stop, len(strip))
            yield slice(first + rows.start, first + stop), buffer[rows.start : stop]


@functools.cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system until it has seen a larger block freed.

    Without this one, which is never touched, page faults in each slab's arrays double the time.
    """
    np.empty(30 * 2**20, np.uint8)


def _rows_in_slab(row_length: int) -> int:
    n_rows = max(1, _VALUES_IN_SLAB // max(1, row_length))
    # SciPy's transforms take rows in fours or eights, and any that are left over far more slowly.
    return n_rows - n_rows % 8 if n_rows > 8 else n_rows


def wet_cutoff(values: Array, threshold: float | Array) -> Array:
    """Return, for each row of cleaned values, the amount that its wet values exceed."""
    largest = np.fmax.reduce(values, axis=-1, initial=0).astype(np.float64)
    least = np.maximum(threshold * (1 + FLOAT_NOISE), _LEAST_AMOUNT)
    return np.maximum(least, NOISE_FRACTION * largest)
