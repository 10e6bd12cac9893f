"""Compact fits: made in one pass over the record's chunks, and open to later steps."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array, as_contiguous
from xkcde.core.distribution.method import Method
from xkcde.core.sketch.accumulation import When, add_records, merged
from xkcde.core.sketch.bins import SUMMARY, new_summaries
from xkcde.core.sketch.reconstruction import Samples
from xkcde.core.sketch.sketch_fit import Year, fit_summaries, summaries_of
from xkcde.engine.apply import Input, Output, map_cells
from xkcde.engine.folding import BYTE, fold_steps
from xkcde.engine.grids import grid_of
from xkcde.fits.plan import Plan
from xkcde.fits.saved_fit import Packing, SavedFit
from xkcde.fits.schema import FOR_UPDATES
from xkcde.records.record import BlockReader
from xkcde.records.time.seasons import month_bits


class _Task(NamedTuple):
    method: Method
    year: Year
    earlier: Packing | None
    has_bandwidths: bool
    names: list[str]


def map_compact_fit(
    plan: Plan, given: Sequence[Input], outputs: Sequence[Output], earlier: SavedFit | None
) -> xr.Dataset:
    """Summarise the record, with the steps of any `earlier` fit, and fit the summaries."""
    record = plan.record
    fold = functools.partial(_add_block, record.reader, _when(plan), plan.method, len(plan.labels))
    n_bytes = len(plan.labels) * SUMMARY.itemsize
    summaries = fold_steps(fold, record.array.variable, record.dims, n_bytes)
    summaries.attrs, summaries.encoding = record.array.attrs, record.array.encoding
    grid = grid_of(record.array, record.dims)
    inputs = [Input(xr.DataArray(summaries, grid.coords), [BYTE]), *given]
    inputs[0].array.encoding = record.array.encoding
    if earlier:
        inputs += earlier.inputs(together=True)
        inputs += [earlier.input(name, together=True) for name in FOR_UPDATES]
    names = [str(output.name) for output in outputs]
    year = _year(plan, earlier)
    task = _Task(plan.method, year, earlier.packing if earlier else None, bool(given), names)
    return map_cells(functools.partial(_fit_block, task), inputs, outputs)


def _when(plan: Plan) -> When:
    timeline, groups = plan.record.timeline, plan.step_groups
    if timeline is None:
        return When(groups, np.zeros_like(groups), np.zeros_like(groups))
    months = np.zeros_like(groups)
    for calendar in plan.calendars or ():
        months[calendar.columns] = calendar.slots // 31
    return When(groups, months, plan.per_step(timeline.begin.seconds))


def _year(plan: Plan, earlier: SavedFit | None) -> Year:
    bits = np.array([month_bits(months) for months in plan.labels.values()])
    calendars = plan.calendars
    if not calendars:
        return Year(np.full(12, np.nan), bits, False, False)
    if earlier:
        rates = np.asarray(earlier.dataset.attrs["periods_by_month"], float)
    else:
        rates = plan.periods_by_month
    return Year(rates, bits, calendars[0].is_seasonal, calendars[0].may_be_dry)


def _add_block(
    reader: BlockReader,
    when: When,
    method: Method,
    n_groups: int,
    so_far: Array | None,
    rows: Array,
    steps: Array,
) -> Array:
    summaries = new_summaries((len(rows), n_groups)) if so_far is None else so_far.view(SUMMARY)
    if len(steps):
        own = When(*(each[steps] for each in when))
        with reader.for_steps(steps).inspecting(rows) as clean:
            summaries = add_records(summaries, rows, own, method.threshold, clean)
    return summaries.view(np.uint8)


def _fit_block(task: _Task, summary_bytes: Array, *others: Array) -> list[Array]:
    summaries = as_contiguous(summary_bytes, np.uint8).view(SUMMARY)
    given = others[0].reshape(len(summaries), -1) if task.has_bandwidths else None
    if task.earlier:
        fits, rest = task.earlier.unpack(others[task.has_bandwidths :])
        assert isinstance(fits.values, Samples)
        shape = summaries.shape
        valid_by_month, first, last = (each.reshape(*shape, -1) for each in rest)
        if (fits.cells["n_valid"] > np.nansum(valid_by_month, axis=2)).any():
            raise ValueError("Only compact fits can be updated, and this one was joined to others.")
        before = summaries_of(fits.values, valid_by_month, first[..., 0], last[..., 0])
        if (summaries["first_seconds"].min(axis=1) <= before["last_seconds"].max(axis=1)).any():
            raise already_seen()
        summaries = merged(before, summaries)
    samples = fit_summaries(summaries, task.method, task.year, given)
    ends = {name: summaries[name] for name in ("first_seconds", "last_seconds")}
    results = {
        "wet_values": samples.largest,
        "smallest_values": samples.smallest,
        "wet_counts": samples.counts,
        "valid_by_month": summaries["valid_by_month"],
        **{name: np.where(np.isinf(seconds), np.nan, seconds) for name, seconds in ends.items()},
    }
    return [(results[n] if n in results else samples.cells[n]).copy() for n in task.names]


def already_seen() -> ValueError:
    """Return the error for an update that is not later than its fit."""
    return ValueError(
        "The fit has already seen steps as late as some of these, which would count twice. Select "
        "the later ones, as in record.sel(time=slice('2024', None)), or fit the whole record again."
    )
