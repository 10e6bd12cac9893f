"""The decorators that compile functions with numba, on first use.

One option here is unofficial. `_nrt=False` turns off reference counting, which costs more than a
short call does. Where numba rejects it, everything is compiled without it.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])

_LOCK = threading.Lock()
_NOTICE = "xkcde is compiling, which it does only once. This may take up to a minute."
# Compiled code never raises these, so they come from a cache that is damaged or cannot be written.
_CACHE_ERRORS = (OSError, EOFError, pickle.UnpicklingError)
# The functions that only compiled code calls, with their options, until numba is told of them.
_UNREGISTERED: list[tuple[Callable[..., Any], dict[str, Any]]] = []


def compiled(function: _Function) -> _Function:
    """Compile a function that Python calls, on first use, and cache it where possible.

    Give it arrays from `as_contiguous`. With one signature each, processes that race to fill an
    empty cache all write the same thing.
    """
    return cast(_Function, _Deferred(function, {}))


def in_place(function: _Function) -> _Function:
    """Like `compiled`, for a function that makes no arrays."""
    return cast(_Function, _Deferred(function, {"_nrt": False}))


def allocating(function: _Function) -> _Function:
    """Let compiled code call a function that makes or returns arrays."""
    _UNREGISTERED.append((function, {"_nrt": True}))
    return function


def inner(function: _Function) -> _Function:
    """Like `allocating`, without reference counting.

    It must not return an array, even inside a tuple: its caller would free that once too often.
    """
    _UNREGISTERED.append((function, {"_nrt": False}))
    return function


def vectorised(function: _Function) -> _Function:
    """Like `inner`, for a loop whose sum may be reordered to use vector instructions."""
    _UNREGISTERED.append((function, {"_nrt": False, "fastmath": {"reassoc", "contract"}}))
    return function


class _Deferred:
    """A numba function that is made on first use, since importing numba takes 0.3 s."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options
        self._dispatcher: Any = None

    def __call__(self, *args: Any) -> Any:
        if self._dispatcher is None:
            with _LOCK:
                self._dispatcher = self._dispatcher or _cached(self._function, self._options)
        dispatcher = self._dispatcher
        try:
            return dispatcher(*args)
        except _CACHE_ERRORS:
            with contextlib.suppress(*_CACHE_ERRORS):
                dispatcher.recompile()  # this empties its cache, for the next process to fill
            self._dispatcher = _jit(self._function, self._options)
            return self._dispatcher(*args)

    def __reduce__(self) -> str:
        return self.__dict__["__name__"]  # pickled by name, so that each worker uses its own cache


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    from numba.extending import register_jitable

    while _UNREGISTERED:
        callee, its_options = _UNREGISTERED.pop()
        register_jitable(**_accepted(its_options))(callee)
    _announce_compiling()
    # numba checks only the function's own file for changes. The digest in the cache file's name
    # makes it notice a change in any function that this one calls.
    function.__qualname__ += f"_{_source_digest()}"
    try:
        return _jit(function, options | {"cache": True})
    except RuntimeError:  # no folder is writable
        return _jit(function, options)


def _jit(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    import numba

    return numba.njit(**_accepted(options), nogil=True)(function)


def _accepted(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that all functions share, and those of their own that numba accepts."""
    options = {"error_model": "numpy", "fastmath": False} | options
    if not _accepts_nrt():
        options.pop("_nrt", None)
    return options


@functools.cache
def _accepts_nrt() -> bool:
    import numba

    try:
        numba.njit(_nrt=False)(lambda: None)()
    except (KeyError, TypeError, ValueError, numba.NumbaError):
        return False
    return True


@functools.cache
def _source_digest() -> str:
    """No module that imports xarray is compiled, or holds anything that compiled code reads."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    compilable = (source for source in sources if b"\nimport xarray" not in source)
    return hashlib.sha256(b"".join(compilable)).hexdigest()[:12]


@functools.cache
def _announce_compiling() -> None:
    """Have numba tell us whenever it compiles a function of ours that is not cached."""
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, started: Any) -> None:
            module = str(started.data["dispatcher"].py_func.__module__)
            if module.startswith("xkcde.") and module != __name__:  # every process tries `_nrt`
                _tell_user()

        def on_end(self, ended: Any) -> None:
            pass

    event.register("numba:compile", Listener())


@functools.cache
def _tell_user() -> None:
    """Say once why the first call is slow, but only where a person is watching."""
    is_notebook = "ipykernel" in sys.modules and hasattr(sys.stdout, "parent_header")
    with contextlib.suppress(AttributeError, OSError, ValueError):  # there may be no open stream
        if is_notebook or sys.stderr.isatty():
            print(_NOTICE, file=sys.stdout if is_notebook else sys.stderr, flush=True)
