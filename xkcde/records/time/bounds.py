"""CF time bounds: the intervals that a Dataset declares."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.records.time.axis import DAY, MONTH, YEAR, TimeAxis
from xkcde.records.time.coordinates import holds_dates
from xkcde.records.time.steps import find_step, same_step

# Bounds are attached to a variable as these two coordinates, so that sorting keeps them aligned.
_FIRST, _LAST = "kcde_first_bound", "kcde_last_bound"
_EDGES = {"start": "start", "begin": "start", "beginning": "start", "end": "end", "stop": "end"}


class Bounds(NamedTuple):
    """Where each value's interval begins and ends."""

    begin: TimeAxis
    end: Array

    @property
    def are_running(self) -> bool:
        """Whether many intervals begin where the one before did, as those of a running total do."""
        goes_on = (np.diff(self.begin.seconds) == 0) & (np.diff(self.end) > 0)
        return bool(goes_on.sum() > 0.3 * len(self.end))

    @property
    def step(self) -> int:
        """The usual seconds in an interval; for a running total, between its values."""
        if self.are_running:
            return find_step(self.begin.at(self.end))
        length, step = int(np.median(self.end - self.begin.seconds)), find_step(self.begin)
        if same_step(step, length) or 4 * abs(step - length) <= 4 * DAY < length:
            return step
        return next((named for named in (MONTH, YEAR) if abs(length - named) < 3 * DAY), length)


def attach_bounds(array: xr.DataArray, dates: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """Return the variable with the bounds of its dates, if the Dataset has useful ones."""
    bounds = dataset.variables.get(_name_of_bounds(dates))
    if bounds is None or bounds.ndim != 2 or dates.dims[0] not in bounds.dims:
        return _attach_named_bounds(array, dates, dataset)
    edges = bounds.transpose(*dates.dims, ...).compute()
    first, last = edges[:, 0], edges[:, -1]
    if not holds_dates(edges) or (first == last).all():
        return array
    return array.assign_coords({_FIRST: first, _LAST: last})


def _attach_named_bounds(
    array: xr.DataArray, dates: xr.DataArray, dataset: xr.Dataset
) -> xr.DataArray:
    """Take the dates that are named as each period's start or end. The stamps may be the other."""
    named = {
        edge: variable.to_base_variable().compute()
        for name, variable in dataset.variables.items()
        if variable.dims == dates.dims and holds_dates(variable) and name != dates.name
        if (edge := named_edge(name, variable.attrs))
    }
    if not named:
        return array
    first, last = (named.get(edge, dates.variable.to_base_variable()) for edge in ("start", "end"))
    # A start that many values share is that of a run, and says nothing of their periods.
    if not (first < last).all() or len(np.unique(first)) < first.size:
        return array
    return array.assign_coords({_FIRST: first, _LAST: last})


def named_edge(name: Hashable, attrs: Mapping[Any, Any]) -> str | None:
    """Return "start" or "end", if dates are named as that edge of their periods."""
    words = set(re.findall("[a-z]+", f"{name} {attrs.get('long_name', '')}".lower()))
    found = {edge for word, edge in _EDGES.items() if word in words}
    return found.pop() if len(found) == 1 and not words & {"forecast", "run"} else None


def without_bounds(array: xr.DataArray) -> xr.DataArray:
    """Undo `attach_bounds`."""
    return array.drop_vars([_FIRST, _LAST]) if _FIRST in array.coords else array


def read_bounds(array: xr.DataArray, stamps: TimeAxis) -> Bounds | None:
    """Return the bounds that `attach_bounds` gave a variable."""
    if _FIRST not in array.coords:
        return None
    begin, end = np.sort([TimeAxis.of(array[name]).seconds for name in (_FIRST, _LAST)], axis=0)
    # Round to minutes, which also completes a day that ends at 23:59:59.
    if (end - begin).max() > 240:
        begin, end = ((edge + 30) // 60 * 60 for edge in (begin, end))
    # Some files end a month or a dekad at the start of its last day.
    short_by = begin[1:] - end[:-1]
    if len(short_by) and np.median(short_by) == DAY and (end - begin).min() > 2 * DAY:
        end = end + DAY
    outside = np.flatnonzero((stamps.seconds < begin) | (stamps.seconds > end))
    if len(outside):
        raise ValueError(
            f"The stamp {stamps.name(outside[0])} lies outside its time bounds, so one of the two "
            "was changed without the other. Shift the bounds as well, or pass stamp='start' or "
            "stamp='end' to go by the stamps alone."
        )
    if not ((end - begin) % DAY).any():
        # A day that starts at another hour belongs to the date on which most of it falls.
        begin, end = ((edge + DAY // 2 - 1) // DAY * DAY for edge in (begin, end))
    return Bounds(stamps.at(begin), end)


def describe_lost_bounds(dates: xr.DataArray, stamps: TimeAxis, step: int) -> str:
    """Return a refusal if the stamps are ambiguous and their bounds are absent, or else ""."""
    name = _name_of_bounds(dates)
    if name is None or not _could_be_either_end(stamps, step):
        return ""
    return (
        f"The time stamps could begin or end their intervals, and only {name!r} says which, but "
        "it is out of reach. In CESM they are ends. Pass the Dataset that holds it, as in "
        "ds.kcde.totals('month'), or pass stamp='start' or 'end' to totals."
    )


def _name_of_bounds(dates: xr.DataArray) -> Hashable | None:
    return dates.attrs.get("bounds", dates.encoding.get("bounds"))


def _could_be_either_end(stamps: TimeAxis, step: int) -> bool:
    if step == MONTH:
        # Observed months that start with a January are stamped at their beginnings.
        is_observed = stamps.calendar is None and stamps.distinct.months[0] == 1
        return not (is_observed or stamps.into_month.any())
    if not 0 < step <= DAY or stamps.clock[0] % step:
        return False
    # If the stamps are beginnings, a whole file of days will start or end with a month.
    ends = stamps.at(stamps.distinct.seconds[[0, -1]] + [0, step])
    return step < DAY or bool(ends.into_month.all())
