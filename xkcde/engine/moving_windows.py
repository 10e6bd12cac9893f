"""Moving sums of a labelled record."""

import functools
from collections.abc import Callable, Hashable

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xkcde.core.arrays import Array, copied_slabs
from xkcde.core.series.moving_sums import moving_sums
from xkcde.engine.apply import Input, Output, map_one
from xkcde.records.record import Record
from xkcde.records.time.timeline import Timeline


def sums_over(record: Record, length: int) -> xr.Variable:
    """Return the sum over `length` steps up to each, or NaN if one of them is missing or absent."""
    timeline, dim = _in_order(record)
    values, seconds = record.array.variable, timeline.begin.seconds
    if length == 1:
        return values
    steps_spanned = np.rint((seconds - np.roll(seconds, length - 1)) / max(timeline.step, 1))
    is_whole = steps_spanned < length + length // 100  # the slack is for months' unequal lengths
    least = -np.inf if record.screen.is_signed else 0.0
    task = functools.partial(_sums_block, length, least, is_whole)
    return along_time(task, values, dim, np.float64)


def checked_as_sums(record: Record, length: int) -> xr.DataArray:
    """Return the values, whose tasks raise if they cannot be sums of so many steps."""
    array = record.array
    if length < 2 or not (record.timeline and record.timeline.is_regular):
        return array
    checked = along_time(_check_are_sums, array.variable, _in_order(record)[1], array.dtype)
    return array.copy(deep=False, data=checked.data)


def along_time(
    function: Callable[..., Array], values: xr.Variable, dim: Hashable, dtype: DTypeLike
) -> xr.Variable:
    """Apply a function that takes and returns (cell, step) `values`."""
    output = Output("values", {}, {dim: values.sizes[dim]}, dtype)
    result = map_one(function, {"values": Input(values, [dim])}, output)
    return result.variable.transpose(*values.dims)


def _in_order(record: Record) -> tuple[Timeline, Hashable]:
    timeline = record.timeline
    if not (timeline and len(timeline.sizes) == 1 and timeline.stamps.is_rising):
        raise ValueError(
            "Sums over a duration need one time dimension whose dates rise. Sort the record, or "
            "make .kcde.totals() of it."
        )
    return timeline, next(iter(timeline.sizes))


def _sums_block(length: int, least: float, is_whole: Array, values: Array) -> Array:
    sums = np.empty(values.shape)
    for rows, slab in copied_slabs(values, np.float64):
        sums[rows] = moving_sums(slab, length, least)
    sums[:, ~is_whole] = np.nan
    return sums


def _check_are_sums(values: Array) -> Array:
    is_dry = values <= 0
    if (is_dry[:, :-2] & (values[:, 1:-1] > 0) & is_dry[:, 2:]).any():
        raise ValueError(
            "With a duration, each amount is taken as a depth over all of it, and these are not, "
            "for some wet steps stand alone. Pass record.rolling(time=n).sum(), or call "
            "record.kcde.return_period(duration=...) with no amount."
        )
    return values
