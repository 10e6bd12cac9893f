"""Summing a record's steps into periods, in memory or a chunk at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn
from xkcde.core.series.period_sums import NO_ORIGIN, STEP, sum_amounts, sum_increments
from xkcde.engine.blocks import reporting
from xkcde.engine.results import with_grid_mapping
from xkcde.records.attributes import describe_as
from xkcde.records.measurand import PRECIPITATION
from xkcde.records.record import Record
from xkcde.records.time.axis import DAY, TimeAxis
from xkcde.records.time.faults import describe_short_leap_years
from xkcde.records.time.periods import assign_periods, period_length
from xkcde.records.time.steps import describe_step
from xkcde.records.values.running import warn_if_running
from xkcde.records.values.screen import Screen
from xkcde.records.values.units import known_units


def sum_periods(
    record: Record,
    period: str,
    months: tuple[int, ...],
    min_coverage: float,
    *,
    offset: int = 0,
    as_coverage: bool = False,
) -> xr.DataArray:
    """Return the `totals` of a record from `read_series`, or the coverage of each period.

    What is no depth of water is averaged.
    """
    timeline, source, array = record.use_dates(), record.source, record.array
    steps = np.empty(len(timeline.end), STEP)
    steps["period"], starts, lengths = assign_periods(period, months, timeline, offset)
    steps["seconds"], steps["end"] = timeline.end - timeline.begin.seconds, timeline.end
    is_depth = known_units(record.units) is not None
    steps["mm"] = record.use_depths() if is_depth else steps["seconds"] / lengths[steps["period"]]
    steps["origin"] = NO_ORIGIN if source.origins is None else source.origins
    is_running = source.origins is not None
    if min_coverage == 1:
        for month in (2, 12):
            warn(describe_short_leap_years(timeline.stamps, timeline.step, month))
    if not is_running:
        _warn_if_never_covered(steps, _needed(lengths, min_coverage), period)

    task = _Task(
        screen=record.screen,
        noise=source.noise,
        is_running=is_running,
        unchecked_axis=None if source.is_examined else starts.at(np.empty(0)),
        min_coverage=None if as_coverage else min_coverage,
    )
    summing = reporting(functools.partial(_sum_block, task))
    data = array.variable.transpose("time", ...).data
    if array.chunks is None:
        summed = summing(data, steps, starts.seconds, lengths)
    else:
        summed = _sum_lazily(summing, data, steps, starts.seconds, lengths, overlap=is_running)
    attrs = describe_as(
        f"{record.measurand.long_name} total ({period})"
        if is_depth
        else record.measurand.long_name,
        "mm" if is_depth else record.units,
        cell_methods="time: sum" if is_depth else "time: mean",
        kcde_period=period,
        kcde_season=" ".join(map(str, months)),
        kcde_min_coverage=float(min_coverage),
        kcde_source=source.name,
        kcde_source_stamp=timeline.stamp,
        kcde_source_step=describe_step(timeline.step),
        kcde_source_units=record.stated_units,
    )
    if record.measurand == PRECIPITATION:
        attrs["standard_name"] = "lwe_thickness_of_precipitation_amount"
    dims = ("time", *(dim for dim in array.dims if dim != "time"))
    result = xr.DataArray(summed, array.coords, dims, record.name, attrs)
    result = result.assign_coords(time=_labels(starts, period, offset))
    return with_grid_mapping(result, array).transpose(*array.dims)


def _labels(starts: TimeAxis, period: str, offset: int) -> xr.Variable:
    if starts.zone and period_length(period) >= DAY:  # some clocks skip midnight
        starts = TimeAxis(starts.at(starts.seconds - offset).clock // DAY * DAY + offset)
    attrs = {"standard_name": "time", "long_name": "start of the period", "axis": "T"}
    # A selection keeps this encoding and `resample` drops it, so a later call can tell them apart.
    encoding = {"calendar": starts.calendar or "proleptic_gregorian"}
    return xr.Variable(["time"], starts.dates(), attrs, encoding)


def _needed(lengths: Array, min_coverage: float) -> Array:
    """Return the seconds of each period that valid steps must cover."""
    return np.maximum(lengths * (min_coverage - 1e-12), 1)


def _warn_if_never_covered(steps: Array, needed: Array, period: str) -> None:
    def covers_one(some: Array) -> bool:
        seconds = np.bincount(some["period"] + 1, some["seconds"], len(needed) + 1)[1:]
        return bool((seconds >= needed).any())

    # Looking at the start of a long record first nearly always saves looking at the rest.
    if not (covers_one(steps[:20_000]) or covers_one(steps)):
        warn(
            f"Every total is NaN, for the record's time steps cover no whole period={period!r}. "
            "Lower min_coverage to accept incomplete totals."
        )


class _Task(NamedTuple):
    screen: Screen
    noise: float
    is_running: bool
    unchecked_axis: TimeAxis | None  # the calendar, if the values may prove to be running totals
    min_coverage: float | None  # None asks for the coverage, in place of the totals


def _sum_block(task: _Task, values: Array, steps: Array, starts: Array, lengths: Array) -> Array:
    screen, noise, is_running, unchecked_axis, min_coverage = task
    cells = values.reshape(len(values), values[:1].size)
    with screen.inspecting(len(steps)) as clean:
        if is_running:
            summed, covered = sum_increments(cells, steps, starts, clean, noise)
        else:
            summed, covered = sum_amounts(cells, steps, len(starts), clean, noise, screen.is_signed)
    if unchecked_axis:
        warn_if_running(cells, unchecked_axis.at(steps["end"]), screen)
    if min_coverage is None:
        summed = np.minimum(covered / lengths[:, None], 1)
    else:
        summed[covered < _needed(lengths, min_coverage)[:, None]] = np.nan
    return summed.reshape(len(starts), *values.shape[1:])


def _sum_lazily(
    summing: Callable[..., Array],
    data: Any,
    steps: Array,
    starts: Array,
    lengths: Array,
    *,
    overlap: bool,
) -> Any:
    """Move each chunk's edge to the next start of a period, so that a chunk is one task.

    With `overlap`, each task also gets the step before its first, which belongs to no period.
    """
    import dask.array

    latest = np.maximum.accumulate(steps["period"])
    may_cut = (np.diff(latest) > 0) & (latest[:-1] >= 0)
    possible_cuts = np.append(np.flatnonzero(may_cut) + 1, len(steps))
    cuts = np.unique(
        np.append(0, possible_cuts[np.searchsorted(possible_cuts, np.cumsum(data.chunks[0]))])
    )
    step_chunks = tuple(np.diff(cuts).tolist())
    firsts = np.concatenate([[0], latest[cuts[1:-1]], [len(starts)]])
    period_chunks = tuple(np.diff(firsts).tolist())

    # If long periods have made the chunks much longer, split the cells to keep them small.
    grown = max(step_chunks) > 2 * max(data.chunks[0])
    data = data.rechunk((step_chunks, *(["auto"] * (data.ndim - 1) if grown else data.chunks[1:])))
    own_first = np.repeat(firsts[:-1], step_chunks)
    steps["period"] = np.where(steps["period"] < 0, -1, steps["period"] - own_first)
    if overlap:
        before = steps[cuts[1:-1] - 1]
        before["period"] = -1
        steps = np.insert(steps, cuts[1:-1], before)
        data = dask.array.overlap.overlap(data, {0: (1, 0)}, "none")
    axes = tuple(range(data.ndim))
    return dask.array.blockwise(
        summing,
        axes,
        *(data, axes),
        *(dask.array.from_array(steps, data.chunks[:1]), axes[:1]),
        *(dask.array.from_array(starts, (period_chunks,)), axes[:1]),
        *(dask.array.from_array(lengths, (period_chunks,)), axes[:1]),
        adjust_chunks={0: period_chunks},
        align_arrays=False,
        meta=np.empty((0,) * data.ndim),
        token="totals",
    )
