"""The attributes that every result carries."""

from collections.abc import Container, Hashable, Mapping
from importlib.metadata import version
from typing import Any, TypeVar

import xarray as xr

VERSION = version("xkcde")
_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)


def describe_as(long_name: str, units: str | None, **more: Any) -> dict[str, Any]:
    """Return a result's attributes, leaving out units that are not known."""
    return {"long_name": long_name, **({"units": units} if units else {}), **more}


def grid_mapping_of(
    source: xr.DataArray | xr.Variable, coordinates: Container[Hashable]
) -> tuple[dict[str, str], dict[str, str]]:
    """Return the attributes and the encoding that point at a grid mapping, if it is at hand."""

    def pointer(kept: Mapping[Any, Any]) -> dict[str, str]:
        first = str(kept.get("grid_mapping", "")).partition(":")[0].strip()
        return {"grid_mapping": kept["grid_mapping"]} if first and first in coordinates else {}

    return pointer(source.attrs), pointer(source.encoding)


def with_cf_coordinates(labelled: _Labelled) -> _Labelled:
    """Return it with coordinates that save as CF asks.

    None points at bounds, which have a dimension that no result has, and no axis has a fill value.
    """
    labelled = labelled.copy(deep=False)
    for name, coordinate in labelled.coords.variables.items():
        coordinate.attrs.pop("bounds", None)
        coordinate.encoding.pop("bounds", None)
        if coordinate.dims == (name,) and coordinate.dtype.kind == "f":
            coordinate.encoding["_FillValue"] = None
    return labelled


def describe_dataset(title: str) -> dict[str, str]:
    """Return the global attributes that CF asks for."""
    return {"title": title, "Conventions": "CF-1.11", "history": f"Made by xkcde {VERSION}"}


def point_at_grid(result: xr.DataArray, source: xr.DataArray) -> xr.DataArray:
    """Point a new result at the source's grid mapping, and at nothing that it lacks."""
    attrs, encoding = grid_mapping_of(source, result.coords)
    result.attrs.update(attrs)
    result.encoding.update(encoding)
    return with_cf_coordinates(result)
