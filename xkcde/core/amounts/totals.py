"""Summing the steps of a (step, cell) block into periods."""

import math

import numpy as np

from xkcde.core.amounts.values import as_float, mask_codes
from xkcde.core.jit import Array, compiled, plain, slabs

DAY = 86_400
# What is known of each step: its period's number (−1 for none), the mm that a value of 1 stands
# for, and the seconds at which it begins and ends.
STEP = np.dtype([("period", np.int64), ("mm", np.float64), ("begin", np.int64), ("end", np.int64)])


def sum_block(
    values: Array, steps: Array, starts: Array, needed: Array, *, running: bool, noise: float
) -> Array:
    """Return totals by (period, cell); NaN where valid steps cover under `needed` seconds.

    `starts` holds the periods' first seconds. `running` values have been adding up since
    midnight. Amounts up to `noise` are dry.
    """
    totals = np.zeros((len(starts), values.shape[1]))
    covered = np.zeros(totals.shape)
    last_values, last_ends = np.zeros(values.shape[1]), np.full(values.shape[1], -np.inf)
    steps = plain(steps, STEP)
    for part in slabs(*values.shape):
        if steps["period"][part].max() < 0:
            continue
        slab = plain(mask_codes(as_float(values[part])))
        if running:
            state = plain(starts, np.int64), last_values, last_ends
            _add_increments(slab, steps[part], *state, float(noise), totals, covered)
        else:
            _add_amounts(slab, steps[part], float(noise), totals, covered)
    if running:  # the differences of equal totals leave float noise of either sign
        totals[totals < 1e-9] = 0
    totals[covered < np.maximum(needed, 1)[:, None]] = np.nan
    return totals


@compiled
def _add_amounts(values: Array, steps: Array, noise: float, totals: Array, covered: Array) -> None:
    for i in range(len(steps)):
        period, mm, seconds = (
            steps[i]["period"],
            steps[i]["mm"],
            steps[i]["end"] - steps[i]["begin"],
        )
        if period < 0:
            continue
        row, total, cover = values[i], totals[period], covered[period]
        for cell in range(len(row)):
            total[cell] += row[cell] * mm if row[cell] > noise else 0.0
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
) -> None:
    """Add what fell since each cell's last valid value of the day, if within the period."""
    for i in range(len(steps)):
        period, mm, end = steps[i]["period"], steps[i]["mm"], steps[i]["end"]
        if period < 0:
            continue
        midnight = (end - 1) // DAY * DAY
        for cell in range(values.shape[1]):
            if math.isnan(values[i, cell]):
                continue
            value = values[i, cell] if values[i, cell] > noise else 0.0
            begin = max(last_ends[cell], midnight)
            if begin >= starts[period]:
                totals[period, cell] += (value - last_values[cell] * (begin > midnight)) * mm
                covered[period, cell] += end - begin
            last_values[cell], last_ends[cell] = value, end
