"""Putting a question about extremes to every cell: its durations, its dates and its intervals."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn
from xkcde.core.extremes.return_values import Question, return_levels, return_periods
from xkcde.engine.apply import Input, Output, map_one, name_clash
from xkcde.engine.moving_windows import checked_as_sums, moving_sums
from xkcde.fits.saved_fit import Kept, Packing, SavedFit, warn_if_dry_periods_are_masked
from xkcde.query.climates import At, climates_of
from xkcde.query.points import (
    as_core_points,
    as_points,
    check_confidence,
    check_same_grid,
    ordered,
    pick_groups,
    with_bounds,
)
from xkcde.query.seeds import Seed
from xkcde.records.arguments import check_choice
from xkcde.records.attributes import describe_as
from xkcde.records.record import Record
from xkcde.records.time.axis import DAY
from xkcde.records.time.periods import steps_in
from xkcde.records.values.units import Units, has_fixed_factor, known_units


class Request(NamedTuple):
    """The arguments that `return_level` and `return_period` share."""

    duration: Any
    basis: str
    confidence: float | None
    sums_steps: bool = False  # whether the amounts are single steps, to be summed over the duration

    @classmethod
    def checked(cls, duration: Any, basis: str, confidence: float | None, seed: Seed) -> "Request":
        """Check all that needs no record."""
        check_choice("basis", basis, ["exceedances", "annual"])
        check_confidence(confidence, seed)
        if duration is not None and (np.ndim(duration) > 1 or np.size(duration) == 0):
            raise ValueError(f"duration={duration!r} is not valid. Give one, or a flat list.")
        return cls(duration, basis, confidence)

    def read_years(self, years: Any) -> xr.DataArray:
        """Label the argument `years`, and check it unless it is lazy."""
        points = as_points(years, "years", "return_period", describe_as("Return period", "year"))
        if points.chunks is None:
            self.check_years(points.values)
        return points

    def check_years(self, years: Array) -> Array:
        """Return the return periods, or raise."""
        least = int(self.basis == "annual")
        wrong = years[~((years > least) & (years < np.inf))]
        if wrong.size:
            raise ValueError(
                f"years={wrong[0]:g} is not valid. With basis={self.basis!r}, give return periods "
                f"of more than {least} years."
            )
        return years

    @property
    def needs_record(self) -> str:
        """The argument that cannot do without the record in its order of time, if any."""
        if self.duration is not None:
            return "duration="
        return "" if self.confidence is None else "confidence="

    @property
    def record_for(self) -> str:
        """The argument for which a new fit should keep its record, if any."""
        return self.needs_record or "basis='annual'" * (self.basis == "annual")


def check_has_years(saved: SavedFit) -> None:
    """Raise unless the fit can tell how often in a year something happens."""
    if not saved.dataset.attrs.get("record_years", 1):
        raise ValueError(
            "Return levels need the number of periods a year, and this record had no dates. "
            "Give it a time coordinate and fit again."
        )
    check_not_by_day(saved.is_by_day)


def check_not_by_day(is_by_day: bool) -> None:
    """Raise for a fit, made or still to be made, that has a distribution for every day."""
    if is_by_day:
        raise ValueError(
            "Return levels and periods count the storms of a month or more, not of one day of the "
            "year. Fit with group='month' and smooth_groups=True, or with no group."
        )


def ask(
    saved: SavedFit, points: Record, at: At, request: Request, name: str, attrs: dict[str, Any]
) -> xr.DataArray:
    """Return the `"return_level"` or the `"return_period"` at the points."""
    check_has_years(saved)
    check_same_grid(saved, points)
    lengths = _lengths(saved, request)
    if request.duration is not None:
        saved = saved.with_dataset(saved.dataset.drop_vars("duration", errors="ignore"))
    wanted = tuple(int(length) for length in np.unique(lengths) if length)
    question = Question(request.basis == "annual", wanted, request.confidence)
    depth = 1.0 if request.duration is None else _depth_of_one(saved)
    array = _amounts(points, request, lengths, depth) if name == "return_period" else points.array
    read = points.point_reader
    points, climates = climates_of(saved, points, at=at)

    # The groups of a cell stay together, for they share their tail.
    inputs, months = pick_groups(saved, points, together=True)
    records: list[Input] = []
    kept = None
    if wanted or request.confidence is not None:
        records, kept = saved.kept(request.needs_record, saved.step if wanted else DAY)

    output = with_bounds(Output(name, attrs | {"basis": request.basis}), request.confidence)
    prepare = request.check_years if name == "return_level" else read
    task = _Task(name == "return_level", saved.packing, kept, question, depth, prepare)
    function = functools.partial(_block, task)
    result = map_one(
        function, [*inputs, *records], output, points=[array, lengths, *climates, months]
    )
    return ordered(result, points.array, saved, climates)


def _lengths(saved: SavedFit, request: Request) -> xr.DataArray:
    """Return the steps in each duration; 0 to count every period."""
    if request.duration is None:
        # Spells of short periods must count once, or they would pass for several years.
        has_spells = request.basis == "annual" and 0 < saved.steps[0] <= DAY
        if has_spells and "record" not in saved.dataset:
            warn(
                "basis='annual' needs the record to count each storm once, and this fit does not "
                "hold it, so the rain is somewhat too heavy. Fit with keep_record=True."
            )
        return xr.DataArray(int(has_spells and "record" in saved.dataset and saved.step > 0))
    if "duration" in saved.dataset.dims:
        raise name_clash("duration")
    given = [request.duration] if np.ndim(request.duration) == 0 else np.asarray(request.duration)
    each = [text.item() if isinstance(text, np.str_) else text for text in given]
    lengths = [steps_in(duration, saved.step) for duration in each]
    labels = "duration", each, describe_as("Duration", None)
    found = xr.DataArray(lengths, {"duration": labels}, "duration")
    return found if np.ndim(request.duration) else found[0]


def _depth_of_one(saved: SavedFit) -> float:
    """Return the mm that a value of 1 stands for in each step."""
    units = known_units(saved.units)
    if units is None or not has_fixed_factor(units, Units(1), saved.step):
        raise ValueError(
            f"With a duration, amounts are depths in mm, and the record's units ({saved.units}) do "
            "not give those. Fit .kcde.totals() of it, with units= if it has none."
        )
    return units.depth(saved.step)


def _amounts(points: Record, request: Request, lengths: xr.DataArray, depth: float) -> xr.DataArray:
    """Return the amounts whose return periods are asked for; with a duration, in mm."""
    if request.duration is None or points.timeline is None:
        return points.array
    if not request.sums_steps:
        return checked_as_sums(points, int(lengths.max()))
    sums = [moving_sums(points, int(length)) * depth for length in np.ravel(lengths)]
    joined = xr.Variable.concat(sums, "duration") if lengths.ndim else sums[0]
    return xr.DataArray(joined, points.array.drop_vars("duration", errors="ignore").coords)


class _Task(NamedTuple):
    wants_levels: bool
    packing: Packing
    kept: Kept | None
    question: Question
    depth: float  # the mm of a value of 1, with a duration
    prepare: Callable[[Array], Array]


def _block(task: _Task, *arrays: Array) -> list[Array]:
    fits, rest = task.packing.unpack(arrays)
    warn_if_dry_periods_are_masked(fits.cells, "every missing period is taken as dry")
    series, (values, lengths, *others) = task.kept.unpack(fits, rest) if task.kept else (None, rest)
    points = as_core_points(fits, task.prepare(values), *others)
    if task.wants_levels:
        return [return_levels(fits, series, points, lengths, task.question) * task.depth]
    points = points._replace(values=points.values / np.float64(task.depth))
    return [return_periods(fits, series, points, lengths, task.question)]
