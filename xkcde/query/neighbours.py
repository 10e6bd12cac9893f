"""The steps by which cells learn their tails from their neighbours.

Each chunk reduces its cells to growth curves. One task then pools a few numbers of each over the
whole grid, and the chunks answer from their own curves and those numbers.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.answers.request import Request
from xkcde.core.arrays import Array
from xkcde.core.distribution.cells import Fits
from xkcde.core.extremes.depth_duration import lengths_to_fit
from xkcde.core.extremes.growth_curves import BODY, CURVE, POOLED, TAIL, GrowthCurves
from xkcde.core.extremes.pooling import N_FOLDS, pool_tails, summarise_block
from xkcde.engine.apply import Input, Output, map_cells
from xkcde.engine.grids import grid_of
from xkcde.fits.saved_fit import SavedFit
from xkcde.query.question import Source
from xkcde.records.positions import Geometry, find_positions

_LENGTH, _GROUP, _KNOT, _FOLD = "kcde_length", "kcde_group", "kcde_knot", "kcde_fold"
# This yields the rows of each part of a task's block, with their fits and the request for them.
Strips = Callable[..., Iterable[tuple[slice, Fits, Request]]]


def check_can_pool(source: Source, options: Mapping[str, Any]) -> None:
    """Raise unless a fit, or a record with these options, can learn from neighbours."""
    has_tail, has_covariate = (options.get(name) is not None for name in ("tail", "covariate"))
    if isinstance(source, xr.Dataset):
        fit = SavedFit.read(source)
        has_tail, has_covariate = "tail_start" in fit.names, fit.has_covariate
    if not has_tail:
        raise ValueError("neighbours= pools the cells' tails. Fit with tail='pareto'.")
    if has_covariate:
        raise ValueError(
            "neighbours= cannot go with a covariate, since each cell has slopes of its own. Leave "
            "out one of them."
        )
    find_positions(source.coords.to_dataset())


def pooled_curves(
    strips: Strips, inputs: Mapping[str, Input], fit: SavedFit, request: Request, n_neighbours: int
) -> Input:
    """Return each cell's pooled growth curves, as an input for `read_curves`."""
    n_groups = fit.dataset.sizes[fit.group] if fit.group else 1
    layers = {_LENGTH: len(lengths_to_fit(request)), _GROUP: n_groups}
    tails = _outputs(TAIL, layers)
    tails += [Output("fold_maxima", {}, layers | {_FOLD: N_FOLDS})] * bool(request.confidence)
    summarise = functools.partial(_summarise_task, strips)
    own = map_cells(summarise, inputs, _outputs(BODY, layers) + tails)

    positions, geometry = find_positions(grid_of(own["n_years"], list(layers)))
    sites = dict(positions["north"].sizes)
    shared = own[["n_years", *(each.name for each in tails)]].drop_vars(list(own.coords))
    pooled = map_cells(
        functools.partial(_pool_task, geometry, n_neighbours),
        {
            "tails": Input(shared, [*sites, *layers, _FOLD]),
            "positions": Input(positions, list(sites)),
        },
        _outputs(POOLED, sites | layers),
        rows_are_cells=False,
    )
    return Input(own[list(BODY.names or ())].assign(pooled.variables), [*layers, _KNOT])


def read_curves(variables: Mapping[str, Array]) -> GrowthCurves:
    """Return the curves that a block of `pooled_curves` holds."""
    cells = np.empty(variables["n_years"].shape, CURVE)
    for name, values in variables.items():
        cells[name] = values
    return GrowthCurves(cells)


def _outputs(fields: np.dtype, sizes: Mapping[Any, int]) -> list[Output]:
    return [
        Output(
            name,
            {},
            {**sizes, **dict.fromkeys([_KNOT] * dtype.ndim, math.prod(dtype.shape))},
            dtype.base,
        )
        for name, (dtype, *_) in (fields.fields or {}).items()
    ]


def _summarise_task(strips: Strips, **inputs: Any) -> dict[str, Array]:
    parts = [summarise_block(fits, request) for _, fits, request in strips(**inputs)]
    return {name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])}


def _pool_task(
    geometry: Geometry,
    n_neighbours: int,
    tails: Mapping[str, Array],
    positions: Mapping[str, Array],
) -> dict[Hashable, Array]:
    """Pool arrays by (member, *site, duration, group). Members are not each other's neighbours."""
    points = geometry.cartesian(positions["north"][:1], positions["east"][:1])
    # Joining an ensemble can give its coordinates a dimension along which they only repeat.
    axes = [axis for axis in range(points.ndim - 1) if np.nansum(abs(np.diff(points, axis=axis)))]
    first = range(len(axes))
    shape = np.moveaxis(tails["n_years"], axes, first).shape
    n_sites, n_layers = math.prod(shape[: len(axes)]), math.prod(shape[len(axes) :])

    def by_site(array: Array) -> Array:
        return np.moveaxis(array, axes, first).reshape(
            n_sites, n_layers, *array.shape[len(shape) :]
        )

    points = np.moveaxis(points, axes, first).reshape(n_sites, -1, points.shape[-1])[:, 0]
    pooled = pool_tails({name: by_site(each) for name, each in tails.items()}, points, n_neighbours)
    pooled = np.moveaxis(pooled.reshape(shape), first, axes)
    return {name: pooled[name] for name in POOLED.names or ()}
