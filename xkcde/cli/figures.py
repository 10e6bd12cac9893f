"""The figure of a result: maps where its cells have positions, and curves otherwise."""

import itertools
import math
import textwrap
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkcde import plot
from xkcde.common.canvas import LEGEND, plain_text, pyplot, with_units, written
from xkcde.common.checks import warn
from xkcde.records.coordinates import find_positions, holds_dates, time_coordinates
from xkcde.records.dates import TimeAxis

# A curve runs along the first of these that a result has, after any dates.
_ALONG = ("draw", "return_period", "amount", "quantile", "dayofyear", "month", "duration", "season")
_NOT_CELLS = (*_ALONG, "at", "scale", "bound", "realization")
_INDICES = ("spi", "spei")
_MOST_PANELS = 12


def figure_of(result: xr.DataArray, compute: Callable[[Any], Any]) -> Any:
    """Return a figure with a panel for each map, or for each cell's curves."""
    dated = list(time_coordinates(result))
    result = result.squeeze(["station"], drop=True) if result.sizes.get("station") == 1 else result
    result = result.squeeze(
        [dim for dim in result.dims if result.sizes[dim] == 1 and dim not in dated]
    )
    cells = [
        dim for dim in result.dims if dim not in (*_NOT_CELLS, *dated) and result[dim].size > 1
    ]
    if positions := _positions(result, cells):
        result = result.isel(bound=1, realization=0, draw=0, missing_dims="ignore")
        for dim in dated:  # files often end in a period that is incomplete, or only padding
            has_values = compute(result.count([each for each in result.dims if each != dim]))
            result = result.isel({dim: np.flatnonzero(has_values.values).max(initial=0)})
        return _maps(result, positions, compute)
    lines = [dim for dim in result.dims if dim not in (*cells, "bound")]
    along = next((dim for dim in (*dated, *_ALONG) if result.sizes.get(dim, 0) > 1), None)
    along = along or next(iter(cells), None)
    apart = [dim for dim in (*cells, "scale") if dim != along and dim in result.dims]
    panels = _selections(result, apart)
    figure, axes = _panels(len(panels), 1 if along in dated else 3, 9 if along in dated else 6)
    for ax, panel in zip(axes, panels, strict=False):
        own = compute(result.isel(panel))
        if result.name in _INDICES and along in dated:
            plot.index(own, ax=ax)
        else:
            _curves(ax, own, along, [dim for dim in lines if dim not in (along, *apart)])
        ax.set_title(_title(own))
    return figure


def _positions(result: xr.DataArray, cells: list[Hashable]) -> xr.Dataset | None:
    try:
        positions, geometry = find_positions(result.coords.to_dataset())
    except ValueError:
        if len(cells) < 2:
            return None
        north, east = (xr.DataArray(np.arange(result[dim].size), dims=[dim]) for dim in cells[-2:])
        north, east = xr.broadcast(north, east)
        return xr.Dataset({"north": north, "east": east}, attrs={"names": (cells[-1], cells[-2])})
    positions.attrs["names"] = (
        ("Longitude", "Latitude") if geometry.radians_per_unit else ("x", "y")
    )
    return positions.compute() if set(positions.dims) & set(cells) else None


def _maps(result: xr.DataArray, positions: xr.Dataset, compute: Callable[[Any], Any]) -> Any:
    panels = _selections(result, [dim for dim in result.dims if dim not in positions.dims])
    maps = [compute(result.isel(panel)).transpose(*positions.dims) for panel in panels]
    figure, axes = _panels(len(maps), 2 if len(maps) in (2, 4) else 3, 6.5)
    north, east = positions["north"], positions["east"]
    for ax, values in zip(axes, maps, strict=False):
        if result.name in _INDICES and values.ndim < 3:
            plot.index(values, ax=ax)
        else:
            finite = values.where(np.isfinite(values))
            if values.ndim == 2 and min(values.shape) > 1:
                drawn = ax.pcolormesh(east, north, finite, shading="nearest", cmap="YlGnBu")
            else:
                drawn = ax.scatter(east, north, c=finite, cmap="YlGnBu", edgecolors="grey")
            across, up = positions.attrs["names"]
            ax.set(xlabel=across, ylabel=up)
            if up == "Latitude":
                ax.set_aspect(1 / np.cos(np.radians(float(north.mean()))))
            figure.colorbar(drawn, ax=ax, label=_label(result))
        ax.set_title(_title(values))
    return figure


def _curves(ax: Any, result: xr.DataArray, along: Hashable | None, lines: list[Hashable]) -> None:
    if along is None:
        result, along = result.expand_dims("result"), "result"
    x = result[along].values
    if holds_dates(result[along]):
        x = TimeAxis.of(result[along]).as_datetime64()
    elif x.dtype.kind not in "fiu":
        x = np.array([plain_text(written(each)) for each in result[along]])
    style = "-" if len(x) > 30 else "o-" if along in _ALONG else "o"
    for line in _selections(result, lines):
        own = result.isel(line)
        label = ", ".join(f"{dim} = {written(own[dim])}" for dim in line)
        (drawn,) = ax.plot(
            x, own.isel(bound=1, missing_dims="ignore"), style, label=plain_text(label)
        )
        if "bound" in own.dims:
            lower, _, upper = own.transpose("bound", ...)
            band = ax.fill_between if "-" in style else ax.vlines
            band(x, lower, upper, color=drawn.get_color(), alpha=0.2)
    if along == "return_period":
        ax.set_xscale("log")
        ax.set_xticks(x, [f"{years:g}" for years in x])
        ax.set_xticks([], minor=True)
    ax.set(xlabel=_label(result[along]) or plain_text(along), ylabel=_label(result))
    if lines:
        ax.legend(**LEGEND)


def _selections(result: xr.DataArray, dims: Sequence[Hashable]) -> list[dict[Hashable, int]]:
    """Return the positions of the first few combinations along some dimensions."""
    sizes = [result.sizes[dim] for dim in dims]
    if math.prod(sizes) > _MOST_PANELS:
        warn(f"The figure shows only the first {_MOST_PANELS} along {', '.join(map(str, dims))}.")
    combinations = itertools.islice(itertools.product(*map(range, sizes)), _MOST_PANELS)
    return [dict(zip(dims, each, strict=True)) for each in combinations]


def _panels(count: int, most_columns: int, width: float) -> tuple[Any, Any]:
    n_columns = min(count, most_columns)
    n_rows = math.ceil(count / n_columns)
    size = width * n_columns, (3 if most_columns == 1 else 4.2) * n_rows
    figure, axes = pyplot().subplots(
        n_rows, n_columns, squeeze=False, figsize=size, layout="constrained"
    )
    for unused in axes.ravel()[count:]:
        unused.set_visible(False)
    return figure, axes.ravel()


def _title(panel: xr.DataArray) -> str:
    """Name what was selected for a panel: its place, its date and what was asked."""
    scalars = {name: each for name, each in panel.coords.items() if each.ndim == 0}
    names = [n for n in (*_NOT_CELLS, "station") if n in scalars and n != "bound"]
    parts = [f"{name.replace('_', ' ')} {written(scalars[name])}" for name in names]
    parts += [TimeAxis.of(each).name(0) for each in scalars.values() if holds_dates(each)]
    if "station" not in scalars:
        parts += [
            written(each)
            for n, each in scalars.items()
            if each.dtype.kind in "USO" and n not in _NOT_CELLS and not holds_dates(each)
        ]
    return plain_text(", ".join(parts))


def _label(array: xr.DataArray) -> str:
    name = array.attrs.get("long_name") or array.attrs.get("standard_name")
    units = array.attrs.get("units")
    label = with_units(name, None if units == "1" else units) if name else ""
    return plain_text(textwrap.fill(label, 32))
