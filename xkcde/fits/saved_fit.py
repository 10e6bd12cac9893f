"""Reading a fit back, whatever has been selected from it or joined to it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn
from xkcde.core.distribution.cells import (
    BORROWING_FIELDS,
    COVARIATE_FIELDS,
    TAIL_FIELDS,
    TRANSFORM_FIELDS,
    Fits,
    Status,
    new_cells,
    with_group_bits,
)
from xkcde.core.distribution.method import RULES
from xkcde.core.series.dated_records import Series, Steps
from xkcde.core.sketch.reconstruction import Samples
from xkcde.engine.apply import Input
from xkcde.fits.migration import check_whole, migrate
from xkcde.fits.schema import FITTED, MONTH_OF_YEAR, RANK, RECORD_TIME, SETTINGS, SUMMARISED
from xkcde.records.reading import read_dates
from xkcde.records.time.axis import DAY
from xkcde.records.time.seasons import BY_DAY, HALF_MONTH, middles_of_half_months, places_of_dates
from xkcde.records.time.steps import describe_step, same_step
from xkcde.records.values.units import depth_of, units_of
from xkcde.records.variables import ask_for_variable

_USE_APART = "Use them apart, or fit records that have the same"
_OPTIONAL_FIELDS = {
    "transform": TRANSFORM_FIELDS,
    "tail": TAIL_FIELDS,
    "smooth_groups": BORROWING_FIELDS,
    "covariate": COVARIATE_FIELDS,
}


class Packing(NamedTuple):
    """What a task needs to turn a block of a fit's variables back into `Fits`."""

    names: tuple[str, ...]
    units: str | None
    assumed_step: int | None  # taken from the attributes of a lazy fit, and still to be checked
    knots: Array | None  # the middles of the half months of a fit by day, in months since New Year
    is_compact: bool

    def unpack(self, arrays: Sequence[Array]) -> tuple[Fits, Sequence[Array]]:
        """Return the fits that the first arrays hold, and the other arrays."""
        values, *fields = arrays[: 1 + len(self.names)]
        values = values if values.ndim == 3 else values[:, None]
        shape = values.shape[:2]
        named = {name: field.reshape(shape) for name, field in zip(self.names, fields, strict=True)}
        self._check_settings(named.pop("period_seconds"), named.pop("unit_depth"), named["n_valid"])
        cells = with_group_bits(new_cells(shape, named))
        rest = arrays[1 + len(self.names) :]
        if not self.is_compact:
            return Fits(values, cells), rest
        smallest, counts = (each.reshape(*shape, each.shape[-1]) for each in rest[:2])
        return Fits(Samples(values, smallest, counts, cells), cells), rest[2:]

    def _check_settings(self, steps: Array, depths: Array, n_valid: Array) -> None:
        for step in np.unique(steps[n_valid > 0]):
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


def warn_if_dry_periods_are_masked(cells: Array, consequence: str) -> None:
    """Warn, for a result that depends on how many periods are dry."""
    masked = (cells["status"] & Status.DRY_PERIODS_MASKED).any(axis=1)
    if masked.any():
        warn(
            f"In {masked.sum()} of {len(masked)} cells the record is never dry and often missing, "
            f"as after .kcde.wet() or .where(record > 0), so {consequence}. Pass the whole "
            "record, with threshold= if need be; or .fillna(0), if it lists wet periods only."
        )


class Kept(NamedTuple):
    """What a task needs to turn a block of the records that a fit has kept into `Series`."""

    steps: Steps
    has_covariate: bool

    def unpack(self, fits: Fits, arrays: Sequence[Array]) -> tuple[Series, Sequence[Array]]:
        """Return the series that the first arrays hold, and the other arrays."""
        records = arrays[0]
        in_doubt = (fits.cells["n_valid"] > 0).any(axis=1) & np.isnan(records[:, 0])
        if np.isnan(records[in_doubt]).all(axis=1).any():
            raise ValueError(
                "This fit was joined from some that kept their record and some that did not, and "
                "this call needs it. Fit all with keep_record=True."
            )
        series = Series(records, self.steps, arrays[1] if self.has_covariate else None)
        return series, arrays[1 + self.has_covariate :]


class Pending(NamedTuple):
    """A fit that is still to be made: its inputs, and what fits and evaluates a block of them."""

    inputs: list[Input]
    run: Callable[..., tuple[Array, Array]]


@dataclass(frozen=True)
class SavedFit:
    """A Dataset that is known to be a fit, in the present format."""

    dataset: xr.Dataset
    packing: Packing
    pending: Pending | None = None  # if so, the Dataset describes the fit and holds none of it

    @classmethod
    def read(cls, dataset: xr.Dataset) -> "SavedFit":
        """Check that the Dataset is a whole fit, of a format that this version knows."""
        attrs = dataset.attrs
        if "xkcde_format" not in attrs:
            raise ask_for_variable(dataset, "The source")
        dataset = migrate(dataset)
        names: tuple[str, ...] = FITTED + SETTINGS
        for option, fields in _OPTIONAL_FIELDS.items():
            if attrs.get(option, "none") != "none" or any(name in dataset for name in fields):
                names += fields
        check_whole([name for name in ("wet_values", *names) if name not in dataset])
        check_whole([RANK] * (RANK not in dataset.dims) + ["group"] * ("group" not in attrs))
        if RANK in dataset["n_wet"].dims:
            raise ValueError(
                f"This fit was joined along {RANK!r}, as combining by coordinates does to fits of "
                "different lengths. Join them with xarray.concat(fits, dim, join='outer')."
            )
        # netCDF gives a grid mapping back as a data variable.
        if (mapping := dataset["wet_values"].attrs.get("grid_mapping")) in dataset.data_vars:
            dataset = dataset.set_coords(mapping)
        is_lazy = dataset["period_seconds"].chunks is not None
        assumed_step = int(attrs.get("step_seconds", 0)) if is_lazy else None
        knots = None
        if HALF_MONTH in dataset.dims and attrs["group"] == BY_DAY:
            check_whole([name for name in (HALF_MONTH, BY_DAY) if name not in dataset.coords])
            knots = middles_of_half_months(dataset[HALF_MONTH].values)
        is_compact = attrs.get("compact", "none") != "none" or "wet_counts" in dataset
        check_whole([name for name in SUMMARISED if is_compact and name not in dataset])
        units = units_of(dataset["wet_values"])
        return cls(dataset, Packing(names, units, assumed_step, knots, is_compact))

    @property
    def units(self) -> str | None:
        """The units of the amounts."""
        return self.packing.units

    @property
    def steps(self) -> list[int]:
        """The seconds in a period, or 0. Fits that were joined may have several."""
        if self.packing.assumed_step is not None:
            return [self.packing.assumed_step]
        each = self.dataset["period_seconds"].values
        lowest, highest = (f.reduce(each, axis=None, initial=np.nan) for f in (np.fmin, np.fmax))
        if np.isnan(lowest):
            return [0]
        return [int(lowest)] if same_step(lowest, highest) else [int(lowest), int(highest)]

    @property
    def step(self) -> int:
        """The seconds in a period, or 0; for a use that needs all cells to agree."""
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
    def has_covariate(self) -> bool:
        """Whether the fit follows one."""
        return "covariate_mean" in self.packing.names

    @property
    def is_lazy(self) -> bool:
        """Whether the fit's values are dask arrays."""
        return self.dataset["wet_values"].chunks is not None

    @property
    def is_by_day(self) -> bool:
        """Whether every day of the year has its own distribution."""
        return self.packing.knots is not None

    @property
    def cell_dims(self) -> list[Hashable]:
        """The dimensions of the grid."""
        return [dim for dim in self.dataset["wet_values"].dims if dim not in (RANK, self.group)]

    def months(self, attribute: str) -> set[int]:
        """Return the months of the `"season"`, or the `"months_seen"`, of the whole fit."""
        return set(map(int, str(self.dataset.attrs.get(attribute, "")).split())) or {*range(1, 13)}

    def with_dataset(self, dataset: xr.Dataset) -> "SavedFit":
        """Return a selection from this fit."""
        return replace(self, dataset=dataset)

    def with_pending(self, pending: Pending) -> "SavedFit":
        """Return a blank fit with the means to make it."""
        return replace(self, pending=pending)

    def inputs(self, *, together: bool, prefix: str = "") -> list[Input]:
        """Return the fit's variables. Unless a cell's groups stay `together`, they act as cells.

        The dimensions within a cell get private names, which start with `prefix`.
        """
        names = "wet_values", *self.packing.names, *(SUMMARISED if self.packing.is_compact else ())
        first, *others = (self.input(name, together=together, prefix=prefix) for name in names)
        dropped = [RANK, BY_DAY, *[self.group] * (together and self.group is not None)]
        coordinates = (
            self.dataset["wet_values"].coords.to_dataset().drop_vars(dropped, errors="ignore")
        )
        labelled = xr.DataArray(first.array, coordinates.coords)
        labelled.encoding = first.array.encoding
        return [Input(labelled, first.core), *others]

    def input(self, name: str, *, together: bool, prefix: str = "") -> Input:
        """Return one variable of `inputs`, without its coordinates."""
        variable = self.dataset.variables[name]
        within = [self.group] * together + [RANK, MONTH_OF_YEAR, *SUMMARISED.values()]
        private = {dim: f"kcde_{prefix}{dim}" for dim in within if dim in variable.dims}
        dims = [private.get(str(dim), dim) for dim in variable.dims]
        renamed = xr.Variable(dims, variable.data, variable.attrs, variable.encoding)
        return Input(renamed, list(private.values()))

    def options(self) -> dict[str, Any]:
        """Return the options that the fit was made with, but for a covariate or given bandwidth."""
        attrs, season = self.dataset.attrs, sorted(self.months("season"))
        chosen = {
            name: attrs[name] for name in ("group", "transform", "tail") if attrs[name] != "none"
        }
        flags = {name: attrs.get(name, "none") != "none" for name in ("smooth_groups", "compact")}
        return {
            **chosen,
            **flags,
            "kernel": attrs["kernel"],
            "bandwidth": attrs["bandwidth"] if attrs["bandwidth"] in RULES else "auto",
            "threshold": float(attrs["threshold"]),
            "season": season if len(season) < 12 else None,
        }

    def kept(self, purpose: str, step: int = DAY) -> tuple[list[Input], Kept]:
        """Return the record that the fit kept, or raise and say that `purpose` needs it.

        Its dates are counted in steps of so many seconds.
        """
        if "record" not in self.dataset:
            raise ValueError(
                f"{purpose} needs the record in its order of time, which this fit does not hold. "
                "Fit again with keep_record=True."
            )
        names = ["record", *["record_covariate"] * self.has_covariate]
        check_whole([name for name in names if name not in self.dataset])
        stamps = read_dates(self.dataset[RECORD_TIME]).stamps
        gaps = np.diff(stamps.seconds, prepend=stamps.seconds[0])
        # Pooled members follow one another, and each of their years counts as its own.
        years = np.cumsum((np.diff(stamps.years, prepend=stamps.years[0]) != 0) | (gaps < 0))
        apart = np.where(gaps < 0, 2**30, np.rint(gaps / step)).astype(np.int64)
        steps = Steps(apart, places_of_dates(stamps), years, DAY / step)
        inputs = [Input(self.dataset.variables[name], [RECORD_TIME]) for name in names]
        return inputs, Kept(steps, self.has_covariate)
