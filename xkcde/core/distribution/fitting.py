"""Fitting a block of cells."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from xkcde.core.amounts.sampling import Calendar, sample
from xkcde.core.amounts.values import FLOAT_NOISE, count_up_to, float_type, wet_cutoff
from xkcde.core.bandwidths.bgk import bgk
from xkcde.core.bandwidths.loocv import loocv
from xkcde.core.bandwidths.rounding import recording_steps
from xkcde.core.distribution.cells import Fits, Status, new_cells
from xkcde.core.distribution.estimate import Scale, to_scale
from xkcde.core.distribution.pareto import TailRule, with_tails
from xkcde.core.distribution.power import fit_cdf_bandwidths, fit_powers
from xkcde.core.jit import Array, compiled, copied_slabs, plain, summing

RULES = ("auto", "bgk", "normal_reference", "loocv")
GIVEN = "given"


class Method(NamedTuple):
    """How to fit."""

    kernel: int = 0
    rule: str = "auto"
    threshold: float = 0.0
    power: bool = False
    tail: TailRule | None = None


def fit_block(
    records: Array,
    members: Sequence[Array],
    method: Method,
    given: Array | None = None,
    *,
    keep_values: bool = True,
    clean: Callable[[Array], Array] = np.asarray,
    calendars: Sequence[Calendar] | None = None,
) -> Fits:
    """Fit each row of `records`, once for each array of column numbers in `members`.

    `given` holds the bandwidths of the `GIVEN` rule, by row and group. `clean` masks missing
    values. `calendars` say where in the year each group's columns lie.
    """
    dtype = float_type(records.dtype)
    longest = max(map(len, members)) if keep_values else 0
    values = np.empty((len(records), len(members), longest), dtype)
    cells = new_cells((len(records), len(members)))
    settings = {"kernel_number": method.kernel, "wet_threshold": method.threshold}
    for rows, raw in copied_slabs(records, dtype):
        masked = clean(raw)
        cutoffs = wet_cutoff(masked, method.threshold)
        parts = new_cells((len(members), len(raw)), settings)
        if calendars:
            sample(masked, calendars, parts)
        for group, (columns, part) in enumerate(zip(members, parts, strict=True)):
            chosen = slice(None) if len(columns) == records.shape[1] else columns
            if masked is not raw:
                coded = np.isnan(masked[:, chosen]) & ~np.isnan(raw[:, chosen])
                part["status"] |= Status.MISSING_CODES * coded.any(axis=1)
            if given is not None:
                part["bandwidth"] = given[rows, group]
            ordered = masked[:, chosen]
            ordered.sort()
            wet = plain(ordered)
            _keep_wet(wet, cutoffs, part)
            _fit_rows(wet, part, method)
            cells[rows, group] = part
            if keep_values:
                values[rows, group, : len(columns)] = wet
                values[rows, group, len(columns) :] = np.nan
    fits = Fits(values, cells)
    return with_tails(fits, method.tail) if method.tail and keep_values else fits


@summing
def _move_to_front(row: Array, start: int, count: int) -> None:
    for i in range(np.uint64(count)):
        row[i] = row[i + np.uint64(start)]
    for i in range(np.uint64(count), np.uint64(start + count)):
        row[i] = np.nan


@compiled
def _keep_wet(ordered: Array, cutoffs: Array, cells: Array) -> None:
    """Leave only the wet values in each sorted row, and note their number and variety."""
    for i in range(len(ordered)):
        row, cell = ordered[i], cells[i]
        valid = count_up_to(row, np.inf)
        wet = valid - count_up_to(row, cutoffs[i])
        _move_to_front(row, valid - wet, wet)
        cell["n_valid"], cell["n_wet"], cell["wet_fraction"] = valid, wet, wet / valid
        if wet == 0:
            cell["status"] |= Status.ALL_DRY.value if valid else Status.ALL_MISSING.value
            continue
        second = count_up_to(row, row[0] * (1 + FLOAT_NOISE))
        if second == wet:
            cell["status"] |= Status.ONE_DISTINCT_VALUE.value
        elif row[wet - 1] <= row[second] * (1 + FLOAT_NOISE):
            cell["status"] |= Status.TWO_DISTINCT_VALUES.value


def _fit_rows(wet: Array, cells: Array, method: Method) -> None:
    counts = cells["n_wet"].astype(np.int64)
    varied = (counts > 0) & (cells["status"] & Status.ONE_DISTINCT_VALUE == 0)
    h = cells["bandwidth"]
    if method.rule == GIVEN:
        invalid = (counts > 0) & ~((h >= 0) & (h < np.inf))
        cells["status"] |= Status.INVALID_GIVEN_BANDWIDTH * invalid
        h[invalid | (counts == 0)] = np.nan
    else:
        h[counts > 0] = 0
    if varied.any():
        rows = slice(None) if varied.all() else varied
        cells[rows] = _smooth(wet[rows], counts[rows], cells[rows], method)


def _smooth(wet: Array, counts: Array, cells: Array, method: Method) -> Array:
    """Choose the transform and bandwidth of rows that hold at least two distinct values."""
    if method.power:
        fit_powers(wet, counts, method.threshold, cells)
    if method.rule == GIVEN:
        return cells
    if method.power and method.rule == "auto":
        fit_cdf_bandwidths(wet, counts, method.threshold, method.kernel, cells)
        return cells
    steps = recording_steps(wet, counts)
    if method.power:
        wet = _transformed(wet, counts, steps, method.threshold, cells)
    if method.rule == "normal_reference":
        h = _normal_reference(wet, counts)
    elif method.rule == "loocv":
        h = loocv(wet, counts, steps, method.kernel)
    else:
        h, status = bgk(wet, counts, steps)
        rootless = np.isnan(h)
        if rootless.any():
            h[rootless] = _normal_reference(wet[rootless], counts[rootless])
        cells["status"] |= status | Status.NO_ROOT_NORMAL_REFERENCE * rootless
    cells["status"] |= Status.ROUNDED_BANDWIDTH_IS_STEP * (h < steps)
    cells["bandwidth"] = np.maximum(h, steps)
    return cells


@compiled
def _normal_reference(wet: Array, counts: Array) -> Array:
    h = np.empty(len(wet))
    for row, n in enumerate(counts):
        h[row] = 1.06 * wet[row, :n].std() * np.sqrt(n / (n - 1)) * n**-0.2
    return h


@compiled
def _transformed(wet: Array, counts: Array, steps: Array, threshold: float, cells: Array) -> Array:
    """Return the values on the power scale, and turn `steps` into the widest step there."""
    points = np.full(wet.shape, np.nan)
    for row, n in enumerate(counts):
        scale = Scale(threshold, cells[row]["power"], cells[row]["power_scale"])
        for i in range(n):
            points[row, i] = to_scale(scale, wet[row, i])
        widest = 0 if scale.power < 1 else n - 1
        steps[row] = to_scale(scale, wet[row, widest] + steps[row]) - points[row, widest]
    return points
