"""Where a command's tasks run, and what it tells the user meanwhile."""

import contextlib
import functools
import gc
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import click
import dask

from xkcde.cli.flags import in_flags
from xkcde.common.checks import DataWarning

_SECONDS_TO_CONNECT = 10


@contextlib.contextmanager
def computing(workers: int | None, scheduler: str | None) -> Iterator[Callable[[Any], Any]]:
    """Yield a function that computes a lazy result. No task outlives this, even after Ctrl-C."""
    if workers and scheduler:
        raise ValueError("Give --workers or --scheduler, and not both.")
    if workers or scheduler:
        import distributed

        how = {"n_workers": workers, "threads_per_worker": 1, "host": "127.0.0.1"}
        how = {} if scheduler else how | {"dashboard_address": None, "silence_logs": "CRITICAL"}
        with distributed.Client(scheduler, timeout=_SECONDS_TO_CONNECT, **how) as client:
            try:
                yield functools.partial(_on_cluster, client)
            finally:
                gc.collect()  # files that were written hold locks, which need the client to close
        return
    from dask.diagnostics import ProgressBar
    from dask.system import CPU_COUNT

    pool = ThreadPoolExecutor(CPU_COUNT)
    progress = ProgressBar(1, out=sys.stderr) if sys.stderr.isatty() else contextlib.nullcontext()
    try:
        with dask.config.set(pool=pool), progress:
            yield lambda lazy: dask.compute(lazy)[0]
    finally:
        pool.shutdown(cancel_futures=True)


def _on_cluster(client: Any, lazy: Any) -> Any:
    import distributed

    if not dask.is_dask_collection(lazy):
        return lazy
    future = client.compute(lazy)
    if sys.stderr.isatty():
        distributed.progress(future)
    return future.result()


@contextlib.contextmanager
def in_plain_words(arguments: Collection[str]) -> Iterator[None]:
    """Put each warning about the data, and any refusal, in a line that names flags."""

    def line(text: Any) -> str:
        return in_flags(" ".join(str(text).split()), arguments)

    @functools.cache
    def tell(text: str) -> None:
        click.echo(f"Warning: {line(text)}", err=True)

    is_main = threading.current_thread() is threading.main_thread()
    # A scheduler that stops the command is treated as Ctrl-C is.
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler) if is_main else None
    try:
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = lambda message, *_, **__: tell(str(message))
            yield
    except Exception as error:  # the libraries that read and write files raise many kinds
        notes = getattr(error, "__notes__", []) if isinstance(error, ValueError) else []
        raise click.ClickException(line(" ".join([str(error) or repr(error), *notes]))) from error
    finally:
        if handler is not None:
            signal.signal(signal.SIGTERM, handler)
