"""Summing the steps of a (step, cell) block into periods."""

import math
from collections.abc import Callable

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, slabs
from xkcde.core.compiler import compiled
from xkcde.core.data_warning import warn

# Each step has the number of its period (−1 for none), its length in seconds, the mm that a value
# of 1 stands for, the second at which it ends, and the second from which a running total counts.
STEP = np.dtype(
    [("period", "i4"), ("seconds", "i4"), ("mm", "f8"), ("end", "i8"), ("origin", "i8")]
)
NO_ORIGIN = -(2**62)
# Packing can make a running total fall a little: by this many mm, plus this fraction of it. Both
# allow for 16-bit packing of a file's whole range.
_PACKING_ERROR_MM = 0.2
_PACKING_ERROR_FRACTION = 1e-3

Clean = Callable[[Array], Array]


def sum_amounts(
    values: Array, steps: Array, n_periods: int, clean: Clean, noise: float, is_signed: bool
) -> tuple[Array, Array]:
    """Return totals by (period, cell), and the seconds that valid steps cover of each.

    `clean` masks missing values. Amounts up to `noise` are dry, but for those below minus it in
    a variable that `is_signed`.
    """
    totals, covered = _blank(n_periods, values.shape[1])
    steps, least = as_contiguous(steps, STEP), -float(noise) if is_signed else -np.inf
    for part in slabs(*values.shape):
        if steps["period"][part].max() >= 0:
            slab = as_contiguous(clean(values[part]))
            _add_amounts(slab, steps[part], least, float(noise), totals, covered)
    return totals, covered


def sum_increments(
    values: Array, steps: Array, starts: Array, clean: Clean, noise: float
) -> tuple[Array, Array]:
    """Like `sum_amounts`, for running totals. `starts` holds the periods' first seconds."""
    totals, covered = _blank(len(starts), values.shape[1])
    last_values, last_ends = np.zeros(values.shape[1]), np.full(values.shape[1], NO_ORIGIN)
    steps, starts = as_contiguous(steps, STEP), as_contiguous(starts, np.int64)
    n_falls = 0
    for part in slabs(*values.shape):
        slab = as_contiguous(clean(values[part]))
        n_falls += _add_increments(
            slab, steps[part], starts, last_values, last_ends, float(noise), totals, covered
        )
    if n_falls:
        warn(
            f"The running total falls where no reset is due ({n_falls} times), as when a run is "
            "restarted or a bucket emptied. Those steps are read as missing. In WRF, add "
            "I_RAINNC times the bucket's size first."
        )
    totals[totals < 1e-9] = 0  # the differences of equal totals leave float noise of either sign
    return totals, covered


def _blank(n_periods: int, n_cells: int) -> tuple[Array, Array]:
    """Return zeros for the totals and their covered seconds, which uint32 holds for 136 years."""
    return np.zeros((n_periods, n_cells)), np.zeros((n_periods, n_cells), np.uint32)


@compiled
def _add_amounts(
    values: Array, steps: Array, least: float, noise: float, totals: Array, covered: Array
) -> None:
    for i in range(len(steps)):
        period, mm, seconds = steps[i]["period"], steps[i]["mm"], steps[i]["seconds"]
        if period < 0:
            continue
        row, total, cover = values[i], totals[period], covered[period]
        for cell in range(len(row)):
            counts = (row[cell] > noise) | (row[cell] < least)
            total[cell] += row[cell] * mm if counts else 0.0
            cover[cell] += 0 if math.isnan(row[cell]) else seconds


@compiled
def _add_increments(
    values: Array,
    steps: Array,
    starts: Array,
    last_values: Array,
    last_ends: Array,
    noise: float,
    totals: Array,
    covered: Array,
) -> int:
    """Add the rain since each cell's last valid value, if it all fell within the period.

    Return the number of times that a total falls where no reset is due.
    """
    n_falls = 0
    for i in range(len(steps)):
        period, mm = steps[i]["period"], steps[i]["mm"]
        origin, end = steps[i]["origin"], steps[i]["end"]
        for cell in range(values.shape[1]):
            if math.isnan(values[i, cell]):
                continue
            value = values[i, cell] if values[i, cell] > noise else 0.0
            begin = max(last_ends[cell], origin)
            before = last_values[cell] if begin > origin else 0.0
            last_values[cell], last_ends[cell] = value, end
            if period < 0 or begin < starts[period]:
                continue
            if (before - value) * mm > _PACKING_ERROR_MM + _PACKING_ERROR_FRACTION * before * mm:
                n_falls += 1
                continue
            totals[period, cell] += (value - before) * mm
            covered[period, cell] += end - begin
    return n_falls
