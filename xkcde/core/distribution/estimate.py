"""One cell's distribution of wet amounts: a kernel body, with any transform and tail."""

import math
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.compiler import allocating, in_place, inner
from xkcde.core.distribution.cells import Fits
from xkcde.core.distribution.mixture import Mixture, mixture_density, mixture_inverse, mixture_split
from xkcde.core.numerics.elementary import cube_root, raise_to
from xkcde.core.numerics.precision import FLOAT_NOISE, NOISE_FRACTION
from xkcde.core.numerics.sorted_arrays import count_up_to

CUBE_ROOT = 1 / 3  # the power for groups that borrow, which has a faster formula
_LEAST_SHAPE = 1e-9  # in absolute value, since the Pareto formulas divide by it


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
