"""Moving sums, for storms, durations and drought indices."""

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import compiled


@compiled
def moving_sums(records: Array, length: int, least: float) -> Array:
    """Return the sum over `length` steps up to each, or NaN if any of them is missing.

    Each is a difference of one cumulative sum. A dry window is therefore exactly 0, and
    neighbouring windows that hold the same rain are exactly equal. A value counts as at least
    the `least`.
    """
    sums = np.empty(records.shape)
    cumulative = np.zeros(records.shape[1] + 1)
    for row in range(len(records)):
        n_unbroken, total = 0, 0.0
        for i, value in enumerate(records[row]):
            n_unbroken = 0 if np.isnan(value) else n_unbroken + 1
            total += 0.0 if np.isnan(value) else max(value, least)
            cumulative[i + 1] = total
            is_whole = n_unbroken >= length
            sums[row, i] = total - cumulative[i + 1 - length] if is_whole else np.nan
    return sums
