"""Reading a fit back, whatever has been selected from it or joined to it."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.core.distribution.cells import (
    BASIC_FIELDS,
    CELL,
    GIVEN,
    SETTING_FIELDS,
    Field,
    Fits,
    new_cells,
    with_group_codes,
)
from xkcde.core.sketch.bins import SKETCH_FIELDS, UPDATE_FIELDS
from xkcde.core.sketch.reconstruction import Samples
from xkcde.engine.apply import Input
from xkcde.fits.migration import check_whole, migrate
from xkcde.fits.options import OPTIONS
from xkcde.fits.schema import RANK
from xkcde.records.time.seasons import ALL_MONTHS, BY_DAY, HALF_MONTH, middles_of_half_months
from xkcde.records.time.steps import describe_step, same_step
from xkcde.records.values.units import depth_of, units_of
from xkcde.records.variables import ask_for_variable

_USE_APART = "Use them apart, or fit records that have the same"


class FitReader(NamedTuple):
    """What a task needs to turn a block of a fit's variables back into `Fits`."""

    units: str | None
    assumed_step: int | None  # taken from the attributes of a lazy fit, and still to be checked
    knots: Array | None  # for a fit by day, the middles of its half months as times of year

    def unpack(self, variables: Mapping[str, Array]) -> Fits:
        """Return the fits that a block holds, having checked that they belong together."""
        values = variables["wet_values"]
        values = values if values.ndim == 3 else values[:, None]
        shape = values.shape[:2]
        fields = {n: variables[n].reshape(shape) for n in CELL.names or () if n in variables}
        cells = with_group_codes(new_cells(shape, fields))
        self._check_settings(cells)
        if "wet_counts" not in variables:
            return Fits(values, cells)
        smallest, counts = (
            variables[name].reshape(*shape, variables[name].shape[-1])
            for name in ("smallest_values", "wet_counts")
        )
        return Fits(Samples(values, smallest, counts, cells), cells)

    def _check_settings(self, cells: Array) -> None:
        steps, depths = cells["period_seconds"], cells["unit_depth"]
        for step in np.unique(steps[cells["n_valid"] > 0]):
            if np.isnan(step):
                raise ValueError(
                    "This fit was joined from fits of different formats, and some cells have lost "
                    "their settings. Use them apart, or fit the older record again."
                )
            if self.assumed_step is not None and not same_step(step, self.assumed_step):
                raise ValueError(
                    "This lazy fit was joined from fits of different steps. Call .compute() on it "
                    "first, or use them apart."
                )
            stated = depths[(steps == step) & ~np.isnan(depths)]
            if not np.allclose(stated, depth_of(self.units, step), rtol=1e-6, atol=0):
                raise ValueError(
                    f"Some cells of this fit are not in its units, {self.units!r}: fits in "
                    f"different units were joined. {_USE_APART} units, as .kcde.totals() gives."
                )


@dataclass(frozen=True)
class SavedFit:
    """A Dataset that is known to be a fit, in the present format."""

    dataset: xr.Dataset
    reader: FitReader
    names: tuple[str, ...]  # of the variables that tasks read

    @classmethod
    def read(cls, dataset: xr.Dataset) -> "SavedFit":
        """Check that the Dataset is a whole fit, of a format that this version knows."""
        attrs = dataset.attrs
        if "xkcde_format" not in attrs:
            raise ask_for_variable(dataset, "The source")
        dataset = migrate(dataset)
        names = "wet_values", *(field.name for field in _fields_of(dataset))
        check_whole([name for name in names if name not in dataset])
        check_whole([RANK] * (RANK not in dataset.dims) + ["group"] * ("group" not in attrs))
        if RANK in dataset["n_wet"].dims:
            raise ValueError(
                f"This fit was joined along {RANK!r}, as combining by coordinates does to fits of "
                "different lengths. Join them with xarray.concat(fits, dim, join='outer')."
            )
        # The map projection is saved as a coordinate, but comes back from netCDF as a variable.
        if (mapping := dataset["wet_values"].attrs.get("grid_mapping")) in dataset.data_vars:
            dataset = dataset.set_coords(mapping)
        is_lazy = dataset["period_seconds"].chunks is not None
        assumed_step = int(attrs.get("step_seconds", 0)) if is_lazy else None
        knots = None
        if HALF_MONTH in dataset.dims and attrs["group"] == BY_DAY:
            check_whole([name for name in (HALF_MONTH, BY_DAY) if name not in dataset.coords])
            knots = middles_of_half_months(dataset[HALF_MONTH].values)
        return cls(dataset, FitReader(units_of(dataset["wet_values"]), assumed_step, knots), names)

    @property
    def units(self) -> str | None:
        """The units of the amounts."""
        return self.reader.units

    @property
    def steps(self) -> list[int]:
        """The seconds in a period, or 0. For joined fits that differ, the least and the most."""
        if self.reader.assumed_step is not None:
            return [self.reader.assumed_step]
        each = self.dataset["period_seconds"].values
        lowest, highest = (f.reduce(each, axis=None, initial=np.nan) for f in (np.fmin, np.fmax))
        if np.isnan(lowest):
            return [0]
        return [int(lowest)] if same_step(lowest, highest) else [int(lowest), int(highest)]

    @property
    def step(self) -> int:
        """The seconds in a period, or 0. This raises unless all cells agree."""
        if len(steps := self.steps) > 1:
            raise ValueError(
                f"This fit was joined from fits of {' and '.join(map(describe_step, steps))}, so "
                f"dates and rates mean different things in its cells. {_USE_APART} step."
            )
        return steps[0]

    @property
    def group(self) -> str | None:
        """The group dimension, unless there is none or a selection has removed it."""
        group = self.dataset.attrs["group"]
        dim = HALF_MONTH if group == BY_DAY else group
        return dim if dim in self.dataset.dims else None

    @property
    def result_group(self) -> str | None:
        """The group dimension of a result. A fit by day holds half months, and gives days."""
        return BY_DAY if self.is_by_day else self.group

    @property
    def cell_dims(self) -> list[Hashable]:
        """The dimensions of the grid."""
        return [dim for dim in self.dataset["wet_values"].dims if dim not in (RANK, self.group)]

    @property
    def has_covariate(self) -> bool:
        """Whether the distribution depends on a covariate."""
        return "covariate_mean" in self.names

    @property
    def is_compact(self) -> bool:
        """Whether a sketch stands in for the wet values."""
        return "wet_counts" in self.names

    @property
    def is_lazy(self) -> bool:
        """Whether the fit's values are dask arrays."""
        return self.dataset["wet_values"].chunks is not None

    @property
    def is_by_day(self) -> bool:
        """Whether every day of the year has its own distribution."""
        return self.reader.knots is not None

    def months(self, attribute: str) -> set[int]:
        """Return the months of the `"season"`, or the `"months_seen"`, of the whole fit."""
        return set(map(int, str(self.dataset.attrs.get(attribute, "")).split())) or {*ALL_MONTHS}

    def with_dataset(self, dataset: xr.Dataset) -> "SavedFit":
        """Return a selection from this fit."""
        return replace(self, dataset=dataset)

    def input(self, *, groups_as_cells: bool = False, extra: Sequence[str] = ()) -> Input:
        """Return the fit's variables, and any `extra` ones, as an input of a task."""
        groups = [] if groups_as_cells or self.group is None else [self.group]
        within = [dim for field in SKETCH_FIELDS for dim in field.dims]
        variables = self.dataset[[*self.names, *extra]].drop_vars(BY_DAY, errors="ignore")
        return Input(variables, [*groups, RANK, *dict.fromkeys(within)])

    def options(self) -> dict[str, Any]:
        """Return the options that would fit another record alike.

        They leave out the dimension, any covariate and any given bandwidths, which belong to the
        record that was fitted.
        """
        attrs, season = self.dataset.attrs, sorted(self.months("season"))
        saved = {name: attrs.get(name, "none") for name in OPTIONS.keys() - {"dim", "covariate"}}
        options = {
            n: True if value == "true" else value for n, value in saved.items() if value != "none"
        }
        if options["bandwidth"] == GIVEN:
            del options["bandwidth"]
        return options | {"season": season if len(season) < 12 else None}


def _fields_of(dataset: xr.Dataset) -> Iterator[Field]:
    """Yield the fields that a fit must have to be evaluated."""
    yield from BASIC_FIELDS + SETTING_FIELDS
    for name, option in OPTIONS.items():
        # After a join, the attributes describe only the first fit.
        is_present = any(field.name in dataset for field in option.stores)
        if is_present or dataset.attrs.get(name, "none") != "none":
            yield from (field for field in option.stores if field not in UPDATE_FIELDS)
