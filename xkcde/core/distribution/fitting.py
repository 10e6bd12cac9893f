"""Fitting a block of cells."""

from collections.abc import Callable, Sequence

import numpy as np

from xkcde.core.amounts.sampling import Calendar, sample
from xkcde.core.amounts.values import float_type, wet_cutoff
from xkcde.core.bandwidths.choosing import choose_bandwidths
from xkcde.core.distribution.cells import Fits, Status, keep_wet, new_cells
from xkcde.core.distribution.method import Method
from xkcde.core.distribution.pareto import with_tails
from xkcde.core.jit import Array, copied_slabs, plain
from xkcde.core.regression.borrowing import borrow, n_borrowed
from xkcde.core.regression.tallies import Design, tally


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
) -> Fits:
    """Fit each row of `records`, once for each array of column numbers in `members`.

    `given` holds the bandwidths of the `GIVEN` rule, by row and group. `clean` masks missing
    values. `calendars` say where in the year each group's columns lie. Groups that borrow need a
    `design`.
    """
    dtype = float_type(records.dtype)
    width = n_ranks(members, method, design)
    values = np.empty((len(records), len(members), width * keep_values), dtype)
    cells = new_cells((len(records), len(members)))
    settings = {"kernel_number": method.kernel, "wet_threshold": method.threshold}
    for rows, raw in copied_slabs(records, dtype):
        masked = clean(raw)
        cutoffs = wet_cutoff(masked, method.threshold)
        parts = new_cells((len(members), len(raw)), settings)
        if given is not None:
            parts["bandwidth"] = given[rows].T
        if calendars:
            sample(masked, calendars, parts)
        if masked is not raw:
            _flag_codes(np.isnan(masked) & ~np.isnan(raw), members, parts)
        if method.borrows and design:
            tallies = tally(masked, cutoffs, method.threshold, members, design)
            own = np.empty((len(raw), len(members), max(map(len, members))))
            for group, columns in enumerate(members):
                _pad(_sorted_wet(masked, columns, cutoffs, parts[group]), own[:, group])
            borrowed = borrow(
                Fits(own, plain(parts.T, parts.dtype)), tallies, design, method, width
            )
            cells[rows] = borrowed.cells
            if keep_values:
                _pad(borrowed.values, values[rows])
            continue
        for group, columns in enumerate(members):
            wet = _sorted_wet(masked, columns, cutoffs, parts[group])
            choose_bandwidths(wet, parts[group], method)
            if keep_values:
                _pad(wet, values[rows, group])
        cells[rows] = parts.T
    fits = Fits(values, cells)
    if method.tail and keep_values and not method.borrows:
        return with_tails(fits, method.tail)
    return fits


def _flag_codes(is_coded: Array, members: Sequence[Array], cells: Array) -> None:
    for columns, own in zip(members, cells, strict=True):
        own["status"] |= Status.MISSING_CODES * is_coded[:, columns].any(axis=1)


def _sorted_wet(masked: Array, columns: Array, cutoffs: Array, cells: Array) -> Array:
    """Return a group's sorted wet values, then NaN, and count them in its cells."""
    ordered = masked if len(columns) == masked.shape[1] else masked[:, columns]
    ordered.sort()
    wet = plain(ordered)
    keep_wet(wet, cutoffs, cells)
    return wet


def _pad(wet: Array, out: Array) -> None:
    out[..., : wet.shape[-1]] = wet
    out[..., wet.shape[-1] :] = np.nan
