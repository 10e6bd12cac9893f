"""Folding a record's chunks into running summaries, with no rechunking."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.jit import Array

BYTE = "kcde_byte"  # dask cannot map over structured arrays, so summaries travel as their bytes
_BYTES_IN_PART = 2**23

# Takes the summaries so far or None, a block by (cell, step), and the numbers of its steps. It must
# leave them as they were, for a task is run again if a worker is lost.
Fold = Callable[[Array | None, Array, Array], Array]


def fold_steps(
    fold: Fold,
    record: xr.Variable,
    dims: Sequence[Hashable],
    n_bytes: int,
) -> xr.Variable:
    """Return `n_bytes` for each cell, along `BYTE`. Steps run over `dims`, flattened.

    A chunk's summaries would be larger than the chunk, so each part of the grid has one chain of
    tasks that takes in one chunk after another.
    """
    cell_dims = [dim for dim in record.dims if dim not in dims]
    data = record.transpose(*cell_dims, *dims).data
    run = functools.partial(_fold_block, fold, data.shape[len(cell_dims) :])
    if record.chunks is None:
        whole = tuple(slice(0, size) for size in data.shape)
        summaries = run(None, data, whole[: len(cell_dims)], whole[len(cell_dims) :])
    else:
        summaries = _fold_lazily(run, data, len(cell_dims), n_bytes)
    return xr.Variable([*cell_dims, BYTE], summaries)


def _fold_block(
    fold: Fold,
    step_shape: tuple[int, ...],
    so_far: Array | None,
    chunk: Array,
    part: tuple[slice, ...],
    steps: tuple[slice, ...],
) -> Array:
    """Fold in one `part` of a chunk's cells. `steps` says where the chunk lies in the record."""
    block = np.asarray(chunk[part])
    cell_shape = block.shape[: len(part)]
    numbers = np.ravel_multi_index(np.ix_(*(np.arange(s.start, s.stop) for s in steps)), step_shape)
    rows = block.reshape(math.prod(cell_shape), numbers.size)
    before = None if so_far is None else so_far.reshape(len(rows), -1)
    summaries = fold(before, rows, np.ravel(numbers))
    return summaries.reshape(*cell_shape, summaries.shape[1])


def _fold_lazily(run: Callable[..., Array], data: Any, n_cell_dims: int, n_bytes: int) -> Any:
    import dask
    from dask.array import Array as DaskArray
    from dask.highlevelgraph import HighLevelGraph

    name = f"summarise-{dask.base.tokenize(data.name, run)}"
    parts = _parts(data, n_cell_dims, n_bytes)
    along_time = [list(enumerate(_slices(chunks))) for chunks in data.chunks[n_cell_dims:]]
    # It holds the dates of every step, so each worker should get it only once.
    run_key = f"plan-{name}"
    graph: dict[Any, Any] = {run_key: run}
    for numbered in itertools.product(*map(enumerate, parts)):
        position = tuple(number for number, _ in numbered)
        block = tuple(number for _, (number, _) in numbered)
        part = tuple(cells for _, (_, cells) in numbered)
        key = None
        for turn, chunk in enumerate(itertools.product(*along_time)):
            numbers, steps = zip(*chunk, strict=True)
            task = (
                functools.partial(_run_part, part, steps),
                run_key,
                key,
                (data.name, *block, *numbers),
            )
            key = (f"fold-{name}", turn, *position)
            graph[key] = task
        graph[(name, *position, 0)] = graph.pop(key)
    chunks = [tuple(part.stop - part.start for _, part in each) for each in parts]
    whole = HighLevelGraph.from_collections(name, graph, [data])
    meta = np.empty((0,) * (n_cell_dims + 1), np.uint8)
    summaries = DaskArray(whole, name, (*chunks, (n_bytes,)), meta=meta)
    return summaries.rechunk(summaries.chunksize)  # Zarr needs equal chunks


def _run_part(
    part: tuple[slice, ...], steps: tuple[slice, ...], run: Callable[..., Array], *arrays: Any
) -> Array:
    return run(*arrays, part, steps)


def _parts(data: Any, n_cell_dims: int, bytes_a_cell: int) -> list[list[tuple[int, slice]]]:
    """Cut the chunks of the grid into parts. List each one's chunk and slice, by dimension.

    There are enough parts to keep every thread busy with one chunk. An idle thread would go on
    reading, and the whole record would pile up in memory.
    """
    import dask.system

    cells = math.prod(data.chunksize[:n_cell_dims])
    is_large = math.prod(data.chunksize) * data.dtype.itemsize > _BYTES_IN_PART
    wanted = max(cells * bytes_a_cell / _BYTES_IN_PART, 2 * dask.system.CPU_COUNT * is_large)
    parts = []
    for chunks in data.chunks[:n_cell_dims]:
        length = max(int(max(chunks) / max(wanted, 1)), 1)
        wanted /= max(chunks) / length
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
