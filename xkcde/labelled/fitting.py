"""Fitting every cell of a record."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.core.amounts.values import as_float, float_type, mask_codes, wet_cutoff
from xkcde.core.distribution.fitting import Method, fit_block
from xkcde.core.jit import Array
from xkcde.labelled.blocks.mapping import Input, Output, map_cells
from xkcde.labelled.options import Dim, MethodOptions, WetOptions, takes_fit_options
from xkcde.labelled.plan import Plan, make_plan
from xkcde.labelled.saved.layout import (
    RANK,
    RECORD_TIME,
    SavedFit,
    field_names,
    field_output,
    fit_attributes,
)
from xkcde.records.attributes import describe_as, name_of
from xkcde.records.time.axis import find_time


@takes_fit_options()
def fit(
    record: xr.DataArray,
    dim: Dim = None,
    *,
    keep_record: bool | None = None,
    **options: Unpack[MethodOptions],
) -> xr.Dataset:
    """Estimate the distribution of wet amounts in every cell, as a plain Dataset.

    The estimate is F(z) = mean of K̃((z − zᵢ) / h) over the wet values zᵢ, where K̃ is the
    integral of the kernel (Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based
    Estimation and Simulation of Precipitation Amount"). The Dataset holds all that later calls
    need, and can be selected from and saved. Its ``status`` explains any cell that is not as
    asked.

    Parameters
    ----------
    keep_record
        Also keep the record in its order of time, which doubles the fit's size. Simulation with
        `dependence` and intervals of return levels need it. By default, only fits with a `tail`
        keep it.
    """
    plan = make_plan(record, {"dim": dim, **options})
    if keep_record and plan.axis is None:
        find_time(record, "Keeping the record")
        raise ValueError(f"Keeping the record needs the time dimension among dim={dim!r}.")
    keep = plan.axis is not None and (plan.method.tail if keep_record is None else keep_record)

    dtype = float_type(record.dtype)
    names = field_names(plan.method.power, plan.method.tail)
    longest = max(map(len, plan.members))
    attrs = describe_as("Wet amounts in rising order", plan.units)
    outputs = [field_output(name, plan) for name in names]
    outputs.append(Output("wet_values", attrs, {**plan.group_sizes, RANK: longest}, dtype))
    n_steps = np.count_nonzero(plan.step_groups >= 0)
    if keep:
        attrs = describe_as("The record that was fitted", plan.units)
        outputs.append(Output("record", attrs, {RECORD_TIME: n_steps}, dtype))
    variables = {
        array.name: array if array.name == "record" else plan.label(array)
        for array in _map_fit(record, plan, outputs)
    }

    rates = [plan.axis.steps_per_year(m) if plan.axis else np.nan for m in plan.labels.values()]
    attrs = describe_as("Periods a year, wet or dry", "year-1")
    shape = list(plan.group_sizes.values())
    rate = xr.Variable(list(plan.group_sizes), np.reshape(rates, shape).astype(float), attrs)
    years = n_steps / sum(rates) if sum(rates) > 0 else 0.0
    dataset = xr.Dataset(
        {name: array.variable for name, array in variables.items()} | {"periods_per_year": rate},
        variables["bandwidth"].coords.to_dataset().drop_vars([*variables], errors="ignore").coords,
        fit_attributes(plan, years),
    )
    if keep and plan.axis:
        dataset.coords[RECORD_TIME] = plan.per_step(plan.axis.dates())[plan.chronology]
    return dataset


@takes_fit_options()
def bandwidth(
    record: xr.DataArray, dim: Dim = None, **options: Unpack[MethodOptions]
) -> xr.DataArray:
    """Return each cell's bandwidth h, in the record's units, without the rest of the fit.

    The default is the rule of Botev, Grotowski and Kroese ("Kernel density estimation via
    diffusion", 2010). `fit` also tells where a fallback was used.
    """
    plan = make_plan(record, {"dim": dim, **options})
    return plan.label(_map_fit(record, plan, [field_output("bandwidth", plan)])[0])


@takes_fit_options(without=["kernel", "bandwidth", "group", "transform", "tail"])
def wet(record: xr.DataArray, dim: Dim = None, **options: Unpack[WetOptions]) -> xr.DataArray:
    """Return the record with NaN in every period that is dry, missing or outside the season."""
    plan = make_plan(record, {"dim": dim, **options})
    sizes = {dim: record.sizes[dim] for dim in plan.dims}
    name = name_of(record)
    attrs = describe_as("Precipitation in wet periods", plan.units)
    function = functools.partial(_wet_block, plan.method.threshold, plan.step_groups >= 0)
    output = Output(name, attrs, sizes, float_type(record.dtype))
    (masked,) = map_cells(function, [Input(record, plan.dims)], [output])
    return masked.assign_coords(record.coords).transpose(*record.dims)


def as_fit(source: xr.DataArray | xr.Dataset, options: Mapping[str, Any], **more: Any) -> SavedFit:
    """Return the fit that was given, or the fit of the record that was given."""
    if not isinstance(source, xr.Dataset):
        return SavedFit.read(fit(source, **options, **{"keep_record": False, **more}))
    saved = SavedFit.read(source)
    if options:
        raise TypeError(
            f"{', '.join(options)} cannot be changed on a fit. Pass such options to .kcde.fit()."
        )
    return saved


def fit_inputs(record: xr.DataArray, plan: Plan) -> list[Input]:
    """Return what `fit_block` takes: the record and any given bandwidths."""
    if plan.given is None:
        return [Input(record, plan.dims)]
    given = plan.given
    if plan.group and plan.group in given.dims:
        absent = set(plan.labels) - set(given[plan.group].values.tolist())
        if absent:
            raise ValueError(f"bandwidth has no value for {plan.group} {sorted(absent)}.")
        given = given.sel({plan.group: list(plan.labels)})
    elif plan.group:
        given = given.drop_vars(plan.group, errors="ignore").expand_dims(plan.group_sizes)
    return [Input(record, plan.dims), Input(given, list(plan.group_sizes))]


def as_rows(block: Array) -> Array:
    """Join the core dimensions of a (cell, *core) block."""
    return block.reshape(len(block), int(np.prod(block.shape[1:])))


def _map_fit(record: xr.DataArray, plan: Plan, outputs: Sequence[Output]) -> list[xr.DataArray]:
    names = [str(output.name) for output in outputs]
    kept = plan.chronology if "record" in names else None
    function = functools.partial(_fit_block, plan.members, kept, plan.method, names)
    return map_cells(function, fit_inputs(record, plan), outputs)


def _fit_block(
    members: list[Array],
    kept: Array | None,
    method: Method,
    names: list[str],
    records: Array,
    *given: Array,
) -> list[Array]:
    rows = as_rows(records)
    fits = fit_block(rows, members, method, *map(as_rows, given), keep_values="wet_values" in names)
    results = {"wet_values": fits.values}
    if kept is not None:
        results["record"] = mask_codes(as_float(rows[:, kept]))
    return [results[name] if name in results else fits.cells[name].copy() for name in names]


def _wet_block(threshold: float, in_season: Array, records: Array) -> list[Array]:
    values = mask_codes(as_float(as_rows(records)))
    return [np.where((values > wet_cutoff(values, threshold)[:, None]) & in_season, values, np.nan)]
