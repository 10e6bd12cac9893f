"""The paper's validation: simulate each year from the years before it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, Unpack

import numpy as np
import xarray as xr

from xkcde.core.arguments import Seed, check_count, random_key
from xkcde.core.arrays import Array
from xkcde.engine.apply import check_names_are_free
from xkcde.engine.conversion import cleaned
from xkcde.engine.grids import grid_of
from xkcde.engine.results import with_grid_mapping
from xkcde.fits.making import make_fit
from xkcde.fits.options import MethodOptions
from xkcde.fits.plan import read_and_plan
from xkcde.fits.signatures import AUTO, takes_fit_options
from xkcde.methods.simulate import draw
from xkcde.records.attributes import describe_as, describe_dataset
from xkcde.records.record import Record
from xkcde.records.values.units import parse_units

_MOST_REALIZATIONS = 1_000_000


@takes_fit_options(without=["dim", "covariate", "compact"], defaults={"tail": AUTO})
def backtest(
    record: xr.DataArray,
    years: int | Iterable[int],
    *,
    realizations: int = 1000,
    seed: Seed = None,
    inversion: Literal["interpolate", "table"] = "interpolate",
    dependence: Literal["record"] | None = "record",
    **options: Unpack[MethodOptions],
) -> xr.Dataset:
    """Simulate each year's season, dry periods included, from a fit to the earlier years only.

    Parameters
    ----------
    years
        Calendar years, along a dimension ``year``. As in the paper, a year's season is its own
        months within `season`.
    realizations
        How often each year is simulated, up to a million times.
    seed, inversion, tail
        As in `simulate`.
    dependence
        ``"record"`` simulates weather. None draws each period independently, as in the paper.

    Returns
    -------
    xarray.Dataset
        For the seasonal ``total`` and the ``maximum`` of one period: the ``simulated_*`` values
        along ``realization``, the ``observed_*`` one, and its ``rank_*``, the fraction of the
        simulated below it, ties counting half. Both sides use only the ``n_valid`` periods that the
        record has in that year and cell. Totals of rates are in mm.

    References
    ----------
    Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based Estimation and Simulation of
    Precipitation Amount", Journal of Hydrology 612, 2022.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> table = daily.kcde.backtest([2018, 2019], season="ONDJFM", seed=0)
    >>> table["rank_total"].round(1).values
    array([0.6, 0.2])
    """
    if check_count("realizations", realizations) > _MOST_REALIZATIONS:
        raise ValueError(
            f"realizations={realizations:,} is over the limit of {_MOST_REALIZATIONS:,}."
        )
    plan = read_and_plan(record, options, dated_for="backtest")
    plan.record.check_has_cells("backtest")
    array, (dim,) = plan.record.array, plan.record.dims
    timeline = plan.record.timeline if plan.group else plan.record.use_dates()
    assert timeline is not None
    step_years, in_season = timeline.begin.years, plan.step_groups >= 0
    trained_years = np.sort(step_years[in_season])
    if timeline.stamp == "end":  # the first step may be all that there is of the year before
        trained_years = trained_years[1:]
    wanted = _checked_years(years, np.unique(trained_years)[1:].tolist())
    check_names_are_free(["year"], array.dims)
    key = random_key(seed)
    weights, total_units = _total_weights(plan.record)
    plan = replace(plan, record=cleaned(plan.record))
    amounts = plan.record.array.variable

    summaries = []
    for year in wanted:
        steps = np.flatnonzero(in_season & (step_years == year))
        trained = make_fit(plan.select(step_years < year), keep_record=dependence is not None)
        simulated = draw(
            # The fit is made lazy, so that only one chunk of draws is held at a time.
            trained if array.chunks else trained.chunk(),
            xr.DataArray(timeline.select(steps).labels.dates(), dims=[dim]),
            {"tail": options["tail"]} if "tail" in options else {},
            realizations=realizations,
            seed=np.random.default_rng([int(key), year]),
            inversion=inversion,
            dependence=dependence,
            include_dry=True,
            is_by_cell=True,
        )
        observed = amounts[{dim: steps}]
        summary = _summarise(simulated.variable, observed, xr.Variable([dim], weights[steps]))
        summaries.append(summary if array.chunks else summary.compute(scheduler="synchronous"))

    grid = grid_of(array, [dim])
    table = xr.concat(summaries, "year").assign_coords(grid.coords)
    table.coords["year"] = "year", wanted, describe_as("Year", None)
    table.coords["realization"] = simulated["realization"].variable
    table["n_valid"].attrs = describe_as("Number of periods with a value", "1")
    for name, units in (("total", total_units), ("maximum", plan.record.units)):
        table[f"simulated_{name}"].attrs = describe_as(f"Simulated seasonal {name}", units)
        table[f"observed_{name}"].attrs = describe_as(f"Observed seasonal {name}", units)
        table[f"rank_{name}"].attrs = describe_as(f"Fraction of simulations below the {name}", "1")
    table = xr.Dataset({name: with_grid_mapping(column, array) for name, column in table.items()})
    table.attrs = describe_dataset("Simulated and observed seasons")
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


def _total_weights(record: Record) -> tuple[Array, str | None]:
    """Return what each step's value is multiplied by to add up to a total, and its units."""
    depths = record.use_depths()
    if record.units is None or parse_units(record.units).seconds is None:
        return np.ones(len(depths)), record.units
    if not record.step:
        raise ValueError(
            f"Rates in {record.units!r} cannot be summed over unevenly spaced steps. Reindex the "
            "record to a regular step, with NaN where there is no value."
        )
    return depths, "mm"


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
