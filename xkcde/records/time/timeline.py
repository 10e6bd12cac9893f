"""Which interval of time each value of a record covers."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.records.time.axis import DAY, MONTH, TimeAxis
from xkcde.records.time.seasons import ALL_MONTHS
from xkcde.records.time.steps import MONTH_PARTS, find_step, is_nearly, part_numbers

STAMPS = ("auto", "start", "end")
# On its dates, `totals` notes the seconds by which days or longer periods begin late.
OFFSET = "kcde_offset_seconds"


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
