"""One cell's distribution of wet amounts, and the one loop that evaluates those of a block."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xkcde.common.arrays import FLOAT_NOISE, NOISE_FRACTION, Array, as_contiguous, slabs
from xkcde.common.checks import is_number
from xkcde.common.compiler import allocating, in_place, inner
from xkcde.common.numerics import count_up_to, cube_root, raise_to
from xkcde.estimator.cells import (
    FIRST_GROUP,
    OPTIONAL_FIELDS,
    UNDATED,
    Fits,
    TailRule,
    ranks_to_read,
    take,
)
from xkcde.estimator.kernels import Mixture, mixture_density, mixture_inverse, mixture_split

CUBE_ROOT = 1 / 3  # the power for groups that borrow, which has a faster formula
_LEAST_SHAPE = 1e-9  # in absolute value, since the Pareto formulas divide by it

_HALF_MONTH = 0.5
_INTERPOLATED = ["bandwidth", "n_valid", "n_years", *(field.name for field in OPTIONAL_FIELDS)]


class Scale(NamedTuple):
    """The Box–Cox scale on which kernels are placed. A `power` of NaN means no transform."""

    threshold: float
    power: float
    unit: float


class Tail(NamedTuple):
    """A generalised Pareto tail. A cell without one has a tail of no mass, at infinity."""

    start: float
    mass: float
    scale: float
    shape: float


class Estimate(NamedTuple):
    """The distribution of a cell's wet amounts."""

    body: Mixture
    scale: Scale
    tail: Tail


@inner
def to_scale(scale: Scale, amount: float) -> float:
    """Map an amount at or above the threshold to the kernels' scale."""
    threshold, power, unit = scale
    if math.isnan(power):
        return amount
    if power == CUBE_ROOT:
        return 3 * unit * cube_root((amount - threshold) / unit)
    return unit / power * ((amount - threshold) / unit) ** power


@inner
def to_amount(scale: Scale, point: float) -> float:
    """Undo `to_scale`."""
    threshold, power, unit = scale
    if math.isnan(power):
        return point
    if power == CUBE_ROOT:
        return threshold + unit * (point / (3 * unit)) ** 3
    return threshold + unit * (point * power / unit) ** (1 / power)


@inner
def all_to_scale(scale: Scale, values: Array) -> None:
    """Do `to_scale` in place, for amounts above the threshold. It agrees to within rounding."""
    threshold, power, unit = scale
    if math.isnan(power):
        return
    for i in range(len(values)):
        values[i] = (values[i] - threshold) / unit
    raise_to(values, power)
    for i in range(len(values)):
        values[i] *= unit / power


@inner
def count_centres(values: Array, cell: Any) -> int:
    """Return the number of a cell's sorted wet values; 0 if it has no estimate."""
    if math.isnan(cell["bandwidth"]):
        return 0
    return count_up_to(values, np.inf)


@allocating
def wet_values(fits: Fits, row: int, group: int) -> Array:
    """Return a cell's sorted wet values; none if it has no estimate."""
    values = fits.values[row, group]
    return values[: count_centres(values, fits.cells[row, group])]


@inner
def dry_limit(cell: Any, values: Array) -> float:
    """Return the amount up to which a period is dry, as `wet_cutoff` did for the record."""
    largest = values[-1] if len(values) else 0.0
    return max(cell["wet_threshold"] * (1 + FLOAT_NOISE), NOISE_FRACTION * largest)


def centres_of(fits: Fits) -> Array:
    """Return where the kernels lie: at the fits' values, or on the scale of their transform."""
    if np.isnan(fits.cells["power"]).all():
        return fits.values
    centres = fits.values.copy()
    _transform_all(centres, fits.cells)
    return centres


@in_place
def _transform_all(values: Array, cells: Array) -> None:
    for row in range(cells.shape[0]):
        for group in range(cells.shape[1]):
            own, cell = values[row, group], cells[row, group]
            to_centres(own[: count_centres(own, cell)], cell)


@inner
def to_centres(values: Array, cell: Any) -> None:
    """Replace a cell's wet values with the centres of its kernels."""
    scale = Scale(cell["wet_threshold"], cell["power"], cell["power_scale"])
    if math.isnan(scale.power):
        return
    if cell["bandwidth"] > 0:
        all_to_scale(scale, values)
    else:  # the jumps must lie exactly where `to_scale` will put the amounts
        for i in range(len(values)):
            values[i] = to_scale(scale, values[i])
    for i in range(len(values)):
        values[i] = cell["power_shift"] + cell["power_shrink"] * values[i]


@allocating
def build_estimate(centres: Array, cell: Any) -> Estimate:
    """Assemble a cell's estimate. If there are no centres, it must not be evaluated."""
    scale = Scale(cell["wet_threshold"], cell["power"], cell["power_scale"])
    body = Mixture(centres, cell["bandwidth"], cell["kernel_number"], not math.isnan(scale.power))
    return Estimate(body, scale, _tail_of(body, scale, cell))


@inner
def _tail_of(body: Mixture, scale: Scale, cell: Any) -> Tail:
    if len(body.centres) == 0 or math.isnan(cell["tail_start"]):
        return Tail(np.inf, 0.0, np.nan, np.nan)
    mass = mixture_split(body, to_scale(scale, cell["tail_start"]))[1]
    return Tail(cell["tail_start"], mass, cell["tail_scale"], cell["tail_shape"])


@inner
def off_zero(shape: float) -> float:
    """Return a shape that can be divided by. This near to 0, a Pareto tail is the exponential."""
    return _LEAST_SHAPE if abs(shape) < _LEAST_SHAPE else shape


@inner
def tail_above(tail: Tail, amount: float) -> float:
    """Return the probability of exceeding an amount in the tail."""
    shape, excess = off_zero(tail.shape), (amount - tail.start) / tail.scale
    if shape * excess <= -1:
        return 0.0
    return tail.mass * math.exp(-math.log1p(shape * excess) / shape)


@inner
def tail_amount(tail: Tail, above: float) -> float:
    """Return the amount in the tail that is exceeded with the given probability."""
    shape = off_zero(tail.shape)
    growth = math.expm1(-shape * np.log(above / tail.mass))
    return tail.start + tail.scale * growth / shape


@inner
def cdf_and_sf(estimate: Estimate, amount: float) -> tuple[float, float]:
    """Return the CDF and the survival function at an amount."""
    body, scale, tail = estimate
    if amount < scale.threshold:
        return 0.0, 1.0
    if amount > tail.start:
        above = tail_above(tail, amount)
        return 1 - above, above
    return mixture_split(body, to_scale(scale, amount))


@inner
def density(estimate: Estimate, amount: float) -> float:
    """Return the density at an amount; NaN for a step function, which has none."""
    body, scale, tail = estimate
    if body.h == 0:
        return np.nan
    if amount < scale.threshold or amount == np.inf:
        return 0.0
    if amount > tail.start:
        above = tail_above(tail, amount)
        return above / (tail.scale + tail.shape * (amount - tail.start)) if above > 0 else 0.0
    if not body.is_reflected:
        return mixture_density(body, amount)
    if amount == scale.threshold:
        return 0.0
    slope = ((amount - scale.threshold) / scale.unit) ** (scale.power - 1)
    return mixture_density(body, to_scale(scale, amount)) * slope


@inner
def quantile_of(estimate: Estimate, below: float, above: float) -> float:
    """Return the smallest amount with CDF `below` and survival function `above`.

    The two add up to 1. Both are given so that neither tail loses precision.
    """
    body, scale, tail = estimate
    if above < tail.mass:
        return tail_amount(tail, above)
    return to_amount(scale, mixture_inverse(body, below, above, to_scale(scale, scale.threshold)))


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
    """The arguments of a question, besides its points, its climates and the options of a fit."""

    include_dry: bool = False
    confidence: float | None = None
    tail_rule: TailRule | None = None  # for any tail that the answer has to fit

    def __post_init__(self) -> None:
        level = self.confidence
        if level is not None and not (is_number(level) and 0 < level < 1):
            raise ValueError(f"confidence={level!r} is not valid. Give a probability such as 0.9.")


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


def split_by_date(
    fits: Fits, knots: Array | None, dates: Array
) -> Iterator[tuple[slice | Array, Fits, Array]]:
    """Yield columns of the (cell or 1, point) `dates`, with their fits and their months.

    Without `knots`, the dates are month codes and the same fits serve them all. Otherwise both are
    times of year, in months, and each day gets fits of its own.
    """
    if knots is None:
        yield slice(None), fits, dates
        return
    if len(dates) > 1:
        raise ValueError("With group='dayofyear', all cells must share their dates.")
    fits = fits._replace(values=fits.values[..., : ranks_to_read(fits.cells)])
    names = [name for name in _INTERPOLATED if not np.isnan(fits.cells[name]).all()]
    order = np.argsort(dates[0], kind="stable")
    days, firsts = np.unique(dates[0, order], return_index=True)
    for day, columns in zip(days, np.split(order, firsts[1:]), strict=False):
        yield columns, _fits_of_day(fits, names, knots, day), np.full((1, len(columns)), int(day))


def nearest_codes(knots: Array | None, dates: Array) -> Array:
    """Return month codes for dates as `split_by_date` takes them. Days get their half month's."""
    if knots is None:
        return dates
    halves = (np.arange(24) + 0.5) / 2
    nearest = months_apart(knots[:, None], halves).argmin(axis=0)
    return FIRST_GROUP + nearest[(2 * dates).astype(np.int64)]


def over_dates(
    function: Callable[[Fits, Points], Array], fits: Fits, knots: Array | None, points: Points
) -> Array:
    """Return `function(fits, points)`, with the fits of each point's date."""
    if knots is None:
        return function(fits, points)
    out = np.empty((len(fits.cells), 0))
    for columns, own, months in split_by_date(fits, knots, points.months):
        found = function(own, points.select(columns=columns)._replace(months=months))
        if out.size == 0:
            out = np.empty((len(found), points.values.shape[1], *found.shape[2:]))
        out[:, columns] = found
    return out


def _fits_of_day(fits: Fits, names: list[str], knots: Array, day: float) -> Fits:
    """Interpolate the kernels and these fields. If either half month has none, use the nearer."""
    distances = months_apart(knots, day)
    first, second = np.argsort(distances, kind="stable")[:2][[0, -1]]
    near, far = fits.cells[:, first], fits.cells[:, second]
    weight = distances[first] / _HALF_MONTH if distances[second] < _HALF_MONTH else 0.0

    cells = near.copy()
    towards = far["wet_fraction"] - near["wet_fraction"]
    cells["wet_fraction"] += np.where(
        (near["wet_fraction"] > 0) & ~np.isnan(towards), weight * towards, 0
    )
    is_paired = far["n_centres"] == near["n_centres"]
    for name in names:
        move = weight * (far[name] - near[name])
        cells[name] += np.where(is_paired & ~np.isnan(move), move, 0)
    cells["design_effects"] += weight * (far["design_effects"] - near["design_effects"])

    values = np.subtract(fits.values[:, second], fits.values[:, first], dtype=float)
    values[~is_paired] = 0
    values *= weight
    values += fits.values[:, first]
    return Fits(as_contiguous(values[:, None]), as_contiguous(cells[:, None], cells.dtype))


def months_apart(first: Array, second: Array | float) -> Array:
    """Return the distance between times of year, by the shorter way around the year."""
    return abs((first - second + 6) % 12 - 6)
