"""Matching points to a fit: to its grid, to its step, and to the group of each date."""

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.core.distribution.cells import FIRST_GROUP, UNDATED
from xkcde.fits.outline import Outline
from xkcde.records.record import Record
from xkcde.records.time.seasons import BY_DAY, times_of_days, times_of_year
from xkcde.records.time.steps import describe_step, same_step
from xkcde.records.time.timeline import Timeline


def check_same_grid(fit: Outline, points: Record) -> None:
    """Refuse a grid under other names, which would pair every cell with every other."""
    dims, timeline = points.array.dims, points.timeline
    known = [*fit.cell_dims, fit.group, BY_DAY, "duration", *(timeline.sizes if timeline else ())]
    foreign = [dim for dim in dims if dim not in known]
    absent = [dim for dim in fit.cell_dims if dim not in dims]
    is_grid = timeline is not None or (len(foreign) > 1 and absent == fit.cell_dims)
    if foreign and absent and is_grid and len(dims) > 1:
        raise ValueError(
            f"The grids do not align: the fit has {absent} where the array has {foreign}. "
            "Rename the dimensions of one to match the other."
        )


def group_codes(fit: Outline, points: Record) -> xr.DataArray:
    """Return what picks each point's group. Points without dates get every group."""
    if points.timeline is not None and fit.result_group not in points.array.dims:
        is_seasonal = fit.dataset.attrs["group"] != "none" or len(fit.months("season")) < 12
        timeline = points.use_dates() if is_seasonal else points.timeline
        return timeline.labelled(date_codes(fit, timeline))
    if fit.is_by_day:
        days = fit.dataset[BY_DAY].variable
        times = times_of_days(days.values, days.attrs.get("of_calendar"))
        return xr.DataArray(times, {BY_DAY: days}, days.dims)
    if fit.group:
        groups = fit.dataset[fit.group].variable
        coordinate = {fit.group: groups} if fit.group in fit.dataset.coords else {}
        return xr.DataArray(FIRST_GROUP + np.arange(len(groups)), coordinate, [fit.group])
    return xr.DataArray(UNDATED)


def date_codes(fit: Outline, timeline: Timeline) -> Array:
    """Return each date's month from 0 or, for a fit by day, its time of year."""
    return times_of_year(timeline.begin) if fit.is_by_day else timeline.begin.months - 1


def check_months_seen(fit: Outline, timeline: Timeline) -> None:
    """Raise where a fit to part of a year would have to stand for the weather of the rest."""
    unseen = fit.months("season") - fit.months("months_seen")
    used = sorted(month for month in unseen if month in timeline.begin.months)
    if used and fit.dataset.attrs["group"] == "none":
        raise ValueError(
            f"The fitted record has no value in the months {used}. Leave out those dates, or fit "
            "with season= to get NaN for them."
        )


def check_same_step(fit: Outline, timeline: Timeline, what: str) -> None:
    """Raise where periods differ in length from the fit's, unless they are a selection of such."""
    own, fitted = timeline.step, fit.step
    if own and fitted and not same_step(own, fitted) and (own < fitted or timeline.is_regular):
        raise ValueError(
            f"The {what} are {describe_step(own)} apart, and the fit is of periods of "
            f"{describe_step(fitted)}. Bring the two to one step with .kcde.totals(). If they are "
            "such periods, as the largest of each year are, leave out their dates."
        )
