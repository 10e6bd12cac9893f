"""The last step of every result, after which it saves to netCDF and to Zarr as it is."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, TypeVar

import xarray as xr

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)
# The parts of an encoding that say what the numbers mean. The rest describe a file's chunks and
# compression, or point at bounds, none of which a result has.
_CF_ENCODING = {"units", "calendar", "dtype", "_FillValue", "scale_factor", "add_offset"}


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
