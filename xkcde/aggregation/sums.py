"""The compiled sums of steps, into periods and over moving windows."""

import math
from collections.abc import Callable

import numpy as np

from xkcde.common.arrays import NO_ORIGIN, Array, as_contiguous, slabs
from xkcde.common.checks import warn
from xkcde.common.compiler import compiled, inner

# Each step has the number of its period (−1 for none), its length in seconds, the mm that a value
# of 1 stands for, the second at which it ends, and the second from which a running total counts.
STEP = np.dtype(
    [("period", "i4"), ("seconds", "i4"), ("mm", "f8"), ("end", "i8"), ("origin", "i8")]
)
# A running total's latest value and its second, and the level of a fall that it has not left.
_LAST = np.dtype([("value", "f8"), ("end", "i8"), ("fell_from", "f8")])
# Packing can make a running total fall a little: by this many mm, plus this fraction of it. Both
# allow for 16-bit packing of a file's whole range.
_PACKING_ERROR_MM = 0.2
_PACKING_ERROR_FRACTION = 1e-3

_MOST_LOST = 0.5  # rises that span two periods, for each total. Ordinary gaps make far fewer.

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
            slab = as_contiguous(clean(values[part].T).T)
            _add_amounts(slab, steps[part], least, float(noise), totals, covered)
    return totals, covered


def sum_increments(
    values: Array,
    steps: Array,
    starts: Array,
    clean: Clean,
    noise: float,
    is_signed: bool,
    keeps_parts: bool,
) -> tuple[Array, Array]:
    """Like `sum_amounts`, for running totals. `starts` holds the periods' first seconds."""
    totals, covered = _blank(len(starts), values.shape[1])
    last = np.zeros(values.shape[1], _LAST)
    last["end"], last["fell_from"] = NO_ORIGIN, np.inf
    steps, starts = as_contiguous(steps, STEP), as_contiguous(starts, np.int64)
    n_falls = n_lost = 0
    for part in slabs(*values.shape):
        slab = as_contiguous(clean(values[part].T).T)
        found = _add_increments(
            slab, steps[part], starts, last, float(noise), is_signed, totals, covered
        )
        n_falls, n_lost = n_falls + found[0], n_lost + found[1]
    if n_falls:
        warn(
            f"The running total falls where no reset is due ({n_falls} times), as when a run is "
            "restarted or a bucket emptied. Those steps are read as missing, as is a jump straight "
            "back. In WRF, add I_RAINNC times the bucket's size first."
        )
    if n_lost > _MOST_LOST * np.count_nonzero(totals) and keeps_parts:
        raise ValueError(
            "The running total often rises across gaps that span two periods, so that rain belongs "
            "to neither. For a count of tips, pass record.diff('time') with source='events'."
        )
    least = -1e-9 if is_signed else -np.inf
    totals[(least < totals) & (totals < 1e-9)] = 0  # differences of equal totals leave float noise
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
    last_of_cells: Array,
    noise: float,
    is_signed: bool,
    totals: Array,
    covered: Array,
) -> tuple[int, int]:
    """Add the rain since each cell's last valid value, if it all fell within the period.

    Count the falls where no reset is due, and the rises that began in an earlier period. A total
    that `is_signed` may fall, as evaporation's does under dew.
    """
    n_falls = n_lost = 0
    for i in range(len(steps)):
        period, mm = steps[i]["period"], steps[i]["mm"]
        origin, end = steps[i]["origin"], steps[i]["end"]
        for cell in range(values.shape[1]):
            if math.isnan(values[i, cell]):
                continue
            last = last_of_cells[cell]
            value = values[i, cell] if is_signed or values[i, cell] > noise else 0.0
            begin = max(last["end"], origin)
            before = last["value"] if begin > origin else 0.0
            last["value"], last["end"] = value, end
            rise = (value - before) * mm
            allowed = _PACKING_ERROR_MM + _PACKING_ERROR_FRACTION * before * mm
            has_fallen = -rise > allowed and not is_signed
            is_back = value >= last["fell_from"]
            if rise != 0:
                last["fell_from"] = before if has_fallen else np.inf
            if period < 0 or is_back:
                continue
            if begin < starts[period]:
                n_lost += rise > 0 and begin > origin
            elif has_fallen:
                n_falls += 1
            else:
                totals[period, cell] += rise
                covered[period, cell] += end - begin
    return n_falls, n_lost


@compiled
def moving_sums(records: Array, length: int, least: float) -> Array:
    """Return the sum over `length` steps up to each, or NaN if any of them is missing.

    Each is a difference of one cumulative sum, whose rounding errors are carried along. So windows
    that hold the same values are exactly equal wherever they lie, and a dry one is exactly 0. A
    value counts as at least the `least`.
    """
    sums = np.empty(records.shape)
    totals, errors = np.zeros(records.shape[1] + 1), np.zeros(records.shape[1] + 1)
    for row in range(len(records)):
        n_unbroken = 0
        for i, value in enumerate(records[row]):
            n_unbroken = 0 if np.isnan(value) else n_unbroken + 1
            totals[i + 1], error = _two_sum(totals[i], max(value, least) if n_unbroken else 0.0)
            errors[i + 1] = errors[i] + error
            sums[row, i] = np.nan
            if n_unbroken >= length:
                window, error = _two_sum(totals[i + 1], -totals[i + 1 - length])
                sums[row, i] = window + (error + (errors[i + 1] - errors[i + 1 - length]))
    return sums


@inner
def _two_sum(first: float, second: float) -> tuple[float, float]:
    """Return the rounded sum, and exactly what rounding took from it (Knuth's TwoSum)."""
    total = first + second
    of_second = total - first
    return total, (first - (total - of_second)) + (second - of_second)
