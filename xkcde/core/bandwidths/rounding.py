"""Finding the step to which a record was rounded."""

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import allocating, compiled, inner, vectorised
from xkcde.core.numerics.precision import TIE
from xkcde.core.numerics.sorted_arrays import end_of_ties

# With fewer tied pairs than this for each value, rounding does not mislead any bandwidth rule.
_LEAST_TIED_PAIRS_A_VALUE = 0.1
_LATTICE_TOLERANCE = (
    0.02  # of a step, which allows for values that were converted and rounded again
)


@vectorised
def _tied_neighbours(values: Array) -> int:
    count = 0
    for i in range(len(values) - 1):
        count += values[i + 1] - values[i] <= TIE * values[i + 1]
    return count


@allocating
def _distinct(values: Array) -> tuple[Array, Array]:
    levels = np.empty(len(values))
    counts = np.empty(len(values))
    start = found = 0
    while start < len(values):
        stop = end_of_ties(values, start)
        levels[found], counts[found] = values[start], stop - start
        start, found = stop, found + 1
    return levels[:found], counts[:found]


@inner
def _smallest_gap(levels: Array, counts: Array, least_count: int) -> float:
    """Return the smallest gap between levels that occur at least so often.

    Of gaps that are nearly equal, the lowest is taken, since it has the least float noise.
    """
    smallest, previous = np.inf, -np.inf
    for i in range(len(levels)):
        if counts[i] >= least_count:
            if levels[i] - previous < 0.9 * smallest:
                smallest = levels[i] - previous
            previous = levels[i]
    return smallest


@inner
def _on_lattice(levels: Array, step: float) -> bool:
    for i in range(len(levels) - 1):
        steps = (levels[i + 1] - levels[i]) / step
        noise = TIE * levels[i + 1] / step
        if abs(steps - np.rint(steps)) > _LATTICE_TOLERANCE + noise * (1 + steps):
            return False
    return True


@allocating
def lattice_step(values: Array) -> float:
    """Return the step of which all gaps between sorted values are multiples, or 0."""
    levels, counts = _distinct(values)
    gap = _smallest_gap(levels, counts, 1)
    # A short sample may hold no two neighbouring levels, so the step may be a part of the gap.
    for divisor in range(1, 11 if len(levels) > 1 else 0):
        if _on_lattice(levels, gap / divisor):
            return gap / divisor
    return 0.0


@allocating
def recording_step(values: Array) -> float:
    """Do `recording_steps` for one row of sorted values."""
    tied = _tied_neighbours(values)
    if tied * (tied + 1) / 2 < _LEAST_TIED_PAIRS_A_VALUE * len(values):
        return 0.0
    levels, counts = _distinct(values)
    pairs = repeated = 0.0
    for count in counts:
        pairs += count * (count - 1) / 2
        repeated += count * (count > 1)
    if len(levels) < 2 or pairs < _LEAST_TIED_PAIRS_A_VALUE * len(values):
        return 0.0
    step = lattice_step(levels)
    if step:
        return min(step, levels[0]) if len(levels) == 2 else step
    # A rounded record may have some infilled values off the lattice. Use the values that repeat.
    gap = _smallest_gap(levels, counts, 2)
    return gap if repeated > len(values) / 2 and gap < np.inf else 0.0


@compiled
def recording_steps(values: Array, counts: Array) -> Array:
    """Return each row's recording step, or 0 where rounding leaves too few ties to matter."""
    steps = np.zeros(len(values))
    for row in range(len(values)):
        steps[row] = recording_step(values[row, : counts[row]])
    return steps
