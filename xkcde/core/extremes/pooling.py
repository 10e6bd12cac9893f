"""Pooling the tails of neighbouring cells.

This is the index-flood method (Dalrymple, 1960), with a region of influence for each cell (Burn,
1990). A cell keeps the start of its tail, and learns the shape and the mean excess over that start.
It learns them from medians, so that no single gauge can spoil a region.
"""

from collections.abc import Iterator, Mapping

import numpy as np
import scipy

from xkcde.core.answers.tail_bounds import SHAPE_VARIANCE
from xkcde.core.arrays import Array, safe_divide, slabs
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.fitting.pareto import SHAPE_LIMITS, borrowed_count, own_weight, pooled_log
from xkcde.core.numerics.sorted_arrays import median_of_known

_FROM_NEIGHBOURS = 150  # they are never quite alike, so they count as at most so many excesses
_LEAST_YEARS = 4.5  # for a cell to count as a neighbour, unless most records are that short
# A cell whose distance ties with the last neighbour's, within this fraction, is a neighbour too.
_TIED_DISTANCE = 1e-3

# The fields of a curve that pooling changes, and all that it reads.
_COUNTS = ("tail_scale_count", "tail_shape_count", "tail_design_effect")
POOLED = ("tail_scale", "tail_shape", "tail_sample_shape", "tail_allowance", *_COUNTS)
SHARED = (*POOLED, "tail_start", "wet_threshold", "n_years")


def pool_tails(tails: Mapping[str, Array], positions: Array, n_neighbours: int) -> dict[str, Array]:
    """Return the `POOLED` fields by (site, layer), from the `SHARED` ones.

    `positions` are Cartesian, by (site, axis). Each layer, such as a duration or a member of an
    ensemble, is pooled by itself.
    """
    has_tail = ~np.isnan(tails["tail_start"])
    learns = has_tail & ~np.isnan(positions.sum(axis=1, keepdims=True))
    longest = np.max(tails["n_years"], axis=0, where=learns, initial=0)
    is_long = tails["n_years"] >= np.minimum(_LEAST_YEARS, longest / 2)
    # A shape at its limit is that of a faulty gauge, such as one that overflows.
    teaches = learns & is_long & ~np.isin(tails["tail_sample_shape"].round(6), SHAPE_LIMITS)

    pooled = {name: tails[name].astype(float) for name in POOLED}
    is_alone = np.array(has_tail.any(axis=1))
    layers_by_sites: dict[bytes, list[int]] = {}
    for layer in range(has_tail.shape[1]):
        layers_by_sites.setdefault(teaches[:, layer].tobytes(), []).append(layer)
    for layers in layers_by_sites.values():
        teachers = np.flatnonzero(teaches[:, layers[0]])
        pupils = np.flatnonzero(learns[:, layers].any(axis=1))
        for sites, regions in _regions(positions, pupils, teachers, n_neighbours):
            is_alone[sites] &= (regions[:, 1:] < 0).all(axis=1)
            for layer in layers:
                learnt = _learn({name: tails[name][:, layer] for name in SHARED}, regions)
                for name in POOLED:
                    pooled[name][sites, layer] = learnt[name]
    warn_of_cells(
        is_alone,
        "In {cells} there is no neighbour to learn from, so the tail is the cell's own. Either its "
        "position is missing, or no other cell has a long and sound record. Pass the whole grid, "
        "and select cells from the result.",
    )
    return pooled


def _regions(
    positions: Array, pupils: Array, teachers: Array, n_neighbours: int
) -> Iterator[tuple[Array, Array]]:
    """Yield slabs of sites, with a row for each: itself, and then its neighbours or −1."""
    if len(teachers) == 0:
        return
    tree = scipy.spatial.KDTree(positions[teachers])
    n_neighbours = min(n_neighbours, len(teachers))
    for rows in slabs(len(pupils), 16 * n_neighbours):
        sites, n_asked = pupils[rows], 2 * n_neighbours
        while True:
            n_asked = min(n_asked, len(teachers))
            distances, nearest = tree.query(positions[sites], np.arange(1, n_asked + 1))
            farthest = distances[:, -1:].copy()
            distances[teachers[nearest] == sites[:, None]] = np.inf
            reach = np.sort(distances)[:, n_neighbours - 1, None] * (1 + _TIED_DISTANCE)
            if n_asked == len(teachers) or (farthest > reach).all():
                break
            n_asked *= 2  # more cells may be tied with the last
        is_near = (distances <= reach) & np.isfinite(distances)
        neighbours = np.where(is_near, teachers[nearest], -1)[:, is_near.any(axis=0)]
        yield sites, np.column_stack([sites, neighbours])


def _learn(tails: Mapping[str, Array], regions: Array) -> dict[str, Array]:
    """Return the `POOLED` fields of the first site of each region, for one layer."""

    def in_region(name: str) -> Array:
        return np.where(regions < 0, np.nan, tails[name][regions])

    shapes, sample_shapes = in_region("tail_shape"), in_region("tail_sample_shape")
    scale_counts, shape_counts = in_region("tail_scale_count"), in_region("tail_shape_count")
    indices = in_region("tail_start") - in_region("wet_threshold")
    logs = np.log(in_region("tail_scale") / (1 - shapes) / indices)
    n_offered = np.nansum(scale_counts[:, 1:], axis=1)
    n_borrowed = borrowed_count(n_offered, _FROM_NEIGHBOURS)
    log = pooled_log(logs[:, 0], median_of_known(logs), scale_counts[:, 0], n_borrowed)
    scale_count = scale_counts[:, 0] + n_borrowed

    # The neighbours' median shape enters two weighted means: the estimate, whose weight is that of
    # the cell's excesses and the prior, and the sample shape, whose weight is the excesses' alone.
    shape, sample_shape, count = shapes[:, 0], sample_shapes[:, 0], shape_counts[:, 0]
    typical = median_of_known(sample_shapes)
    with_prior = count / own_weight(count)
    shape = shape + (typical - shape) * n_borrowed / (with_prior + n_borrowed)
    sample_shape = sample_shape + (typical - sample_shape) * n_borrowed / (count + n_borrowed)

    # Cells that share their storms tell less. Their shapes then differ less than sampling would
    # make them, which shows their correlation (Stedinger, 1983, gives its effect).
    n_others = np.count_nonzero(regions[:, 1:] >= 0, axis=1)
    errors = np.sqrt(SHAPE_VARIANCE * in_region("tail_design_effect") / shape_counts)
    deviations = (sample_shapes - typical[:, None]) / errors
    correlation = 1 - np.minimum(safe_divide(np.nansum(deviations**2, axis=1), n_others), 1)
    n_independent = n_offered * (1 - correlation) / (1 + n_others * correlation)
    overcount = scale_count / (scale_counts[:, 0] + borrowed_count(n_independent, _FROM_NEIGHBOURS))
    sites = regions[:, 0]
    return {
        "tail_scale": indices[:, 0] * np.exp(log) * (1 - shape),
        "tail_shape": shape,
        "tail_sample_shape": sample_shape,
        "tail_scale_count": scale_count,
        "tail_shape_count": count + n_borrowed,
        "tail_allowance": tails["tail_allowance"][sites] * scale_counts[:, 0] / scale_count,
        "tail_design_effect": tails["tail_design_effect"][sites] * overcount,
    }
