"""Quantile mapping of a block of cells, from one fit's distribution to another's.

Each distribution is tabulated at a few knots, on a scale of rarity on which it is nearly straight.
Constants without a source were tuned on climate models and gauges; see the `change` benchmark.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from xkcde.common.arrays import (
    TIE,
    Array,
    as_contiguous,
    copied_slabs,
    float_type,
    safe_divide,
    slabs,
)
from xkcde.common.compiler import allocating, compiled, inner
from xkcde.common.numerics import branch, order_statistic, thinned, uniform
from xkcde.estimator.cells import Fits, take
from xkcde.estimator.estimate import (
    build_estimate,
    cdf_and_sf,
    dry_limit,
    quantile_of,
    to_centres,
    wet_values,
)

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


class _Table(NamedTuple):
    """A distribution at its knots."""

    amounts: Array
    rarities: Array


def yearly_changes(training: Training) -> tuple[Array, Array]:
    """Return each cell's ratio of mean amounts in the model, and after mapping each group apart."""
    hist, ref, own = (_group_means(fits) for fits in training[:3])
    weights = np.where(np.isnan(hist + ref + own), 0, training.hist.cells["n_valid"])
    changes = np.minimum(safe_divide(own, hist, 1), _GREATEST_CHANGE)
    before, after, observed, adjusted = (
        np.nansum(weights * each, axis=1) for each in (hist, own, ref, ref * changes)
    )
    return safe_divide(after, before, 1), safe_divide(adjusted, observed, 1)


def _group_means(fits: Fits) -> Array:
    sums = np.empty(fits.cells.shape)
    for rows in slabs(len(sums), math.prod(fits.values.shape[1:])):
        values = fits.values[rows]
        sums[rows] = values.sum(axis=2, where=values > 0)
    return fits.cells["wet_fraction"] * safe_divide(sums, fits.cells["n_centres"])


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
    hist, ref, own, _, _ = training
    dry, wet = np.empty(len(months), np.uint32), np.empty(len(months), np.uint32)
    for group in range(hist.cells.shape[1]):
        held, last_bits = months[:0], 0
        for row in range(len(cells)):
            bits = hist.cells[row, group]["month_bits"] & ref.cells[row, group]["month_bits"]
            if bits != last_bits:
                held, last_bits = np.flatnonzero((bits >> months) & 1), bits
            if not (_is_fitted(hist, row, group) and _is_fitted(ref, row, group)):
                continue
            series, adjusted = amounts[row], out[row]
            cutoff = dry_limit(own.cells[row, group], wet_values(own, row, group))
            # Listing dry and wet steps apart avoids a branch that the processor could not predict.
            n_dry = n_wet = 0
            for i in held:
                dry[n_dry] = wet[n_wet] = i
                n_dry, n_wet = n_dry + (series[i] <= cutoff), n_wet + (series[i] > cutoff)
                adjusted[i] = 0 * series[i]
            # Where the model was never wet, nothing is known of its bias in rain.
            if len(wet_values(hist, row, group)) == 0:
                for i in wet[:n_wet]:
                    adjusted[i] = series[i] * training.factor
            if len(wet_values(ref, row, group)) == 0:
                continue
            targets = _tabulate(ref, row, group, 1.0, not training.keeps_change)
            if n_wet and len(wet_values(own, row, group)):
                _map_wet(training, row, group, targets, wet[:n_wet], series, adjusted)
            _map_dry(
                training, row, group, targets, dry[:n_dry], branch(key, cells[row]), steps, adjusted
            )


@allocating
def _is_fitted(fits: Fits, row: int, group: int) -> bool:
    return len(wet_values(fits, row, group)) > 0 or fits.cells[row, group]["wet_fraction"] == 0


@allocating
def _map_wet(
    training: Training, row: int, group: int, targets: _Table, wet: Array, series: Array, out: Array
) -> None:
    hist, ref, own, keeps_change, factor = training
    ref_wet, own_wet = ref.cells[row, group]["wet_fraction"], own.cells[row, group]["wet_fraction"]
    floor = ref.cells[row, group]["wet_threshold"]
    own_floor = own.cells[row, group]["wet_threshold"]
    table = _tabulate(own, row, group, min(ref_wet / own_wet, 1.0), not keeps_change)
    knots, mapped = table.amounts, np.empty(_KNOTS)
    for knot, rarity in enumerate(table.rarities):
        mapped[knot] = _amount_at(targets, rarity)
    if keeps_change:
        _apply_change(training, row, group, table, targets, mapped)
    else:  # a model's record may be longer than the observed, and so reach further at both ends
        bottom = _amount_at(table, targets.rarities[0])
        top = _amount_at(table, targets.rarities[-1])
        for knot in range(_KNOTS):
            mapped[knot] = _continued(
                mapped[knot], knots[knot], bottom, top, floor, own_floor, factor
            )
    for knot in range(_KNOTS):
        mapped[knot] = max(mapped[knot], floor * (1 + TIE))
    # The lightest amounts turn dry only as far as the model was too often wet.
    least = knots[0] if ref_wet < min(own_wet, hist.cells[row, group]["wet_fraction"]) else 0.0
    slope = mapped[-1] / knots[-1] if keeps_change else factor
    for i in wet:
        amount = _interpolate(knots, mapped, series[i])
        amount = _continued(amount, series[i], knots[0], knots[-1], floor, own_floor, slope)
        out[i] = amount if series[i] >= least else 0.0


@inner
def _continued(
    mapped: float,
    amount: float,
    bottom: float,
    top: float,
    floor: float,
    own_floor: float,
    slope: float,
) -> float:
    """Carry on a mapping that is level outside `bottom` to `top`.

    Below, it falls in a straight line to where the thresholds meet. Above, it rises with a `slope`.
    """
    fraction = min((amount - own_floor + 1e-300) / (bottom - own_floor + 1e-300), 1.0)
    return floor + (mapped - floor) * fraction + slope * max(amount - top, 0.0)


@inner
def _map_dry(
    training: Training,
    row: int,
    group: int,
    targets: _Table,
    dry: Array,
    stream: np.uint64,
    steps: Array,
    out: Array,
) -> None:
    """Give each dry period a random rank among the dry ones, and the amount that `ref` has there.

    It stays dry at a rank where `hist` is wet, since drying there is the model's change.
    """
    hist_wet = training.hist.cells[row, group]["wet_fraction"]
    ref_wet = training.ref.cells[row, group]["wet_fraction"]
    own_wet = training.own.cells[row, group]["wet_fraction"]
    if not ref_wet > own_wet:
        return
    for i in dry:
        above = own_wet + (1 - own_wet) * uniform(stream, steps[i])
        if hist_wet <= above < ref_wet:
            out[i] = _amount_at(targets, _rarity(above))


@inner
def _amount_at(table: _Table, rarity: float) -> float:
    return _interpolate(table.rarities, table.amounts, rarity)


@allocating
def _apply_change(
    training: Training, row: int, group: int, table: _Table, targets: _Table, mapped: Array
) -> None:
    """Multiply each mapped amount by the model's change at its rank, and keep them in order.

    Ranks weigh differently in the mean of `ref` and in the model's. So that its change in the mean
    is kept too, all but heavy rain then gets one more factor, as in Pierce and others (2015).
    """
    hist, ref, own, _, _ = training
    knots, rarities = table
    before, tapers, exceedances = np.zeros(_KNOTS), np.empty(_KNOTS), np.empty(_KNOTS)
    if len(wet_values(hist, row, group)):
        modelled = _tabulate(hist, row, group, 1.0, False)
        for knot, rarity in enumerate(rarities):
            # Beyond the top of `ref`, the correction at its top holds.
            if rarity >= modelled.rarities[0]:
                before[knot] = _amount_at(modelled, min(rarity, targets.rarities[-1]))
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
        if knot == _KNOTS - 1:
            weight += exceedances[knot]
        tapers[knot] = min(max(np.log10(exceedances[knot] / _HEAVY_EXCEEDANCE), 0.0), 1.0)
        added += weight * mapped[knot] * (change - 1)
        mapped[knot] *= change
        adjustable += weight * mapped[knot] * tapers[knot]
    added += _mean_turned_wet(training, row, group) * mapped[0] / knots[0]
    change = min(_mean(own, row, group) / _mean(hist, row, group), _GREATEST_CHANGE)
    observed = _mean(ref, row, group)
    miss = change - 1 - added / observed
    lacking = math.copysign(max(abs(miss) - _MEAN_TOLERANCE, 0.0), miss) * observed
    adjustment = lacking / adjustable if adjustable > 0 else 0.0
    adjustment = min(max(adjustment, -_GREATEST_ADJUSTMENT), _GREATEST_ADJUSTMENT)
    for knot in range(_KNOTS):
        mapped[knot] *= 1 + adjustment * tapers[knot]
        mapped[knot] = max(mapped[knot], mapped[max(knot - 1, 0)])


@allocating
def _mean_turned_wet(training: Training, row: int, group: int) -> float:
    """Return the part of the model's own mean that stays wet at the ranks where `ref` is dry."""
    values = wet_values(training.own, row, group)
    wet = training.own.cells[row, group]["wet_fraction"]
    ref_wet = training.ref.cells[row, group]["wet_fraction"]
    if not training.hist.cells[row, group]["wet_fraction"] <= ref_wet < wet:
        return 0.0
    return wet * values[: round(len(values) * (1 - ref_wet / wet))].sum() / len(values)


@allocating
def _mean_turned_dry(training: Training, row: int, group: int) -> float:
    """Return the part of the mean of `ref` at the ranks where the model has turned dry."""
    observed = wet_values(training.ref, row, group)
    wet = training.ref.cells[row, group]["wet_fraction"]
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
def _tabulate(fits: Fits, row: int, group: int, fraction: float, smooths: bool) -> _Table:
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
    return _Table(amounts, rarities)


@allocating
def _smooth_table(
    values: Array, cell: Any, fraction: float, amounts: Array, exceedances: Array
) -> None:
    """Move each knot to a recorded amount nearby, and give it the estimate's exceedance there."""
    centres = values.copy()
    to_centres(centres, cell)
    estimate = build_estimate(centres, cell)
    lightest = 1 - 0.5 / len(values)  # the plotting position of the smallest value
    amounts[0] = (
        values[0] if fraction >= lightest else quantile_of(estimate, 1 - fraction, fraction)
    )
    exceedances[0] = min(fraction, lightest)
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
