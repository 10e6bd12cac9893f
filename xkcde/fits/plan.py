"""What the options of a fit mean for one record: its groups, its calendar and its covariate."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xkcde.aggregation.labelled import read_record
from xkcde.common.arrays import Array
from xkcde.engine.apply import Input
from xkcde.estimator.cells import GIVEN, Method, TailRule
from xkcde.estimator.kernels import KERNELS
from xkcde.estimator.pareto import tail_rule
from xkcde.estimator.years import (
    YEARS_FOR_SEASON,
    Calendar,
    Timing,
    clusters_of,
    middles_of,
    with_whole_sample,
)
from xkcde.fits.options import dates_needed_by, read_options
from xkcde.records.covariates import COVARIATE_STEP, Covariate, read_covariate
from xkcde.records.dates import DAY, MONTH, MONTH_PARTS, YEAR, TimeAxis
from xkcde.records.periods import (
    BY_DAY,
    GROUPS,
    HALF_MONTH,
    HALF_MONTHS,
    group_dim,
    group_numbers,
    middles_of_half_months,
    month_bits,
    times_of_year,
)
from xkcde.records.record import Record
from xkcde.records.timeline import Timeline
from xkcde.records.variables import PRECIPITATION


@dataclass(frozen=True)
class Plan:
    """Checked options, resolved for one record. Steps run over its `dims`, flattened."""

    record: Record
    options: Mapping[str, Any]  # from `read_options`
    labels: dict[Any, tuple[int, ...]]  # the months of each group, by its label
    step_groups: Array  # the number of each step's group, or −1 outside the season
    covariate: Covariate | None
    tail_rule: TailRule

    @cached_property
    def method(self) -> Method:
        """The options as the estimator takes them."""
        converted: dict[str, Any] = {
            "kernel": KERNELS.index(self.options["kernel"]),
            "bandwidth": self.options["bandwidth"] if self.bandwidths is None else GIVEN,
            "tail": self.tail_rule if self.options["tail"] else None,
        }
        return Method(**{name: self.options[name] for name in Method._fields} | converted)

    @property
    def bandwidths(self) -> xr.DataArray | None:
        """The bandwidths that the user gave, if any."""
        given = self.options["bandwidth"]
        return given if isinstance(given, xr.DataArray) else None

    @property
    def group(self) -> str | None:
        """The group dimension, if there is one."""
        return group_dim(self.options["group"])

    @property
    def group_sizes(self) -> dict[Hashable, int]:
        """The size of the group dimension, if there is one."""
        return {self.group: len(self.labels)} if self.group else {}

    @property
    def group_coordinate(self) -> dict[Hashable, xr.Variable]:
        """The labels along the group dimension, if there is one."""
        if self.group is None:
            return {}
        attrs = {"long_name": self.group.capitalize().replace("_", " ")}
        return {self.group: xr.Variable([self.group], list(self.labels), attrs)}

    @cached_property
    def group_steps(self) -> list[Array]:
        """The steps of each group."""
        return [np.flatnonzero(self.step_groups == n) for n in range(len(self.labels))]

    @cached_property
    def chronology(self) -> Array:
        """The steps within the season, in order of time for one pooled member after another."""
        steps = np.arange(len(self.step_groups))
        timeline = self.record.timeline
        if timeline and not timeline.stamps.is_rising:
            by_time = np.argsort(timeline.stamps.seconds, kind="stable")
            steps = steps.reshape(-1, len(by_time))[:, by_time].ravel()
        return steps[self.step_groups[steps] >= 0]

    @cached_property
    def calendars(self) -> list[Calendar] | None:
        """Where in the year each group's steps lie, if they have dates."""
        timeline = self.record.timeline
        if timeline is None:
            return None
        groups = self.step_groups[self.chronology]
        in_month = np.bincount(self.per_step(timeline.begin.months))
        # In steps over a day no days are told apart, so a half month is given its share of them.
        is_shared = self.group == HALF_MONTH and timeline.usual_step > DAY
        calendars = []
        for number, months in enumerate(self.labels.values()):
            columns = self.chronology[groups == number]
            share = len(columns) / in_month[months[0]] if is_shared else 1.0
            calendars.append(calendar_of(timeline, columns, months, share))
        if self.record.measurand != PRECIPITATION:  # a river's gaps are no masked dry days
            return [calendar._replace(may_be_dry=False) for calendar in calendars]
        return calendars

    @cached_property
    def timing(self) -> Timing | None:
        """The year of each step and the middle of each group, for groups or a covariate."""
        timeline = self.record.timeline
        if timeline is None or (self.group is None and self.covariate is None):
            return None
        years = self.per_step(np.unique(timeline.begin.years, return_inverse=True)[1])
        members = np.arange(len(self.step_groups)) // len(timeline.end)
        if self.group == HALF_MONTH:
            middles = middles_of_half_months(np.array(list(self.labels)))
        else:
            middles = middles_of(np.array(list(map(month_bits, self.labels.values()))))
        lengths = None
        if (by_month := self.record.month_lengths()).min() < by_month.max():
            lengths = np.array([by_month[np.array(m) - 1].mean() for m in self.labels.values()])
        clusters = clusters_of(years, members)
        is_daily_rain = self.group == HALF_MONTH and self.record.n_summed == 1
        return Timing(
            years + members * (years.max() + 1), clusters, middles, lengths, is_daily_rain
        )

    @cached_property
    def periods_per_year(self) -> Array:
        """The steps a year in each group, for a cell without gaps."""
        if self.calendars is None:
            return np.array([np.nan])
        return np.array([calendar.periods_a_year for calendar in self.calendars])

    @property
    def n_years(self) -> float:
        """The years that the steps amount to, or 0 without dates."""
        rate = self.periods_per_year.sum()
        return np.count_nonzero(self.step_groups >= 0) / rate if rate > 0 else 0.0

    @cached_property
    def months_seen(self) -> tuple[int, ...]:
        """The months of the season that have steps; none if a step is longer than a month."""
        timeline = self.record.timeline
        if timeline is None or not 0 < timeline.step <= MONTH:
            return ()
        counts = np.bincount(timeline.begin.months, minlength=13)
        return tuple(month for month in self.options["season"] if counts[month])

    @property
    def season(self) -> tuple[int, ...]:
        """The months for which the fit holds. Any that the record skips every year are left out."""
        is_narrowed = self.months_seen and self.n_years >= YEARS_FOR_SEASON
        return self.months_seen if is_narrowed else self.options["season"]

    def with_options(self, **changes: Any) -> "Plan":
        """Return the plan with some options replaced by values that need no check."""
        return replace(self, options={**self.options, **changes})

    def select(self, steps: Array) -> "Plan":
        """Return the plan for some steps of a record that has one dimension to fit along."""
        groups = self.step_groups[steps]
        used = np.unique(groups[groups >= 0])
        labels = dict(item for n, item in enumerate(self.labels.items()) if n in used)
        renumbered = np.where(groups < 0, -1, np.searchsorted(used, groups))
        return replace(
            self, record=self.record.select(steps), labels=labels, step_groups=renumbered
        )

    def per_step(self, values: Array) -> Array:
        """Repeat values of the time axis for every pooled member."""
        return np.tile(values, len(self.step_groups) // len(values))

    def label(self, results: xr.Dataset) -> xr.Dataset:
        """Put the group dimension first, with its coordinate."""
        return results.assign_coords(self.group_coordinate).transpose(*self.group_sizes, ...)

    def inputs(self) -> dict[str, Input]:
        """Return the `record` and any given `bandwidths`, as inputs of a task."""
        inputs = {"record": Input(self.record.array, self.record.dims)}
        if (given := self.bandwidths) is None:
            return inputs
        if self.group and self.group in given.dims:
            if absent := set(self.labels) - set(given[self.group].values.tolist()):
                raise ValueError(f"bandwidth has no value for {self.group} {sorted(absent)}.")
            given = given.sel({self.group: list(self.labels)})
        elif self.group:
            given = given.drop_vars(self.group, errors="ignore").expand_dims(self.group_sizes)
        return inputs | {"bandwidths": Input(given, list(self.group_sizes))}


def read_and_plan(given: Any, options: Mapping[str, Any], *, dated_for: str = "") -> Plan:
    """Read a record and check the options against it, before any work.

    `dated_for` names a purpose for which the record must have dates.
    """
    dated_for = dates_needed_by(options) or dated_for
    return make_plan(read_record(given, options.get("dim"), dated_for=dated_for), options)


def make_plan(
    record: Record, given: Mapping[str, Any], *, months_known: Collection[int] = ()
) -> Plan:
    """Check the options against a record that has been read.

    The `months_known` get their groups even if the record has no step in them.
    """
    options = read_options(given, record)
    months, group = options["season"], options["group"]
    n_steps = math.prod(record.array.sizes[dim] for dim in record.dims)
    labels: dict[Any, tuple[int, ...]] = {None: months}
    step_groups = np.zeros(n_steps, np.int64)
    if given.get("season") is not None or group is not None:
        step_months = record.use_dates().begin.months
        present = tuple(month for month in months if month in step_months or month in months_known)
        if not present:
            raise ValueError(f"The record has no step in season={given.get('season')!r}.")
        if group in GROUPS:
            within = {k: tuple(m for m in own if m in present) for k, own in GROUPS[group].items()}
            labels = {label: own for label, own in within.items() if own}
        step_groups = np.resize(group_numbers(step_months, list(labels.values())), n_steps)
        if group == BY_DAY:
            labels, step_groups = _half_months(record, step_groups >= 0)

    series = options["covariate"]
    covariate = None if series is None else _matched_covariate(series, record, step_groups)
    plan = Plan(record, options, labels, step_groups, covariate, _tail_rule(record))
    allowed = [*record.cell_dims, *plan.group_sizes]
    if plan.bandwidths is not None and not set(plan.bandwidths.dims) <= set(allowed):
        raise ValueError(
            f"bandwidth has dimensions {list(plan.bandwidths.dims)}, and may have only {allowed}."
        )
    return plan


def _half_months(record: Record, in_season: Array) -> tuple[dict[Any, tuple[int, ...]], Array]:
    """Return the half months that have steps, and each step's number among them."""
    timeline = record.timeline
    assert timeline is not None
    if not timeline.usual_step < MONTH / 2:
        raise ValueError(
            "group='dayofyear' needs several steps in each month, and this record has fewer. "
            "Use group='month' with smooth_groups=True."
        )
    halves = np.resize(1 + (2 * times_of_year(timeline.begin)).astype(int), len(in_season))
    present = np.unique(halves[in_season])
    labels: dict[Any, tuple[int, ...]] = {int(half): HALF_MONTHS[half] for half in present}
    return labels, np.where(in_season, np.searchsorted(present, halves), -1)


def _matched_covariate(series: xr.DataArray, record: Record, step_groups: Array) -> Covariate:
    timeline = record.timeline
    assert timeline is not None
    cell_dims = [dim for dim in record.array.dims if dim not in timeline.sizes]
    needed = step_groups[: len(timeline.end)] >= 0
    array, positions = covariate = read_covariate(
        series, "covariate", timeline, needed, cell_dims, record
    )
    if foreign := [dim for dim in array.dims if dim not in (*cell_dims, COVARIATE_STEP)]:
        raise ValueError(
            f"covariate has the dimensions {foreign}, which the record lacks. Select or average "
            "along them, or rename them to the record's."
        )
    if array.ndim == 1 and array.chunks is None and not np.ptp(array.values[positions[needed]]):
        raise ValueError(
            "covariate has one value over the whole record, so nothing can follow it. Give one "
            "that varies, or leave it out."
        )
    return covariate


def _tail_rule(record: Record) -> TailRule:
    """Undated values are taken as days, and yearly ones as maxima unless they are `totals`."""
    step = record.timeline.usual_step if record.timeline else 0
    days = step / DAY if step > 0 else 1.0
    are_maxima = step > YEAR / 2 and not record.is_total
    return tail_rule(days, 1.0 if are_maxima else days)


def calendar_of(
    timeline: Timeline, columns: Array, months: tuple[int, ...], share: float = 1.0
) -> Calendar:
    """Place the steps of a group in the year.

    `columns` are in order of time, and count on through any pooled members of the record. They
    are this `share` of the steps in their months.
    """
    begin = timeline.begin
    steps = columns % len(begin.seconds)
    step = timeline.usual_step
    slots = 31 * (begin.months - 1)
    days_in_month = days_with_slots(begin, step)
    divides_months = step == MONTH or step in MONTH_PARTS
    month_rates = np.full(12, MONTH / step if divides_months else np.nan)
    if step > MONTH:  # such a step belongs to no one month
        slots = np.zeros_like(slots)
        month_rates[0] = 1 if step == YEAR else _stamps_a_year(begin, steps)
    elif step < MONTH and not divides_months:
        month_rates = _month_lengths(begin).mean(axis=0) / step * _fraction_of_day(timeline)
        slots += np.minimum(begin.into_month // DAY, days_in_month[begin.months - 1] - 1)
    gaps = np.diff(begin.seconds[steps], prepend=begin.seconds[steps[:1]])
    calendar = Calendar(
        columns=columns,
        slots=slots[steps],
        years=begin.years[steps],
        is_consecutive=(gaps < 1.5 * step) | (gaps > 0.8 * YEAR),  # or the group's next year
        days_in_month=days_in_month,
        month_rates=share * month_rates,
        month_bits=month_bits(months),
        is_seasonal=bool(step <= MONTH),
        may_be_dry=bool(step <= 7 * DAY),
    )
    return with_whole_sample(calendar)


def days_with_slots(axis: TimeAxis, step: float) -> Array:
    """Return how many days are told apart in each month. With steps over a day, none are."""
    return _month_lengths(axis).min(axis=0) // DAY if 0 < step <= DAY else np.ones(12, np.int64)


def _month_lengths(axis: TimeAxis) -> Array:
    """Return the seconds in the months of four years, one of them a leap year."""
    starts = TimeAxis(axis.seconds, axis.calendar).month_starts(2000 * 12 + np.arange(49))
    return np.diff(starts).reshape(4, 12)


def _stamps_a_year(axis: TimeAxis, steps: Array) -> float:
    return len(np.unique(axis.seconds[steps])) / (np.ptp(axis.years) + 1)


def _fraction_of_day(timeline: Timeline) -> float:
    """Return the fraction of the times of day at which the record ever has a step."""
    step, gaps = timeline.step, timeline.stamps.gaps
    if not 0 < step < DAY or DAY % step or gaps.sum() < MONTH or gaps.max() == step:
        return 1.0
    return float(
        np.mean(np.bincount(timeline.begin.clock % DAY // step, minlength=DAY // step) > 0)
    )
