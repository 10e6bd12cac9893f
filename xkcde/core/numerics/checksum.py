"""A number for each cell that changes if any of the cell's values does."""

import zlib
from collections.abc import Mapping

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, slabs
from xkcde.core.compiler import in_place

_MULTIPLIER = np.uint32(0x9E3779B1)  # Knuth's, for multiplicative hashing
_MODULUS = 2**24  # single precision holds every smaller whole number


def checksums(variables: Mapping[str, Array], shape: tuple[int, ...]) -> Array:
    """Return the sum of a hash of each value, for variables whose first axes have this shape.

    Values are rounded to single precision first, so saving them in it changes nothing. NaN adds
    nothing, so neither does the padding of a join.
    """
    totals = np.zeros(shape, np.uint32)
    for name, values in variables.items():
        salt = np.uint32(zlib.crc32(name.encode()))
        for rows in slabs(len(totals), values[:1].size):
            own = totals[rows].reshape(-1)
            with np.errstate(over="ignore"):
                rounded = as_contiguous(values[rows], np.float32).reshape(len(own), -1)
            _add_hashes(rounded, rounded.view(np.uint32), salt, own)
    return (totals % _MODULUS).astype(np.int32)


@in_place
def _add_hashes(values: Array, bits: Array, salt: np.uint32, totals: Array) -> None:
    for row in range(len(values)):
        total = totals[row]
        for i in range(values.shape[1]):
            if not np.isnan(values[row, i]):
                mixed = np.uint32(np.uint32(bits[row, i] ^ salt) * _MULTIPLIER)
                total = np.uint32(total + np.uint32(mixed ^ (mixed >> np.uint32(16))))
        totals[row] = total
