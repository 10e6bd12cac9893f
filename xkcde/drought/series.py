"""The totals that an index scores: of rain, of any other variable, or of rain less PET."""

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
from xkcde.common.checks import check_count, check_fraction, warn_of_cells
from xkcde.engine.apply import Input, Output, map_cells, map_one
from xkcde.engine.grids import laid_out_as
from xkcde.estimator.sketch import MONTH_OF_YEAR
from xkcde.records.dates import ALL_MONTHS, DAY, MONTH, TimeAxis
from xkcde.records.reading import read_series, read_totals
from xkcde.records.record import Record, describe_as
from xkcde.records.timeline import Timeline
from xkcde.records.units import conversion, units_of
from xkcde.records.variables import KIND, PRECIPITATION, Measurand, plain_variable

# These limits on PET are in mm a day, and lie beyond any climate's.
_MOST_DEW = 0.1  # a mean below minus this has the sign of a flux towards the ground
_LEAST_PEAK = 0.4  # of a whole year
_GREATEST_MEAN = 20
ROUNDING = 1e-4  # a negative period under this fraction of the largest is a zero that was packed
# A dry run is no weather if its months that are seldom dry make it less likely than this. Months
# that are often dry do not count, since they are dry together in a drought.
_SELDOM_DRY = 0.15
_IMPOSSIBLE = 1e-8
BALANCE = "balance"  # the name of rain less PET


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


class Kind(NamedTuple):
    """A drought index."""

    verb: str
    name: str
    title: str  # empty if it is named after the record
    is_signed: bool  # whether negative values are values, and not noise or codes


SPI = Kind("spi", "spi", "Standardized Precipitation Index", False)
SPEI = Kind("spei", "spei", "Standardized Precipitation Evapotranspiration Index", True)
STANDARDIZED = Kind("standardize", "standardized_index", "", True)


def read_periods(
    kind: Kind, record: Any, pet: Any, window: Window, min_coverage: Any, lone_step: int = 0
) -> Periods:
    """Sum a record, less any `pet`. A record of a single time stamp covers `lone_step` seconds."""
    check_fraction("min_coverage", min_coverage)
    array = plain_variable(record, "The record")
    if kind != STANDARDIZED and Measurand.of(array).is_state:
        raise ValueError(
            f"{kind.verb} needs a depth of water that adds up, in units such as 'mm', and this is "
            f"a flow or a state in {units_of(array)!r}. To index it, use standardize."
        )
    if pet is None:
        periods = _summed(array, window.period, min_coverage, lone_step, kind.is_signed)
        return _checked_as_balance(periods, array) if kind == SPEI else periods
    pet = plain_variable(pet, "pet")
    if (units_of(array) is None) != (units_of(pet) is None):
        raise ValueError(
            "Of the record and pet, only one has units. Give both theirs, as in "
            ".assign_attrs(units='mm/day')."
        )
    rain = _summed(array, window.period, min_coverage, lone_step, False)
    if Measurand.of(pet) == PRECIPITATION:  # whatever it is called
        pet = pet.assign_attrs({KIND: "amount"})
    demand = _summed(pet, window.period, min_coverage, lone_step, True, may_be_monthly=True)
    if demand.totals.is_averaged:
        raise ValueError(
            f"pet has the units {units_of(pet)!r}. Give it as a depth of water or a rate of one, "
            "such as 'mm/day'. A latent heat flux of 1 W m-2 evaporates about 0.0353 mm/day."
        )
    return _balance(rain, demand)


def _summed(
    array: xr.DataArray,
    period: str,
    min_coverage: float,
    lone_step: int,
    is_signed: bool,
    *,
    may_be_monthly: bool = False,
) -> Periods:
    try:
        # A record without units is read as mm, since a factor does not change its index.
        series = read_series(array, units_if_none="mm", lone_step=lone_step, is_signed=is_signed)
        period = "month" if may_be_monthly and series.step == MONTH else period
        totals = sum_periods(series, period, ALL_MONTHS, 1.0 if min_coverage == 1 else 0.0)
    except ValueError as error:
        error.add_note(f"Pass any such argument to .kcde.totals({period!r}), and index that.")
        raise
    if series.measurand != PRECIPITATION:
        totals.attrs["long_name"] = series.measurand.long_name
    coverage = None
    if min_coverage < 1:
        coverage = sum_periods(series, period, ALL_MONTHS, 0, as_coverage=True)
    periods = read_totals(totals, is_signed=is_signed)
    if series.measurand == PRECIPITATION:
        periods = _without_false_zeros(periods)
    assert periods.timeline is not None
    assert series.timeline is not None
    is_whole = (periods.timeline.begin.seconds >= series.timeline.begin.seconds.min()) & (
        periods.timeline.end <= series.timeline.end.max()
    )
    n_usable = len(is_whole) if min_coverage < 1 else int(is_whole.sum())
    return Periods(periods, coverage, series.step, units_of(array), n_usable, is_whole)


def _checked_as_balance(periods: Periods, array: xr.DataArray) -> Periods:
    """Raise in the tasks if rain was given in place of a balance."""
    if Measurand.of(array) != PRECIPITATION:
        return periods
    return periods._replace(totals=_along_time(_check_is_balance, periods.totals))


def _check_is_balance(values: Array) -> Array:
    highest = np.fmax.reduce(values, axis=None, initial=0)
    if highest > 0 and not (values < -ROUNDING * highest).any():
        raise ValueError(
            "Without pet=, the record must be precipitation less PET, and this one is never "
            "negative. Pass pet= or, if it is a balance, use .assign_attrs(kcde_kind='amount')."
        )
    return values


def _without_false_zeros(totals: Record) -> Record:
    assert totals.timeline is not None
    return _along_time(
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


def _along_time(function: Callable[..., Array], totals: Record) -> Record:
    found = along_time(function, totals.array.variable, "time", np.float64)
    return totals.with_array(totals.array.copy(deep=False, data=found.data))


def _balance(rain: Periods, demand: Periods) -> Periods:
    """Subtract PET from rain, at the dates of the rain."""
    dates, own = rain.timeline, demand.timeline
    is_monthly = own.step == MONTH
    keys, wanted = (_date_keys(each.begin, is_monthly) for each in (own, dates))
    positions = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    has_pet = keys[positions] == wanted
    if not has_pet.any():
        raise ValueError("pet has none of the record's dates. Give both for the same years.")
    # Each day takes an equal part of a monthly total.
    shares = DAY / dates.begin.month_lengths if is_monthly and dates.step != MONTH else 1.0
    days = (own.end - own.begin.seconds) / DAY
    task = functools.partial(_balance_task, positions, np.where(has_pet, shares, np.nan), days)

    inputs = {
        "rain": Input(rain.totals.array, ["time"]),
        "pet": Input(demand.totals.array, ["time"]),
    }
    sizes = {"time": len(wanted)}
    outputs = [
        Output(BALANCE, describe_as("Precipitation minus PET", "mm", **{KIND: "amount"}), sizes)
    ]
    if rain.coverage is not None and demand.coverage is not None:
        inputs["of_rain"] = Input(rain.coverage.variable, ["time"])
        inputs["of_pet"] = Input(demand.coverage.variable, ["time"])
        outputs.append(Output("coverage", {}, sizes))
    _check_same_grid(rain.totals.array, demand.totals.array)
    found = map_cells(task, inputs, outputs)
    totals = read_totals(laid_out_as(found[BALANCE], rain.totals.array), is_signed=True)
    return rain._replace(totals=totals, coverage=found.get("coverage"))


def _date_keys(dates: TimeAxis, by_month: bool) -> Array:
    """Number months or days in a way that does not depend on the calendar."""
    return dates.month_counts if by_month else 31 * dates.month_counts + dates.into_month // DAY


def _check_same_grid(rain: xr.DataArray, pet: xr.DataArray) -> None:
    only_rain, only_pet = set(rain.dims) - set(pet.dims), set(pet.dims) - set(rain.dims)
    if only_rain and only_pet:
        raise ValueError(
            f"The grids do not align: the record has {list(only_rain)} where pet has "
            f"{list(only_pet)}. Rename the dimensions of one to match the other."
        )


def _balance_task(
    positions: Array,
    shares: Array,
    days: Array,
    rain: Array,
    pet: Array,
    of_rain: Array | None = None,
    of_pet: Array | None = None,
) -> dict[str, Array]:
    _check_pet(pet / days, spans_a_year=days.sum() >= 360)
    pet = pet[:, positions] * shares
    if of_rain is None or of_pet is None:
        return {BALANCE: rain - pet}
    # Scale rain and PET to whole periods, subtract, and keep the fraction that both cover.
    of_pet = np.where(np.isnan(shares), 0, of_pet[:, positions])
    coverage = np.minimum(of_rain, of_pet)
    whole = safe_divide(rain, of_rain, np.nan) - safe_divide(pet, of_pet, np.nan)
    return {BALANCE: whole * coverage, "coverage": coverage}


def _check_pet(rates: Array, *, spans_a_year: bool) -> None:
    """Raise for PET of the wrong sign, or whose units cannot be true."""
    n_known = np.count_nonzero(~np.isnan(rates))
    mean = np.nansum(rates) / max(n_known, 1)
    if mean < -_MOST_DEW:
        raise ValueError(
            "pet is negative on average, as ERA5's is, which counts a flux towards the ground as "
            "positive. Pass (-pet).assign_attrs(pet.attrs)."
        )
    peak = np.fmax.reduce(abs(rates), axis=None, initial=0)
    if mean > _GREATEST_MEAN or (spans_a_year and 0 < peak < _LEAST_PEAK):
        raise ValueError(
            f"By its units, pet averages {mean:.2g} mm a day, which is hardly possible. Sums of "
            "days keep the units 'mm/day', and ERA5's monthly means are in 'm/day' though they say "
            "'m'. Give the true units with .assign_attrs(units=...)."
        )
