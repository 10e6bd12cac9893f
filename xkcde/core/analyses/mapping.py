"""Quantile mapping of a block of cells, from one fit's distribution to another's."""

import math
from collections.abc import Callable

import numpy as np

from xkcde.core.amounts.values import float_type, thinned
from xkcde.core.distribution.cells import Fits, take
from xkcde.core.distribution.estimate import build_estimate, dry_limit, inverse, split, wet_values
from xkcde.core.jit import Array, allocating, compiled, copied_slabs, inner, plain
from xkcde.core.simulation.uniforms import branch, uniform

# These resolve each CDF to 0.001. Finer detail, at the very top, would be sampling noise.
_CENTRES = 512
_HALVINGS = 5
_KNOTS = 2**_HALVINGS + 1


def map_block(
    hist: Fits,
    ref: Fits,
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
    months, steps = plain(months, np.int64), plain(steps, np.int64)
    for rows, raw in copied_slabs(np.broadcast_to(amounts, out.shape), float_type(amounts.dtype)):
        out[rows] = np.nan
        at = plain(np.maximum(clean(raw), 0))
        numbers = plain(cells[rows], np.int64)
        _map_rows(take(hist, rows), take(ref, rows), at, months, steps, numbers, key, out[rows])
    return out


@compiled
def _map_rows(
    hist: Fits,
    ref: Fits,
    amounts: Array,
    months: Array,
    steps: Array,
    cells: Array,
    key: np.uint64,
    out: Array,
) -> None:
    for group in range(hist.cells.shape[1]):
        dry, wet = np.empty(len(months), np.uint32), np.empty(len(months), np.uint32)
        members, last_bits = months[:0], 0
        for row in range(len(cells)):
            bits = hist.cells[row, group]["month_bits"] & ref.cells[row, group]["month_bits"]
            if bits != last_bits:
                members, last_bits = np.flatnonzero((bits >> months) & 1), bits
            modelled, observed = wet_values(hist, row, group), wet_values(ref, row, group)
            hist_wet = hist.cells[row, group]["wet_fraction"]
            ref_wet = ref.cells[row, group]["wet_fraction"]
            if len(modelled) == 0 or (len(observed) == 0 and ref_wet != 0):
                continue
            series, adjusted = amounts[row], out[row]
            cutoff = dry_limit(hist.cells[row, group], modelled)
            # Dry and wet steps are listed apart first, for a branch on them could not be predicted.
            n_dry = n_wet = 0
            for i in members:
                dry[n_dry] = wet[n_wet] = i
                n_dry, n_wet = n_dry + (series[i] <= cutoff), n_wet + (series[i] > cutoff)
                adjusted[i] = 0 * series[i]
            if ref_wet == 0:
                continue

            knots, rarities = _tabulate(hist, row, group, min(ref_wet / hist_wet, 1.0))
            targets, target_rarities = _tabulate(ref, row, group, 1.0)
            mapped = np.empty(_KNOTS)
            for knot in range(_KNOTS):
                # The kernels' mass at the threshold would turn wet periods dry.
                mapped[knot] = max(_between(target_rarities, targets, rarities[knot]), observed[0])
            least = knots[0] if ref_wet < hist_wet else 0.0
            for i in wet[:n_wet]:
                amount = _between(knots, mapped, series[i]) + max(series[i] - knots[-1], 0.0)
                adjusted[i] = amount * (series[i] >= least)
            stream = branch(key, cells[row])
            for i in dry[: n_dry if ref_wet > hist_wet else 0]:
                # A dry period could rank anywhere among the dry ones.
                above = hist_wet + (1 - hist_wet) * uniform(stream, steps[i])
                amount = max(_between(target_rarities, targets, _rarity(above)), observed[0])
                adjusted[i] = amount * (above < ref_wet)


@inner
def _rarity(above: float) -> float:
    """Put a chance of exceedance on a scale that rises with the amount, and roughly as it does."""
    return -math.sqrt(math.sqrt(above))


@allocating
def _tabulate(fits: Fits, row: int, group: int, share: float) -> tuple[Array, Array]:
    """Return amounts across the top `share` of a cell's wet ones, and their rarity."""
    cell = fits.cells[row, group]
    values = thinned(wet_values(fits, row, group), _CENTRES)
    estimate = build_estimate(values, cell)
    amounts, rarities = np.empty(_KNOTS), np.empty(_KNOTS)
    amounts[0], rarities[0] = (
        inverse(estimate, 1 - share, share),
        _rarity(cell["wet_fraction"] * share),
    )
    first, last = _rarity(share), _rarity(min(0.5 / len(values), share))
    for i in range(1, _KNOTS):
        above = (first + (last - first) * (i / (_KNOTS - 1)) ** 1.25) ** 4
        amounts[i] = max(
            values[min(int((1 - above) * len(values)), len(values) - 1)], amounts[i - 1]
        )
        rarity = _rarity(cell["wet_fraction"] * split(estimate, amounts[i])[1])
        rarities[i] = max(rarity, rarities[i - 1])
    return amounts, rarities


@inner
def _between(xs: Array, ys: Array, x: float) -> float:
    """Interpolate linearly, and hold the end values beyond the ends."""
    left = np.uint64(0)
    for halving in range(_HALVINGS):
        half = _KNOTS // 2 >> halving
        left += np.uint64(half * (xs[left + np.uint64(half)] <= x))
    right = left + np.uint64(1)
    share = min(max(x - xs[left], 0.0) / (xs[right] - xs[left] + 1e-300), 1.0)
    return ys[left] + share * (ys[right] - ys[left])
