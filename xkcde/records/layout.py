"""Bringing a variable, as a file lays it out, to one sorted time dimension."""

import numpy as np
import xarray as xr

from xkcde.records.time.axis import TimeAxis, find_time


def single_time_axis(record: xr.DataArray) -> tuple[xr.DataArray, TimeAxis]:
    """Return the record along a sorted dimension `time` that has no coordinates, and its stamps."""
    record = _merge_experiments(_join_forecasts(record))
    dates = find_time(record, "totals")
    dim = dates.dims[0]
    if dates.size == 0:
        raise ValueError(f"The record is empty along {dim!r}. Check the dates that you selected.")
    axis = TimeAxis.of(dates)
    # Times stored as float days or hours decode a little off the minute.
    if (
        dates.size > 1
        and abs(axis.seconds[1] - axis.seconds[0]) > 240
        and (axis.seconds % 60).any()
    ):
        axis = axis.at((axis.seconds + 30) // 60 * 60)
    stale = [name for name, c in record.coords.items() if dim in c.dims or name == "time"]
    record = record.drop_vars(stale)
    if dim != "time":
        record = record.rename({dim: "time"})
    if (np.diff(axis.seconds) > 0).all():
        return record, axis
    order = np.argsort(axis.seconds, kind="stable")
    axis = axis.at(axis.seconds[order])
    repeated = axis.seconds[1:][np.diff(axis.seconds) == 0]
    if len(repeated):
        raise ValueError(
            f"{dim!r} has duplicate time stamps ({len(repeated)}, the first at "
            f"{axis.at(repeated[:1]).dates()[0]}), which would be counted twice. If files "
            f"overlap, use .drop_duplicates({dim!r})."
        )
    return record.isel(time=order), axis


def _join_forecasts(record: xr.DataArray) -> xr.DataArray:
    """Lay cfgrib's forecasts (`time` × `step`) end to end, by their `valid_time`."""
    valid = record.coords.get("valid_time")
    if (
        valid is None
        or "valid_time" in record.dims
        or "step" not in record.coords
        or not valid.ndim
    ):
        return record
    dims = sorted(valid.dims, key=lambda dim: dim == "step")
    stamps = valid.transpose(*dims).values.ravel()
    stale = [name for name, c in record.coords.items() if set(c.dims) & set(dims)]
    joined = record.drop_vars({*stale, "step", "time"}, errors="ignore")
    joined = joined.stack(valid_time=dims, create_index=False).transpose("valid_time", ...)
    joined.encoding = record.encoding
    return joined.assign_coords(valid_time=stamps)


def _merge_experiments(record: xr.DataArray) -> xr.DataArray:
    """Merge final ERA5 (`expver` 1) with the preliminary ERA5T (5), preferring the final."""
    if "expver" not in record.dims:
        return record
    ordered = record.sortby("expver") if "expver" in record.coords else record
    merged = ordered.isel(expver=0, drop=True)
    for later in range(1, ordered.sizes["expver"]):
        merged = merged.fillna(ordered.isel(expver=later, drop=True))
    merged.attrs, merged.encoding = record.attrs, record.encoding
    return merged
