"""Exact fits, in which each task gets the whole record of its cells."""

import functools
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array, as_rows, strips
from xkcde.core.distribution.cells import CELL, Fits, Method, with_group_codes
from xkcde.core.fitting.block_fit import Sampling, fit_block
from xkcde.engine.apply import Input, Output, map_cells
from xkcde.fits.integrity import fit_checksums, record_checksums
from xkcde.fits.plan import Plan
from xkcde.records.covariates import COVARIATE_STEP, Covariate
from xkcde.records.record import BlockReader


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
    return map_cells(functools.partial(_fit_task, task), inputs, outputs)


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


def _fit_task(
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
