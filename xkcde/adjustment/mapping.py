"""Quantile mapping of a block of cells, from one fit's distribution to another's.

Each distribution is tabulated at a few knots, on a scale of rarity on which it is nearly straight.
Constants without a source were tuned on climate models and gauges; see the `adjustment` benchmark.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from xkcde.common.arrays import (
    TIE,
    Array,
    as_contiguous,
    copied_slabs,
    float_type,
    safe_divide,
)
from xkcde.common.checks import warn_of_cells
from xkcde.common.compiler import allocating, compiled, inner
from xkcde.common.numerics import branch, count_up_to, order_statistic, thinned, uniform
from xkcde.estimator.cells import UNDATED, Fits, take
from xkcde.estimator.estimate import (
    build_estimate,
    cdf_and_sf,
    dry_limit,
    quantile_of,
    to_centres,
    wet_values,
)

_CENTRES = 512  # so many kernels resolve a smoothed CDF to 0.001
_HALVINGS = 5  # of the binary search among the knots
_KNOTS = 2**_HALVINGS + 1
_TRACE_FRACTION = 0.02  # of the mean wet amount. A ratio of smaller amounts says nothing.
_GREATEST_CHANGE_OF_TRACE = 2.0  # where the model had only a trace, as in Cannon and others (2015)
_GREATEST_CHANGE = 4.0  # anywhere else
# So many of a group's heaviest storms share one change, unless they are over this share of all.
_N_STORMS, _STORM_FRACTION = 30, 0.2
_FLOOR_FRACTION = 0.1  # a least value that fills so much of a record stands for dry
# To keep the change in the mean, amounts are adjusted by at most this fraction.
_GREATEST_ADJUSTMENT = 0.25
_GREATEST_FOR_THE_YEAR = 0.12  # what the year's change gains by this, each season's loses
_HEAVY_EXCEEDANCE = 0.01  # rarer amounts are not adjusted, and keep exactly their own change
_MEAN_TOLERANCE = 0.015  # a smaller error in the change of the mean is noise, and is left alone


class Training(NamedTuple):
    """The fits that a mapping is trained on."""

    hist: Fits
    ref: Fits
    own: Fits  # of the amounts that are mapped, if their change is kept; otherwise `hist`
    keeps_change: bool
    smooths: bool  # whether ranks are those of the kernel estimate, and not the samples' own
    factor: float  # from the units of `hist` to those of `ref`
    for_the_year: Array = np.ones(0)  # each cell's factor that keeps the whole year's change


class _Table(NamedTuple):
    """A distribution at its knots."""

    amounts: Array
    rarities: Array


class _Draws(NamedTuple):
    """One cell's stream of random numbers, and the position in it of each step."""

    stream: np.uint64
    steps: Array


class Part(NamedTuple):
    """One window of years, and the weight that each of its groups has at the steps near it."""

    training: Training
    columns: Array
    months: Array  # the codes of those steps
    weights: Array  # (group, column)


def map_block(
    parts: Sequence[Part],
    amounts: Array,
    clean: Callable[[Array], Array],
    steps: Array,
    cells: Array,
    key: np.uint64,
) -> Array:
    """Return the amounts (cell, step) as `ref` would have them: a blend of the mappings nearby.

    `clean` masks missing amounts. `steps` and `cells` number them, for the random draws.
    """
    out = np.empty((len(cells), amounts.shape[1]))
    steps = as_contiguous(steps, np.int64)
    for rows, raw in copied_slabs(np.broadcast_to(amounts, out.shape), float_type(amounts.dtype)):
        at, numbers = as_contiguous(np.maximum(clean(raw), 0)), as_contiguous(cells[rows], np.int64)
        sums, wet_weights, all_weights = totals = np.zeros((3, *at.shape))
        for training, columns, months, weights in parts:
            hist, ref, own = (take(fits, rows) for fits in training[:3])
            own_rows = training._replace(hist=hist, ref=ref, own=own)
            own_rows = own_rows._replace(for_the_year=_to_keep_the_year(own_rows))
            _map_rows(own_rows, at, columns, months, weights, steps, numbers, key, totals)
        # The greater weight decides whether a step is wet, since a blend with 0 would always be.
        mapped = np.where(2 * wet_weights >= all_weights, safe_divide(sums, wet_weights), 0)
        out[rows] = np.where(all_weights > 0.499, mapped, np.nan)
    return out


def _to_keep_the_year(training: Training) -> Array:
    """Return each cell's factor by which the year, and not only each group, keeps its change.

    The two differ where `ref` and `hist` have their rain in different seasons.
    """
    if not training.keeps_change or training.hist.cells.shape[1] == 1:
        return np.ones(len(training.hist.cells))
    hist, ref, own = (
        fits.cells["wet_fraction"]
        * safe_divide(fits.values.sum(axis=2, where=fits.values > 0), fits.cells["n_centres"])
        for fits in training[:3]
    )
    weights = np.where((hist > 0) & ~np.isnan(ref + own), training.hist.cells["n_valid"], 0)
    changes = np.minimum(safe_divide(own, hist), _GREATEST_CHANGE)
    before, after, observed, adjusted = (
        np.nansum(weights * each, axis=1) for each in (hist, hist * changes, ref, ref * changes)
    )
    factors = safe_divide(after * observed, before * adjusted, 1)
    allowed = factors.clip(1 - _GREATEST_FOR_THE_YEAR, 1 + _GREATEST_FOR_THE_YEAR)
    warn_of_cells(
        abs(factors - allowed) > 3 * _MEAN_TOLERANCE,
        "In {cells} the model's seasons are so far off that their change and the year's cannot "
        "both be kept, so the result lies between. For the year's alone, pass group=None.",
    )
    return allowed


@compiled
def _map_rows(
    training: Training,
    amounts: Array,
    columns: Array,
    months: Array,
    weights: Array,
    steps: Array,
    cells: Array,
    key: np.uint64,
    totals: Array,
) -> None:
    """Add each group's weighted amounts, its weight where they are wet, and its weight."""
    hist, ref = training.hist, training.ref
    mapped = np.empty(amounts.shape[1])
    for group in range(hist.cells.shape[1]):
        places, held, last_bits = columns[:0], columns[:0], 0
        for row in range(len(cells)):
            bits = hist.cells[row, group]["month_bits"] & ref.cells[row, group]["month_bits"]
            if bits != last_bits:
                in_season = ((bits | 1 << UNDATED) >> months) & 1  # as in `holds_for`
                places = np.flatnonzero(in_season * weights[group])
                held, last_bits = columns[places], bits
            if not (_is_fitted(hist, row, group) and _is_fitted(ref, row, group)):
                continue
            draws = _Draws(branch(key, cells[row]), steps)
            _map_group(training, row, group, held, amounts[row], draws, mapped)
            for place, i in zip(places, held):  # noqa: B905
                if not math.isnan(mapped[i]):
                    totals[0, row, i] += weights[group, place] * mapped[i]
                    totals[1, row, i] += weights[group, place] * (mapped[i] > 0)
                    totals[2, row, i] += weights[group, place]


@allocating
def _map_group(
    training: Training, row: int, group: int, held: Array, series: Array, draws: _Draws, out: Array
) -> None:
    """Map the steps that one group of one cell holds for."""
    hist, ref, own = training.hist, training.ref, training.own
    cutoff = dry_limit(own.cells[row, group], wet_values(own, row, group))
    # Listing dry and wet steps apart avoids a branch that the processor could not predict.
    dry, wet = np.empty(len(held), np.uint32), np.empty(len(held), np.uint32)
    n_dry = n_wet = 0
    for i in held:
        dry[n_dry] = wet[n_wet] = i
        n_dry, n_wet = n_dry + (series[i] <= cutoff), n_wet + (series[i] > cutoff)
        out[i] = 0 * series[i]
    # Where the model was never wet, nothing is known of its bias in rain.
    if len(wet_values(hist, row, group)) == 0:
        for i in wet[:n_wet]:
            out[i] = series[i] * training.factor
    if len(wet_values(ref, row, group)) == 0:
        return
    if n_wet and len(wet_values(own, row, group)):
        _map_wet(training, row, group, wet[:n_wet], series, draws, out)
    _map_dry(training, row, group, dry[:n_dry], draws, out)


@allocating
def _is_fitted(fits: Fits, row: int, group: int) -> bool:
    return len(wet_values(fits, row, group)) > 0 or fits.cells[row, group]["wet_fraction"] == 0


@allocating
def _map_wet(
    training: Training, row: int, group: int, wet: Array, series: Array, draws: _Draws, out: Array
) -> None:
    hist, ref, own, keeps_change, smooths, factor, _ = training
    targets = _tabulate(ref, row, group, 1.0, smooths)
    ref_wet, own_wet = ref.cells[row, group]["wet_fraction"], own.cells[row, group]["wet_fraction"]
    floor = ref.cells[row, group]["wet_threshold"]
    own_floor = own.cells[row, group]["wet_threshold"]
    table = _tabulate(own, row, group, min(ref_wet / own_wet, 1.0), smooths)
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
    slope = 0.0 if keeps_change else factor
    values, trace = wet_values(own, row, group), _floor_of(own.cells[row, group], series, wet)
    for i in wet:
        amount = _interpolate(knots, mapped, series[i])
        amount = _continued(amount, series[i], knots[0], knots[-1], floor, own_floor, slope)
        out[i] = amount if series[i] >= least else 0.0
        # Equal values get random ranks, if they are so many that they hold a knot.
        first, last = _run_of(knots, series[i], series[i])
        if last > first or series[i] == trace:
            start, stop = _run_of(values, series[i], series[i])
            if series[i] == trace:
                first, last = 0, _KNOTS
                start, stop = _run_of(values, 0.0, trace + _TRACE_FRACTION * values.mean())
            rank = start + (stop - start) * uniform(draws.stream, draws.steps[i])
            rarity = _rarity(own_wet * (1 - rank / len(values)))
            amount = _interpolate(table.rarities, mapped, rarity)
            is_dry = least > 0 and rarity < table.rarities[0] and stop > start + 1
            out[i] = 0.0 if is_dry else min(max(amount, mapped[first]), mapped[last - 1])


@inner
def _run_of(ordered: Array, low: float, high: float) -> tuple[int, int]:
    """Return where the sorted values from `low` to `high` start and stop."""
    return count_up_to(ordered, np.nextafter(low, 0.0)), count_up_to(ordered, high)


@inner
def _floor_of(cell: Any, series: Array, wet: Array) -> float:
    """Return the trace that a record has in place of dry, if borrowing has blurred its ties."""
    if cell["wet_fraction"] < 1 or math.isnan(cell["borrowing_gain"]):
        return np.nan
    least, count = np.inf, 0
    for i in wet:
        count = 1 if series[i] < least else count + (series[i] == least)
        least = min(least, series[i])
    return least if count > max(_FLOOR_FRACTION * len(wet), 2) else np.nan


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


@allocating
def _map_dry(
    training: Training, row: int, group: int, dry: Array, draws: _Draws, out: Array
) -> None:
    """Give each dry period a random rank among the dry ones, and the amount that `ref` has there.

    It stays dry at a rank where `hist` is wet, since drying there is the model's change.
    """
    hist_wet = training.hist.cells[row, group]["wet_fraction"]
    ref_wet = training.ref.cells[row, group]["wet_fraction"]
    own_wet = training.own.cells[row, group]["wet_fraction"]
    if not ref_wet > own_wet:
        return
    targets = _tabulate(training.ref, row, group, 1.0, training.smooths)
    for i in dry:
        above = own_wet + (1 - own_wet) * uniform(draws.stream, draws.steps[i])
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
    hist, ref, own = training.hist, training.ref, training.own
    knots, rarities = table
    before, tapers, exceedances = np.zeros(_KNOTS), np.empty(_KNOTS), np.empty(_KNOTS)
    if len(wet_values(hist, row, group)):
        modelled = _tabulate(hist, row, group, 1.0, False)
        for knot, rarity in enumerate(rarities):
            if rarity >= modelled.rarities[0]:
                before[knot] = _amount_at(modelled, rarity)
    trace = _TRACE_FRACTION * wet_values(own, row, group).mean()
    # The heaviest days share the change of their mean, since a ratio of single storms is noise.
    cell = own.cells[row, group]
    n_storms = cell["n_wet"] * np.fmax(cell["borrowing_gain"], 1.0)
    heavy = cell["wet_fraction"] * min(_N_STORMS / n_storms, _STORM_FRACTION)
    storms, storms_before = (
        _mean_above(own, row, group, heavy),
        _mean_above(hist, row, group, heavy),
    )
    added, adjustable = -_mean_turned_dry(training, row, group), 0.0
    for knot in range(_KNOTS):
        exceedances[knot] = rarities[knot] ** 4
    for knot in range(_KNOTS):
        now, then = (
            (storms, storms_before) if exceedances[knot] < heavy else (knots[knot], before[knot])
        )
        change = max(now, trace) / max(then, trace)
        change = min(change, _GREATEST_CHANGE if then > trace else _GREATEST_CHANGE_OF_TRACE)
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
    # The year's factor moves heavy rain too, unless it is as small as noise.
    year = training.for_the_year[row]
    of_noise = min(max(year, 1 - _MEAN_TOLERANCE), 1 + _MEAN_TOLERANCE)
    lacking += change * (of_noise - 1) * observed
    adjustment = lacking / adjustable if adjustable > 0 else 0.0
    adjustment = min(max(adjustment, -_GREATEST_ADJUSTMENT), _GREATEST_ADJUSTMENT)
    for knot in range(_KNOTS):
        mapped[knot] *= (1 + adjustment * tapers[knot]) * year / of_noise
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
def _mean_above(fits: Fits, row: int, group: int, above: float) -> float:
    """Return the geometric mean of the wettest periods, which no single storm sways."""
    values = wet_values(fits, row, group)
    if len(values) == 0:
        return 0.0
    count = round(len(values) * min(above / fits.cells[row, group]["wet_fraction"], 1.0))
    return math.exp(np.log(values[len(values) - max(count, 1) :]).mean())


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
    count = min(len(values), _CENTRES) if smooths else len(values)
    # Groups that borrow keep too few quantiles to reach their heaviest storms, which come from
    # three groups. An exponential tail goes on to those.
    rarest, scale = 0.5 / count, 0.0
    if cell["borrowing_gain"] >= 1 and not smooths:
        count = max(count, 3 * int(cell["n_wet"]))
        scale = (order_statistic(values, 0.98) - order_statistic(values, 0.9)) / math.log(5)
    first, last = _rarity(fraction), _rarity(min(0.5 / count, fraction))
    for i in range(_KNOTS):
        above = (first + (last - first) * (i / (_KNOTS - 1)) ** 1.25) ** 4
        amounts[i], rarities[i] = order_statistic(values, 1 - above), above
        amounts[i] += scale * max(math.log(rarest / above), 0.0)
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
