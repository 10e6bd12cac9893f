"""Putting a question about extremes to every cell: its durations, its dates and its intervals."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.amounts.values import warn
from xkcde.core.distribution.cells import Fits
from xkcde.core.extremes.returns import Points, Question, return_levels, return_periods
from xkcde.core.jit import Array
from xkcde.labelled.blocks.mapping import Input, Output, map_one, name_clash
from xkcde.labelled.points import (
    check_confidence,
    check_same_grid,
    ordered,
    pick_groups,
    with_bounds,
)
from xkcde.labelled.saved.layout import RECORD_TIME
from xkcde.labelled.saved.reading import (
    Packing,
    SavedFit,
    check_record_is_kept,
    warn_if_dry_periods_are_masked,
)
from xkcde.labelled.seeds import Seed
from xkcde.records.arguments import check_choice
from xkcde.records.attributes import describe_as
from xkcde.records.moving_sums import checked_as_sums, moving_sums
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


def ask(
    saved: SavedFit, points: Record, request: Request, name: str, attrs: dict[str, Any]
) -> xr.DataArray:
    """Return the `"return_level"` or the `"return_period"` at the points."""
    if not saved.dataset.attrs.get("record_years", 1):
        raise ValueError(
            "Return levels need the number of periods a year, and this record had no dates. "
            "Give it a time coordinate and fit again."
        )
    if saved.is_by_day:
        raise ValueError(
            "Return levels and periods count the storms of a month or more, not of one day of the "
            "year. Fit with group='month' and smooth_groups=True, or with no group."
        )
    check_same_grid(saved, points)
    lengths = _lengths(saved, request)
    if request.duration is not None:
        saved = saved.with_dataset(saved.dataset.drop_vars("duration", errors="ignore"))
    question = _question(saved, request, lengths)
    depth = 1.0 if request.duration is None else _depth_of_one(saved)
    array = _amounts(points, request, lengths, depth) if name == "return_period" else points.array

    # The groups of a cell stay together, for they share their tail.
    inputs, months = pick_groups(saved, points, together=True)
    if question.steps:
        inputs.append(Input(saved.record(request.needs_record), [RECORD_TIME]))

    output = with_bounds(Output(name, attrs | {"basis": request.basis}), request.confidence)
    read = points.screen.read if points.timeline else np.asarray
    block = functools.partial(_levels_block, request) if name == "return_level" else _periods_block
    function = functools.partial(_block, block, saved.packing, question, depth, read)
    result = map_one(function, inputs, output, points=[array, lengths, months])
    return ordered(result, points.array, saved)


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


def _question(saved: SavedFit, request: Request, lengths: xr.DataArray) -> Question:
    wanted = tuple(int(length) for length in np.unique(lengths) if length)
    steps = None
    if wanted or request.confidence is not None:
        steps = saved.steps_kept(request.needs_record, saved.step if wanted else DAY)
    return Question(request.basis == "annual", wanted, steps, request.confidence)


def _amounts(points: Record, request: Request, lengths: xr.DataArray, depth: float) -> xr.DataArray:
    """Return the amounts whose return periods are asked for; with a duration, in mm."""
    if request.duration is None or points.timeline is None:
        return points.array
    if not request.sums_steps:
        return checked_as_sums(points, int(lengths.max()))
    sums = [moving_sums(points, int(length)) * depth for length in np.ravel(lengths)]
    joined = xr.Variable.concat(sums, "duration") if lengths.ndim else sums[0]
    return xr.DataArray(joined, points.array.drop_vars("duration", errors="ignore").coords)


def _block(
    answer: Callable[..., Array],
    packing: Packing,
    question: Question,
    depth: float,
    read: Callable[[Array], Array],
    *arrays: Array,
) -> list[Array]:
    fits, (*records, values, lengths, months) = packing.unpack(arrays)
    warn_if_dry_periods_are_masked(fits, "every missing period is taken as dry")
    if records:
        check_record_is_kept(fits, records[0])
    kept = records[0] if records else np.empty((len(fits.cells), 0))
    return [answer(fits, kept, Points(read(values), lengths, months), question, depth)]


def _levels_block(
    request: Request, fits: Fits, records: Array, points: Points, question: Question, depth: float
) -> Array:
    years = request.check_years(points.values)
    levels, beyond = return_levels(fits, records, points, question)
    if beyond.any():
        shortest = fits.cells["n_years"][beyond]
        warn(
            f"A return period of {years.max():g} years is beyond the record's "
            f"{shortest[shortest > 0].min():.3g} in {beyond.sum()} of {len(beyond)} cells, and "
            "without a tail the estimate ends just past the record's maximum, so the level is "
            "too low. Fit with tail='pareto', which needs ten wet values."
        )
    return levels * depth


def _periods_block(
    fits: Fits, records: Array, points: Points, question: Question, depth: float
) -> Array:
    points = points._replace(values=points.values / np.float64(depth))
    periods, beyond = return_periods(fits, records, points, question)
    if beyond.any():
        warn(
            f"In {beyond.sum()} of {len(beyond)} cells an amount is beyond what the estimate can "
            "tell, so its return period is infinite or too long: the cell is never wet, its tail "
            "has an end, or it has no tail and the amount is above the record's maximum. For the "
            "last, fit with tail='pareto', which needs ten wet values."
        )
    return periods
