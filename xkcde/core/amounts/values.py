"""What a value means: missing, dry or wet."""

import warnings

import numpy as np

from xkcde.core.jit import Array, allocating, inner

LOW_CODE = -9.0
HIGH_CODE = 1e19
NOISE_SHARE = 1e-12
# Values this close, in relative terms, are one number that passed through float32.
FLOAT_NOISE = 2.0**-22
# Sums and unit conversions in float32 leave several roundings behind.
TIE = 4 * FLOAT_NOISE


class DataWarning(UserWarning):
    """The data, or what is asked of them, may not be what you think."""


def as_float(values: Array) -> Array:
    """Return the values as native floats of the width that `float_type` gives."""
    return np.asarray(values, float_type(values.dtype))


def float_type(dtype: np.dtype) -> type[np.floating]:
    """Return float32 for float32 input, where it loses nothing, and float64 otherwise."""
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def mask_codes(values: Array) -> Array:
    """Return the values with undecoded missing codes as NaN; the same array if it has none."""
    lowest = np.fmin.reduce(values, axis=None, initial=0)
    highest = np.fmax.reduce(values, axis=None, initial=0)
    if lowest > LOW_CODE and highest < HIGH_CODE:
        return values
    is_code = (values <= LOW_CODE) | (values >= HIGH_CODE)
    named = ", ".join(f"{code:g}" for code in np.unique(values[is_code])[:5])
    warnings.warn(
        f"Read {named} as missing: no precipitation has such a value. "
        "Mask it, or decode the file's fill value, to silence this warning.",
        DataWarning,
        stacklevel=2,
    )
    return np.where(is_code, np.nan, values)


def read_amounts(values: Array) -> Array:
    """Return the values with missing codes as NaN and negative noise as zero."""
    return np.maximum(mask_codes(as_float(values)), 0)


def wet_cutoff(values: Array, threshold: float) -> Array:
    """Return, for each row of values without codes, the amount that wet values exceed."""
    largest = np.fmax.reduce(values, axis=-1, initial=0).astype(np.float64)
    return np.maximum(threshold * (1 + FLOAT_NOISE), NOISE_SHARE * largest)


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


@allocating
def thinned(values: Array, most: int) -> Array:
    """Return evenly spaced order statistics of sorted values; all of them if they are few."""
    kept = np.empty(min(len(values), most))
    for i in range(len(kept)):
        kept[i] = values[int((i + 0.5) * len(values) / len(kept))]
    return kept
