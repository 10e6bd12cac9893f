"""Where cells lie, from the coordinates that the CF conventions describe."""

import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array


class _Axis(NamedTuple):
    """The patterns by which a coordinate is known, in lower case. Any one is enough."""

    standard_name: str
    name: str
    units: str = "(?!)"
    axis: str = "(?!)"


_LATITUDE = _Axis("latitude", "(nav_|x|station_)?lat(itude|s)?", "degrees?_?n(orth)?")
_LONGITUDE = _Axis("longitude", "(nav_|x|station_)?lon(g|gitude|s)?", "degrees?_?e(ast)?")
# These are tried in turn. A rotated sphere has the same distances as the true one.
_SPHERICAL = [
    (_LATITUDE, _LONGITUDE),
    (_Axis("grid_latitude", "rlat"), _Axis("grid_longitude", "rlon")),
]
_PROJECTED = (
    _Axis("projection_y_coordinate", "y|northing", axis="y"),
    _Axis("projection_x_coordinate", "x|easting", axis="x"),
)


class Geometry(NamedTuple):
    """How two coordinates give a position."""

    radians_per_unit: float | None  # None in a plane

    def cartesian(self, north: Array, east: Array) -> Array:
        """Return points along a new last axis, whose straight distances rank as the true ones."""
        north, east = np.asarray(north, float), np.asarray(east, float)
        if self.radians_per_unit is None:
            return np.stack([north, east], axis=-1)
        north, east = north * self.radians_per_unit, east * self.radians_per_unit
        if (abs(north) > np.pi / 2 + 1e-6).any():
            raise ValueError(
                "A latitude lies beyond 90 degrees. Check that latitude and longitude are not "
                "swapped, and set unknown positions to NaN. Name projected coordinates x and y."
            )
        across = np.cos(north)
        return np.stack([across * np.cos(east), across * np.sin(east), np.sin(north)], axis=-1)


def find_positions(grid: xr.Dataset) -> tuple[xr.Dataset, Geometry]:
    """Return the variables `north` and `east`, along the same dimensions, and their geometry."""
    found = []
    for axes in (*_SPHERICAL, _PROJECTED):
        north, east = (_find(grid.coords.variables, axis) for axis in axes)
        if north is not None and east is not None:
            found.append((north, east, axes is not _PROJECTED or _is_geographic(grid)))
    if not found:
        raise ValueError(
            "neighbours= needs each cell's position, and the coordinates "
            f"{list(map(str, grid.coords))} do not give it. Add latitude and longitude, as in "
            ".assign_coords(lat=('station', lats), lon=('station', lons)), or projected x and y. "
            "If they are variables of a Dataset, use .set_coords(['lat', 'lon'])."
        )
    # A scalar latitude may be only a projection's origin, so any that vary come first.
    north, east, is_spherical = min(found, key=lambda pair: not (pair[0].ndim or pair[1].ndim))
    units = [str(each.attrs.get("units", "")).lower() for each in (north, east)]
    if not is_spherical and all(units) and units[0] != units[1]:
        raise ValueError(f"x and y have different units, {units[::-1]}. Convert one of them.")
    sizes = {**north.sizes, **east.sizes}
    positions = xr.Dataset(
        {
            name: each.to_base_variable().set_dims(sizes)
            for name, each in (("north", north), ("east", east))
        }
    )
    radians_per_unit = 1.0 if units[0].startswith("rad") else np.pi / 180
    return positions, Geometry(radians_per_unit if is_spherical else None)


def _find(coordinates: Mapping[Hashable, xr.Variable], axis: _Axis) -> xr.Variable | None:
    """Return the coordinate that is known by its attributes or, failing that, by its name."""
    for clue in ("standard_name", "units", "axis", "name"):
        for name, coordinate in coordinates.items():
            text = name if clue == "name" else coordinate.attrs.get(clue, "")
            is_numeric = coordinate.dtype.kind in "fiu"
            if is_numeric and re.fullmatch(getattr(axis, clue), str(text).lower()):
                return coordinate
    return None


def _is_geographic(grid: xr.Dataset) -> bool:
    """Tell whether a grid mapping says that x and y are longitude and latitude."""
    mappings = {each.attrs.get("grid_mapping_name") for each in grid.coords.values()}
    return bool(mappings & {"latitude_longitude", "rotated_latitude_longitude"})
