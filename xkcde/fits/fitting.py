"""From a plan to its fit: an exact one from whole records, or a compact one chunk by chunk."""

import functools
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array, as_contiguous, as_rows, float_type, strips
from xkcde.engine.apply import Input, Output, map_cells, map_one
from xkcde.engine.chunks import BYTE, fold_steps
from xkcde.engine.conversion import cleaned
from xkcde.engine.grids import grid_of
from xkcde.estimator.cells import CELL, Fits, Method, with_group_codes
from xkcde.estimator.fitting import Sampling, fit_block
from xkcde.estimator.reconstruction import (
    count_sketched_years,
    fit_sketches,
    saved_variables,
    sketches_of,
)
from xkcde.estimator.sketch import (
    SKETCH,
    UPDATE_FIELDS,
    StepDates,
    add_records,
    merged,
    new_sketches,
)
from xkcde.estimator.years import Calendar
from xkcde.fits.integrity import fit_checksums, record_checksums
from xkcde.fits.plan import Plan
from xkcde.fits.saved import FitReader, SavedFit
from xkcde.fits.schema import RECORD_TIME, as_saved, fitted_outputs
from xkcde.records.covariates import COVARIATE_STEP, Covariate
from xkcde.records.dates import TimeAxis
from xkcde.records.record import BlockReader, describe_as


def make_fit(
    plan: Plan, *, keep_record: bool = False, earlier: SavedFit | None = None
) -> xr.Dataset:
    """Return the fit of a record that has been read. A compact one may add to an `earlier`."""
    stored = _stored_record(plan) if keep_record and plan.record.timeline else {}
    outputs = fitted_outputs(plan) + [each for each in stored.values() if isinstance(each, Output)]
    fitted = map_fit(plan, outputs, earlier)
    at_hand = {name: each for name, each in stored.items() if isinstance(each, xr.Variable)}
    return as_saved(plan, fitted.assign(at_hand))


def map_fit(plan: Plan, outputs: Sequence[Output], earlier: SavedFit | None = None) -> xr.Dataset:
    """Fit every cell, and return the variables that `outputs` describe."""
    if plan.method.compact:
        return map_compact_fit(plan, outputs, earlier)
    return map_exact_fit(plan, outputs)


def _stored_record(plan: Plan) -> dict[str, Output | xr.Variable]:
    """Return the record and any covariate, or the outputs by which the fit's tasks return them."""
    record, covariate, steps = plan.record, plan.covariate, {RECORD_TIME: len(plan.chronology)}
    attrs = describe_as("The record that was fitted", record.units)
    checksum = Output("record_checksum", describe_as("Checksum of the record", None), {}, np.int32)
    if plan.method.compact:
        record.check_has_cells("Keeping the record of a compact fit")
        values = cleaned(record.already_reported()).array.variable.stack({RECORD_TIME: record.dims})
        in_order = values.isel({RECORD_TIME: plan.chronology})
        kept = xr.Variable(in_order.dims, in_order.data, attrs)
        found = map_one(record_checksums, {"record": Input(kept, [RECORD_TIME])}, checksum)
        return {"record": kept, "record_checksum": found.variable}
    stored: dict[str, Output | xr.Variable] = {"record_checksum": checksum}
    stored["record"] = Output("record", attrs, steps, float_type(record.array.dtype))
    attrs = describe_as("The covariate of the record", None)
    if covariate and covariate.array.ndim > 1:
        stored["record_covariate"] = Output("record_covariate", attrs, steps)
    elif covariate:
        shared = covariate.array.variable[plan.per_step(covariate.positions)[plan.chronology]]
        stored["record_covariate"] = xr.Variable([RECORD_TIME], shared.data, attrs)
    return stored


class FitTask(NamedTuple):
    """All that a task needs of the plan. It holds none of the record's values."""

    reader: BlockReader
    sampling: Sampling
    method: Method
    outputs: Collection[Hashable]
    chronology: Array | None  # the steps of the record that the fit stores
    covariate_positions: Array | None  # where each step lies in the covariate

    @classmethod
    def of(cls, plan: Plan, outputs: Collection[Hashable], positions: Array | None = None) -> Self:
        """Return the task that finds the variables of these names, and spares other work."""
        calendars = plan.calendars if "n_years" in outputs else None
        chronology = plan.chronology if "record" in outputs else None
        sampling = Sampling(plan.group_steps, calendars, plan.timing)
        return cls(plan.record.reader, sampling, plan.method, outputs, chronology, positions)


def map_exact_fit(plan: Plan, outputs: Sequence[Output]) -> xr.Dataset:
    """Fit every cell, and return the variables that `outputs` describe."""
    inputs, positions = plan.inputs(), None
    if plan.covariate:
        inputs["covariate"], positions = _covariate_input(plan, plan.covariate)
    task = FitTask.of(plan, [output.name for output in outputs], positions)
    return map_cells(functools.partial(_exact_task, task), inputs, outputs)


def fit_strips(
    task: FitTask, record: Array, bandwidths: Array | None = None
) -> Iterator[tuple[slice, Fits]]:
    """Yield the rows of one strip of cells after another, with their fits."""
    records = as_rows(record)
    with task.reader.inspecting(records) as clean:
        for rows in strips(*records.shape):
            given = None if bandwidths is None else as_rows(bandwidths)[rows]
            fits = fit_block(records[rows], task.sampling, task.method, given, clean=clean)
            yield rows, fits._replace(cells=with_group_codes(fits.cells))


def _covariate_input(plan: Plan, covariate: Covariate) -> tuple[Input, Array]:
    """Return the covariate, and where each step lies in it once its core dimensions are joined."""
    record, array = plan.record, covariate.array
    assert record.timeline is not None
    pooled = [dim for dim in record.dims if dim not in record.timeline.sizes]
    if not set(pooled) & set(array.dims):
        return Input(array, [COVARIATE_STEP]), plan.per_step(covariate.positions)
    array = array.expand_dims({d: record.array.sizes[d] for d in pooled if d not in array.dims})
    members = np.arange(len(plan.step_groups)) // len(covariate.positions)
    positions = plan.per_step(covariate.positions) + members * array.sizes[COVARIATE_STEP]
    return Input(array, [*pooled, COVARIATE_STEP]), positions


def _exact_task(
    task: FitTask, record: Array, bandwidths: Array | None = None, covariate: Array | None = None
) -> dict[Any, Array]:
    records = as_rows(record)
    covariates = None
    if covariate is not None:
        covariates = functools.partial(_at_steps, as_rows(covariate), task.covariate_positions)
    with task.reader.inspecting(records) as clean:
        fits = fit_block(
            records,
            task.sampling,
            task.method,
            None if bandwidths is None else as_rows(bandwidths),
            keep_values="wet_values" in task.outputs,
            clean=clean,
            covariates=covariates,
        )
    results = {name: fits.cells[name].copy() for name in CELL.names or () if name in task.outputs}
    results["wet_values"] = fits.values
    if "checksum" in task.outputs:
        results["checksum"] = fit_checksums(results, fits.cells)
    if task.chronology is not None:
        results["record"] = task.reader.screen.mask_quietly(records.take(task.chronology, axis=1))
        results["record_checksum"] = record_checksums(results["record"])
    if covariates and "record_covariate" in task.outputs:
        every_step = np.broadcast_to(covariates(slice(None)), records.shape)
        results["record_covariate"] = every_step[:, task.chronology]
    return results


def _at_steps(covariates: Array, positions: Any, rows: slice) -> Array:
    """Return the covariate of some rows at every step, or one row if all cells share it."""
    is_shared = covariates.strides[0] == 0
    return np.take(covariates[:1] if is_shared else covariates[rows], positions, axis=1)


class _CompactTask(NamedTuple):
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
    task = _CompactTask(
        method=plan.method,
        calendars=calendars,
        axis=timeline.begin.at(np.empty(0)) if timeline else None,
        n_members=len(plan.step_groups) // len(timeline.end) if timeline else 1,
        earlier=earlier.reader if earlier else None,
        outputs=[output.name for output in outputs],
    )
    return map_cells(functools.partial(_compact_task, task), inputs, outputs)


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


def _compact_task(
    task: _CompactTask,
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
