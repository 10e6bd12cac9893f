"""From the storms of each duration to levels and periods that agree between durations.

Depth must rise with the duration, and intensity fall. Each duration is fitted to its own storms,
so sampling noise alone could break either rule.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from xkcde.common.arrays import Array, safe_divide
from xkcde.distribution.formulas import largest_amounts, quantiles_at, sf_at
from xkcde.distribution.intervals import with_bounds
from xkcde.estimator.cells import Fits
from xkcde.estimator.estimate import Points, Request
from xkcde.estimator.pareto import allowance

# A duration is compared with the shorter ones on this ladder, in steps. The ladder is fixed so
# that a level hardly depends on which other durations are asked for with it.
_LADDER = (1, 2, 3, 4, 5, 6, 8, 10, 12, 18, 24, 36, 48, 72, 96, 120, 168, 240, 360, 720)
# Depth grows as a power of duration, usually of 0.2 to 0.6. These limits on that power leave room
# for a desert's lone showers and for the steady rain of whole seasons.
_LEAST_POWER = 0.05
_GREATEST_POWER = 0.99
# Durations are compared for storms that come at most so often in a year. Lesser ones are not
# comparable, since a year has room for many short storms and for few long ones.
_MOST_A_YEAR = 5


@dataclass(frozen=True)
class ReturnRequest(Request):
    """The arguments of a question about return periods."""

    is_annual: bool = False  # whether return periods are those of annual maxima
    duration: Any = None  # as it was given
    is_sliding: bool = False  # whether a duration may start at any time, and not only with a step
    neighbours: int = 0
    wants_tail: bool = True  # false if the kernels alone were asked for
    # The rest are set once the fit is known.
    lengths: tuple[int, ...] = ()  # the distinct durations, in steps
    is_grouped: bool = False  # whether the fit was made by month or season
    takes_maxima: bool = False  # whether a year has one storm, since a flood may last for months
    is_mean: bool = False  # whether the record is averaged over a duration, as a river's flow is


class Sample(Protocol):
    """The distribution of one duration's rain, in one group of some cells.

    Its answers are by (cell, point, bound), and their estimates have the tail's `allowance`.
    """

    @property
    def cells(self) -> Any:
        """The counts and the `tail_start`, under their names in `CELL`, by (cell, 1)."""

    def amounts_at(self, points: Points, request: Request) -> Array:
        """Return the amounts that a period exceeds with the given probabilities."""

    def exceedances_at(self, points: Points, request: Request) -> Array:
        """Return the probabilities that a period exceeds the given amounts."""

    def largest_amounts(self, points: Points) -> Array:
        """Return the largest amount that each cell has had, in the points' climates."""


class KernelSample(NamedTuple):
    """A `Sample` that is each cell's own fit."""

    fits: Fits

    @property
    def cells(self) -> Array:
        return self.fits.cells

    def amounts_at(self, points: Points, request: Request) -> Array:
        return self._with_allowance(quantiles_at, points, request, from_above=True)

    def exceedances_at(self, points: Points, request: Request) -> Array:
        return self._with_allowance(sf_at, points, request)

    def largest_amounts(self, points: Points) -> Array:
        return largest_amounts(self.fits, points)

    def _with_allowance(self, answer: Any, points: Points, request: Request, **how: Any) -> Array:
        """An interval is of the true value, so only the estimate gets the allowance."""
        cells = self.cells.copy()
        cells["tail_shape"] += allowance(cells)
        allowed = self.fits._replace(cells=cells)
        estimate = answer(allowed, points, replace(request, confidence=None), **how)
        if request.confidence is None:
            return estimate
        bounds = answer(self.fits, points, request, **how)
        return with_bounds(bounds[..., 0], estimate[..., 0], bounds[..., 2])


def levels_of(sample: Sample, points: Points, request: ReturnRequest) -> Array:
    """Return the levels that are exceeded once in the points' years."""
    a_year = 1 / points.values
    if request.is_annual:
        trials = _trials_a_year(sample.cells)
        a_year = -trials * np.expm1(np.log1p(-a_year) / trials)
    exceedances = np.minimum(a_year / _periods_a_year(sample.cells), 1)
    return sample.amounts_at(points._replace(values=exceedances), request)


def periods_of(sample: Sample, points: Points, request: ReturnRequest) -> Array:
    """Return the years in which the points' amounts are exceeded once."""
    exceedances = sample.exceedances_at(points, request)
    # The upper bound of a probability gives the lower bound of a return period.
    a_year = _periods_a_year(sample.cells)[..., None] * exceedances[..., ::-1]
    with np.errstate(divide="ignore", over="ignore"):
        if request.is_annual:
            trials = _trials_a_year(sample.cells)[..., None]
            a_year = -np.expm1(trials * np.log1p(-np.minimum(a_year / trials, 1)))
        return 1 / abs(a_year)


def _periods_a_year(cells: Any) -> Array:
    return safe_divide(cells["n_valid"], cells["n_years"], np.nan)


def _trials_a_year(cells: Any) -> Array:
    """Return the independent chances that a year has to exceed a level: one a period at most."""
    periods = _periods_a_year(cells)
    trials = np.fmin(periods, safe_divide(np.ones(1), cells["regularity"], np.inf))
    return np.where(periods > 0, trials, np.nan)


def lengths_to_fit(request: ReturnRequest) -> list[int]:
    """Return the durations that the answers rest on, in steps. A 0 stands for the fit itself."""
    shorter = [length for length in _LADDER if length < max(request.lengths, default=0)]
    return sorted({*shorter, *request.lengths}) or [0]


def levels_over(
    length: int, samples: Mapping[int, Sample], points: Points, request: ReturnRequest
) -> Array:
    """Return the levels of one duration, from the `samples` of one group by their lengths."""

    def levels_at(points: Points, other: int) -> Array:
        return levels_of(samples[other], points, request) * _sliding_factor(other, request)

    if length <= 1:
        return levels_at(points, length)
    shortest = _shortest_period(request)
    compared = points._replace(values=np.maximum(points.values, shortest))
    own = functools.cache(functools.partial(levels_at, compared))
    others = [each for each in samples if each <= length]
    levels = _agreed(lambda other, factor: own(other) * factor, others, np.fmax, np.fmin, request)
    is_common = (points.values < shortest)[..., None]
    if is_common.any():
        levels = np.where(is_common, np.minimum(levels_at(points, length), levels), levels)
    return levels


def periods_over(
    length: int, samples: Mapping[int, Sample], points: Points, request: ReturnRequest
) -> Array:
    """Undo `levels_over`."""

    def periods_at(points: Points, other: int, factor: float) -> Array:
        amounts = np.maximum(points.values, 0) / (factor * _sliding_factor(other, request))
        return periods_of(samples[other], points._replace(values=amounts), request)

    periods = periods_at(points, length, 1.0)
    if length <= 1:
        return periods
    shortest = _shortest_period(request)
    climates = points.select(columns=slice(None) if points.at else slice(1))
    at_shortest = climates._replace(values=np.full((1, climates.values.shape[1]), shortest))
    least = levels_over(length, samples, at_shortest, request)
    is_rare = points.values[..., None] >= least[..., ::-1]
    periods = np.minimum(periods, shortest)

    # Only the few rare amounts need the other durations, so each cell's are gathered first.
    n_rare = is_rare.any(axis=2).sum(axis=1).max(initial=0)
    columns = np.argsort(~is_rare.any(axis=2), axis=1, kind="stable")[:, :n_rare]
    rare = functools.partial(periods_at, points.gather(columns))
    others = [each for each in samples if each <= length]
    if n_rare:
        agreed = np.full(periods.shape, np.nan)
        found = _agreed(rare, others, np.fmin, np.fmax, request)
        np.put_along_axis(agreed, columns[..., None], np.maximum(found, shortest), axis=1)
        periods = np.where(is_rare, agreed, periods)
    return periods


def _agreed(
    answer: Callable[[int, float], Array],
    lengths: list[int],
    heavier: np.ufunc,
    lighter: np.ufunc,
    request: ReturnRequest,
) -> Array:
    """Return the answers of the last of some durations, made to agree with the shorter ones.

    `answer(length, factor)` is that of one duration, with all its rain multiplied by the factor.
    `heavier` picks from two answers the one that means more rain, and `lighter` the other.
    """
    *shorter, length = lengths
    own = answer(length, 1.0)
    # Depth rises: no duration has less rain than a shorter one that has grown at the least power.
    values = own
    for other in shorter:
        values = heavier(values, answer(other, (length / other) ** _LEAST_POWER))

    # Intensity falls: none has more rain than a shorter one that has grown at the greatest power.
    # This need not hold in a group, whose long sums reach back into the months before it.
    if not request.is_grouped:
        power = 1 if request.is_mean else _GREATEST_POWER  # a lake's level hardly falls in a week
        for position, other in enumerate(shorter):
            growth = (length / other) ** power
            ceiling = answer(other, growth)
            for below in shorter[:position]:  # the ceiling is first raised to its own floor
                if np.array_equal(lighter(values, ceiling), values, equal_nan=True):
                    break
                ceiling = heavier(ceiling, answer(below, growth * (other / below) ** _LEAST_POWER))
            values = lighter(values, ceiling)
    return np.where(np.isnan(own), np.nan, values)  # a shorter duration never fills a missing one


def _shortest_period(request: ReturnRequest) -> float:
    return -1 / np.expm1(-_MOST_A_YEAR) if request.is_annual else 1 / _MOST_A_YEAR


def _sliding_factor(length: int, request: ReturnRequest) -> float:
    """Return the wettest depth over so many steps at any start, over that of whole steps.

    This is Weiss's ratio (1964). It gives the factors of Germany's standard DWA-A 531 too.
    """
    n_steps = max(length, 1)
    return n_steps / (n_steps - 1 / 8) if request.is_sliding else 1.0
