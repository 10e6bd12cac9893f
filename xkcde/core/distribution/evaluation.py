"""The one loop over cells and groups. Each question gives only its formula for one of them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, slabs
from xkcde.core.compiler import in_place, inner
from xkcde.core.distribution.cells import UNDATED, Fits, TailRule, take
from xkcde.core.distribution.estimate import Estimate, build_estimate, centres_of, count_centres


class Points(NamedTuple):
    """Where fits are evaluated. Each array is (cell, point), or one row that all cells share."""

    values: Array
    months: Array  # the code that picks each point's group
    at: tuple[Array, ...] = ()  # the covariate, in each climate that is asked about
    lengths: Array | None = None  # the steps in each point's duration

    def select(self, rows: slice = slice(None), columns: slice | Array = slice(None)) -> "Points":
        """Return some of the points of some cells."""

        def part(array: Array) -> Array:
            return (array if len(array) == 1 else array[rows])[:, columns]

        lengths = None if self.lengths is None else part(self.lengths)
        return Points(part(self.values), part(self.months), tuple(map(part, self.at)), lengths)

    def gather(self, columns: Array) -> "Points":
        """Return other points for each cell, from (cell, point) positions among these."""

        def part(array: Array) -> Array:
            return np.take_along_axis(array, columns, axis=1)

        return Points(part(self.values), part(self.months), tuple(map(part, self.at)))


@dataclass(frozen=True)
class Request:
    """The arguments of a question, in checked form."""

    include_dry: bool = False
    confidence: float | None = None
    tail_rule: TailRule | None = None  # for any tail that the answer has to fit


class Cell(NamedTuple):
    """One cell and group, as a formula gets it."""

    fields: Any  # its `CELL` record
    values: Array  # the sorted amounts that its kernels are centred on; none if it is never wet
    estimate: Estimate
    include_dry: bool
    wet: float  # the probability that a period is wet, which is 1 among wet periods


# A formula takes a `Cell`, that cell's row of points, the positions of the points that its group
# holds for, the row to write answers in, and any options of its own.
Formula = Callable[..., None]


def run_formula(
    formula: Formula,
    fits: Fits,
    points: Array,
    months: Array,
    include_dry: bool,
    *options: Any,
    per_point: tuple[int, ...] = (),
) -> Array:
    """Return a formula's answers by (cell, point). They are NaN where no fit holds."""
    n_cells, n_groups, n_values = fits.values.shape
    out = np.full((n_cells, points.shape[1], *per_point), np.nan)

    for rows in slabs(n_cells, max(n_groups * n_values, points.shape[1])):
        values, codes, *_ = Points(points, months).select(rows)
        values, codes = as_contiguous(values), as_contiguous(codes, np.int64)
        over_cells(formula, take(fits, rows), values, codes, include_dry, out[rows], options)
    return out


def over_cells(
    formula: Formula,
    fits: Fits,
    points: Array,
    months: Array,
    include_dry: bool,
    out: Array,
    options: tuple[Any, ...],
) -> None:
    """Run a formula for each cell and group of one slab. The arrays must be contiguous."""
    positions = np.empty(months.shape[1], np.int64)
    loop = _loop_around(formula)
    loop(fits, centres_of(fits), points, months, positions, bool(include_dry), out, options)


@functools.cache
def _loop_around(formula: Formula) -> Callable[..., None]:
    """Compile the loop around a formula. numba could not cache one that took it as an argument."""

    def loop(
        fits: Fits,
        centres: Array,
        points: Array,
        months: Array,
        positions: Array,
        include_dry: bool,
        out: Array,
        options: Any,
    ) -> None:
        for row in range(fits.cells.shape[0]):
            for group in range(fits.cells.shape[1]):
                fields, values = fits.cells[row, group], fits.values[row, group]
                n_centres = count_centres(values, fields)
                wet = fields["wet_fraction"] if include_dry else 1.0
                n_held = _list_held(fields["month_bits"], months[row % len(months)], positions)
                if n_held and (n_centres or wet == 0):
                    estimate = build_estimate(centres[row, group, :n_centres], fields)
                    cell = Cell(fields, values[:n_centres], estimate, include_dry, wet)
                    formula(cell, points[row % len(points)], positions[:n_held], out[row], *options)

    loop.__qualname__ = f"loop_of_{formula.__name__}"  # this names its cache file
    return in_place(loop)


@inner
def _list_held(month_bits: int, months: Array, positions: Array) -> int:
    """List the points that a fit holds for, as `holds_for` finds them, and return their number."""
    count = 0
    for i in range(len(months)):
        positions[count] = i
        count += ((month_bits | 1 << UNDATED) >> months[i]) & 1
    return count
