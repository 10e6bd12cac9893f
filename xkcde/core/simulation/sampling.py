"""Simulating a block of cells by inverse transform sampling."""

from typing import NamedTuple

import numpy as np

from xkcde.core.answers.probabilities import quantiles_at
from xkcde.core.arrays import Array, as_contiguous, as_rows, slabs
from xkcde.core.distribution.cells import Fits, take
from xkcde.core.distribution.climate import Climate
from xkcde.core.distribution.day_of_year import split_by_date
from xkcde.core.distribution.evaluation import Points, Request
from xkcde.core.numerics.uniforms import LARGEST_UNIFORM, independent_uniforms
from xkcde.core.series.dated_records import Series
from xkcde.core.simulation.dependence import dependent_uniforms, draw_weather
from xkcde.core.simulation.donors import Donors
from xkcde.core.simulation.inversion import Inversion, invert


class Draws(NamedTuple):
    """Which draws of the whole result a block holds, and in what climate."""

    cells: Array
    realizations: Array
    numbers: Array
    dates: Array  # the code that picks each draw's fit, as in `split_by_date`
    at: Array | None  # the covariate, by (cell, draw)


def simulate_block(
    fits: Fits,
    knots: Array | None,
    key: np.uint64,
    draws: Draws,
    how: Inversion,
    dependence: tuple[Series, Donors] | None = None,
) -> Array:
    """Return amounts by (cell, realization, draw). `dependence` holds the cells' records."""
    cells, realizations, numbers, months = (as_contiguous(each, np.int64) for each in draws[:4])
    out = np.empty((len(cells), len(realizations), len(numbers)))
    if dependence is not None:
        series, donors = dependence
        weather = draw_weather(donors, key, realizations, numbers, months)
        groups = series.steps.groups(fits.cells, knots)
    for rows in slabs(len(cells), max(out[:1].size, fits.values[:1].size)):
        slab = take(fits, rows)
        if dependence is None:
            independent_uniforms(key, cells[rows], realizations, numbers, out[rows])
        else:
            dependent_uniforms(slab, series.select(rows), groups, donors, weather, out[rows])
        for columns, of_dates, codes in split_by_date(slab, knots, draws.dates[None]):
            climate = (
                None
                if draws.at is None
                else Climate(of_dates.cells, codes, draws.at[rows, columns])
            )
            uniforms = out[rows, :, columns]
            out[rows, :, columns] = _amounts(
                of_dates, codes, climate, uniforms, how, knots is not None
            )
    return out


def _amounts(
    fits: Fits,
    months: Array,
    climate: Climate | None,
    uniforms: Array,
    how: Inversion,
    is_one_day: bool,
) -> Array:
    """Invert the uniform numbers, in place where that can be done."""
    if climate is not None and how.include_dry:
        above = (1 - uniforms) / np.nan_to_num(climate.wet_ratios(), nan=1)[:, None]
        uniforms = (1 - above).clip(0, LARGEST_UNIFORM)
    if is_one_day and not how.as_in_paper:  # a table for so few draws would cost more than it saves
        levels = as_rows(uniforms)
        points = Points(levels, np.broadcast_to(months[:, :1], levels[:1].shape))
        amounts = quantiles_at(fits, points, Request(how.include_dry)).reshape(uniforms.shape)
    else:
        amounts = as_contiguous(uniforms)
        invert(fits, months, how, amounts)
    return amounts if climate is None else climate.from_mean(amounts)
