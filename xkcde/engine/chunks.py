"""Choosing chunks that hold whole records and still fit in memory."""

import contextlib
import math
import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from pathlib import Path

import xarray as xr

from xkcde.core.data_warning import warn

Chunks = dict[Hashable, tuple[int, ...]]

_CONTAINER_LIMITS = [
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
]
_MOST_CHUNKS = 10**6  # tens of terabytes; global ERA5 takes 21,000
_SURELY_AVAILABLE = 2**26  # bytes, for which the system need not be asked
# The peak memory of joining chunks along time, over the size of the data. Measured with dask's
# threaded scheduler.
_COPIES_WHILE_JOINING = 2.3


def plan_chunks(
    inputs: Sequence[xr.Variable],
    sizes: Mapping[Hashable, int],
    footprints: Sequence[tuple[Sequence[Hashable], int]],
) -> Chunks:
    """Return chunks for the dimensions in `sizes`: those of the inputs, split where too large.

    `footprints` gives the dimensions of each input and output, and its bytes for each element.
    Dimensions are split in the order of `sizes`.
    """
    import dask
    from dask.array.core import normalize_chunks

    # A task holds its input, its output and often a copy of one of them.
    limit = dask.utils.parse_bytes(dask.config.get("array.chunk-size")) / 2
    chunks: Chunks = {dim: (size,) for dim, size in sizes.items()}
    for variable in inputs:
        for dim, own in variable.chunksizes.items():
            if dim in chunks and len(own) > len(chunks[dim]):
                chunks[dim] = own
    for dim, size in sizes.items():
        largest = max(
            n_bytes * math.prod(max(chunks[each]) for each in dims if each in chunks)
            for dims, n_bytes in footprints
            if dim in dims
        )
        if largest > limit:
            length = _even_part(max(chunks[dim]), math.ceil(largest / limit), len(chunks[dim]) == 1)
            _check_graph_size(
                {**{d: len(own) for d, own in chunks.items()}, dim: size // length}, sizes
            )
            chunks[dim] = normalize_chunks(length, (size,))[0]
    return chunks


def _check_graph_size(n_chunks: Mapping[Hashable, int], sizes: Mapping[Hashable, int]) -> None:
    if math.prod(n_chunks.values()) > _MOST_CHUNKS:
        raise ValueError(
            f"The result ({_describe(sizes)}) would have over {_MOST_CHUNKS:,} chunks, which is "
            "more than dask can plan. Ask for less at a time."
        )


def _describe(sizes: Mapping[Hashable, int]) -> str:
    return " × ".join(f"{size:,} {dim}" for dim, size in sizes.items())


def _even_part(length: int, parts: int, is_whole: bool) -> int:
    """Return the length of a part, if possible a divisor so that none spans two chunks."""
    most = max(length // parts, 1)
    if is_whole:
        return most
    return next((part for part in range(most, most // 2, -1) if length % part == 0), most)


def memory_limit() -> float:
    """Return the bytes that this process may use: the machine's, or its container's if fewer."""
    limits = [math.inf]
    if hasattr(os, "sysconf"):  # Windows refuses too large an allocation by itself
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # the file is absent, or says "max"
            limits.append(int(path.read_text()))
    return min(limits)


def warn_if_joining_overflows(variable: xr.Variable, core: Collection[Hashable]) -> None:
    """Warn where chunks along the `core` dimensions cannot be joined in memory."""
    import dask

    chunks = variable.chunksizes
    if all(len(chunks.get(dim, ())) <= 1 for dim in core):
        return
    held = math.prod(sum(own) if dim in core else max(own) for dim, own in chunks.items())
    needed, memory = _COPIES_WHILE_JOINING * held * variable.dtype.itemsize, memory_limit()
    has_cluster = hasattr(getattr(dask.base.get_scheduler(), "__self__", None), "scheduler_info")
    if needed > memory and not has_cluster:
        warn(
            "This record is chunked along time, and an exact fit needs each cell's whole record. "
            f"Joining the chunks takes about {needed / 1e9:,.1f} GB, and {memory / 1e9:,.1f} GB "
            "are available. Pass compact=True, open it with chunks in space, as in "
            "chunks={'lat': 50}, or start a distributed.Client, which can use the disk."
        )


def check_fits_in_memory(n_bytes: int, sizes: Mapping[Hashable, int]) -> None:
    """Refuse an in-memory result that is larger than the machine's memory."""
    memory = memory_limit() if n_bytes > _SURELY_AVAILABLE else math.inf
    if n_bytes > memory:
        raise MemoryError(
            f"The result ({_describe(sizes)}) would take {n_bytes / 1e9:,.0f} GB, and this machine "
            f"has {memory / 1e9:,.0f} GB. Make it lazy by calling .chunk() first, as in "
            "fit.chunk().kcde.simulate(...), then reduce it or write it with .to_zarr()."
        )
