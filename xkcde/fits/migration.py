"""Bringing fits of earlier formats up to the present one."""

import re
from collections.abc import Container, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xkcde.estimator.cells import TAIL_FIELDS, Fits, Status
from xkcde.estimator.kernels import KERNELS
from xkcde.estimator.pareto import fraction_in_tail, tail_rule
from xkcde.estimator.sketch import HAS_DRY, MONTH_OF_YEAR
from xkcde.fits.plan import days_with_slots
from xkcde.fits.schema import FORMAT
from xkcde.records.dates import DAY, YEAR, TimeAxis
from xkcde.records.periods import GROUPS, month_bits
from xkcde.records.units import known_units, units_of

_FLOWS = re.compile(r"evap|runoff|discharge|flow|balance|melt|\b(pet|pev|et0|eto|aet|mrro|ro)\b")
_NEEDED_BY_1 = ("kernel", "threshold", "season", "group", "step_seconds")


def migrate(dataset: xr.Dataset) -> xr.Dataset:
    """Return the fit with the variables of the present format, or raise if its own is unknown."""
    found = dataset.attrs["xkcde_format"]
    if found not in range(1, FORMAT + 1):
        raise ValueError(
            f"This fit has format {found}, which is newer than or unknown to this xkcde (it reads "
            f"formats up to {FORMAT}). Upgrade xkcde."
        )
    dataset = _from_format_1(dataset) if found == 1 else dataset
    dataset = _from_format_2(dataset) if found == 2 else dataset
    dataset = _from_format_3(dataset) if found <= 3 else dataset
    return _from_format_4(dataset) if found <= 4 else dataset


def check_whole(needed: Iterable[str], present: Container[Any]) -> None:
    """Raise if a fit has lost any variable or attribute."""
    if missing := [name for name in needed if name not in present]:
        raise ValueError(f"This fit is incomplete: it has lost {missing}. Use the whole fit.")


def _from_format_4(dataset: xr.Dataset) -> xr.Dataset:
    """Up to format 4, only a compact fit had a `tail_rule`. Yearly values are taken as maxima."""
    days = dataset.attrs.get("step_seconds", 0) / DAY or 1.0
    rule = tail_rule(days, 1.0 if days > YEAR / DAY / 2 else days)
    added: dict[str, Any] = {"tail_rule": np.array(rule)}
    if "variable" in dataset.attrs:  # its units, or a word in its names, made it a state
        names = f"{dataset.attrs['variable']} {dataset.attrs['variable_long_name']}"
        is_depth = known_units(units_of(dataset["wet_values"]) or "mm") is not None
        adds_up = is_depth and _FLOWS.search(names.lower().replace("_", " "))
        added["variable_kind"] = "amount" if adds_up else "state"
    return dataset.assign_attrs(added | dataset.attrs)


def _from_format_3(dataset: xr.Dataset) -> xr.Dataset:
    """Up to format 3, a tail had only its start, its scale and its shape."""
    if "tail_shape" not in dataset:
        return dataset
    unknown = xr.full_like(dataset["tail_shape"].variable, np.nan)
    return dataset.assign({f.name: unknown for f in TAIL_FIELDS[3:] if f.name not in dataset})


def complete_old_tails(fits: Fits) -> None:
    """Let such tails rest on their own excesses. This needs the values, so the tasks do it."""
    cells = fits.cells
    is_old = np.isnan(cells["tail_scale_count"]) & ~np.isnan(cells["tail_start"])
    if is_old.any():
        count = np.fmax(fraction_in_tail(fits.values[:], cells) * cells["n_wet"], 1)[is_old]
        cells["tail_scale_count"][is_old] = cells["tail_shape_count"][is_old] = count
        cells["tail_sample_shape"][is_old] = cells["tail_shape"][is_old]
        cells["tail_is_old"] = is_old


def _from_format_2(dataset: xr.Dataset) -> xr.Dataset:
    """Format 2 lacked the years behind a covariate's slopes, and a sketch's days."""
    if "covariate_years" not in dataset and {"covariate_mean", "n_years"} <= dataset.keys():
        has_covariate = dataset["covariate_mean"].variable.notnull()
        dataset = dataset.assign(covariate_years=dataset["n_years"].variable.where(has_covariate))
    if "days_seen" in dataset or not {"valid_by_month", "n_valid", "status"} <= dataset.keys():
        return dataset
    by_month, n_valid = dataset["valid_by_month"].variable, dataset["n_valid"].variable
    axis = TimeAxis(np.empty(0), dataset.attrs.get("calendar"))
    # Its `periods_by_month` allow for any window of days, so every day is taken as seen.
    every_day = 2 ** days_with_slots(axis, dataset.attrs["step_seconds"]) - 1
    is_masked = dataset["status"].variable // int(Status.DRY_PERIODS_MASKED) % 2 == 1
    return dataset.assign(
        days_seen=xr.where(by_month > 0, xr.Variable(MONTH_OF_YEAR, every_day), 0),
        n_breaks=n_valid.where(is_masked, HAS_DRY),
    )


def _from_format_1(dataset: xr.Dataset) -> xr.Dataset:
    """Format 1 kept its settings in attributes, and one number of periods a year for all cells."""
    attrs = dataset.attrs
    check_whole(_NEEDED_BY_1, attrs)
    check_whole(("n_valid", "periods_per_year"), dataset)
    season = set(map(int, attrs["season"].split()))
    bits = xr.Variable([], month_bits(season))
    if attrs["group"] in GROUPS and attrs["group"] in dataset.coords:
        labels = dataset[attrs["group"]]
        each = [season & set(GROUPS[attrs["group"]][label]) for label in labels.values.ravel()]
        bits = xr.Variable(labels.dims, np.reshape(list(map(month_bits, each)), labels.shape))
    cells = dataset["n_valid"].variable
    added = {
        "n_years": cells / dataset["periods_per_year"].variable,
        "month_bits": bits,
        "kernel_number": xr.Variable([], KERNELS.index(attrs["kernel"])),
        "wet_threshold": xr.Variable([], float(attrs["threshold"])),
        "period_seconds": xr.Variable([], float(attrs["step_seconds"])),
        "unit_depth": xr.Variable([], np.nan),
    }
    # Variables that are already present came from a newer fit that this one was joined to.
    fresh = {
        name: v.set_dims(dict(cells.sizes)) for name, v in added.items() if name not in dataset
    }
    return dataset.assign(fresh)
