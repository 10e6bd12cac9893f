"""Pooling the tails of neighbouring cells, by the region-of-influence method (Burn, 1990).

Constants without a source were chosen on held-out years in Colorado and Korea; see the
`networks` benchmark.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy

from xkcde.core.answers.intervals import MOST_EXCESSES, SHAPE_SD
from xkcde.core.arrays import Array, as_contiguous, safe_divide, slabs
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import Fits
from xkcde.core.extremes.depth_duration import lengths_to_fit
from xkcde.core.extremes.frequencies import ReturnRequest
from xkcde.core.extremes.growth_curves import POOLED, summarise
from xkcde.core.extremes.storm_fit import fits_by_length
from xkcde.core.series.dated_records import Series
from xkcde.core.series.moving_sums import moving_sums

N_FOLDS = 10  # sets of years, whose maxima show how far neighbours share their storms
_LEAST_YEARS = 4.5  # for a cell to count as a neighbour, unless most records are that short
# This is the least standard deviation that is assumed between neighbours' true log dispersions, so
# that a cell's own estimate always keeps some weight. `growth_curves` defines the dispersion.
_LEAST_SPREAD = 0.04
# Cells that are as far as the last neighbour, to this relative precision, are neighbours too. On a
# regular grid, up to so many others can be.
_TIED_DISTANCE = 1e-3
_MOST_TIES = 11
# Without a tail, the log of a cell's amounts has this standard error.
_LOG_ERROR_WITHOUT_TAIL = 1.0
# The shapes of whole regions have this fraction of the variance of single cells' shapes. It gave
# intervals their stated coverage.
_REGIONAL_SHAPE_VARIANCE = 0.25


def summarise_block(fits: Fits, request: ReturnRequest) -> dict[str, Array]:
    """Return `summarise` by (cell, duration, group) and, for an interval, the `fold_maxima`."""
    lengths, series = lengths_to_fit(request), request.series
    found: dict[str, Array] = {}
    for rows, by_length in fits_by_length(fits, lengths, 0, request):
        for number, (length, sample) in enumerate(by_length.items()):
            fields = summarise(sample)
            if series and request.confidence:
                maxima = _fold_maxima(series.select(rows), max(length, 1))[:, None]
                fields["fold_maxima"] = maxima.repeat(fits.cells.shape[1], axis=1)
            for name, field in fields.items():
                if name not in found:
                    shape = len(fits.cells), len(lengths), *field.shape[1:]
                    found[name] = np.empty(shape, field.dtype)
                found[name][rows, number] = field
    return found


def _fold_maxima(series: Series, length: int) -> Array:
    """Return the log of the largest sum in each fold of years, centred and scaled to length 1."""
    sums, clusters = moving_sums(as_contiguous(series.amounts), length), series.steps.clusters
    starts = np.flatnonzero(np.diff(clusters, prepend=-1))
    maxima = np.zeros((len(sums), N_FOLDS))
    np.fmax.at(maxima.T, clusters[starts] % N_FOLDS, np.fmax.reduceat(sums, starts, axis=1).T)
    is_seen = maxima > 0
    logs = np.log(np.where(is_seen, maxima, 1))
    means = safe_divide(logs.sum(axis=1), is_seen.sum(axis=1))
    deviations = is_seen * (logs - means[:, None])
    return safe_divide(deviations, np.linalg.norm(deviations, axis=1, keepdims=True))


def pool_tails(tails: Mapping[str, Array], positions: Array, n_neighbours: int) -> Array:
    """Return `POOLED` records by (site, layer), from each one's `TAIL` fields and `n_years`.

    `positions` are Cartesian, by (site, axis). Each layer, such as a duration or a member of an
    ensemble, is pooled by itself.
    """
    has_tail, has_position = tails["n_storms"] > 0, ~np.isnan(positions.sum(axis=1))
    is_used: Array = has_tail & has_position[:, None]
    longest = np.max(tails["n_years"], axis=0, where=is_used, initial=0)
    counts = is_used & (tails["n_years"] >= np.minimum(_LEAST_YEARS, longest / 2))

    pooled, is_alone = np.empty(counts.shape, POOLED), np.array(has_tail.any(axis=1))
    layers_by_sites: dict[bytes, list[int]] = {}
    for layer, column in enumerate(counts.T):
        layers_by_sites.setdefault(column.tobytes(), []).append(layer)
    for layers in layers_by_sites.values():
        sites, targets = np.flatnonzero(counts[:, layers[0]]), is_used[:, layers].sum(axis=1) > 0
        terms = _terms({name: each[sites[:, None], layers] for name, each in tails.items()})
        for rows, neighbours in _neighbourhoods(positions, sites, targets, n_neighbours):
            own = {name: each[rows][:, layers] for name, each in tails.items()}
            sums = {name: _summed(neighbours, term) for name, term in terms.items()}
            pooled[rows, layers] = _pooled(own, sums)
            is_alone[rows] &= np.diff(neighbours.indptr) == 0
    warn_of_cells(
        is_alone,
        "In {cells} there is no neighbour to learn from, so the tail is the cell's own. Either its "
        "position is missing, or no other cell has a long enough record. Pass the whole grid, and "
        "select cells from the result.",
    )
    return pooled


def _neighbourhoods(
    positions: Array, sites: Array, targets: Array, n_neighbours: int
) -> Iterator[tuple[slice, Any]]:
    """Yield slabs of cells, with a sparse matrix of which `sites` are each target's neighbours."""
    tree = scipy.spatial.KDTree(positions[sites])
    ranks = np.arange(1, max(min(1 + n_neighbours + _MOST_TIES, len(sites)), 1) + 1)
    for rows in slabs(len(positions), 4 * len(ranks)):
        asking = np.flatnonzero(targets[rows])
        distances, nearest = tree.query(positions[rows][asking], ranks)
        distances[np.append(sites, -1)[nearest] == rows.start + asking[:, None]] = np.inf
        last = min(n_neighbours, len(ranks)) - 1
        reach = np.partition(distances, last, axis=1)[:, last, None] * (1 + _TIED_DISTANCE)
        is_near = (distances <= reach) & np.isfinite(distances)
        counts = np.zeros(len(targets[rows]) + 1, np.int64)
        counts[asking + 1] = is_near.sum(axis=1)
        matrix = np.ones(counts.sum()), nearest[is_near], counts.cumsum()
        yield rows, scipy.sparse.csr_array(matrix, shape=(len(counts) - 1, len(sites)))


def _summed(neighbours: Any, term: Array) -> Array:
    sums = neighbours @ term.reshape(len(term), int(np.prod(term.shape[1:])))
    return np.asarray(sums).reshape(len(sums), *term.shape[1:])


def _terms(tails: Mapping[str, Array]) -> dict[str, Array]:
    """Return what is summed over a neighbourhood. Each cell weighs as many storms as it has."""
    weights, dispersion = tails["n_storms"], tails["dispersion"]
    logs = np.log(np.where(weights > 0, dispersion, 1))
    terms = {
        "weight": weights,
        "log": weights * logs,
        "square": weights * logs**2,
        "noise": (1 - dispersion) ** 2,  # the weight times the sampling variance of the log
        "shape": weights * tails["tail_shape"],
    }
    if "fold_maxima" in tails:
        terms["maxima"] = weights[..., None] * tails["fold_maxima"]
        terms["length"] = np.linalg.norm(terms["maxima"], axis=-1)
    return terms


def _pooled(own: Mapping[str, Array], sums: Mapping[str, Array]) -> Array:
    """Combine cells' own tails with the `_terms` that were summed over their neighbours."""
    terms, n_storms = _terms(own), own["n_storms"]
    has_tail, has_neighbours = n_storms > 0, sums["weight"] > 0
    pooled = np.empty(n_storms.shape, POOLED)

    # The dispersion is an empirical Bayes estimate. A cell keeps more of its own where its
    # neighbours differ by more than their sampling noise, as mountains and plains do.
    mean, square, noise = (safe_divide(sums[n], sums["weight"]) for n in ("log", "square", "noise"))
    spread = np.maximum(square - mean**2 - noise, 0) + _LEAST_SPREAD**2
    own_noise = safe_divide(np.expm1(mean) ** 2, n_storms)
    own_weight = np.where(has_neighbours, spread / (spread + own_noise), 1)
    logs = own_weight * safe_divide(terms["log"], n_storms) + (1 - own_weight) * mean
    pooled["dispersion"] = dispersion = np.where(has_tail, np.exp(logs), 0)
    pooled["tail_shape"] = shape = np.where(
        has_tail,
        safe_divide(terms["shape"] + sums["shape"], n_storms + sums["weight"]),
        own["tail_shape"],
    )

    # `sharing` is the mean correlation of the cells' maxima: 1 for copies, 1 / n for n that are
    # independent. It is the factor by which averaging them lowers a variance (Stedinger, 1983).
    sharing = np.ones(n_storms.shape)
    if "maxima" in terms:
        length = np.linalg.norm(terms["maxima"] + sums["maxima"], axis=-1)
        sharing = safe_divide(length, terms["length"] + sums["length"], 1).clip(0.1) ** 2
    # The tail's start and its mean excess have independent errors, here in mean excesses.
    start_variance = safe_divide(np.ones(1), own["n_independent"])
    excess_variance = safe_divide(1 / (1 - 2 * shape.clip(max=0.3)), n_storms)
    index_error = dispersion * np.sqrt(start_variance + excess_variance)
    pooled["index_error"] = np.where(has_tail, index_error, _LOG_ERROR_WITHOUT_TAIL)
    own_variance = dispersion**2 * start_variance + (1 - dispersion) ** 2 * excess_variance
    pooled["dispersion_error"] = np.sqrt(own_variance * (own_weight + (1 - own_weight) * sharing))
    n_excesses = 1 / (safe_divide(sharing, n_storms, np.inf) + 1 / MOST_EXCESSES)
    prior_variance = SHAPE_SD**2 * (sharing + (1 - sharing) * _REGIONAL_SHAPE_VARIANCE)
    pooled["shape_error"] = 1 / np.sqrt(n_excesses / (1 + shape) ** 2 + 1 / prior_variance)
    return pooled
