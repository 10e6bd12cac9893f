"""Applying a function to blocks of whole cells through `apply_ufunc`, and labelling its results.

A task's warnings reach the user from here too.
"""

import enum
import functools
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xkcde.common.arrays import Array
from xkcde.common.checks import reporting
from xkcde.engine.chunks import Chunks, check_fits_in_memory, plan_chunks, warn_if_joining_overflows
from xkcde.engine.grids import (
    check_labels,
    compare_labels,
    grid_mapping_of,
    grid_of,
    in_order_of,
    labels_along,
    not_aligned,
    ready_to_save,
    shared_coordinates,
)

LABEL_CHECKS = "label_checks"

_ONLY_OUTPUT = "kcde_result"


class Role(enum.Enum):
    """The shape in which a task gets an input."""

    CELL = "(cell, *core)"
    POINT = "(cell, point), or (1, point)"
    POSITION = "(position,)"
    UNUSED = "not at all"


class Slot(NamedTuple):
    """Where an array goes among a task's inputs."""

    path: tuple[Hashable, ...]  # the input's name and, for a Dataset, the variable's
    role: Role
    n_core_dims: int = 0


class Operand(NamedTuple):
    """One argument of `apply_ufunc`."""

    slot: Slot
    variable: xr.Variable
    core: Sequence[Hashable] = ()


class BlockLayout(NamedTuple):
    """The axes of a block are those of its cells, then those of its points, then any core ones."""

    n_cell_dims: int
    n_loop_dims: int  # of the cells and the points together
    slots: list[Slot]
    outputs: dict[Hashable, tuple[tuple[int, ...], DTypeLike]]  # each one's core shape and type


def run_block(function: Callable[..., Any], layout: BlockLayout, *arrays: Array) -> Any:
    """Flatten the cells and points of one block, call the function, and restore their shape."""
    n_cell_dims, n_loop_dims, slots, outputs = layout
    padded = [
        np.asarray(array)[(None,) * (n_loop_dims + slot.n_core_dims - np.ndim(array))]
        for array, slot in zip(arrays, slots, strict=True)
    ]
    shape = np.broadcast_shapes(*(array.shape[:n_loop_dims] for array in padded))

    inputs: dict[Any, Any] = {}
    for array, (path, role, _) in zip(padded, slots, strict=True):
        if role is not Role.UNUSED:
            holder = inputs.setdefault(path[0], {}) if len(path) > 1 else inputs
            holder[path[-1]] = _flattened(array, role, shape[:n_cell_dims], shape[n_cell_dims:])
    check_labels(inputs.pop(LABEL_CHECKS, {}))

    results = function(**inputs)
    shaped = tuple(
        np.asarray(results[name], dtype).reshape(shape + core)
        for name, (core, dtype) in outputs.items()
    )
    return shaped if len(shaped) > 1 else shaped[0]


def _flattened(
    array: Array, role: Role, cell_shape: tuple[int, ...], point_shape: tuple[int, ...]
) -> Array:
    own_cells, rest = array.shape[: len(cell_shape)], array.shape[len(cell_shape) :]
    if role is Role.POSITION:
        return array.ravel()
    if role is Role.CELL:
        core_shape = rest[len(point_shape) :]
        return np.broadcast_to(array, cell_shape + rest).reshape(math.prod(cell_shape), *core_shape)
    rows = own_cells if math.prod(own_cells) == 1 else cell_shape
    return np.broadcast_to(array, rows + point_shape).reshape(
        math.prod(rows), math.prod(point_shape)
    )


class Input(NamedTuple):
    """Values for each cell, with a whole series along any of the `core` dimensions that they have.

    A task gets a Dataset as a dictionary of arrays.
    """

    array: xr.DataArray | xr.Variable | xr.Dataset
    core: Sequence[Hashable] = ()


class Output(NamedTuple):
    """A result, with the sizes of any dimensions that it has for each cell and point."""

    name: Hashable
    attrs: Mapping[str, Any]
    core: Mapping[Any, int] = {}
    dtype: DTypeLike = np.float64


class Numbering(NamedTuple):
    """Asks that a task be told where its block lies in the whole result, to seed random numbers.

    The task gets `cell_numbers`, and under each key of `new_dims` its positions along that one.
    """

    new_dims: Mapping[str, tuple[Hashable, int]] = {}  # the name and the size of each
    shared_along: Collection[Hashable] = ()  # cells that differ only along these share a number


def map_cells(
    function: Callable[..., Mapping[Any, Array]],
    cells: Mapping[str, Input],
    outputs: Sequence[Output],
    *,
    points: Mapping[str, xr.DataArray] | None = None,
    numbering: Numbering | None = None,
    rows_are_cells: bool = True,
) -> xr.Dataset:
    """Apply a function to blocks of cells, lazily if any input is lazy.

    The function takes its inputs by name: each of `cells` as (cell, *core), and each of `points` as
    (cell, point), or as (1, point) where all cells share it. It returns an array under the name of
    each output, whose elements run by cell, then point, then core dimension. Its warnings may count
    its rows if `rows_are_cells`, and not, for example, pairs of a cell and a group.

    Results have the points' own dimensions first, then those of the cells, then the core ones.
    """
    cells, points = _aligned(cells, points or {})
    operands = [each for name, given in cells.items() for each in _operands(name, given)]
    cell_sizes = _loop_sizes(operands)
    operands += [Operand(Slot((name,), Role.POINT), each.variable) for name, each in points.items()]
    new_sizes = dict(numbering.new_dims.values()) if numbering else {}
    sizes = _loop_sizes(operands) | new_sizes
    check_names_are_free(new_sizes, cell_sizes)
    check_names_are_free([name for out in outputs for name in (*out.core, out.name)], sizes)
    _check_sizes(operands, sizes)

    labelled = [
        each for each in (*cells.values(), *map(Input, points.values())) if _has_coords(each)
    ]
    grids = [grid_of(array, core) for array, core in labelled] or [xr.Dataset()]
    coordinates = shared_coordinates(grids, sizes)
    # Coordinates may be lazy, so it is the tasks that look at whether they differ.
    for label, differs in compare_labels(grids).items():
        if set(differs.dims) <= set(cell_sizes):
            operands.append(Operand(Slot((LABEL_CHECKS, label), Role.CELL), differs))

    first = operands[0].variable
    operands, chunks = _chunked(operands, outputs, sizes)
    if numbering:
        operands += _numbers(numbering, cell_sizes, chunks)
    if chunks:
        operands += _template(operands, chunks)
    is_one_task = all(len(each) == 1 for each in (chunks or {}).values())
    n_cells = math.prod(cell_sizes.values()) if rows_are_cells and is_one_task else None
    shapes = {out.name: (tuple(out.core.values()), out.dtype) for out in outputs}
    layout = BlockLayout(len(cell_sizes), len(sizes), [each.slot for each in operands], shapes)
    results = xr.apply_ufunc(
        reporting(functools.partial(run_block, function, layout), n_cells),
        *(each.variable for each in operands),
        input_core_dims=[each.core for each in operands],
        output_core_dims=[list(out.core) for out in outputs],
        dask="parallelized",
        output_dtypes=[out.dtype for out in outputs],
        dask_gufunc_kwargs={"output_sizes": {d: n for out in outputs for d, n in out.core.items()}},
        keep_attrs=False,
    )
    order = [dim for dim in sizes if dim not in cell_sizes] + list(cell_sizes)
    results = [each.transpose(*order, ...) for each in (results if outputs[1:] else [results])]
    return _labelled(results, outputs, coordinates, first)


def map_one(
    function: Callable[..., Array], cells: Mapping[str, Input], output: Output, **options: Any
) -> xr.DataArray:
    """Do `map_cells` for a function that returns a single array."""
    # A lone result may share its name with a dimension, which one in a Dataset may not.
    named = functools.partial(_named_result, function)
    results = map_cells(named, cells, [output._replace(name=_ONLY_OUTPUT)], **options)
    if output.name not in results.dims:
        results = results.drop_vars([output.name], errors="ignore")
    return results[_ONLY_OUTPUT].rename(output.name)


def check_names_are_free(needed: Iterable[Hashable], dims: Collection[Hashable]) -> None:
    """Raise if an input already has a dimension whose name a result needs."""
    for name in needed:
        if name in dims:
            raise ValueError(
                f"The input already has a dimension {name!r}, and the result needs that name. "
                f"Rename it first, as in .rename({name}='source_{name}')."
            )


def _named_result(function: Callable[..., Array], /, **inputs: Any) -> dict[str, Array]:
    return {_ONLY_OUTPUT: function(**inputs)}


def _aligned(
    cells: Mapping[str, Input], points: Mapping[str, xr.DataArray]
) -> tuple[dict[str, Input], dict[str, xr.DataArray]]:
    """Put the same cells in one order: that of the first points or, failing those, input."""
    inputs = [*map(Input, points.values()), *cells.values()]
    wanted: dict[Hashable, Any] = {}
    for array, core in reversed(inputs):
        wanted |= labels_along(array, core)
    # An input without labels goes by position, so nothing may be moved along its dimensions.
    for array, core in inputs:
        for dim in set(array.dims) - set(core) - set(labels_along(array, core)):
            wanted.pop(dim, None)
    return (
        {name: Input(in_order_of(wanted, *each), each.core) for name, each in cells.items()},
        {name: in_order_of(wanted, each, ()) for name, each in points.items()},
    )


def _has_coords(given: Input) -> bool:
    return not isinstance(given.array, xr.Variable) and bool(given.array.coords)


def _operands(name: str, given: Input) -> Iterator[Operand]:
    """Yield an input's variables. Core dimensions get private names, so that none clash."""
    array, core = given
    variables: dict[tuple[Hashable, ...], xr.Variable]
    if isinstance(array, xr.Dataset):
        variables = {(name, each): array.variables[each] for each in array.data_vars}
    else:
        variables = {(name,): array.variable if isinstance(array, xr.DataArray) else array}
    for path, variable in variables.items():
        private = {dim: f"kcde_{name}_{dim}" for dim in core if dim in variable.dims}
        dims = [private.get(dim, dim) for dim in variable.dims]
        renamed = xr.Variable(dims, variable.data, variable.attrs, variable.encoding)
        yield Operand(Slot(path, Role.CELL, len(private)), renamed, list(private.values()))


def _loop_sizes(operands: Sequence[Operand]) -> dict[Hashable, int]:
    return {
        d: n for _, variable, core in operands for d, n in variable.sizes.items() if d not in core
    }


def _check_sizes(operands: Sequence[Operand], sizes: Mapping[Hashable, int]) -> None:
    for operand in operands:
        for dim, size in operand.variable.sizes.items():
            if sizes.get(dim, size) != size:
                raise not_aligned(dim)


def _chunked(
    operands: list[Operand], outputs: Sequence[Output], sizes: Mapping[Hashable, int]
) -> tuple[list[Operand], Chunks | None]:
    """Give all operands the same chunks if any is lazy. Otherwise check that the result fits."""
    footprints = [(tuple(sizes), _bytes(out.dtype, out.core.values())) for out in outputs]
    if all(each.variable.chunks is None for each in operands):
        check_fits_in_memory(math.prod(sizes.values()) * sum(size for _, size in footprints), sizes)
        return operands, None
    for _, variable, core in operands:
        warn_if_joining_overflows(variable, core)
        footprints.append((variable.dims, _bytes(variable.dtype, map(variable.sizes.get, core))))
    chunks = plan_chunks([each.variable for each in operands], sizes, footprints)
    return [
        Operand(slot, variable.chunk({dim: chunks.get(dim, -1) for dim in variable.dims}), core)
        for slot, variable, core in operands
    ], chunks


def _bytes(dtype: DTypeLike, sizes: Iterable[Any]) -> int:
    return np.dtype(dtype).itemsize * math.prod(sizes)


def _numbers(
    numbering: Numbering, cell_sizes: Mapping[Hashable, int], chunks: Chunks | None
) -> Iterator[Operand]:
    """Number the cells in a way that does not depend on the order of their dimensions."""
    numbers = xr.Variable([], 0)
    for dim in sorted(cell_sizes.keys() - numbering.shared_along, key=str):
        numbers = numbers * cell_sizes[dim] + _positions(dim, cell_sizes[dim], chunks)
    yield Operand(Slot(("cell_numbers",), Role.CELL), numbers)
    for name, (dim, size) in numbering.new_dims.items():
        yield Operand(Slot((name,), Role.POSITION), _positions(dim, size, chunks))


def _positions(dim: Hashable, size: int, chunks: Chunks | None) -> xr.Variable:
    if chunks is None:
        return xr.Variable([dim], np.arange(size))
    import dask.array

    return xr.Variable([dim], dask.array.arange(size, chunks=(chunks[dim],), dtype=np.int64))


def _template(operands: Sequence[Operand], chunks: Chunks) -> list[Operand]:
    """Return an operand that has every chunk of the result and takes no memory, if none has.

    Otherwise dask warns that the chunks multiply, as cells, realizations and draws do on purpose.
    """
    import dask.array

    split = {dim: own for dim, own in chunks.items() if len(own) > 1}
    if any(split.keys() <= set(each.variable.dims) for each in operands):
        return []
    zeros = dask.array.zeros(
        tuple(map(sum, split.values())), chunks=tuple(split.values()), dtype=bool
    )
    return [Operand(Slot((), Role.UNUSED), xr.Variable(list(split), zeros))]


def _labelled(
    results: Sequence[xr.Variable], outputs: Sequence[Output], grid: xr.Dataset, source: xr.Variable
) -> xr.Dataset:
    """Give the results their attributes, the grid's coordinates and the source's grid mapping."""
    taken = {name for out in outputs for name in (out.name, *out.core)}
    grid = grid.drop_vars(taken, errors="ignore")
    attrs, encoding = grid_mapping_of(source, grid.coords)
    for out, result in zip(outputs, results, strict=True):
        result.attrs, result.encoding = {**out.attrs, **attrs}, {**encoding}
    variables = {out.name: result for out, result in zip(outputs, results, strict=True)}
    return ready_to_save(xr.Dataset(variables, grid.coords))
