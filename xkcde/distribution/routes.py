"""The one source of fits: tasks read them from a Dataset, or make them from a record as they go."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xkcde.common.arrays import Array
from xkcde.distribution.intervals import with_design_effects
from xkcde.engine.apply import Input
from xkcde.estimator.estimate import Request
from xkcde.fits.fitting import FitTask, fit_strips, make_fit
from xkcde.fits.plan import Plan, read_and_plan
from xkcde.fits.saved import SavedFit, StoredRecord
from xkcde.fits.schema import Outline
from xkcde.records.dates import DAY
from xkcde.records.record import Record

Source = xr.DataArray | xr.Dataset


# This takes a block of a source's inputs. It yields some rows at a time, with their `Fits` or what
# has been made of those.
Strips = Callable[..., Iterable[tuple[slice, Any]]]


@dataclass(frozen=True)
class FitSource:
    """The fits of a grid, as the inputs of a task and the function that reads a block of those."""

    outline: Outline
    inputs: Mapping[str, Input]
    strips: Strips
    record: Record | None = None  # that the call gave, if it did not give a fit

    def mapped(self, function: Callable[..., Any], **inputs: Input) -> "FitSource":
        """Pass each strip through a function, which also gets its block of any further inputs."""
        strips = functools.partial(_mapped_strips, self.strips, function, list(inputs))
        return replace(self, inputs={**self.inputs, **inputs}, strips=strips)

    def with_series(self, purpose: str, step: int = DAY) -> "FitSource":
        """Let each strip have its records, which `purpose` needs, in steps of so many seconds."""
        stored, reader = StoredRecord.of(self.outline, purpose, step)
        return self.mapped(reader.unpack, stored=stored)

    def with_design_effects(self, request: Request) -> "FitSource":
        """Let the fits have what an interval needs to know of their records."""
        found = functools.partial(with_design_effects, knots=self.outline.knots, request=request)
        return self.with_series("confidence=").mapped(found)


def _mapped_strips(
    strips: Strips, function: Callable[..., Any], names: list[str], **inputs: Any
) -> Iterator[tuple[slice, Any]]:
    own = {name: inputs.pop(name) for name in names}
    for rows, fits in strips(**inputs):
        yield rows, function(fits, **own)


def in_one_strip(unpack: Callable[..., Any], fit: Mapping[str, Array]) -> list[tuple[slice, Any]]:
    """Return the `Strips` of a block whose variables are all there already."""
    return [(slice(None), unpack(fit))]


def find_fits(
    source: Source | SavedFit, options: Mapping[str, Any], points: Any, record_for: str = ""
) -> FitSource:
    """Return the source of a fit, or of a record's fit, that is to be evaluated at the points.

    `record_for` names a purpose for which a new fit must keep its record. Points of None stand for
    the record itself.
    """
    if isinstance(source, SavedFit):
        return _saved_source(source)
    if isinstance(source, xr.Dataset):
        return _saved_source(as_fit(source, options))
    plan = read_and_plan(source, options, dated_for=record_for)
    if record_for or not _may_fit_in_strips(plan, source if points is None else points):
        return replace(_saved_source(_fit_for_use(plan, record_for)), record=plan.record)
    task = FitTask.of(plan, ["wet_values", "n_years"])
    return FitSource(
        Outline.of(plan), plan.inputs(), functools.partial(fit_strips, task), plan.record
    )


def as_fit(source: Source, options: Mapping[str, Any], *, record_for: str = "") -> SavedFit:
    """Return the fit that was given, or the whole fit of the record that was given."""
    if not isinstance(source, xr.Dataset):
        return _fit_for_use(read_and_plan(source, options, dated_for=record_for), record_for)
    fit = SavedFit.read(source)
    if fit.has_offsets:
        raise ValueError(
            "A calibration from fit_index holds shifted totals, so it answers only standardize, "
            "spei and total_at. For anything else, fit the record itself."
        )
    # A fit holds the values from which a tail is made, so that option alone can be added to it.
    adds_tail = options.get("tail") == "pareto"
    others = [name for name in options if name != "tail" or not adds_tail]
    if changed := [name for name in others if not fit.has_option(name, options[name])]:
        raise TypeError(
            f"{', '.join(changed)} cannot be changed on a fit. Pass such options to .kcde.fit()."
        )
    return replace(fit, adds_tail=adds_tail)


def _fit_for_use(plan: Plan, record_for: str) -> SavedFit:
    if record_for and plan.method.compact:
        raise ValueError(
            f"{record_for} needs the record itself, which compact=True does not hold in memory. "
            "Leave out one of them, or use .kcde.fit(compact=True, keep_record=True) first."
        )
    return SavedFit.read(make_fit(plan, keep_record=bool(record_for)))


def _may_fit_in_strips(plan: Plan, points: Any) -> bool:
    """Tell whether a task may fit a strip of cells at a time, so that the whole fit never exists.

    For lazy points the fit is made first, so that it is not made again for each of their chunks.
    """
    arrays = plan.bandwidths, points
    is_lazy = any(isinstance(each, xr.DataArray) and each.chunks for each in arrays)
    return not (is_lazy or plan.method.compact or plan.covariate)


def _saved_source(fit: SavedFit) -> FitSource:
    return FitSource(fit, {"fit": fit.input()}, functools.partial(in_one_strip, fit.reader.unpack))
