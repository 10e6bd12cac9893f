"""Sums of a record over a duration."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn
from xkcde.records.record import Record
from xkcde.records.time.timeline import Timeline


def moving_sums(record: Record, length: int) -> xr.Variable:
    """Return the sum over so many steps up to each; NaN if any of them is missing or absent."""
    timeline, dim = _in_order(record)
    sums = _shifted_sums(record.array.variable, dim, length)
    seconds = timeline.begin.seconds
    steps_spanned = np.rint((seconds - np.roll(seconds, length - 1)) / max(timeline.step, 1))
    is_whole = steps_spanned < length + length // 100  # months differ in length
    return sums if is_whole.all() else sums.where(xr.Variable([dim], is_whole))


def _shifted_sums(values: xr.Variable, dim: Hashable, length: int) -> xr.Variable:
    """Sum by doubling, which keeps a dry window at exactly 0, as a running sum would not."""
    if length == 1:
        return values
    halves = _shifted_sums(values, dim, length // 2)
    sums = halves + halves.shift({dim: length // 2})
    return sums + values.shift({dim: length - 1}) if length % 2 else sums


def checked_as_sums(record: Record, length: int) -> xr.DataArray:
    """Return the values, with a warning in their tasks if they cannot be sums of so many steps."""
    array = record.array
    if length < 2 or not (record.timeline and record.timeline.is_regular):
        return array
    _, dim = _in_order(record)
    checked = xr.apply_ufunc(
        _warn_unless_sums,
        array.variable,
        input_core_dims=[[dim]],
        output_core_dims=[[dim]],
        dask="parallelized",
        output_dtypes=[array.dtype],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    return array.copy(deep=False, data=checked.transpose(*array.dims).data)


def _in_order(record: Record) -> tuple[Timeline, Hashable]:
    timeline = record.timeline
    if not (timeline and len(timeline.sizes) == 1 and timeline.stamps.is_rising):
        raise ValueError(
            "Sums over a duration need one time dimension whose dates rise. Sort the record, or "
            "make .kcde.totals() of it."
        )
    return timeline, next(iter(timeline.sizes))


def _warn_unless_sums(values: Array) -> Array:
    is_dry = values <= 0
    if (is_dry[..., :-2] & (values[..., 1:-1] > 0) & is_dry[..., 2:]).any():
        warn(
            "With a duration, each amount is taken as a depth over all of it, and these are not, "
            "for some wet steps stand alone. Pass record.rolling(time=n).sum(), or call "
            "record.kcde.return_period(duration=...) with no amount."
        )
    return values
