"""Checking that arrays are on the same cells, and giving a result coordinates that can be saved."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.common.arrays import Array

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)
# The parts of an encoding that say what the numbers mean. The rest describe a file's chunks and
# compression, or point at bounds, none of which a result has.
_CF_ENCODING = {"units", "calendar", "dtype", "_FillValue", "scale_factor", "add_offset"}


def grid_of(array: Any, core: Sequence[Hashable]) -> xr.Dataset:
    """Return the coordinates of a DataArray or Dataset that run along no `core` dimension."""
    return array.coords.to_dataset().drop_dims(core, errors="ignore")


def labels_along(array: Any, core: Sequence[Hashable]) -> dict[Hashable, pd.Index]:
    """Return the labels along each dimension of cells or points that has some."""
    indexed = [] if isinstance(array, xr.Variable) else array.xindexes
    return {dim: array.get_index(dim) for dim in array.dims if dim in indexed and dim not in core}


def in_order_of(wanted: Mapping[Hashable, pd.Index], array: Any, core: Sequence[Hashable]) -> Any:
    """Return an array in the `wanted` order, wherever it has the same labels in another."""
    for dim, own in labels_along(array, core).items():
        labels = wanted.get(dim, own)
        if len(own) == len(labels) and not own.equals(labels) and own.is_unique:
            positions = own.get_indexer(labels)
            if labels.is_unique and (positions >= 0).all():
                array = array.isel({dim: positions})
    return array


def shared_coordinates(grids: Sequence[xr.Dataset], sizes: Mapping[Hashable, int]) -> xr.Dataset:
    """Return the coordinates that a result keeps, having checked that the indexes are the same."""
    shared = grids[0]
    for grid in grids[1:]:
        for dim in set(grid.xindexes) & set(shared.xindexes) & set(sizes):
            if not grid.get_index(dim).equals(shared.get_index(dim)):
                raise not_aligned(dim)
        # A scalar coordinate left by an earlier selection yields to a dimension of its name.
        fresh = [name for name in grid.coords if name in sizes and name not in shared.xindexes]
        shared = shared.drop_vars(fresh, errors="ignore")
        shared = shared.assign_coords(grid.drop_vars(shared.coords, errors="ignore").coords)
    return shared.drop_vars([n for n, c in shared.coords.items() if n in sizes and c.dims != (n,)])


def not_aligned(dim: Hashable) -> ValueError:
    """Return the error for grids that differ along a dimension."""
    return ValueError(
        f"The grids do not align along {dim!r}: their sizes or coordinates differ. Select or "
        "regrid one to match the other; if they differ only by rounding, use assign_coords."
    )


def compare_labels(grids: Sequence[xr.Dataset]) -> dict[Hashable, xr.Variable]:
    """Return where the grids' coordinates differ, along dimensions that have no index to check.

    The result is lazy if they are.
    """
    differences: dict[Hashable, Any] = {}
    for position, grid in enumerate(grids):
        for other in grids[:position]:
            for name in grid.coords.keys() & other.coords.keys():
                own, theirs = grid.variables[name], other.variables[name]
                is_indexed = all(dim in grid.xindexes and dim in other.xindexes for dim in own.dims)
                if is_indexed or set(own.dims) != set(theirs.dims) or own.data is theirs.data:
                    continue
                is_text = own.dtype.kind in "SUOT"
                if is_text == (theirs.dtype.kind in "SUOT") and own.dtype.kind not in "mM":
                    differ = _differ_as_text(own, theirs) if is_text else _differ(own, theirs)
                    differences[name] = differ | differences.get(name, False)
    return differences


def _differ_as_text(own: xr.Variable, theirs: xr.Variable) -> xr.Variable:
    return xr.apply_ufunc(_texts_differ, own, theirs, dask="parallelized", output_dtypes=[bool])


def _texts_differ(own: Array, theirs: Array) -> Array:
    return _as_text(own) != _as_text(theirs)


def _as_text(labels: Array) -> Array:
    # NumPy's strings of any length cannot be cast to a fixed length that is left open.
    return (labels.astype(object) if labels.dtype.kind == "T" else labels).astype(str)


def _differ(own: xr.Variable, theirs: xr.Variable) -> xr.Variable:
    """Floats may differ by as much as a conversion to float32 changes them."""
    tolerance = 1e-6 * abs(own) if own.dtype.kind == "f" else 0
    return abs(own.astype(float) - theirs.astype(float)) > tolerance


def check_labels(differences: Mapping[Hashable, Array]) -> None:
    """Raise where cells have different names or positions."""
    for name, differ in differences.items():
        if np.any(differ):
            raise ValueError(
                f"The grids do not align: their coordinate {name!r} differs between them. Put the "
                f"cells in the same order, as with .sortby({name!r}). If they are meant to be "
                f"paired as they are, use .drop_vars({name!r}) on one."
            )


def ready_to_save(result: _Labelled) -> _Labelled:
    """Return the result with the equal chunks that Zarr needs, and coordinates that obey CF."""
    result = result.copy(deep=False)
    for name, coordinate in result.coords.variables.items():
        coordinate.attrs.pop("bounds", None)
        coordinate.encoding = {k: v for k, v in coordinate.encoding.items() if k in _CF_ENCODING}
        if coordinate.dims == (name,) and coordinate.dtype.kind == "f":
            coordinate.encoding["_FillValue"] = None
    if isinstance(result, xr.Dataset):
        variables = list(result.variables.values())
    else:
        variables = [result.variable, *result.coords.variables.values()]
    for variable in variables:
        if variable.chunks and not all(map(_are_equal, variable.chunks)):
            variable.data = variable.data.rechunk(tuple(max(max(n), 1) for n in variable.chunks))
    return result


def _are_equal(chunks: tuple[int, ...]) -> bool:
    """Tell whether chunks have one size, but for a smaller last one."""
    return all(size == max(chunks) for size in chunks[:-1])


def grid_mapping_of(
    source: xr.DataArray | xr.Variable, coordinates: Collection[Hashable]
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the attributes and the encoding that name a grid mapping among the coordinates."""

    def pointer(metadata: Mapping[Any, Any]) -> dict[str, str]:
        name = str(metadata.get("grid_mapping", "")).partition(":")[0].strip()
        return {"grid_mapping": metadata["grid_mapping"]} if name and name in coordinates else {}

    return pointer(source.attrs), pointer(source.encoding)


def with_grid_mapping(result: xr.DataArray, source: xr.DataArray) -> xr.DataArray:
    """Return the result `ready_to_save`, with the source's grid mapping."""
    result = ready_to_save(result)
    attrs, encoding = grid_mapping_of(source, result.coords)
    result.attrs.update(attrs)
    result.encoding.update(encoding)
    return result


def laid_out_as(result: xr.DataArray, record: xr.DataArray) -> xr.DataArray:
    """Give a result for each of a record's values that record's coordinates and order."""
    return with_grid_mapping(result.assign_coords(record.coords), record).transpose(
        *record.dims, ...
    )
