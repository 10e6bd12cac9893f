"""Reading a fit back, whatever has been selected from it or joined to it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.engine.apply import Input
from xkcde.estimator.cells import (
    BASIC_FIELDS,
    CELL,
    GIVEN,
    OFFSET,
    SETTING_FIELDS,
    SIGN,
    Field,
    Fits,
    TailRule,
    new_cells,
    with_group_codes,
)
from xkcde.estimator.pareto import with_tails
from xkcde.estimator.reconstruction import Samples
from xkcde.estimator.sketch import SKETCH_FIELDS, UPDATE_FIELDS
from xkcde.estimator.years import RecordedFits, Series, Steps, clusters_of
from xkcde.fits.integrity import check_fit_intact, check_record_intact
from xkcde.fits.migration import check_whole, complete_old_tails, migrate
from xkcde.fits.options import OPTIONS
from xkcde.fits.schema import CHECKSUM, RANK, RECORD_TIME, Outline
from xkcde.records.dates import DAY, same_step
from xkcde.records.periods import (
    BY_DAY,
    GROUPS,
    HALF_MONTH,
    group_dim,
    month_bits,
    season_months,
    times_of_year,
)
from xkcde.records.reading import read_dates
from xkcde.records.units import depth_of, read_amounts, units_of

_NEXT_MEMBER = 2**30  # steps, which part one pooled member from the next


class FitReader(NamedTuple):
    """What a task needs to turn a block of a fit's variables back into `Fits`."""

    units: str | None
    assumed_step: int | None  # taken from the attributes of a lazy fit, and still to be checked
    knots: Array | None  # for a fit by day, the middles of its half months as times of year
    added_tail: TailRule | None  # for the cells that were fitted without one

    def unpack(self, variables: Mapping[str, Array]) -> Fits:
        """Return the fits that a block holds, having checked that they belong together."""
        values = variables["wet_values"]
        values = values if values.ndim == 3 else values[:, None]
        shape = values.shape[:2]
        fields = {n: variables[n].reshape(shape) for n in CELL.names or () if n in variables}
        cells = with_group_codes(new_cells(shape, fields))
        check_fit_intact(variables, cells)
        self._check_settings(cells)
        fits = Fits(values, cells)
        if "wet_counts" in variables:
            smallest, counts = (
                variables[name].reshape(*shape, variables[name].shape[-1])
                for name in ("smallest_values", "wet_counts")
            )
            fits = Fits(Samples(values, smallest, counts, cells), cells)
        complete_old_tails(fits)
        return with_tails(fits, self.added_tail) if self.added_tail else fits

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
                    "different units were joined. Use them apart, or fit records that have the "
                    "same units, as .kcde.totals() gives."
                )


@dataclass(frozen=True)
class SavedFit(Outline):
    """A Dataset that is known to be a fit, in the present format."""

    adds_tail: bool = False  # whether tasks give a tail to each cell that was fitted without

    @classmethod
    def read(cls, dataset: xr.Dataset) -> "SavedFit":
        """Check that the Dataset is a whole fit, of a format that this version knows."""
        attrs = dataset.attrs
        if "xkcde_format" not in attrs:
            raise ValueError("This Dataset is no fit. Make one with .kcde.fit().")
        dataset = migrate(dataset)
        names = "wet_values", *(field.name for field in _fields_of(dataset))
        check_whole(names, dataset)
        check_whole([RANK], dataset.dims)
        check_whole(["group"], attrs)
        if RANK in dataset["n_wet"].dims:
            raise ValueError(
                f"This fit was joined along {RANK!r}, as combining by coordinates does to fits of "
                "different lengths. Join them with xarray.concat(fits, dim, join='outer')."
            )
        # The map projection is saved as a coordinate, but comes back from netCDF as a variable.
        if (mapping := dataset["wet_values"].attrs.get("grid_mapping")) in dataset.data_vars:
            dataset = dataset.set_coords(mapping)
        cell_dims = [
            d for d in dataset["wet_values"].dims if d not in (RANK, group_dim(attrs["group"]))
        ]
        if HALF_MONTH in dataset.dims and attrs["group"] == BY_DAY:
            check_whole([HALF_MONTH, BY_DAY], dataset.coords)
        return cls(dataset, cell_dims, names, units_of(dataset["wet_values"]), _steps_of(dataset))

    @property
    def reader(self) -> FitReader:
        """The means for a task to read a block of the variables."""
        is_assumed = self.dataset["period_seconds"].chunks is not None
        tail = self.tail_rule if self.adds_tail else None
        if tail and "tail_start" not in self.names:
            self.check_one_step()  # a tail's rule depends on the step
        return FitReader(self.units, self.steps[0] if is_assumed else None, self.knots, tail)

    @property
    def is_compact(self) -> bool:
        """Whether a sketch stands in for the wet values."""
        return "wet_counts" in self.names

    @property
    def has_offsets(self) -> bool:
        """Whether this is the calibration of a signed variable, whose values were shifted."""
        return OFFSET.name in self.names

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
        names = [name for name in OPTIONS if name not in ("dim", "covariate")]
        saved = {name: attrs.get(name, "none") for name in names}
        options = {
            n: True if value == "true" else value for n, value in saved.items() if value != "none"
        }
        if options["bandwidth"] == GIVEN:
            del options["bandwidth"]
        return options | {"season": season if len(season) < 12 else None}

    def has_option(self, name: str, given: Any) -> bool:
        """Tell whether the fit was made with this value of an option."""
        own = self.options().get(name)
        if name == "season":
            return set(season_months(given)) == set(season_months(own))
        if name == "threshold":
            amount = read_amounts(name, given, self.units, self.step)
            return math.isclose(amount, own or 0, rel_tol=1e-6)
        return np.ndim(given) == 0 and (given or None) == (own or None)


def _steps_of(dataset: xr.Dataset) -> list[int]:
    """Return the `steps` of an `Outline`. A lazy or empty fit's are taken from its attributes."""
    if dataset["period_seconds"].chunks is not None or dataset["period_seconds"].size == 0:
        return [int(dataset.attrs.get("step_seconds", 0))]
    each = dataset["period_seconds"].values
    known = each[~np.isnan(each)]
    if known.size == 0:
        return [0]
    lowest, highest = int(known.min()), int(known.max())
    return [lowest] if same_step(lowest, highest) else [lowest, highest]


def _fields_of(dataset: xr.Dataset) -> Iterator[Field]:
    """Yield the fields that a fit must have to be evaluated."""
    yield from BASIC_FIELDS + SETTING_FIELDS
    if CHECKSUM.name in dataset:  # earlier formats have none
        yield CHECKSUM
    if OFFSET.name in dataset or "index_offsets" in dataset.attrs:
        yield OFFSET
    if SIGN.name in dataset or "index_signs" in dataset.attrs:  # earlier formats have none
        yield SIGN
    for name, option in OPTIONS.items():
        # After a join, the attributes describe only the first fit.
        is_present = any(field.name in dataset for field in option.stores)
        if is_present or dataset.attrs.get(name, "none") != "none":
            yield from (field for field in option.stores if field not in UPDATE_FIELDS)


class StoredRecord(NamedTuple):
    """The dates of a fit's record, with which a task reads a block of its values."""

    steps: Steps

    @classmethod
    def of(cls, fit: Outline, purpose: str, step: int = DAY) -> tuple[Input, "StoredRecord"]:
        """Return the record as an input, and its dates counted in steps of so many seconds.

        If the fit has no record, the error says that `purpose` needs it.
        """
        check_has_record(fit, purpose)
        stamps = read_dates(fit.dataset[RECORD_TIME]).stamps
        gaps = np.diff(stamps.seconds, prepend=stamps.seconds[0])
        # Pooled members follow one another, and each of their years gets its own number.
        years = np.cumsum((np.diff(stamps.years, prepend=stamps.years[0]) != 0) | (gaps < 0))
        n_steps = np.where(gaps < 0, _NEXT_MEMBER, np.rint(gaps / step)).astype(np.int64)
        names = [*_variable_names(fit), "record_checksum"]
        variables = fit.dataset[[name for name in names if name in fit.dataset]]
        clusters = clusters_of(stamps.years, np.cumsum(gaps < 0))
        seen = set(np.unique(stamps.months).tolist())
        groups = [
            seen & set(months) for months in GROUPS.get(fit.dataset.attrs["group"], {}).values()
        ]
        grouping = np.array([month_bits(months) for months in groups if months], np.int64)
        steps = Steps(n_steps, times_of_year(stamps), years, clusters, DAY / step, grouping)
        return Input(variables, [RECORD_TIME]), cls(steps)

    def unpack(self, fits: Fits, stored: Mapping[str, Array]) -> RecordedFits:
        """Return the fits of a block with the records that it holds."""
        records = stored["record"]
        may_be_absent = (fits.cells["n_valid"] > 0).any(axis=1) & np.isnan(records[:, 0])
        if np.isnan(records[may_be_absent]).all(axis=1).any():
            raise ValueError(
                "This fit was joined from some that kept their record and some that did not, and "
                "this call needs it. Fit all with keep_record=True."
            )
        check_record_intact(stored)
        return RecordedFits(*fits, Series(records, self.steps, stored.get("record_covariate")))


def check_has_record(fit: Outline, purpose: str) -> None:
    """Raise unless a fit has kept its record. The error says that `purpose` needs it."""
    if "record" not in fit.dataset:
        raise ValueError(
            f"{purpose} needs the record in its order of time, which this fit does not hold. "
            "Fit again with keep_record=True."
        )
    check_whole(_variable_names(fit), fit.dataset)


def _variable_names(fit: Outline) -> list[str]:
    return ["record", "record_covariate"] if fit.has_covariate else ["record"]
