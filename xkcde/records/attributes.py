"""The attributes that every result carries."""

from collections.abc import Hashable
from typing import Any

import xarray as xr


def describe_as(long_name: str, units: str | None, **more: Any) -> dict[str, Any]:
    """Return a result's attributes, leaving out units that are not known."""
    return {"long_name": long_name, **({"units": units} if units else {}), **more}


def carry_grid_mapping(source: xr.DataArray, result: xr.DataArray) -> None:
    """Point the result at the source's grid mapping, from wherever the source keeps it."""
    for kept, given in ((source.attrs, result.attrs), (source.encoding, result.encoding)):
        if "grid_mapping" in kept:
            given["grid_mapping"] = kept["grid_mapping"]


def name_of(record: xr.DataArray) -> Hashable:
    """Return the name for a result that holds the record's own amounts."""
    return "precipitation" if record.name is None else record.name
