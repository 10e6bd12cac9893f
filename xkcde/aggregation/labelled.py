"""Summing a record's steps or events into periods or moving windows, lazily if it is lazy."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from xkcde.aggregation.sums import STEP, moving_sums, sum_amounts, sum_increments
from xkcde.common.arrays import NO_ORIGIN, Array, copied_slabs
from xkcde.common.checks import refuse, reporting, warn
from xkcde.engine.apply import Input, Output, map_one
from xkcde.engine.grids import with_grid_mapping
from xkcde.estimator.years import lists_only_wet_steps
from xkcde.records.dates import ALL_MONTHS, DAY, MONTH, TimeAxis, describe_step
from xkcde.records.periods import assign_periods, period_length
from xkcde.records.reading import read_as_given, read_series
from xkcde.records.record import Record, describe_as
from xkcde.records.running import check_are_amounts, check_not_counted
from xkcde.records.screen import Screen
from xkcde.records.sources import IS_VOUCHED
from xkcde.records.timeline import FOR_EVENTS, OFFSET, Timeline, describe_short_leap_years
from xkcde.records.units import parse_units
from xkcde.records.variables import KIND, PRECIPITATION

_MOSTLY_COVERED = 0.97  # a cell with fewer gaps is not looked at for masked dry periods
_MANY_PERIODS = 6  # a chunk with fewer may be no more than a record's ragged end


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

    A record that `is_averaged` gets means.
    """
    timeline, source, array = record.use_dates(), record.source, record.array
    periods, starts, lengths = assign_periods(period, months, timeline, offset)
    is_depth = not record.is_averaged
    if source.name == "events":
        summed = sum_events(record, periods, len(lengths), min_coverage).data
        if as_coverage:
            summed = 1.0 - np.isnan(summed)
    else:
        steps = _steps_of(record, periods, lengths)
        is_ever_covered = as_coverage or _check_coverage(
            record, steps, lengths, min_coverage, period
        )
        task = _Task(
            screen=record.screen,
            noise=source.noise,
            is_running=source.origins is not None,
            unchecked_axis=None if source.is_examined else starts.at(np.empty(0)),
            min_coverage=None if as_coverage else min_coverage,
            may_be_dry=is_ever_covered
            and is_depth
            and timeline.step <= 7 * DAY
            and not record.screen.is_signed,
            n_to_report=min(len(lengths), _MANY_PERIODS) if is_ever_covered else np.inf,
        )
        summed = _sum_steps(task, array, steps, starts.seconds, lengths)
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
        kcde_source_step=describe_step(timeline.step) if timeline.step else "none",
        kcde_source_units=record.stated_units,
    )
    if source.is_given and source.name in ("amount", "rate"):
        attrs[IS_VOUCHED] = "true"
    if record.measurand == PRECIPITATION:
        attrs["standard_name"] = "lwe_thickness_of_precipitation_amount"
    else:
        attrs[KIND] = record.measurand.kind
    dims = ("time", *(dim for dim in array.dims if dim != "time"))
    result = xr.DataArray(summed, array.coords, dims, record.name, attrs)
    result = result.assign_coords(time=_labels(starts, period, offset))
    return with_grid_mapping(result, array).transpose(*array.dims)


def differenced(given: Any, record: Record) -> xr.DataArray:
    """Return the amount in each step of what was read as a running total, in its own units."""
    series = read_series(given, source=record.source.name, units_if_none="mm")
    period = "month" if series.step == MONTH else f"{series.step // 60}min"
    steps = sum_periods(series, period, ALL_MONTHS, 1.0)
    steps = steps.copy(deep=False, data=steps.data / parse_units(series.units or "mm").mm)
    return steps.assign_attrs(units=record.units or "")


def read_record(given: Any, dim: Any = None, **how: Any) -> Record:
    """Do `read_as_given`, with the amount in each step in place of a running total."""
    record = read_as_given(given, dim, **how)
    if record.timeline is None or record.source.origins is None:
        return record
    steps = differenced(given, record)
    pooled = [each for each in record.dims if each in steps.dims and each != "time"]
    return read_as_given(steps, [*pooled, "time"], **how)


def _steps_of(record: Record, periods: Array, lengths: Array) -> Array:
    timeline, origins = record.timeline, record.source.origins
    assert timeline is not None
    steps = np.empty(len(periods), STEP)
    steps["period"], steps["end"] = periods, timeline.end
    steps["seconds"] = timeline.end - timeline.begin.seconds
    steps["origin"] = NO_ORIGIN if origins is None else origins
    if record.is_averaged:
        steps["mm"] = steps["seconds"] / lengths[periods]
    else:
        steps["mm"] = record.use_depths()
    return steps


def _labels(starts: TimeAxis, period: str, offset: int) -> xr.Variable:
    if starts.zone and period_length(period) >= DAY:  # some clocks skip midnight
        starts = TimeAxis(starts.at(starts.seconds - offset).clock // DAY * DAY + offset)
    attrs: dict[str, Any] = {
        "standard_name": "time",
        "long_name": "start of the period",
        "axis": "T",
    }
    if offset and period_length(period) >= DAY:
        attrs[OFFSET] = offset
    # A selection keeps this encoding and `resample` drops it, so a later call can tell them apart.
    encoding = {"calendar": starts.calendar or "proleptic_gregorian"}
    return xr.Variable(["time"], starts.dates(), attrs, encoding)


def _needed(lengths: Array, min_coverage: float) -> Array:
    """Return the seconds of each period that valid steps must cover."""
    return np.maximum(lengths * (min_coverage - 1e-12), 1)


def _check_coverage(
    record: Record, steps: Array, lengths: Array, min_coverage: float, period: str
) -> bool:
    """Warn of what the stamps alone show. Return whether they passed."""
    timeline = record.timeline
    assert timeline is not None
    if min_coverage == 1:
        for month in (2, 12):
            warn(describe_short_leap_years(timeline.stamps, timeline.step, month))
    if record.source.origins is not None:
        return True
    is_guessed = timeline.step_from == "spacing" and timeline.step <= DAY
    if is_guessed and len(timeline.stamps.gaps) > 1 and not timeline.is_regular:
        report = warn if min_coverage == 1 else refuse  # only whole periods are sure
        report(
            f"Each value seems to be the rain of {describe_step(timeline.step)}, but most stamps "
            f"are further apart, so the time between them is missing. {FOR_EVENTS} If some rain "
            "is listed twice, as in an airport's special reports, keep only the routine ones."
        )
        return False
    needed = _needed(lengths, min_coverage)

    def covers_one(some: Array) -> bool:
        seconds = np.bincount(some["period"] + 1, some["seconds"], len(needed) + 1)[1:]
        return bool((seconds >= needed).any())

    # Looking at the start of a long record first nearly always saves looking at the rest.
    if covers_one(steps[:20_000]) or covers_one(steps):
        return True
    warn(
        f"Every total is NaN, for the record's time steps cover no whole period={period!r}. "
        f"Lower min_coverage to accept incomplete totals. {FOR_EVENTS}"
    )
    return False


class _Task(NamedTuple):
    screen: Screen
    noise: float
    is_running: bool
    unchecked_axis: TimeAxis | None  # the calendar, if the values may prove to be running totals
    min_coverage: float | None  # None asks for the coverage, in place of the totals
    may_be_dry: bool  # whether a record that is never dry would be suspect
    n_to_report: float  # a task with so many periods warns if all are NaN


def _sum_steps(
    task: _Task, array: xr.DataArray, steps: Array, starts: Array, lengths: Array
) -> Any:
    summing = reporting(functools.partial(_sum_block, task))
    data = array.variable.transpose("time", ...).data
    if array.chunks is None:
        return summing(data, steps, starts, lengths)
    return _sum_lazily(summing, data, steps, starts, lengths, overlap=task.is_running)


def _sum_block(task: _Task, values: Array, steps: Array, starts: Array, lengths: Array) -> Array:
    screen, noise, is_running, unchecked_axis, min_coverage, *_ = task
    cells = values.reshape(len(values), values[:1].size)
    if unchecked_axis:
        check_are_amounts(cells, unchecked_axis.at(steps["end"]), screen)
    with screen.inspecting(len(steps)) as clean:
        if is_running:
            how = noise, screen.is_signed, min_coverage is not None and min_coverage < 1
            summed, covered = sum_increments(cells, steps, starts, clean, *how)
        else:
            summed, covered = sum_amounts(cells, steps, len(starts), clean, noise, screen.is_signed)
    fractions = covered.sum(axis=0) / lengths.sum()
    has_gaps = np.flatnonzero((fractions > 0) & (fractions < _MOSTLY_COVERED))
    is_masked = np.zeros(len(fractions), bool)
    if task.may_be_dry and not is_running and len(has_gaps):
        is_consecutive = np.diff(steps["end"]) <= 1.5 * steps["seconds"][1:]
        gappy = screen.mask_codes(cells[:, has_gaps])
        is_masked[has_gaps] = lists_only_wet_steps(gappy, is_consecutive)
        covered[:, is_masked] = 0
    if min_coverage is None:
        return np.minimum(covered / lengths[:, None], 1).reshape(len(starts), *values.shape[1:])
    is_short = covered < _needed(lengths, min_coverage)[:, None]
    summed[is_short] = np.nan
    if is_masked.any():
        warn(
            "Some cells are NaN, for they are never dry and often missing. If their dry periods "
            f"were masked, use .fillna(0). {FOR_EVENTS}"
        )
    elif len(is_short) >= task.n_to_report and is_short.all() and covered.any():
        warn(
            "Every total is NaN, at least in some cells and years, for each period has missing "
            "values. Lower min_coverage to accept incomplete totals."
        )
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


def sum_events(record: Record, periods: Array, n_periods: int, min_coverage: float) -> xr.Variable:
    """Return the totals by (time, *cells). `periods` holds each event's number, or −1 for none."""
    depths = record.use_depths()
    task = functools.partial(_task, record.screen, depths, periods, n_periods, min_coverage)
    inputs = {"events": Input(record.array.variable, ["time"])}
    summed = map_one(task, inputs, Output("totals", {}, {"time": n_periods}))
    return summed.variable.transpose("time", ...)


def _task(
    screen: Screen,
    depths: Array,
    periods: Array,
    n_periods: int,
    min_coverage: float,
    events: Array,
) -> Array:
    """A cell's log runs from its first value to its last. Within it, a missing value counts."""
    totals = np.full((len(events), n_periods), np.nan)
    for amounts, own_totals in zip(screen.read(events) * depths, totals, strict=True):
        check_not_counted(amounts)
        known = np.flatnonzero(~np.isnan(amounts))
        if len(known) == 0:
            continue
        log = np.arange(known[0], known[-1] + 1)
        log = log[periods[log] >= 0]
        if len(log) == 0:
            continue
        n_listed = np.bincount(periods[log], minlength=n_periods)
        n_known = np.bincount(periods[log], ~np.isnan(amounts[log]), n_periods)
        sums = np.bincount(periods[log], np.nan_to_num(amounts[log]), n_periods)
        is_short = (n_known < min_coverage * n_listed) | ((n_known == 0) & (n_listed > 0))
        span = slice(periods[log[0]], periods[log[-1]] + 1)
        own_totals[span] = np.where(is_short, np.nan, sums)[span]
    return totals


def sums_over(record: Record, length: int) -> xr.Variable:
    """Return the sum over `length` steps up to each, or NaN if one of them is missing or absent."""
    timeline, dim = _in_order(record)
    values, seconds = record.array.variable, timeline.begin.seconds
    if length == 1:
        return values
    steps_spanned = np.rint((seconds - np.roll(seconds, length - 1)) / max(timeline.step, 1))
    is_whole = steps_spanned < length + length // 100  # the slack is for months' unequal lengths
    least = -np.inf if record.screen.is_signed else 0.0
    task = functools.partial(_sums_block, length, least, is_whole)
    return along_time(task, values, dim, np.float64)


def checked_as_sums(record: Record, length: int) -> xr.DataArray:
    """Return the values, whose tasks raise if they cannot be sums of so many steps."""
    array = record.array
    if length < 2 or not (record.timeline and record.timeline.is_regular):
        return array
    checked = along_time(_check_are_sums, array.variable, _in_order(record)[1], array.dtype)
    return array.copy(deep=False, data=checked.data)


def along_time(
    function: Callable[..., Array], values: xr.Variable, dim: Hashable, dtype: DTypeLike
) -> xr.Variable:
    """Apply a function that takes and returns (cell, step) `values`."""
    output = Output("values", {}, {dim: values.sizes[dim]}, dtype)
    result = map_one(function, {"values": Input(values, [dim])}, output)
    return result.variable.transpose(*values.dims)


def _in_order(record: Record) -> tuple[Timeline, Hashable]:
    timeline = record.timeline
    if not (timeline and len(timeline.sizes) == 1 and timeline.stamps.is_rising):
        raise ValueError(
            "Sums over a duration need one time dimension whose dates rise. Sort the record, or "
            "make .kcde.totals() of it."
        )
    return timeline, next(iter(timeline.sizes))


def _sums_block(length: int, least: float, is_whole: Array, values: Array) -> Array:
    sums = np.empty(values.shape)
    for rows, slab in copied_slabs(values, np.float64):
        sums[rows] = moving_sums(slab, length, least)
    sums[:, ~is_whole] = np.nan
    return sums


def _check_are_sums(values: Array) -> Array:
    is_dry = values <= 0
    if (is_dry[:, :-2] & (values[:, 1:-1] > 0) & is_dry[:, 2:]).any():
        raise ValueError(
            "With a duration, each amount is taken as a depth over all of it, and these are not, "
            "for some wet steps stand alone. Pass record.rolling(time=n).sum(), or call "
            "record.kcde.return_period(duration=...) with no amount."
        )
    return values
