"""Which interval of time each value covers, by its stamps or its bounds, and their faults."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.records.coordinates import holds_dates
from xkcde.records.dates import (
    ALL_MONTHS,
    DAY,
    MONTH,
    MONTH_PARTS,
    YEAR,
    TimeAxis,
    describe_step,
    find_step,
    is_nearly,
    part_numbers,
    same_step,
    strays,
)

STAMPS = ("auto", "start", "end")
# On its dates, `totals` notes the seconds by which days or longer periods begin late.
OFFSET = "kcde_offset_seconds"

# Bounds are attached to a variable as these two coordinates, so that sorting keeps them aligned.
_FIRST, _LAST = "kcde_first_bound", "kcde_last_bound"
_EDGES = {"start": "start", "begin": "start", "beginning": "start", "end": "end", "stop": "end"}

_LONG_RUN = 30  # so many longer steps in a row are a change of step, and not gaps
FOR_EVENTS = "For a log of tips or a list of wet days, pass source='events' to totals."


@dataclass(frozen=True)
class Timeline:
    """The interval of each value, flattened over the dimensions in `sizes`."""

    sizes: Mapping[Hashable, int]
    stamps: TimeAxis
    stamp: str  # where a stamp lies in its interval: "start", "middle" or "end"; or "bounds"
    step: int  # 0 if irregular
    begin: TimeAxis
    end: Array
    season: tuple[int, ...] = ALL_MONTHS  # the months that `totals` was asked to keep
    offset: int = 0  # the seconds by which all these times were moved back, to whole days
    step_from: str = "spacing"  # or "bounds", "lead" or "product"

    @classmethod
    def of(
        cls, sizes: Mapping[Hashable, int], stamps: TimeAxis, step: int, stamp: str
    ) -> "Timeline":
        """Return the intervals of one step that the stamps begin, centre or end."""
        return cls(sizes, stamps, stamp, step, *_intervals(stamps, step, stamp))

    @property
    def labels(self) -> TimeAxis:
        """A stamp for each value that lies within its own interval."""
        return self.begin if self.stamp in ("end", "bounds") else self.stamps

    @property
    def usual_step(self) -> float:
        """The step or, for irregular stamps, their median distance. NaN for a single one."""
        gaps = self.stamps.gaps
        return self.step or (float(np.median(gaps)) if len(gaps) else np.nan)

    @cached_property
    def is_regular(self) -> bool:
        """Whether most stamps are one step apart, so that they are no mere selection."""
        gaps = self.stamps.gaps
        return len(gaps) > 1 and self.step > 0 and is_nearly(gaps, self.step).mean() > 0.5

    def select(self, steps: Array) -> "Timeline":
        """Return some of the steps of a timeline that has one dimension."""
        (dim,) = self.sizes
        stamps, begin = (axis.at(axis.seconds[steps]) for axis in (self.stamps, self.begin))
        end = self.end[steps]
        return replace(self, sizes={dim: len(end)}, stamps=stamps, begin=begin, end=end)

    def labelled(self, values: Array) -> xr.DataArray:
        """Return one number for each value, along the record's own dimensions."""
        return xr.DataArray(values.reshape(list(self.sizes.values())), dims=list(self.sizes))


def read_stamps(dates: xr.DataArray) -> tuple[TimeAxis, int]:
    """Return the stamps, less any offset that `totals` gave them, and their spacing."""
    stamps = TimeAxis.of(dates)
    if offset := noted_offset(dates):
        stamps = stamps.at(stamps.seconds - offset)
    # Times that were stored as float days or hours decode a little off the minute, so round them.
    if np.ptp(stamps.seconds[:2]) > 240 and (stamps.seconds // 60 * 60 != stamps.seconds).any():
        rounded = stamps.at((stamps.seconds + 30) // 60 * 60)
        if len(rounded.gaps) == len(stamps.gaps):
            stamps = rounded
    step = find_step(stamps)
    # A time zone is kept only for sub-daily steps across a change of the clocks.
    if stamps.zone and not (0 < step < DAY and np.ptp(stamps.clock - stamps.seconds)):
        stamps = TimeAxis(stamps.clock)
        step = find_step(stamps)
    return stamps, step


def noted_offset(dates: xr.DataArray) -> int:
    """Return the offset that `totals` noted, unless the dates have since been replaced."""
    offset = int(dates.attrs.get(OFFSET, 0))
    if offset and ((TimeAxis.of(dates).seconds - offset) % DAY).any():
        return 0
    return offset


def _intervals(stamps: TimeAxis, step: int, stamp: str) -> tuple[TimeAxis, Array]:
    """Return where each value's interval begins and ends. Without a step, both are at its stamp."""
    if step == MONTH or step in MONTH_PARTS:
        inside = stamps.at(stamps.seconds - DAY) if stamp == "end" else stamps
        begin, end = _within_months(inside, step)
        return stamps.at(begin), end
    begin = stamps.seconds - {"start": 0, "middle": step // 2, "end": step}[stamp]
    if step and step % DAY == 0:
        # A day that starts at another hour belongs to the date on which most of it falls.
        begin = (begin + (DAY // 2 - 1 if stamp == "end" else 0)) // DAY * DAY
    end = begin + step
    if 5 * DAY <= step <= 16 * DAY and (stamps.gaps % step).any() and stamps.is_rising:
        next_year = stamps.month_starts(12 * (stamps.years[-1:] + 1))
        following = np.append(begin[1:], next_year)
        end = np.where(is_nearly(following - begin, step), following, end)
    return stamps if np.array_equal(begin, stamps.seconds) else stamps.at(begin), end


def _within_months(inside: TimeAxis, step: int) -> tuple[Array, Array]:
    month_begin = inside.seconds - inside.into_month
    month_end = month_begin + inside.month_lengths
    if step == MONTH:
        return month_begin, month_end
    parts, length = part_numbers(inside, step), MONTH_PARTS[step] * DAY
    begin = month_begin + parts * length
    return begin, np.where(parts == MONTH // step - 1, month_end, begin + length)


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


def describe_overlap(axis: TimeAxis, step: int, dim: str) -> str:
    """Report stamps that would have some time counted twice."""
    distinct = axis.distinct
    if len(distinct.seconds) < len(axis.seconds):
        ordered = axis.at(np.sort(axis.seconds))
        repeated = np.flatnonzero(np.diff(ordered.seconds) == 0)
        return (
            f"{dim!r} has duplicate time stamps ({len(repeated)}, the first at "
            f"{ordered.name(repeated[0])}), which would count twice. If files overlap, use "
            f".drop_duplicates({dim!r}). If the clocks went back, give the dates their time zone. "
            + FOR_EVENTS
        )
    if step == DAY and np.diff(distinct.seconds // DAY).all():
        return ""
    if not 0 < step <= DAY or axis.gaps.min() >= step:
        return ""
    between = strays(distinct, step)
    return (
        f"{dim!r} has a step of {describe_step(step)}, and stamps in between ({len(between)}, the "
        f"first at {distinct.name(between[0])}), each of which would count as a whole step. "
        f"Remove them with .drop_sel(). {FOR_EVENTS}"
    )


def describe_changing_step(axis: TimeAxis, step: int) -> str:
    """Report a long stretch that has a longer step than the rest."""
    gaps = axis.gaps
    if not 0 < step <= DAY or gaps.max(initial=0) < 2 * step:
        return ""
    longer = np.flatnonzero(gaps >= 2 * step)
    firsts, lasts = longer[: -_LONG_RUN or None], longer[_LONG_RUN:]
    for first in firsts[lasts - firsts == _LONG_RUN]:
        run = gaps[first : first + _LONG_RUN]
        if run.max() < 1.15 * run.min():
            return (
                f"The record's step changes: it is {describe_step(step)} in part, and "
                f"{describe_step(run[0])} from {axis.distinct.name(first)}. "
                "Make .kcde.totals() of each part, and join those."
            )
    return ""


def describe_short_leap_years(axis: TimeAxis, step: int, month: int) -> str:
    """Report that every leap year lacks the last day of February, or of December."""
    if step != DAY or not _lacks_in_leap_years(axis, month):
        return ""
    return (
        f"Every leap year lacks {'29 February' if month == 2 else '31 December'}, so totals over "
        "that day are NaN. Pass min_coverage=0.9 to .kcde.totals() or, for true years of 365 "
        "days, give the record the dates of xarray.date_range(..., calendar='noleap')."
    )


def _lacks_in_leap_years(axis: TimeAxis, month: int) -> bool:
    if axis.calendar in ("noleap", "365_day", "all_leap", "366_day", "360_day"):
        return False
    before_gaps = axis.distinct.seconds[:-1][axis.gaps == 2 * DAY]
    if len(before_gaps) == 0:
        return False
    years = np.unique(axis.distinct.years)
    januaries, marches = (axis.month_starts(12 * years + count) for count in (0, 2))
    leap_years = years[marches - januaries == 60 * DAY]
    last_days = axis.month_starts(12 * leap_years + month) // DAY - 1
    skipped = np.isin(last_days, before_gaps // DAY + 1)
    is_rule = skipped.any() and not np.isin(last_days, axis.seconds // DAY).any()
    return bool(is_rule and len(before_gaps) <= 2 * len(years))
