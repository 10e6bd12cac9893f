"""From the distribution of one duration's storms to levels and return periods."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from xkcde.core.answers.probabilities import quantiles_at, sf_at
from xkcde.core.arrays import Array, safe_divide
from xkcde.core.distribution.cells import Fits
from xkcde.core.distribution.climate import Climate
from xkcde.core.distribution.evaluation import Points, Request


@dataclass(frozen=True)
class ReturnRequest(Request):
    """The arguments of a question about return periods, in checked form."""

    is_annual: bool = False  # whether return periods are those of annual maxima
    lengths: tuple[int, ...] = ()  # the distinct durations, in steps
    is_sliding: bool = False  # whether a duration may start at any time, and not only with a step
    is_grouped: bool = False  # whether the fit was made by month or season


class Answers(NamedTuple):
    """Answers by (cell, point, bound), and where they lie beyond what the estimate can tell."""

    values: Array
    is_beyond: Array


class Sample(Protocol):
    """The distribution of one duration's rain, in one group of some cells."""

    @property
    def cells(self) -> Any:
        """The counts and the `tail_start`, under their names in `CELL`, by (cell, 1)."""

    def amounts_at(self, points: Points, request: ReturnRequest) -> Array:
        """Return the amounts that a period exceeds with the given probabilities."""

    def exceedances_at(self, points: Points, request: ReturnRequest) -> Answers:
        """Return the probabilities that a period exceeds the given amounts."""


class KernelSample(NamedTuple):
    """A `Sample` that is each cell's own fit."""

    fits: Fits

    @property
    def cells(self) -> Array:
        return self.fits.cells

    def amounts_at(self, points: Points, request: ReturnRequest) -> Array:
        return quantiles_at(self.fits, points, request, from_above=True)

    def exceedances_at(self, points: Points, request: ReturnRequest) -> Answers:
        climate = Climate.of(self.fits, points)
        amounts = points.values if climate is None else climate.to_mean(points.values)
        largest = np.fmax.reduce(self.fits.values, axis=2, initial=0)
        is_beyond = np.isnan(self.cells["tail_start"]) & (amounts > largest * (1 + 1e-6))
        return Answers(sf_at(self.fits, points, request), is_beyond)


# A curve gives a sample's answers as if all its rain were multiplied by some factors, which are by
# (cell, point). A factor of NaN skips its point.
Curve = Callable[[Array], Answers]


def level_curve(sample: Sample, points: Points, request: ReturnRequest) -> Curve:
    """Return the curve of the levels that are exceeded once in the points' years."""
    cells, years = sample.cells, points.values
    if request.is_annual:
        trials = _trials_a_year(cells)
        a_year = -trials * np.expm1(np.log1p(-1 / years) / trials)
    else:
        a_year = 1 / years
    exceedances = np.minimum(a_year / _periods_a_year(cells), 1)
    levels = sample.amounts_at(points._replace(values=exceedances), request)
    has_no_tail = np.isnan(cells["tail_start"]) & (cells["n_wet"] > 0)
    is_beyond = has_no_tail & (years > 1.01 * cells["n_years"])
    return lambda factors: Answers(factors[..., None] * levels, is_beyond)


def period_curve(sample: Sample, points: Points, request: ReturnRequest) -> Curve:
    """Return the curve of the years in which the points' amounts are exceeded once."""
    amounts = np.maximum(points.values, 0)

    def periods(factors: Array) -> Answers:
        exceedances, is_beyond = sample.exceedances_at(
            points._replace(values=amounts / factors), request
        )
        is_impossible = exceedances[..., exceedances.shape[-1] // 2] == 0
        # The upper bound of a probability gives the lower bound of a return period.
        a_year = _periods_a_year(sample.cells)[..., None] * exceedances[..., ::-1]
        with np.errstate(divide="ignore", over="ignore"):
            if request.is_annual:
                trials = _trials_a_year(sample.cells)[..., None]
                a_year = -np.expm1(trials * np.log1p(-np.minimum(a_year / trials, 1)))
            return Answers(1 / abs(a_year), is_beyond | is_impossible)

    return periods


def _periods_a_year(cells: Any) -> Array:
    return safe_divide(cells["n_valid"], cells["n_years"], np.nan)


def _trials_a_year(cells: Any) -> Array:
    """Return the independent chances that a year has to exceed a level: one a period at most."""
    periods = _periods_a_year(cells)
    trials = np.fmin(periods, safe_divide(np.ones(1), cells["regularity"], np.inf))
    return np.where(periods > 0, trials, np.nan)
