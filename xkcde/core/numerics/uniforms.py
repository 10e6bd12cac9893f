"""Random numbers as a pure function of their position, so chunks and retries cannot change them.

Each stream is a SplitMix64 sequence (Steele, Lea and Flood, 2014), whose n-th number can be had
without the ones before it.
"""

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import compiled, inner

LARGEST_UNIFORM = 1 - 2.0**-53
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inner
def branch(stream: np.uint64, position: int) -> np.uint64:
    """Return the 64 random bits at a position of a stream, which also name a new stream."""
    bits = stream + (np.uint64(position) + np.uint64(1)) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inner
def uniform(stream: np.uint64, position: int) -> float:
    """Return the number in (0, 1) at a position of a stream."""
    return (np.int64(branch(stream, position) >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def independent_uniforms(
    key: np.uint64, cells: Array, realizations: Array, draws: Array, out: Array
) -> None:
    """Fill (cell, realization, draw) with the numbers that belong to those positions."""
    for row in range(len(cells)):
        for r in range(len(realizations)):
            stream = branch(branch(key, cells[row]), realizations[r])
            series = out[row, r]
            for i in range(len(draws)):
                series[i] = uniform(stream, draws[i])
