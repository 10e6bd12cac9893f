"""The paper's validation: simulate each year from the years before it."""

from collections.abc import Iterable
from typing import Any, Literal, Unpack

import numpy as np
import xarray as xr

from xkcde.core.amounts.values import read_amounts
from xkcde.core.jit import Array
from xkcde.labelled.blocks.mapping import name_clash
from xkcde.labelled.fitting import fit
from xkcde.labelled.options import MethodOptions, takes_fit_options
from xkcde.labelled.plan import Plan, make_plan
from xkcde.labelled.seeds import Seed, random_key
from xkcde.labelled.simulating import simulate
from xkcde.records.arguments import check_record
from xkcde.records.attributes import carry_grid_mapping, describe_as
from xkcde.records.time.axis import MONTH, TimeAxis, find_time
from xkcde.records.units import depths, parse_units


@takes_fit_options(without=["dim"])
def backtest(
    record: xr.DataArray,
    years: int | Iterable[int],
    *,
    realizations: int = 1000,
    seed: Seed = None,
    inversion: Literal["interpolate", "table"] = "interpolate",
    dependence: Literal["record"] | None = None,
    **options: Unpack[MethodOptions],
) -> xr.Dataset:
    """Simulate each year's season, dry periods included, from a fit to the earlier years only.

    For the seasonal ``total`` and the ``maximum`` of one period, the Dataset holds the
    ``simulated_*`` values along ``realization``, the ``observed_*`` one, and its ``rank_*``: the
    share of the simulated below it, ties counting half. Both sides use only the ``n_valid``
    periods that the record has in that year and cell. Totals of rates are in mm.

    Parameters
    ----------
    years
        Calendar years, along a dimension ``year``. As in the paper, a year's season is its own
        months within `season`.
    realizations, seed, inversion, dependence
        As in `simulate`.
    """
    check_record(record)
    dates = find_time(record, "backtest")
    (dim,) = dates.dims
    plan, axis = make_plan(record, {"dim": dim, **options}), TimeAxis.of(dates)
    in_season = plan.step_groups >= 0
    wanted = _checked_years(years, np.unique(axis.years[in_season])[1:].tolist())
    if "year" in record.dims:
        raise name_clash("year")
    key = random_key(seed)
    weights, total_units = _total_weights(plan, axis)
    amounts = xr.apply_ufunc(read_amounts, record.variable, dask="parallelized")

    summaries = []
    for year in wanted:
        steps = {dim: np.flatnonzero(in_season & (axis.years == year))}
        earlier = record.isel({dim: axis.years < year})
        trained = fit(earlier, dim, keep_record=dependence is not None, **options)
        simulated = simulate(
            trained if record.chunks else trained.chunk(),  # so only a chunk is held at a time
            dates.isel(steps),
            realizations=realizations,
            seed=np.random.default_rng([int(key), year]),
            inversion=inversion,
            dependence=dependence,
            include_dry=True,
        )
        summary = _summarise(simulated.variable, amounts[steps], xr.Variable([dim], weights)[steps])
        summaries.append(summary if record.chunks else summary.compute(scheduler="synchronous"))

    grid = record.coords.to_dataset().drop_dims([dim], errors="ignore")
    table = xr.concat(summaries, "year").assign_coords(grid.coords)
    table = table.assign_coords(year=wanted, realization=simulated["realization"].variable)
    table["n_valid"].attrs = describe_as("Number of periods with a value", "1")
    for name, units in (("total", total_units), ("maximum", plan.units)):
        table[f"simulated_{name}"].attrs = describe_as(f"Simulated seasonal {name}", units)
        table[f"observed_{name}"].attrs = describe_as(f"Observed seasonal {name}", units)
        table[f"rank_{name}"].attrs = describe_as(f"Share of simulations below the {name}", "1")
    for array in table.values():
        carry_grid_mapping(record, array)
    return table.transpose("year", "realization", ...)


def _checked_years(years: Any, possible: list[int]) -> list[int]:
    wanted = np.ravel(years if np.ndim(years) == 0 else list(years)).tolist()
    if not wanted or not set(wanted) <= set(possible):
        span = f"from {possible[0]} to {possible[-1]}" if possible else "and this one has none"
        raise ValueError(
            f"years={wanted} is not valid. Give years of the record that have an earlier one to "
            f"train on, {span}."
        )
    return [int(year) for year in wanted]


def _total_weights(plan: Plan, axis: TimeAxis) -> tuple[Array, str | None]:
    """Return what each step's value is multiplied by to add up to a total, and its units."""
    ones = np.ones(len(axis.seconds))
    units = parse_units(plan.units) if plan.units else None
    if units is None or units.seconds is None:
        return ones, plan.units
    if not axis.step:
        raise ValueError(f"Rates in {plan.units!r} cannot be summed over unevenly spaced steps.")
    seconds = axis.month_lengths if axis.step == MONTH else axis.step * ones
    return depths(units, axis, seconds), "mm"


def _summarise(simulated: xr.Variable, observed: xr.Variable, weights: xr.Variable) -> xr.Dataset:
    (dim,) = weights.dims
    valid = observed.notnull()
    n_valid = valid.sum(dim)
    table = {"n_valid": n_valid}
    for side, values in (("simulated", simulated), ("observed", observed.astype(float))):
        kept = values.where(valid, 0)
        table[f"{side}_total"] = (kept * weights).sum(dim, skipna=False).where(n_valid > 0)
        table[f"{side}_maximum"] = kept.max(dim, skipna=False).where(n_valid > 0)
    for name in ("total", "maximum"):
        difference = table[f"observed_{name}"] - table[f"simulated_{name}"]
        rank = ((difference > 0) + (difference == 0) / 2).where(difference.notnull())
        table[f"rank_{name}"] = rank.mean("realization", skipna=False)
    return xr.Dataset(table)
