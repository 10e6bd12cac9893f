"""What is known of a fit besides its values. A plan tells all of it before any work."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xkcde.core.arrays import Array
from xkcde.core.distribution.cells import TailRule
from xkcde.engine.apply import check_names_are_free
from xkcde.engine.grids import grid_of
from xkcde.fits.plan import Plan
from xkcde.fits.schema import attributes_of, fitted_outputs, group_coordinates
from xkcde.records.time.seasons import (
    ALL_MONTHS,
    BY_DAY,
    HALF_MONTH,
    group_dim,
    middles_of_half_months,
)
from xkcde.records.time.steps import describe_step
from xkcde.records.values.measurand import Measurand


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
