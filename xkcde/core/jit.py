"""How the core is compiled, and how arrays reach it."""

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

_SLAB_VALUES, _SLABS_IN_STRIP = 2**19, 8
_LOCK = threading.Lock()


class _Deferred:
    """A numba function that is made on first use, for importing numba takes a third of a second."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options
        self._made: Any = None

    def _dispatcher(self) -> Any:
        with _LOCK:
            if self._made is None:
                self._made = _jit(self._function, self._options)
        return self._made

    @property
    def _numba_type_(self) -> Any:
        """What numba asks of a global that compiled code calls."""
        return self._dispatcher()._numba_type_

    def __call__(self, *args: Any) -> Any:
        return self._dispatcher()(*args)

    def __reduce__(self) -> str:
        return self.__dict__["__name__"]  # by name, so that each worker uses its cache


def _jit(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    import numba

    common = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": False}
    dispatcher = numba.njit(**common | options)(function)
    if not options and not numba.config.DISABLE_JIT:
        # numba checks only the function's own file, so a change in a callee would go unnoticed.
        function.__qualname__ += f"_{_source_digest()}"
        with contextlib.suppress(RuntimeError):  # nowhere is writable
            dispatcher.enable_caching()
    return dispatcher


@functools.cache
def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def compiled(function: _Function) -> _Function:
    """Compile a function that Python calls, on first use, and cache it where possible.

    Give it arrays from `plain`. With one signature each, processes that race to fill an empty
    cache all write the same thing.
    """
    return cast(_Function, _Deferred(function))


def allocating(function: _Function) -> _Function:
    """Compile a function that only compiled code calls, and that makes or returns arrays."""
    return cast(_Function, _Deferred(function, no_cpython_wrapper=True))


def inner(function: _Function) -> _Function:
    """Like `allocating`, without the reference counts that would cost more than a short call."""
    return cast(_Function, _Deferred(function, no_cpython_wrapper=True, _nrt=False))


def summing(function: _Function) -> _Function:
    """Like `inner`, for a loop whose sum may be reordered to use vector instructions."""
    reorder = {"reassoc", "contract"}
    return cast(
        _Function, _Deferred(function, no_cpython_wrapper=True, _nrt=False, fastmath=reorder)
    )


def plain(values: ArrayLike, dtype: DTypeLike = np.float64) -> Array:
    """Return the values as a native, contiguous, writable array; a copy only where needed."""
    return np.require(values, dtype, ["C", "W", "A", "E"])


def copied_slabs(records: Array, dtype: DTypeLike) -> Iterator[tuple[slice, Array]]:
    """Yield `slabs` of the rows, each with a contiguous copy that is valid until the next."""
    n_rows, length = records.shape
    # Files store time first. Such data turn fastest in wide strips, a tile at a time.
    tile = max(length, 1) if abs(records.strides[1]) <= records.itemsize else 256
    per_strip = _SLABS_IN_STRIP * _rows_in_slab(length)
    buffer = np.empty((min(per_strip, n_rows), length), dtype)
    for first in range(0, n_rows, per_strip):
        strip = records[first : first + per_strip]
        for start in range(0, length, tile):
            buffer[: len(strip), start : start + tile] = strip[:, start : start + tile]
        for rows in slabs(len(strip), length):
            stop = min(rows.stop, len(strip))
            yield slice(first + rows.start, first + stop), buffer[rows.start : stop]


def strips(rows: int, row_length: int) -> Iterator[slice]:
    """Cut rows into the runs that `copied_slabs` turns at once. There is always at least one."""
    size = _SLABS_IN_STRIP * _rows_in_slab(row_length)
    return (slice(start, start + size) for start in range(0, max(rows, 1), size))


def slabs(rows: int, row_length: int) -> Iterator[slice]:
    """Cut rows into runs that fit the processor's cache, which also bounds working memory."""
    # glibc hands freed memory back to the system until it has seen a larger block freed. Without
    # this one, which is never touched, page faults in each slab's arrays double the time taken.
    np.empty(30 * 2**20, np.uint8)
    size = _rows_in_slab(row_length)
    return (slice(start, start + size) for start in range(0, rows, size))


def _rows_in_slab(row_length: int) -> int:
    return max(1, _SLAB_VALUES // max(1, row_length))
