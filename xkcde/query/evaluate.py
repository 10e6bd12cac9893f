"""Answering any question, from a record or a fit, in memory or lazily."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.answers.design_effect import with_design_effects
from xkcde.core.answers.request import Request
from xkcde.core.arrays import Array
from xkcde.core.distribution.cells import AMOUNT, PER_AMOUNT, Fits
from xkcde.core.distribution.climate import warn_if_unsupported
from xkcde.core.distribution.day_of_year import nearest_codes, over_dates
from xkcde.core.distribution.evaluation import Points
from xkcde.core.series.coverage import warn_if_dry_periods_are_masked
from xkcde.engine.apply import Output, map_one, name_clash
from xkcde.fits.exact_fit import FitTask, fit_strips
from xkcde.fits.making import blank_fit
from xkcde.fits.plan import Plan, read_and_plan
from xkcde.fits.saved_fit import FitReader, SavedFit
from xkcde.fits.stored_record import StoredRecord
from xkcde.query.climates import check_at, climates_of
from xkcde.query.durations import Durations, check_has_years, check_not_by_day
from xkcde.query.matching import check_same_grid, group_codes
from xkcde.query.neighbours import check_can_pool, pooled_curves, read_curves
from xkcde.query.points import AMOUNTS, label_points, read_question_points
from xkcde.query.question import Arguments, Basis, PointKind, Question, Source, periods_of
from xkcde.query.routes import DeferredFit, as_fit, fit_for_use, may_defer
from xkcde.records.attributes import describe_as
from xkcde.records.record import Record
from xkcde.records.time.axis import DAY
from xkcde.records.time.seasons import BY_DAY, GROUPS
from xkcde.records.values.units import reciprocal

OWN_RECORD: Any = object()  # as the points of a question, stands for the record that is fitted
_BOUNDS = "bound", ["lower", "estimate", "upper"], describe_as("Bound", None)


class _Task(NamedTuple):
    """All that a task needs besides its arrays."""

    question: Question
    request: Request
    prepare: Callable[[Array], Array]  # cleans or checks the points
    depth: float  # with a duration, the mm that a value of 1 in the fit stands for
    reader: FitReader
    stored: StoredRecord | None
    deferred: FitTask | None


def evaluate(
    question: Question,
    source: Source | SavedFit,
    given: Any,
    options: Mapping[str, Any],
    arguments: Arguments,
) -> xr.DataArray:
    """Return the labelled answer at the `given` points, which may be a `Record` already read."""
    _check_before_work(question, source, given, options, arguments)
    fit, plan, is_deferred = _find_fit(question, source, given, options, arguments)
    _check_fit(question, fit)
    fit = _without_stale_labels(fit, question, given, arguments)

    if plan and given is OWN_RECORD:
        points = plan.record.already_reported()
    elif isinstance(given, Record):
        points = given
    else:
        points = read_question_points(question, given, fit, arguments)
    check_same_grid(fit, points)
    durations = Durations.of(fit, arguments)
    if question.points is AMOUNTS and given is not OWN_RECORD:
        durations.warn_if_bare(given, fit)
    values = points.array
    if question.points is AMOUNTS and arguments.duration is not None:
        values = durations.depths(points, are_steps=given is OWN_RECORD)
    prepare = _preparation(question, points, arguments)
    points, climates = climates_of(fit, points, arguments.climates)
    at_points = {
        "values": values,
        **durations.points,
        **climates,
        "codes": group_codes(fit, points),
    }

    deferred = DeferredFit.of(plan, fit) if plan and is_deferred else None
    inputs, stored = deferred.inputs if deferred else {"fit": fit.input()}, None
    if (purpose := question.needs_record(arguments)) or durations.distinct:
        step = fit.step if durations.distinct else DAY
        inputs["stored"], stored = StoredRecord.of(fit, purpose, step)
    request = Request(
        include_dry=bool(arguments.include_dry),
        confidence=arguments.confidence,
        is_annual=arguments.basis == "annual",
        lengths=durations.distinct,
        is_sliding=bool(arguments.sliding),
        is_grouped=fit.dataset.attrs["group"] in GROUPS,
    )
    task = _Task(
        question,
        request,
        prepare,
        durations.depth,
        fit.reader,
        stored,
        deferred.task if deferred else None,
    )
    if arguments.neighbours and fit.dataset["n_wet"].size:
        strips = functools.partial(_fitted_strips, task)
        inputs = {"curves": pooled_curves(strips, inputs, fit, request, int(arguments.neighbours))}
    output = _output(question, fit, arguments)
    result = map_one(functools.partial(_answer_task, task), inputs, output, points=at_points)
    return _ordered(result, points.array, fit, climates.values())


def _check_before_work(
    question: Question, source: Any, given: Any, options: Mapping[str, Any], arguments: Arguments
) -> None:
    if question.takes_covariate and not arguments.between:
        check_at(source, arguments.at, options)
    if question.counts_years:
        check_not_by_day(options.get("group") == BY_DAY)
    if arguments.neighbours:
        check_can_pool(source, options)
    if question.points is not AMOUNTS:  # amounts cannot be read before the record's units are
        label_points(question.points, given, arguments.basis)
    if given is OWN_RECORD and isinstance(source, xr.Dataset):
        SavedFit.read(source)
        raise TypeError("A fit needs amounts to evaluate. Pass a record, or some amounts.")


def _find_fit(
    question: Question, source: Any, given: Any, options: Mapping[str, Any], arguments: Arguments
) -> tuple[SavedFit, Plan | None, bool]:
    """Return the fit, the plan if the source is a record, and whether the fit is only a blank."""
    if isinstance(source, SavedFit | xr.Dataset):
        return source if isinstance(source, SavedFit) else as_fit(source, options), None, False
    # The annual basis can do without the record, but is more accurate with it.
    purpose = question.needs_record(arguments) or "basis='annual'" * (arguments.basis == "annual")
    plan = read_and_plan(source, options, dated_for=purpose)
    if not purpose and may_defer(plan, plan.record if given is OWN_RECORD else given):
        return SavedFit.read(blank_fit(plan)), plan, True
    return fit_for_use(plan, purpose), plan, False


def _check_fit(question: Question, fit: SavedFit) -> None:
    question.check_fit(fit)
    if question.counts_years:
        check_has_years(fit)
    if fit.has_covariate and not question.takes_covariate:
        raise ValueError(
            "This fit follows a covariate, and this method describes one climate only. Fit the "
            "record without covariate=."
        )


def _without_stale_labels(
    fit: SavedFit, question: Question, given: Any, arguments: Arguments
) -> SavedFit:
    """Make room in the fit for the coordinates of a number or a list, and of durations."""
    is_labelled = given is OWN_RECORD or isinstance(given, xr.DataArray | Record)
    dims = [question.points.dim] * (not is_labelled) + ["duration"] * (
        arguments.duration is not None
    )
    for dim in set(dims) & set(fit.dataset.dims):
        raise name_clash(dim)
    stale = dims + ["hours"] * ("duration" in dims and "hours" not in fit.dataset.dims)
    return fit.with_dataset(fit.dataset.drop_vars(stale, errors="ignore"))


def _preparation(
    question: Question, points: Record, arguments: Arguments
) -> Callable[[Array], Array]:
    """Return what a task does to its points first. Amounts without dates are left as given."""
    if question.points is AMOUNTS and (points.timeline or points.screen.is_quiet):
        return points.screen.read
    return functools.partial(_checked, question.points, arguments.basis)


def _checked(kind: PointKind, basis: Basis, values: Array) -> Array:
    return kind.check(values, basis)


def _output(question: Question, fit: SavedFit, arguments: Arguments) -> Output:
    amount = fit.units if arguments.duration is None else "mm"
    units = {AMOUNT: amount, PER_AMOUNT: amount and reciprocal(amount)}
    long_name = question.long_name.format(periods=periods_of(arguments.include_dry))
    attrs = describe_as(long_name, units.get(question.units, question.units))
    attrs |= {"neighbours": int(arguments.neighbours)} if arguments.neighbours else {}
    if arguments.confidence is None:
        return Output(question.name, attrs, question.sizes)
    return Output(question.name, attrs | {"confidence": arguments.confidence}, {"bound": 3})


def _ordered(
    result: xr.DataArray, points: xr.DataArray, fit: SavedFit, climates: Iterable[xr.DataArray]
) -> xr.DataArray:
    """Label any bounds, and put the lists first. A record of amounts keeps its own order."""
    fresh = set(result.dims) - {*points.dims, *fit.dataset.dims}
    along_climates = dict.fromkeys(dim for each in climates for dim in each.dims)
    added = [dim for dim in (*along_climates, "duration", "bound") if dim in fresh]
    if "bound" in added:
        result = result.assign_coords(bound=_BOUNDS)
    if set(result.dims) == {*points.dims, *added} and set(points.dims) & set(fit.dataset.dims):
        return result.transpose(*added, *points.dims)
    own = [dim for dim in points.dims if dim not in fit.dataset.dims]
    groups = [dim for dim in (fit.result_group,) if dim in result.dims]
    return result.transpose(*own, *added, *groups, ...)


def _answer_task(
    task: _Task,
    values: Array,
    codes: Array,
    lengths: Array | None = None,
    curves: Mapping[str, Array] | None = None,
    fit: Mapping[str, Array] | None = None,
    stored: Mapping[str, Array] | None = None,
    record: Array | None = None,
    bandwidths: Array | None = None,
    **climates: Array,
) -> Array:
    """Answer for a block of cells, from their pooled `curves` or from `_fitted_strips`."""
    question, values = task.question, task.prepare(values)
    if task.depth != 1 and question.points is AMOUNTS:
        values = values / np.float64(task.depth)
    points = Points(values, codes, tuple(climates.values()), lengths)
    if curves:
        answers = question.answer(read_curves(curves), points, task.request)
    else:
        parts = [
            _answer(task, fits, points.select(rows), request)
            for rows, fits, request in _fitted_strips(task, fit, stored, record, bandwidths)
        ]
        answers = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return answers * task.depth if task.depth != 1 and question.units == AMOUNT else answers


def _fitted_strips(
    task: _Task,
    fit: Mapping[str, Array] | None = None,
    stored: Mapping[str, Array] | None = None,
    record: Array | None = None,
    bandwidths: Array | None = None,
) -> Iterator[tuple[slice, Fits, Request]]:
    """Yield a block's whole `fit` or, if it is deferred, that of each strip of its `record`."""
    request, knots = task.request, task.reader.knots
    strips: Iterable[tuple[slice, Fits]]
    if task.deferred and record is not None:
        strips = fit_strips(task.deferred, record, bandwidths)
    else:
        strips = [(slice(None), task.reader.unpack(fit or {}))]
    for rows, fits in strips:
        series = task.stored.unpack(fits, stored or {}) if task.stored else None
        if task.question.counts_years:
            warn_if_dry_periods_are_masked(fits.cells, "every missing period is taken as dry")
        elif request.include_dry:
            warn_if_dry_periods_are_masked(fits.cells, "the fraction of dry periods is taken as 0")
        if request.confidence and series and not request.lengths:  # storms get their own
            fits = with_design_effects(fits, series, knots, request.confidence, request.include_dry)
        yield rows, fits, request._replace(series=series)


def _answer(task: _Task, fits: Fits, points: Points, request: Request) -> Array:
    knots = task.reader.knots
    for at in points.at:
        warn_if_unsupported(fits.cells, nearest_codes(knots, points.months), at)
    return over_dates(lambda f, p: task.question.answer(f, p, request), fits, knots, points)
