"""Working out what dated values are, which interval each covers, and their true units."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.series.period_sums import NO_ORIGIN
from xkcde.records.record import Record
from xkcde.records.time.axis import DAY, MONTH, YEAR, TimeAxis
from xkcde.records.time.bounds import (
    Bounds,
    describe_lost_bounds,
    named_edge,
    read_bounds,
    without_bounds,
)
from xkcde.records.time.coordinates import (
    has_unmeasured_leads,
    is_forecast_of_months,
    lead_step,
    lone_lead,
    starts_of_stamps,
    valid_times,
)
from xkcde.records.time.periods import period_length
from xkcde.records.time.seasons import ALL_MONTHS
from xkcde.records.time.steps import describe_step, is_one_a_year, same_step
from xkcde.records.time.timeline import Timeline, noted_offset, read_stamps
from xkcde.records.values import products, sources
from xkcde.records.values.measurand import Measurand
from xkcde.records.values.screen import WETTER_THAN_ANYWHERE, Screen, screen_of
from xkcde.records.values.sources import Evidence, ValueSource
from xkcde.records.values.units import is_round, known_units, parse_units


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
        step = {"month": MONTH, "day": DAY}.get(period, lone_step)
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
        found = sources.read_source(evidence, source)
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
    length = products.documented_length(array)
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
    step = sources.step_of(source, stamps, evidence.step) if evidence.to_sum else evidence.step
    known = sources.usual_stamp(evidence.array, source, stamps, step) if stamp == "auto" else stamp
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
    if units and source.name == sources.SUMMED_DAYS:
        return f"{units.depth(DAY):g} mm"
    is_per_day = source.name == "era5-monthly"
    return f"{stated} day-1" if units and is_per_day and not units.seconds else stated


def _screen(evidence: Evidence, units: str | None, step: int, source: ValueSource) -> Screen:
    screen = screen_of(evidence.array, units, step)._replace(is_signed=evidence.screen.is_signed)
    if source.origins is not None:
        return screen._replace(step=0)  # a running total may pass any world record
    if not (source.name == "rate" and not source.is_given and sources.may_be_sums(evidence)):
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
