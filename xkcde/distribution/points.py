"""The points at which a fit is evaluated, matched to its grid, its groups and its climates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.aggregation.labelled import differenced
from xkcde.common.arrays import Array
from xkcde.engine.apply import check_names_are_free
from xkcde.engine.conversion import cleaned, in_units
from xkcde.estimator.cells import AMOUNT, FIRST_GROUP, UNDATED
from xkcde.fits.saved import SavedFit
from xkcde.fits.schema import Outline
from xkcde.records.covariates import (
    Covariate,
    as_numbers,
    dates_of_covariate,
    read_covariate,
    units_of_covariate,
)
from xkcde.records.dates import MONTH, YEAR, describe_step, same_step
from xkcde.records.periods import BY_DAY, times_of_days, times_of_year
from xkcde.records.reading import read_dates, read_points, read_undated
from xkcde.records.record import Record, describe_as
from xkcde.records.timeline import Timeline
from xkcde.records.units import check_in_scale, is_quantity, read_amounts

At = float | list[float] | xr.DataArray | None
GivenPoints = float | str | Sequence[float | str] | np.ndarray | xr.DataArray


class PointKind(NamedTuple):
    """What a question is asked at, and how a list of such points is labelled."""

    argument: str
    dim: str
    long_name: str
    units: str
    # Returns the values, or raises. Lazy points are checked inside their tasks.
    check: Callable[[Array], Array] = np.asarray


def _checked_levels(levels: Array) -> Array:
    outside = levels[(levels < 0) | (levels > 1)]
    if outside.size:
        raise ValueError(f"q={outside[0]:g} is not a probability. Give values from 0 to 1.")
    return levels


AMOUNTS = PointKind("amount", "amount", "Precipitation", AMOUNT)
LEVELS = PointKind("q", "quantile", "Quantile", "1", _checked_levels)
SCORES = PointKind("score", "score", "Normal score", "1")


def label_points(kind: PointKind, given: Any) -> xr.DataArray:
    """Label a number or a list as xarray's `quantile` does, and check them unless they are lazy."""
    if isinstance(given, xr.DataArray) and given.dtype.kind in "fiu":
        if given.chunks is None:
            kind.check(given.values)
        return given
    values = np.asarray(given)
    if values.dtype.kind not in "fiu" or values.ndim > 1:
        with_units = ", with or without units as in '20 mm'," if kind.argument == "amount" else ""
        raise ValueError(
            f"{kind.argument} must be a number or a flat list of numbers{with_units} or a numeric "
            f"DataArray, not {values.dtype} of shape {values.shape}."
        )
    values, dims = kind.check(values.astype(float)), [kind.dim] * values.ndim
    return xr.DataArray(
        values, {kind.dim: (dims, values, describe_as(kind.long_name, kind.units))}, dims
    )


def amounts_for(
    fit: Outline, given: Any, *, are_depths: bool = False, may_be_maxima: bool = False
) -> Record:
    """Read amounts of any kind, in the fit's units or, if they `are_depths` over a duration, in mm.

    If they `may_be_maxima`, values a year apart are taken as each year's largest, with no date.
    """
    units = "mm" if are_depths else fit.units
    if not isinstance(given, xr.DataArray | xr.Dataset):
        step = 0 if are_depths or len(fit.steps) > 1 else fit.step
        numbers = read_amounts("amount", given, units, step)
        kind = AMOUNTS._replace(long_name=fit.measurand.long_name, units=units or "")
        return read_undated(label_points(kind, numbers), "amount")

    amounts = read_points(given, fit.dims, fit.dataset.coords, are_amounts=True)
    if amounts.source.origins is not None:
        steps = differenced(given, amounts)
        amounts = read_points(steps, fit.dims, fit.dataset.coords, are_amounts=True)
    timeline = amounts.timeline
    if timeline and may_be_maxima and timeline.usual_step > YEAR / 2 > fit.steps[0]:
        amounts = replace(cleaned(amounts), timeline=None)
    elif timeline and not set(timeline.sizes) & set(fit.cell_dims):
        check_same_step(fit, timeline, "amounts")
    if amounts.units is None and amounts.array.chunks is None:
        check_in_scale("amount", amounts.array.values, units, fit.steps[0])
    # Format 1 took a record's units as stated, even where they are known to be wrong.
    is_as_fitted = fit.dataset.attrs["xkcde_format"] == 1 and amounts.stated_units == units
    if is_as_fitted or amounts.units in (None, units):
        return amounts
    return in_units(amounts, units, fit.step)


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


def check_at(source: Any, at: Any, options: Mapping[str, Any]) -> None:
    """Raise if a covariate lacks its `at`, or an `at` its covariate."""
    if isinstance(source, xr.Dataset):
        has_covariate = SavedFit.read(source).has_covariate
    else:
        has_covariate = options.get("covariate") is not None
    if has_covariate and at is None:
        raise ValueError(
            "This fit follows a covariate, so it needs the climate to describe. Pass at=, with a "
            "value of the covariate, a list of them, or a series along the dates."
        )
    if at is not None and not has_covariate:
        raise ValueError("at= needs a fit that follows a covariate. Fit with covariate=.")


def label_at(fit: Outline, at: Any, name: str = "at") -> xr.DataArray:
    """Label a number or a list with a coordinate of this name. A series keeps its own labels."""
    units = fit.dataset["covariate_mean"].attrs.get("units")
    if isinstance(at, xr.DataArray) and is_quantity(at.data):
        at = at.copy(data=_in_units(at.data, units, name)).assign_attrs(units=units)
    if isinstance(at, xr.DataArray | pd.Series):
        series = as_numbers(at, name)
        if len({units, units_of_covariate(series)} - {None, "", "1"}) > 1:
            raise ValueError(
                f"{name} has the units {series.attrs['units']!r}, and the covariate had "
                f"{units!r}. Convert it or, if they are the same, correct its attribute."
            )
        return series
    is_list = isinstance(at, list | tuple)
    values = np.asarray(
        [_in_units(x, units, name) for x in at] if is_list else _in_units(at, units, name)
    )
    if values.dtype.kind not in "fiub" or values.ndim > 1 or not np.isfinite(values).all():
        raise ValueError(
            f"{name}={at!r} is not valid. Give a value of the covariate, a flat list of them, or a "
            "DataArray."
        )
    check_names_are_free([name], fit.dims)
    attrs = describe_as("Covariate", units)
    dims = [name] * values.ndim
    return xr.DataArray(values.astype(float), {name: (dims, values, attrs)}, dims)


def _in_units(given: Any, units: str | None, name: str) -> Any:
    """Return a pint Quantity as numbers in the covariate's units, and anything else unchanged."""
    if not is_quantity(given):
        return given
    try:
        return given.to(units or "").magnitude
    except (TypeError, AttributeError):  # pint's errors for other dimensions, and for unknown units
        raise ValueError(
            f"{name} is in {given.units}, which cannot be converted to the covariate's units, "
            f"{units!r}. Give plain numbers in those."
        ) from None


def match_to_dates(
    fit: Outline, at: xr.DataArray, name: str, timeline: Timeline, points: Record | None = None
) -> Covariate:
    """Match a series to the dates, or raise if it lacks any that are in the fit's season."""
    needed = np.isin(timeline.begin.months, list(fit.months("season")))
    return read_covariate(at, name, timeline, needed, fit.cell_dims, points)


def climates_of(
    fit: Outline, points: Record, given: Mapping[str, At]
) -> tuple[Record, dict[str, xr.DataArray]]:
    """Return the points, and each given climate as values that broadcast against them.

    A series is matched to the dates of the points. If they have none, they take the series' own.
    """
    climates = {}
    for name, at in given.items():
        array = label_at(fit, at, name)
        dates = dates_of_covariate(array)
        timeline = points.timeline
        if dates is not None and timeline is not None:
            covariate = match_to_dates(fit, array, name, timeline, points)
            array = covariate.at_dates(timeline, lazily=fit.is_lazy or bool(points.array.chunks))
        elif dates is not None and 0 < (own := read_dates(dates)).step <= MONTH:
            points = replace(points, timeline=own)
        climates[name] = array
    return points, climates
