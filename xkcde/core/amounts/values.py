"""What a value means: missing, dry or wet."""

import inspect
import warnings

import numpy as np

from xkcde.core.jit import Array, allocating, inner

NOISE_SHARE = 1e-12
# No rain is this light in any units, and arithmetic on less would underflow.
_LEAST_AMOUNT = 1e-100
# Values this close, in relative terms, are one number that passed through float32.
FLOAT_NOISE = 2.0**-22
# Sums and unit conversions in float32 leave several roundings behind.
TIE = 4 * FLOAT_NOISE


class DataWarning(UserWarning):
    """The data, or what is asked of them, may not be what you think.

    Examples
    --------
    >>> import warnings
    >>> import xkcde
    >>> with warnings.catch_warnings(action="error", category=xkcde.DataWarning):
    ...     fit = xkcde.synthetic.crete().kcde.fit()  # any doubt would now stop the program
    """


def warn(message: str) -> None:
    """Issue a message, unless it is empty, from the nearest caller outside this package."""
    if not message:
        return
    frame, level = inspect.currentframe(), 1
    inside = ("xkcde.", "xarray.", "contextlib", "functools")
    while frame and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def as_float(values: Array) -> Array:
    """Return the values as native floats of the width that `float_type` gives."""
    return np.asarray(values, float_type(values.dtype))


def float_type(dtype: np.dtype) -> type[np.floating]:
    """Return float32 for float32 input, where it loses nothing, and float64 otherwise."""
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def wet_cutoff(values: Array, threshold: float | Array) -> Array:
    """Return, for each row of values without codes, the amount that wet values exceed."""
    largest = np.fmax.reduce(values, axis=-1, initial=0).astype(np.float64)
    return np.maximum(
        np.maximum(threshold * (1 + FLOAT_NOISE), _LEAST_AMOUNT), NOISE_SHARE * largest
    )


@inner
def cube_root(amount: float) -> float:
    """Do `np.cbrt` of an amount of 0 or more, several times as fast."""
    if not 1e-200 < amount < 1e200:
        return np.cbrt(amount)
    # A third of the bits is a third of the exponent, and within 4%. Halley's method does the rest.
    root = np.int64(np.float64(amount).view(np.int64) // 3 + 0x2A9F7893782DA1CE).view(np.float64)
    for _ in range(2):
        cube = root * root * root
        root *= (cube + 2 * amount) / (2 * cube + amount)
    return float(root)


@inner
def count_up_to(ordered: Array, limit: float) -> int:
    """Count the sorted values that are at most `limit`. NaN sorts last and is never counted."""
    base, size = 0, len(ordered)
    while size > 1:
        half = size >> 1
        # No branch here: the processor could not predict it.
        base += half * (ordered[np.uint64(base + half - 1)] <= limit)
        size -= half
    return base + (size == 1 and ordered[np.uint64(base)] <= limit)


@inner
def count_up_to_each(ordered: Array, a: float, b: float, c: float) -> tuple[int, int, int]:
    """Do `count_up_to` for three limits in the time of one, for the searches wait on memory."""
    i = j = k = 0
    size = len(ordered)
    while size > 0:
        half = max(size >> 1, 1)
        i += half * (ordered[np.uint64(i + half - 1)] <= a)
        j += half * (ordered[np.uint64(j + half - 1)] <= b)
        k += half * (ordered[np.uint64(k + half - 1)] <= c)
        size -= half
    return i, j, k


@inner
def end_of_ties(ordered: Array, start: int) -> int:
    """Return where the run of equal values that begins at `start` stops."""
    stop = start + 1
    while stop < len(ordered) and ordered[stop] - ordered[stop - 1] <= TIE * ordered[stop]:
        stop += 1
    return stop


@inner
def order_statistic(ordered: Array, level: float) -> float:
    """Return a quantile of sorted values, on straight lines between the middles of their steps."""
    rank = min(max(level * len(ordered) - 0.5, 0.0), len(ordered) - 1.0)
    left = int(rank)
    right = min(left + 1, len(ordered) - 1)
    return ordered[left] + (rank - left) * (ordered[right] - ordered[left])


@allocating
def thinned(values: Array, most: int) -> Array:
    """Return evenly spaced order statistics of sorted values; all of them if they are few."""
    kept = np.empty(min(len(values), most))
    for i in range(len(kept)):
        kept[i] = values[int((i + 0.5) * len(values) / len(kept))]
    return kept
