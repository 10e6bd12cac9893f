"""Evaluating a fit at a number, a list or a DataArray."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xkcde.core.answers.design_effect import with_spell_factors
from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn
from xkcde.core.distribution import evaluation as core
from xkcde.core.distribution.cells import FIRST_GROUP, UNDATED, Fits
from xkcde.core.distribution.climate import warn_if_unsupported
from xkcde.core.distribution.day_of_year import over_dates
from xkcde.engine.apply import Input, Output, map_one, name_clash
from xkcde.fits.saved_fit import Kept, Packing, SavedFit, warn_if_dry_periods_are_masked
from xkcde.query.seeds import Seed, check_seed
from xkcde.records.arguments import is_number
from xkcde.records.attributes import describe_as
from xkcde.records.reading import read_points, read_undated
from xkcde.records.record import Record
from xkcde.records.time.axis import YEAR
from xkcde.records.time.seasons import BY_DAY, places_of_dates, places_of_days
from xkcde.records.time.steps import describe_step, same_step
from xkcde.records.time.timeline import Timeline
from xkcde.records.values.quantities import read_amounts, warn_if_out_of_scale

Points = ArrayLike | xr.DataArray

_NO_DRY_SHARE = "the share of dry periods is taken as 0"


class _Evaluation(NamedTuple):
    function: Callable[[Fits, core.Points], Array]
    include_dry: bool
    prepare: Callable[[Array], Array]
    confidence: float | None
    kept: Kept | None


def as_points(points: Points, argument: str, dim: str, attrs: dict[str, Any]) -> xr.DataArray:
    """Label a number or a list as xarray's `quantile` does. A DataArray keeps its own labels."""
    if isinstance(points, xr.DataArray) and points.dtype.kind in "fiu":
        return points
    given = np.asarray(points)
    if given.dtype.kind not in "fiu" or given.ndim > 1:
        with_units = ", with or without units as in '20 mm'," if argument == "amount" else ""
        raise ValueError(
            f"{argument} must be a number or a flat list of numbers{with_units} or a numeric "
            f"DataArray, not {given.dtype} of shape {given.shape}."
        )
    values = given.astype(float)
    dims = [dim] * values.ndim
    return xr.DataArray(values, {dim: (dims, values, attrs)}, dims)


def place(saved: SavedFit, given: Points, points: xr.DataArray) -> SavedFit:
    """Make room in the fit for the coordinate of a number or list."""
    if isinstance(given, xr.DataArray):
        return saved
    (dim,) = points.coords
    if dim in saved.dataset.dims:
        raise name_clash(dim)
    return saved.with_dataset(saved.dataset.drop_vars([dim], errors="ignore"))


def at_levels(saved: SavedFit, given: Points, points: xr.DataArray) -> tuple[SavedFit, Record]:
    """Return the fit and its points, for probabilities or scores from `as_points`."""
    return place(saved, given, points), read_points(points, saved.dataset, are_amounts=False)


def at_amounts(
    saved: SavedFit, given: Points, *, as_depths: bool = False, of_any_year: bool = False
) -> tuple[SavedFit, Record]:
    """Return the fit and its points, for amounts of any kind, brought to the fit's units.

    They are brought to mm if they are `as_depths` over several steps. If they may be the largest
    `of_any_year`, a yearly step is no fault.
    """
    units = "mm" if as_depths else saved.units
    if not isinstance(given, xr.DataArray | xr.Dataset):
        step = 0 if as_depths or len(saved.steps) > 1 else saved.step
        numbers = read_amounts("amount", given, units, step)
        points = as_points(numbers, "amount", "amount", describe_as("Precipitation", units))
        return place(saved, given, points), read_undated(points, "amount")

    amounts = read_points(given, saved.dataset, are_amounts=True)
    timeline = amounts.timeline
    if timeline and of_any_year and timeline.usual_step > YEAR / 2 > saved.steps[0]:
        amounts = amounts.undated()
    elif timeline and not set(timeline.sizes) & set(saved.cell_dims):
        warn_if_other_step(saved, timeline, "amounts")
    if amounts.units is None and amounts.array.chunks is None:
        warn_if_out_of_scale("amount", amounts.array.values, units, saved.steps[0])
    # Format 1 took a record's units as stated.
    as_fitted = saved.dataset.attrs["xkcde_format"] == 1 and amounts.stated_units == units
    if as_fitted or amounts.units in (None, units):
        return saved, amounts
    return saved, amounts.in_units(units, saved.step)


def warn_if_other_step(saved: SavedFit, timeline: Timeline, what: str) -> None:
    """Warn where periods differ in length from the fit's, unless they are a mere selection."""
    own, fitted = timeline.step, saved.step
    if own and fitted and not same_step(own, fitted) and (own < fitted or timeline.is_regular):
        warn(
            f"The {what} are {describe_step(own)} apart, and the fit is of periods of "
            f"{describe_step(fitted)}, which each is taken to be. Bring the two to one step with "
            ".kcde.totals(). If they are such periods, as the largest of each year are, drop "
            "their dates or filter this warning."
        )


def dates_of(saved: SavedFit, timeline: Timeline) -> Array:
    """Return what picks each date's fit: its month from 0 or, by day, its place in the year."""
    warn_of_unseen_months(saved, timeline)
    return places_of_dates(timeline.begin) if saved.is_by_day else timeline.begin.months - 1


def pick_groups(
    saved: SavedFit, points: Record, *, together: bool = False
) -> tuple[list[Input], xr.DataArray]:
    """Return the fit's variables, and what picks each point's group among them.

    Points without dates get every group. Unless those must stay `together`, they act as cells.
    """
    if points.timeline is not None and saved.result_group not in points.array.dims:
        is_seasonal = saved.dataset.attrs["group"] != "none" or len(saved.months("season")) < 12
        timeline = points.use_dates() if is_seasonal else points.timeline
        return saved.inputs(together=True), timeline.labelled(dates_of(saved, timeline))
    if saved.is_by_day:
        days = saved.dataset[BY_DAY].variable
        places = places_of_days(days.values, days.attrs.get("of_calendar"))
        return saved.inputs(together=True), xr.DataArray(places, {BY_DAY: days}, days.dims)
    if together and saved.group:
        groups = saved.dataset[saved.group].variable
        coordinate = {saved.group: groups} if saved.group in saved.dataset.coords else {}
        numbers = xr.DataArray(FIRST_GROUP + np.arange(len(groups)), coordinate, [saved.group])
        return saved.inputs(together=True), numbers
    return saved.inputs(together=False), xr.DataArray(UNDATED)


def warn_of_unseen_months(saved: SavedFit, timeline: Timeline) -> None:
    """Warn where a fit to part of a year is used for the rest."""
    unseen = saved.months("season") - saved.months("months_seen")
    used = sorted(month for month in unseen if month in timeline.begin.months)
    if used and saved.dataset.attrs["group"] == "none":
        warn(
            f"The fitted record has no value in the months {used}, which are taken to be like the "
            "others. Fit with season= to get NaN for them."
        )


def evaluate_at(
    saved: SavedFit,
    points: Record,
    output: Output,
    function: Callable[[Fits, core.Points], Array],
    *,
    include_dry: bool,
    prepare: Callable[[Array], Array] = np.asarray,
    at: Sequence[xr.DataArray] = (),
    confidence: float | None = None,
) -> xr.DataArray:
    """Map a function of the core over the cells, with `prepare` applied to the points first.

    With a `confidence`, the fits that it gets know their spells, and it returns three bounds.
    """
    check_same_grid(saved, points)
    if saved.has_covariate and not at:
        raise ValueError(
            "This fit follows a covariate, and this method describes one climate only. Fit the "
            "record without covariate=."
        )
    inputs, dates = pick_groups(saved, points, together=bool(confidence or saved.pending))
    records, kept = ([], None) if confidence is None else saved.kept("confidence=")
    evaluation = _Evaluation(function, bool(include_dry), prepare, confidence, kept)
    block = functools.partial(_evaluate_block, saved.packing, evaluation)
    if saved.pending:
        block = functools.partial(_pending_block, saved.pending.run, saved.packing, evaluation)
        inputs = saved.pending.inputs
    output = with_bounds(output, confidence)
    result = map_one(block, [*inputs, *records], output, points=[points.array, *at, dates])
    return ordered(result, points.array, saved, at)


def checked_levels(levels: Array) -> Array:
    """Return the probabilities, or raise."""
    outside = levels[(levels < 0) | (levels > 1)]
    if outside.size:
        raise ValueError(f"q={outside[0]:g} is not a probability. Give values from 0 to 1.")
    return levels


def check_confidence(confidence: Any, seed: Seed) -> str:
    """Raise unless an interval can have these. Return the purpose of keeping a record, if any."""
    if confidence is not None and not (is_number(confidence) and 0 < confidence < 1):
        raise ValueError(f"confidence={confidence!r} is not valid. Give a probability such as 0.9.")
    check_seed(seed)
    return "" if confidence is None else "confidence="


def with_bounds(output: Output, confidence: float | None) -> Output:
    """Describe a result that has an interval, if it has one."""
    if confidence is None:
        return output
    return output._replace(attrs={**output.attrs, "confidence": confidence}, core={"bound": 3})


def ordered(
    result: xr.DataArray, points: xr.DataArray, saved: SavedFit, at: Sequence[xr.DataArray]
) -> xr.DataArray:
    """Label any bounds, and put the lists first. A record of amounts keeps its order."""
    climates = dict.fromkeys(dim for each in at for dim in each.dims)
    fresh = set(result.dims) - {*points.dims, *saved.dataset.dims}
    added = [dim for dim in (*climates, "duration", "bound") if dim in fresh]
    if "bound" in added:
        labels = "bound", ["lower", "estimate", "upper"], describe_as("Bound", None)
        result = result.assign_coords(bound=labels)
    if set(result.dims) == {*points.dims, *added} and set(points.dims) & set(saved.dataset.dims):
        return result.transpose(*added, *points.dims)
    own = [dim for dim in points.dims if dim not in saved.dataset.dims]
    groups = [dim for dim in (saved.result_group,) if dim in result.dims]
    return result.transpose(*own, *added, *groups, ...)


def check_same_grid(saved: SavedFit, points: Record) -> None:
    """Refuse a grid under other names, which would pair every cell with every other."""
    dims, timeline = points.array.dims, points.timeline
    known = [
        *saved.cell_dims,
        saved.group,
        BY_DAY,
        "duration",
        *(timeline.sizes if timeline else ()),
    ]
    foreign = [dim for dim in dims if dim not in known]
    absent = [dim for dim in saved.cell_dims if dim not in dims]
    is_grid = timeline is not None or (len(foreign) > 1 and absent == saved.cell_dims)
    if foreign and absent and is_grid and len(dims) > 1:
        raise ValueError(
            f"The grids do not align: the fit has {absent} where the array has {foreign}. "
            "Rename the dimensions of one to match the other."
        )


def as_core_points(fits: Fits, values: Array, *others: Array) -> core.Points:
    """Return a block's points, from their values, their climates and last their dates."""
    *at, dates = others
    for each in at:
        warn_if_unsupported(fits.cells, each)
    return core.Points(values, dates, tuple(at))


def _evaluate_block(packing: Packing, evaluation: _Evaluation, *arrays: Array) -> list[Array]:
    function, include_dry, prepare, confidence, kept = evaluation
    fits, rest = packing.unpack(arrays)
    if include_dry:
        warn_if_dry_periods_are_masked(fits.cells, _NO_DRY_SHARE)
    if confidence is not None and kept:
        series, rest = kept.unpack(fits, rest)
        fits = with_spell_factors(fits, series, packing.knots, confidence, include_dry)
    points = as_core_points(fits, prepare(rest[0]), *rest[1:])
    return [over_dates(function, fits, packing.knots, points)]


def _pending_block(
    run: Callable[..., tuple[Array, Array]],
    packing: Packing,
    evaluation: _Evaluation,
    *arrays: Array,
) -> list[Array]:
    *inputs, values, dates = arrays

    def function(fits: Fits, points: core.Points) -> Array:
        return over_dates(evaluation.function, fits, packing.knots, points)

    found, cells = run(function, core.Points(evaluation.prepare(values), dates), *inputs)
    if evaluation.include_dry:
        warn_if_dry_periods_are_masked(cells, _NO_DRY_SHARE)
    return [found]
