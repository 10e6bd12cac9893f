"""The rain that would end a drought, and its chance."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.common.checks import check_count, warn
from xkcde.distribution.points import GivenPoints, PointKind, label_points
from xkcde.distribution.verbs import sf
from xkcde.drought.calibration import (
    FOR_AN_INDEX,
    Calibration,
    calibrate,
    joined_along,
    totals_of_index,
)
from xkcde.drought.series import SPI, Periods, Window, read_periods
from xkcde.engine.apply import Input, Output, check_names_are_free, map_one
from xkcde.engine.grids import with_grid_mapping
from xkcde.fits.options import OutlookOptions, takes_fit_options
from xkcde.fits.saved import SavedFit
from xkcde.records.record import describe_as

_TARGETS = PointKind("target", "target", "Index to reach", "1")


@takes_fit_options(**FOR_AN_INDEX)
def recovery(
    record: xr.DataArray,
    scale: int | Sequence[int],
    *,
    months: int | Sequence[int] = 3,
    target: GivenPoints = -1,
    calibration: Calibration = None,
    min_coverage: float = 1.0,
    **options: Unpack[OutlookOptions],
) -> xr.Dataset:
    """Return the rain of the next months that would lift the SPI to a target, and its chance.

    The outlook starts after the record's last whole month. The rain needed is the total that has
    the `target`, less what has fallen in the months that will still count. Its chance is how often
    those calendar months bring as much. That is climate, and no forecast: where dry months tend to
    follow dry months, it is too high.

    Parameters
    ----------
    scale
        The months in each total of the SPI. A list makes a dimension ``scale``.
    months
        How far to look ahead, at most `scale`. A list makes a dimension ``months``.
    target
        The SPI to reach by then. A list makes a dimension ``target``.
    calibration
        The first and last year to fit to, as in ``(1991, 2020)``. By default, all. It takes ten
        years: a cell with fewer is NaN, and a record with fewer is refused.
    min_coverage
        The fraction of a total's months or days that need values, or the index is NaN. The rest
        count as the calibration's mean for their calendar month. By default it is 1, or that of a
        saved calibration.
    **options
        Those of `fit`: kernel, bandwidth, threshold, group, transform, tail and smooth_groups.

    Returns
    -------
    xarray.Dataset
        ``needed`` in mm, and its ``chance``. They are 0 and 1 where the target is certain. The
        coordinate ``time`` is the last month of the record that counted.

    References
    ----------
    Karl, Quinlan and Ezell, "Drought termination and amelioration: its climatological
    probability", 1987.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> outlook = daily.kcde.recovery(12, months=3, target=0)
    >>> outlook["needed"].round().item(), outlook["chance"].round(2).item()
    (233.0, 0.09)
    """
    scales = _counts("scale", scale, "Months in each total")
    horizons = _counts("months", months, "Months ahead")
    if horizons.max() > scales.min():
        raise ValueError(
            f"months={months!r} is not valid with scale={scale!r}: the first of those months "
            "would no longer count. Give at most the scale."
        )
    targets = label_points(_TARGETS, target)
    periods = read_periods(SPI, record, None, Window(1, "month"), min_coverage)
    lists = [*scales.dims, *horizons.dims, *(() if targets is target else targets.dims)]
    check_names_are_free(lists, record.dims)
    if periods.totals.is_averaged:
        raise ValueError(f"recovery needs precipitation, and this is in {periods.totals.units!r}.")

    @functools.cache
    def calibrated(length: int) -> SavedFit:
        window = Window(length, "month")
        fitted, _ = calibrate(periods, window, calibration, min_coverage, options, to_save=True)
        return SavedFit.read(fitted)

    def at_scale(length: int) -> xr.Dataset:
        outlook = functools.partial(_outlook, periods, calibrated, targets, length)
        return joined_along(horizons, [outlook(int(each)) for each in np.ravel(horizons)])

    return joined_along(scales, [at_scale(int(each)) for each in np.ravel(scales)])


def _counts(name: str, given: Any, long_name: str) -> xr.DataArray:
    counts = [check_count(name, each) for each in (given if np.ndim(given) else [given])]
    check_count(f"len({name})", len(counts))
    labels = xr.DataArray(counts, dims=name, name=name, attrs=describe_as(long_name, None))
    return labels if np.ndim(given) else labels[0]


def _outlook(
    periods: Periods,
    calibrated: Callable[[int], SavedFit],
    targets: xr.DataArray,
    scale: int,
    months: int,
) -> xr.Dataset:
    saved, begin = calibrated(scale), periods.timeline.begin
    last = int(np.flatnonzero(periods.is_whole).max(initial=0))
    last_date = periods.totals.array["time"][last].variable
    then = begin.at(begin.month_starts(begin.month_counts[[last]] + months)).dates()[0]

    total = totals_of_index(saved, targets.assign_coords(time=then))
    needed = total
    if months < scale:
        needed = total - _fallen(periods, saved, scale - months, last)
    needed = (
        needed.clip(min=0).transpose(*total.dims).assign_coords(time=then).drop_attrs(deep=False)
    )
    chance = sf(calibrated(months).dataset, needed, include_dry=True)
    chance = chance.where(needed != 0, 1.0)

    needed.attrs = describe_as("Precipitation needed", total.attrs.get("units"))
    chance.attrs = describe_as("Chance of the precipitation needed", "1")
    results = {"needed": needed, "chance": chance}
    grid = periods.totals.array
    results = {name: with_grid_mapping(each, grid) for name, each in results.items()}
    return xr.Dataset(results).assign_coords(time=last_date)


def _fallen(periods: Periods, saved: SavedFit, length: int, last: int) -> xr.DataArray:
    """Return the total of so many months up to the `last`."""
    min_coverage, usual = saved.dataset.attrs["spi_min_coverage"], saved.dataset["spi_usual_total"]
    sums = periods.sums(Window(length, "month"), min_coverage, usual).array
    task = functools.partial(_last_total, last, periods.timeline.begin.name(last)[:-3])
    return map_one(task, {"sums": Input(sums, ["time"])}, Output("fallen", {}))


def _last_total(last: int, month: str, sums: Array) -> Array:
    if np.isnan(sums[:, last]).all() and not np.isnan(sums).all():
        warn(
            f"The outlook is NaN where the months up to {month} are not all there. End the record "
            "at its last month with values, as with .sel(time=slice(None, ...)), or pass "
            "min_coverage=."
        )
    return sums[:, last]
