"""The question of how often in a year something happens, with its durations and its basis."""

import functools
import typing
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xkcde.core.arguments import check_choice, check_count
from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn
from xkcde.core.distribution.cells import AMOUNT
from xkcde.core.distribution.evaluation import Points
from xkcde.core.extremes.frequencies import ReturnRequest
from xkcde.fits.outline import Outline
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.schema import RECORD_TIME
from xkcde.fits.stored_record import check_has_record
from xkcde.query.durations import Duration, Durations, check_duration
from xkcde.query.evaluate import OWN_RECORD, answer_at, check_before_work, check_room_for
from xkcde.query.neighbours import check_can_pool, pooled
from xkcde.query.points import AMOUNTS, amounts_for, label_points
from xkcde.query.question import Arguments, PointKind, Question, Source
from xkcde.query.routes import FitSource, find_fits
from xkcde.records.reading import read_undated
from xkcde.records.record import Record
from xkcde.records.time.axis import DAY, TimeAxis
from xkcde.records.time.seasons import BY_DAY, GROUPS
from xkcde.records.values.measurand import PRECIPITATION, Measurand
from xkcde.records.variables import plain_variable

Basis = Literal["auto", "exceedances", "annual"]


@dataclass(frozen=True, kw_only=True)
class ReturnArguments(Arguments):
    """The arguments of a return level or period."""

    include_dry: bool = True
    duration: Duration = None
    basis: Basis = "exceedances"
    sliding: bool = False
    neighbours: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_duration(self.duration)
        if self.neighbours is not None:
            check_count("neighbours", self.neighbours)

    @property
    def record_for(self) -> str:
        """Name the argument for which a new fit must keep its record, if any."""
        if self.duration is not None:
            return "duration="
        if self.compares_years:
            return "confidence="
        return "basis='annual'" if self.basis == "annual" else ""


def basis_for(source: Source, basis: Basis) -> Basis:
    """Choose any automatic basis. A flood lasts for weeks, so only its year's maximum counts."""
    check_choice("basis", basis, typing.get_args(Basis))
    if basis != "auto":
        return basis
    if isinstance(source, xr.Dataset):
        measurand = SavedFit.read(source).measurand
    else:
        measurand = Measurand.of(plain_variable(source, "The record"))
    return "exceedances" if measurand == PRECIPITATION else "annual"


def years_on(basis: Basis) -> PointKind:
    """Return the kind of points at which a return level is asked for."""
    check = functools.partial(_checked_years, basis)
    return PointKind("years", "return_period", "Return period", "year", check)


def _checked_years(basis: Basis, years: Array) -> Array:
    least = 1 if basis == "annual" else 0
    wrong = years[~((years > least) & (years < np.inf))]
    if wrong.size:
        raise ValueError(
            f"years={wrong[0]:g} is not valid. With basis={basis!r}, give return periods "
            f"of more than {least} years."
        )
    return years


def evaluate_returns(
    question: Question,
    source: Source,
    given: Any,
    options: Mapping[str, Any],
    arguments: ReturnArguments,
) -> xr.DataArray:
    """Do `evaluate` for a question about return periods."""
    check_before_work(question, source, given, options, arguments)
    _check_not_by_day(options.get("group") == BY_DAY)
    if arguments.neighbours:
        check_can_pool(source, options)
    fits = find_fits(source, options, None if given is OWN_RECORD else given, arguments.record_for)
    fit = fits.outline
    check_has_years(fit)
    if arguments.sliding and fit.measurand.is_state:
        raise ValueError("sliding=True raises sums, and this record is averaged. Leave it out.")

    if arguments.duration is not None:
        durations = Durations.of(fit, arguments.duration)
    else:
        durations = Durations.of_one_step(arguments.basis == "annual" and _can_decluster(fit))
    points, columns = _read_points(question.points, given, fits, durations)
    request = ReturnRequest(
        include_dry=True,
        confidence=arguments.confidence,
        is_annual=arguments.basis == "annual",
        lengths=durations.distinct,
        is_sliding=arguments.sliding,
        is_grouped=fit.dataset.attrs["group"] in GROUPS,
        takes_maxima=arguments.basis == "annual" and fit.measurand != PRECIPITATION,
        is_mean=durations.is_mean,
        wants_tail=options["tail"] is not None,
    )
    fits = fits.without_masked_cells()
    if durations.distinct:  # the storms get design effects of their own
        fits = fits.with_series(arguments.record_for, fit.step)
        _check_one_series(fit, max(durations.distinct))
    elif arguments.compares_years:
        fits = fits.with_design_effects(request)
    if arguments.neighbours and all(source.sizes[dim] for dim in fit.cell_dims):
        fits = pooled(fits, request, int(arguments.neighbours))

    answer = functools.partial(_over_durations, question, durations.factors)
    units = "mm" if durations.are_given and not durations.is_mean else fit.units
    result = answer_at(
        replace(question, answer=answer), fits, points, request, arguments, units, **columns
    )
    if arguments.neighbours:
        result.attrs["neighbours"] = int(arguments.neighbours)
    return result.assign_attrs(basis=arguments.basis, tail=options["tail"] or "none")


def _read_points(
    kind: PointKind, given: Any, fits: FitSource, durations: Durations
) -> tuple[Record, dict[str, xr.DataArray]]:
    """Return the points, and the `columns` of `answer_at` that their durations make."""
    fit, are_depths = fits.outline, durations.are_given and not durations.is_mean
    columns = {"lengths": durations.lengths} if durations.distinct else {}
    if given is OWN_RECORD and fits.record:
        points = fits.record.already_reported()
    else:
        check_room_for(kind, given, fit)
        if kind is not AMOUNTS:
            return read_undated(label_points(kind, given), kind.argument), columns
        points = amounts_for(fit, given, are_depths=are_depths, may_be_maxima=True)
        durations.check_has_units(given, fit)
    if durations.are_given:
        columns["values"] = durations.depths(points, are_steps=given is OWN_RECORD)
    return points, columns


def _over_durations(
    question: Question, factors: Any, fits: Any, points: Points, request: ReturnRequest
) -> Array:
    """Take and give depths in mm or means, where the core has sums of the fit's values."""
    factor = np.asarray(factors(points.lengths), float)
    if question.points.units == AMOUNT and (factor != 1).any():
        points = points._replace(values=points.values / factor)
    answers = question.answer(fits, points, request)
    return answers * factor[..., None] if question.units == AMOUNT else answers


def _check_one_series(fit: Outline, length: int) -> None:
    """Report a record in which storms of so many steps cannot be found."""
    gaps = np.diff(TimeAxis.of(fit.dataset[RECORD_TIME]).seconds)
    if length > len(gaps) + 1:
        warn(f"A duration of {length} steps is longer than the record, so its results are NaN.")
    if np.count_nonzero(gaps == 0) > len(gaps) / 10:
        raise ValueError(
            "Many values are for the same time, as those of overlapping forecasts are, so storms "
            "cannot be counted. Select only the lead times up to the next start."
        )


def _can_decluster(fit: Outline) -> bool:
    """Tell whether a storm of several short steps can count once. Raise if it must, and cannot."""
    if not 0 < fit.steps[0] <= DAY:
        return False
    # Two very wet days in a row are so rare that each day of rain may stand for a storm.
    if fit.steps[0] < DAY or fit.measurand != PRECIPITATION:
        check_has_record(fit, "basis='annual'")
    return "record" in fit.dataset


def check_has_years(fit: Outline) -> None:
    """Raise unless the fit can tell how often in a year something happens."""
    if not fit.dataset.attrs.get("record_years", 1):
        raise ValueError(
            "Return levels need the number of periods a year, and this record had no dates. "
            "Give it a time coordinate and fit again."
        )
    _check_not_by_day(fit.is_by_day)


def _check_not_by_day(is_by_day: bool) -> None:
    if is_by_day:
        raise ValueError(
            "Return levels and periods count the storms of a month or more, not of one day of the "
            "year. Fit with group='month' and smooth_groups=True, or with no group."
        )
