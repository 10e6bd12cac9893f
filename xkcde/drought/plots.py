"""Figures of a drought index."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xkcde.common.canvas import ESTIMATE, LEGEND, RECORD, axes_for, finish, plain_text, pyplot
from xkcde.common.checks import warn
from xkcde.distribution.plots import draw_classes
from xkcde.drought.events import IndexSeries, check_levels, read_index
from xkcde.drought.runs import worst_runs
from xkcde.drought.shares import CLASSES, classes_of
from xkcde.records.coordinates import holds_dates, time_coordinates
from xkcde.records.dates import TimeAxis

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_NORMAL_COLOR = "#E8E8E8"  # not white, which is a missing value


def index(
    values: xr.DataArray, *, ax: Axes | None = None, onset: float = -1, end: float = 0
) -> list[Artist]:
    """Draw an index: a cell's series with its droughts, a date's map, or shares over time.

    Parameters
    ----------
    values
        An index, such as `xkcde.spi` gives, for one cell or for one date. Or the result of
        `xkcde.area_shares`, for one region.
    ax
        As in `xkcde.plot.status`.
    onset, end
        As in `xkcde.droughts`. They do not change a map.

    Returns
    -------
    list of matplotlib.artist.Artist
        The shading and the line of a series, the mesh or the points of a map, or each class's band.

    Examples
    --------
    >>> import xkcde
    >>> spi = xkcde.synthetic.crete().kcde.spi(12)
    >>> artists = spi.sel(latitude=35, longitude=25).kcde.plot.index()
    """
    check_levels(onset, end)
    values = read_index(values).squeeze()
    name = str(values.attrs.get("long_name") or values.name or "Index")
    if "drought_class" in values.dims:
        return _draw_shares(values, ax, name)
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


def _draw_shares(shares: xr.DataArray, ax: Axes | None, name: str) -> list[Artist]:
    series = IndexSeries.of(shares, "A plot of shares")
    if others := set(shares.dims) - {series.dim, "drought_class"}:
        raise ValueError(f"A plot shows one series of shares. Select one along {list(others)}.")
    labels = shares["drought_class"].values.tolist()
    colors = [_colors()[list(CLASSES).index(label)] for label in labels]
    percentages = 100 * series.array.transpose("drought_class", series.dim).values
    ax = axes_for(shares.coords, ax, "", "Share of the area [%]")
    dates = series.timeline.begin.as_datetime64()
    bands: list[Any] = ax.stackplot(dates, percentages, colors=colors, step="post", lw=0)
    ax.margins(0)
    title = plain_text(_wrapped(name))
    ax.legend(
        bands[::-1], labels[::-1], loc="upper left", bbox_to_anchor=(1, 1), title=title, **LEGEND
    )
    return bands


def _draw_map(values: xr.DataArray, ax: Axes | None, name: str) -> list[Artist]:
    if values.isnull().all():
        warn("The index is NaN everywhere on this date, so the map is blank. Select another date.")
    classes = values.copy(data=classes_of(values.values)).drop_vars("scale", errors="ignore")
    labels = [f"{label}, {limit}".rstrip(", ") for label, limit in CLASSES.items()]
    artist = draw_classes(ax, classes, _colors(), labels, plain_text(_wrapped(name)))
    parts = filter(None, [_short_name(values), _date_of(values), artist.axes.get_title()])
    artist.axes.set_title(", ".join(parts))
    return [artist]


def _short_name(values: xr.DataArray) -> str:
    """Return the likes of SPI-12, if the scale is known."""
    scale = values["scale"].item() if "scale" in values.coords else values.attrs.get("scale")
    name = str(values.name).upper() if values.name in ("spi", "spei") else "Index"
    return "" if scale is None else plain_text(f"{name}-{scale}")


def _date_of(values: xr.DataArray) -> str:
    """Name the date, or only the month if the scale is of months."""
    dates = [each for each in values.coords.values() if each.ndim == 0 and holds_dates(each)]
    date = TimeAxis.of(dates[0]).name(0) if dates else ""
    return date.removesuffix("-01") if _short_name(values).rpartition("-")[2].isdecimal() else date


def _colors() -> list[Any]:
    colors: list[Any] = list(pyplot().cm.BrBG(np.linspace(0.04, 0.96, len(CLASSES))))
    colors[len(CLASSES) // 2] = _NORMAL_COLOR
    return colors


def _wrapped(name: str) -> str:
    return textwrap.fill(name, 30)
