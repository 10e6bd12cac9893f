"""From what the user gave to one plain variable, and what that measures."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.common.checks import check_choice
from xkcde.records.coordinates import (
    find_time,
    forecast_starts,
    is_forecast_of_months,
    time_coordinates,
    valid_times,
)
from xkcde.records.dates import TimeAxis
from xkcde.records.timeline import attach_bounds
from xkcde.records.units import is_quantity, known_units, units_of, units_of_quantity

KIND = "kcde_kind"
# An amount adds up over time, as precipitation does. A state is averaged.
KINDS = ("precipitation", "amount", "state")
# Whole names, CF's among them, of what is measured as a depth of water or a rate of one.
_NAMES = {
    "precipitation": """precipitation total_precipitation rain rainfall precipitation_amount
        precipitation_flux lwe_precipitation_rate lwe_thickness_of_precipitation_amount
        rainfall_amount rainfall_flux rainfall_rate thickness_of_rainfall_amount""",
    "amount": """pet pev et0 eto aet evap evspsbl evspsblpot evaporation evapotranspiration
        potential_evaporation potential_evapotranspiration reference_evapotranspiration
        water_evaporation_amount water_evaporation_flux water_evapotranspiration_flux
        water_potential_evaporation_amount water_potential_evaporation_flux
        lwe_thickness_of_water_evaporation_amount runoff mrro runoff_amount runoff_flux
        surface_runoff surface_runoff_amount surface_runoff_flux discharge flow streamflow drainage
        snowmelt surface_snow_melt_amount surface_snow_melt_flux balance water_balance""",
    "state": """head stage level gwl water_level lake_level groundwater_level water_table_depth
        water_surface_height_above_reference_datum soil_moisture mrso mrsos soil_moisture_content
        mass_content_of_water_in_soil mass_content_of_water_in_soil_layer storage tws
        lwe_thickness_of_soil_moisture_content land_water_amount swe snw snow_depth
        snow_water_equivalent surface_snow_amount surface_snow_thickness
        lwe_thickness_of_surface_snow_amount""",
}
_KIND_OF_NAME = {name: kind for kind, names in _NAMES.items() for name in names.split()}

_USUAL_NAMES = {"tp", "pr", "ppt", "rr", "prect", "prate", "tprate", "mtpr", "apcp", "p"}
_USUAL_WORDS = {"precipitation", "precip", "prcp", "rain", "rainfall", "rainf", "rainnc", "rainc"}
_KINDS_OF_PRECIPITATION = (
    "snow",
    "solid",
    "convective",
    "cumulus",
    "large-scale",
    "large_scale",
    "grid scale",
)


class Measurand(NamedTuple):
    """A record's kind, and the names that a result takes from it."""

    name: str = "precipitation"
    long_name: str = "Precipitation"
    kind: str = "precipitation"

    @classmethod
    def of(cls, array: xr.DataArray) -> "Measurand":
        """A record is precipitation unless its attribute, its units or a whole name says not."""
        kind = array.attrs.get(KIND) or _kind_of(array)
        check_choice(KIND, kind, KINDS)
        if kind == "precipitation":
            return PRECIPITATION
        name = "value" if array.name is None else str(array.name)
        title = array.attrs.get("long_name") or array.attrs.get("standard_name") or name
        title = str(title).replace("_", " ")
        return cls(name, title[:1].upper() + title[1:], kind)

    @classmethod
    def saved_in(cls, attrs: Mapping[Any, Any]) -> "Measurand":
        """Read the attributes of a fit."""
        if "variable" not in attrs:
            return PRECIPITATION
        return cls(attrs["variable"], attrs["variable_long_name"], attrs["variable_kind"])

    @property
    def is_state(self) -> bool:
        """Whether a sum over time would mean nothing, as for a river's flow or a lake's level."""
        return self.kind == "state"

    @property
    def attrs(self) -> dict[str, str]:
        """The attributes by which a fit remembers it."""
        names = "variable", "variable_long_name", "variable_kind"
        return {} if self == PRECIPITATION else dict(zip(names, self, strict=True))

    def in_place_of_precipitation(self, text: str) -> str:
        """Put the long name into a label that was written for precipitation."""
        title = self.long_name
        within_sentence = title if title[:2].isupper() else title[:1].lower() + title[1:]
        return re.sub("[Pp]recipitation", lambda m: within_sentence if m.start() else title, text)


PRECIPITATION = Measurand()


def _kind_of(array: xr.DataArray) -> str:
    if units_of(array) and known_units(units_of(array)) is None:
        return "state"
    for name in (array.attrs.get("standard_name"), array.attrs.get("long_name"), array.name):
        if kind := _KIND_OF_NAME.get("_".join(str(name).lower().split())):
            return kind
    return "precipitation"


def variable_or_fit(given: Any) -> Any:
    """Return the precipitation of a Dataset that is no fit, and anything else as it is."""
    is_record = isinstance(given, xr.Dataset) and "xkcde_format" not in given.attrs
    return pick_variable(given, None) if is_record else given


def plain_variable(given: Any, role: str) -> xr.DataArray:
    """Return a DataArray of real numbers, with any pint units as its attribute; or raise."""
    if isinstance(given, xr.Dataset):
        given = pick_variable(given, None)
    if not isinstance(given, xr.DataArray):
        raise TypeError(
            f"{role} must be an xarray.DataArray, not {type(given).__name__}. "
            "A pandas Series becomes one with .to_xarray()."
        )
    # An empty slice shows the array's type without reading a file.
    if is_quantity(given.variable[(slice(0, 0),) * given.ndim].data):
        units = units_of_quantity(given.data)
        given = given.copy(deep=False, data=given.data.magnitude).assign_attrs(units=units)
    if given.dtype.kind not in "fiu":
        raise TypeError(f"{role} holds {given.dtype}, not numbers. Convert it with .astype(float).")
    if given.attrs.get("scale_factor", 1) != 1 or given.attrs.get("add_offset", 0) != 0:
        raise ValueError(
            f"{role} is still packed: it has a scale_factor or add_offset attribute. "
            "Open the file with mask_and_scale=True, or call xarray.decode_cf."
        )
    return given


def pick_variable(dataset: xr.Dataset, variable: Hashable | None) -> xr.DataArray:
    """Return a Dataset's precipitation, with its grid mapping, names and time bounds."""
    if "xkcde_format" in dataset.attrs:
        raise ValueError(
            "This Dataset is a fit, and a record is needed. Use the record that was fitted, or one "
            "of the fit's own methods, such as .kcde.quantile()."
        )
    if not dataset.data_vars:
        raise ValueError(
            "The Dataset has no variables. If its file keeps them in a group, as IMERG's do, open "
            "that, as in xarray.open_dataset(path, group='Grid')."
        )
    if variable is None:
        likely = _precipitation_in(dataset)
        if len(likely) != 1:
            raise ValueError(
                f"{'Several' if likely else 'None'} of this Dataset's variables look like "
                f"precipitation. Select one of {likely or list(dataset.data_vars)}, or name it to "
                "totals with variable=."
            )
        (variable,) = likely
        _check_snow_is_included(dataset, variable)
    if variable not in dataset.data_vars:
        raise ValueError(
            f"variable={variable!r} is not in the Dataset. Choose from {list(dataset.data_vars)}."
        )
    array = dataset[variable]
    mapping = str(array.attrs.get("grid_mapping", array.encoding.get("grid_mapping", "")))
    for name in [name for name in dataset.variables if name not in array.coords]:
        other = dataset.variables[name].to_base_variable()
        is_label = "cf_role" in other.attrs and set(other.dims) <= set(array.dims)
        if name in mapping.replace(":", " ").split():
            # Joining files gives a grid mapping a time dimension, which it must not have.
            scalar = other[(0,) * other.ndim].copy()
            scalar.attrs.setdefault("long_name", "Grid mapping")
            array = array.assign_coords({name: scalar})
        elif is_label:
            array = array.assign_coords({name: other})
    return with_time_bounds(array, dataset)


def with_time_bounds(array: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """Return a variable with any time bounds that the Dataset holds. A forecast needs none."""
    if valid_times(array) is not None or len(time_coordinates(array)) != 1:
        return array
    return attach_bounds(array, find_time(array, "totals"), dataset)


def _precipitation_in(dataset: xr.Dataset) -> list[Hashable]:
    """Return the variables that are named like precipitation and could have its units."""
    found = []
    for name, array in dataset.data_vars.items():
        if (
            _speaks_of_precipitation(array)
            and array.dtype.kind in "fiu"
            and array.ndim
            and Measurand.of(array) == PRECIPITATION
        ):
            found.append(name)
    with_units = [name for name in found if units_of(dataset[name])]
    wholes = [name for name in with_units if not _is_one_kind(dataset[name])]
    if len(wholes) == 1:
        return wholes
    series = [name for name, a in dataset.data_vars.items() if a.dtype.kind in "fiu" and a.ndim]
    return with_units or found or (series if len(series) == 1 else [])


def _check_snow_is_included(dataset: xr.Dataset, rain: Hashable) -> None:
    def words(name: Hashable) -> str:
        return f"{name} {dataset[name].attrs.get('standard_name')}".lower()

    alike = [
        name for name in dataset.data_vars if units_of(dataset[name]) == units_of(dataset[rain])
    ]
    snow = [name for name in alike if "snowf" in words(name)]
    if snow and "rain" in words(rain) and "precip" not in words(rain):
        raise ValueError(
            f"{rain!r} leaves out the snow, which is in {snow[0]!r}. For all precipitation, add "
            f"the two. For the rain alone, select it, or pass variable={rain!r} to totals."
        )


def _speaks_of_precipitation(array: xr.DataArray) -> bool:
    texts = f"{array.name} {array.attrs.get('standard_name')} {array.attrs.get('long_name')}"
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", texts).lower())
    is_named = str(array.name).lower() in _USUAL_NAMES or array.attrs.get(KIND) == "precipitation"
    return is_named or not _USUAL_WORDS.isdisjoint(words)


def _is_one_kind(array: xr.DataArray) -> bool:
    """Tell whether a variable is one kind of precipitation, such as snow, and not all of it."""
    words = f"{array.attrs.get('standard_name')} {array.attrs.get('long_name')}".lower()
    return any(part in words for part in _KINDS_OF_PRECIPITATION)


def as_series(array: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return a variable along one sorted dimension of dates, and those dates."""
    array = merge_experiments(join_forecasts(array))
    dates = valid_times(array)
    if dates is None or dates.ndim != 1:
        dates = find_time(array, "totals")
    (dim,) = dates.dims
    if dates.size == 0:
        raise ValueError(f"The record is empty along {dim!r}. Check the dates that you selected.")
    if dates.name in array.dims and dates.to_index().is_monotonic_increasing:
        return array, dates
    stamps = TimeAxis.of(dates)
    chosen = np.arange(dates.size)
    if is_forecast_of_months(array, dates, stamps):
        # cfgrib pairs every run with every lead time, and pads the pairs that end no month.
        chosen = chosen[stamps.into_month == 0]
    elif stamps.is_rising:
        return array, dates
    chosen = chosen[np.argsort(stamps.seconds[chosen], kind="stable")]
    return array.isel({dim: chosen}), dates.isel({dim: chosen})


def join_forecasts(array: xr.DataArray) -> xr.DataArray:
    """Lay forecasts (start × lead time) end to end, along one dimension."""
    valid = valid_times(array)
    if valid is None or valid.ndim < 2:
        return array
    stale = [name for name, c in array.coords.items() if set(c.dims) & set(valid.dims)]
    joined = array.drop_vars(stale).stack(step_of_run=valid.dims, create_index=False)
    joined = joined.transpose("step_of_run", ...)
    joined.encoding = array.encoding
    joined.coords["valid_time"] = "step_of_run", valid.values.ravel()
    starts = forecast_starts(array)
    if starts is None:
        return joined.swap_dims(step_of_run="valid_time")
    each_start = starts.variable.set_dims(dict(valid.sizes)).values.ravel()
    attrs = {"standard_name": "forecast_reference_time"}
    return joined.assign_coords(time=("step_of_run", each_start, attrs))


def merge_experiments(array: xr.DataArray) -> xr.DataArray:
    """Merge final ERA5 (`expver` 1) with the preliminary ERA5T (5), preferring the final."""
    if "expver" not in array.dims:
        return array
    ordered = array.sortby("expver") if "expver" in array.coords else array
    merged = ordered.isel(expver=0, drop=True)
    for later in range(1, ordered.sizes["expver"]):
        merged = merged.fillna(ordered.isel(expver=later, drop=True))
    merged.attrs, merged.encoding = array.attrs, array.encoding
    return merged
