"""The moving totals that a drought index scores."""

import functools
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arguments import check_count
from xkcde.core.arrays import Array, safe_divide
from xkcde.core.sketch.bins import MONTH_OF_YEAR
from xkcde.engine.apply import Input, Output, map_one
from xkcde.engine.moving_windows import sums_over
from xkcde.records.attributes import describe_as
from xkcde.records.record import Record
from xkcde.records.time.axis import DAY, MONTH
from xkcde.records.time.seasons import ALL_MONTHS
from xkcde.records.time.timeline import Timeline
from xkcde.records.values.units import conversion


class Window(NamedTuple):
    """The length of each total, in months or in days."""

    length: int
    period: str

    @classmethod
    def of(cls, scale: Any) -> "Window":
        """Read the argument `scale`."""
        if not isinstance(scale, str):
            return cls(check_count("scale", scale), "month")
        days = re.fullmatch(r"([1-9]\d*)\s*(D|d|days?)", scale.strip())
        if days is None:
            raise ValueError(
                f"scale={scale!r} is not valid. Give a whole number of months, as in 3, or days, "
                "as in '30D'."
            )
        return cls(int(days[1]), "day")

    @property
    def scale(self) -> int | str:
        """The argument that gives this window."""
        return self.length if self.period == "month" else f"{self.length}D"

    @property
    def seconds(self) -> int:
        """The window's usual length."""
        return self.length * (MONTH if self.period == "month" else DAY)


class Periods(NamedTuple):
    """A record's monthly or daily totals."""

    totals: Record  # a partly missing period has the sum of what is there
    coverage: xr.DataArray | None  # of each period; None if only whole periods count
    source_step: int
    source_units: str | None
    n_usable: int  # not counting a period at either end that the record covers in part
    is_whole: Array  # whether the record spans each period

    @property
    def timeline(self) -> Timeline:
        """The dates of the periods."""
        assert self.totals.timeline is not None
        return self.totals.timeline

    def in_units(self, units: str | None) -> "Periods":
        """Return the periods in a calibration's units. Depths are in mm already."""
        if units == self.totals.units:
            return self
        factor = conversion(self.totals.units, units, self.timeline.step)
        totals = self.like_totals(self.totals.array.variable * factor)
        return self._replace(totals=replace(totals, units=units, stated_units=units))

    def usual_totals(self, chosen: Array) -> xr.DataArray:
        """Return the mean total of the chosen periods, by calendar month."""
        totals = self.totals.array
        coverage = totals.notnull() if self.coverage is None else self.coverage
        inputs = {"totals": Input(totals, ["time"]), "coverage": Input(coverage, ["time"])}
        output = Output(
            "spi_usual_total", describe_as("Mean total", self.totals.units), {MONTH_OF_YEAR: 12}
        )
        return map_one(functools.partial(_usual_task, chosen, self._months), inputs, output)

    def sums(self, window: Window, min_coverage: float, usual: xr.DataArray | None) -> Record:
        """Return the total or the mean over the window that ends with each period.

        What is missing counts as the `usual` total of its month. Scaling up the rest instead would
        mistake a missing wet season for a drought.
        """
        sums = self._summed(window, min_coverage, usual)
        return self.like_totals(sums / window.length if self.totals.is_averaged else sums)

    def _summed(
        self, window: Window, min_coverage: float, usual: xr.DataArray | None
    ) -> xr.Variable:
        if self.coverage is None or usual is None:
            return sums_over(self.totals, window.length)
        coverage = self.coverage.variable
        inputs = {
            "totals": Input(self.totals.array, ["time"]),
            "coverage": Input(coverage, ["time"]),
            "usual": Input(usual, [MONTH_OF_YEAR]),
        }
        output = Output("filled", {}, {"time": len(self._months)})
        whole = map_one(functools.partial(_filled_task, self._months), inputs, output)
        filled = self.like_totals(whole.variable)
        covered = sums_over(self.like_totals(coverage), window.length) / window.length
        is_enough = (covered > 0) & (covered >= min_coverage - 1e-9)
        return sums_over(filled, window.length).where(is_enough)

    @property
    def _months(self) -> Array:
        return self.timeline.begin.months

    def like_totals(self, values: xr.Variable) -> Record:
        """Return other values with the totals' labels."""
        array = self.totals.array
        values = values.transpose(*array.dims, ...)
        labelled = xr.DataArray(values, array.coords, name=array.name, attrs=array.attrs)
        labelled.encoding = array.encoding
        return self.totals.with_array(labelled)


def _usual_task(chosen: Array, months: Array, totals: Array, coverage: Array) -> Array:
    is_in_month = (months[chosen, None] == ALL_MONTHS).astype(float)
    sums, covered = (np.nan_to_num(each[:, chosen]) @ is_in_month for each in (totals, coverage))
    return safe_divide(sums, covered, np.nan)


def _filled_task(months: Array, totals: Array, coverage: Array, usual: Array) -> Array:
    missing = np.where(coverage < 1, usual[:, months - 1] * (1 - coverage), 0)
    return np.nan_to_num(totals) + missing


def calibration_periods(calibration: Any, years: Array) -> Array:
    """Return the periods within the calibration years."""
    ends = (calibration.start, calibration.stop) if isinstance(calibration, slice) else calibration
    try:
        first, last = (
            None if end is None else int(str(end).split("-")[0])
            for end in ((None, None) if ends is None else ends)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"calibration={calibration!r} is not valid. Give the first and last year, "
            "as in (1991, 2020)."
        ) from None
    first, last = first or years[0], last or years[-1]
    chosen = np.flatnonzero((years >= first) & (years <= last))
    if len(chosen) == 0:
        raise ValueError(
            f"calibration={calibration!r} holds none of the record's years, "
            f"{years[0]} to {years[-1]}."
        )
    return chosen
