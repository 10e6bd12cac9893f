"""The decorators that compile the core with numba, on first use."""

import contextlib
import functools
import gc
import hashlib
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])

_LOCK = threading.Lock()
_NOTICE = "xkcde is compiling, which it does only once. This may take up to a minute."


class _Deferred:
    """A numba function that is made on first use, since importing numba takes 0.3 s."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        functools.update_wrapper(self, function)
        self._function, self._options = function, options
        self._made: Any = None

    def _dispatcher(self) -> Any:
        if self._made is None:
            with _LOCK:
                self._made = self._made or _jit(self._function, self._options)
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

    from xkcde.core.linking import Compiler

    common = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": False}
    dispatcher = numba.njit(**common | options, pipeline_class=Compiler)(function)
    if numba.config.DISABLE_JIT:
        return dispatcher
    if "no_cpython_wrapper" in options:
        # numba would compile it afresh for each constant that it is called with.
        resolve, plain = dispatcher.get_call_template, numba.types.unliteral
        dispatcher.get_call_template = lambda args, kws: resolve([*map(plain, args)], kws)
        return dispatcher
    # numba checks only the function's own file for changes. The digest in the cache file's name
    # makes it notice a change in any function that this one calls.
    function.__qualname__ += f"_{_source_digest()}"
    with contextlib.suppress(RuntimeError):  # raised where no folder is writable
        dispatcher.enable_caching()
    _watch_compiling()
    return dispatcher


@functools.cache
def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


@functools.cache
def _watch_compiling() -> None:
    """Enter `_while_compiling` whenever numba compiles a function of ours that is not cached."""
    from numba.core import event

    class Listener(event.Listener):
        def __init__(self) -> None:
            self.entered: list[contextlib.ExitStack] = []  # numba compiles on one thread at a time

        def on_start(self, started: Any) -> None:
            self.entered.append(contextlib.ExitStack())
            if str(started.data["dispatcher"].py_func.__module__).startswith("xkcde."):
                self.entered[-1].enter_context(_while_compiling())

        def on_end(self, ended: Any) -> None:
            if self.entered:
                self.entered.pop().close()

    event.register("numba:compile", Listener())


@contextlib.contextmanager
def _while_compiling() -> Iterator[None]:
    """Tell the user, and pause the garbage collector, which would take a fifth of the time."""
    _tell_user()
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.cache
def _tell_user() -> None:
    """Say once why the first call is slow, but only where a person is watching."""
    is_notebook = "ipykernel" in sys.modules and hasattr(sys.stdout, "parent_header")
    with contextlib.suppress(AttributeError, OSError, ValueError):  # there may be no open stream
        if is_notebook or sys.stderr.isatty():
            print(_NOTICE, file=sys.stdout if is_notebook else sys.stderr, flush=True)


def compiled(function: _Function) -> _Function:
    """Compile a function that Python calls, on first use, and cache it where possible.

    Give it arrays from `as_contiguous`. With one signature each, processes that race to fill an
    empty cache all write the same thing.
    """
    return cast(_Function, _Deferred(function))


def in_place(function: _Function) -> _Function:
    """Like `compiled`, for a function that makes no arrays. It then compiles faster."""
    return cast(_Function, _Deferred(function, _nrt=False))


def allocating(function: _Function) -> _Function:
    """Compile a function that only compiled code calls, and that makes or returns arrays."""
    return cast(_Function, _Deferred(function, no_cpython_wrapper=True, _nrt=True))


def inner(function: _Function) -> _Function:
    """Like `allocating`, without reference counting, which costs more than a short call.

    It must not return an array, even inside a tuple: its caller would free that once too often.
    """
    return cast(_Function, _Deferred(function, no_cpython_wrapper=True, _nrt=False))


def vectorised(function: _Function) -> _Function:
    """Like `inner`, for a loop whose sum may be reordered to use vector instructions."""
    reorder = {"reassoc", "contract"}
    return cast(
        _Function, _Deferred(function, no_cpython_wrapper=True, _nrt=False, fastmath=reorder)
    )
