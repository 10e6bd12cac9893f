"""The variables and attributes of a fit."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.distribution.cells import (
    BORROWING_FIELDS,
    COVARIATE_FIELDS,
    SLOPE_ERRORS,
    SLOPE_LINKS,
    TAIL_FIELDS,
    TRANSFORM_FIELDS,
    Status,
)
from xkcde.core.distribution.kernels import KERNELS
from xkcde.core.distribution.method import Method
from xkcde.core.fitting.pareto import TailRule
from xkcde.core.sketch.bins import N_BINS, N_SMALLEST
from xkcde.engine.apply import Output
from xkcde.fits.plan import Plan
from xkcde.records.attributes import VERSION, describe_as, describe_dataset
from xkcde.records.time.seasons import (
    ALL_MONTHS,
    BY_DAY,
    HALF_MONTH,
    MONTH_NAMES,
    days_in_longest_year,
)
from xkcde.records.values.units import depth_of, reciprocal

FORMAT = 2
RANK, RECORD_TIME = "wet_rank", "record_time"
MONTH_OF_YEAR = "calendar_month"
# A compact fit's `wet_values` are only the largest. These two tell of the rest.
SUMMARISED = {"smallest_values": "small_rank", "wet_counts": "wet_bin"}
FOR_UPDATES = ("valid_by_month", "first_seconds", "last_seconds")

FITTED = ("bandwidth", "n_wet", "n_valid", "wet_fraction", "status", "n_years", "month_bits")
# Joining Datasets keeps only the first one's attributes, so each cell holds these for itself.
SETTINGS = ("kernel_number", "wet_threshold", "period_seconds", "unit_depth")

_AMOUNT, _COVARIATE, _PER_COVARIATE = "the record's units", "the covariate's", "their reciprocal"
_FIELDS: dict[str, tuple[str, str | None, type]] = {
    "bandwidth": ("Kernel bandwidth", _AMOUNT, np.float64),
    "n_wet": ("Number of wet periods", "1", np.int32),
    "n_valid": ("Number of periods with a value", "1", np.int32),
    "wet_fraction": ("Share of periods that are wet", "1", np.float64),
    "status": ("How the cell was fitted; 0 is as asked", None, np.int16),
    "n_years": ("Number of years that the values amount to", "1", np.float64),
    "month_bits": ("Months for which the fit holds", None, np.int16),
    "kernel_number": ("Kernel", None, np.int8),
    "wet_threshold": ("Amount above which a period is wet", _AMOUNT, np.float64),
    "period_seconds": ("Seconds in a period; 0 if unknown", "1", np.float64),
    "unit_depth": ("Depth that a value of 1 stands for in a period", "mm", np.float64),
    "n_centres": ("Number of amounts that the kernels sit on", "1", np.int32),
    "borrowing_gain": ("Factor by which borrowing has enlarged the sample", "1", np.float64),
    "power": ("Exponent of the power transform", "1", np.float64),
    "power_scale": ("Amount at which the transform has slope 1", _AMOUNT, np.float64),
    "power_shrink": ("Factor on the transformed values", "1", np.float64),
    "power_shift": ("Offset of the transformed values", _AMOUNT, np.float64),
    "tail_start": ("Amount at which the Pareto tail starts", _AMOUNT, np.float64),
    "tail_scale": ("Scale of the Pareto tail", _AMOUNT, np.float64),
    "tail_shape": ("Shape of the Pareto tail", "1", np.float64),
    "covariate_mean": ("Covariate at which the fit's other variables hold", _COVARIATE, np.float64),
    "covariate_std": ("Standard deviation of the covariate", _COVARIATE, np.float64),
    "covariate_min": ("Least value of the covariate", _COVARIATE, np.float64),
    "covariate_max": ("Greatest value of the covariate", _COVARIATE, np.float64),
    "typical_amount": ("Mean excess of wet amounts over the threshold", _AMOUNT, np.float64),
    "wet_slope": ("Slope of the log odds of a wet period", _PER_COVARIATE, np.float64),
    "amount_slope": ("Slope of the log of the typical amount", _PER_COVARIATE, np.float64),
    "spread_slope": ("Slope of the log of the spread of log amounts", _PER_COVARIATE, np.float64),
    **dict.fromkeys(SLOPE_ERRORS, ("Standard error of the slope", _PER_COVARIATE, np.float64)),
    **dict.fromkeys(SLOPE_LINKS, ("Correlation of two slopes' errors", "1", np.float64)),
}
_FLAGS: dict[str, tuple[str, dict[str, int]]] = {
    "status": ("flag_masks", {flag.name.lower(): flag.value for flag in Status}),
    "month_bits": ("flag_masks", {name: 1 << n for n, name in enumerate(MONTH_NAMES)}),
    "kernel_number": ("flag_values", {name: n for n, name in enumerate(KERNELS)}),
}


def field_names(method: Method) -> tuple[str, ...]:
    """Return the variables that fitting finds for each cell and group."""
    return (
        FITTED
        + TRANSFORM_FIELDS * method.power
        + TAIL_FIELDS * bool(method.tail)
        + BORROWING_FIELDS * method.borrows
        + COVARIATE_FIELDS * method.follows
    )


def field_output(name: str, plan: Plan) -> Output:
    """Describe one of `field_names` or `SETTINGS`."""
    long_name, units, dtype = _FIELDS[name]
    own = plan.covariate.array.attrs.get("units") if plan.covariate else None
    known = {_AMOUNT: plan.record.units, _COVARIATE: own, _PER_COVARIATE: own and reciprocal(own)}
    attrs = describe_as(long_name, known.get(units or "", units))
    if name in _FLAGS:
        kind, flags = _FLAGS[name]
        attrs |= {kind: np.array(list(flags.values()), dtype), "flag_meanings": " ".join(flags)}
    return Output(name, attrs, plan.group_sizes, dtype)


def summary_outputs(plan: Plan) -> list[Output]:
    """Describe what a compact fit holds besides."""
    described: list[tuple[str, str, str | None, dict[str, int], type]] = [
        (
            "smallest_values",
            "Smallest distinct wet amounts",
            plan.record.units,
            {"small_rank": N_SMALLEST},
            np.float32,
        ),
        (
            "wet_counts",
            "Number of wet periods in each bin",
            "1",
            {"wet_bin": N_BINS + 1},
            np.uint16,
        ),
        ("valid_by_month", "Number of periods with a value", "1", {MONTH_OF_YEAR: 12}, np.int32),
        (
            "first_seconds",
            "Seconds from 1970 to the first period with a value",
            "1",
            {},
            np.float64,
        ),
        ("last_seconds", "Seconds from 1970 to the last period with a value", "1", {}, np.float64),
    ]
    return [
        Output(name, describe_as(text, units), {**plan.group_sizes, **core}, dtype)
        for name, text, units, core, dtype in described
    ]


def summary_attributes(plan: Plan) -> dict[str, Any]:
    """Return what an update must know of a compact fit's record."""
    timeline = plan.record.timeline
    if timeline is None or not plan.method.compact:
        return {}
    return {
        "calendar": timeline.begin.calendar or "standard",
        "last_step_seconds": float(timeline.begin.seconds.max()),
        "periods_by_month": plan.periods_by_month,
        "tail_rule": np.array(plan.method.tail or TailRule(), float),
    }


def settings(plan: Plan, like: xr.Variable) -> dict[Hashable, xr.Variable]:
    """Return the `SETTINGS` for the cells of a field. They take no memory, and are never lazy."""
    step, method = plan.record.step, plan.method
    values = method.kernel, method.threshold, step, depth_of(plan.record.units, step)
    mapping = {key: like.attrs[key] for key in ["grid_mapping"] if key in like.attrs}
    variables: dict[Hashable, xr.Variable] = {}
    for name, value in zip(SETTINGS, values, strict=True):
        _, attrs, _, dtype = field_output(name, plan)
        spread = np.broadcast_to(np.array(value, dtype), like.shape)
        variables[name] = xr.Variable(like.dims, spread, {**attrs, **mapping}, like.encoding)
    return variables


def day_coordinate(plan: Plan) -> dict[Hashable, xr.Variable]:
    """Return the days of the year, for a fit that has a distribution for each."""
    timeline = plan.record.timeline
    if plan.group != HALF_MONTH or timeline is None:
        return {}
    calendar = timeline.begin.calendar
    days = np.arange(1, days_in_longest_year(calendar) + 1)
    attrs = describe_as("Day of the year", None, of_calendar=calendar or "standard")
    return {BY_DAY: xr.Variable([BY_DAY], days, attrs)}


def fit_attributes(plan: Plan) -> dict[str, Any]:
    """Return the Dataset's attributes, in types that netCDF and Zarr both keep."""
    return {
        **describe_dataset("Kernel estimate of the distribution of precipitation in wet periods"),
        "xkcde_format": FORMAT,
        "xkcde_version": VERSION,
        "dim": " ".join(map(str, plan.record.dims)),
        "kernel": KERNELS[plan.method.kernel],
        "bandwidth": plan.method.rule,
        "threshold": plan.method.threshold,
        "season": " ".join(map(str, plan.season)),
        "months_seen": " ".join(map(str, plan.months_seen or ALL_MONTHS)),
        "group": BY_DAY if plan.group == HALF_MONTH else plan.group or "none",
        "smooth_groups": "true" if plan.method.borrows else "none",
        "covariate": str(plan.covariate.array.name or "unnamed") if plan.covariate else "none",
        "compact": "true" if plan.method.compact else "none",
        "transform": "power" if plan.method.power else "none",
        "tail": "pareto" if plan.method.tail else "none",
        "step_seconds": plan.record.step,
        "record_years": plan.n_years,
        **summary_attributes(plan),
    }
