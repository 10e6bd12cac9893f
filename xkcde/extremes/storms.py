"""What a storm is, which period it belongs to, and how much time was watched for it.

- A sum over a duration belongs to the step at which it ends, and so to that step's group and year.
  It exists if all its steps lie in the record's season and only short gaps interrupt them.
- A storm is a sum that is the largest of its group within one duration, or a day, on either side.
  On the annual basis only the same year competes, so that each year's maximum is a storm.
- A step is watched if it has a value, and its group has any sum in that year.
"""

import math
from typing import NamedTuple

import numpy as np

from xkcde.aggregation.sums import moving_sums
from xkcde.common.arrays import Array, as_contiguous, safe_divide
from xkcde.common.checks import warn_of_cells
from xkcde.common.compiler import allocating, compiled, inner
from xkcde.common.numerics import max_of
from xkcde.distribution.intervals import with_design_effects
from xkcde.estimator.cells import (
    CELL,
    GIVEN,
    WHOLE_YEAR,
    Fits,
    Method,
    Status,
    amounts_reached,
    holds_for,
    ranks_to_read,
)
from xkcde.estimator.fitting import Sampling, fit_block
from xkcde.estimator.pareto import tail_rule
from xkcde.estimator.years import (
    RatioEstimate,
    RecordedFits,
    Series,
    Timing,
    counts_by_year,
    middles_of,
)
from xkcde.extremes.frequencies import ReturnRequest

_LONGEST_BRIDGE_DAYS = 27  # a gap of a whole month could be the break between two seasons
_MOST_BRIDGED = 0.1  # of a record's steps, beyond which its sums are noticeably too even


class Storms(NamedTuple):
    """The storms of one duration, on a regular axis of steps."""

    peaks: Series  # each storm's sum at its last step, 0 at other watched steps, and else NaN
    groups: Array  # of each step, or −1
    years: Array  # of each step. A season that spans New Year lies in one year.
    is_mostly_observed: Array  # of each cell: whether few of its steps had to be filled in


def find_storms(
    series: Series,
    length: int,
    grouping: Array,
    is_annual: bool,
    *,
    ties_sums: bool = False,
    takes_maxima: bool = False,
) -> Storms:
    """Find the storms of `length` steps. `grouping` holds the months of each group, as bits.

    If it `ties_sums`, they are rounded to single precision, so that equal ones are equal in any
    units. If it `takes_maxima`, each year has one storm, since a river's flood may have many peaks.
    """
    reach = max(length, round(series.steps.per_day))
    amounts, steps, covariates = _on_regular_axis(series, length + reach)
    is_valid, months = ~np.isnan(amounts), steps.times_of_year.astype(np.int64)
    longest = min(length // 2, max(round(_LONGEST_BRIDGE_DAYS * steps.per_day), 1))
    n_bridged = _bridge_gaps(amounts, np.flatnonzero(~is_valid.all(axis=1)), months, longest)

    holds = holds_for(grouping[:, None], np.arange(12))
    groups = np.where(holds.any(axis=0), holds.argmax(axis=0), -1)[months]
    years = steps.years + _is_before_new_year(holds)[months]
    group_years = np.where(groups < 0, -1, groups + len(grouping) * years)
    rivals = group_years if is_annual else groups
    if takes_maxima:
        reach = math.ceil(366 * steps.per_day)
    peaks = moving_sums(amounts, length, 0.0)
    _keep_peaks(peaks, is_valid, reach, rivals, group_years, ties_sums)
    is_mostly_observed = n_bridged <= _MOST_BRIDGED * is_valid.sum(axis=1)
    return Storms(Series(peaks, steps, covariates), groups, years, is_mostly_observed)


def _on_regular_axis(series: Series, longest_gap: int) -> Series:
    """Put NaN in place of absent steps. Gaps are shortened to the longest that matters."""
    records, steps, covariates = series
    if (steps.n_steps[1:] == 1).all():
        return Series(np.array(records, float, order="C"), steps, covariates)
    positions = np.cumsum(np.clip(steps.n_steps, 1, longest_gap + 1)) - 1
    positions -= positions[0]
    latest = np.searchsorted(positions, np.arange(positions[-1] + 1), "right") - 1
    amounts = np.full((len(records), len(latest)), np.nan)
    amounts[:, positions] = records
    return Series(
        amounts, steps.select(latest), None if covariates is None else covariates[:, latest]
    )


def _is_before_new_year(holds: Array) -> Array:
    """Tell which months lead without a break into the January of their group."""
    reaches_december = np.logical_and.accumulate(holds[:, ::-1], axis=1)[:, ::-1]
    spans_new_year = holds[:, :1] & ~holds.all(axis=1, keepdims=True)
    return np.asarray((reaches_december & spans_new_year).any(axis=0))


@compiled
def _bridge_gaps(amounts: Array, rows: Array, months: Array, longest: int) -> Array:
    """Fill some rows' gaps of up to `longest` steps with the month's mean. Count the steps."""
    n_bridged = np.zeros(len(amounts), np.int64)
    for row in rows:
        record, last = amounts[row], -1
        means = _monthly_means(record, months)
        for i in range(len(record)):
            if math.isnan(record[i]):
                continue
            if last >= 0 and 1 < i - last <= longest + 1:
                for missing in range(last + 1, i):
                    record[missing] = means[months[missing]]
                n_bridged[row] += i - last - 1
            last = i
    return n_bridged


@allocating
def _monthly_means(record: Array, months: Array) -> Array:
    sums, counts = np.zeros(12), np.zeros(12)
    for i in range(len(record)):
        if not math.isnan(record[i]):
            sums[months[i]] += record[i]
            counts[months[i]] += 1
    for month in range(12):
        sums[month] /= counts[month]
    return sums


@compiled
def _keep_peaks(
    sums: Array, is_valid: Array, reach: int, rivals: Array, group_years: Array, ties_sums: bool
) -> None:
    """Turn the sums into `Storms.peaks`, in place."""
    series = np.empty(sums.shape[1])
    has_sum = np.empty(int(max_of(group_years)) + 2, np.bool_)  # the first stands for no group
    candidates = np.empty(len(series), np.int64)
    for row in range(len(sums)):
        valid, own = is_valid[row], sums[row]
        for i in range(len(series)):
            series[i] = own[i] if valid[i] else np.nan
            if ties_sums:
                series[i] = np.float32(series[i])
        has_sum[:] = False
        for i in range(len(series)):
            if not math.isnan(series[i]):
                has_sum[np.uint64(group_years[i] + 1)] = True
        has_sum[0] = False
        for i in range(len(series)):
            own[i] = 0.0 if valid[i] and has_sum[np.uint64(group_years[i] + 1)] else np.nan
        for i in candidates[: _list_peaks(series, reach, rivals, candidates)]:
            if own[i] == 0:
                own[i] = series[i]


@inner
def _list_peaks(series: Array, reach: int, rivals: Array, candidates: Array) -> int:
    """List the wet sums that no rival within reach beats, and return their number.

    Of equal sums, the first is the peak. The list is thinned one distance at a time. Counting with
    comparisons avoids branches that the processor could not predict.
    """
    count, last = np.uint64(0), len(series) - 1
    for i in range(len(series)):
        candidates[count] = i
        count += np.uint64(series[i] > 0)
    for distance in range(1, reach + 1):
        n_left, count = count, np.uint64(0)
        for number in range(n_left):
            i = candidates[number]
            own, rival = series[np.uint64(i)], rivals[np.uint64(i)]
            before, after = np.uint64(max(i - distance, 0)), np.uint64(min(i + distance, last))
            is_beaten = (i > 0) & (series[before] >= own) & (rivals[before] == rival)
            is_beaten |= (series[after] > own) & (rivals[after] == rival)
            candidates[count] = i
            count += np.uint64(not is_beaten)
    return int(count)


def fit_storms(fits: RecordedFits, length: int, request: ReturnRequest) -> Fits:
    """Return the fits of the storms of `length` steps, with the same cells and groups."""
    cells, series = fits.cells, fits.series
    # Cells that were joined from different fits may each have their own method.
    wanted_tail = ~np.isnan(cells["tail_start"]) | (cells["status"] & Status.TOO_FEW_FOR_TAIL > 0)
    kinds = np.stack(
        [
            cells["kernel_number"].max(axis=1),
            wanted_tail.any(axis=1),
            ~np.isnan(cells["borrowing_gain"]).all(axis=1),
            ~np.isnan(cells["amount_slope"]).all(axis=1),
            _ungrouped_months(cells, series.steps.grouping),
        ],
        axis=1,
    )
    distinct, numbers = np.unique(kinds, axis=0, return_inverse=True)
    if len(distinct) == 1:
        return _fit_alike(cells, series, length, request, distinct[0])
    rows = [np.flatnonzero(numbers.ravel() == number) for number in range(len(distinct))]
    parts = [
        _fit_alike(cells[own], series.select(own), length, request, kind)
        for own, kind in zip(rows, distinct, strict=True)
    ]
    width = max(part.values.shape[2] for part in parts)
    joined = Fits(np.full((*cells.shape, width), np.nan), cells.copy())
    for own, part in zip(rows, parts, strict=True):
        joined.values[own, :, : part.values.shape[2]], joined.cells[own] = part
    return joined


def _ungrouped_months(cells: Array, grouping: Array) -> Array:
    """Return the months of each cell as bits, or 0 if its groups are among those of `grouping`."""
    months = cells["month_bits"] & WHOLE_YEAR
    is_grouped = (months[..., None] & ~grouping == 0).any(axis=2).all(axis=1)
    return np.where(is_grouped, 0, np.bitwise_or.reduce(months, axis=1))


def _fit_alike(
    cells: Array, series: Series, length: int, request: ReturnRequest, kind: Array
) -> Fits:
    """Fit all groups of the original fit, since they share a tail, and keep those that are left."""
    kernel, has_tail, borrows, has_covariate, own_months = kind.tolist()
    grouping = np.array([own_months or WHOLE_YEAR])
    if not own_months and len(series.steps.grouping):
        grouping = series.steps.grouping
    ties_sums = bool(has_tail or borrows)  # these count the values above a level
    storms = find_storms(
        series,
        length,
        grouping,
        request.is_annual,
        ties_sums=ties_sums,
        takes_maxima=request.takes_maxima,
    )
    amounts, steps, covariates = storms.peaks
    warn_of_cells(
        ~storms.is_mostly_observed,
        "In {cells} long durations are NaN, for over a tenth of the steps are in short gaps, which "
        "would make the sums too even. Fill the gaps, or select years with fewer.",
    )

    tail = tail_rule(1 / steps.per_day, length / steps.per_day) if has_tail else None
    transform = "power" if borrows or has_covariate else None
    kept = (cells["month_bits"][..., None] & grouping > 0).argmax(axis=2)
    rule, bandwidths = "auto", None
    if has_tail and not transform:  # the tail gives all but common levels, so spare the search
        rule, bandwidths = GIVEN, np.zeros((len(cells), len(grouping)))
        np.put_along_axis(bandwidths, kept, np.nan_to_num(cells["bandwidth"]), axis=1)
    method = Method(kernel, rule, transform=transform, tail=tail, smooth_groups=bool(borrows))
    group_steps = [np.flatnonzero(storms.groups == group) for group in range(len(grouping))]
    sampling = Sampling(
        group_steps, None, Timing(steps.years, steps.clusters, middles_of(grouping))
    )
    of_rows = covariates.__getitem__ if has_covariate and covariates is not None else None
    fits = fit_block(amounts, sampling, method, bandwidths, covariates=of_rows)

    found = _selected(fits, kept)
    found.cells["month_bits"] = cells["month_bits"]
    watched = safe_divide(found.cells["n_valid"], cells["n_valid"], np.nan)
    found.cells["n_years"] = cells["n_years"] * np.where(
        storms.is_mostly_observed[:, None], watched, np.nan
    )
    if request.is_annual:
        fits.cells["n_years"] = np.nan
        np.put_along_axis(fits.cells["n_years"], kept, found.cells["n_years"], axis=1)
        found.cells["regularity"] = np.take_along_axis(_regularity(fits, storms), kept, axis=1)
    if request.confidence:
        return with_design_effects(RecordedFits(*found, storms.peaks), None, request)
    return found


def _selected(fits: Fits, groups: Array) -> Fits:
    values = fits.values[..., : ranks_to_read(fits.cells)]
    rows = np.arange(len(groups))[:, None]
    return Fits(values[rows, groups], as_contiguous(fits.cells[rows, groups], CELL))


def _regularity(fits: Fits, storms: Storms) -> Array:
    """Return 1 / m, where the yearly number of large storms is binomial with m trials.

    It is 0 for a Poisson count, and 1 if each year has one such storm, as in a short season or a
    monsoon. It is estimated from the dispersion index (Cunnane, 1979) of one storm a year.
    """
    fractions = safe_divide(fits.cells["n_years"], fits.cells["n_wet"], 1).clip(max=1)
    limits = amounts_reached(fits, np.nan_to_num(fractions, nan=1)[..., None])
    watched, counts = counts_by_year(storms.peaks.amounts, storms.groups, storms.years, limits)
    total, n_years = counts.sum(axis=1), fits.cells["n_years"]
    dispersion = safe_divide(RatioEstimate.of(counts, watched).variance_of_sum, total, 1)
    regularity = safe_divide((1 - dispersion) * n_years, total).clip(0, 1)
    # An index within one standard error of 1 is taken as a Poisson's.
    error = np.sqrt(safe_divide(np.array(2.0), np.count_nonzero(watched, axis=1) - 1, np.inf))
    return np.where(1 - dispersion >= error, regularity, 0)
