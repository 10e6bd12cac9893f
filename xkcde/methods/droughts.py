"""The droughts in an index."""

import functools

import numpy as np
import xarray as xr

from xkcde.core.arguments import check_count
from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.series.runs import worst_runs
from xkcde.engine.apply import Input, Output, map_cells
from xkcde.fits.signatures import with_short_types
from xkcde.query.indices.index_runs import IndexSeries, check_levels, read_index
from xkcde.records.attributes import describe_as

_MOST_EVENTS = 100_000
_LARGEST_INDEX = 90  # no index is this far from 0, and −99 and 9999 are codes for a missing value


@with_short_types
def droughts(index: xr.DataArray, n: int = 10, *, onset: float = -1, end: float = 0) -> xr.Dataset:
    """Return each cell's most severe droughts, from any index.

    A drought is a run of steps below `end` that reaches `onset` or lower. Its severity is minus
    the sum of the index over the run. A missing value or an absent date ends a run.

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
    return found.assign_attrs(onset=float(onset), end=float(end))


def _task(
    dates: Array, follows: Array, n: int, onset: float, end: float, indices: Array
) -> dict[str, Array]:
    is_code = np.isfinite(indices) & (abs(indices) > _LARGEST_INDEX)
    warn_of_cells(
        is_code.any(axis=1),
        f"In {{cells}} values beyond ±{_LARGEST_INDEX} are read as codes for a missing index.",
    )
    runs, counts = worst_runs(np.where(is_code, np.nan, indices), follows, n, onset, end)
    first, last, severity, peak, is_cut_short = np.moveaxis(runs, 2, 0)
    or_none = np.append(dates, np.datetime64("NaT"))
    return {
        "start": or_none[np.nan_to_num(first, nan=-1).astype(int)],
        "end": or_none[np.nan_to_num(last, nan=-1).astype(int)],
        "duration": last - first + 1,
        "severity": severity,
        "peak": peak,
        "is_cut_short": is_cut_short == 1,
        "count": counts,
    }
