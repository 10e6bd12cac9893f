"""The droughts in an index."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.common.checks import check_count, is_number, warn_of_cells
from xkcde.drought.runs import worst_runs
from xkcde.engine.apply import Input, Output, map_cells
from xkcde.records.coordinates import find_time
from xkcde.records.reading import read_dates
from xkcde.records.record import describe_as
from xkcde.records.timeline import Timeline
from xkcde.records.units import known_units, units_of
from xkcde.records.variables import plain_variable

_MOST_EVENTS = 100_000
LARGEST_INDEX = 90  # no index is this far from 0, and −99 and 9999 are codes for a missing value


def droughts(index: xr.DataArray, n: int = 10, *, onset: float = -1, end: float = 0) -> xr.Dataset:
    """Return each cell's most severe droughts, from any index.

    A drought is a run of steps below `end` that reaches `onset` or lower. Its severity is minus
    the sum of the index over the run, or of its shortfall from `end` if `onset` is positive, as
    for percentiles. A missing value or an absent date ends a run.

    Parameters
    ----------
    index
        An index along time, such as `spi` gives. Another tool's will do.
    n
        How many droughts to keep in each cell.
    onset, end
        The value that a run must reach, and the one that it must stay below.

    Returns
    -------
    xarray.Dataset
        Along ``event``, worst first: the dates of the first and last step, ``start`` and ``end``;
        the ``duration`` in steps; the ``severity``; the ``peak``, which is the lowest value; and
        ``is_cut_short``, which is True if a gap or either end of the record touches the run. Cells
        with fewer droughts have NaN or NaT for the rest. ``count`` is each cell's number of all
        droughts. Dates are ``datetime64`` on every calendar, since cftime has no missing date.

    References
    ----------
    McKee, Doesken and Kleist, "The relationship of drought frequency and duration to time
    scales", 1993.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.spi(12).kcde.droughts(3)["duration"].values
    array([17., 34., 23.])
    """
    n = check_count("n", n)
    if n > _MOST_EVENTS:
        raise ValueError(f"n={n:,} is not valid. Ask for at most {_MOST_EVENTS:,} droughts a cell.")
    check_levels(onset, end)
    series = IndexSeries.of(read_index(index), "droughts")
    dates, events = series.timeline.stamps.as_datetime64(), {"event": n}
    outputs = [
        Output("start", describe_as("First step of the drought", None), events, dates.dtype),
        Output("end", describe_as("Last step of the drought", None), events, dates.dtype),
        Output("duration", describe_as("Time steps in the drought", "1"), events),
        Output("severity", describe_as("Minus the sum of the index", "1"), events),
        Output("peak", describe_as("Lowest value of the index", "1"), events),
        Output("is_cut_short", describe_as("Touches a gap or an end", None), events, bool),
        Output("count", describe_as("Number of droughts", "1")),
    ]
    task = functools.partial(_task, dates, series.follows, n, float(onset), float(end))
    found = map_cells(task, {"indices": Input(series.array, [series.dim])}, outputs)
    ranks = "event", np.arange(n), describe_as("Rank by severity, from 0", None)
    found = found.assign_coords(event=ranks).transpose("event", ...)
    for name in ("start", "end"):  # other programs would read NaT as a date
        found[name].encoding |= {"units": "seconds since 1970-01-01", "dtype": "float64"}
    return found.assign_attrs(onset=float(onset), end=float(end))


def _task(
    dates: Array, follows: Array, n: int, onset: float, end: float, indices: Array
) -> dict[str, Array]:
    most, normal = (100, end) if onset > 0 else (LARGEST_INDEX, 0.0)  # percentiles, or scores
    is_code = np.isfinite(indices) & ((indices < -LARGEST_INDEX) | (indices > most))
    warn_of_cells(
        is_code.any(axis=1),
        f"In {{cells}} values beyond ±{LARGEST_INDEX} are read as codes for a missing index.",
    )
    departures = np.where(is_code, np.nan, indices - normal)
    runs, counts = worst_runs(departures, follows, n, onset - normal, end - normal)
    first, last, severity, peak, is_cut_short = np.moveaxis(runs, 2, 0)
    or_none = np.append(dates, np.datetime64("NaT"))
    return {
        "start": or_none[np.nan_to_num(first, nan=-1).astype(int)],
        "end": or_none[np.nan_to_num(last, nan=-1).astype(int)],
        "duration": last - first + 1,
        "severity": severity,
        "peak": peak + normal,
        "is_cut_short": is_cut_short == 1,
        "count": counts,
    }


class IndexSeries(NamedTuple):
    """An index whose dates rise."""

    array: xr.DataArray
    timeline: Timeline

    @classmethod
    def of(cls, index: xr.DataArray, purpose: str) -> IndexSeries:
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
