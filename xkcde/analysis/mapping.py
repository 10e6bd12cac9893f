"""Bias adjustment by quantile mapping."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.core.amounts.values import read_amounts
from xkcde.core.analyses.mapping import map_block
from xkcde.core.jit import Array
from xkcde.labelled.blocks.mapping import Output, map_cells
from xkcde.labelled.evaluating import amount_reader
from xkcde.labelled.fitting import as_fit
from xkcde.labelled.options import MethodOptions, takes_fit_options
from xkcde.labelled.plan import make_plan
from xkcde.labelled.points import check_same_grid, groups_of
from xkcde.labelled.saved.layout import RANK, Packing, SavedFit
from xkcde.labelled.seeds import Seed, random_key
from xkcde.records.arguments import check_record
from xkcde.records.attributes import carry_grid_mapping, describe_as, name_of
from xkcde.records.time.axis import describe_step, find_time
from xkcde.records.units import in_units_of, units_of


@takes_fit_options(without=["dim"], transform="power")
def map_quantiles(
    record: xr.DataArray,
    *,
    ref: xr.DataArray,
    hist: xr.DataArray,
    seed: Seed = None,
    **options: Unpack[MethodOptions],
) -> xr.DataArray:
    """Adjust a model's bias: return F_ref⁻¹(F_hist(amount)) for each amount, in the units of `ref`.

    Both distributions include dry periods, so the wet fraction is corrected too: the lightest
    amounts become dry, or dry periods chosen at random become light rain. Amounts beyond the
    top of `hist` (its largest or, in a long record, its 99.9th wet percentile) all get the same
    additive correction as that. A cell in which `hist` is
    never wet gives NaN. The three arrays may differ in units, calendar and length.

    Parameters
    ----------
    ref
        The observations in the training period. A `threshold` or `bandwidth` is in its units.
    hist
        The model in the training period.
    seed
        A whole number or a NumPy generator, for the dry periods that become wet.
    """
    for role, array in (("The record", record), ("ref", ref), ("hist", hist)):
        check_record(array, role)
    dates = find_time(record, "map_quantiles")
    key = random_key(seed)
    units = units_of(ref)
    plans = [make_plan(array, {}) for array in (ref, hist, record)]
    steps = {plan.step for plan in plans if plan.step}
    if len(steps) > 1:
        raise ValueError(
            f"The arrays have steps of {' and '.join(map(describe_step, sorted(steps)))}. "
            "Bring them to one with .kcde.totals()."
        )
    if len({plan.units is None for plan in plans}) > 1:
        raise ValueError("Some of the arrays have units and some do not. Give all three theirs.")

    observed = as_fit(ref, options)
    modelled = as_fit(_in_units(hist, units, plans[1].step), options)
    if observed.group:
        labels = observed.dataset.indexes[observed.group]
        labels = labels.intersection(modelled.dataset.indexes[observed.group])
        observed, modelled = (
            SavedFit(each.dataset.sel({observed.group: labels}), each.packing)
            for each in (observed, modelled)
        )
    for each in (observed, modelled):
        check_same_grid(each, record, dates)
    check_same_grid(observed, hist, find_time(hist, "map_quantiles"))

    # The samples differ in length, so they need dimensions of their own.
    inputs = modelled.inputs(dated=True) + [
        each._replace(
            array=each.array.rename({RANK: "ref_rank"}), core=[*each.core[:-1], "ref_rank"]
        )
        if RANK in each.core
        else each
        for each in observed.inputs(dated=True)
    ]
    read = amount_reader(observed, record)
    function = functools.partial(_map_block, modelled.packing, observed.packing, read, key)
    name = name_of(record)
    output = Output(name, describe_as("Precipitation, bias-adjusted by quantile mapping", units))
    positions = xr.DataArray(np.arange(dates.size), dims=dates.dims)
    points = [record, groups_of(dates, observed), positions]
    (adjusted,) = map_cells(function, inputs, [output], points=points, counted={})
    carry_grid_mapping(record, adjusted)
    return adjusted.assign_coords(record.coords).transpose(*record.dims, ...)


def _in_units(array: xr.DataArray, units: str | None, step: int) -> xr.DataArray:
    """Convert a record, having read its missing codes while they can still be told."""
    factor = in_units_of(array, units, step)
    if factor == 1:
        return array
    amounts = xr.apply_ufunc(read_amounts, array, dask="parallelized")
    return (amounts * factor).assign_attrs(units=units)


def _map_block(
    hist: Packing, ref: Packing, read: Callable[[Array], Array], key: np.uint64, *arrays: Any
) -> list[Array]:
    modelled, rest = hist.unpack(arrays)
    observed, (amounts, groups, steps, cells) = ref.unpack(rest)
    return [map_block(modelled, observed, amounts, read, groups[0], steps[0], cells, key)]
