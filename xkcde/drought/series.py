"""The totals that an index scores: a record's periods, and their sums over a window."""

import functools
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr

from xkcde.aggregation.labelled import along_time, sum_periods, sums_over
from xkcde.common.arrays import Array, safe_divide
from xkcde.common.checks import check_count, warn_of_cells
from xkcde.engine.apply import Input, Output, map_one
from xkcde.estimator.sketch import MONTH_OF_YEAR
from xkcde.records.dates import (
    ALL_MONTHS,
    DAY,
    MONTH_PARTS,
    TimeAxis,
    part_counts,
    part_starts,
    same_step,
)
from xkcde.records.periods import period_length
from xkcde.records.reading import read_series, read_totals
from xkcde.records.record import Record, describe_as
from xkcde.records.timeline import Timeline
from xkcde.records.units import conversion, units_of
from xkcde.records.variables import PRECIPITATION

_PERIODS = ("day", "pentad", "week", "dekad", "month")
ROUNDING = 1e-4  # a negative period under this fraction of the largest is a zero that was packed
# A dry run is no weather if its months that are seldom dry make it less likely than this. Months
# that are often dry do not count, since they are dry together in a drought.
_SELDOM_DRY = 0.15
_IMPOSSIBLE = 1e-8


class Window(NamedTuple):
    """The length of each total, in one of the `_PERIODS`."""

    length: int
    period: str

    @classmethod
    def of(cls, scale: Any) -> "Window":
        """Read the argument `scale`."""
        if not isinstance(scale, str):
            return cls(check_count("scale", scale), "month")
        found = re.fullmatch(rf"([1-9]\d*)\s*(d|{'|'.join(_PERIODS)})s?", scale.strip().lower())
        if found is None:
            raise ValueError(
                f"scale={scale!r} is not valid. Give a whole number of months, as in 3, or a text "
                "such as '30D', '6 pentads', '4 weeks' or '3 dekads'."
            )
        return cls(int(found[1]), "day" if found[2] == "d" else found[2])

    @property
    def scale(self) -> int | str:
        """The argument that gives this window."""
        named = f"{self.length} {self.period}{'s' if self.length > 1 else ''}"
        return {"month": self.length, "day": f"{self.length}D"}.get(self.period, named)  # type: ignore[return-value]

    @property
    def seconds(self) -> int:
        """The window's usual length."""
        return self.length * period_length(self.period)

    def stretches(self, begin: TimeAxis) -> Array:
        """Return the length of the window of dekads or pentads up to each, over the usual one.

        February's last pentad has three days, and would otherwise be a drought every year.
        """
        step = period_length(self.period)
        after = part_counts(begin, step) + 1
        first, last = (part_starts(begin, each, step) for each in (after - self.length, after))
        return (last - first) / self.seconds


class Periods(NamedTuple):
    """A record's totals in each month, or in each shorter period."""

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
        if self.totals.is_averaged:
            sums = sums / window.length
        elif self.timeline.step in MONTH_PARTS:
            sums = sums / xr.Variable(["time"], window.stretches(self.timeline.begin))
        return self.like_totals(sums)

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


def sum_record(
    array: xr.DataArray,
    period: str,
    min_coverage: float,
    lone_step: int,
    is_signed: bool,
    *,
    keeps_step: bool = False,
) -> Periods:
    """Sum a record into periods or, if it `keeps_step`, into its own if that is one."""
    try:
        # A record without units is read as mm, since a factor does not change its index.
        series = read_series(array, units_if_none="mm", lone_step=lone_step, is_signed=is_signed)
        own = [each for each in _PERIODS[1:] if same_step(series.step, period_length(each))]
        period = own[0] if own and keeps_step else period
        totals = sum_periods(series, period, ALL_MONTHS, 1.0 if min_coverage == 1 else 0.0)
    except ValueError as error:
        error.add_note(f"Pass any such argument to .kcde.totals({period!r}), and index that.")
        raise
    if series.measurand != PRECIPITATION:
        totals.attrs["long_name"] = series.measurand.long_name
    coverage = None
    if min_coverage < 1:
        coverage = sum_periods(series, period, ALL_MONTHS, 0, as_coverage=True)
    is_of_73 = series.step == 5 * DAY and period == "pentad"  # these are no parts of months
    step = series.step if is_of_73 else period_length(period)
    periods = read_totals(totals, step, is_signed=is_signed)
    if series.measurand == PRECIPITATION:
        periods = _without_false_zeros(periods)
    assert periods.timeline is not None
    assert series.timeline is not None
    is_whole = (periods.timeline.begin.seconds >= series.timeline.begin.seconds.min()) & (
        periods.timeline.end <= series.timeline.end.max()
    )
    n_usable = len(is_whole) if min_coverage < 1 else int(is_whole.sum())
    return Periods(periods, coverage, series.step, units_of(array), n_usable, is_whole)


def _without_false_zeros(totals: Record) -> Record:
    assert totals.timeline is not None
    return checked_by(
        functools.partial(_mask_false_zeros, totals.timeline.begin.month_counts), totals
    )


def _mask_false_zeros(month_counts: Array, values: Array) -> Array:
    """Mask runs of dry months that the cell's climate could not have: gaps written as zeros."""
    months, firsts, positions = np.unique(month_counts, return_index=True, return_inverse=True)
    sums = np.add.reduceat(values, firsts, axis=1)
    is_dry, in_month = sums == 0, (months[:, None] % 12 == np.arange(12)).astype(float)
    if not is_dry.any():
        return values
    # This is each month's chance of being dry, as the other years show it.
    chances = safe_divide(is_dry @ in_month - 0.5, ~np.isnan(sums) @ in_month, 1)[:, months % 12]
    chances = np.where(is_dry & (chances < _SELDOM_DRY), chances, 1)
    runs, n_runs = scipy.ndimage.label(is_dry, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    is_false = (
        np.bincount(runs.ravel(), np.log(chances).ravel(), n_runs + 1) < np.log(_IMPOSSIBLE)
    )[runs]
    warn_of_cells(
        is_false.any(axis=1),
        "In {cells} a run of months has no rain at all, where other years always have some. It is "
        "read as a gap that was written as zeros.",
    )
    return np.where(is_false[:, positions], np.nan, values) if is_false.any() else values


def checked_by(function: Callable[..., Array], totals: Record) -> Record:
    """Return the totals, once a function has been through their (cell, period) `values`."""
    found = along_time(function, totals.array.variable, "time", np.float64)
    return totals.with_array(totals.array.copy(deep=False, data=found.data))
