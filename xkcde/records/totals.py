"""Precipitation totals from a variable as its file holds it."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import xarray as xr

from xkcde.core.amounts.totals import DAY, STEP, sum_block
from xkcde.core.amounts.values import DataWarning
from xkcde.core.jit import Array
from xkcde.records.arguments import check_choice, check_record, is_number
from xkcde.records.attributes import carry_grid_mapping, describe_as, name_of
from xkcde.records.layout import single_time_axis
from xkcde.records.sources import SOURCES, STAMPS, read_source
from xkcde.records.time.axis import describe_step
from xkcde.records.time.periods import assign_periods, period_length
from xkcde.records.time.seasons import Season, season_months
from xkcde.records.units import units_of


def totals(
    record: xr.DataArray,
    period: str,
    *,
    season: Season = None,
    source: Literal["auto", "amount", "rate", "era5", "era5-land", "era5-monthly"] = "auto",
    stamp: Literal["auto", "start", "end"] = "auto",
    min_coverage: float = 1.0,
    units: str | None = None,
) -> xr.DataArray:
    """Return the amount in each period, in mm, along ``time``, labelled by the period's start.

    Parameters
    ----------
    period
        ``"day"``, ``"week"`` (from Monday), ``"month"``, ``"year"`` (a calendar year's months
        within `season`), ``"season"`` (one unbroken `season`, across New Year), or a fixed
        length such as ``"6h"`` or ``"5D"``.
    season
        Month initials (``"ONDJFM"``) or numbers. A period belongs to the month it starts in.
    source
        What the values are: an ``"amount"`` in each step, a ``"rate"``, hourly ``"era5"``,
        the running totals of ``"era5-land"``, or the means per day of ``"era5-monthly"``.
        ``"auto"`` goes by the metadata, reads a small piece of the data where those cannot
        tell, and raises if it is still in doubt.
    stamp
        Whether a time stamp marks the ``"start"`` or the ``"end"`` of its value's interval.
        ``"auto"`` takes the end for ERA5, the middle for stamps half a step off the hour, and
        otherwise the start: for daily and monthly values, the stamp's own day or month.
    min_coverage
        The share of a period that valid steps must cover, or it is NaN. The total of a partly
        covered period is the plain sum of what is there.
    units
        The record's units, where its attribute is missing or wrong.
    """
    check_record(record)
    check_choice("source", source, SOURCES)
    check_choice("stamp", stamp, STAMPS)
    period_length(period)
    months = season_months(season)
    if period == "season" and season is None:
        raise ValueError("period='season' needs its months, as in season='ONDJFM'.")
    if not (is_number(min_coverage) and 0 <= min_coverage <= 1):
        raise ValueError(f"min_coverage={min_coverage!r} is not valid. Give a share from 0 to 1.")

    units = units or units_of(record)
    series, axis = single_time_axis(record)
    reading = read_source(series, axis, units, source, stamp)
    steps = np.empty(len(axis.seconds), STEP)
    steps["period"], starts, lengths = assign_periods(period, months, axis, reading)
    steps["mm"], steps["begin"], steps["end"] = reading.mm, reading.begin, reading.end
    running = reading.source == "era5-land"
    needed = lengths * (min_coverage - 1e-12)
    if not running:
        _warn_if_never_covered(steps, needed, period)

    summing = functools.partial(_sum_periods, running=running, noise=reading.noise)
    data = series.transpose("time", ...).data
    if series.chunks is None:
        summed = summing(data, steps, starts, needed)
    else:
        summed = _sum_lazily(summing, data, steps, starts, needed, whole_days=running)
    attrs = describe_as(
        f"Precipitation total ({period})",
        "mm",
        standard_name="lwe_thickness_of_precipitation_amount",
        cell_methods="time: sum",
        kcde_period=period,
        kcde_season=" ".join(map(str, months)),
        kcde_min_coverage=float(min_coverage),
        kcde_source=reading.source,
        kcde_source_stamp=reading.stamp,
        kcde_source_step=describe_step(reading.step),
        kcde_source_units=units or "m",
    )
    dims = ("time", *(dim for dim in series.dims if dim != "time"))
    name = name_of(record)
    result = xr.DataArray(summed, series.coords, dims, name, attrs)
    labels = {"standard_name": "time", "long_name": "start of the period", "axis": "T"}
    result = result.assign_coords(time=("time", axis.at(starts).dates(), labels))
    carry_grid_mapping(record, result)
    return result.transpose(*series.dims)


def _warn_if_never_covered(steps: Array, needed: Array, period: str) -> None:
    seconds = np.bincount(steps["period"] + 1, steps["end"] - steps["begin"], len(needed) + 1)[1:]
    if (seconds < needed).all():
        warnings.warn(
            f"Every total is NaN, for the record's time steps cover no whole period={period!r}. "
            "Lower min_coverage to accept incomplete totals.",
            DataWarning,
            stacklevel=3,
        )


def _sum_periods(values: Array, steps: Array, starts: Array, needed: Array, **how: Any) -> Array:
    cells = values.reshape(len(values), values[:1].size)
    return sum_block(cells, steps, starts, needed, **how).reshape(len(starts), *values.shape[1:])


def _sum_lazily(
    summing: Callable[..., Array],
    data: Any,
    steps: Array,
    starts: Array,
    needed: Array,
    *,
    whole_days: bool,
) -> Any:
    """Move each chunk's edge to the next start of a period, so that a chunk is one task."""
    import dask.array

    latest = np.maximum.accumulate(steps["period"])
    may_cut = (np.diff(latest) > 0) & (latest[:-1] >= 0)
    if whole_days:
        may_cut &= np.diff(steps["begin"] // DAY) > 0
    places = np.append(np.flatnonzero(may_cut) + 1, len(steps))
    cuts = np.unique(np.append(0, places[np.searchsorted(places, np.cumsum(data.chunks[0]))]))
    step_chunks = tuple(np.diff(cuts).tolist())
    firsts = np.concatenate([[0], latest[cuts[1:-1]], [len(starts)]])
    period_chunks = tuple(np.diff(firsts).tolist())

    # Where periods are far longer than the chunks, the cells are split to make up for it.
    grown = max(step_chunks) > 2 * max(data.chunks[0])
    data = data.rechunk((step_chunks, *(["auto"] * (data.ndim - 1) if grown else data.chunks[1:])))
    own_first = np.repeat(firsts[:-1], step_chunks)
    steps["period"] = np.where(steps["period"] < 0, -1, steps["period"] - own_first)
    axes = tuple(range(data.ndim))
    summed = dask.array.blockwise(
        summing,
        axes,
        *(data, axes),
        *(dask.array.from_array(steps, (step_chunks,)), axes[:1]),
        *(dask.array.from_array(starts, (period_chunks,)), axes[:1]),
        *(dask.array.from_array(needed, (period_chunks,)), axes[:1]),
        adjust_chunks={0: period_chunks},
        align_arrays=False,
        meta=np.empty((0,) * data.ndim),
        token="totals",
    )
    return summed.rechunk({0: max(period_chunks)})  # Zarr needs equal chunks
