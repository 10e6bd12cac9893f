"""Return levels, from a fit or straight from a record."""

import functools
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.core.amounts.values import warn
from xkcde.core.analyses.extremes import return_level_bounds, return_levels
from xkcde.core.distribution.cells import Fits
from xkcde.core.jit import Array
from xkcde.labelled.blocks.mapping import Input, Output, map_one
from xkcde.labelled.evaluating import Source
from xkcde.labelled.fitting import as_fit
from xkcde.labelled.options import FitOptions, takes_fit_options
from xkcde.labelled.points import Points, as_points, place
from xkcde.labelled.saved.layout import RECORD_TIME
from xkcde.labelled.saved.reading import Packing, SavedFit, warn_if_dry_periods_are_masked
from xkcde.labelled.seeds import Seed, random_key
from xkcde.records.arguments import is_number
from xkcde.records.attributes import describe_as
from xkcde.records.time.axis import TimeAxis


@takes_fit_options()
def return_level(
    source: Source,
    years: Points,
    *,
    confidence: float | None = None,
    seed: Seed = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the amount that one period exceeds once in so many years, on average.

    The level z solves sf(z) × (wet periods a year) × years = 1, with the fit's own rate of wet
    periods in its season and in each group. It is 0 if wet periods themselves are rarer than
    that. To look beyond the length of the record, fit with ``tail="pareto"``.

    Parameters
    ----------
    years
        Return periods: a number, a list (which makes a dimension ``return_period``), or a
        DataArray.
    confidence
        A probability, such as 0.9. Adds a dimension ``bound`` (``lower``, ``estimate``,
        ``upper``), from 200 resamples of whole years. A fit without a tail must have been made
        with ``keep_record=True``.
    seed
        A whole number or a NumPy generator, for the resamples.
    """
    points = as_points(years, "years", "return_period", describe_as("Return period", "year"))
    periods = points.values
    if not ((periods > 0) & (periods < np.inf)).all():
        raise ValueError(f"years={periods} is not valid. Give positive return periods, in years.")
    if confidence is not None and not (is_number(confidence) and 0 < confidence < 1):
        raise ValueError(f"confidence={confidence!r} is not valid. Give a probability such as 0.9.")
    key = random_key(seed)
    saved = as_fit(source, options, record_for="" if confidence is None else "confidence=")
    saved = place(saved, years, points)
    _check_dated(saved)

    inputs = saved.inputs(dated=False)
    output = Output("return_level", describe_as("Return level of precipitation", saved.units))
    if confidence is None:
        function = functools.partial(_levels_block, saved.packing)
        return map_one(function, inputs, output, points=[points])

    record = saved.record("confidence=")
    axis = TimeAxis.of(saved.dataset[RECORD_TIME])
    # Pooled members follow one another, and each of their years counts as its own.
    turns = (np.diff(axis.years) != 0) | (np.diff(axis.seconds) < 0)
    inputs.append(Input(record, [RECORD_TIME]))
    how = {"confidence": confidence, "key": int(key)}
    steps = np.append(0, turns.cumsum()), axis.months - 1
    function = functools.partial(_bounds_block, saved.packing, *steps, how)
    output = output._replace(attrs={**output.attrs, "confidence": confidence}, core={"bound": 3})
    levels = map_one(function, inputs, output, points=[points])
    own_dims = [dim for dim in points.dims if dim not in saved.dataset.dims]
    levels = levels.assign_coords(bound=["lower", "estimate", "upper"])
    return levels.transpose(*own_dims, "bound", ...)


def _check_dated(saved: SavedFit) -> None:
    if not saved.dataset.attrs.get("record_years", 1):
        raise ValueError(
            "Return levels need the number of periods a year, and this record had no dates. "
            "Give it a time coordinate and fit again."
        )


def _periods(fits: Fits, years: Array) -> Array:
    """Return how many periods so many years hold in each cell, and warn if that is too many."""
    cells = fits.cells
    warn_if_dry_periods_are_masked(fits, "every missing period is taken as dry")
    beyond = (
        (years > 1.01 * cells["n_years"]) & np.isnan(cells["tail_start"]) & (cells["n_wet"] > 0)
    )
    short = beyond.any(axis=1)
    if short.any():
        warn(
            f"A return period of {years.max():g} years is beyond the record's "
            f"{cells['n_years'][short].min():.3g} in {short.sum()} of {len(short)} cells, and "
            "without a tail the estimate ends just past the record's maximum, so the level is "
            "too low. Fit with tail='pareto'."
        )
    with np.errstate(invalid="ignore"):  # a cell with no values has no years
        return cells["n_valid"] / cells["n_years"] * years


def _levels_block(packing: Packing, *arrays: Array) -> list[Array]:
    fits, (years,) = packing.unpack(arrays)
    return [return_levels(fits, _periods(fits, years))]


def _bounds_block(
    packing: Packing, step_years: Array, step_months: Array, how: dict[str, Any], *arrays: Array
) -> list[Array]:
    fits, (records, years) = packing.unpack(arrays)
    periods = _periods(fits, years)
    return [return_level_bounds(fits, periods, records, step_years, step_months, **how)]
