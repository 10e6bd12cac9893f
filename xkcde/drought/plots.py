"""Figures of a drought index."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xkcde.common.canvas import ESTIMATE, RECORD, axes_for, finish, plain_text, pyplot
from xkcde.common.checks import warn
from xkcde.distribution.plots import draw_classes
from xkcde.drought.events import IndexSeries, check_levels, read_index
from xkcde.drought.runs import worst_runs
from xkcde.records.coordinates import holds_dates, time_coordinates
from xkcde.records.dates import TimeAxis

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# The classes of the World Meteorological Organization's guide to the SPI (2012).
_LIMITS = (1, 1.5, 2)
_CLASSES = (
    "extremely dry, ≤ −2",
    "severely dry, ≤ −1.5",
    "moderately dry, ≤ −1",
    "near normal",
    "moderately wet, ≥ 1",
    "very wet, ≥ 1.5",
    "extremely wet, ≥ 2",
)
_NORMAL_COLOR = "#E8E8E8"  # not white, which is a missing value


def index(
    values: xr.DataArray, *, ax: Axes | None = None, onset: float = -1, end: float = 0
) -> list[Artist]:
    """Draw an index: one cell's series with its droughts shaded, or one date's map in classes.

    Parameters
    ----------
    values
        An index, such as `xkcde.spi` gives, for one cell or for one date.
    ax
        As in `xkcde.plot.status`.
    onset, end
        As in `xkcde.droughts`. They do not change a map.

    Returns
    -------
    list of matplotlib.artist.Artist
        The shading and the line of a series, or the mesh or the points of a map.

    Examples
    --------
    >>> import xkcde
    >>> spi = xkcde.synthetic.crete().kcde.spi(12)
    >>> artists = spi.sel(latitude=35, longitude=25).kcde.plot.index()
    """
    check_levels(onset, end)
    values = read_index(values).squeeze()
    name = str(values.attrs.get("long_name") or values.name or "Index")
    if not time_coordinates(values):
        return _draw_map(values.compute(), ax, name)
    series = IndexSeries.of(values, "A plot of an index")
    if values.ndim > 1:
        raise ValueError(
            f"A plot shows one cell or one date, and this has {values.dims}. Select either first, "
            f"as in .isel({series.dim}=-1) for a map of the last date."
        )
    return _draw_series(series, ax, name, float(onset), float(end))


def _draw_series(
    series: IndexSeries, ax: Axes | None, name: str, onset: float, end: float
) -> list[Artist]:
    array, follows = series.array.compute(), series.follows
    values = array.values.astype(float)
    runs, _ = worst_runs(values[None], follows, len(values), onset, end)
    is_drought = np.zeros(len(values), bool)
    for first, last in runs[0, ~np.isnan(runs[0, :, 0]), :2].astype(int):
        is_drought[first : last + 1] = True

    # Draw each value as a flat step across its period, so that a drought of one period has a width.
    begins = series.timeline.begin.as_datetime64()
    ends = begins + np.timedelta64(round(series.timeline.usual_step), "s")
    ends[:-1] = np.where(follows[1:], begins[1:], ends[:-1])
    joins = np.where(np.append(follows[1:], False), values, np.nan)
    x, y = np.ravel([begins, ends, ends], "F"), np.ravel([values, values, joins], "F")

    ax = axes_for(array.coords, ax, "", _wrapped(name))
    ax.axhline(end, color="grey", lw=0.6)
    shading = ax.fill_between(
        x, y, end, where=np.repeat(is_drought, 3), color=ESTIMATE, lw=0, label="drought"
    )
    return finish(ax, [shading, *ax.plot(x, y, color=RECORD, lw=0.8)], log=False)


def _draw_map(values: xr.DataArray, ax: Axes | None, name: str) -> list[Artist]:
    if values.isnull().all():
        warn("The index is NaN everywhere on this date, so the map is blank. Select another date.")
    steps_from_normal = np.searchsorted(_LIMITS, np.abs(values.values), "right")
    classes = len(_LIMITS) + np.sign(values) * steps_from_normal
    colors: list[Any] = list(pyplot().cm.BrBG(np.linspace(0.04, 0.96, len(_CLASSES))))
    colors[len(_LIMITS)] = _NORMAL_COLOR
    artist = draw_classes(ax, classes, colors, _CLASSES, plain_text(_wrapped(name)))
    dates = [each for each in values.coords.values() if each.ndim == 0 and holds_dates(each)]
    if dates:
        title = filter(None, [artist.axes.get_title(), TimeAxis.of(dates[0]).name(0)])
        artist.axes.set_title(", ".join(title))
    return [artist]


def _wrapped(name: str) -> str:
    return textwrap.fill(name, 30)
