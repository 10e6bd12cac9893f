"""From the distribution of one duration's storms to levels and return periods."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from xkcde.core.answers.intervals import with_bounds
from xkcde.core.answers.probabilities import largest_amounts, quantiles_at, sf_at
from xkcde.core.arrays import Array, safe_divide
from xkcde.core.distribution.cells import Fits
from xkcde.core.distribution.evaluation import Points, Request
from xkcde.core.fitting.pareto import allowance


@dataclass(frozen=True)
class ReturnRequest(Request):
    """The arguments of a question about return periods, in checked form."""

    is_annual: bool = False  # whether return periods are those of annual maxima
    lengths: tuple[int, ...] = ()  # the distinct durations, in steps
    is_sliding: bool = False  # whether a duration may start at any time, and not only with a step
    is_grouped: bool = False  # whether the fit was made by month or season
    takes_maxima: bool = False  # whether a year has one storm, since a flood may last for months
    is_mean: bool = False  # whether the record is averaged over a duration, as a river's flow is
    wants_tail: bool = True  # false if the kernels alone were asked for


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
