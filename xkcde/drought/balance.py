"""What each index scores: rain, any other variable, or rain less PET."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr

from xkcde.common.arrays import Array, safe_divide
from xkcde.common.checks import check_fraction, warn_of_cells
from xkcde.drought.series import ROUNDING, Periods, Window, checked_by, sum_record
from xkcde.engine.apply import Input, Output, map_cells
from xkcde.engine.grids import laid_out_as
from xkcde.records.dates import DAY, TimeAxis
from xkcde.records.reading import read_totals
from xkcde.records.record import describe_as
from xkcde.records.timeline import Timeline
from xkcde.records.units import units_of
from xkcde.records.variables import KIND, PRECIPITATION, Measurand, plain_variable

BALANCE = "balance"  # the name of rain less PET
_ERA5_NAMES = {"pev", "e", "mper", "avg_pevr", "potential_evaporation", "potential_evaporation_sum"}
# These limits on PET are in mm a day, and lie beyond any climate's.
_MOST_DEW = 0.1  # a year's mean below minus this has the sign of a flux towards the ground
_MOST_DEW_IN_WINTER = 0.5
_LEAST_PEAK = 0.4  # of a whole year
_GREATEST_MEAN = 20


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
        periods = sum_record(array, window.period, min_coverage, lone_step, kind.is_signed)
        return _checked_as_balance(periods, array) if kind == SPEI else periods
    pet = plain_variable(pet, "pet")
    if (units_of(array) is None) != (units_of(pet) is None):
        raise ValueError(
            "Of the record and pet, only one has units. Give both theirs, as in "
            ".assign_attrs(units='mm/day')."
        )
    rain = sum_record(array, window.period, min_coverage, lone_step, False)
    if Measurand.of(pet) == PRECIPITATION:  # whatever it is called
        pet = pet.assign_attrs({KIND: "amount"})
    period = "month" if window.period == "month" else "day"
    demand = sum_record(pet, period, min_coverage, lone_step, True, keeps_step=True)
    if demand.totals.is_averaged:
        raise ValueError(
            f"pet has the units {units_of(pet)!r}. Give it as a depth of water or a rate of one, "
            "such as 'mm/day'. A latent heat flux of 1 W m-2 evaporates about 0.0353 mm/day."
        )
    return _balance(rain, demand, _is_from_era5(pet))


def _checked_as_balance(periods: Periods, array: xr.DataArray) -> Periods:
    """Raise in the tasks if rain was given in place of a balance."""
    if Measurand.of(array) != PRECIPITATION:
        return periods
    return periods._replace(totals=checked_by(_check_is_balance, periods.totals))


def _check_is_balance(values: Array) -> Array:
    highest = np.fmax.reduce(values, axis=None, initial=0)
    if highest > 0 and not (values < -ROUNDING * highest).any():
        raise ValueError(
            "Without pet=, the record must be precipitation less PET, and this one is never "
            "negative. Pass pet= or, if it is a balance, use .assign_attrs(kcde_kind='amount')."
        )
    return values


def _is_from_era5(pet: xr.DataArray) -> bool:
    names = pet.name, pet.attrs.get("short_name"), pet.attrs.get("GRIB_shortName")
    return not _ERA5_NAMES.isdisjoint(map(str, names))


class _Task(NamedTuple):
    overlaps: Any  # the days that each period of the rain shares with each of the PET
    days: Array  # in each period of the PET
    dates: Timeline  # of the rain
    is_from_era5: bool


def _balance(rain: Periods, demand: Periods, is_from_era5: bool) -> Periods:
    """Subtract PET from rain, in the periods of the rain."""
    dates, own = rain.timeline, demand.timeline
    task = _Task(_overlaps(dates, own), (own.end - own.begin.seconds) / DAY, dates, is_from_era5)
    if not task.overlaps.nnz:
        raise ValueError("pet has none of the record's dates. Give both for the same years.")
    inputs = {
        "rain": Input(rain.totals.array, ["time"]),
        "pet": Input(demand.totals.array, ["time"]),
    }
    sizes = {"time": len(dates.end)}
    attrs = describe_as("Precipitation minus PET", "mm", **{KIND: "amount"})
    outputs = [Output(BALANCE, attrs, sizes)]
    if rain.coverage is not None and demand.coverage is not None:
        inputs["of_rain"] = Input(rain.coverage.variable, ["time"])
        inputs["of_pet"] = Input(demand.coverage.variable, ["time"])
        outputs.append(Output("coverage", {}, sizes))
    _check_same_grid(rain.totals.array, demand.totals.array)
    found = map_cells(functools.partial(_balance_task, task), inputs, outputs)
    balance = laid_out_as(found[BALANCE], rain.totals.array)
    totals = read_totals(balance, dates.step, is_signed=True)
    return rain._replace(totals=totals, coverage=found.get("coverage"))


def _overlaps(wanted: Timeline, given: Timeline) -> Any:
    """Return the days that periods share, as a sparse matrix.

    On another calendar, a date is taken to lie at the same fraction of its month.
    """
    rows = np.append(wanted.begin.seconds, wanted.end[-1])
    edges = given.begin.at(np.append(given.begin.seconds, given.end[-1]))
    starts, stops = (wanted.begin.month_starts(edges.month_counts + n) for n in (0, 1))
    columns = starts + edges.into_month * (stops - starts) // edges.month_lengths
    cuts = np.union1d(rows, columns)
    cuts = cuts[(cuts >= max(rows[0], columns[0])) & (cuts <= min(rows[-1], columns[-1]))]
    places = tuple(np.searchsorted(each, cuts[:-1], "right") - 1 for each in (rows, columns))
    return scipy.sparse.csr_array((np.diff(cuts) / DAY, places), (len(rows) - 1, len(columns) - 1))


def _check_same_grid(rain: xr.DataArray, pet: xr.DataArray) -> None:
    only_rain, only_pet = set(rain.dims) - set(pet.dims), set(pet.dims) - set(rain.dims)
    if only_rain and only_pet:
        raise ValueError(
            f"The grids do not align: the record has {list(only_rain)} where pet has "
            f"{list(only_pet)}. Rename the dimensions of one to match the other."
        )


def _balance_task(
    task: _Task, rain: Array, pet: Array, of_rain: Array | None = None, of_pet: Array | None = None
) -> dict[str, Array]:
    rates = _upwards(task, pet / task.days)
    days = (task.dates.end - task.dates.begin.seconds) / DAY
    if of_rain is None or of_pet is None:
        demand = rates @ task.overlaps.T
        demand[:, task.overlaps.sum(axis=1) < days * (1 - 1e-9)] = np.nan
        _warn_of_gaps(np.isnan(demand), rain, task.dates.begin)
        return {BALANCE: rain - demand}
    # Scale rain and PET to whole periods, subtract, and keep the fraction that both cover.
    demand = np.nan_to_num(rates) @ task.overlaps.T
    of_pet = (of_pet @ task.overlaps.T / days).round(12)
    coverage = np.minimum(of_rain, of_pet)
    whole = safe_divide(rain, of_rain, np.nan) - safe_divide(demand, of_pet, np.nan)
    return {BALANCE: whole * coverage, "coverage": coverage}


def _warn_of_gaps(is_lacking: Array, rain: Array, dates: TimeAxis) -> None:
    """A cell with no PET at all, such as one at sea, is no gap."""
    is_gap = is_lacking & ~np.isnan(rain) & ~is_lacking.all(axis=1, keepdims=True)
    if is_gap.any():
        first = dates.name(int(is_gap.any(axis=0).argmax()))
        warn_of_cells(
            is_gap.any(axis=1),
            f"In {{cells}} pet is missing where the record is not, first from {first}, so the "
            "index is NaN there. Fill pet, or pass min_coverage=0.9 to bridge short gaps.",
        )


def _upwards(task: _Task, rates: Array) -> Array:
    """Return PET in mm a day, positive upwards. Raise if its sign or its units cannot be true."""
    counts = np.count_nonzero(~np.isnan(rates), axis=1)
    sums = np.nansum(rates, axis=1)
    if task.is_from_era5:  # whose fluxes are positive downwards, unless the user has turned them
        signs = np.where(safe_divide(sums, counts) > _MOST_DEW, 1, -1)
        rates, sums = signs[:, None] * rates, signs * sums
    mean, spans_a_year = sums.sum() / max(counts.sum(), 1), task.days.sum() >= 360
    if mean < -(_MOST_DEW if spans_a_year else _MOST_DEW_IN_WINTER):
        raise ValueError(
            "pet is negative on average, as if a flux towards the ground counted as positive. "
            "Pass (-pet).assign_attrs(pet.attrs)."
        )
    peak = np.fmax.reduce(abs(rates), axis=None, initial=0)
    if mean > _GREATEST_MEAN or (spans_a_year and 0 < peak < _LEAST_PEAK):
        raise ValueError(
            f"By its units, pet averages {mean:.2g} mm a day, which is hardly possible. Sums of "
            "days keep the units 'mm/day', and ERA5's monthly means are in 'm/day' though they say "
            "'m'. Give the true units with .assign_attrs(units=...)."
        )
    return rates
