"""Moving sums, for storms, durations and drought indices."""

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import compiled, inner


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
