"""Return levels, from a fit or straight from a record."""

import functools
import warnings
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.core.amounts.values import DataWarning
from xkcde.core.analyses.extremes import return_level_bounds, return_levels
from xkcde.core.jit import Array
from xkcde.labelled.blocks.mapping import Input, Output, map_cells
from xkcde.labelled.evaluating import Source
from xkcde.labelled.fitting import as_fit
from xkcde.labelled.options import FitOptions, takes_fit_options
from xkcde.labelled.points import Points, as_points, place
from xkcde.labelled.saved.layout import RECORD_TIME, Packing, SavedFit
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
    points = as_points(years, "years", "return_period")
    periods = points.values
    if not ((periods > 0) & (periods < np.inf)).all():
        raise ValueError(f"years={periods} is not valid. Give positive return periods, in years.")
    if confidence is not None and not (is_number(confidence) and 0 < confidence < 1):
        raise ValueError(f"confidence={confidence!r} is not valid. Give a probability such as 0.9.")
    key = random_key(seed)
    saved = as_fit(source, options, keep_record=confidence is not None)
    saved = place(saved, years, points, describe_as("Return period", "year"))
    _check_reach(saved, periods.max(initial=0))

    inputs = [*saved.inputs(dated=False), Input(saved.dataset["periods_per_year"])]
    output = Output("return_level", describe_as("Return level of precipitation", saved.units))
    if confidence is None:
        function = functools.partial(_levels_block, saved.packing)
        return map_cells(function, inputs, [output], points=[points])[0]

    record = saved.record("confidence=")
    axis = TimeAxis.of(saved.dataset[RECORD_TIME])
    # Pooled members follow one another, and each of their years counts as its own.
    turns = (np.diff(axis.years) != 0) | (np.diff(axis.seconds) < 0)
    members = np.array([np.isin(axis.months, months) for months in saved.group_months])
    dims = [saved.group, RECORD_TIME] if saved.group else [RECORD_TIME]
    is_member = xr.DataArray(members if saved.group else members[0], dims=dims)
    inputs += [Input(record, [RECORD_TIME]), Input(is_member, [RECORD_TIME])]
    how = {"tail": saved.dataset.attrs["tail"] != "none", "confidence": confidence, "key": int(key)}
    function = functools.partial(_bounds_block, saved.packing, np.append(0, turns.cumsum()), how)
    output = output._replace(attrs={**output.attrs, "confidence": confidence}, core={"bound": 3})
    (levels,) = map_cells(function, inputs, [output], points=[points])
    own_dims = [dim for dim in points.dims if dim not in saved.dataset.dims]
    levels = levels.assign_coords(bound=["lower", "estimate", "upper"])
    return levels.transpose(*own_dims, "bound", ...)


def _check_reach(saved: SavedFit, longest: float) -> None:
    record_years = saved.dataset.attrs["record_years"]
    if not record_years:
        raise ValueError(
            "Return levels need the number of periods a year, and this record had no dates. "
            "Give it a time coordinate and fit again."
        )
    if saved.dataset.attrs["tail"] == "none" and longest > record_years * 1.01:
        warnings.warn(
            f"A return period of {longest:g} years is beyond the record's {record_years:.3g}, and "
            "without a tail the estimate ends just past the record's maximum, so the level is "
            "too low. Fit with tail='pareto'.",
            DataWarning,
            stacklevel=4,
        )


def _levels_block(packing: Packing, *arrays: Array) -> list[Array]:
    fits, (rates, years) = packing.unpack(arrays)
    return [return_levels(fits, rates[:, None] * years)]


def _bounds_block(
    packing: Packing, step_years: Array, how: dict[str, Any], *arrays: Array
) -> list[Array]:
    fits, (rates, records, is_member, years) = packing.unpack(arrays)
    periods = rates[:, None] * years
    return [return_level_bounds(fits, periods, records, step_years, is_member, **how)]
