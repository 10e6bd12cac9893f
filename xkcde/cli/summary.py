"""What `xkcde info` says of a record."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from xkcde.common.checks import warn
from xkcde.engine.conversion import cleaned
from xkcde.records.dates import describe_step
from xkcde.records.reading import read_points, read_series
from xkcde.records.record import Record
from xkcde.records.units import known_units
from xkcde.records.variables import PRECIPITATION, Measurand

_STAMPS = {
    "start": "each stamp begins its step",
    "middle": "each stamp is the middle of its step",
    "end": "each stamp ends its step",
    "bounds": "the file's time bounds give each step",
}
_SOURCES = {
    "amount": "the amount in each step",
    "rate": "a rate",
    "running": "a running total",
    "events": "events, with dry time between them",
    "era5": "ERA5's amount in each hour",
    "era5-land": "ERA5-Land's total since 00 UTC",
    "era5-monthly": "ERA5's monthly mean per day",
}


def summary_of(array: xr.DataArray, how: Mapping[str, Any], compute: Callable[[Any], Any]) -> str:
    """Return how `totals` would read a record, with the arguments `how`."""
    try:
        record = read_series(array, is_signed=Measurand.of(array) != PRECIPITATION, **how)
        record.use_dates()
    except ValueError as error:
        warn(f"No totals can be made of this. {error}")
        record = read_points(array, (), (), are_amounts=True)
    sizes = {dim: record.array.sizes[dim] for dim in record.cell_dims}
    shape = ", ".join(f"{dim}: {size}" for dim, size in sizes.items())
    units = record.stated_units or "none"
    if known_units(record.units):
        units += f", read as {_SOURCES.get(record.source.name, record.source.name)}"
    lines = {
        "Variable": ", ".join(filter(None, [str(array.name), array.attrs.get("long_name")])),
        "Units": units,
        **_times_of(record),
        "Cells": f"{math.prod(sizes.values()):,} ({shape})" if sizes else "1",
        "Gaps": _gaps_in(record, compute),
        "Comment": array.attrs.get("comment"),
    }
    return "\n".join(f"{name + ':':<10}{text}" for name, text in lines.items() if text)


def _times_of(record: Record) -> dict[str, str]:
    timeline = record.timeline
    if timeline is None:
        return {"Step": "no dates"}
    stamps, step = timeline.stamps.distinct, timeline.step
    calendar = f", on the calendar {stamps.calendar}" if stamps.calendar else ""
    return {
        "Step": f"{describe_step(step)}; {_STAMPS[timeline.stamp]}" if step else "irregular",
        "Span": f"{stamps.name(0)} to {stamps.name(-1)}, {len(timeline.end):,} steps{calendar}",
    }


def _gaps_in(record: Record, compute: Callable[[Any], Any]) -> str:
    missing = compute(cleaned(record).array.isnull().mean(record.dims))
    gaps = [f"{float(missing.mean()):.1%} of the values are missing"]
    if n_empty := int((missing == 1).sum()):
        gaps.append(f"{n_empty:,} cells have none")
    if record.timeline and record.step:
        steps_apart = (record.timeline.stamps.gaps / record.step).round()
        if n_absent := int((steps_apart - 1).clip(0).sum()):
            gaps.append(f"{n_absent:,} steps have no stamp")
    return "; ".join(gaps)
