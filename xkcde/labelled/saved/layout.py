"""The layout of a fit as a Dataset, and reading one back. Saved fits depend on all of it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.distribution.cells import TAIL_FIELDS, TRANSFORM_FIELDS, Fits, Status, new_cells
from xkcde.core.distribution.kernels import KERNELS
from xkcde.core.jit import Array
from xkcde.labelled.blocks.mapping import Input, Output
from xkcde.labelled.plan import Plan
from xkcde.records.attributes import describe_as
from xkcde.records.time.seasons import GROUPS
from xkcde.records.units import units_of

FORMAT = 1
RANK, RECORD_TIME = "wet_rank", "record_time"

_AMOUNT = "the record's units"
_FIELDS: dict[str, tuple[str, str | None, type]] = {
    "bandwidth": ("Kernel bandwidth", _AMOUNT, np.float64),
    "n_wet": ("Number of wet periods", "1", np.int32),
    "n_valid": ("Number of periods with a value", "1", np.int32),
    "wet_fraction": ("Share of periods that are wet", "1", np.float64),
    "status": ("How the cell was fitted; 0 is as asked", None, np.int16),
    "power": ("Exponent of the power transform", "1", np.float64),
    "power_scale": ("Amount at which the transform has slope 1", _AMOUNT, np.float64),
    "power_shrink": ("Factor on the transformed values", "1", np.float64),
    "power_shift": ("Offset of the transformed values", _AMOUNT, np.float64),
    "tail_start": ("Amount at which the Pareto tail starts", _AMOUNT, np.float64),
    "tail_scale": ("Scale of the Pareto tail", _AMOUNT, np.float64),
    "tail_shape": ("Shape of the Pareto tail", "1", np.float64),
}
_ATTRIBUTES = ("kernel", "threshold", "season", "group", "transform", "tail", "step_seconds")


def field_names(transform: bool, tail: bool) -> tuple[str, ...]:
    """Return the variables that hold one number for each cell and group."""
    always = ("bandwidth", "n_wet", "n_valid", "wet_fraction", "status")
    return always + TRANSFORM_FIELDS * transform + TAIL_FIELDS * tail


def field_output(name: str, plan: Plan) -> Output:
    """Describe one of `field_names`."""
    long_name, units, dtype = _FIELDS[name]
    attrs = describe_as(long_name, plan.units if units == _AMOUNT else units)
    if name == "status":
        attrs["flag_masks"] = np.array(list(Status), dtype)
        attrs["flag_meanings"] = " ".join(flag.name.lower() for flag in Status)
    return Output(name, attrs, plan.group_sizes, dtype)


def fit_attributes(plan: Plan, record_years: float) -> dict[str, Any]:
    """Return the Dataset's attributes, in types that netCDF and Zarr both keep."""
    return {
        "title": "Kernel estimate of the distribution of precipitation in wet periods",
        "xkcde_format": FORMAT,
        "dim": " ".join(map(str, plan.dims)),
        "kernel": KERNELS[plan.method.kernel],
        "bandwidth": plan.method.rule,
        "threshold": plan.method.threshold,
        "season": " ".join(map(str, plan.season)),
        "group": plan.group or "none",
        "transform": "power" if plan.method.power else "none",
        "tail": "pareto" if plan.method.tail else "none",
        "step_seconds": plan.step,
        "record_years": record_years,
    }


class Packing(NamedTuple):
    """What a task needs to turn a block of a fit's variables back into `Fits`."""

    names: tuple[str, ...]
    kernel: int
    threshold: float

    def unpack(self, arrays: Sequence[Array]) -> tuple[Fits, Sequence[Array]]:
        """Return the fits that the first arrays hold, and the other arrays."""
        values, *fields = arrays[: 1 + len(self.names)]
        values = values if values.ndim == 3 else values[:, None]
        shape = values.shape[:2]
        named = {name: field.reshape(shape) for name, field in zip(self.names, fields, strict=True)}
        fits = Fits(values, new_cells(shape, named), self.kernel, self.threshold)
        return fits, arrays[1 + len(self.names) :]


@dataclass(frozen=True)
class SavedFit:
    """A Dataset that is known to be a fit."""

    dataset: xr.Dataset
    packing: Packing

    @classmethod
    def read(cls, dataset: xr.Dataset) -> "SavedFit":
        """Check that the Dataset is a whole fit, of a format that this version knows."""
        attrs = dataset.attrs
        if "xkcde_format" not in attrs:
            example = next(iter(dataset.data_vars), "tp")
            raise ValueError(
                "This Dataset is not an xkcde fit: it has no 'xkcde_format' attribute. To fit a "
                f"record, pick its variable first, as in ds[{example!r}].kcde.fit()."
            )
        if attrs["xkcde_format"] != FORMAT:
            raise ValueError(
                f"This fit has format {attrs['xkcde_format']}, which is newer than or unknown to "
                f"this xkcde (it reads format {FORMAT}). Upgrade xkcde."
            )
        names = field_names(attrs.get("transform") == "power", attrs.get("tail") == "pareto")
        missing = [name for name in ("wet_values", *names) if name not in dataset]
        missing += [name for name in _ATTRIBUTES if name not in attrs]
        missing += [RANK] * (RANK not in dataset.dims)
        if missing:
            raise ValueError(f"This fit is incomplete: it has lost {missing}. Use the whole fit.")
        # netCDF gives a grid mapping back as a data variable.
        if (mapping := dataset["wet_values"].attrs.get("grid_mapping")) in dataset.data_vars:
            dataset = dataset.set_coords(mapping)
        used = tuple(name for name in names if name != "status")
        return cls(
            dataset, Packing(used, KERNELS.index(attrs["kernel"]), float(attrs["threshold"]))
        )

    @property
    def units(self) -> str | None:
        """The units of the amounts."""
        return units_of(self.dataset["wet_values"])

    @property
    def step(self) -> int:
        """The record's step in seconds, or 0."""
        return int(self.dataset.attrs["step_seconds"])

    @property
    def group(self) -> str | None:
        """The group dimension, unless there is none or a selection has removed it."""
        group = self.dataset.attrs["group"]
        return group if group in self.dataset.dims else None

    @property
    def cell_dims(self) -> list[Hashable]:
        """The dimensions of the grid."""
        return [dim for dim in self.dataset["wet_values"].dims if dim not in (RANK, self.group)]

    @property
    def group_months(self) -> list[tuple[int, ...]]:
        """The months for which each group, or the fit as a whole, holds."""
        season = tuple(map(int, self.dataset.attrs["season"].split()))
        group = self.dataset.attrs["group"]
        if group not in GROUPS or group not in self.dataset.coords:
            return [season]
        labels = np.atleast_1d(self.dataset[group].values).tolist()
        return [tuple(m for m in GROUPS[group][label] if m in season) for label in labels]

    def inputs(self, *, dated: bool) -> list[Input]:
        """Return the fit's variables. Unless `dated` points pick a group, groups act as cells."""
        core = [self.group] if dated and self.group else []
        fields = [Input(self.dataset[name], core) for name in self.packing.names]
        return [Input(self.dataset["wet_values"], [*core, RANK]), *fields]

    def record(self, purpose: str) -> xr.DataArray:
        """Return the record that the fit kept, or raise and say that `purpose` needs it."""
        if "record" not in self.dataset:
            raise ValueError(
                f"{purpose} needs the record in its order of time, which this fit does not hold. "
                "Fit again with keep_record=True."
            )
        return self.dataset["record"]
