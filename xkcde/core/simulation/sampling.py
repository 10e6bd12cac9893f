"""Simulating a block of cells by inverse transform sampling."""

from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous, slabs
from xkcde.core.distribution.cells import Fits, take
from xkcde.core.distribution.climate import Climate, standardised
from xkcde.core.distribution.day_of_year import split_by_date
from xkcde.core.distribution.evaluation import evaluate, quantiles
from xkcde.core.series.dated_records import Series
from xkcde.core.simulation.dependence import dependent_uniforms, draw_weather
from xkcde.core.simulation.donors import Donors
from xkcde.core.simulation.inversion import invert
from xkcde.core.simulation.uniforms import independent_uniforms


class Draws(NamedTuple):
    """Which draws of the whole result a block holds, and in what climate."""

    cells: Array
    realizations: Array
    numbers: Array
    dates: Array  # which pick each draw's fit, as in `split_by_date`
    at: Array | None  # the covariate, by (cell, draw)


def simulate_block(
    fits: Fits,
    knots: Array | None,
    key: np.uint64,
    draws: Draws,
    *,
    inversion: str,
    include_dry: bool,
    dependence: tuple[Series, Donors] | None = None,
) -> Array:
    """Return amounts by (cell, realization, draw). `dependence` holds the cells' records."""
    cells, realizations, numbers, months = (as_contiguous(each, np.int64) for each in draws[:4])
    out = np.empty((len(cells), len(realizations), len(numbers)))
    # With dependence, the kernels' mass at the threshold must not end a wet spell.
    how = _Inversion(
        inversion == "table", include_dry, dependence is not None or inversion == "table"
    )
    if dependence is not None:
        series, donors = dependence
        weather = draw_weather(donors, key, realizations, numbers, months)
        groups = series.steps.groups(fits.cells, knots)
    for rows in slabs(len(cells), max(out[:1].size, fits.values[:1].size)):
        own = take(fits, rows)
        if dependence is None:
            independent_uniforms(key, cells[rows], realizations, numbers, out[rows])
        else:
            amounts, _, covariates = series.select(rows)
            records = standardised(amounts, covariates, groups, own.cells)
            dependent_uniforms(own, records, donors, weather, out[rows])
        for columns, part, of in split_by_date(own, knots, draws.dates[None]):
            at = None if draws.at is None else draws.at[rows, columns]
            out[rows, :, columns] = _amounts(
                part, of, at, out[rows, :, columns], how, knots is not None
            )
    return out


class _Inversion(NamedTuple):
    paper: bool
    include_dry: bool
    strictly_wet: bool


def _amounts(
    fits: Fits, months: Array, at: Array | None, uniforms: Array, how: _Inversion, is_one_day: bool
) -> Array:
    """Invert the uniform numbers, in place where that can be done."""
    climate = None if at is None else Climate.of(fits.cells, months, at)
    if climate is not None and how.include_dry:
        above = (1 - uniforms) / np.nan_to_num(climate.wet_ratios(), nan=1)[:, None]
        uniforms = (1 - above).clip(0, 1 - 2.0**-53)
    if is_one_day and not how.paper:  # a table for so few draws would cost more than it saves
        levels = uniforms.reshape(len(uniforms), -1)
        of = np.broadcast_to(months[:, :1], levels[:1].shape)
        amounts = evaluate(quantiles, fits, levels, of, False, how.include_dry).reshape(
            uniforms.shape
        )
    else:
        amounts = as_contiguous(uniforms)
        invert(fits, as_contiguous(months[0], np.int64), *how, amounts)
    return amounts if climate is None else climate.from_mean(amounts)
