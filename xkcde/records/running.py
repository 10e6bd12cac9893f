"""Recognising ERA5-Land's running totals, whose attributes are those of hourly ERA5."""

import warnings
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xkcde.core.amounts.totals import DAY
from xkcde.core.amounts.values import HIGH_CODE, LOW_CODE, DataWarning
from xkcde.core.jit import Array
from xkcde.records.time.axis import TimeAxis

_STEPS_READ, _CELLS_READ = 750, 400
_ENOUGH_CHANGES = 6


def is_running_total(record: xr.DataArray, dim: Hashable, axis: TimeAxis) -> bool | None:
    """Tell from a few small pieces whether values only rise between midnights; None if too dry."""
    rises = falls = 0
    for steps, piece in _pieces(record, dim):
        days = (axis.seconds[steps] - 1) // DAY
        piece = np.where((piece > LOW_CODE) & (piece < HIGH_CODE), piece, np.nan)
        changes = np.diff(piece, axis=0)[np.diff(days) == 0]
        # Packing makes a level total wobble by a few parts in 65,536 of the file's largest.
        wobble = 1e-3 * np.fmax.reduce(piece, axis=None, initial=0)
        rises += int((changes > wobble).sum())
        falls += int((changes < -wobble).sum())
        if rises + falls >= 100:
            break
    if falls > 0.02 * rises:
        return False
    return True if rises >= _ENOUGH_CHANGES else None


def _pieces(record: xr.DataArray, dim: Hashable) -> Iterator[tuple[slice, Array]]:
    """Yield (step, cell) samples from across the record, each from one chunk in space."""
    cell_dims = [other for other in record.dims if other != dim]
    side = max(int(_CELLS_READ ** (1 / max(len(cell_dims), 1))), 1)
    seen = []
    for share in (0, 0.55, 0.3, 0.8, 0.999):
        start = int(max(record.sizes[dim] - _STEPS_READ + 1, 0) * share)
        part = {dim: slice(start, start + _STEPS_READ)}
        for other in cell_dims:
            sizes = record.variable.chunksizes.get(other, (record.sizes[other],))
            chunk = int(len(sizes) * share)
            first = sum(sizes[:chunk])
            part[other] = slice(first, first + sizes[chunk], max(-(-sizes[chunk] // side), 1))
        if part not in seen:
            seen.append(part)
            piece = record.variable.isel(part).transpose(dim, ...).values
            yield part[dim], piece.reshape(len(piece), -1).astype(float)


def warn_if_running_total(record: xr.DataArray, dim: Hashable, axis: TimeAxis) -> None:
    """Warn where a record that is about to be fitted is no series of amounts. Computes nothing."""
    accumulated = record.attrs.get("GRIB_stepType") == "accum"
    is_forecast = accumulated and "step" in record.dims
    if "kcde_source" in record.attrs or not (is_forecast or 0 < axis.step < DAY):
        return
    if is_forecast or record.chunks is not None:
        is_land_grid = record.attrs.get("GRIB_iDirectionIncrementInDegrees") == 0.1
        running = accumulated and (is_land_grid or record.sizes.get("step", 0) > 18)
    else:
        running = bool(record.size and is_running_total(record, dim, axis))
    if running:
        warnings.warn(
            "This looks like a running total since 00 UTC, as in ERA5-Land, and not like the "
            "amount in each step. Make amounts first, with .kcde.totals('1h') or totals('day').",
            DataWarning,
            stacklevel=2,
        )
