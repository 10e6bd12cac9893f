"""Evaluating a record's fit a strip of cells at a time, so that the whole fit never exists."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array, as_rows, strips
from xkcde.core.distribution.cells import Fits, with_group_bits
from xkcde.core.distribution.evaluation import Points
from xkcde.engine.apply import Input
from xkcde.fits.exact_fit import FitTask, as_fit, fit_inputs, fit_plan
from xkcde.fits.plan import read_and_plan
from xkcde.fits.saved_fit import Pending, SavedFit


def as_fit_to_evaluate(
    source: xr.DataArray | xr.Dataset,
    options: Mapping[str, Any],
    points: Any,
    *,
    record_for: str = "",
) -> SavedFit:
    """Do `as_fit`, for one use by `evaluate_at`. A record in memory is only fitted then.

    A lazy one needs no such care, for each chunk's fit is dropped once it has been used. For lazy
    `points`, the fit is made now, and so only once.
    """
    is_plain = not record_for and not options.get("compact") and options.get("covariate") is None
    is_lazy = any(isinstance(each, xr.DataArray) and each.chunks for each in (source, points))
    if is_lazy or not is_plain or not isinstance(source, xr.DataArray):
        return as_fit(source, options, record_for=record_for)
    plan = read_and_plan(source, options)
    inputs = list(map(_with_private_core, fit_inputs(plan)))
    run = functools.partial(_over_strips, FitTask.of(plan, ["wet_values", "n_years"]))
    return SavedFit.read(fit_plan(plan, is_blank=True)).with_pending(Pending(inputs, run))


def _with_private_core(each: Input) -> Input:
    """Free the names of the record's time dimensions, which the points may have too."""
    array, core = each
    assert isinstance(array, xr.DataArray)
    along = [name for name, own in array.coords.items() if set(own.dims) & set(core)]
    private = {dim: f"kcde_fitted_{dim}" for dim in core}
    return Input(array.drop_vars(along).rename(private), list(private.values()))


def _over_strips(
    task: FitTask, function: Callable[[Fits, Points], Array], points: Points, *arrays: Array
) -> tuple[Array, Array]:
    """Return `function(fits, points)` for a block of records, and their fits' cells."""
    records, *given = map(as_rows, arrays)
    found, cells = [], []
    with task.reader.inspecting(records) as clean:
        for rows in strips(*records.shape):
            fits = task.fit(records[rows], clean, given[0][rows] if given else None)
            found.append(
                function(fits._replace(cells=with_group_bits(fits.cells)), points.select(rows))
            )
            cells.append(fits.cells)
    return np.concatenate(found), np.concatenate(cells)
