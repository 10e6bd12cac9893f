"""What a record measures: its kind, and the names that its results take."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr

from xkcde.core.arguments import check_choice
from xkcde.records.values.units import known_units, units_of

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
