"""What a record's numbers are. Nothing above this layer looks at a raw attribute or date."""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array, float_type
from xkcde.core.data_warning import warn
from xkcde.records.time.axis import TimeAxis
from xkcde.records.time.timeline import Timeline
from xkcde.records.values.quantities import has_units, read_amounts
from xkcde.records.values.running import warn_if_running
from xkcde.records.values.screen import Screen
from xkcde.records.values.sources import Source
from xkcde.records.values.units import conversion, depth_of, has_fixed_factor, parse_units


class BlockReader(NamedTuple):
    """What a task needs in order to clean and check whole records."""

    screen: Screen
    unexamined: TimeAxis | None  # the stamps of lazy values that may yet prove to be running totals

    def for_steps(self, steps: Array) -> "BlockReader":
        """Return the reader for a block that holds only some steps of each record."""
        if not self.unexamined:
            return self
        own = steps[steps < len(self.unexamined.seconds)]
        return self._replace(
            unexamined=self.unexamined.at(self.unexamined.seconds[own]) if len(own) > 1 else None
        )

    @contextlib.contextmanager
    def inspecting(self, rows: Array) -> Iterator[Callable[[Array], Array]]:
        """Yield what cleans each slab of a (cell, step) block, and then warn of any fault."""
        with self.screen.inspecting(rows.shape[1]) as clean:
            yield clean
        if self.unexamined:
            first_member = rows[:, : len(self.unexamined.seconds)]
            warn_if_running(first_member.T, self.unexamined, self.screen)


@dataclass(frozen=True)
class Record:
    """One array, read. The functions of `reading` make it."""

    array: xr.DataArray
    dims: tuple[Hashable, ...]  # along which each cell's values run, time last
    units: str | None  # the true ones, which ERA5's monthly means do not state
    stated_units: str | None
    screen: Screen
    source: Source
    timeline: Timeline | None = None
    date_doubt: str = ""  # matters only to a use of the calendar
    is_total: bool = False  # whether `totals` summed these over a month or more

    @property
    def name(self) -> Hashable:
        """The name for a result that holds the record's own amounts."""
        return "precipitation" if self.array.name is None else self.array.name

    @property
    def step(self) -> int:
        """The seconds that each value covers, or 0."""
        return self.timeline.step if self.timeline else 0

    @property
    def reader(self) -> BlockReader:
        """What cleans and checks blocks of the values."""
        is_open = self.timeline and not self.source.is_examined
        return BlockReader(self.screen, self.timeline.stamps if is_open and self.timeline else None)

    @property
    def point_reader(self) -> Callable[[Array], Array]:
        """What cleans amounts that a fit is evaluated at. Those without dates are left as given."""
        return self.screen.read if self.timeline else np.asarray

    def use_dates(self) -> Timeline:
        """Return the timeline, for a result that depends on which month each value is in."""
        assert self.timeline is not None
        warn(self.date_doubt)
        return self.timeline

    def use_depths(self) -> Array:
        """Return the mm that a value of 1 stands for in each step."""
        assert self.timeline is not None
        warn(self.source.refusal or self.source.doubt)
        return parse_units(self.units or "mm").depths(self.timeline.begin, self.timeline.end)

    def amount(self, name: str, given: Any) -> Any:
        """Return an argument that is an amount, in the record's units."""
        try:
            return read_amounts(name, given, self.units, self.step)
        except ValueError:
            if self.units == self.stated_units or not has_units(given):
                raise
        per_day = read_amounts(name, given, self.stated_units, self.step)
        warn(
            f"These are means per day, so {name}={given!r} is read as per day too. Say so, as in "
            "'1 mm/day', or make amounts first with .kcde.totals('month')."
        )
        return per_day

    def in_units(self, units: str | None, step: int = 0) -> "Record":
        """Return the record in other units. `step` serves if it has none of its own."""
        if units is None or self.units is None or units == self.units:
            return self
        factor: Any
        given, wanted = parse_units(self.units), parse_units(units)
        if self.timeline and self.step and not has_fixed_factor(given, wanted, self.step):
            each = self.use_depths() / wanted.depths(self.timeline.begin, self.timeline.end)
            factor = self.timeline.labelled(each).variable
        else:
            factor = np.float64(conversion(self.units, units, self.step or step))
            if given.seconds != wanted.seconds:
                warn(self.source.doubt)
            if factor == 1:
                return replace(self, units=units)
        # Missing codes are read first, while they can still be told.
        record = self.cleaned() if self.timeline else self
        array = self.array.copy(deep=False, data=(record.array.variable * factor).data)
        screen = Screen(units=units, depth=depth_of(units, self.step))
        return replace(self, array=array, units=units, screen=screen)

    def cleaned(self, *, quietly: bool = False) -> "Record":
        """Return the record with NaN for the missing, `quietly` if its faults have been told."""
        read = self.screen.mask_quietly if quietly else self.screen.read
        dtype = float_type(self.array.dtype)
        values = xr.apply_ufunc(
            read, self.array.variable, dask="parallelized", output_dtypes=[dtype]
        )
        array = self.array.copy(deep=False, data=values.data)
        return replace(self, array=array, screen=Screen(units=self.units, depth=self.screen.depth))

    def with_array(self, array: xr.DataArray) -> "Record":
        """Return other values, or some of the cells, that are to be read in the same way."""
        return replace(self, array=array)

    def undated(self) -> "Record":
        """Return the values as amounts that belong to no date."""
        return replace(self.cleaned(), timeline=None)

    def select(self, steps: Array) -> "Record":
        """Return some steps of a record that has one time dimension."""
        assert self.timeline is not None
        timeline = self.timeline.select(steps)
        return replace(self, array=self.array.isel({self.dims[-1]: steps}), timeline=timeline)
