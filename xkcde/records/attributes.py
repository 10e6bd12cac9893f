"""The attributes that every result carries."""

from typing import Any

import xarray as xr


def describe_as(long_name: str, units: str | None, **more: Any) -> dict[str, Any]:
    """Return a result's attributes, leaving out units that are not known."""
    return {"long_name": long_name, **({"units": units} if units else {}), **more}


def point_at_grid(result: xr.DataArray, source: xr.DataArray | xr.Variable) -> xr.DataArray:
    """Return the result pointing at the source's grid mapping, and at nothing that it lacks."""
    result = result.copy(deep=False)
    for kept, given in ((source.attrs, result.attrs), (source.encoding, result.encoding)):
        names = str(kept.get("grid_mapping", "")).replace(":", " ").split()
        if names and names[0] in result.coords:
            given["grid_mapping"] = kept["grid_mapping"]
    # Bounds have a dimension of their own, so no DataArray can hold them.
    for coordinate in result.coords.variables.values():
        coordinate.attrs.pop("bounds", None)
        coordinate.encoding.pop("bounds", None)
    return result
