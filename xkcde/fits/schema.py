"""A fit as a Dataset, and its outline before it is made. Saved files depend on all this."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array, float_type
from xkcde.engine.apply import Output, check_names_are_free
from xkcde.engine.grids import grid_of, ready_to_save
from xkcde.estimator.cells import (
    AMOUNT,
    BASIC_FIELDS,
    COVARIATE,
    PER_COVARIATE,
    SETTING_FIELDS,
    Field,
    Status,
    TailRule,
)
from xkcde.estimator.fitting import n_ranks
from xkcde.estimator.kernels import KERNELS
from xkcde.estimator.sketch import N_LARGEST
from xkcde.fits.options import OPTIONS, is_on
from xkcde.fits.plan import Plan
from xkcde.records.covariates import units_of_covariate
from xkcde.records.dates import ALL_MONTHS, describe_step
from xkcde.records.periods import (
    BY_DAY,
    HALF_MONTH,
    MONTH_NAMES,
    days_in_longest_year,
    group_dim,
    middles_of_half_months,
)
from xkcde.records.record import VERSION, describe_as, describe_dataset
from xkcde.records.units import depth_of, reciprocal
from xkcde.records.variables import Measurand

FORMAT = 5
RANK, RECORD_TIME = "wet_rank", "record_time"
CHECKSUM = Field("checksum", "Checksum of the cell's other variables", None, np.int32)

_FLAGS: dict[str, tuple[str, dict[str, int]]] = {
    "status": ("flag_masks", {flag.name.lower(): flag.value for flag in Status}),
    "month_bits": ("flag_masks", {name: 1 << n for n, name in enumerate(MONTH_NAMES)}),
    "kernel_number": ("flag_values", {name: n for n, name in enumerate(KERNELS)}),
}


def fitted_outputs(plan: Plan) -> list[Output]:
    """Describe the variables that fitting finds for each cell and group."""
    optional = [
        f for name, value in plan.options.items() if is_on(value) for f in OPTIONS[name].stores
    ]
    outputs = [field_output(each, plan) for each in (*BASIC_FIELDS, *optional, CHECKSUM)]
    return [*outputs, _values_output(plan)]


def field_output(field: Field, plan: Plan) -> Output:
    """Describe one variable of a fit."""
    covariate_units = units_of_covariate(plan.covariate.array) if plan.covariate else None
    known = {
        AMOUNT: plan.record.units,
        COVARIATE: covariate_units,
        PER_COVARIATE: covariate_units and reciprocal(covariate_units),
    }
    attrs = describe_as(field.long_name, known.get(field.units or "", field.units))
    if field.name in _FLAGS:
        kind, flags = _FLAGS[field.name]
        attrs[kind] = np.array(list(flags.values()), field.dtype)
        attrs["flag_meanings"] = " ".join(flags)
    return Output(field.name, attrs, {**plan.group_sizes, **field.dims}, field.dtype)


def _values_output(plan: Plan) -> Output:
    method = plan.method
    if method.compact:
        kind, dtype, size = "Largest wet", np.float32, N_LARGEST
    else:
        kind = "Own and borrowed wet" if method.smooth_groups else "Wet"
        dtype = float_type(plan.record.array.dtype)  # type: ignore[assignment]
        size = n_ranks(plan.group_steps, method, plan.timing)
    climate = ", at the covariate's mean," if plan.covariate else ""
    attrs = describe_as(f"{kind} amounts{climate} in rising order", plan.record.units)
    return Output("wet_values", attrs, {**plan.group_sizes, RANK: size}, dtype)


def as_saved(plan: Plan, fitted: xr.Dataset) -> xr.Dataset:
    """Complete what the tasks have found with the settings, the coordinates and the attributes."""
    variables = {
        name: fitted.variables[name].transpose(*plan.group_sizes, ..., missing_dims="ignore")
        for name in fitted.data_vars
    }
    variables |= _settings(plan, variables["bandwidth"])
    rates = plan.periods_per_year.reshape(list(plan.group_sizes.values()))
    attrs = describe_as("Periods a year, wet or dry", "year-1")
    variables["periods_per_year"] = xr.Variable(list(plan.group_sizes), rates, attrs)
    grid = fitted.drop_vars([*variables], errors="ignore").assign_coords(_coordinates(plan, fitted))
    return ready_to_save(xr.Dataset(variables, grid.coords, attributes_of(plan)))


def _settings(plan: Plan, like: xr.Variable) -> dict[Hashable, xr.Variable]:
    """Return the `SETTING_FIELDS` of every cell. They take no memory, and are never lazy."""
    step, method = plan.record.step, plan.method
    values = method.kernel, method.threshold, step, depth_of(plan.record.units, step)
    mapping = {key: like.attrs[key] for key in ["grid_mapping"] if key in like.attrs}
    variables: dict[Hashable, xr.Variable] = {}
    for setting, value in zip(SETTING_FIELDS, values, strict=True):
        name, attrs, _, dtype = field_output(setting, plan)
        repeated = np.broadcast_to(np.array(value, dtype), like.shape)
        variables[name] = xr.Variable(like.dims, repeated, {**attrs, **mapping}, like.encoding)
    return variables


def group_coordinates(plan: Plan) -> dict[Hashable, xr.Variable]:
    """Return the labels of a fit's groups and, for a fit by day, those of its days."""
    coordinates, timeline = plan.group_coordinate, plan.record.timeline
    if timeline and plan.group == HALF_MONTH:
        calendar = timeline.begin.calendar
        attrs = describe_as("Day of the year", None, of_calendar=calendar or "standard")
        days = np.arange(1, days_in_longest_year(calendar) + 1)
        coordinates[BY_DAY] = xr.Variable([BY_DAY], days, attrs)
    return coordinates


def _coordinates(plan: Plan, fitted: xr.Dataset) -> dict[Hashable, xr.Variable]:
    coordinates, timeline = group_coordinates(plan), plan.record.timeline
    # With an index along the ranks, xarray pads the shorter of two fits that are joined.
    ranks = np.arange(fitted.sizes[RANK], dtype=np.int32)
    coordinates[RANK] = xr.Variable([RANK], ranks, describe_as("Rank", "1"))
    if timeline and RECORD_TIME in fitted.dims:
        dates = plan.per_step(timeline.labels.dates())[plan.chronology]
        coordinates[RECORD_TIME] = xr.Variable([RECORD_TIME], dates, {"standard_name": "time"})
    return coordinates


def attributes_of(plan: Plan) -> dict[str, Any]:
    """Return the attributes of a plan's fit."""
    options = {**plan.options, "season": plan.season, "bandwidth": plan.method.bandwidth}
    title = "Kernel estimate of the distribution of precipitation in wet periods"
    measurand = plan.record.measurand
    attrs = {
        **describe_dataset(measurand.in_place_of_precipitation(title)),
        **measurand.attrs,
        "xkcde_format": FORMAT,
        "xkcde_version": VERSION,
        **{name: as_attribute(value) for name, value in options.items()},
        "months_seen": as_attribute(plan.months_seen or ALL_MONTHS),
        "step_seconds": plan.record.step,
        "record_years": plan.n_years,
        "tail_rule": np.array(plan.tail_rule, float),
    }
    timeline, calendars = plan.record.timeline, plan.calendars
    if timeline and calendars and plan.method.compact:  # `update` needs these
        attrs["calendar"] = timeline.begin.calendar or "standard"
        attrs["last_step_seconds"] = float(timeline.begin.seconds.max())
        attrs["periods_by_month"] = calendars[0].month_rates
    return attrs


def as_attribute(value: Any) -> Any:
    """Return an option's value as text or a number, which netCDF and Zarr both keep."""
    if not is_on(value):
        return "none"
    if isinstance(value, xr.DataArray):
        return str(value.name or "unnamed")
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    return "true" if isinstance(value, bool | np.bool_) else value


@dataclass(frozen=True)
class Outline:
    """The grid, the groups, the units and the step of a fit that may not have been made yet."""

    dataset: xr.Dataset  # with the fit's coordinates and attributes, and perhaps no variables
    cell_dims: list[Hashable]
    names: tuple[Any, ...]  # of the variables that tasks read
    units: str | None
    steps: list[int]  # the seconds in a period, or 0. Joined fits may have a least and a most.

    @staticmethod
    def of(plan: Plan) -> "Outline":
        """Return the outline of the fit that a plan would give."""
        record, outputs = plan.record, fitted_outputs(plan)
        check_names_are_free([dim for each in outputs for dim in each.core], record.cell_dims)
        names = tuple(output.name for output in outputs)
        grid = grid_of(record.array, record.dims).drop_vars(names, errors="ignore")
        labels = grid.assign_coords(group_coordinates(plan)).assign_attrs(attributes_of(plan))
        return Outline(labels, record.cell_dims, names, record.units, [record.step])

    @property
    def dims(self) -> set[Hashable]:
        """All the dimensions, whether or not they have coordinates."""
        return {*self.dataset.dims, *self.cell_dims}

    @property
    def measurand(self) -> Measurand:
        """What the amounts measure."""
        return Measurand.saved_in(self.dataset.attrs)

    @property
    def step(self) -> int:
        """The seconds in a period, or 0. This raises unless all cells agree."""
        self.check_one_step()
        return self.steps[0]

    def check_one_step(self) -> None:
        """Raise if the fit was joined from fits of different steps."""
        if len(self.steps) > 1:
            raise ValueError(
                f"This fit was joined from fits of {' and '.join(map(describe_step, self.steps))}, "
                "so dates and rates mean different things in its cells. Use them apart, or fit "
                "records that have the same step."
            )

    @property
    def tail_rule(self) -> TailRule:
        """The rule by which a tail is fitted to these values."""
        return TailRule(*self.dataset.attrs["tail_rule"])

    @property
    def group(self) -> str | None:
        """The group dimension, unless there is none or a selection has removed it."""
        dim = group_dim(self.dataset.attrs["group"])
        return dim if dim in self.dataset.dims else None

    @property
    def result_group(self) -> str | None:
        """The group dimension of a result. A fit by day holds half months, and gives days."""
        return BY_DAY if self.is_by_day else self.group

    @property
    def is_by_day(self) -> bool:
        """Whether every day of the year has its own distribution."""
        return self.group == HALF_MONTH

    @property
    def knots(self) -> Array | None:
        """For a fit by day, the middles of its half months as times of year."""
        return middles_of_half_months(self.dataset[HALF_MONTH].values) if self.is_by_day else None

    @property
    def has_covariate(self) -> bool:
        """Whether the distribution depends on a covariate."""
        return "covariate_mean" in self.names

    @property
    def is_lazy(self) -> bool:
        """Whether the fit's values are dask arrays."""
        return "wet_values" in self.dataset and self.dataset["wet_values"].chunks is not None

    def months(self, attribute: str) -> set[int]:
        """Return the months of the `"season"`, or the `"months_seen"`, of the whole fit."""
        return set(map(int, str(self.dataset.attrs.get(attribute, "")).split())) or {*ALL_MONTHS}
