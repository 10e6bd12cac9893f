"""How a question is declared, and the arguments with which it is asked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arguments import is_number
from xkcde.core.arrays import Array
from xkcde.fits.outline import Outline
from xkcde.records.time.steps import describe_step

Source = xr.DataArray | xr.Dataset
At = float | list[float] | xr.DataArray | None


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The arguments that verbs share, besides their points and the options of a fit.

    They are checked as far as they can be without a record.
    """

    include_dry: bool = False
    at: At = None
    confidence: float | None = None
    between: tuple[At, At] | None = None  # two climates to compare, in place of `at`

    def __post_init__(self) -> None:
        confidence = self.confidence
        if confidence is not None and not (is_number(confidence) and 0 < confidence < 1):
            raise ValueError(
                f"confidence={confidence!r} is not valid. Give a probability such as 0.9."
            )

    @property
    def climates(self) -> dict[str, At]:
        """The values of the covariate, by the names of their arguments."""
        if self.between:
            return dict(zip(("start", "end"), self.between, strict=True))
        return {} if self.at is None else {"at": self.at}

    @property
    def compares_years(self) -> bool:
        """Whether an interval needs the record. That of a ratio comes from the slopes' errors."""
        return self.confidence is not None and not self.between


class PointKind(NamedTuple):
    """What a question is asked at, and how a list of such points is labelled."""

    argument: str
    dim: str
    long_name: str
    units: str
    # Returns the values, or raises. Lazy points are checked inside their tasks.
    check: Callable[[Array], Array] = np.asarray


@dataclass(frozen=True)
class Question:
    """All that `evaluate` needs in order to answer a question from a record or from a fit."""

    points: PointKind
    # This function gets the `Fits` of some cells, their `Points` and a `request`. It returns an
    # array by (cell, point), with a further axis for an interval's bounds or for `sizes`.
    answer: Callable[..., Array]
    name: str
    long_name: str  # `{periods}` stands for "wet periods" or "all periods"
    units: str  # may be `AMOUNT` or `PER_AMOUNT`
    check_fit: Callable[[Outline], None] | None = None
    takes_covariate: bool = True
    sizes: Mapping[str, int] = field(default_factory=dict)  # of any dimension in each answer


def periods_of(include_dry: bool, fit: Outline) -> str:
    """Say which periods a result describes, and how long each is."""
    periods = "all periods" if include_dry else "wet periods"
    has_one_step = len(fit.steps) == 1 and fit.steps[0] and "spi_scale" not in fit.dataset.attrs
    return f"{periods} of {describe_step(fit.steps[0])}" if has_one_step else periods
