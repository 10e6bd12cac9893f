"""Finding which of a covariate's own intervals contains each step of a record."""

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.records.time.axis import DAY, MONTH, YEAR, TimeAxis
from xkcde.records.time.steps import describe_step, same_step
from xkcde.records.time.timeline import Timeline

_JULY = 6  # months after January


def containing_steps(own: Timeline, wanted: Timeline, name: str, dates: xr.DataArray) -> Array:
    """Return the position of the step of `own` that contains each wanted step, or −1."""
    is_same_calendar = own.stamps.calendar == wanted.stamps.calendar
    for axis in (wanted.stamps, wanted.labels):
        if is_same_calendar and np.array_equal(own.stamps.seconds, axis.seconds):
            return np.arange(len(axis.seconds))
    n_months = _months_in_step(own)
    step = n_months * MONTH or own.step
    if not step or step < 0.9 * wanted.usual_step:
        steps = f"steps of {describe_step(step)}" if step else "irregular steps"
        raise ValueError(
            f"{name} has {steps}. Give it the same dates as the record, as with .resample() or "
            ".interp(), or a value for each year, month or day that holds the record's steps."
        )
    if n_months:
        first = _first_month(own.stamps, n_months, wanted, name, dates)
        numbers = [(axis.month_counts - first) // n_months for axis in (own.stamps, wanted.begin)]
    elif step == DAY:  # these numbers are the same on every calendar
        numbers = [
            31 * axis.month_counts + axis.into_month // DAY for axis in (own.stamps, wanted.begin)
        ]
    elif step == wanted.step or not is_same_calendar:
        numbers = [own.stamps.seconds, wanted.stamps.seconds]
    else:
        starts = np.sort(own.begin.seconds)
        latest = starts[np.searchsorted(starts, wanted.begin.seconds, "right") - 1]
        found = _look_up(own.begin.seconds, latest, name)
        return np.where(
            (latest <= wanted.begin.seconds) & (wanted.end <= own.end[found]), found, -1
        )
    return _look_up(numbers[0], numbers[1], name)


def _months_in_step(own: Timeline) -> int:
    """Return the whole months from one value to the next, or 0 if the step is of another kind."""
    # Years that are all equally long have a step of 360 or 365 days.
    if len(own.end) == 1 or same_step(own.step, YEAR):
        return 12
    if own.step == MONTH or own.stamps.gaps.min(initial=YEAR) < 1.5 * MONTH:
        return 1 if own.step == MONTH else 0
    gaps = np.diff(own.stamps.distinct.month_counts)
    return int(gaps.min()) if gaps.size and not (gaps % gaps.min()).any() else 0


def _first_month(
    stamps: TimeAxis, n_months: int, wanted: Timeline, name: str, dates: xr.DataArray
) -> int:
    """Return a month in which an interval begins, counted from January of year 0.

    Stamps on a month's first day begin their intervals, those on its last day end them, and others
    lie in the middle.
    """
    month = int(stamps.month_counts[0])
    begins = (stamps.into_month < DAY).all()
    ends = (stamps.month_lengths - stamps.into_month <= DAY).all()
    if n_months != 12:
        return month - (0 if begins else n_months - 1 if ends else n_months // 2)
    are_both_years = same_step(wanted.step, YEAR) and not np.ptp(wanted.begin.months)
    if are_both_years or len(stamps.seconds) == 1 or not (begins or ends):
        return 0
    first = month if begins else month - 11
    if first % 12 != _JULY or (
        dates.name in dates.dims and getattr(dates.to_index(), "freq", None)
    ):
        return first
    if "bounds" not in {**dates.attrs, **dates.encoding}:
        raise ValueError(
            f"{name} is stamped on 1 July, which may be the middle or the start of its years. For "
            "calendar years, use .groupby('time.year').mean(). Otherwise give a value a month."
        )
    return 0


def _look_up(own: Array, wanted: Array, name: str) -> Array:
    index = pd.Index(own)
    if not index.is_unique:
        raise ValueError(f"{name} has several values for one date. Drop the duplicates.")
    return np.asarray(index.get_indexer(wanted))
