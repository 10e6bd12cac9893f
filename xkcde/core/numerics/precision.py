"""Telling real differences between amounts from floating-point noise."""

import numpy as np

from xkcde.core.arrays import Array

# A value under this fraction of its record's largest is a zero that arithmetic has displaced.
NOISE_FRACTION = 1e-12
# Values this close, in relative terms, are one number that passed through float32.
FLOAT_NOISE = 2.0**-22
# Values this close are tied, since sums and unit conversions in float32 round several times.
TIE = 4 * FLOAT_NOISE
# No rain is this light in any units, and arithmetic on less would underflow.
_LEAST_AMOUNT = 1e-100


def wet_cutoff(values: Array, threshold: float | Array) -> Array:
    """Return, for each row of cleaned values, the amount that its wet values exceed."""
    largest = np.fmax.reduce(values, axis=-1, initial=0).astype(np.float64)
    least = np.maximum(threshold * (1 + FLOAT_NOISE), _LEAST_AMOUNT)
    return np.maximum(least, NOISE_FRACTION * largest)
