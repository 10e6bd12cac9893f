"""Summing a log of events, such as a gauge's tips or a list of wet days, into periods."""

import functools

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.engine.apply import Input, Output, map_one
from xkcde.records.record import Record
from xkcde.records.values.running import check_not_counted
from xkcde.records.values.screen import Screen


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
