"""A record that has been read, and the attributes of what is made from it."""

import contextlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array, safe_divide
from xkcde.common.checks import refuse
from xkcde.records.dates import MONTH, TimeAxis
from xkcde.records.running import check_are_amounts
from xkcde.records.screen import Screen
from xkcde.records.sources import ValueSource
from xkcde.records.timeline import Timeline
from xkcde.records.units import known_units, parse_units, read_amounts
from xkcde.records.variables import Measurand

VERSION = version("xkcde")


class BlockReader(NamedTuple):
    """What a task needs in order to clean and check whole records."""

    screen: Screen
    # The stamps of lazy values that may yet prove to be running totals.
    unchecked_stamps: TimeAxis | None

    def for_steps(self, steps: Array) -> "BlockReader":
        """Return the reader for a block that holds only some steps of each record."""
        if not self.unchecked_stamps:
            return self
        own = steps[steps < len(self.unchecked_stamps.seconds)]
        return self._replace(
            unchecked_stamps=self.unchecked_stamps.at(self.unchecked_stamps.seconds[own])
            if len(own) > 1
            else None
        )

    def inspecting(
        self, rows: Array
    ) -> contextlib.AbstractContextManager[Callable[[Array], Array]]:
        """Do `Screen.inspecting` for a (cell, step) block that must hold amounts."""
        if self.unchecked_stamps:
            first_member = rows[:, : len(self.unchecked_stamps.seconds)]
            check_are_amounts(first_member.T, self.unchecked_stamps, self.screen)
        return self.screen.inspecting(rows.shape[1])


@dataclass(frozen=True)
class Record:
    """An array with what its values mean. The functions of `reading` make one."""

    array: xr.DataArray
    dims: tuple[Hashable, ...]  # those along which each cell's values run, with time last
    units: str | None  # the true ones, which ERA5's monthly means do not state
    stated_units: str | None
    screen: Screen
    source: ValueSource
    timeline: Timeline | None = None
    date_doubt: str = ""  # the refusal of any result that depends on the calendar
    is_total: bool = False  # whether `totals` summed these over a month or more
    n_summed: int = 1  # the steps in each value, if these are the moving sums of an index

    @property
    def name(self) -> Hashable:
        """The name for a result that holds the record's own amounts."""
        return self.measurand.name if self.array.name is None else self.array.name

    @property
    def measurand(self) -> Measurand:
        """What the values measure."""
        return Measurand.of(self.array)

    @property
    def is_averaged(self) -> bool:
        """Whether a period gets the mean of its steps."""
        return self.measurand.is_state

    @property
    def step(self) -> int:
        """The seconds that each value covers, or 0."""
        return self.timeline.step if self.timeline else 0

    @property
    def cell_dims(self) -> list[Hashable]:
        """The dimensions of the grid."""
        return [dim for dim in self.array.dims if dim not in self.dims]

    @property
    def reader(self) -> BlockReader:
        """The means for a task to clean and check blocks of the values."""
        if self.timeline is None or self.source.is_examined:
            return BlockReader(self.screen, None)
        return BlockReader(self.screen, self.timeline.stamps)

    def check_has_cells(self, purpose: str) -> None:
        """Raise for a selection of no cells, of which most verbs give an empty result."""
        if empty := [dim for dim in self.cell_dims if self.array.sizes[dim] == 0]:
            raise ValueError(
                f"{purpose} needs some cells, and the record is empty along {empty[0]!r}. Check "
                "what you selected."
            )

    def month_lengths(self) -> Array:
        """Return the relative time that monthly totals cover, by the month in which they end.

        Rates, and values of any other step, get 1 in every month.
        """
        units = known_units(self.units)
        is_total = units and units.seconds in (None, MONTH) and not self.is_averaged
        if not (self.timeline and self.step == MONTH and is_total):
            return np.ones(12)
        months, seconds = self.timeline.begin.months - 1, self.timeline.begin.month_lengths
        lengths = safe_divide(
            np.bincount(months, seconds, 12), np.bincount(months, None, 12), MONTH
        )
        return np.mean([np.roll(lengths, n) for n in range(self.n_summed)], axis=0) / MONTH

    def use_dates(self) -> Timeline:
        """Return the timeline, for a result that depends on the dates. Raise if in doubt."""
        assert self.timeline is not None
        refuse(self.date_doubt)
        return self.timeline

    def use_depths(self) -> Array:
        """Return the mm that a value of 1 stands for in each step."""
        assert self.timeline is not None
        refuse(self.source.refusal)
        return parse_units(self.units or "mm").depths(self.timeline.begin, self.timeline.end)

    def amount(self, name: str, given: Any) -> Any:
        """Return an argument that is an amount, in the record's units."""
        return read_amounts(name, given, self.units, self.step)

    def already_reported(self) -> "Record":
        """Return the record for a second use, in which its faults are not reported again."""
        return replace(self, screen=self.screen._replace(is_quiet=True))

    def with_array(self, array: xr.DataArray) -> "Record":
        """Return other values, or some of the cells, that are to be read in the same way."""
        return replace(self, array=array)

    def select(self, steps: Array) -> "Record":
        """Return some steps of a record that has one time dimension."""
        assert self.timeline is not None
        timeline = self.timeline.select(steps)
        return replace(self, array=self.array.isel({self.dims[-1]: steps}), timeline=timeline)


def describe_as(long_name: str, units: str | None, **more: Any) -> dict[str, Any]:
    """Return a result's attributes, without `units` if those are not known."""
    return {"long_name": long_name, **({"units": units} if units else {}), **more}


def describe_dataset(title: str) -> dict[str, str]:
    """Return the global attributes that CF asks for."""
    return {"title": title, "Conventions": "CF-1.11", "history": f"Made by xkcde {VERSION}"}
