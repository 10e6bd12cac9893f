"""What the options of a fit mean for one record."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.distribution.fitting import GIVEN, RULES, Method
from xkcde.core.distribution.kernels import KERNELS
from xkcde.core.jit import Array
from xkcde.labelled.options import OPTIONS
from xkcde.records.arguments import check_choice, check_record, is_number
from xkcde.records.running import warn_if_running_total
from xkcde.records.time.axis import TimeAxis, find_time, time_coordinates
from xkcde.records.time.seasons import GROUPS, group_numbers, season_months
from xkcde.records.units import conversion, in_units_of, units_of


@dataclass(frozen=True)
class Plan:
    """Checked options, resolved for one record. Steps run over `dims`, flattened, time last."""

    dims: tuple[Hashable, ...]
    method: Method
    given: xr.DataArray | None
    units: str | None
    axis: TimeAxis | None
    season: tuple[int, ...]
    group: str | None
    labels: dict[Any, tuple[int, ...]]  # the months of each group
    step_groups: Array  # −1 outside the season

    @property
    def members(self) -> list[Array]:
        """The steps of each group."""
        return [np.flatnonzero(self.step_groups == n) for n in range(len(self.labels))]

    @cached_property
    def chronology(self) -> Array:
        """The steps within the season, in order of time for one pooled member after another."""
        steps = np.arange(len(self.step_groups))
        if self.axis:
            by_time = np.argsort(self.axis.seconds, kind="stable")
            steps = steps.reshape(-1, len(by_time))[:, by_time].ravel()
        return steps[self.step_groups[steps] >= 0]

    @property
    def group_sizes(self) -> dict[Hashable, int]:
        """The group dimension, if there is one."""
        return {self.group: len(self.labels)} if self.group else {}

    @property
    def step(self) -> int:
        """The record's step in seconds, or 0."""
        return self.axis.step if self.axis else 0

    def per_step(self, values: Array) -> Array:
        """Repeat values of the time axis for every step of the pooled dimensions."""
        return np.tile(values, len(self.step_groups) // len(values))

    def label(self, array: xr.DataArray) -> xr.DataArray:
        """Put the group dimension first, with its coordinate."""
        if self.group is None:
            return array
        return array.assign_coords({self.group: list(self.labels)}).transpose(self.group, ...)


def make_plan(record: xr.DataArray, options: Mapping[str, Any]) -> Plan:
    """Check the options against a record, before any work."""
    check_record(record)
    dim, kernel, bandwidth, threshold, season, group, transform, tail = (
        options.get(name, default) for name, (default, _) in OPTIONS.items()
    )
    check_choice("kernel", kernel, KERNELS)
    check_choice("group", group, [None, *GROUPS])
    check_choice("transform", transform, [None, "power"])
    check_choice("tail", tail, [None, "pareto"])
    months = season_months(season)

    dims = _fit_dims(record, dim)
    dated = [d for d in dims if d in time_coordinates(record)]
    axis = None
    if len(dated) == 1:
        dims = (*(d for d in dims if d not in dated), *dated)
        axis = TimeAxis.of(time_coordinates(record)[dated[0]])
        warn_if_running_total(record, dated[0], axis)
    elif season is not None or group is not None:
        found = find_time(record, "A season or group").dims[0]
        raise ValueError(f"A season or group needs the time dimension {found!r} among dim={dim!r}.")

    n_steps = math.prod(record.sizes[d] for d in dims)
    labels: dict[Any, tuple[int, ...]] = {None: months}
    step_groups = np.zeros(n_steps, np.int64)
    if axis and (season is not None or group is not None):
        present = tuple(month for month in months if month in axis.months)
        if not present:
            raise ValueError(f"The record has no step in season={season!r}.")
        if group:
            within = {k: tuple(m for m in own if m in present) for k, own in GROUPS[group].items()}
            labels = {label: own for label, own in within.items() if own}
        step_groups = np.resize(group_numbers(axis.months, list(labels.values())), n_steps)

    units, step = units_of(record), axis.step if axis else 0
    given = _given_bandwidth(bandwidth, record, dims, group, step)
    method = Method(
        KERNELS.index(kernel),
        bandwidth if given is None else GIVEN,
        _threshold(threshold, units, step),
        transform is not None,
        tail is not None,
    )
    return Plan(dims, method, given, units, axis, months, group, labels, step_groups)


def _fit_dims(record: xr.DataArray, dim: Any) -> tuple[Hashable, ...]:
    if dim is None:
        found = list(time_coordinates(record)) or [d for d in record.dims if d == "time"]
        dims = tuple(found if found or record.ndim != 1 else record.dims)
        if len(dims) != 1:
            raise ValueError(
                f"Cannot tell which of {list(record.dims)} is time: "
                f"{'several hold' if dims else 'none holds'} dates. Name it with dim=."
            )
    else:
        several = isinstance(dim, Iterable) and not isinstance(dim, str)
        dims = tuple(dict.fromkeys(dim)) if several else (dim,)
        if not dims or not set(dims) <= set(record.dims):
            raise ValueError(f"dim={dim!r} is not valid. Choose from {list(record.dims)}.")
    for empty in (d for d in dims if record.sizes[d] == 0):
        raise ValueError(f"The record is empty along {empty!r}. Check what you selected.")
    return dims


def _threshold(threshold: Any, units: str | None, step: int) -> float:
    amount = threshold
    if isinstance(threshold, str):
        parts = re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*([^\d\s.].*)", threshold)
        if parts and units is None:
            raise ValueError(
                f"threshold={threshold!r} has units and the record has none. "
                "Give a plain number, or set the record's units attribute."
            )
        amount = float(parts[1]) * conversion(parts[2], units, step) if parts and units else None
    if not (is_number(amount) and 0 <= amount < np.inf):
        raise ValueError(
            f"threshold={threshold!r} is not valid. Give a number of 0 or more in the record's "
            "units, or text with units, such as '1 mm/day'."
        )
    return float(amount)


def _given_bandwidth(
    bandwidth: Any, record: xr.DataArray, dims: tuple[Hashable, ...], group: str | None, step: int
) -> xr.DataArray | None:
    if is_number(bandwidth) and 0 < bandwidth < np.inf:
        return xr.DataArray(float(bandwidth))
    if not isinstance(bandwidth, xr.DataArray):
        check_choice("bandwidth", bandwidth, RULES, "a positive number or a DataArray")
        return None
    allowed = [d for d in record.dims if d not in dims] + ([group] if group else [])
    if not set(bandwidth.dims) <= set(allowed):
        raise ValueError(
            f"bandwidth has dimensions {list(bandwidth.dims)}, and may have only {allowed}."
        )
    return bandwidth * in_units_of(bandwidth, units_of(record), step)
