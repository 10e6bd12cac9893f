"""Finding the step to which a record was rounded."""

import numpy as np

from xkcde.common.arrays import TIE, Array
from xkcde.common.compiler import in_place, inner, vectorised

# With fewer tied pairs than this for each value, rounding does not mislead any bandwidth rule.
_LEAST_TIED_PAIRS_A_VALUE = 0.1
# This fraction of a step allows for values that were converted and rounded again.
_LATTICE_TOLERANCE = 0.02


@vectorised
def _may_be_rounded(values: Array) -> bool:
    """Tell whether there could be enough tied pairs, were all the ties of one value."""
    tied = 0
    for i in range(len(values) - 1):
        tied += values[i + 1] - values[i] <= TIE * values[i + 1]
    return tied * (tied + 1) / 2 >= _LEAST_TIED_PAIRS_A_VALUE * len(values)


@inner
def _list_distinct(values: Array, levels: Array, counts: Array) -> int:
    """Write the distinct values and how often each occurs, and return their number."""
    last, run, before = np.uint64(0), 0, values[0]
    for value in values:
        # Using the comparison as a number avoids a branch that the processor could not predict.
        is_new = value - before > TIE * value
        last += np.uint64(is_new)
        run, before = run * (not is_new) + 1, value
        levels[last], counts[last] = value, run
    return int(last) + 1


@inner
def _smallest_gap(levels: Array, counts: Array, least_count: float) -> float:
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


@inner
def _lattice_step(levels: Array, counts: Array) -> float:
    if len(levels) < 2:
        return 0.0
    gap = _smallest_gap(levels, counts, 1.0)
    # A short sample may hold no two neighbouring levels, so the step may be a part of the gap.
    for divisor in range(1, 11):
        if _on_lattice(levels, gap / divisor):
            return gap / divisor
    return 0.0


@inner
def lattice_step(values: Array, scratch: Array) -> float:
    """Return the step of which all gaps between sorted values are multiples, or 0.

    `scratch` has two rows, with room for the values in each.
    """
    n_levels = _list_distinct(values, scratch[0], scratch[1])
    return _lattice_step(scratch[0, :n_levels], scratch[1, :n_levels])


@inner
def recording_step(values: Array, scratch: Array) -> float:
    """Do `recording_steps` for one row of sorted values. `scratch` is as in `lattice_step`."""
    n_levels = _list_distinct(values, scratch[0], scratch[1]) if len(values) else 0
    levels, counts = scratch[0, :n_levels], scratch[1, :n_levels]
    pairs = repeated = 0.0
    for count in counts:
        pairs += count * (count - 1) / 2
        if count > 1:
            repeated += count
    if n_levels < 2 or pairs < _LEAST_TIED_PAIRS_A_VALUE * len(values):
        return 0.0
    step = _lattice_step(levels, counts)
    if step:
        return min(step, levels[0]) if n_levels == 2 else step
    # A rounded record may have some infilled values off the lattice. Use the values that repeat.
    gap = _smallest_gap(levels, counts, 2.0)
    return gap if repeated > len(values) / 2 and gap < np.inf else 0.0


def recording_steps(values: Array, counts: Array) -> Array:
    """Return each row's recording step, or 0 where rounding leaves too few ties to matter."""
    steps, has_ties = np.zeros(len(values)), np.empty(len(values), bool)
    _flag_ties(values, counts, has_ties)
    if has_ties.any():
        _find_steps(values, counts, has_ties, np.empty((2, values.shape[1])), steps)
    return steps


@in_place
def _flag_ties(values: Array, counts: Array, has_ties: Array) -> None:
    for row in range(len(values)):
        has_ties[row] = _may_be_rounded(values[row, : counts[row]])


@in_place
def _find_steps(
    values: Array, counts: Array, has_ties: Array, scratch: Array, steps: Array
) -> None:
    for row in range(len(values)):
        if has_ties[row]:
            steps[row] = recording_step(values[row, : counts[row]], scratch)
