"""The one way in: from what the user gave to a `Record`."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.arguments import refuse
from xkcde.records.interpretation import interpret, interpret_events
from xkcde.records.record import Record
from xkcde.records.time import faults
from xkcde.records.time.axis import MONTH, TimeAxis
from xkcde.records.time.coordinates import (
    dates_along,
    dates_of_points,
    find_time,
    is_forecast_of_months,
    lead_name,
    time_coordinates,
    valid_times,
)
from xkcde.records.time.timeline import Timeline, read_stamps
from xkcde.records.values.measurand import KIND, PRECIPITATION, Measurand
from xkcde.records.values.overlapping import check_not_moving_sums, window_in_name, window_in_values
from xkcde.records.values.screen import Screen, screen_of
from xkcde.records.values.sources import ARE_EVENTS, ValueSource
from xkcde.records.values.units import parse_units, units_of
from xkcde.records.variables import (
    as_series,
    join_forecasts,
    merge_experiments,
    pick_variable,
    plain_variable,
    with_time_bounds,
)

_THROUGH_TOTALS = " Such arguments go to .kcde.totals(), whose result every other method takes."


def read_as_given(
    given: Any,
    dim: Any = None,
    *,
    role: str = "The record",
    dated_for: str = "",
    lone_step: int = 0,
) -> Record:
    """Read a record whose cells are to be fitted along `dim`, as it is laid out.

    `dated_for` names a purpose for which it must have dates.
    """
    array = _merged(plain_variable(given, role), dim)
    if ARE_EVENTS in array.attrs:
        raise ValueError(
            f"{role} is a log of events, whose dry time is not listed. Make totals of it first, as "
            "in .kcde.totals('day')."
        )
    if dated_for and dim is None and "year" not in array.dims:
        find_time(array, dated_for)
    dims = _fit_dims(array, dim)
    dates, date_doubt = dates_along(array, dims)
    if dates is None and dated_for:
        found = find_time(array, dated_for).dims[0]
        raise ValueError(f"{dated_for} needs the time dimension {found!r} among dim={dim!r}.")
    if dates is not None:
        dims = (*(each for each in dims if each not in dates.dims), *dates.dims)
    record = _read_as_laid_out(array, dims, dates, lone_step=lone_step, to_fit=True)
    if dates is not None:
        _check_steps(record, dates)
    return replace(record, date_doubt=date_doubt) if date_doubt else record


def _merged(array: xr.DataArray, dim: Any = None) -> xr.DataArray:
    """Merge what an archive has split: ERA5's two versions, and GRIB's runs that follow on."""
    valid = valid_times(array)
    is_grib = dim is None and array.attrs.get("GRIB_stepType") == "accum"
    if is_grib and valid is not None and valid.ndim == 2 and TimeAxis.of(valid).is_rising:
        array = join_forecasts(array)
    return merge_experiments(array)


def read_points(
    given: Any,
    fit_dims: Collection[Hashable],
    fit_coords: Collection[Hashable],
    *,
    are_amounts: bool,
) -> Record:
    """Read the values at which a fit is evaluated, with their dates if they have any."""
    array = merge_experiments(plain_variable(given, "amount"))
    dates = dates_of_points(array, fit_dims, fit_coords)
    if are_amounts:
        record = _read_as_laid_out(array, () if dates is None else dates.dims, dates)
        if record.timeline and record.source.origins is None and len(record.dims) == 1:
            refuse(faults.describe_changing_step(record.timeline.stamps, record.step))
        return replace(record, screen=record.screen._replace(are_questions=True, wettest=np.inf))
    timeline = None if dates is None else read_dates(dates)
    return Record(array, (), None, None, Screen(), ValueSource("amount"), timeline)


def read_undated(given: xr.DataArray, role: str) -> Record:
    """Read amounts as bare values, ignoring any dates that they have."""
    return _read_as_laid_out(plain_variable(given, role), (), None)


def read_totals(array: xr.DataArray, *, is_signed: bool = False) -> Record:
    """Read totals that this package has just made, whose values need no checks."""
    timeline = read_dates(array["time"])
    units, screen = units_of(array), Screen(is_quiet=True, is_signed=is_signed)
    return Record(array, ("time",), units, units, screen, ValueSource("amount"), timeline)


def read_dates(dates: xr.DataArray) -> Timeline:
    """Read dates that stand for periods without values, such as those to simulate."""
    valid = valid_times(dates)
    dates = valid if valid is not None and valid.dims == dates.dims else dates
    stamps, step = read_stamps(dates)
    if is_forecast_of_months(dates, dates, stamps):
        return Timeline.of(dates.sizes, stamps, MONTH, "end")
    return Timeline.of(dates.sizes, stamps, step, "start")


def read_series(
    given: Any,
    *,
    variable: Hashable | None = None,
    units: str | None = None,
    units_if_none: str | None = None,
    source: str = "auto",
    stamp: str = "auto",
    lone_step: int = 0,
    is_signed: bool = False,
) -> Record:
    """Read a record that is to be summed, or raise where it could be read in several ways.

    It comes along a sorted dimension `time` that has no coordinates. If it `is_signed`, it may be
    any variable in any units.
    """
    if isinstance(given, xr.Dataset):
        given = pick_variable(given, variable)
    elif variable is not None:
        raise ValueError(f"variable={variable!r} is for a Dataset. Leave it out for a DataArray.")
    array = plain_variable(given, "The record")
    array = with_time_bounds(array, array.coords.to_dataset())
    units = units or units_of(array) or ("m" if source.startswith("era5") else units_if_none)
    if units is None:
        raise ValueError(
            "The record has no units attribute, so its values could be amounts or rates of any "
            "size. Give them, as in units='mm' or units='kg m-2 s-1'."
        )
    measurand = Measurand.of(array.assign_attrs(units=units))
    if not (measurand.is_state and (is_signed or KIND in array.attrs)):
        parse_units(units)
    array = array.assign_attrs({KIND: measurand.kind})
    is_signed |= measurand != PRECIPITATION
    array, dates = as_series(array)
    if source == "events" or (source == "auto" and ARE_EVENTS in array.attrs):
        record = interpret_events(array, dates, units, stamp)
    else:
        how: dict[str, Any] = {"source": source, "stamp": stamp, "lone_step": lone_step}
        record = interpret(array, dates.dims, dates, units, to_sum=True, is_signed=is_signed, **how)
        _check_summable(record)
        _check_steps(record, dates)
    timeline = record.timeline
    assert timeline is not None
    (dim,) = dates.dims
    stale = [name for name, c in array.coords.variables.items() if dim in c.dims or name == "time"]
    if valid_times(array) is not None:
        stale += ["step", lead_name(array)]
    array = array.drop_vars(stale, errors="ignore")
    return replace(
        record,
        array=array if dim == "time" else array.rename({dim: "time"}),
        dims=("time",),
        timeline=replace(timeline, sizes={"time": dates.size}),
    )


def _read_as_laid_out(
    array: xr.DataArray, dims: tuple[Hashable, ...], dates: xr.DataArray | None, **how: Any
) -> Record:
    """Read a record whose values are used as they are."""
    units = units_of(array)
    if dates is None:
        screen = screen_of(array, units, 0)
        return Record(array, dims, units, units, screen, ValueSource("amount"))
    return interpret(with_time_bounds(array, array.coords.to_dataset()), dims, dates, units, **how)


def _check_summable(record: Record) -> None:
    """Raise for what only sums cannot take."""
    assert record.timeline is not None
    timeline = record.timeline
    stamps, step = timeline.stamps, timeline.step
    if not stamps.is_rising and valid_times(record.array) is not None:
        raise ValueError(
            "Several of these forecasts are for the same time, which would count twice. Select one "
            "run, as in .isel(time=0), or only the lead times up to the next run."
        )
    refuse(record.source.refusal)
    if timeline.stamp != "bounds" and not 0 < step <= MONTH:
        raise ValueError(
            "The interval that each value covers cannot be told: the time stamps are too few, "
            f"unevenly spaced, or over a month apart. {faults.FOR_EVENTS} Otherwise reindex the "
            "record to a regular step of a month or less, with NaN where there is no value. To "
            "index yearly values, use normal_scores."
        )


def _check_steps(record: Record, dates: xr.DataArray) -> None:
    """Raise unless each value is known to cover a step of its own. This holds for every verb."""
    timeline, source = record.timeline, record.source
    assert timeline is not None
    stamps, step = timeline.stamps, timeline.step
    if 0 < step <= MONTH:  # yearly or irregular values were selected, and are whatever they are
        refuse(source.refusal and source.refusal + _THROUGH_TOTALS)
    if dates.ndim != 1 or timeline.step_from == "lead":
        return
    # Running totals, and values with bounds, may be spaced in any way.
    may_be_uneven = source.origins is not None or timeline.stamp == "bounds"
    refuse(faults.describe_overlap(stamps, 0 if may_be_uneven else step, str(dates.dims[0])))
    if (
        timeline.stamp == "bounds"
        and stamps.is_rising
        and (timeline.begin.seconds[1:] < timeline.end[:-1]).any()
    ):
        raise ValueError(
            "The time bounds overlap, as those of moving sums do, so some rain would count twice. "
            "Select steps that do not, as in .isel(time=slice(None, None, 5))."
        )
    if may_be_uneven:
        return
    refuse(faults.describe_changing_step(stamps, step))
    if step and record.measurand == PRECIPITATION and not source.is_given:
        check_not_moving_sums(window_in_name(record.array.name) // step, "name")
        if source.is_examined and source.name != "era5-monthly":
            series = record.array.variable.transpose(*dates.dims, ...)
            check_not_moving_sums(window_in_values(series, record.screen), "values")


def _fit_dims(array: xr.DataArray, dim: Any) -> tuple[Hashable, ...]:
    if dim is None:
        found = list(time_coordinates(array)) or [d for d in array.dims if d == "time"]
        found = found or [d for d in array.dims if d == "year"]
        dims = tuple(found if found or array.ndim != 1 else array.dims)
        if len(dims) != 1:
            raise ValueError(
                f"Cannot tell which of {list(array.dims)} is time: "
                f"{'several hold' if dims else 'none holds'} dates. Name it with dim=."
            )
    else:
        several = isinstance(dim, Iterable) and not isinstance(dim, str)
        dims = tuple(dict.fromkeys(dim)) if several else (dim,)
        if not dims or not set(dims) <= set(array.dims):
            raise ValueError(f"dim={dim!r} is not valid. Choose from {list(array.dims)}.")
    if empty := [d for d in dims if array.sizes[d] == 0]:
        raise ValueError(f"The record is empty along {empty[0]!r}. Check what you selected.")
    return dims
