"""The share of an area in each class of an index."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.common.arrays import Array, safe_divide
from xkcde.drought.events import LARGEST_INDEX, read_index
from xkcde.engine.apply import Input, Output, map_one
from xkcde.engine.grids import in_order_of, labels_along, not_aligned
from xkcde.records.coordinates import find_positions, latitude_dim, time_coordinates
from xkcde.records.record import describe_as
from xkcde.records.units import units_of
from xkcde.records.variables import plain_variable

# The classes of the World Meteorological Organization's guide to the SPI (2012), and their limits.
CLASSES = {
    "extremely dry": "≤ −2",
    "severely dry": "≤ −1.5",
    "moderately dry": "≤ −1",
    "near normal": "",
    "moderately wet": "≥ 1",
    "very wet": "≥ 1.5",
    "extremely wet": "≥ 2",
}
_LIMITS = (1, 1.5, 2)
_NOT_PLACES = {"scale", "realization", "member", "number", "target", "months"}


def area_shares(
    index: xr.DataArray,
    weights: xr.DataArray | None = None,
    regions: xr.DataArray | str | None = None,
) -> xr.DataArray:
    """Return the share of the area that has values in each of the WMO's seven classes.

    Parameters
    ----------
    index
        A standardized index, such as `spi` gives. Another tool's will do.
    weights
        Each cell's area, or its people or crops. By default a grid of latitudes is weighted by
        area, and anything else equally. A dimension that the index lacks, as of masks, is kept.
    regions
        Each cell's region, or the name of a coordinate that has it. This makes a dimension
        ``region``. A cell whose region is missing counts in none.

    Returns
    -------
    xarray.DataArray
        Fractions along ``drought_class``, from ``"extremely dry"`` to ``"extremely wet"``. They add
        up to 1, or are NaN where no cell has a value.

    References
    ----------
    World Meteorological Organization, "Standardized Precipitation Index User Guide", 2012.

    Examples
    --------
    >>> import xkcde
    >>> shares = xkcde.synthetic.crete().kcde.spi(12).kcde.area_shares()
    >>> shares.sel(drought_class="near normal").mean().round(1).item()
    0.7
    """
    index = read_index(index)
    if units_of(index) in ("%", "percent"):
        raise ValueError("The classes are of normal scores. Use scipy.special.ndtri(index / 100).")
    weights = _areas(index) if weights is None else plain_variable(weights, "weights")
    labels = index[regions] if isinstance(regions, str) else regions
    given = [_aligned(each, index) for each in (weights, labels) if each is not None]
    dims = _places(index, given)
    sizes = {dim: index.sizes[dim] for dim in dims}

    numbers, names = np.zeros(1, int), np.array([""])
    if labels is not None:
        if not set(labels.dims) <= set(dims):
            raise ValueError(f"regions may have only the dimensions of the cells, {dims}.")
        numbers, names = pd.factorize(given[1].variable.set_dims(sizes).values.ravel(), sort=True)
    along = {"region": len(names)} if labels is not None else {}
    name = index.attrs.get("long_name") or index.name or "the index"
    attrs = describe_as(f"Share of the area, by {name}", "1")
    ones = xr.DataArray(np.ones(list(sizes.values())), dims=dims)
    inputs = {"indices": Input(index, dims), "weights": Input(given[0] * ones, dims)}
    output = Output("area_share", attrs, {**along, "drought_class": len(CLASSES)})
    shares = map_one(functools.partial(_task, numbers, len(names)), inputs, output)
    shares.coords["drought_class"] = "drought_class", list(CLASSES), describe_as("Class", None)
    if labels is not None:
        shares.coords["region"] = "region", names, describe_as("Region", None)
    return shares.transpose(*along, "drought_class", ...)


def classes_of(indices: Array) -> Array:
    """Return the position among the `CLASSES` of each value, or NaN."""
    return len(_LIMITS) + np.sign(indices) * np.searchsorted(_LIMITS, abs(indices), "right")


def _areas(index: xr.DataArray) -> xr.DataArray:
    dim = latitude_dim(index)
    if dim is None or index.sizes[dim] < 2:
        return xr.DataArray(1.0)
    radians = np.radians(index[dim].values.astype(float))
    return xr.DataArray(np.cos(radians) * abs(np.gradient(radians)), dims=[dim])


def _aligned(array: xr.DataArray, index: xr.DataArray) -> xr.DataArray:
    """Return weights or regions in the order of the index's cells, or raise if they differ."""
    array = in_order_of(labels_along(index, ()), array, ())
    for dim in set(array.dims) & set(index.dims):
        has_labels = dim in array.xindexes and dim in index.xindexes
        differs = has_labels and not array.get_index(dim).equals(index.get_index(dim))
        if differs or array.sizes[dim] != index.sizes[dim]:
            raise not_aligned(dim)
    if array.ndim and not set(array.dims) & set(index.dims):
        raise not_aligned(array.dims[0])
    return array.reset_coords(drop=True)


def _places(index: xr.DataArray, given: list[xr.DataArray]) -> list[Hashable]:
    """Return the dimensions that make up the area: those of any positions, weights and regions."""
    others = {*time_coordinates(index), *_NOT_PLACES}
    located = set(index.dims)
    with contextlib.suppress(ValueError):
        located = set(find_positions(index.coords.to_dataset())[0].dims) or located
    located |= {dim for each in given for dim in each.dims}
    dims = [dim for dim in index.dims if dim in located - others]
    if not dims:
        raise ValueError("area_shares needs several cells, and this index has only one.")
    return dims


def _task(regions: Array, n_regions: int, indices: Array, weights: Array) -> Array:
    if (weights < 0).any():
        raise ValueError("weights has negative values. Mask any that are codes, with .where().")
    shape = n_regions, len(CLASSES)
    areas = np.empty((len(indices), *shape))
    for row, (values, own) in enumerate(zip(indices, weights, strict=True)):
        values, own = values.ravel(), own.ravel()
        is_code = np.isfinite(values) & (abs(values) > LARGEST_INDEX)
        counts = ~np.isnan(values) & ~is_code & (own > 0) & (regions >= 0)
        bins = (regions * len(CLASSES) + classes_of(values))[counts].astype(int)
        areas[row] = np.bincount(bins, own[counts], areas[row].size).reshape(shape)
    return safe_divide(areas, areas.sum(axis=2, keepdims=True), np.nan)
