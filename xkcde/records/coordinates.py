"""Finding an array's dates, lead times and positions among its coordinates."""

import datetime
import re
from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.records.dates import DAY, HOUR, TimeAxis, find_step

# Values along such a dimension follow one another within a year, and are no ensemble's members.
_PARTS_OF_YEAR = {"season", "quarter", "month", "week", "day", "dayofyear", "doy", "hour", "time"}
_LEADS = {"step", "lead", "leadtime", "lead_time", "l", "forecast_period", "prediction_timedelta"}
# xarray leaves lengths of time in these units as numbers.
_SECONDS_IN = {
    **dict.fromkeys(["days", "day", "d"], DAY),
    **dict.fromkeys(["hours", "hour", "hr", "h"], HOUR),
    **dict.fromkeys(["minutes", "minute", "min"], 60),
    **dict.fromkeys(["seconds", "second", "s"], 1),
}


def holds_dates(array: xr.DataArray | xr.Variable) -> bool:
    """Tell whether an array holds decoded dates, without computing a lazy one."""
    if array.dtype.kind == "O" and array.size and array.chunks is None:
        first = array.values.flat[0]
        return hasattr(first, "calendar") or isinstance(first, datetime.date | pd.Period)
    return array.dtype.kind == "M"


def time_coordinates(array: xr.DataArray) -> dict[Hashable, xr.DataArray]:
    """Return the dates along each dimension that has some. Indexes take priority over others."""
    dated = [array[n] for n, c in array.coords.variables.items() if c.ndim == 1 and holds_dates(c)]
    indexes = [c for c in dated if c.name in array.dims]
    found = {c.dims[0]: c for c in reversed(indexes or dated)}
    valid = valid_times(array)
    if valid is not None and valid.ndim == 1:
        found[valid.dims[0]] = valid
    return found


def find_time(array: xr.DataArray, purpose: str) -> xr.DataArray:
    """Return the array's one time coordinate, or raise and say that `purpose` needs it."""
    found = time_coordinates(array)
    if len(found) == 1:
        return next(iter(found.values()))
    if found:
        raise ValueError(
            f"{purpose} needs one time dimension, and dates run along {list(found)}. "
            "Select along all but one of them."
        )
    for name, coordinate in array.coords.items():
        units = str(coordinate.attrs.get("units", ""))
        if " since " not in units:
            continue
        advice = "Open the file with decode_times=True, or call xarray.decode_cf."
        if units.startswith("month"):  # xarray decodes months only where all are equally long
            advice = f"Set ds[{name!r}].attrs['calendar'] = '360_day', and call xarray.decode_cf."
        raise ValueError(
            f"{purpose} needs dates, and {name!r} is not decoded: it holds numbers in {units!r}. "
            + advice
        )
    raise ValueError(
        f"{purpose} needs a time coordinate, and none of {list(array.dims)} holds dates. "
        "Add one with assign_coords; pandas.to_datetime makes dates of text."
    )


def lead_name(array: xr.DataArray) -> Hashable | None:
    """Return the name of a forecast's lead times: a dimension of lengths of time, or one length."""
    coordinates = array.coords.variables
    lengths = [n for n, c in coordinates.items() if n != "duration" and _holds_lengths(c)]
    if along := [name for name in lengths if name in array.dims]:
        return along[0]
    if {"step", "valid_time"} <= coordinates.keys():  # as from cfgrib
        return "step"
    if any(c.attrs.get("standard_name") == "time" for c in coordinates.values()):
        return None  # the dates are those that the values are for, with any lead added
    for name in lengths:
        names = {str(name).lower(), coordinates[name].attrs.get("standard_name")}
        if coordinates[name].ndim == 0 and names & _LEADS:
            return name
    return None


def _holds_lengths(variable: xr.Variable | xr.DataArray) -> bool:
    is_counted = variable.dtype.kind in "iuf" and str(variable.attrs.get("units")) in _SECONDS_IN
    return variable.dtype.kind == "m" or is_counted


def _as_timedeltas(leads: xr.DataArray) -> xr.DataArray:
    if leads.dtype.kind == "m":
        return leads
    seconds = np.rint(leads.values * float(_SECONDS_IN[leads.attrs["units"]]))
    return leads.copy(data=seconds.astype(np.int64).astype("m8[s]"))


def lead_step(array: xr.DataArray, dates: xr.DataArray) -> int | None:
    """Return the seconds between the leads of a forecast whose dates run along its starts alone."""
    lead, valid = lead_name(array), valid_times(array)
    if valid is None or lead in dates.dims or valid.sizes.get(lead, 1) < 2:
        return None
    one_run = valid.isel({dim: 0 for dim in valid.dims if dim != lead})
    return find_step(TimeAxis.of(one_run))


def lone_lead(array: xr.DataArray) -> int:
    """Return the seconds of a forecast's only lead time, or 0."""
    lead = lead_name(array)
    if lead is None or array[lead].size != 1 or not _holds_lengths(array[lead]):
        return 0
    return int(_as_timedeltas(array[lead]).values.astype("m8[s]").astype(np.int64).item())


def has_unmeasured_leads(array: xr.DataArray) -> bool:
    """Tell whether this is a forecast whose leads do not show how long each value lasts."""
    if lead_name(array) is None:
        return any(str(dim).lower() in _LEADS - {"step", "l"} for dim in array.dims)
    return lone_lead(array) > 0


def valid_times(array: xr.DataArray) -> xr.DataArray | None:
    """Return the dates that a forecast's values are for: by run, then by lead time."""
    if "valid_time" in array.dims:
        return None
    lead, starts = lead_name(array), forecast_starts(array)
    valid = array.coords.get("valid_time")
    if (lead is None and starts is None) or (valid is not None and not holds_dates(valid)):
        return None
    # Valid times that are absent or lazy are worked out from those which are in memory.
    is_sum = starts is not None and lead is not None and _holds_lengths(array[lead])
    if starts is not None and is_sum and (valid is None or valid.chunks is not None):
        valid = _later_by(starts, _as_timedeltas(array[lead])).rename("valid_time")
    return None if valid is None else valid.transpose(..., lead, missing_dims="ignore")


def _later_by(starts: xr.DataArray, leads: xr.DataArray) -> xr.DataArray:
    starts, leads = xr.broadcast(starts, leads)
    spans = leads.values.astype("m8[us]").astype(object) if starts.dtype == object else leads.values
    return xr.DataArray(starts.values + spans, starts.coords, starts.dims)


def forecast_starts(array: xr.DataArray) -> xr.DataArray | None:
    """Return the dates at which the array's forecasts start, if it has them."""
    coordinates, lead = array.coords.variables, lead_name(array)
    names = [
        name
        for name, coordinate in coordinates.items()
        if coordinate.attrs.get("standard_name") == "forecast_reference_time"
    ]
    if not names and lead is not None:
        # Dates that run along the lead times are those that the values are for.
        names = [n for n, c in coordinates.items() if n != "valid_time" and lead not in c.dims]
    dated = [n for n in names if holds_dates(coordinates[n]) and coordinates[n].chunks is None]
    if "time" in dated:
        return array["time"]
    return array[dated[0]] if len(dated) == 1 else None


def starts_of_stamps(array: xr.DataArray, dates: xr.DataArray) -> TimeAxis | None:
    """Return the start of the forecast that each of the dates belongs to, flattened."""
    starts = forecast_starts(array)
    if starts is None or starts.name == dates.name or not set(starts.dims) <= set(dates.dims):
        return None
    return TimeAxis.of(xr.DataArray(starts.variable.set_dims(dict(dates.sizes))))


def is_forecast_of_months(array: xr.DataArray, dates: xr.DataArray, stamps: TimeAxis) -> bool:
    """Tell whether these are a seasonal forecast's monthly means, stamped at each month's end."""
    starts = starts_of_stamps(array, dates)
    if starts is None or array.attrs.get("GRIB_stepType") == "accum" or starts.into_month.any():
        return False
    leads = np.unique(stamps.seconds - starts.seconds)
    is_daily = len(leads) > 4 and np.diff(leads).max() <= DAY
    return bool(leads[0] >= 28 * DAY and not is_daily and (stamps.into_month == 0).any())


def dates_along(array: xr.DataArray, dims: Collection[Hashable]) -> tuple[xr.DataArray | None, str]:
    """Return the dates that run along the dimensions, if any, and any doubt about them."""
    valid = valid_times(array)
    if valid is None or valid.ndim < 2 or not set(valid.dims) & set(dims):
        found = [dates for dim, dates in time_coordinates(array).items() if dim in dims]
        return found[0] if len(found) == 1 else None if found else _dates_of_years(array, dims), ""
    others = [dim for dim in valid.dims if dim not in dims]
    middle = valid.isel({dim: valid.sizes[dim] // 2 for dim in others})
    if not others or (valid.dt.month == middle.dt.month).all():
        return middle, ""
    return middle, (
        f"The month that a value is for differs along {others[0]!r}. "
        "Select one, or pool them with dim=['time', 'step'], or make .kcde.totals()."
    )


def _dates_of_years(array: xr.DataArray, dims: Collection[Hashable]) -> xr.DataArray | None:
    """Return dates for the whole numbers that `groupby("time.year")` leaves."""
    years = array.coords.get("year")
    is_yearly = "year" in dims and not set(dims) & (_PARTS_OF_YEAR | _LEADS)
    if not is_yearly or years is None or years.dtype.kind not in "iu":
        return None
    return xr.DataArray(
        (years.values.astype(int) - 1970).astype("M8[Y]").astype("M8[s]"), dims="year"
    )


def dates_of_points(
    array: xr.DataArray, fit_dims: Collection[Hashable], fit_coords: Collection[Hashable]
) -> xr.DataArray | None:
    """Return the dates of points that are a record, or one step of a record."""
    valid = valid_times(array)
    found = [dates for dim, dates in time_coordinates(array).items() if dim not in fit_dims]
    scalars = [c for c in array.coords.values() if c.ndim == 0 and holds_dates(c)]
    found = found or [c for c in scalars if c.name not in fit_coords]
    if not found or not found[0].size:
        return None
    return found[0] if valid is None or not set(found[0].dims) <= set(valid.dims) else valid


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


def latitude_dim(array: xr.DataArray) -> Hashable | None:
    """Return the dimension of a grid's latitudes, true or rotated, if it has one."""
    own = {dim: array.coords.variables[dim] for dim in array.dims if dim in array.coords}
    found = (_find(own, north) for north, _ in _SPHERICAL)
    return next((each.dims[0] for each in found if each is not None), None)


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
