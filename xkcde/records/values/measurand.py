"""What a record measures, so that the results of a river are not called precipitation."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr

from xkcde.records.values.units import known_units, units_of

_USUAL_NAMES = {"tp", "pr", "prcp", "ppt", "rr", "prect", "prate", "tprate", "mtpr", "apcp", "p"}
_USUAL_WORDS = ("precip", "rain", "prcp")
# Other things that are measured as depths of water: those that add up over time, and stores.
_FLOWS = re.compile(r"evap|runoff|discharge|flow|balance|melt|\b(pet|pev|et0|eto|aet|mrro|ro)\b")
_STORES = re.compile(r"soil|moisture|storage|level|water table|snow depth|\b(stage|head|swe|tws)\b")


class Measurand(NamedTuple):
    """The names that a result takes from its record."""

    name: str = "precipitation"
    long_name: str = "Precipitation"

    @classmethod
    def of(cls, array: xr.DataArray) -> "Measurand":
        """A record is precipitation unless its names or its units show something else."""
        units, words = units_of(array), _words_of(array)
        has_other_units = units is not None and known_units(units) is None
        is_other = _FLOWS.search(words) or _STORES.search(words) or has_other_units
        if not is_other or (is_named_precipitation(array) and not _is_difference(words)):
            return PRECIPITATION
        name = "value" if array.name is None else str(array.name)
        title = array.attrs.get("long_name") or array.attrs.get("standard_name") or name
        title = str(title).replace("_", " ")
        return cls(name, title[:1].upper() + title[1:])

    @classmethod
    def saved_in(cls, attrs: Mapping[Any, Any]) -> "Measurand":
        """Read the attributes of a fit."""
        if "variable" not in attrs:
            return PRECIPITATION
        return cls(attrs["variable"], attrs["variable_long_name"])

    @property
    def is_store(self) -> bool:
        """Whether it is a state, such as a lake's level, whose sum over time would mean nothing."""
        words = f"{self.name} {self.long_name}".lower().replace("_", " ")
        return bool(_STORES.search(words)) and not _FLOWS.search(words)

    @property
    def attrs(self) -> dict[str, str]:
        """The attributes by which a fit remembers it."""
        if self == PRECIPITATION:
            return {}
        return {"variable": self.name, "variable_long_name": self.long_name}

    def in_place_of_precipitation(self, text: str) -> str:
        """Put the long name into a label that was written for precipitation."""
        title = self.long_name
        within_sentence = title if title[:2].isupper() else title[:1].lower() + title[1:]
        return re.sub("[Pp]recipitation", lambda m: within_sentence if m.start() else title, text)


PRECIPITATION = Measurand()


def is_named_precipitation(array: xr.DataArray) -> bool:
    """Tell whether the name, the standard name or the long name speaks of precipitation."""
    words = _words_of(array).replace("terrain", "").replace("precipitable", "")
    return str(array.name).lower() in _USUAL_NAMES or any(word in words for word in _USUAL_WORDS)


def _is_difference(words: str) -> bool:
    """Tell whether precipitation is only one term, as in "precipitation minus evaporation"."""
    return "evap" in words or "balance" in words


def _words_of(array: xr.DataArray) -> str:
    texts = [array.name, *(array.attrs.get(key, "") for key in ("standard_name", "long_name"))]
    return " ".join(map(str, texts)).lower().replace("_", " ")
