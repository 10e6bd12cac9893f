"""Uniform numbers that carry the record's dependence in time and space.

Each draw borrows a step of the record, its donor. The donor's rank gives an interval of
probability, and the number is uniform within it. So the numbers are exactly uniform, even far out,
and each cell is still worked out alone. A first sequence of donors decides whether a draw is wet.
How wet is a blend of that and a second sequence, on the normal scale.
"""

import math
from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array, as_contiguous
from xkcde.core.compiler import allocating, compiled, inner
from xkcde.core.data_warning import warn
from xkcde.core.distribution.cells import FIRST_GROUP, UNDATED, Fits, groups_of_months
from xkcde.core.distribution.climate import Climate, detrended
from xkcde.core.numerics.normal import normal_quantile, rough_normal_cdf
from xkcde.core.numerics.uniforms import LARGEST_UNIFORM
from xkcde.core.series.dated_records import Series
from xkcde.core.simulation.donors import Donors, Sequences, donor_probabilities, draw_sequences
from xkcde.core.simulation.ranking import ranking_keys, remove_wet_trend

# The second sequence's fraction of the variance. More makes newer weather, and less keeps more of
# the record's storms. It was tuned on four real records; see the `dependence` benchmark.
_SECOND_WEIGHT = 0.15
_LEAST_SHARED = 0.9  # of the steps, that two cells must both have for their correlation to be kept


_ALL, _WET = 0, 1  # the steps among which a normal score is taken


class Weather(NamedTuple):
    """What the cells of a block share."""

    sequences: Sequences
    months: Array  # of each draw
    groups: Array  # of each draw
    probabilities: Array  # (group, step of the record)
    donor_months: Array  # of each step of the record
    donor_groups: Array  # the same


def draw_weather(
    donors: Donors, key: np.uint64, realizations: Array, draws: Array, months: Array
) -> Weather:
    """Draw the steps to borrow."""
    sequences = draw_sequences(donors, key, realizations, draws)
    groups = as_contiguous(donors.month_groups[months], np.int64)
    probabilities = as_contiguous(donor_probabilities(donors))
    of_donors = (as_contiguous(each, np.int64) for each in (donors.months % 12, donors.groups))
    return Weather(sequences, months, groups, probabilities, *of_donors)


def warn_if_gaps_part_cells(records: Array, donors: Donors) -> None:
    """A gap is filled from another year, so two cells are correlated only where neither has one."""
    is_valid = ~np.isnan(records)
    n_cells, counts = np.count_nonzero(is_valid.any(axis=1)), is_valid.sum(axis=0)
    months = donors.months.astype(np.int64) % 12
    counts = counts[np.isin(months, months[counts > 0])]  # other months are outside the season
    if n_cells == 0:
        return
    # A lone cell of a chunk is taken to be like those of other chunks.
    shared = (
        np.mean(counts * (counts - 1)) / (n_cells * (n_cells - 1))
        if n_cells > 1
        else counts.mean() ** 2
    )
    if shared < _LEAST_SHARED:
        warn(
            f"Two cells both have values on only {shared:.0%} of the dates, so the simulation "
            f"loses {1 - shared:.0%} or more of their correlation, and an area's rain varies too "
            "little. Fit only years and cells that are nearly complete: select the years, and then "
            "use .where(record.notnull().mean('time') > 0.95, drop=True)."
        )


def dependent_uniforms(
    fits: Fits, series: Series, step_groups: Array, donors: Donors, weather: Weather, out: Array
) -> None:
    """Fill (cell, realization, draw). Each donor is ranked within the climate of its own date."""
    cells, (records, _, covariates) = fits.cells, series
    thresholds = np.fmax.reduce(cells["wet_threshold"], axis=1, initial=0)
    keys = ranking_keys(detrended(records, covariates, step_groups, cells), donors, thresholds)
    if covariates is not None:
        climate = Climate(cells, FIRST_GROUP + step_groups.clip(0)[None], covariates)
        remove_wet_trend(keys, np.nan_to_num(climate.wet_ratios(), nan=1), donors.groups)
    by_rank = np.argsort(keys, axis=1)
    groups = groups_of_months(cells, np.arange(UNDATED + 1)[None])
    wet = np.take_along_axis(cells["wet_fraction"], groups, axis=1)
    wet_by_month = np.broadcast_to(wet, (len(cells), UNDATED + 1))
    _blend(as_contiguous(by_rank, np.int64), as_contiguous(wet_by_month), weather, out)


@compiled
def _blend(by_rank: Array, wet_by_month: Array, weather: Weather, out: Array) -> None:
    (steps, uniforms, signs), months, groups, probabilities, _, _ = weather
    main, other = math.sqrt(1 - _SECOND_WEIGHT), math.sqrt(_SECOND_WEIGHT)
    below = np.empty(probabilities.shape)
    for row in range(len(out)):
        for each in range(len(probabilities)):
            _accumulate(probabilities[each], by_rank[row], below[each])
        means, spreads = _monthly_scores(below, wet_by_month[row], weather)
        for r, i in np.ndindex(out.shape[1:]):
            group, month, wet = groups[i], months[i], wet_by_month[row, months[i]]
            first, second = steps[r, 0, i], steps[r, 1, i]
            number = below[group, first] + uniforms[r, 0, i] * probabilities[group, first]
            if number > 1 - wet:
                # Blending departures from the month's mean keeps the seasons within a group.
                own = _score(1 - (1 - number) / wet) - means[_WET, month]
                novel = below[group, second] + uniforms[r, 1, i] * probabilities[group, second]
                novel = (_score(novel) - means[_ALL, month]) / spreads[_ALL, month]
                # Both donors come from the same season, which correlates them. A random sign
                # removes that.
                novel *= signs[r, 1, i] * spreads[_WET, month]
                score = means[_WET, month] + main * own + other * novel
                number = 1 - wet * rough_normal_cdf(-score)
            out[row, r, i] = min(number, LARGEST_UNIFORM)


@allocating
def _monthly_scores(below: Array, wet_by_month: Array, weather: Weather) -> tuple[Array, Array]:
    """Return the means and spreads of the donors' normal scores, by (`_ALL` or `_WET`, month).

    Each starts from one standard normal value, which is all that an undated draw has.
    """
    counts, sums, squares = (
        np.ones((2, UNDATED + 1)),
        np.zeros((2, UNDATED + 1)),
        np.ones((2, UNDATED + 1)),
    )
    for step, month in enumerate(weather.donor_months):
        group, wet = weather.donor_groups[step], wet_by_month[month]
        number = below[group, step] + weather.probabilities[group, step] / 2
        for among in (_ALL, _WET):
            if among == _ALL or number > 1 - wet:
                score = _score(number if among == _ALL else 1 - (1 - number) / wet)
                counts[among, month] += 1
                sums[among, month] += score
                squares[among, month] += score * score
    means = sums / counts
    return means, np.sqrt(squares / counts - means * means)


@inner
def _accumulate(probabilities: Array, by_rank: Array, below: Array) -> None:
    """Write, for each step, the probability of a donor that ranks below it."""
    so_far = 0.0
    for step in by_rank:
        below[np.uint64(step)] = so_far
        so_far += probabilities[np.uint64(step)]


@inner
def _score(p: float) -> float:
    return normal_quantile(min(max(p, 1 - LARGEST_UNIFORM), LARGEST_UNIFORM))
