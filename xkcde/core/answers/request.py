"""What the core is told of a question, besides the fits and the points."""

from typing import NamedTuple

from xkcde.core.series.dated_records import Series


class Request(NamedTuple):
    """The arguments of a question, in checked form."""

    include_dry: bool = False
    confidence: float | None = None
    is_annual: bool = False  # whether return periods are those of annual maxima
    lengths: tuple[int, ...] = ()  # the distinct durations, in steps
    is_sliding: bool = False  # whether a duration may start at any time, and not only with a step
    is_grouped: bool = False  # whether the fit was made by month or season
    series: Series | None = None  # the cells' records, if the question needs them
