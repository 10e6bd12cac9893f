"""Fitting a block of cells from their whole records."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xkcde.common.arrays import Array, as_contiguous, copied_slabs, float_type, wet_cutoff
from xkcde.common.compiler import in_place, vectorised
from xkcde.common.numerics import count_up_to
from xkcde.estimator.bandwidths import choose_bandwidths
from xkcde.estimator.borrowing import borrow, n_borrowed
from xkcde.estimator.cells import Fits, Method, Status, as_bytes, group_of, new_cells
from xkcde.estimator.covariate import detrended, fit_slopes
from xkcde.estimator.pareto import with_tails
from xkcde.estimator.years import Calendar, Timing, count_years, groups_of_steps, yearly_sums


class Sampling(NamedTuple):
    """How a record's steps fall into groups and years."""

    group_steps: Sequence[Array]  # the columns of each group
    calendars: Sequence[Calendar] | None = None  # needed to count each cell's years
    timing: Timing | None = None  # needed for borrowing and for a covariate


def n_ranks(group_steps: Sequence[Array], method: Method, timing: Timing | None) -> int:
    """Return how many values a fit has room for in each group."""
    if method.smooth_groups and timing:
        return n_borrowed(group_steps, timing)
    return max(map(len, group_steps))


def fit_block(
    records: Array,
    sampling: Sampling,
    method: Method,
    bandwidths: Array | None = None,
    *,
    keep_values: bool = True,
    clean: Callable[[Array], Array] = np.asarray,
    covariates: Callable[[slice], Array] | None = None,
) -> Fits:
    """Fit each group of each row of `records`.

    `bandwidths` are any that were given, by row and group. `clean` masks missing values.
    `covariates` returns the covariate of some rows at every step, or one row for all.
    """
    dtype, shape = float_type(records.dtype), (len(records), len(sampling.group_steps))
    width = n_ranks(sampling.group_steps, method, sampling.timing) if keep_values else 0
    values, cells = np.empty((*shape, width), dtype), new_cells(shape)
    for rows, raw in copied_slabs(records, dtype):
        amounts = clean(raw)
        given = None if bandwidths is None else bandwidths[rows]
        slab = Fits(values[rows], cells_to_fit((len(raw), shape[1]), method, given))
        if sampling.calendars:
            count_years(amounts, sampling.calendars, slab.cells)
        if amounts is not raw:
            is_coded = has_codes(raw, amounts, sampling.group_steps)
            slab.cells["status"][is_coded] |= Status.MISSING_CODES
        cutoffs = wet_cutoff(amounts, method.threshold)
        if covariates:
            _fit_with_covariate(amounts, cutoffs, covariates(rows), sampling, method, slab)
        else:
            _fit_slab(amounts, cutoffs, sampling, method, slab)
        as_bytes(cells)[rows] = as_bytes(slab.cells)
    return completed(Fits(values, cells), method) if keep_values else Fits(values, cells)


def cells_to_fit(shape: tuple[int, ...], method: Method, bandwidths: Array | None) -> Array:
    """Return `CELL` records that hold the method's settings and any given bandwidths."""
    settings = {"kernel_number": method.kernel, "wet_threshold": method.threshold}
    return new_cells(shape, settings | ({} if bandwidths is None else {"bandwidth": bandwidths}))


def completed(fits: Fits, method: Method) -> Fits:
    """Add what is fitted after the kernels, in exact and compact fits alike."""
    return with_tails(fits, method.tail) if method.tail else fits


def has_codes(raw: Array, cleaned: Array, group_steps: Sequence[Array]) -> Array:
    """Tell, by (row, group), whether cleaning has masked a missing-value code."""
    is_code = np.isnan(cleaned) & ~np.isnan(raw)
    return np.stack([is_code[:, steps].any(axis=1) for steps in group_steps], axis=1)


def _fit_with_covariate(
    amounts: Array, cutoffs: Array, covariates: Array, sampling: Sampling, method: Method, out: Fits
) -> None:
    """Detrend the records and fit what is left, which is the climate at the covariate's mean."""
    group_steps, _, timing = sampling
    assert timing is not None
    offsets = fit_slopes(
        amounts, cutoffs, covariates, group_steps, timing, out.cells, method.smooth_groups
    )
    groups = groups_of_steps(group_steps, amounts.shape[1])
    at_mean = detrended(amounts, covariates, groups, out.cells).astype(amounts.dtype)
    _fit_slab(at_mean, cutoffs, sampling, method, out)
    log_odds = scipy.special.logit(out.cells["wet_fraction"]) + offsets
    out.cells["wet_fraction"] = scipy.special.expit(log_odds)


def _fit_slab(
    amounts: Array, cutoffs: Array, sampling: Sampling, method: Method, out: Fits
) -> None:
    """Fill in the cells, and the values if there is room for them. This may reorder `amounts`."""
    group_steps, _, timing = sampling
    own = out.values
    if method.smooth_groups and timing:
        sums = yearly_sums(amounts, cutoffs, method.threshold, group_steps, timing)
        own = np.empty((*out.cells.shape, max(map(len, group_steps))))
    for group, steps in enumerate(group_steps):
        with group_of(out.cells, group) as cells:
            wet = _sorted_wet(amounts, steps, cutoffs, cells)
            if not method.smooth_groups:
                choose_bandwidths(wet, cells, method)
        _pad(wet, own[:, group])
    if method.smooth_groups and timing:
        borrowed = borrow(
            Fits(own, out.cells), sums, timing, method, n_borrowed(group_steps, timing)
        )
        out.cells[:] = borrowed.cells
        _pad(borrowed.values, out.values)


def _sorted_wet(amounts: Array, steps: Array, cutoffs: Array, cells: Array) -> Array:
    """Return a group's sorted wet values, then NaN, and count them in its cells."""
    ordered = amounts if len(steps) == amounts.shape[1] else amounts[:, steps]
    ordered.sort()
    wet = as_contiguous(ordered)
    _keep_wet(wet, cutoffs, cells)
    return wet


def _pad(wet: Array, out: Array) -> None:
    if out.shape[-1]:
        out[..., : wet.shape[-1]] = wet
        out[..., wet.shape[-1] :] = np.nan


@in_place
def _keep_wet(ordered: Array, cutoffs: Array, cells: Array) -> None:
    """Leave only the wet values in each sorted row, and note their number."""
    for i in range(len(ordered)):
        row, cell = ordered[i], cells[i]
        n_valid = count_up_to(row, np.inf)
        n_wet = n_valid - count_up_to(row, cutoffs[i])
        _move_to_front(row, n_valid - n_wet, n_wet)
        cell["n_valid"], cell["wet_fraction"] = n_valid, n_wet / n_valid
        cell["n_wet"] = cell["n_centres"] = n_wet
        if n_wet == 0:
            cell["status"] |= Status.ALL_DRY.value if n_valid else Status.ALL_MISSING.value


@vectorised
def _move_to_front(row: Array, start: int, count: int) -> None:
    for i in range(np.uint64(count)):
        row[i] = row[np.uint64(i) + np.uint64(start)]
    for i in range(np.uint64(count), np.uint64(start + count)):
        row[i] = np.nan
