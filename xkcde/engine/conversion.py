"""Cleaning a whole record and converting its units, lazily if it is lazy."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array, float_type
from xkcde.common.checks import refuse, reporting
from xkcde.records.record import Record
from xkcde.records.screen import Screen
from xkcde.records.units import conversion, depth_of, has_fixed_factor, known_units


def cleaned(record: Record) -> Record:
    """Return the record with NaN for its missing values."""
    values = xr.apply_ufunc(
        reporting(functools.partial(_read_as_one_cell, record.screen)),
        record.array.variable,
        dask="parallelized",
        output_dtypes=[float_type(record.array.dtype)],
    )
    array = record.array.copy(deep=False, data=values.data)
    return replace(
        record, array=array, screen=Screen(units=record.units, depth=record.screen.depth)
    )


def _read_as_one_cell(screen: Screen, values: Array) -> Array:
    return screen.read(values.reshape(1, -1)).reshape(values.shape)


def in_units(record: Record, units: str | None, step: int = 0) -> Record:
    """Return the record in other units. `step` is used if it has none of its own."""
    if units is None or record.units is None or units == record.units:
        return record
    factor: Any
    given, wanted, timeline = known_units(record.units), known_units(units), record.timeline
    if (
        given
        and wanted
        and timeline
        and record.step
        and not has_fixed_factor(given, wanted, record.step)
    ):
        by_step = record.use_depths() / wanted.depths(timeline.begin, timeline.end)
        factor = timeline.labelled(by_step).variable
    else:
        factor = np.float64(conversion(record.units, units, record.step or step))
        if given and wanted and given.seconds != wanted.seconds:
            refuse(record.source.refusal)
        if factor == 1:
            return replace(record, units=units)
    # Missing-value codes are masked first, for they could not be recognised afterwards.
    values = (cleaned(record) if timeline else record).array.variable * factor
    screen = Screen(units=units, depth=depth_of(units, record.step))
    array = record.array.copy(deep=False, data=values.data)
    return replace(record, array=array, units=units, screen=screen)
