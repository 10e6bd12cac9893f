"""Simulating a block of cells by inverse transform sampling."""

import numpy as np

from xkcde.core.distribution.cells import Fits, take
from xkcde.core.jit import Array, plain, slabs
from xkcde.core.regression.days import split_by_date
from xkcde.core.simulation.dependence import dependent_uniforms, draw_weather
from xkcde.core.simulation.donors import Donors
from xkcde.core.simulation.inversion import invert
from xkcde.core.simulation.uniforms import independent_uniforms


def simulate_block(
    fits: Fits,
    key: np.uint64,
    positions: tuple[Array, Array, Array],
    dates: Array,
    knots: Array | None,
    *,
    inversion: str,
    include_dry: bool,
    dependence: tuple[Array, Donors] | None = None,
) -> Array:
    """Return amounts by (cell, realization, draw), for those `positions` in the whole result.

    Each draw's date picks its fit, as in `split_by_date`. `dependence` holds the cells'
    records and their dates.
    """
    cells, realizations, draws = (plain(each, np.int64) for each in positions)
    months = plain(dates, np.int64)
    out = np.empty((len(cells), len(realizations), len(draws)))
    # With dependence, the kernels' mass at the threshold must not end a wet spell.
    strictly_wet = dependence is not None or inversion == "table"
    how = inversion == "table", include_dry, strictly_wet
    if dependence is not None:
        records, donors = dependence
        weather = draw_weather(donors, key, realizations, draws, months)
    for rows in slabs(len(cells), max(out[:1].size, fits.values[:1].size)):
        own = take(fits, rows)
        if dependence is None:
            independent_uniforms(key, cells[rows], realizations, draws, out[rows])
        else:
            dependent_uniforms(own, records[rows], donors, weather, out[rows])
        for columns, part, of in split_by_date(own, knots, dates[None]):
            numbers = plain(out[rows, :, columns])
            invert(part, plain(of[0], np.int64), *how, numbers)
            if knots is not None:
                out[rows, :, columns] = numbers
    return out
