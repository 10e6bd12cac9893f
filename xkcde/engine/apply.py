"""Aligning, rechunking and labelling a function of whole cells, through `apply_ufunc`."""

import functools
import math
import warnings
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xkcde.core.arrays import Array
from xkcde.engine.chunks import Chunks, check_fits_in_memory, plan_chunks, warn_if_joining_overflows
from xkcde.engine.grids import (
    check_labels,
    compare_labels,
    grid_of,
    not_aligned,
    shared_coordinates,
)
from xkcde.records.attributes import grid_mapping_of, with_cf_coordinates

_LONE = "kcde_result"


class Input(NamedTuple):
    """An array with a value for each cell, or a whole series along its `core` dimensions."""

    array: xr.DataArray | xr.Variable
    core: Sequence[Hashable] = ()


class Output(NamedTuple):
    """A result, with the sizes of any dimensions that it has for each cell and point."""

    name: Hashable
    attrs: Mapping[str, Any]
    core: Mapping[Any, int] = {}
    dtype: DTypeLike = np.float64


def map_cells(
    function: Callable[..., Any],
    cells: Sequence[Input],
    outputs: Sequence[Output],
    *,
    points: Sequence[xr.DataArray] = (),
    counted: Mapping[Hashable, int] | None = None,
    unnumbered: Collection[Hashable] = (),
) -> xr.Dataset:
    """Apply a function to blocks of cells, lazily if any input is lazy.

    The function takes each of `cells` as (cell, *core), then each of `points` as (cell, point),
    or (1, point) where all cells share it. With `counted`, it then takes the cells' numbers in
    the whole grid, and the positions along each of those new dimensions. Cells that differ only
    along `unnumbered` dimensions share their number. It returns one array for each output, whose
    elements run by cell, then point, then core dimension.

    Results have the points' own dimensions first, then those of the cells, then the core ones.
    """
    inputs = [*cells, *map(Input, points)]
    cell_sizes = _loop_sizes(cells)
    sizes = _loop_sizes(inputs) | dict(counted or {})
    _check_names(sizes, [*(counted or ())], cell_sizes, inputs, outputs)
    grids = _grids(inputs, sizes)
    coordinates = shared_coordinates(grids, sizes)
    differences = {k: v for k, v in compare_labels(grids).items() if set(v.dims) <= set(cell_sizes)}
    if differences:  # they may be lazy, so the tasks look at them
        function = functools.partial(_checking_labels, function, list(differences), len(cells))
        cells = [*cells, *map(Input, differences.values())]
        inputs = [*cells, *map(Input, points)]

    variables = [a.variable if isinstance(a, xr.DataArray) else a for a, _ in inputs]
    footprints = [(tuple(sizes), _bytes(out.dtype, out.core)) for out in outputs]
    chunks = None
    if any(variable.chunks is not None for variable in variables):
        for variable, (array, core) in zip(variables, inputs, strict=True):
            warn_if_joining_overflows(variable, core)
            footprints.append((array.dims, _bytes(array.dtype, {d: array.sizes[d] for d in core})))
        chunks = plan_chunks(variables, sizes, footprints)
        variables = [
            variable.chunk({d: -1 if d in core else chunks[d] for d in variable.dims})
            for variable, (_, core) in zip(variables, inputs, strict=True)
        ]
    else:
        check_fits_in_memory(math.prod(sizes.values()) * sum(size for _, size in footprints), sizes)
    if counted is not None:
        numbered = {dim: size for dim, size in cell_sizes.items() if dim not in unnumbered}
        variables.append(_cell_numbers(numbered, chunks))
        variables.extend(_positions(dim, size, chunks) for dim, size in counted.items())

    layout = _Layout(
        len(cell_sizes),
        len(sizes),
        [len(core) for _, core in cells],
        len(points),
        [(tuple(out.core.values()), out.dtype) for out in outputs],
    )
    results = _apply_ufunc(
        functools.partial(_run_block, function, layout),
        *variables,
        input_core_dims=[list(core) for _, core in inputs] + [[]] * (len(variables) - len(inputs)),
        output_core_dims=[list(out.core) for out in outputs],
        dask="parallelized",
        output_dtypes=[out.dtype for out in outputs],
        dask_gufunc_kwargs={"output_sizes": {d: n for out in outputs for d, n in out.core.items()}},
        keep_attrs=False,
    )
    order = [dim for dim in sizes if dim not in cell_sizes] + list(cell_sizes)
    taken = {name for out in outputs for name in (out.name, *out.core)}
    coordinates = with_cf_coordinates(coordinates.drop_vars(taken, errors="ignore"))
    attrs, encoding = grid_mapping_of(cells[0].array, coordinates.coords)
    labelled = {}
    for out, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
        labelled[out.name] = result.transpose(*order, ...)
        labelled[out.name].attrs, labelled[out.name].encoding = {**out.attrs, **attrs}, {**encoding}
    return xr.Dataset(labelled, coordinates.coords)


def map_one(
    function: Callable[..., Any], cells: Sequence[Input], output: Output, **options: Any
) -> xr.DataArray:
    """Do `map_cells` for one output."""
    # A lone result may share its name with a dimension, which one in a Dataset may not.
    results = map_cells(function, cells, [output._replace(name=_LONE)], **options)
    if output.name not in results.dims:
        results = results.drop_vars([output.name], errors="ignore")
    return results[_LONE].rename(output.name)


def _apply_ufunc(*args: Any, **options: Any) -> Any:
    with warnings.catch_warnings():
        # Cells, realizations and draws are each cut into chunks on purpose.
        warnings.filterwarnings("ignore", "Increasing number of chunks")
        return xr.apply_ufunc(*args, **options)


def _bytes(dtype: DTypeLike, sizes: Mapping[Hashable, int]) -> int:
    return np.dtype(dtype).itemsize * math.prod(sizes.values())


def _loop_sizes(inputs: Sequence[Input]) -> dict[Hashable, int]:
    return {d: n for array, core in inputs for d, n in array.sizes.items() if d not in core}


def _check_names(
    sizes: Mapping[Hashable, int],
    counted: Sequence[Hashable],
    cell_sizes: Mapping[Hashable, int],
    inputs: Sequence[Input],
    outputs: Sequence[Output],
) -> None:
    cores = [dim for _, core in inputs for dim in core] + [d for out in outputs for d in out.core]
    taken = [*cores, *(out.name for out in outputs)]
    for dim in [*(d for d in counted if d in cell_sizes), *(d for d in taken if d in sizes)]:
        raise name_clash(dim)


def name_clash(dim: Hashable) -> ValueError:
    """Return the error for an input that already has a dimension which a result needs."""
    return ValueError(
        f"The input already has a dimension {dim!r}, and the result needs that name. "
        f"Rename it first, as in .rename({dim}='source_{dim}')."
    )


def _grids(inputs: Sequence[Input], sizes: Mapping[Hashable, int]) -> list[xr.Dataset]:
    """Return the coordinates of each labelled input, having checked the sizes of all."""
    for array, _ in inputs:
        for dim in set(array.dims) & set(sizes):
            if array.sizes[dim] != sizes[dim]:
                raise not_aligned(dim)
    return [
        grid_of(array, core)
        for array, core in inputs
        if isinstance(array, xr.DataArray) and array.coords
    ] or [xr.Dataset()]


def _checking_labels(
    function: Callable[..., Any], keys: list[Any], start: int, *arrays: Array
) -> Any:
    stop = start + len(keys)
    check_labels(keys, arrays[start:stop])
    return function(*arrays[:start], *arrays[stop:])


def _positions(dim: Hashable, size: int, chunks: Chunks | None) -> xr.Variable:
    if chunks is None:
        return xr.Variable([dim], np.arange(size))
    import dask.array

    return xr.Variable([dim], dask.array.arange(size, chunks=(chunks[dim],), dtype=np.int64))


def _cell_numbers(sizes: Mapping[Hashable, int], chunks: Chunks | None) -> xr.Variable:
    """Number the cells in a way that does not depend on the order of the dimensions."""
    numbers = xr.Variable([], 0)
    for dim in sorted(sizes, key=str):
        numbers = numbers * sizes[dim] + _positions(dim, sizes[dim], chunks)
    return numbers


class _Layout(NamedTuple):
    n_cell_dims: int
    n_loop_dims: int
    core_ranks: list[int]
    n_points: int
    outputs: list[tuple[tuple[int, ...], DTypeLike]]


def _run_block(function: Callable[..., Any], layout: _Layout, *arrays: Array) -> Any:
    """Flatten the cells and points of one block, call the function, and restore their shape."""
    n_cell_dims, n_loop_dims, core_ranks, n_points, outputs = layout
    ranks = core_ranks + [0] * (len(arrays) - len(core_ranks))
    padded = [
        np.asarray(array)[(None,) * (n_loop_dims + rank - np.ndim(array))]
        for array, rank in zip(arrays, ranks, strict=True)
    ]
    shape = np.broadcast_shapes(*(array.shape[:n_loop_dims] for array in padded))
    cell_shape, point_shape = shape[:n_cell_dims], shape[n_cell_dims:]
    n_cells = math.prod(cell_shape)

    def by_cell(array: Array) -> Array:
        spread = np.broadcast_to(array, cell_shape + array.shape[n_cell_dims:])
        return spread.reshape(n_cells, *array.shape[n_loop_dims:])

    def by_point(array: Array) -> Array:
        own = array.shape[:n_cell_dims] if math.prod(array.shape[:n_cell_dims]) == 1 else cell_shape
        spread = np.broadcast_to(array, own + point_shape)
        return spread.reshape(math.prod(own), math.prod(point_shape))

    counts = padded[len(core_ranks) + n_points :]
    results = function(
        *map(by_cell, padded[: len(core_ranks)]),
        *map(by_point, padded[len(core_ranks) :][:n_points]),
        *map(by_cell, counts[:1]),
        *map(np.ravel, counts[1:]),
    )
    shaped = tuple(
        np.asarray(result, dtype).reshape(shape + core)
        for result, (core, dtype) in zip(results, outputs, strict=True)
    )
    return shaped if len(shaped) > 1 else shaped[0]
