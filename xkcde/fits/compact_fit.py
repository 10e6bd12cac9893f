"""Compact fits, which are made in one pass over the record's chunks and can take later steps."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array, as_contiguous, as_rows
from xkcde.core.distribution.cells import CELL, Method
from xkcde.core.series.coverage import Calendar
from xkcde.core.sketch.accumulation import StepDates, add_records, merged
from xkcde.core.sketch.bins import SKETCH, UPDATE_FIELDS, new_sketches
from xkcde.core.sketch.sketch_fit import (
    count_sketched_years,
    fit_sketches,
    saved_variables,
    sketches_of,
)
from xkcde.engine.apply import Input, Output, map_cells
from xkcde.engine.folding import BYTE, fold_steps
from xkcde.engine.grids import grid_of
from xkcde.fits.integrity import fit_checksums
from xkcde.fits.plan import Plan
from xkcde.fits.saved_fit import FitReader, SavedFit
from xkcde.records.record import BlockReader
from xkcde.records.time.axis import TimeAxis


class _Task(NamedTuple):
    method: Method
    calendars: Sequence[Calendar]
    axis: TimeAxis | None  # with no instants: it only tells the calendar
    n_members: int
    earlier: FitReader | None
    outputs: list[Any]


def map_compact_fit(plan: Plan, outputs: Sequence[Output], earlier: SavedFit | None) -> xr.Dataset:
    """Sketch the record, add the sketches of any `earlier` fit, and fit them."""
    record, n_groups = plan.record, len(plan.labels)
    fold = functools.partial(_add_block, record.reader, _step_dates(plan), plan.method, n_groups)
    sketches = fold_steps(fold, record.array.variable, record.dims, n_groups * SKETCH.itemsize)
    labelled = xr.DataArray(sketches, grid_of(record.array, record.dims).coords)
    labelled.attrs, labelled.encoding = record.array.attrs, record.array.encoding
    inputs = {"sketch_bytes": Input(labelled, [BYTE]), **plan.inputs()}
    del inputs["record"]
    if earlier:
        inputs["earlier"] = earlier.input(extra=[field.name for field in UPDATE_FIELDS])
    timeline, calendars = record.timeline, plan.calendars or []
    if earlier:  # a few later steps may not show how many a month has
        rates = np.asarray(earlier.dataset.attrs["periods_by_month"], float)
        calendars = [calendar._replace(month_rates=rates) for calendar in calendars]
    task = _Task(
        method=plan.method,
        calendars=calendars,
        axis=timeline.begin.at(np.empty(0)) if timeline else None,
        n_members=len(plan.step_groups) // len(timeline.end) if timeline else 1,
        earlier=earlier.reader if earlier else None,
        outputs=[output.name for output in outputs],
    )
    return map_cells(functools.partial(_fit_task, task), inputs, outputs)


def _step_dates(plan: Plan) -> StepDates:
    timeline, groups = plan.record.timeline, plan.step_groups
    slots, is_consecutive = np.zeros(len(groups), np.int16), np.ones(len(groups), bool)
    for calendar in plan.calendars or ():
        slots[calendar.columns], is_consecutive[calendar.columns] = (
            calendar.slots,
            calendar.is_consecutive,
        )
    seconds = plan.per_step(timeline.begin.seconds) if timeline else np.zeros_like(groups)
    return StepDates(groups, slots, seconds, is_consecutive)


def _add_block(
    reader: BlockReader,
    dates: StepDates,
    method: Method,
    n_groups: int,
    so_far: Array | None,
    rows: Array,
    steps: Array,
) -> Array:
    sketches = new_sketches((len(rows), n_groups)) if so_far is None else so_far.view(SKETCH)
    if len(steps):
        own = StepDates(*(each[steps] for each in dates))
        with reader.for_steps(steps).inspecting(rows) as clean:
            sketches = add_records(sketches, rows, own, method.threshold, clean)
    return sketches.view(np.uint8)


def _fit_task(
    task: _Task,
    sketch_bytes: Array,
    bandwidths: Array | None = None,
    earlier: Mapping[str, Array] | None = None,
) -> dict[Hashable, Array]:
    sketches = as_contiguous(sketch_bytes, np.uint8).view(SKETCH)
    if task.earlier and earlier:
        before = sketches_of(task.earlier.unpack(earlier).values, earlier)
        if (sketches["first_seconds"].min(axis=1) <= before["last_seconds"].max(axis=1)).any():
            raise already_seen()
        sketches = merged(before, sketches)
    given = None if bandwidths is None else as_rows(bandwidths)
    samples = fit_sketches(sketches, task.method, given)
    if task.axis:
        n_calendar_years = task.n_members * _years_spanned(sketches, task.axis)
        count_sketched_years(sketches, n_calendar_years, task.calendars, samples.cells)
    saved: dict[Any, Array] = saved_variables(samples, sketches)
    saved |= {name: samples.cells[name] for name in task.outputs if name in (CELL.names or ())}
    saved["checksum"] = fit_checksums(saved, samples.cells)
    return {name: saved[name].copy() for name in task.outputs}


def _years_spanned(sketches: Array, axis: TimeAxis) -> Array:
    """Count the calendar years from each sketch's first value to its last."""
    ends = np.stack([sketches["first_seconds"], sketches["last_seconds"]])
    seconds = np.append(np.where(np.isfinite(ends), ends, 0), 0)
    first, last = axis.at(seconds).years[:-1].reshape(ends.shape)
    return last - first + 1


def already_seen() -> ValueError:
    """Return the error for an update that is not later than its fit."""
    return ValueError(
        "The fit has already seen steps as late as some of these, which would count twice. Select "
        "the later ones, as in record.sel(time=slice('2024', None)), or fit the whole record again."
    )
