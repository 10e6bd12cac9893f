"""How a question is declared, and the one path from it to a labelled answer."""

import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.common.checks import is_all_nan, warn
from xkcde.distribution.points import (
    AMOUNTS,
    At,
    PointKind,
    amounts_for,
    check_at,
    check_same_grid,
    climates_of,
    group_codes,
    label_points,
)
from xkcde.distribution.routes import FitSource, Source, Strips, find_fits
from xkcde.engine.apply import Input, Output, check_names_are_free, map_one
from xkcde.estimator.cells import AMOUNT, PER_AMOUNT, why_all_nan
from xkcde.estimator.covariate import warn_if_unsupported
from xkcde.estimator.estimate import Points, Request, nearest_codes, over_dates
from xkcde.estimator.years import without_masked_cells
from xkcde.fits.saved import SavedFit
from xkcde.fits.schema import Outline
from xkcde.records.dates import describe_step
from xkcde.records.reading import read_points
from xkcde.records.record import Record, describe_as
from xkcde.records.units import reciprocal
from xkcde.records.variables import PRECIPITATION

OWN_RECORD: Any = object()  # as the points of a question, stands for the record that is fitted
_BOUNDS = "bound", ["lower", "estimate", "upper"], describe_as("Bound", None)


class Work(NamedTuple):
    """A question that is ready for its tasks."""

    answer: Callable[..., Array]
    fits: FitSource
    points: Record
    request: Request
    amount_units: str | None
    columns: Mapping[str, xr.DataArray] = {}  # further fields of `Points`, or other `values`
    attrs: Mapping[str, Any] = {}  # for the result


@dataclass(frozen=True)
class Question:
    """All that `evaluate` needs in order to answer a question from a record or from a fit."""

    points: PointKind
    # This function gets the `Fits` of some cells, their `Points` and a `request`. It returns an
    # array by (cell, point), with a further axis for an interval's bounds or for `sizes`.
    answer: Callable[..., Array]
    name: str
    long_name: str  # `{periods}` stands for "wet periods" or "all periods"
    units: str  # may be `AMOUNT` or `PER_AMOUNT`
    climates: tuple[str, ...] = ("at",)  # the arguments that give values of a covariate
    sizes: Mapping[str, int] = field(default_factory=dict)  # of any dimension in each answer

    def record_for(self, request: Any) -> str:
        """Name the argument for which a new fit must keep its record, if any.

        An interval compares years, but that of a ratio of climates comes from the slopes' errors.
        """
        return "confidence=" if request.confidence and len(self.climates) < 2 else ""

    def set_up(self, fits: FitSource, given: Any, request: Any) -> Work:
        """Read the points, and give the fits what the request needs of them."""
        request = replace(request, tail_rule=fits.outline.tail_rule)
        points = _read_points(self.points, given, fits)
        if request.include_dry:
            fits = fits.mapped(without_masked_cells)
        if self.record_for(request):
            fits = fits.with_design_effects(request)
        return Work(self.answer, fits, points, request, fits.outline.units)


def periods_of(include_dry: bool, fit: Outline) -> str:
    """Say which periods a result describes, and how long each is."""
    periods = "all periods" if include_dry else "wet periods"
    has_one_step = len(fit.steps) == 1 and fit.steps[0] and "spi_scale" not in fit.dataset.attrs
    return f"{periods} of {describe_step(fit.steps[0])}" if has_one_step else periods


def evaluate(
    question: Question,
    source: Source | SavedFit,
    given: Any,
    options: Mapping[str, Any],
    request: Request,
    *at: At,
) -> xr.DataArray:
    """Return the labelled answer at the `given` points, which may be a `Record` already read."""
    if question.climates:
        check_at(source, at[0], options)
    if question.points is not AMOUNTS:  # amounts cannot be read before the record's units are
        label_points(question.points, given)
    if given is OWN_RECORD and isinstance(source, xr.Dataset):
        SavedFit.read(source)
        raise TypeError("A fit needs amounts to evaluate. Pass a record, or some amounts.")
    points = None if given is OWN_RECORD else given
    fits = find_fits(source, options, points, question.record_for(request))
    if fits.outline.has_covariate and not question.climates:
        raise ValueError(
            "This fit follows a covariate, and this method describes one climate only. Fit the "
            "record without covariate=."
        )
    named = zip(question.climates, at, strict=True)
    climates = {name: each for name, each in named if each is not None}
    return _answered(question, question.set_up(fits, given, request), climates)


def _read_points(kind: PointKind, given: Any, fits: FitSource) -> Record:
    if given is OWN_RECORD and fits.record:
        return fits.record.already_reported()
    if isinstance(given, Record):
        return given
    check_room_for(kind, given, fits.outline)
    if kind is AMOUNTS:
        return amounts_for(fits.outline, given)
    labelled = label_points(kind, given)
    return read_points(labelled, fits.outline.dims, fits.outline.dataset.coords, are_amounts=False)


def check_room_for(kind: PointKind, given: Any, fit: Outline) -> None:
    """Raise if a number or a list would be labelled with one of the fit's dimensions."""
    if not isinstance(given, xr.DataArray):
        check_names_are_free([kind.dim], fit.dims)


class _Task(NamedTuple):
    """All that a task needs besides its arrays."""

    strips: Strips
    answer: Callable[..., Array]
    request: Request
    prepare: Callable[[Array], Array]  # cleans or checks the points
    climates: list[str]  # the names of the inputs that hold values of the covariate
    knots: Array | None


def _answered(question: Question, work: Work, at: Mapping[str, At]) -> xr.DataArray:
    """Run the question's tasks, and label their result."""
    fits, fit, points = work.fits, work.fits.outline, work.points
    check_same_grid(fit, points)
    prepare = question.points.check
    if question.points is AMOUNTS and (points.timeline or points.screen.is_quiet):
        prepare = points.screen.read  # amounts without dates are left as given
    points, climates = climates_of(fit, points, at)
    columns = {"values": points.array, **work.columns, **climates}
    columns["codes"] = group_codes(fit, points)

    # A scalar coordinate that an earlier answer left on the record yields to this question's.
    own_labels = {question.points.dim, "duration", "hours"} - fit.dims
    stale = [name for name in own_labels if any(name in c.coords for c in columns.values())]
    inputs = {name: _without(stale, each) for name, each in fits.inputs.items()}
    task = _Task(fits.strips, work.answer, work.request, prepare, list(climates), fit.knots)
    output = _output(question, work)
    result = map_one(functools.partial(_answer_task, task), inputs, output, points=columns)
    return _ordered(result, points.array, fit, climates.values())


def _without(labels: list[Any], given: Input) -> Input:
    if isinstance(given.array, xr.Variable):
        return given
    return Input(given.array.drop_vars(labels, errors="ignore"), given.core)


def _output(question: Question, work: Work) -> Output:
    fit, request, amount_units = work.fits.outline, work.request, work.amount_units
    units = {AMOUNT: amount_units, PER_AMOUNT: amount_units and reciprocal(amount_units)}
    long_name = question.long_name.format(periods=periods_of(request.include_dry, fit))
    long_name = fit.measurand.in_place_of_precipitation(long_name)
    name = fit.measurand.name if question.name == PRECIPITATION.name else question.name
    attrs = describe_as(long_name, units.get(question.units, question.units), **work.attrs)
    if request.confidence is None:
        return Output(name, attrs, question.sizes)
    return Output(name, attrs | {"confidence": request.confidence}, {"bound": 3})


def _ordered(
    result: xr.DataArray, points: xr.DataArray, fit: Outline, climates: Iterable[xr.DataArray]
) -> xr.DataArray:
    """Label any bounds, and put the lists first. A record of amounts keeps its own order."""
    fresh = set(result.dims) - {*points.dims, *fit.dims}
    along_climates = dict.fromkeys(dim for each in climates for dim in each.dims)
    added: list[Hashable] = [d for d in (*along_climates, "duration", "bound") if d in fresh]
    if "bound" in added:
        result = result.assign_coords(bound=_BOUNDS)
    if set(result.dims) == {*points.dims, *added} and set(points.dims) & fit.dims:
        return result.transpose(*added, *points.dims)
    own = [dim for dim in points.dims if dim not in fit.dims]
    groups = [dim for dim in (fit.result_group,) if dim in result.dims]
    return result.transpose(*own, *added, *groups, ...)


def _answer_task(
    task: _Task, values: Array, codes: Array, lengths: Array | None = None, **inputs: Any
) -> Array:
    at = tuple(inputs.pop(name) for name in task.climates)
    points = Points(task.prepare(values), codes, at, lengths)
    answer = functools.partial(task.answer, request=task.request)
    parts, statuses = [], []
    for rows, fits in task.strips(**inputs):
        own = points.select(rows)
        for climate in own.at:
            warn_if_unsupported(fits.cells, nearest_codes(task.knots, own.months), climate)
        parts.append(over_dates(answer, fits, task.knots, own))
        statuses.append(_status_of(fits))
    answers = parts[0] if len(parts) == 1 else np.concatenate(parts)
    if is_all_nan(answers):
        warn(why_all_nan(np.concatenate(statuses), points.values))
    return answers


def _status_of(fits: Any) -> Array:
    """Growth curves keep no status."""
    return fits.cells["status"].ravel() if "status" in fits.cells.dtype.names else np.zeros(1, int)
