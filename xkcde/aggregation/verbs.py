"""Precipitation totals from a variable as its file holds it."""

from __future__ import annotations

import datetime
from collections.abc import Hashable
from typing import Literal

import numpy as np
import xarray as xr

from xkcde.aggregation.labelled import sum_periods
from xkcde.common.checks import check_choice, check_fraction
from xkcde.records.periods import Season, offset_seconds, period_length, season_months
from xkcde.records.reading import read_series
from xkcde.records.sources import SOURCES
from xkcde.records.timeline import STAMPS


def totals(
    record: xr.DataArray | xr.Dataset,
    period: str,
    *,
    season: Season = None,
    source: Literal[
        "auto", "amount", "rate", "running", "events", "era5", "era5-land", "era5-monthly"
    ] = "auto",
    stamp: Literal["auto", "start", "end"] = "auto",
    min_coverage: float = 1.0,
    units: str | None = None,
    variable: Hashable | None = None,
    offset: str | datetime.timedelta | np.timedelta64 | None = None,
) -> xr.DataArray:
    """Return the amount in each period, in mm, along ``time``, labelled by the period's start.

    A Dataset brings its time bounds, its grid mapping and the names of its stations along.

    Parameters
    ----------
    period
        ``"day"``, ``"week"`` (from Monday), ``"pentad"`` and ``"dekad"`` (six and three in each
        month), ``"month"``, ``"year"`` (a calendar year's months within `season`), ``"season"``
        (one unbroken `season`, across New Year), or a fixed length such as ``"6h"`` or ``"5D"``.
        A record of weeks or pentads keeps its own.
    season
        Month initials (``"ONDJFM"``) or numbers. A period belongs to the month it starts in.
    source
        What the values are: an ``"amount"`` in each step, a ``"rate"``, a ``"running"`` total
        since a start or since resets at a regular interval, hourly ``"era5"``, the totals since
        00 UTC of ``"era5-land"``, or the means per day of ``"era5-monthly"``. ``"auto"`` goes by
        the metadata, reads a small piece of the data where those cannot tell, and raises if it is
        still in doubt. With ``"events"``, as in a log of tips or a list of wet days, each value
        fell at its instant, and time that is not listed was dry.
    stamp
        Whether a time stamp marks the ``"start"`` or the ``"end"`` of its value's interval.
        ``"auto"`` follows a Dataset's time bounds. Without them it takes the end for ERA5 and
        running totals, the middle for stamps half a step off the hour, and otherwise the start:
        for daily and monthly values, the stamp's own day or month.
    min_coverage
        The fraction of a period that valid steps must cover, or it is NaN. The total of a partly
        covered period is the plain sum of what is there. For events, it is the fraction of a
        period's listed values that must not be missing.
    units
        The record's units, where its attribute is missing or wrong.
    variable
        Which of a Dataset's variables to sum. By default, the only one that is precipitation.
    offset
        How much later the periods begin, as in xarray's ``resample``: ``"9h"`` makes days from
        09:00. Each is labelled by its own start.

    Returns
    -------
    xarray.DataArray
        The totals. The attribute ``kcde_source`` says what the record was taken to be.

    Examples
    --------
    >>> import xkcde
    >>> hourly = xkcde.synthetic.crete("hour", start=2019)
    >>> monthly = hourly.kcde.totals("month")
    >>> monthly.attrs["kcde_source"], monthly.attrs["units"]
    ('era5', 'mm')
    """
    check_choice("source", source, SOURCES)
    check_choice("stamp", stamp, STAMPS)
    period_length(period)
    months = season_months(season)
    if period == "season" and season is None:
        raise ValueError("period='season' needs its months, as in season='ONDJFM'.")
    check_fraction("min_coverage", min_coverage)
    seconds_late = offset_seconds(offset)
    series = read_series(record, variable=variable, units=units, source=source, stamp=stamp)
    return sum_periods(series, period, months, min_coverage, offset=seconds_late)
