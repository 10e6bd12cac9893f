"""Evaluating a block of fits at points.

`points` is (cell, point), or one row that all cells share. `months` is alike. Each point takes
the fit that holds for its month, and gets NaN if none does.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, slabs
from xkcde.core.compiler import compiled
from xkcde.core.distribution.cells import Fits, holds_for, take
from xkcde.core.distribution.estimate import build_estimate, density, inverse, split, wet_values
from xkcde.core.numerics.sorted_arrays import count_up_to

CDF, SF, PDF, STAIRCASE = range(4)


class Points(NamedTuple):
    """Where fits are evaluated. Each array is (cell, point), or one row that all cells share."""

    values: Array
    months: Array
    at: tuple[Array, ...] = ()  # the covariate, in each climate that is asked about

    def select(self, rows: slice = slice(None), columns: slice | Array = slice(None)) -> "Points":
        """Return some of the points of some cells."""
        arrays = (self.values, self.months, *self.at)
        values, months, *at = ((a if len(a) == 1 else a[rows])[:, columns] for a in arrays)
        return Points(values, months, tuple(at))


def evaluate(
    function: Callable[..., None],
    fits: Fits,
    points: Array,
    months: Array,
    *options: Any,
    per_point: tuple[int, ...] = (),
) -> Array:
    """Run a compiled function of (fits, points, months, *options, out) over a block."""
    n_cells, n_groups, n_values = fits.values.shape
    out = np.full((n_cells, points.shape[1], *per_point), np.nan)
    for rows in slabs(n_cells, max(n_groups * n_values, points.shape[1])):
        at, of = (each if len(each) == 1 else each[rows] for each in (points, months))
        function(
            take(fits, rows), as_contiguous(at), as_contiguous(of, np.int64), *options, out[rows]
        )
    return out


def evaluate_points(
    function: Callable[..., None], include_dry: bool, fits: Fits, points: Points
) -> Array:
    """Do `evaluate` for a function that knows no covariate."""
    return evaluate(function, fits, points.values, points.months, include_dry)


@compiled
def probabilities(
    fits: Fits, amounts: Array, months: Array, kind: int, include_dry: bool, out: Array
) -> None:
    """Write the `CDF`, `SF`, `PDF` or `STAIRCASE` at each amount."""
    for row, group in np.ndindex(fits.cells.shape):
        values, cell = wet_values(fits, row, group), fits.cells[row, group]
        wet = cell["wet_fraction"] if include_dry else 1.0
        if len(values) == 0 and wet != 0:
            continue
        estimate = build_estimate(values, cell)
        at, of = amounts[row % len(amounts)], months[row % len(months)]
        for i, amount in enumerate(at):
            if not holds_for(cell, of[i]) or math.isnan(amount):
                continue
            if amount < 0 or wet == 0:
                out[row, i] = amount < 0 if kind == SF else kind != PDF and amount >= 0
            elif kind == PDF:
                out[row, i] = wet * density(estimate, amount)
            elif kind == STAIRCASE:
                out[row, i] = (1 - wet) + wet * (count_up_to(values, amount) / len(values))
            else:
                below, above = split(estimate, amount)
                out[row, i] = wet * above if kind == SF else (1 - wet) + wet * below


@compiled
def quantiles(
    fits: Fits, levels: Array, months: Array, from_above: bool, include_dry: bool, out: Array
) -> None:
    """Write the amount at each level of the CDF or, `from_above`, of the survival function."""
    for row, group in np.ndindex(fits.cells.shape):
        values, cell = wet_values(fits, row, group), fits.cells[row, group]
        wet = cell["wet_fraction"] if include_dry else 1.0
        if len(values) == 0 and wet != 0:
            continue
        estimate = build_estimate(values, cell)
        at, of = levels[row % len(levels)], months[row % len(months)]
        for i, level in enumerate(at):
            if not holds_for(cell, of[i]) or not 0 <= level <= 1:
                continue
            below, above = (1 - level, level) if from_above else (level, 1 - level)
            if wet < 1 and below <= 1 - wet:
                out[row, i] = 0
            else:
                out[row, i] = inverse(estimate, (below - (1 - wet)) / wet, above / wet)
