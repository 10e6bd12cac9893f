"""Folding a record's chunks into one sketch for each cell, with no rechunking."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.engine.blocks import reporting

BYTE = "kcde_byte"  # dask cannot map over structured arrays, so sketches travel as their bytes
# These limits were chosen by timing yearly files of 50,000 cells. A task works on one part of the
# grid. It copies that part's sketches, so it takes a batch of several chunks to make up for that.
_BYTES_IN_PART = 2**23
_BYTES_IN_BATCH = 2**28
_CHUNKS_IN_BATCH = 64

# A fold takes the sketches so far or None, a (cell, step) block, and the numbers of its steps. It
# must not change the sketches that it is given, because a task is run again if a worker is lost.
Fold = Callable[[Array | None, Array, Array], Array]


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
