"""The one way in: from what the user gave to a `Record`."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xkcde.common.arrays import NO_ORIGIN
from xkcde.common.checks import refuse
from xkcde.records.coordinates import (
    dates_along,
    dates_of_points,
    find_time,
    has_unmeasured_leads,
    is_forecast_of_months,
    lead_name,
    lead_step,
    lone_lead,
    starts_of_stamps,
    time_coordinates,
    valid_times,
)
from xkcde.records.dates import (
    ALL_MONTHS,
    DAY,
    MONTH,
    MONTH_PARTS,
    YEAR,
    TimeAxis,
    describe_step,
    is_one_a_year,
    part_counts,
    part_starts,
    same_step,
)
from xkcde.records.periods import period_length
from xkcde.records.record import Record
from xkcde.records.running import check_not_moving_sums, window_in_name, window_in_values
from xkcde.records.screen import WETTER_THAN_ANYWHERE, Screen, screen_of
from xkcde.records.sources import (
    ARE_EVENTS,
    SUMMED_DAYS,
    Evidence,
    ValueSource,
    documented_length,
    may_be_sums,
    read_source,
    step_of,
    usual_stamp,
)
from xkcde.records.timeline import (
    FOR_EVENTS,
    Bounds,
    Timeline,
    describe_changing_step,
    describe_lost_bounds,
    describe_overlap,
    named_edge,
    noted_offset,
    read_bounds,
    read_stamps,
    without_bounds,
)
from xkcde.records.units import is_round, known_units, parse_units, units_of
from xkcde.records.variables import (
    KIND,
    PRECIPITATION,
    Measurand,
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
            refuse(describe_changing_step(record.timeline.stamps, record.step))
        return replace(record, screen=record.screen._replace(are_questions=True, wettest=np.inf))
    timeline = None if dates is None else read_dates(dates)
    return Record(array, (), None, None, Screen(), ValueSource("amount"), timeline)


def read_undated(given: xr.DataArray, role: str) -> Record:
    """Read amounts as bare values, ignoring any dates that they have."""
    return _read_as_laid_out(plain_variable(given, role), (), None)


def read_totals(array: xr.DataArray, step: int, *, is_signed: bool = False) -> Record:
    """Read totals that this package has just made, whose values need no checks."""
    timeline = Timeline.of(
        {"time": array.sizes["time"]}, read_stamps(array["time"])[0], step, "start"
    )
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
            f"unevenly spaced, or over a month apart. {FOR_EVENTS} Otherwise reindex the "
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
    refuse(describe_overlap(stamps, 0 if may_be_uneven else step, str(dates.dims[0])))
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
    refuse(describe_changing_step(stamps, step))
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


def interpret(
    array: xr.DataArray,
    dims: tuple[Hashable, ...],
    dates: xr.DataArray,
    stated_units: str | None,
    *,
    source: str = "auto",
    stamp: str = "auto",
    to_sum: bool = False,
    to_fit: bool = False,
    lone_step: int = 0,
    is_signed: bool = False,
) -> Record:
    """Return the record. A piece of a lazy one is computed only if it is `to_sum`.

    A record of a single stamp is given `lone_step` as its step, unless `totals` has noted one.
    """
    stamps, spacing = read_stamps(dates)
    is_from_file = "calendar" in dates.encoding or "units" in dates.encoding
    notes = _notes_of_totals(array, spacing, is_from_file)
    period = notes.get("kcde_period", "")
    expected = period_length(period) if period else lone_step
    bounds = read_bounds(array, stamps) if stamp == "auto" else None
    if stamp == "auto" and is_from_file and spacing < DAY:
        stamp = "end" if named_edge(dates.name, dates.attrs) == "end" else stamp

    # The time that a value covers is decided here, from the strongest evidence to the weakest.
    step, step_from = spacing, "spacing"
    if bounds:
        step, step_from = bounds.step, "bounds"
    elif is_forecast_of_months(array, dates, stamps):
        step, step_from, stamp = MONTH, "lead", "end" if stamp == "auto" else stamp
    elif (by_lead := _step_of_forecast(array, dates, spacing)) is not None:
        step, step_from = by_lead, "lead"
    elif lone_step and dates.size == 1:
        step = expected
    elif expected in MONTH_PARTS and spacing < MONTH and _are_parts(stamps, expected):
        step = expected  # a few dekads could be steps of ten days
    elif spacing > MONTH and period == "month":
        step, step_from = MONTH, "product"  # the same month was selected from each year
    elif to_fit and not same_step(spacing, YEAR) and is_one_a_year(stamps):
        step, period = YEAR, ""  # annual maxima at their own dates

    evidence = Evidence(
        array=array,
        units=known_units(stated_units),
        stamps=stamps,
        step=step,
        forecast_starts=starts_of_stamps(array, dates),
        screen=screen_of(array, stated_units, step)._replace(is_signed=is_signed),
        series=_along_time(array, dates) if stamps.is_rising else None,
        to_sum=to_sum,
    )
    if Measurand.of(array).is_state:  # only what adds up comes as running totals and the like
        found = ValueSource("amount")
    elif bounds and bounds.are_running and source in ("auto", "running"):
        found = ValueSource("running", bounds.begin.seconds)
    else:
        found = read_source(evidence, source)
    timeline, date_doubt = _timeline(evidence, dates, found, bounds, stamp)
    if found.origins is not None:
        found, timeline = _with_origins(found, timeline)

    units = _true_units(stated_units, found)
    screen = _screen(evidence, units, timeline.step, found)
    if timeline.step != step:
        step_from = "product"
    season, offset = _season_of_totals(notes, timeline), noted_offset(dates)
    timeline = replace(timeline, season=season, offset=offset, step_from=step_from)
    if step_from == "spacing" and DAY < step < MONTH and has_unmeasured_leads(array):
        _check_leads(evidence, source)
    is_total = period in ("month", "season", "year")
    array = without_bounds(array)
    return Record(array, dims, units, stated_units, screen, found, timeline, date_doubt, is_total)


def _are_parts(stamps: TimeAxis, step: int) -> bool:
    """Tell whether some stamps begin neighbouring parts of months."""
    counts = part_counts(stamps, step)
    are_starts = (part_starts(stamps, counts, step) == stamps.seconds).all()
    return bool(are_starts and (np.diff(counts) == 1).any())


def interpret_events(array: xr.DataArray, dates: xr.DataArray, units: str, stamp: str) -> Record:
    """Return a record whose values each fell at an instant, so that their stamps may repeat."""
    mm = parse_units(units).depth(DAY)
    if parse_units(units).seconds and not is_round(mm):  # a wet day may be given in mm a day
        raise ValueError(
            f"source='events' needs the amount of each event, and {units!r} is a rate. Give the "
            "true units, as in units='mm'."
        )
    stamps = TimeAxis.of(dates)
    # With stamp="end", a tip at exactly midnight belongs to the day before.
    begin = stamps.at(stamps.seconds - 1) if stamp == "end" else stamps
    side = "end" if stamp == "end" else "start"
    timeline = Timeline(dates.sizes, stamps, side, 0, begin, begin.seconds + 1)
    depth = f"{mm:.12g} mm"
    screen = screen_of(array, depth, 0)
    return Record(array, dates.dims, depth, units, screen, ValueSource("events"), timeline)


def _step_of_forecast(array: xr.DataArray, dates: xr.DataArray, spacing: int) -> int | None:
    """Return the seconds in a value, where the dates are spaced as the forecasts' starts are."""
    step, lead = lead_step(array, dates), lone_lead(array)
    if step is None and not (lead and spacing < MONTH):
        return None
    length = documented_length(array)
    if 0 < length <= (step or spacing):
        return length
    if step is None and lead <= DAY and lead < spacing:  # no value is longer than its own lead
        return lead
    return step


def _check_leads(evidence: Evidence, source: str) -> None:
    if source == "auto" and (evidence.is_rate or evidence.to_sum):
        raise ValueError(
            "A forecast of one lead time, or of leads without units, does not say how long each "
            "value lasts. Keep all the leads, give them an attribute such as units='days', and "
            f"select from the result. If it lasts the {describe_step(evidence.step)} between the "
            "starts, pass source='rate' or source='amount' to totals."
        )


def _notes_of_totals(array: xr.DataArray, step: int, is_from_file: bool) -> Mapping[Any, Any]:
    """Return the attributes that `totals` wrote, unless its result has since been resampled."""
    period = array.attrs.get("kcde_period")
    is_resampled = period and not is_from_file and step > 1.5 * period_length(period)
    return {} if is_resampled else array.attrs


def _along_time(array: xr.DataArray, dates: xr.DataArray) -> xr.Variable | None:
    """Return the values with their steps along the first dimension, if they make a series."""
    valid = valid_times(array)
    if dates.size < 2 or (valid is not None and valid.ndim > dates.ndim):
        return None
    if dates.ndim == 1:
        return array.variable.transpose(*dates.dims, ...)
    return array.variable.stack(step_of_run=dates.dims).transpose("step_of_run", ...)


def _timeline(
    evidence: Evidence, dates: xr.DataArray, source: ValueSource, bounds: Bounds | None, stamp: str
) -> tuple[Timeline, str]:
    """Return the interval of each value, and any reason why they may be wrong."""
    stamps = evidence.stamps
    if bounds and source.origins is None:
        return Timeline(dates.sizes, stamps, "bounds", bounds.step, bounds.begin, bounds.end), ""
    if stamp == "start" and source.name == "era5-land":
        raise ValueError("A running total ends at its stamp: leave out stamp='start'.")
    step = step_of(source, stamps, evidence.step) if evidence.to_sum else evidence.step
    known = usual_stamp(evidence.array, source, stamps, step) if stamp == "auto" else stamp
    doubt = "" if known else describe_lost_bounds(dates, stamps, step)
    return Timeline.of(dates.sizes, stamps, step, known or "start"), doubt


def _with_origins(source: ValueSource, timeline: Timeline) -> tuple[ValueSource, Timeline]:
    """Shift a running total's origins as its stamps were shifted.

    A value at its own origin, or before any known one, covers no time.
    """
    assert source.origins is not None
    is_known = source.origins != NO_ORIGIN
    moved = source.origins + timeline.end - timeline.stamps.seconds
    origins = np.where(is_known, moved, NO_ORIGIN)
    begin = np.maximum(timeline.begin.seconds, origins)
    if not is_known[0]:
        begin[0] = timeline.end[0]
    return source._replace(origins=origins), replace(timeline, begin=timeline.begin.at(begin))


def _true_units(stated: str | None, source: ValueSource) -> str | None:
    units = known_units(stated)
    if units and source.name == SUMMED_DAYS:
        return f"{units.depth(DAY):g} mm"
    is_per_day = source.name == "era5-monthly"
    return f"{stated} day-1" if units and is_per_day and not units.seconds else stated


def _screen(evidence: Evidence, units: str | None, step: int, source: ValueSource) -> Screen:
    screen = screen_of(evidence.array, units, step)._replace(is_signed=evidence.screen.is_signed)
    if source.origins is not None:
        return screen._replace(step=0)  # a running total may pass any world record
    if not (source.name == "rate" and not source.is_given and may_be_sums(evidence)):
        return screen
    # Means in mm a day and sums of days are both common. Sums of a flux are far wetter.
    is_per_day = evidence.units and is_round(evidence.units.depth(DAY)) and step > DAY
    return screen._replace(wettest=1.0 if is_per_day else WETTER_THAN_ANYWHERE)


def _season_of_totals(notes: Mapping[Any, Any], timeline: Timeline) -> tuple[int, ...]:
    months = tuple(map(int, str(notes.get("kcde_season", "")).split()))
    if len(months) in (0, 12) or not 0 < timeline.step <= MONTH:
        return ALL_MONTHS
    # The attribute is stale if the totals of other seasons have been joined on.
    return months if np.isin(timeline.begin.months, months).all() else ALL_MONTHS
