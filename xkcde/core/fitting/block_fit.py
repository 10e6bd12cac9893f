"""Fitting a block of cells."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from xkcde.core.arrays import Array, as_contiguous, copied_slabs, float_type
from xkcde.core.bandwidths.selection import choose_bandwidths
from xkcde.core.distribution.cells import Fits, Status, as_bytes, group_of, keep_wet, new_cells
from xkcde.core.distribution.climate import standardised
from xkcde.core.distribution.method import Method
from xkcde.core.fitting.borrowing import borrow, n_borrowed
from xkcde.core.fitting.pareto import with_tails
from xkcde.core.fitting.slopes import fit_slopes
from xkcde.core.numerics.precision import wet_cutoff
from xkcde.core.series.coverage import Calendar, sample
from xkcde.core.series.yearly_sums import Design, groups_of_steps, tally


class _Slab(NamedTuple):
    """Records that fit the processor's cache. Fitting may reorder them."""

    amounts: Array
    cutoffs: Array
    members: Sequence[Array]
    method: Method
    design: Design | None


def n_ranks(members: Sequence[Array], method: Method, design: Design | None) -> int:
    """Return how many values a fit has room for in each group."""
    if method.borrows and design:
        return n_borrowed(members, design)
    return max(map(len, members))


def fit_block(
    records: Array,
    members: Sequence[Array],
    method: Method,
    given: Array | None = None,
    *,
    keep_values: bool = True,
    clean: Callable[[Array], Array] = np.asarray,
    calendars: Sequence[Calendar] | None = None,
    design: Design | None = None,
    covariates: Callable[[slice], Array] | None = None,
) -> Fits:
    """Fit each row of `records`, once for each array of column numbers in `members`.

    `given` holds the bandwidths of the `GIVEN` rule, by row and group. `clean` masks missing
    values. `calendars` say where in the year each group's columns lie. Groups that borrow need a
    `design`, and so do `covariates`, which gives those of some rows, or of all, at every step.
    """
    dtype = float_type(records.dtype)
    width = n_ranks(members, method, design)
    values = np.empty((len(records), len(members), width * keep_values), dtype)
    cells = new_cells((len(records), len(members)))
    settings = {"kernel_number": method.kernel, "wet_threshold": method.threshold}
    for rows, raw in copied_slabs(records, dtype):
        masked = clean(raw)
        own = Fits(values[rows], new_cells((len(raw), len(members)), settings))
        if given is not None:
            own.cells["bandwidth"] = given[rows]
        if calendars:
            sample(masked, calendars, own.cells)
        if masked is not raw:
            _flag_codes(np.isnan(masked) & ~np.isnan(raw), members, own.cells)
        slab = _Slab(masked, wet_cutoff(masked, method.threshold), members, method, design)
        if covariates:
            _fit_following(slab, covariates(rows), own)
        else:
            _fit_slab(slab, own)
        as_bytes(cells)[rows] = as_bytes(own.cells)
    fits = Fits(values, cells)
    if method.tail and keep_values and not method.borrows:
        return with_tails(fits, method.tail)
    return fits


def _flag_codes(is_coded: Array, members: Sequence[Array], cells: Array) -> None:
    for group, columns in enumerate(members):
        cells["status"][:, group] |= Status.MISSING_CODES * is_coded[:, columns].any(axis=1)


def _fit_following(slab: _Slab, covariates: Array, out: Fits) -> None:
    """Take the change out of the records, and fit what is left: the climate at the mean."""
    amounts, cutoffs, members, method, design = slab
    assert design is not None
    offsets = fit_slopes(amounts, cutoffs, covariates, members, design, out.cells, method.borrows)
    groups = groups_of_steps(members, amounts.shape[1])
    moved = standardised(amounts, covariates, groups, out.cells)
    _fit_slab(slab._replace(amounts=moved.astype(amounts.dtype)), out)
    out.cells["wet_fraction"] = scipy.special.expit(
        scipy.special.logit(out.cells["wet_fraction"]) + offsets
    )


def _fit_slab(slab: _Slab, out: Fits) -> None:
    """Fill in the cells, and the values if there is room for them."""
    if slab.method.borrows:
        _fit_borrowing(slab, out)
        return
    for group, columns in enumerate(slab.members):
        with group_of(out.cells, group) as cells:
            wet = _sorted_wet(slab.amounts, columns, slab.cutoffs, cells)
            choose_bandwidths(wet, cells, slab.method)
        _pad(wet, out.values[:, group])


def _fit_borrowing(slab: _Slab, out: Fits) -> None:
    amounts, cutoffs, members, method, design = slab
    assert design is not None
    tallies = tally(amounts, cutoffs, method.threshold, members, design)
    own = np.empty((*out.cells.shape, max(map(len, members))))
    for group, columns in enumerate(members):
        with group_of(out.cells, group) as cells:
            _pad(_sorted_wet(amounts, columns, cutoffs, cells), own[:, group])
    borrowed = borrow(Fits(own, out.cells), tallies, design, method, n_borrowed(members, design))
    out.cells[:] = borrowed.cells
    _pad(borrowed.values, out.values)


def _sorted_wet(masked: Array, columns: Array, cutoffs: Array, cells: Array) -> Array:
    """Return a group's sorted wet values, then NaN, and count them in its cells."""
    ordered = masked if len(columns) == masked.shape[1] else masked[:, columns]
    ordered.sort()
    wet = as_contiguous(ordered)
    keep_wet(wet, cutoffs, cells)
    return wet


def _pad(wet: Array, out: Array) -> None:
    if out.shape[-1] == 0:
        return
    out[..., : wet.shape[-1]] = wet
    out[..., wet.shape[-1] :] = np.nan
