"""Setting up a question about return periods: its basis, its durations and its neighbours."""

import functools
import math
import typing
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from xkcde.aggregation.labelled import checked_as_sums, sums_over
from xkcde.common.arrays import Array
from xkcde.common.checks import check_choice, check_count, warn
from xkcde.distribution.evaluate import OWN_RECORD, Question, Work, check_room_for
from xkcde.distribution.points import AMOUNTS, PointKind, amounts_for, label_points
from xkcde.distribution.routes import FitSource, Source
from xkcde.engine.apply import check_names_are_free
from xkcde.engine.conversion import cleaned
from xkcde.estimator.cells import AMOUNT
from xkcde.estimator.estimate import Points
from xkcde.estimator.years import without_masked_cells
from xkcde.extremes.frequencies import ReturnRequest
from xkcde.extremes.neighbours import check_can_pool, pooled
from xkcde.fits.saved import SavedFit, check_has_record
from xkcde.fits.schema import RECORD_TIME, Outline
from xkcde.records.dates import DAY, HOUR, TimeAxis
from xkcde.records.periods import BY_DAY, GROUPS, steps_in
from xkcde.records.reading import read_undated
from xkcde.records.record import Record, describe_as
from xkcde.records.units import (
    Units,
    has_fixed_factor,
    has_units,
    is_quantity,
    known_units,
    units_of,
)
from xkcde.records.variables import PRECIPITATION, Measurand, plain_variable

Duration = str | Sequence[str] | None
Basis = Literal["auto", "exceedances", "annual"]


class Durations(NamedTuple):
    """The durations of a question, as numbers of the fit's steps."""

    lengths: xr.DataArray  # 0 where every period counts, and not only the peak of each storm
    depth: float = 1.0  # with a duration, the mm that a value of 1 in the fit stands for
    is_mean: bool = False  # whether the record is no depth, so that it is averaged over a duration

    @classmethod
    def of(cls, fit: Outline, duration: Any) -> "Durations":
        """Read the argument `duration`."""
        check_names_are_free(["duration"], fit.dims)
        given = [duration] if np.ndim(duration) == 0 else np.asarray(duration)
        labels = [text.item() if isinstance(text, np.str_) else text for text in given]
        counts = np.array([steps_in(each, fit.step) for each in labels])
        coordinates = {
            "duration": ("duration", labels, describe_as("Duration", None)),
            # xarray would decode the units "hours" as timedeltas.
            "hours": ("duration", counts * fit.step / HOUR, describe_as("Duration", "h")),
        }
        lengths = xr.DataArray(counts, coordinates, "duration")
        lengths = lengths if np.ndim(duration) else lengths[0]
        if fit.measurand.is_state:
            return cls(lengths, is_mean=True)
        return cls(lengths, _depth_of_one(fit))

    def factors(self, lengths: Any) -> Any:
        """Return what turns the sum of so many of the fit's values into a depth or a mean."""
        return 1 / lengths if self.is_mean else self.depth

    @property
    def distinct(self) -> tuple[int, ...]:
        """The lengths for which storms must be found."""
        return tuple(int(length) for length in np.unique(self.lengths) if length)

    @property
    def are_given(self) -> bool:
        """Whether the question names durations, so that its amounts are those over each."""
        return "duration" in self.lengths.coords

    def check_has_units(self, amounts: Any, fit: Outline) -> None:
        """Raise for bare amounts, which could be in the fit's units or, like the levels, in mm."""
        if isinstance(amounts, xr.DataArray):
            is_bare = not (
                units_of(amounts)
                or is_quantity(amounts.variable[(slice(0, 0),) * amounts.ndim].data)
            )
        else:
            is_bare = not has_units(amounts) and not all(
                map(has_units, np.ravel(np.array(amounts, object)))
            )
        if is_bare and not math.isclose(self.depth, 1):
            raise ValueError(
                f"With a duration, an amount without units could be in mm or in the record's "
                f"{fit.units!r}. Give its units, as in '8 inch' or '200 mm'."
            )

    def depths(self, amounts: Record, *, are_steps: bool) -> xr.DataArray:
        """Return depths or means over each duration. Amounts that `are_steps` are summed first."""
        if amounts.timeline is None:
            return amounts.array
        if not are_steps:
            return checked_as_sums(amounts, int(self.lengths.max()))
        steps = cleaned(amounts)
        sums = [sums_over(steps, int(n)) * self.factors(n) for n in np.ravel(self.lengths)]
        joined = xr.Variable.concat(sums, "duration") if self.lengths.ndim else sums[0]
        return xr.DataArray(
            joined, amounts.array.drop_vars(["duration", "hours"], errors="ignore").coords
        )


def _depth_of_one(fit: Outline) -> float:
    units = known_units(fit.units)
    if units is None or not has_fixed_factor(units, Units(1), fit.step):
        raise ValueError(
            f"With a duration, amounts are depths in mm, and the record's units ({fit.units}) do "
            "not give those. Fit .kcde.totals() of it, with units= if it has none."
        )
    return units.depth(fit.step)


def read_request(
    source: Source,
    options: Mapping[str, Any],
    basis: Basis,
    duration: Duration,
    confidence: float | None,
    sliding: bool = False,
    neighbours: int | None = None,
) -> ReturnRequest:
    """Return a verb's arguments, checked as far as they can be before any work."""
    if duration is not None and (np.ndim(duration) > 1 or np.size(duration) == 0):
        raise ValueError(f"duration={duration!r} is not valid. Give one, or a flat list.")
    _check_not_by_day(options.get("group") == BY_DAY)
    if neighbours is not None:
        neighbours = check_count("neighbours", neighbours)
        check_can_pool(source, options)
    return ReturnRequest(
        include_dry=True,
        confidence=confidence,
        is_annual=basis_for(source, basis) == "annual",
        duration=duration,
        is_sliding=sliding,
        neighbours=neighbours or 0,
        wants_tail=options["tail"] is not None,
    )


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


def years_on(request: ReturnRequest) -> PointKind:
    """Return the kind of points at which a return level is asked for."""
    check = functools.partial(_checked_years, "annual" if request.is_annual else "exceedances")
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


class ReturnQuestion(Question):
    """A question whose answer may count storms, and whose amounts may be depths over a duration."""

    def record_for(self, request: ReturnRequest) -> str:
        """Name the argument for which a new fit must keep its record, if any."""
        if request.duration is not None:
            return "duration="
        return super().record_for(request) or ("basis='annual'" if request.is_annual else "")

    def set_up(self, fits: FitSource, given: Any, request: ReturnRequest) -> Work:
        """Read the points and the durations, and give the fits their records and neighbours."""
        fit = fits.outline
        check_has_years(fit)
        if request.is_sliding and fit.measurand.is_state:
            raise ValueError("sliding=True raises sums, and this record is averaged. Leave it out.")
        if request.duration is not None:
            durations = Durations.of(fit, request.duration)
        else:
            durations = Durations(xr.DataArray(int(request.is_annual and _can_decluster(fit))))
        points, columns = _read_points(self.points, given, fits, durations)
        request = replace(
            request,
            lengths=durations.distinct,
            is_grouped=fit.dataset.attrs["group"] in GROUPS,
            takes_maxima=request.is_annual and fit.measurand != PRECIPITATION,
            is_mean=durations.is_mean,
        )

        fits = fits.mapped(without_masked_cells)
        if request.lengths:  # the storms get design effects of their own
            fits = fits.with_series(self.record_for(request), fit.step)
            _check_one_series(fit, max(request.lengths))
        elif super().record_for(request):
            fits = fits.with_design_effects(request)
        attrs: dict[str, Any] = {}
        if request.neighbours:
            fits = pooled(fits, request)
            attrs["neighbours"] = request.neighbours
        attrs["basis"] = "annual" if request.is_annual else "exceedances"
        attrs["tail"] = "pareto" if request.wants_tail else "none"

        answer = functools.partial(_over_durations, self, durations.factors)
        units = "mm" if durations.are_given and not durations.is_mean else fit.units
        return Work(answer, fits, points, request, units, columns, attrs)


def _read_points(
    kind: PointKind, given: Any, fits: FitSource, durations: Durations
) -> tuple[Record, dict[str, xr.DataArray]]:
    """Return the points, and the `columns` of `Work` that their durations make."""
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
    """Take and give depths in mm or means, where the formulas have sums of the fit's values."""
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
