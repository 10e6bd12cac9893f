"""Making the estimates of several durations agree: depth rises with duration, and intensity falls.

Each duration is fitted to its own storms, so sampling noise alone could break either rule.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.distribution.evaluation import Points
from xkcde.core.extremes.frequencies import (
    Answers,
    Curve,
    ReturnRequest,
    Sample,
    level_curve,
    period_curve,
)

# A duration is compared with the shorter ones on this ladder, in steps. The ladder is fixed so
# that a level hardly depends on which other durations are asked for with it.
_LADDER = (1, 2, 3, 4, 5, 6, 8, 10, 12, 18, 24, 36, 48, 72, 96, 120, 168, 240, 360, 720)
# Depth grows as a power of duration, usually of 0.2 to 0.6. These limits on that power leave room
# for a desert's lone showers and for the steady rain of whole seasons.
_LEAST_POWER = 0.05
_GREATEST_POWER = 0.99


class Measure(NamedTuple):
    """A kind of answer, and how to pick from two such the one that means more rain, or less."""

    curve_of: Callable[[Sample, Points, ReturnRequest], Curve]
    heavier: np.ufunc
    lighter: np.ufunc


LEVEL = Measure(level_curve, np.fmax, np.fmin)
PERIOD = Measure(period_curve, np.fmin, np.fmax)


def lengths_to_fit(request: ReturnRequest) -> list[int]:
    """Return the durations that the answers rest on, in steps. A 0 stands for the fit itself."""
    shorter = [length for length in _LADDER if length < max(request.lengths, default=0)]
    return sorted({*shorter, *request.lengths}) or [0]


def across_durations(
    measure: Measure, samples: Mapping[int, Sample], points: Points, request: ReturnRequest
) -> Answers:
    """Answer for each point's duration, from the `samples` of one group by their lengths."""
    lengths = np.ones((1, 1)) if points.lengths is None else points.lengths
    curves = {
        max(length, 1): measure.curve_of(sample, points, request)
        for length, sample in samples.items()
    }

    def carried(length: int, factors: Array, where: Array) -> Answers:
        """Return the answers of one duration, with its rain multiplied by the factors."""
        return curves[length](np.where(where, _sliding_factor(length, request) * factors, np.nan))

    # Depth rises: no duration has less rain than a shorter one that has grown at the least power.
    values, is_beyond, is_unknown = np.array(np.nan), np.array(False), np.array(False)
    for length in curves:
        floor = carried(length, (lengths / length) ** _LEAST_POWER, lengths >= length)
        values = measure.heavier(values, floor.values)
        is_beyond = is_beyond | (floor.is_beyond & (lengths == length))
        is_unknown = is_unknown | (np.isnan(floor.values) & (lengths == length)[..., None])

    # Intensity falls: none has more rain than a shorter one that has grown at the greatest power.
    # This need not hold in a group, whose long sums reach back into the months before it.
    if request.is_grouped:
        return Answers(np.where(is_unknown, np.nan, values), is_beyond)
    for length in list(curves)[:-1]:
        growth = (lengths / length) ** _GREATEST_POWER
        ceiling = carried(length, growth, (lengths > length) & (points.values > 0)).values
        is_over = (measure.lighter(values, ceiling) != values) & ~np.isnan(values)
        # Where the ceiling matters, it is first raised to its own floor, as the values were.
        for shorter in [each for each in curves if each < length and is_over.any()]:
            factors = growth * (length / shorter) ** _LEAST_POWER
            ceiling = measure.heavier(ceiling, carried(shorter, factors, is_over.any(-1)).values)
        values = np.where(is_over, measure.lighter(values, ceiling), values)

    # Keep NaN where a duration has no estimate; do not fill it from a shorter one.
    return Answers(np.where(is_unknown, np.nan, values), is_beyond)


def _sliding_factor(length: int, request: ReturnRequest) -> float:
    """Return the wettest depth over so many steps at any start, over that of whole steps.

    This is Weiss's ratio (1964). It gives the factors of Germany's standard DWA-A 531 too.
    """
    return length / (length - 1 / 8) if request.is_sliding else 1.0
