"""How a question is declared, and the arguments with which it is asked."""

import typing
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.answers.request import Request
from xkcde.core.arguments import check_boolean, check_choice, check_count, is_number
from xkcde.core.arrays import Array
from xkcde.core.distribution.evaluation import Points
from xkcde.fits.saved_fit import SavedFit
from xkcde.query.climates import At
from xkcde.query.seeds import Seed, check_seed

Source = xr.DataArray | xr.Dataset
Duration = str | Sequence[str] | None
Basis = Literal["exceedances", "annual"]


@dataclass(frozen=True)
class Arguments:
    """The arguments that verbs share, besides their points and the options of a fit.

    They are checked as far as they can be without a record.
    """

    include_dry: bool = False
    at: At = None
    confidence: float | None = None
    seed: Seed = None
    duration: Duration = None
    basis: Basis = "exceedances"
    sliding: bool = False
    neighbours: int | None = None
    between: tuple[At, At] | None = None  # two climates to compare, in place of `at`

    def __post_init__(self) -> None:
        confidence, duration = self.confidence, self.duration
        check_choice("basis", self.basis, typing.get_args(Basis))
        if confidence is not None and not (is_number(confidence) and 0 < confidence < 1):
            raise ValueError(
                f"confidence={confidence!r} is not valid. Give a probability such as 0.9."
            )
        check_boolean("sliding", self.sliding)
        if self.neighbours is not None:
            check_count("neighbours", self.neighbours)
        check_seed(self.seed)
        if duration is not None and (np.ndim(duration) > 1 or np.size(duration) == 0):
            raise ValueError(f"duration={duration!r} is not valid. Give one, or a flat list.")

    @property
    def climates(self) -> dict[str, At]:
        """The values of the covariate, by the names of their arguments."""
        if self.between:
            return dict(zip(("start", "end"), self.between, strict=True))
        return {} if self.at is None else {"at": self.at}

    def needs_record(self) -> str:
        """Name the argument that cannot do without the record in its order of time, if any."""
        if self.duration is not None:
            return "duration="
        return "" if self.confidence is None else "confidence="


class PointKind(NamedTuple):
    """What a question is asked at, and how a list of such points is labelled."""

    argument: str
    dim: str
    long_name: str
    units: str
    # Returns the values, or raises. Lazy points are checked inside their tasks.
    check: Callable[[Array, Basis], Array] = lambda values, _: values
    may_have_dates: bool = True


@dataclass(frozen=True)
class Question:
    """All that `evaluate` needs in order to answer a question from a record or from a fit."""

    points: PointKind
    # This function gets the `Fits` of some cells or, with neighbours, their `GrowthCurves`. It
    # returns an array by (cell, point), with a further axis for an interval's bounds or `sizes`.
    answer: Callable[[Any, Points, Request], Array]
    name: str
    long_name: str  # `{periods}` stands for "wet periods" or "all periods"
    units: str  # may be `AMOUNT` or `PER_AMOUNT`
    needs_record: Callable[[Arguments], str] = Arguments.needs_record
    check_fit: Callable[[SavedFit], None] = lambda _: None
    takes_covariate: bool = True
    counts_years: bool = False  # whether it is about how often in a year something happens
    sizes: Mapping[str, int] = field(default_factory=dict)  # of any dimension in each answer


def periods_of(include_dry: bool) -> str:
    """Say which periods a result describes."""
    return "all periods" if include_dry else "wet periods"
