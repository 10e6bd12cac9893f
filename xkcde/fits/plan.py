"""What the options of a fit mean for one record."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.core.distribution.kernels import KERNELS
from xkcde.core.distribution.method import GIVEN, RULES, Method
from xkcde.core.fitting import pareto
from xkcde.core.fitting.block_fit import n_ranks
from xkcde.core.series.coverage import YEARS_FOR_SEASON, Calendar
from xkcde.core.series.yearly_sums import Design, places_of
from xkcde.core.sketch.bins import N_LARGEST
from xkcde.fits.options import OPTIONS
from xkcde.records.arguments import check_choice, is_number
from xkcde.records.covariates import COVARIATE_STEP, Covariate, as_numbers, read_covariate
from xkcde.records.reading import read_record, read_undated
from xkcde.records.record import Record
from xkcde.records.time.axis import MONTH, YEAR
from xkcde.records.time.calendars import calendar_of
from xkcde.records.time.seasons import (
    BY_DAY,
    GROUPS,
    HALF_MONTH,
    HALF_MONTHS,
    group_numbers,
    middles_of_half_months,
    month_bits,
    places_of_dates,
    season_months,
)


@dataclass(frozen=True)
class Plan:
    """Checked options, resolved for one record. Steps run over its `dims`, flattened."""

    record: Record
    method: Method
    given: xr.DataArray | None  # bandwidths
    group: str | None  # the dimension
    labels: dict[Any, tuple[int, ...]]  # the months of each group
    step_groups: Array  # −1 outside the season
    asked_season: tuple[int, ...]
    covariate: Covariate | None

    @cached_property
    def members(self) -> list[Array]:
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
        return [
            calendar_of(timeline, self.chronology[groups == number], months)
            for number, months in enumerate(self.labels.values())
        ]

    @cached_property
    def design(self) -> Design | None:
        """When the steps and groups are, if there are groups or a covariate."""
        timeline = self.record.timeline
        if timeline is None or (self.group is None and self.covariate is None):
            return None
        years = np.unique(timeline.begin.years, return_inverse=True)[1]
        members = np.arange(len(self.step_groups)) // len(years)
        if self.group == HALF_MONTH:
            places = middles_of_half_months(np.array(list(self.labels)))
        else:
            places = places_of(np.array(list(map(month_bits, self.labels.values()))))
        return Design(self.per_step(years) + members * (years.max() + 1), places)

    @property
    def n_ranks(self) -> int:
        """How many values the fit has room for in each group."""
        return N_LARGEST if self.method.compact else n_ranks(self.members, self.method, self.design)

    @cached_property
    def periods_per_year(self) -> Array:
        """The rate of steps in each group, for a cell that lacks none."""
        if self.calendars is None:
            return np.array([np.nan])
        return np.array([c.periods_a_year for c in self.calendars])

    @property
    def periods_by_month(self) -> Array:
        """The rate of steps in each month. A window of days makes it less than a whole month's."""
        calendars = self.calendars or []
        rates = calendars[0].month_rates
        months = np.unique(np.concatenate([c.slots // 31 for c in calendars]))
        share = self.periods_per_year.sum() / rates[months].sum()
        return rates * share if share < 0.999 else rates

    @property
    def n_years(self) -> float:
        """The years that the steps amount to, or 0."""
        rate = self.periods_per_year.sum()
        return np.count_nonzero(self.step_groups >= 0) / rate if rate > 0 else 0.0

    @cached_property
    def months_seen(self) -> tuple[int, ...]:
        """The months of the season that have steps; none if steps belong to no one month."""
        timeline = self.record.timeline
        if timeline is None or not 0 < timeline.step <= MONTH:
            return ()
        counts = np.bincount(timeline.begin.months, minlength=13)
        return tuple(month for month in self.asked_season if counts[month])

    @property
    def season(self) -> tuple[int, ...]:
        """The months for which the fit holds. A record that keeps skipping some has a season."""
        is_narrowed = self.months_seen and self.n_years >= YEARS_FOR_SEASON
        return self.months_seen if is_narrowed else self.asked_season

    @property
    def group_sizes(self) -> dict[Hashable, int]:
        """The group dimension, if there is one."""
        return {self.group: len(self.labels)} if self.group else {}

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
        """Repeat values of the time axis for every step of the pooled dimensions."""
        return np.tile(values, len(self.step_groups) // len(values))

    @property
    def group_coordinate(self) -> dict[Hashable, xr.Variable]:
        """The labels along the group dimension, if there is one."""
        if self.group is None:
            return {}
        attrs = {"long_name": self.group.capitalize().replace("_", " ")}
        return {self.group: xr.Variable([self.group], list(self.labels), attrs)}

    def label(self, results: xr.Dataset) -> xr.Dataset:
        """Put the group dimension first, with its coordinate."""
        return results.assign_coords(self.group_coordinate).transpose(*self.group_sizes, ...)


def read_and_plan(given: Any, options: Mapping[str, Any], *, dated_for: str = "") -> Plan:
    """Read a record and check the options against it, before any work."""
    dated_for = dates_needed_by(options) or dated_for
    return make_plan(read_record(given, options.get("dim"), dated_for=dated_for), options)


def dates_needed_by(options: Mapping[str, Any]) -> str:
    """Name what among the options needs a record to have dates, if anything does."""
    if options.get("covariate") is not None:
        return "A covariate"
    is_seasonal = options.get("season") is not None or options.get("group") is not None
    return "A season or group" if is_seasonal else ""


def make_plan(
    record: Record, options: Mapping[str, Any], *, months_known: Collection[int] = ()
) -> Plan:
    """Check the options against a record that has been read.

    The `months_known` get their groups even if the record has no step in them.
    """
    _, kernel, bandwidth, threshold, season, group, transform, tail, smooth, followed, compact = (
        options.get(name, default) for name, (default, _) in OPTIONS.items()
    )
    check_choice("kernel", kernel, KERNELS)
    check_choice("group", group, [None, *GROUPS, BY_DAY])
    check_choice("transform", transform, [None, "power"])
    check_choice("tail", tail, [None, "pareto"])
    borrows = _borrows(smooth, group)
    _check_flag("compact", compact)
    if compact and (borrows or followed is not None):
        raise ValueError(
            "compact=True keeps no years, which smooth_groups, group='dayofyear' and covariate "
            "need. Leave out one or the other; for a large record, use chunks in space."
        )
    months = season_months(season)
    if record.timeline:
        months = tuple(month for month in months if month in record.timeline.season)

    n_steps = math.prod(record.array.sizes[dim] for dim in record.dims)
    labels: dict[Any, tuple[int, ...]] = {None: months}
    step_groups = np.zeros(n_steps, np.int64)
    if season is not None or group is not None:
        step_months = record.use_dates().begin.months
        present = tuple(month for month in months if month in step_months or month in months_known)
        if not present:
            raise ValueError(f"The record has no step in season={season!r}.")
        if group in GROUPS:
            within = {k: tuple(m for m in own if m in present) for k, own in GROUPS[group].items()}
            labels = {label: own for label, own in within.items() if own}
        step_groups = np.resize(group_numbers(step_months, list(labels.values())), n_steps)
        if group == BY_DAY:
            group = HALF_MONTH
            labels, step_groups = _half_months(record, step_groups >= 0)

    covariate = None if followed is None else _covariate(followed, record, step_groups)
    given = _given_bandwidth(bandwidth, record, group)
    method = Method(
        KERNELS.index(kernel),
        bandwidth if given is None else GIVEN,
        _threshold(threshold, record),
        transform is not None or borrows or covariate is not None,
        tail and tail_rule(record),
        borrows,
        covariate is not None,
        bool(compact),
    )
    return Plan(record, method, given, group, labels, step_groups, months, covariate)


def _check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name}={value!r} is not valid. Give True or False.")


def _borrows(smooth_groups: Any, group: str | None) -> bool:
    _check_flag("smooth_groups", smooth_groups)
    if smooth_groups and group is None:
        raise ValueError("smooth_groups=True needs groups to smooth. Add group='month'.")
    return bool(smooth_groups) or group == BY_DAY


def _half_months(record: Record, in_season: Array) -> tuple[dict[Any, tuple[int, ...]], Array]:
    """Return the half months that have steps, and each step's number among them."""
    timeline = record.timeline
    assert timeline is not None
    if not timeline.usual_step < MONTH / 2:
        raise ValueError(
            "group='dayofyear' needs several steps in each month, and this record has fewer. "
            "Use group='month' with smooth_groups=True."
        )
    halves = np.resize(1 + (2 * places_of_dates(timeline.begin)).astype(int), len(in_season))
    present = np.unique(halves[in_season])
    labels: dict[Any, tuple[int, ...]] = {int(half): HALF_MONTHS[half] for half in present}
    return labels, np.where(in_season, np.searchsorted(present, halves), -1)


def _covariate(given: Any, record: Record, step_groups: Array) -> Covariate:
    timeline, array = record.timeline, as_numbers(given, "covariate")
    assert timeline is not None
    cell_dims = [dim for dim in record.array.dims if dim not in timeline.sizes]
    needed = step_groups[: len(timeline.end)] >= 0
    covariate = read_covariate(array, "covariate", timeline, needed, cell_dims)
    if foreign := [dim for dim in covariate.array.dims if dim not in (*cell_dims, COVARIATE_STEP)]:
        raise ValueError(
            f"covariate has the dimensions {foreign}, which the record lacks. Select or average "
            "along them, or rename them to the record's."
        )
    array = covariate.array
    if (
        array.ndim == 1
        and array.chunks is None
        and not np.ptp(array.values[covariate.positions[needed]])
    ):
        raise ValueError(
            "covariate has one value over the whole record, so nothing can follow it. Give one "
            "that varies, or leave it out."
        )
    return covariate


def refuse_days(plan: Plan, purpose: str) -> None:
    """Raise for a purpose that takes each group's own values, which single days lack."""
    if plan.group == HALF_MONTH:
        raise ValueError(f"{purpose} does not take group='dayofyear'. Use group='month'.")


def tail_rule(record: Record) -> pareto.TailRule:
    """Return the tail that suits the values. Yearly ones are maxima, unless known as totals."""
    timeline = record.timeline
    step = timeline.usual_step if timeline else 0
    if not step >= 0.9 * MONTH:
        return pareto.SHORT_PERIODS
    if step < YEAR / 2:
        return pareto.MONTHLY_TOTALS
    return pareto.YEARLY_TOTALS if record.is_total else pareto.YEARLY_MAXIMA


def _threshold(threshold: Any, record: Record) -> float:
    amount = record.amount("threshold", threshold)
    if not (is_number(amount) and 0 <= amount < np.inf):
        raise ValueError(
            f"threshold={threshold!r} is not valid. Give a number of 0 or more in the record's "
            "units, or text with units, such as '1 mm/day'."
        )
    return float(amount)


def _given_bandwidth(bandwidth: Any, record: Record, group: str | None) -> xr.DataArray | None:
    if not isinstance(bandwidth, xr.DataArray):
        amount = record.amount("bandwidth", bandwidth)
        if is_number(amount) and 0 < amount < np.inf:
            return xr.DataArray(float(amount))
        check_choice("bandwidth", bandwidth, RULES, "a positive number or a DataArray")
        return None
    allowed = [d for d in record.array.dims if d not in record.dims] + ([group] if group else [])
    if not set(bandwidth.dims) <= set(allowed):
        raise ValueError(
            f"bandwidth has dimensions {list(bandwidth.dims)}, and may have only {allowed}."
        )
    return read_undated(bandwidth, "bandwidth").in_units(record.units, record.step).array
