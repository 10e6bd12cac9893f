"""The decorators that compile the core with numba, on first use."""

import contextlib
import functools
import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])

_LOCK = threading.Lock()


class _Deferred:
    """A numba function that is made on first use, since importing numba takes 0.3 s."""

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
        """The type that numba looks up when compiled code calls this function."""
        return self._dispatcher()._numba_type_

    def __call__(self, *args: Any) -> Any:
        return self._dispatcher()(*args)

    def __reduce__(self) -> str:
        return self.__dict__["__name__"]  # pickled by name, so that each worker uses its own cache


def _jit(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    import numba

    common = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": False}
    dispatcher = numba.njit(**common | options)(function)
    if not options and not numba.config.DISABLE_JIT:
        # numba checks only the function's own file for changes. The digest in the cache file's name
        # makes it notice a change in any function that this one calls.
        function.__qualname__ += f"_{_source_digest()}"
        with contextlib.suppress(RuntimeError):  # raised where no folder is writable
            dispatcher.enable_caching()
    return dispatcher


@functools.cache
def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def compiled(function: _Function) -> _Function:
    """Compile a function that Python calls, on first use, and cache it where possible.

    Give it arrays from `as_contiguous`. With one signature each, processes that race to fill an
    empty cache all write the same thing.
    """
    return cast(_Function, _Deferred(function))


def allocating(function: _Function) -> _Function:
    """Compile a function that only compiled code calls, and that makes or returns arrays."""
    return cast(_Function, _Deferred(function, no_cpython_wrapper=True))


def inner(function: _Function) -> _Function:
    """Like `allocating`, without reference counting, which costs more than a short call."""
    return cast(_Function, _Deferred(function, no_cpython_wrapper=True, _nrt=False))


def vectorised(function: _Function) -> _Function:
    """Like `inner`, for a loop whose sum may be reordered to use vector instructions."""
    reorder = {"reassoc", "contract"}
    return cast(
        _Function, _Deferred(function, no_cpython_wrapper=True, _nrt=False, fastmath=reorder)
    )
