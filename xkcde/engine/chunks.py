"""Choosing chunks that hold whole records, or folding those that do not."""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.common.checks import reporting, warn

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

BYTE = "kcde_byte"  # dask cannot map over structured arrays, so sketches travel as their bytes
# These limits were chosen by timing yearly files of 50,000 cells. A task works on one part of the
# grid. It copies that part's sketches, so it takes a batch of several chunks to make up for that.
_BYTES_IN_PART = 2**23
_BYTES_IN_BATCH = 2**28
_CHUNKS_IN_BATCH = 64

# A fold takes the sketches so far or None, a (cell, step) block, and the numbers of its steps. It
# must not change the sketches that it is given, because a task is run again if a worker is lost.
Fold = Callable[[Array | None, Array, Array], Array]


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


def fold_steps(
    fold: Fold,
    record: xr.Variable,
    dims: Sequence[Hashable],
    n_bytes: int,
) -> xr.Variable:
    """Return `n_bytes` for each cell, along `BYTE`. Steps run over `dims`, flattened.

    A chunk's sketches would be larger than the chunk, so each part of the grid has one chain of
    tasks that takes in one batch of chunks after another.
    """
    cell_dims = [dim for dim in record.dims if dim not in dims]
    data = record.transpose(*cell_dims, *dims).data
    run = reporting(functools.partial(_fold_block, fold, data.shape[len(cell_dims) :]))
    if record.chunks is None:
        whole = tuple(slice(0, size) for size in data.shape)
        sketches = run(None, [data], whole[: len(cell_dims)], [whole[len(cell_dims) :]])
    else:
        sketches = _fold_lazily(run, data, len(cell_dims), n_bytes)
    return xr.Variable([*cell_dims, BYTE], sketches)


def _fold_block(
    fold: Fold,
    step_shape: tuple[int, ...],
    so_far: Array | None,
    chunks: Sequence[Array],
    part: tuple[slice, ...],
    step_slices: Sequence[tuple[slice, ...]],
) -> Array:
    """Fold in one `part` of the cells of some chunks, which lie at `step_slices` in the record."""
    cell_shape = [cells.stop - cells.start for cells in part]
    numbers = [_step_numbers(step_slice, step_shape) for step_slice in step_slices]
    blocks = [
        np.asarray(chunk[part]).reshape(math.prod(cell_shape), len(steps))
        for chunk, steps in zip(chunks, numbers, strict=True)
    ]
    rows = blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=1)
    before = None if so_far is None else so_far.reshape(len(rows), so_far.shape[-1])
    sketches = fold(before, rows, np.concatenate(numbers))
    return sketches.reshape(*cell_shape, sketches.shape[1])


def _step_numbers(step_slice: tuple[slice, ...], step_shape: tuple[int, ...]) -> Array:
    positions = np.ix_(*(np.arange(steps.start, steps.stop) for steps in step_slice))
    return np.ravel(np.ravel_multi_index(positions, step_shape))


def _fold_lazily(run: Callable[..., Array], data: Any, n_cell_dims: int, n_bytes: int) -> Any:
    import dask
    from dask.array import Array as DaskArray
    from dask.highlevelgraph import HighLevelGraph

    parts = _parts(data, n_cell_dims, n_bytes)
    batches = _batches(data, n_cell_dims)
    # The parts depend on the machine's processors, so they belong in the name.
    name = f"sketch-{dask.base.tokenize(data.name, run, parts, batches)}"
    # The function holds the dates of every step. As a task, it is sent to each worker only once.
    run_key = f"plan-{name}"
    graph: dict[Any, Any] = {run_key: run}
    for numbered in itertools.product(*map(enumerate, parts)):
        position = tuple(number for number, _ in numbered)
        block = tuple(number for _, (number, _) in numbered)
        part = tuple(cells for _, (_, cells) in numbered)
        key = None
        for turn, (numbers, step_slices) in enumerate(batches):
            keys = [(data.name, *block, *each) for each in numbers]
            task = functools.partial(_run_part, part, step_slices), run_key, key, keys
            key = (f"fold-{name}", turn, *position)
            graph[key] = task
        graph[(name, *position, 0)] = graph.pop(key)
    chunks = [tuple(part.stop - part.start for _, part in each) for each in parts]
    whole = HighLevelGraph.from_collections(name, graph, [data])
    meta = np.empty((0,) * (n_cell_dims + 1), np.uint8)
    return DaskArray(whole, name, (*chunks, (n_bytes,)), meta=meta)


def _run_part(
    part: tuple[slice, ...],
    step_slices: Sequence[tuple[slice, ...]],
    run: Callable[..., Array],
    so_far: Array | None,
    chunks: Sequence[Array],
) -> Array:
    return run(so_far, chunks, part, step_slices)


def _batches(data: Any, n_cell_dims: int) -> list[tuple[list[Any], list[Any]]]:
    """Return the chunks along time that each task takes: their numbers, and their slices."""
    along_time = data.chunks[n_cell_dims:]
    numbers = list(itertools.product(*(range(len(chunks)) for chunks in along_time)))
    step_slices = list(itertools.product(*map(_slices, along_time)))
    chunk_bytes = max(math.prod(data.chunksize) * data.dtype.itemsize, 1)
    size = min(max(_BYTES_IN_BATCH // chunk_bytes, 1), _CHUNKS_IN_BATCH)
    return [
        (numbers[n : n + size], step_slices[n : n + size]) for n in range(0, len(numbers), size)
    ]


def _parts(data: Any, n_cell_dims: int, bytes_a_cell: int) -> list[list[tuple[int, slice]]]:
    """Cut the chunks of the grid into parts. List each one's chunk and slice, by dimension.

    There are enough parts to keep every thread busy with one chunk. An idle thread would go on
    reading, and the whole record would pile up in memory.
    """
    import dask.system

    cells = math.prod(data.chunksize[:n_cell_dims])
    is_large = math.prod(data.chunksize) * data.dtype.itemsize > _BYTES_IN_PART
    wanted = cells * bytes_a_cell / _BYTES_IN_PART
    if is_large:
        wanted = max(wanted, 2 * dask.system.CPU_COUNT)
    parts = []
    for chunks in data.chunks[:n_cell_dims]:
        length = max(int(max(chunks) / max(wanted, 1)), 1)
        wanted /= max(*chunks, 1) / length
        starts = [
            (block, size, start)
            for block, size in enumerate(chunks)
            for start in range(0, max(size, 1), length)
        ]
        parts.append(
            [(block, slice(start, min(start + length, size))) for block, size, start in starts]
        )
    return parts


def _slices(chunks: Sequence[int]) -> list[slice]:
    edges = itertools.accumulate(chunks, initial=0)
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]
