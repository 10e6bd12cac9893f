"""The routes from a source to a fit."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr

from xkcde.engine.apply import Input
from xkcde.engine.grids import grid_of
from xkcde.fits.exact_fit import FitTask
from xkcde.fits.making import make_fit
from xkcde.fits.plan import Plan, read_and_plan
from xkcde.fits.saved_fit import SavedFit
from xkcde.query.question import Source
from xkcde.records.record import Record


class DeferredFit(NamedTuple):
    """A fit that the task makes a strip of cells at a time, so that all of it never exists."""

    inputs: dict[str, Input]
    task: FitTask

    @classmethod
    def of(cls, plan: Plan, blank: SavedFit) -> "DeferredFit":
        """Return the record as an input, with the coordinates that its fit would have."""
        inputs, array = plan.inputs(), plan.record.array
        grid = grid_of(blank.dataset["n_wet"], list(plan.group_sizes))
        record = xr.DataArray(array.variable, grid.coords)
        record.encoding = array.encoding
        inputs["record"] = Input(record, plan.record.dims)
        return cls(inputs, FitTask.of(plan, ["wet_values", "n_years"]))


def may_defer(plan: Plan, points: Any) -> bool:
    """Tell whether a record's fit may be a `DeferredFit`.

    For lazy points the fit is made first, so that it is not made again for each of their chunks.
    """
    arrays = plan.bandwidths, points.array if isinstance(points, Record) else points
    is_lazy = any(isinstance(each, xr.DataArray) and each.chunks for each in arrays)
    return not (is_lazy or plan.method.compact or plan.covariate)


def as_fit(source: Source, options: Mapping[str, Any], *, record_for: str = "") -> SavedFit:
    """Return the fit that was given, or the fit of the record that was given.

    `record_for` names a purpose for which a new fit must keep its record.
    """
    if not isinstance(source, xr.Dataset):
        return fit_for_use(read_and_plan(source, options, dated_for=record_for), record_for)
    fit = SavedFit.read(source)
    if options:
        raise TypeError(
            f"{', '.join(options)} cannot be changed on a fit. Pass such options to .kcde.fit()."
        )
    return fit


def fit_for_use(plan: Plan, record_for: str = "") -> SavedFit:
    """Return the fit of a record, which keeps the record if there is a purpose for it."""
    if record_for and plan.method.compact:
        raise ValueError(
            f"{record_for} needs the record itself, which compact=True does not hold in memory. "
            "Leave out one of them, or use .kcde.fit(compact=True, keep_record=True) first."
        )
    return SavedFit.read(make_fit(plan, keep_record=bool(record_for)))
