"""The figure of a result: maps where its cells have positions, and curves otherwise."""

import contextlib
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkcde import plot
from xkcde.common.canvas import finish, plain_text, pyplot, written
from xkcde.common.checks import warn
from xkcde.records.coordinates import find_positions, holds_dates, time_coordinates
from xkcde.records.dates import TimeAxis

# A curve runs along the first of these that a result has, after any dates.
_ALONG = ("draw", "return_period", "amount", "quantile", "dayofyear", "month", "duration", "season")
_NOT_CELLS = (*_ALONG, "at", "scale", "bound", "realization")
_MOST_PANELS = 12


def figure_of(result: xr.DataArray, compute: Callable[[Any], Any]) -> Any:
    """Return a figure with a panel for each map, or for each cell's curves."""
    dated = list(time_coordinates(result))
    result = result.squeeze("station", drop=True) if result.sizes.get("station") == 1 else result
    result = result.squeeze([d for d in result.dims if result.sizes[d] == 1 and d not in dated])
    result = result.assign_attrs(long_name=plain_text(result.attrs["long_name"]))
    cells = [dim for dim in result.dims if dim not in (*_NOT_CELLS, *dated)]
    positions = _positions(result, cells)
    along = next((dim for dim in (*dated, *_ALONG, *cells) if result.sizes.get(dim, 0) > 1), None)
    apart = [dim for dim in (*cells, "scale") if dim != along and dim in result.dims]
    if positions:
        result = result.isel(bound=1, realization=0, draw=0, missing_dims="ignore")
        for dim in dated:  # files often end in a period that is incomplete, or only padding
            has_values = compute(result.count([each for each in result.dims if each != dim]))
            result = result.isel({dim: np.flatnonzero(has_values.values).max(initial=0)})
        apart = [dim for dim in result.dims if dim not in positions.dims]

    panels, is_series = _selections(result, apart), along in dated and not positions
    n_columns = 1 if is_series else min(len(panels), 3)
    n_rows = math.ceil(len(panels) / n_columns)
    size = (9, 3 * n_rows) if is_series else (6.5 * n_columns, 4.2 * n_rows)
    figure = pyplot().figure(figsize=size, layout="constrained")
    for number, panel in enumerate(panels, 1):
        ax, own = figure.add_subplot(n_rows, n_columns, number), compute(result.isel(panel))
        if result.name in ("spi", "spei") and (positions or is_series):
            plot.index(own, ax=ax)
        elif positions:
            _map(ax, own.assign_coords(positions.variables))
        else:
            _curves(ax, own if along else own.expand_dims("result"), along or "result")
        ax.set_title(_title(own))
    return figure


def _positions(result: xr.DataArray, cells: list[Hashable]) -> xr.Dataset | None:
    """Return each cell's `north` and `east`. A grid without them is drawn by its indices."""
    with contextlib.suppress(ValueError):
        positions, geometry = find_positions(result.coords.to_dataset())
        names = ("Latitude", "Longitude") if geometry.radians_per_unit else ("y", "x")
        positions["north"].attrs, positions["east"].attrs = ({"long_name": n} for n in names)
        return positions[["north", "east"]].compute() if set(positions.dims) & set(cells) else None
    if len(cells) < 2:
        return None
    indices = [(dim, range(result.sizes[dim]), {"long_name": dim}) for dim in cells[-2:]]
    return xr.Dataset(dict(zip(("north", "east"), indices, strict=True)))


def _map(ax: Any, values: xr.DataArray) -> None:
    values = values.where(np.isfinite(values)).assign_attrs(values.attrs)
    how: dict[str, Any] = {"x": "east", "y": "north", "cmap": "YlGnBu", "ax": ax}
    if values.ndim == 2:
        values.plot.pcolormesh(**how)
    else:
        values.to_dataset(name="values").plot.scatter(hue="values", edgecolors="grey", **how)
    if values["north"].long_name == "Latitude":
        ax.set_aspect(1 / np.cos(np.radians(float(values["north"].mean()))))


def _curves(ax: Any, result: xr.DataArray, along: Hashable) -> None:
    x = result[along].values
    if holds_dates(result[along]):
        x = TimeAxis.of(result[along]).as_datetime64()
    elif x.dtype.kind not in "fiu":
        x = np.array([plain_text(written(each)) for each in result[along]])
        ax.tick_params("x", rotation=90)
    result = result.assign_coords({along: (along, x, result[along].attrs)})
    style = "-" if len(x) > 30 else "o-" if along in _ALONG else "o"
    for line in _selections(result, [dim for dim in result.dims if dim not in (along, "bound")]):
        own = result.isel(line)
        label = plain_text(", ".join(f"{dim} = {written(own[dim])}" for dim in line))
        (drawn,) = own.isel(bound=1, missing_dims="ignore").plot.line(style, ax=ax, label=label)
        if "bound" in own.dims:
            lower, _, upper = own.transpose("bound", ...)
            band = ax.fill_between if "-" in style else ax.vlines
            band(x, lower, upper, color=drawn.get_color(), alpha=0.2)
    finish(ax, [], log=along == "return_period")
    if along == "return_period":
        ax.set_xticks(x, [f"{years:g}" for years in x])
        ax.set_xticks([], minor=True)


def _selections(result: xr.DataArray, dims: Sequence[Hashable]) -> list[dict[Hashable, int]]:
    """Return the positions of the first few combinations along some dimensions."""
    sizes = [result.sizes[dim] for dim in dims]
    if math.prod(sizes) > _MOST_PANELS:
        warn(f"The figure shows only the first {_MOST_PANELS} along {', '.join(map(str, dims))}.")
    combinations = itertools.islice(itertools.product(*map(range, sizes)), _MOST_PANELS)
    return [dict(zip(dims, each, strict=True)) for each in combinations]


def _title(panel: xr.DataArray) -> str:
    """Name what was selected for a panel: its place, its date and what was asked."""
    parts = []
    for name, label in panel.coords.items():
        if label.ndim == 0 and holds_dates(label):
            parts.append(TimeAxis.of(label).name(0))
        elif (
            label.ndim == 0
            and name != "bound"
            and (name in _NOT_CELLS or label.dtype.kind in "USO")
        ):
            parts.append(f"{str(name).replace('_', ' ')} {written(label)}")
    return plain_text(", ".join(parts))
