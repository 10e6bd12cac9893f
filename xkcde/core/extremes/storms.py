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

from xkcde.core.arrays import Array
from xkcde.core.compiler import allocating, compiled, inner
from xkcde.core.distribution.cells import holds_for
from xkcde.core.numerics.elementary import max_of
from xkcde.core.series.dated_records import Series
from xkcde.core.series.moving_sums import moving_sums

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
