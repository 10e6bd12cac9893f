"""Quantile mapping of a block of cells, from one fit's distribution to another's.

Each distribution is tabulated at a few knots, on a scale of rarity on which it is nearly straight.
Constants without a source were tuned on climate models and gauges; see the `change` benchmark.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, copied_slabs, float_type
from xkcde.core.compiler import allocating, compiled, inner
from xkcde.core.distribution.cells import Fits, take
from xkcde.core.distribution.estimate import (
    build_estimate,
    cdf_and_sf,
    dry_limit,
    quantile_of,
    wet_values,
)
from xkcde.core.numerics.sorted_arrays import order_statistic, thinned
from xkcde.core.simulation.uniforms import branch, uniform

# So many kernels resolve a CDF to 0.001. Finer detail, at the very top, would be sampling noise.
_CENTRES = 512
_HALVINGS = 5  # of the binary search among the knots
_KNOTS = 2**_HALVINGS + 1
_TRACE_FRACTION = 0.02  # of the mean wet amount. A ratio of smaller amounts says nothing.
_GREATEST_CHANGE_OF_TRACE = 2.0  # where the model had only a trace, as in Cannon and others (2015)
_GREATEST_CHANGE = 5.0  # anywhere else
# To keep the change in the mean, amounts are adjusted by at most this fraction.
_GREATEST_ADJUSTMENT = 0.25
_HEAVY_EXCEEDANCE = 0.01  # rarer amounts are not adjusted, and keep exactly their own change
_MEAN_TOLERANCE = 0.015  # a smaller error in the change of the mean is noise, and is left alone


class Training(NamedTuple):
    """The fits that a mapping is trained on."""

    hist: Fits
    ref: Fits
    own: Fits  # of the amounts that are mapped, if their change is kept; otherwise `hist`
    keeps_change: bool
    factor: float  # from the units of `hist` to those of `ref`


def map_block(
    training: Training,
    amounts: Array,
    clean: Callable[[Array], Array],
    months: Array,
    steps: Array,
    cells: Array,
    key: np.uint64,
) -> Array:
    """Return the amounts (cell, step) as `ref` would have them.

    `clean` masks missing amounts. `steps` and `cells` number them, for the random draws.
    """
    out = np.empty((len(cells), amounts.shape[1]))
    months, steps = as_contiguous(months, np.int64), as_contiguous(steps, np.int64)
    for rows, raw in copied_slabs(np.broadcast_to(amounts, out.shape), float_type(amounts.dtype)):
        out[rows] = np.nan
        at = as_contiguous(np.maximum(clean(raw), 0))
        hist = take(training.hist, rows)
        own = take(training.own, rows) if training.keeps_change else hist
        part = training._replace(hist=hist, ref=take(training.ref, rows), own=own)
        _map_rows(part, at, months, steps, as_contiguous(cells[rows], np.int64), key, out[rows])
    return out


@compiled
def _map_rows(
    training: Training,
    amounts: Array,
    months: Array,
    steps: Array,
    cells: Array,
    key: np.uint64,
    out: Array,
) -> None:
    hist, ref, own, keeps_change, factor = training
    for group in range(hist.cells.shape[1]):
        dry, wet = np.empty(len(months), np.uint32), np.empty(len(months), np.uint32)
        held, last_bits = months[:0], 0
        for row in range(len(cells)):
            bits = hist.cells[row, group]["month_bits"] & ref.cells[row, group]["month_bits"]
            if bits != last_bits:
                held, last_bits = np.flatnonzero((bits >> months) & 1), bits
            ranked, observed = wet_values(own, row, group), wet_values(ref, row, group)
            hist_wet = hist.cells[row, group]["wet_fraction"]
            ref_wet = ref.cells[row, group]["wet_fraction"]
            own_wet = own.cells[row, group]["wet_fraction"]
            has_model = hist_wet >= 0 if keeps_change else len(ranked) > 0
            if not has_model or (len(observed) == 0 and ref_wet != 0):
                continue
            series, adjusted = amounts[row], out[row]
            cutoff = dry_limit(own.cells[row, group], ranked) if len(ranked) else np.inf
            # Listing dry and wet steps apart avoids a branch that the processor could not predict.
            n_dry = n_wet = 0
            for i in held:
                dry[n_dry] = wet[n_wet] = i
                n_dry, n_wet = n_dry + (series[i] <= cutoff), n_wet + (series[i] > cutoff)
                adjusted[i] = 0 * series[i]
            if ref_wet == 0:
                continue

            targets, target_rarities = _tabulate(ref, row, group, 1.0, not keeps_change)
            if n_wet:
                fraction = min(ref_wet / own_wet, 1.0)
                knots, rarities = _tabulate(own, row, group, fraction, not keeps_change)
                mapped = np.empty(_KNOTS)
                for knot in range(_KNOTS):
                    mapped[knot] = _interpolate(target_rarities, targets, rarities[knot])
                if keeps_change:
                    _apply_change(training, row, group, knots, rarities, mapped)
                for knot in range(_KNOTS):
                    # The kernels' mass at the threshold would turn wet periods dry.
                    mapped[knot] = max(mapped[knot], observed[0])
                least = knots[0] if ref_wet < own_wet else 0.0
                beyond = mapped[-1] / knots[-1] if keeps_change else factor
                for i in wet[:n_wet]:
                    excess = max(series[i] - knots[-1], 0.0)
                    amount = _interpolate(knots, mapped, series[i]) + beyond * excess
                    adjusted[i] = amount * (series[i] >= least)
            stream = branch(key, cells[row])
            for i in dry[: n_dry if ref_wet > own_wet else 0]:
                # A dry period takes a random rank among the dry ones. It stays dry at a rank where
                # `hist` is wet, since drying there is the model's change.
                above = own_wet + (1 - own_wet) * uniform(stream, steps[i])
                amount = max(_interpolate(target_rarities, targets, _rarity(above)), observed[0])
                adjusted[i] = amount * (hist_wet <= above < ref_wet)


@allocating
def _apply_change(
    training: Training, row: int, group: int, knots: Array, rarities: Array, mapped: Array
) -> None:
    """Multiply each mapped amount by the model's change at its rank, and keep them in order.

    Ranks weigh differently in the mean of `ref` and in the model's. So that its change in the mean
    is kept too, all but heavy rain then gets one more factor, as in Pierce and others (2015).
    """
    hist, ref, own, _, _ = training
    before, tapers, exceedances = np.zeros(_KNOTS), np.empty(_KNOTS), np.empty(_KNOTS)
    if len(wet_values(hist, row, group)):
        amounts, hist_rarities = _tabulate(hist, row, group, 1.0, False)
        for knot, rarity in enumerate(rarities):
            before[knot] = _interpolate(hist_rarities, amounts, rarity) * (
                rarity >= hist_rarities[0]
            )
    trace = _TRACE_FRACTION * wet_values(own, row, group).mean()
    added, adjustable = -_mean_turned_dry(training, row, group), 0.0
    for knot in range(_KNOTS):
        exceedances[knot] = rarities[knot] ** 4
    for knot in range(_KNOTS):
        change = max(knots[knot], trace) / max(before[knot], trace)
        change = min(
            change, _GREATEST_CHANGE if before[knot] > trace else _GREATEST_CHANGE_OF_TRACE
        )
        weight = (exceedances[max(knot - 1, 0)] - exceedances[min(knot + 1, _KNOTS - 1)]) / 2
        weight += exceedances[knot] * (knot == _KNOTS - 1)
        tapers[knot] = min(max(np.log10(exceedances[knot] / _HEAVY_EXCEEDANCE), 0.0), 1.0)
        added += weight * mapped[knot] * (change - 1)
        mapped[knot] *= change
        adjustable += weight * mapped[knot] * tapers[knot]
    change = min(_mean(own, row, group) / _mean(hist, row, group), _GREATEST_CHANGE)
    observed = _mean(ref, row, group)
    miss = change - 1 - added / observed
    lacking = math.copysign(max(abs(miss) - _MEAN_TOLERANCE, 0.0), miss) * observed
    adjustment = (
        min(max(lacking / adjustable, -_GREATEST_ADJUSTMENT), _GREATEST_ADJUSTMENT)
        if adjustable > 0
        else 0.0
    )
    for knot in range(_KNOTS):
        mapped[knot] *= 1 + adjustment * tapers[knot]
        mapped[knot] = max(mapped[knot], mapped[max(knot - 1, 0)])


@allocating
def _mean_turned_dry(training: Training, row: int, group: int) -> float:
    """Return the part of the mean of `ref` at the ranks where the model has turned dry."""
    observed, wet = (
        wet_values(training.ref, row, group),
        training.ref.cells[row, group]["wet_fraction"],
    )
    first = min(training.own.cells[row, group]["wet_fraction"] / wet, 1.0)
    last = min(training.hist.cells[row, group]["wet_fraction"] / wet, 1.0)
    n = len(observed)
    return wet * observed[round(n - n * last) : round(n - n * first)].sum() / n


@allocating
def _mean(fits: Fits, row: int, group: int) -> float:
    values = wet_values(fits, row, group)
    return fits.cells[row, group]["wet_fraction"] * values.mean() if len(values) else 0.0


@inner
def _rarity(above: float) -> float:
    """Put an exceedance probability on a scale that rises with the amount, roughly as it does."""
    return -math.sqrt(math.sqrt(above))


@allocating
def _tabulate(
    fits: Fits, row: int, group: int, fraction: float, smooths: bool
) -> tuple[Array, Array]:
    """Return knots across the top `fraction` of a cell's wet amounts, and their rarities.

    Unless it `smooths`, they are read off the empirical CDF.
    """
    values, cell = wet_values(fits, row, group), fits.cells[row, group]
    amounts, rarities = np.empty(_KNOTS), np.empty(_KNOTS)
    first, last = _rarity(fraction), _rarity(min(0.5 / min(len(values), _CENTRES), fraction))
    for i in range(_KNOTS):
        above = (first + (last - first) * (i / (_KNOTS - 1)) ** 1.25) ** 4
        amounts[i], rarities[i] = order_statistic(values, 1 - above), above
    if smooths:
        _smooth_table(thinned(values, _CENTRES), cell, fraction, amounts, rarities)
    for i in range(_KNOTS):
        rarities[i] = _rarity(cell["wet_fraction"] * rarities[i])
    return amounts, rarities


@allocating
def _smooth_table(
    values: Array, cell: Any, fraction: float, amounts: Array, exceedances: Array
) -> None:
    """Move each knot to a recorded amount nearby, and give it the estimate's exceedance there."""
    estimate = build_estimate(values, cell)
    amounts[0], exceedances[0] = quantile_of(estimate, 1 - fraction, fraction), fraction
    for i in range(1, _KNOTS):
        rank = min(int((1 - exceedances[i]) * len(values)), len(values) - 1)
        amounts[i] = max(values[rank], amounts[i - 1])
        exceedances[i] = min(cdf_and_sf(estimate, amounts[i])[1], exceedances[i - 1])


@inner
def _interpolate(xs: Array, ys: Array, x: float) -> float:
    """Interpolate linearly, and hold the end values beyond the ends."""
    left = np.uint64(0)
    for halving in range(_HALVINGS):
        half = _KNOTS // 2 >> halving
        left += np.uint64(half * (xs[left + np.uint64(half)] <= x))
    right = left + np.uint64(1)
    fraction = min(max(x - xs[left], 0.0) / (xs[right] - xs[left] + 1e-300), 1.0)
    return ys[left] + fraction * (ys[right] - ys[left])
