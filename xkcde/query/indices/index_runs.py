"""Reading an index, from any tool, as a series in which to find runs."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arguments import is_number
from xkcde.core.arrays import Array
from xkcde.records.reading import read_dates
from xkcde.records.time.coordinates import find_time
from xkcde.records.time.timeline import Timeline
from xkcde.records.values.units import known_units, units_of
from xkcde.records.variables import plain_variable


class IndexSeries(NamedTuple):
    """An index whose dates rise."""

    array: xr.DataArray
    timeline: Timeline

    @classmethod
    def of(cls, index: xr.DataArray, purpose: str) -> "IndexSeries":
        """Find the dates, and put them in order."""
        dates = find_time(index, purpose)
        if dates.size == 0:
            raise ValueError(
                f"The index is empty along {dates.dims[0]!r}. Check what you selected."
            )
        timeline = read_dates(dates)
        if not timeline.stamps.is_rising:
            order = np.argsort(timeline.stamps.seconds)
            index, timeline = index.isel({dates.dims[0]: order}), read_dates(dates[order])
        if not timeline.stamps.is_rising:
            raise ValueError(
                f"The index has some dates twice. Keep one of each, as with "
                f".drop_duplicates({dates.dims[0]!r})."
            )
        return cls(index, timeline)

    @property
    def dim(self) -> Any:
        """The dimension of time."""
        return next(iter(self.timeline.sizes))

    @property
    def follows(self) -> Array:
        """Whether each step comes straight after the one before."""
        return np.append(False, self.timeline.stamps.gaps < 1.5 * self.timeline.usual_step)


def read_index(given: Any) -> xr.DataArray:
    """Return the values, or raise if they are amounts of water."""
    index = plain_variable(given, "The index")
    if known_units(units_of(index)):
        raise ValueError(
            f"This has the units {units_of(index)!r}, so it is no index. Make one first, as in "
            ".kcde.spi(3), or drop the units."
        )
    return index


def check_levels(onset: Any, end: Any) -> None:
    """Raise unless these are the levels of an index that begin and end a drought."""
    for name, level in (("onset", onset), ("end", end)):
        if not (is_number(level) and np.isfinite(level)):
            raise ValueError(f"{name}={level!r} is not valid. Give a value of the index, as in -1.")
    if onset > end:
        raise ValueError(f"onset={onset!r} is not valid. Give a value of at most end={end!r}.")
