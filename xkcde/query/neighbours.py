"""The steps by which cells learn their tails from their neighbours.

Each chunk reduces its cells to growth curves. One task then pools a few numbers of each over the
whole grid, and the chunks answer from their own curves and those numbers.
"""

import functools
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.core.extremes.depth_duration import lengths_to_fit
from xkcde.core.extremes.frequencies import ReturnRequest
from xkcde.core.extremes.growth_curves import BODY, CURVE, POOLED, TAIL, GrowthCurves
from xkcde.core.extremes.pooling import N_FOLDS, pool_tails, summarise_block
from xkcde.engine.apply import Input, Output, map_cells
from xkcde.engine.grids import grid_of
from xkcde.fits.saved_fit import SavedFit
from xkcde.query.question import Source
from xkcde.query.routes import FitSource, Strip, Strips
from xkcde.records.positions import Geometry, find_positions

_LENGTH, _GROUP, _KNOT, _FOLD = "kcde_length", "kcde_group", "kcde_knot", "kcde_fold"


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


def pooled(fits: FitSource, request: ReturnRequest, n_neighbours: int) -> FitSource:
    """Return a source of each cell's growth curves, with the tails that its neighbours inform."""
    fit = fits.outline
    n_groups = fit.dataset.sizes[fit.group] if fit.group else 1
    layers = {_LENGTH: len(lengths_to_fit(request)), _GROUP: n_groups}
    tails = _outputs(TAIL, layers)
    if request.confidence:
        tails.append(Output("fold_maxima", {}, layers | {_FOLD: N_FOLDS}))
    summarise = functools.partial(_summarise_task, fits.strips, request)
    own = map_cells(summarise, fits.inputs, _outputs(BODY, layers) + tails)

    positions, geometry = find_positions(grid_of(own["n_years"], list(layers)))
    sites = dict(positions["north"].sizes)
    shared = own[["n_years", *(each.name for each in tails)]].drop_vars(list(own.coords))
    learnt = map_cells(
        functools.partial(_pool_task, geometry, n_neighbours),
        {
            "tails": Input(shared, [*sites, *layers, _FOLD]),
            "positions": Input(positions, list(sites)),
        },
        _outputs(POOLED, sites | layers),
        rows_are_cells=False,
    )
    curves = Input(own[list(BODY.names or ())].assign(learnt.variables), [*layers, _KNOT])
    return replace(fits, inputs={"curves": curves}, strips=_read_curves)


def _read_curves(curves: Mapping[str, Array]) -> Iterator[Strip]:
    cells = np.empty(curves["n_years"].shape, CURVE)
    for name, values in curves.items():
        cells[name] = values
    yield Strip(slice(None), GrowthCurves(cells))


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


def _summarise_task(strips: Strips, request: ReturnRequest, **inputs: Any) -> dict[str, Array]:
    parts = [
        summarise_block(each.fits, request.with_series(each.series)) for each in strips(**inputs)
    ]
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
