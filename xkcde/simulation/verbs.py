"""Simulating amounts or weather, and checking that against later years."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.common.checks import (
    Seed,
    check_choice,
    check_count,
    is_all_nan,
    is_number,
    random_key,
    warn,
)
from xkcde.distribution.evaluate import periods_of
from xkcde.distribution.points import (
    At,
    check_at,
    check_months_seen,
    check_same_step,
    date_codes,
    label_at,
    match_to_dates,
)
from xkcde.distribution.routes import Source, as_fit
from xkcde.engine.apply import Input, Numbering, Output, check_names_are_free, map_one
from xkcde.engine.conversion import cleaned
from xkcde.engine.grids import grid_of, ready_to_save, with_grid_mapping
from xkcde.estimator.cells import UNDATED, why_all_nan
from xkcde.estimator.covariate import warn_if_unsupported
from xkcde.estimator.estimate import nearest_codes
from xkcde.estimator.years import without_masked_cells
from xkcde.fits.fitting import make_fit
from xkcde.fits.options import AUTO, FitOptions, SeriesOptions, takes_fit_options
from xkcde.fits.plan import calendar_of, read_and_plan
from xkcde.fits.saved import FitReader, SavedFit, StoredRecord
from xkcde.fits.schema import RECORD_TIME
from xkcde.records.coordinates import holds_dates
from xkcde.records.covariates import COVARIATE_STEP, Covariate, dates_of_covariate
from xkcde.records.dates import ALL_MONTHS, MONTH, YEAR, TimeAxis
from xkcde.records.periods import BY_DAY, GROUPS, group_numbers
from xkcde.records.reading import read_dates
from xkcde.records.record import Record, describe_as, describe_dataset
from xkcde.records.timeline import Timeline
from xkcde.records.units import parse_units
from xkcde.records.variables import KIND
from xkcde.simulation.dependence import warn_if_gaps_part_cells
from xkcde.simulation.donors import Donors
from xkcde.simulation.inversion import Draws, Inversion, simulate_block

_WEATHER = "Weather, unlike the independent draws of dependence=None,"

_MOST_REALIZATIONS = 1_000_000


@takes_fit_options(tail=AUTO)
def simulate(
    source: Source,
    size: int | xr.DataArray | pd.Index | Array,
    *,
    realizations: int = 1,
    seed: Seed = None,
    inversion: Literal["interpolate", "table"] = "interpolate",
    dependence: Literal["auto", "record"] | None = "auto",
    include_dry: bool = False,
    at: At = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Draw amounts by inverse transform sampling: z = F⁻¹(u) for uniform u.

    Dates get weather: dry periods, seasons, dependence in time and space, and a tail. A number of
    draws gets independent wet amounts, as in the paper.

    The result is lazy if the source is, so ``fit.chunk()`` allows more draws than memory holds.

    Parameters
    ----------
    size
        A number of draws, along ``draw``; or dates, such as ``record.time``. Each date takes the
        fit of its own group, and those outside the season get NaN.
    realizations
        The length of the dimension ``realization``. Asking for more keeps the earlier ones.
    seed
        A whole number or a NumPy generator. One seed gives the same values for any chunks and
        scheduler.
    inversion
        ``"interpolate"`` inverts the CDF to within 1e-4 in probability. ``"table"`` is the
        paper's nearest of 10,000 evenly spaced amounts, which is coarse for light daily rain.
    dependence
        ``"record"`` gives weather. It keeps the record's seasons, its wet spells, its wet and dry
        years and the extent of its storms, so a fit must have kept its record. None draws every
        period and cell independently. ``"auto"`` is the first for dates, and None for a number.
    include_dry
        Let independent draws be dry too, as 0. Weather always has dry periods.
    tail
        ``"pareto"`` puts a generalised Pareto tail in place of the largest values, and None does
        not. ``"auto"`` gives one to weather alone.
    at
        For a fit with a `covariate`, its value: a number, a list (which makes a dimension ``at``),
        or a DataArray. A series along time or ``year`` gives each date its own climate. The
        climates of a list get the same random numbers, so they differ in nothing else.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, smooth_groups,
        covariate and compact.

    Returns
    -------
    xarray.DataArray
        Amounts in the fit's units, along ``realization``, ``draw`` or the dates, and the cells.

    References
    ----------
    Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based Estimation and Simulation of
    Precipitation Amount", Journal of Hydrology 612, 2022.

    Politis and Romano, "A circular block-resampling procedure for stationary data", in Exploring
    the Limits of Bootstrap, 1992.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> rain = daily.kcde.simulate(daily.time, realizations=3, seed=0)
    >>> dict(rain.sizes)
    {'realization': 3, 'time': 14975}
    """
    return draw(
        source,
        size,
        options,
        realizations=realizations,
        seed=seed,
        inversion=inversion,
        dependence=dependence,
        include_dry=include_dry,
        at=at,
    )


def draw(
    source: Source,
    size: Any,
    options: Mapping[str, Any],
    *,
    realizations: int,
    seed: Seed,
    inversion: str,
    dependence: str | None,
    include_dry: bool,
    at: At = None,
    is_by_cell: bool = False,
) -> xr.DataArray:
    """Do `simulate`. If it `is_by_cell`, the caller has no use for the cells' correlation."""
    realizations = check_count("realizations", realizations)
    check_choice("inversion", inversion, ["interpolate", "table"])
    check_choice("dependence", dependence, ["auto", "record", None])
    dates = _dates(size)
    if dependence == "auto":
        dependence = None if dates is None else "record"
    length = check_count("size", size) if dates is None else dates.size
    key = random_key(seed)
    check_at(source, at, options)
    if dependence:
        fit = as_fit(source, {"tail": "pareto", **options}, record_for=_WEATHER)
    else:
        fit = as_fit(source, options)
    if fit.is_by_day and dates is None:
        raise ValueError(
            "A fit by dayofyear needs dates to follow. Give a time coordinate as size, and "
            "realizations= for many draws of each date."
        )

    timeline = None if dates is None else read_dates(dates)
    codes = None
    if timeline:
        check_same_step(fit, timeline, "dates")
        check_months_seen(fit, timeline)
        codes = date_codes(fit, timeline)
    inputs = {"fit": fit.input(groups_as_cells=dates is None)}
    stored = donors = positions = None
    if dependence:
        inputs["stored"], stored = StoredRecord.of(fit, _WEATHER)
        donors = _donors(fit, timeline.begin if timeline else None)
    climates = []
    if at is not None:
        series, positions = _climates(fit, at, timeline, length)
        inputs["covariate"] = Input(series, [COVARIATE_STEP])
        climates = [dim for dim in series.dims if dim not in (*fit.dataset.dims, COVARIATE_STEP)]

    include_dry = bool(include_dry or dependence)
    # With dependence, the kernels' mass at the threshold must not end a wet spell.
    how = Inversion(inversion == "table", include_dry, bool(dependence) or inversion == "table")
    is_network = not is_by_cell and math.prod(fit.dataset.sizes[dim] for dim in fit.cell_dims) > 1
    task = _Task(fit.reader, key, codes, positions, stored, donors, how, is_network)
    caution = ": no weather series" if timeline and not include_dry else ""
    title = f"Simulated precipitation, {periods_of(include_dry, fit)}{caution}"
    attrs = describe_as(
        fit.measurand.in_place_of_precipitation(title),
        fit.units,
        comment=f"Synthetic: inverse transform sampling ({inversion}) of a kernel estimate, "
        + ("with the record's dependence." if dependence else "in independent draws."),
    )
    attrs[KIND] = fit.measurand.kind
    dim = "draw" if dates is None else dates.dims[0]
    new_dims = {"realizations": ("realization", realizations), "draws": (dim, length)}
    simulated = map_one(
        functools.partial(_simulate_task, task),
        inputs,
        Output(fit.measurand.name, attrs),
        numbering=Numbering(new_dims, shared_along=climates),
        rows_are_cells=not climates and (dates is not None or fit.group is None),
    )
    attrs = {"standard_name": "realization", "units": "1"}
    labels: dict[Any, Any] = {"realization": ("realization", np.arange(realizations), attrs)}
    labels |= {} if dates is None else {dates.name or dim: dates.variable}
    return ready_to_save(simulated.transpose(*climates, ...).assign_coords(labels))


def _dates(size: Any) -> xr.DataArray | None:
    if is_number(size) or np.ndim(size) == 0:
        return None
    dates = size
    if not isinstance(size, xr.DataArray):
        index = size if isinstance(size, pd.Index) else pd.Index(size)
        dates = xr.DataArray(index, dims=[index.name or "time"])
    if dates.ndim != 1 or dates.size == 0 or not holds_dates(dates):
        raise ValueError(
            f"size must be a number of draws or a time coordinate, not {dates.dtype} of shape "
            f"{dates.shape}. For several series, use realizations=."
        )
    return dates


def _climates(fit: SavedFit, at: At, timeline: Timeline | None, length: int) -> Covariate:
    """Return the covariate's values, and which of them each draw takes."""
    array = label_at(fit, at)
    runs_along = set(array.dims) & set(timeline.sizes if timeline else ())
    if timeline and (runs_along or dates_of_covariate(array) is not None):
        return match_to_dates(fit, array, "at", timeline)
    return Covariate(array.expand_dims(COVARIATE_STEP), np.zeros(length, np.int64))


def _donors(fit: SavedFit, target: TimeAxis | None) -> Donors:
    group = fit.dataset.attrs["group"]
    group = "month" if group == BY_DAY else group
    seasonal = group in GROUPS
    if seasonal and target is None:
        raise ValueError(
            f"With dependence, a fit by {group} needs dates to follow. "
            "Give a time coordinate as size."
        )
    if target and (np.diff(target.seconds) <= 0).any():
        raise ValueError(f"{_WEATHER} needs dates that rise. Sort them, and drop duplicates.")
    timeline = read_dates(fit.dataset[RECORD_TIME])
    n_steps = len(timeline.end)
    n_years = calendar_of(timeline, np.arange(n_steps), ALL_MONTHS).whole_years
    months = list(GROUPS[group].values()) if seasonal else [ALL_MONTHS]
    has_seasons = seasonal or 0 < timeline.step <= MONTH
    return Donors(
        months=_elapsed_months(timeline.begin),
        steps_per_year=float(np.nan_to_num(n_steps / n_years)),
        step_years=float(np.nan_to_num(timeline.usual_step / YEAR, nan=1)),
        month_groups=np.append(group_numbers(np.array(ALL_MONTHS), months), 0),
        target_months=_elapsed_months(target) if has_seasons and target else np.empty(0),
        is_by_day=fit.is_by_day,
    )


def _elapsed_months(axis: TimeAxis) -> Array:
    """Count months from the first January. Each pooled member goes on from the one before."""
    months = axis.month_counts - 12 * axis.years.min() + axis.into_month / axis.month_lengths
    members = np.cumsum(np.diff(months, prepend=months[0]) < 0)
    return months + 12 * (np.ptp(axis.years) + 1) * members


class _Task(NamedTuple):
    reader: FitReader
    key: np.uint64
    codes: Array | None  # which pick the group of each draw of the whole result
    covariate_positions: Array | None  # of each draw of the whole result
    stored: StoredRecord | None
    donors: Donors | None
    inversion: Inversion
    is_network: bool  # whether the correlation between cells matters


def _simulate_task(
    task: _Task,
    fit: Mapping[str, Array],
    cell_numbers: Array,
    realizations: Array,
    draws: Array,
    stored: Mapping[str, Array] | None = None,
    covariate: Array | None = None,
) -> Array:
    fits = task.reader.unpack(fit)
    if task.inversion.include_dry:
        fits = without_masked_cells(fits)
    codes = np.full(len(draws), UNDATED) if task.codes is None else task.codes[draws]
    dependence = at = None
    if task.stored and task.donors and stored:
        dependence = task.stored.unpack(fits, stored).series, task.donors
        if task.is_network:
            warn_if_gaps_part_cells(dependence[0].amounts, task.donors)
    if covariate is not None and task.covariate_positions is not None:
        at = covariate[:, task.covariate_positions[draws]]
        warn_if_unsupported(fits.cells, nearest_codes(task.reader.knots, codes[None]), at)
    block = Draws(cell_numbers, realizations, draws, codes, at)
    out = simulate_block(fits, task.reader.knots, task.key, block, task.inversion, dependence)
    if is_all_nan(out):
        warn(why_all_nan(fits.cells["status"], draws))
    return out


@takes_fit_options(tail=AUTO)
def backtest(
    record: xr.DataArray,
    years: int | Iterable[int],
    *,
    realizations: int = 1000,
    seed: Seed = None,
    inversion: Literal["interpolate", "table"] = "interpolate",
    dependence: Literal["record"] | None = "record",
    **options: Unpack[SeriesOptions],
) -> xr.Dataset:
    """Simulate each year's season, dry periods included, from a fit to the earlier years only.

    Parameters
    ----------
    years
        Calendar years, along a dimension ``year``. As in the paper, a year's season is its own
        months within `season`.
    realizations
        How often each year is simulated, up to a million times.
    seed
        A whole number or a NumPy generator. One seed gives the same values for any chunks and
        scheduler.
    inversion
        ``"interpolate"`` inverts the CDF to within 1e-4 in probability. ``"table"`` is the paper's
        nearest of 10,000 evenly spaced amounts, which is coarse for light daily rain.
    tail
        ``"pareto"`` puts a generalised Pareto tail in place of the largest values.
    dependence
        ``"record"`` simulates weather. None draws each period independently, as in the paper.
    **options
        Those of `fit`: kernel, bandwidth, threshold, season, group, transform and smooth_groups.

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
