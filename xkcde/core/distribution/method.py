"""How to fit."""

from typing import NamedTuple

from xkcde.core.fitting.pareto import TailRule

RULES = ("auto", "bgk", "normal_reference", "loocv")
GIVEN = "given"


class Method(NamedTuple):
    """The options of a fit that every cell shares."""

    kernel: int = 0
    rule: str = "auto"
    threshold: float = 0.0
    power: bool = False
    tail: TailRule | None = None
    borrows: bool = False  # whether groups learn from one another
    follows: bool = False  # whether there is a covariate
    compact: bool = False  # whether a summary stands in for the sample
