"""Evaluating a fit at a number, a list or a DataArray."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xkcde.core.distribution.evaluating import evaluate
from xkcde.core.jit import Array
from xkcde.labelled.blocks.mapping import Output, map_cells, name_clash
from xkcde.labelled.saved.layout import Packing, SavedFit
from xkcde.records.time.axis import TimeAxis, holds_dates, time_coordinates
from xkcde.records.time.seasons import group_numbers

Points = ArrayLike | xr.DataArray


def as_points(points: Points, argument: str, dim: str) -> xr.DataArray:
    """Label a number or a list as xarray's `quantile` does. A DataArray keeps its own labels."""
    given = points if isinstance(points, xr.DataArray) else np.asarray(points)
    if given.dtype.kind not in "fiu" or (isinstance(given, np.ndarray) and given.ndim > 1):
        raise ValueError(
            f"{argument} must be a number, a flat list of numbers or a numeric DataArray, "
            f"not {given.dtype} of shape {given.shape}."
        )
    if isinstance(given, xr.DataArray):
        return given
    values = given.astype(float)
    dims = [dim] * values.ndim
    return xr.DataArray(values, {dim: (dims, values)}, dims)


def place(saved: SavedFit, given: Points, points: xr.DataArray, attrs: dict[str, Any]) -> SavedFit:
    """Make room in the fit for the coordinate of a number or list, and describe that."""
    if isinstance(given, xr.DataArray):
        return saved
    (dim,) = points.coords
    if dim in saved.dataset.dims:
        raise name_clash(dim)
    points[dim].attrs = attrs
    return SavedFit(saved.dataset.drop_vars([dim], errors="ignore"), saved.packing)


def dates_of(points: xr.DataArray, saved: SavedFit) -> xr.DataArray | None:
    """Return the dates of points that are a record, or one step of a record."""
    found = [c for dim, c in time_coordinates(points).items() if dim not in saved.cell_dims]
    scalars = [c for c in points.coords.values() if c.ndim == 0 and holds_dates(c)]
    found = found or [c for c in scalars if c.name not in saved.dataset.coords]
    return found[0] if found and found[0].size else None


def groups_of(dates: xr.DataArray, saved: SavedFit) -> xr.DataArray:
    """Return the number of the group that holds for each date, or −1."""
    numbers = group_numbers(TimeAxis.of(dates).months, saved.group_months)
    return xr.DataArray(numbers.reshape(dates.shape), dims=dates.dims)


def evaluate_at(
    saved: SavedFit,
    points: xr.DataArray,
    output: Output,
    function: Callable[..., None],
    *options: Any,
    prepare: Callable[[Array], Array] = np.asarray,
) -> xr.DataArray:
    """Run one of the core's compiled evaluations, with `prepare` applied to the points first."""
    dates = dates_of(points, saved)
    check_same_grid(saved, points, dates)
    dated = dates is not None and saved.group not in points.dims
    groups = groups_of(dates, saved) if dated and dates is not None else xr.DataArray(0)
    block = functools.partial(_evaluate_block, saved.packing, function, options, prepare)
    (result,) = map_cells(block, saved.inputs(dated=dated), [output], points=[points, groups])
    return result.transpose(*points.dims) if result.ndim == points.ndim else result


def check_same_grid(saved: SavedFit, points: xr.DataArray, dates: xr.DataArray | None) -> None:
    """Refuse a grid under other names, which would pair every cell with every other."""
    known = [*saved.cell_dims, saved.group, *(dates.dims if dates is not None else ())]
    foreign = [dim for dim in points.dims if dim not in known]
    absent = [dim for dim in saved.cell_dims if dim not in points.dims]
    is_grid = dates is not None or (len(foreign) > 1 and absent == saved.cell_dims)
    if foreign and absent and is_grid and points.ndim > 1:
        raise ValueError(
            f"The grids do not align: the fit has {absent} where the array has {foreign}. "
            "Rename the dimensions of one to match the other."
        )


def _evaluate_block(
    packing: Packing,
    function: Callable[..., None],
    options: tuple[Any, ...],
    prepare: Callable[[Array], Array],
    *arrays: Array,
) -> list[Array]:
    fits, (points, groups) = packing.unpack(arrays)
    return [evaluate(function, fits, prepare(points), groups, *options)]
