"""The steps by which cells learn their tails from their neighbours.

Each chunk reduces its cells to growth curves. One task then pools a few numbers of each over the
whole grid, and the chunks answer from their own curves and those numbers.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.distribution.routes import FitSource, Source, Strips, in_one_strip
from xkcde.engine.apply import Input, Output, map_cells
from xkcde.engine.grids import grid_of
from xkcde.extremes.frequencies import ReturnRequest, lengths_to_fit
from xkcde.extremes.levels import growth_curves
from xkcde.extremes.pooling import CURVE, POOLED, SHARED, GrowthCurves, pool_tails
from xkcde.fits.saved import SavedFit
from xkcde.records.coordinates import Geometry, find_positions

_LENGTH, _GROUP = "kcde_length", "kcde_group"
_KNOTS = dict(zip(("kcde_bound", "kcde_knot"), CURVE["knots"].shape, strict=True))
_FIELDS = CURVE.names or ()


def check_can_pool(source: Source, options: Mapping[str, Any]) -> None:
    """Raise unless a fit, or a record with these options, can learn from neighbours."""
    has_covariate = options.get("covariate") is not None
    if isinstance(source, xr.Dataset):
        has_covariate = SavedFit.read(source).has_covariate
    if options["tail"] is None:
        raise ValueError("neighbours= pools the cells' tails. Leave out tail=None.")
    if has_covariate:
        raise ValueError(
            "neighbours= cannot go with a covariate, since each cell has slopes of its own. Leave "
            "out one of them."
        )
    find_positions(source.coords.to_dataset())


def pooled(fits: FitSource, request: ReturnRequest) -> FitSource:
    """Return a source of each cell's growth curves, with the tails that its neighbours inform."""
    fit = fits.outline
    n_groups = fit.dataset.sizes[fit.group] if fit.group else 1
    layers = {_LENGTH: len(lengths_to_fit(request)), _GROUP: n_groups}
    outputs = [
        Output(name, {}, layers | _KNOTS if name == "knots" else layers, CURVE[name].base)
        for name in _FIELDS
    ]
    own = map_cells(functools.partial(_curves_task, fits.strips, request), fits.inputs, outputs)

    if own["n_years"].size == 0:
        return fits
    positions, geometry = find_positions(grid_of(own["n_years"], list(layers)))
    sites = dict(positions["north"].sizes)
    inputs = {
        "tails": Input(own[list(SHARED)].drop_vars(list(own.coords)), [*sites, *layers]),
        "positions": Input(positions, list(sites)),
    }
    outputs = [Output(name, {}, sites | layers) for name in POOLED]
    task = functools.partial(_pool_task, geometry, request.neighbours)
    learnt = map_cells(task, inputs, outputs, rows_are_cells=False)
    curves = Input(own.assign(learnt.variables), [*layers, *_KNOTS])
    return replace(
        fits, inputs={"fit": curves}, strips=functools.partial(in_one_strip, _read_curves)
    )


def _curves_task(strips: Strips, request: ReturnRequest, **inputs: Any) -> dict[str, Array]:
    parts = [growth_curves(fits, request) for _, fits in strips(**inputs)]
    return {name: np.concatenate([part[name] for part in parts]) for name in _FIELDS}


def _read_curves(curves: Mapping[str, Array]) -> GrowthCurves:
    cells = np.empty(curves["n_years"].shape, CURVE)
    for name, values in curves.items():
        cells[name] = values
    return GrowthCurves(cells)


def _pool_task(
    geometry: Geometry,
    n_neighbours: int,
    tails: Mapping[str, Array],
    positions: Mapping[str, Array],
) -> dict[str, Array]:
    """Pool arrays by (member, *site, duration, group). Members are not each other's neighbours."""
    points = geometry.cartesian(positions["north"][:1], positions["east"][:1])
    # Joining an ensemble can give its coordinates a dimension along which they only repeat.
    axes = [axis for axis in range(points.ndim - 1) if _varies_along(points, axis)]
    first = range(len(axes))
    shape = np.moveaxis(tails["n_years"], axes, first).shape
    n_sites = math.prod(shape[: len(axes)])

    by_site = {n: np.moveaxis(each, axes, first).reshape(n_sites, -1) for n, each in tails.items()}
    points = np.moveaxis(points, axes, first).reshape(n_sites, -1, points.shape[-1])[:, 0]
    learnt = pool_tails(by_site, points, n_neighbours)
    return {name: np.moveaxis(each.reshape(shape), first, axes) for name, each in learnt.items()}


def _varies_along(points: Array, axis: int) -> bool:
    return bool((np.fmax.reduce(points, axis) > np.fmin.reduce(points, axis)).any())
