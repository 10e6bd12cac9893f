"""The rain that would end a drought, and its chance."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.common.checks import check_count, warn
from xkcde.distribution.points import GivenPoints, PointKind, label_points
from xkcde.distribution.verbs import sf
from xkcde.drought.balance import SPI, read_periods
from xkcde.drought.calibration import (
    FOR_AN_INDEX,
    Calibration,
    calibrate,
    joined_along,
    read_calibration,
)
from xkcde.drought.scoring import periods_for, totals_of_index
from xkcde.drought.series import Periods, Window
from xkcde.engine.apply import Input, Output, check_names_are_free, map_one
from xkcde.engine.grids import with_grid_mapping
from xkcde.fits.options import OutlookOptions, takes_fit_options
from xkcde.fits.saved import SavedFit
from xkcde.records.record import describe_as


def _checked_targets(targets: Array) -> Array:
    if (abs(targets) > 8).any():
        raise ValueError("No total has a target beyond ±8. Give a value of the SPI, as in -1.")
    return targets


_TARGETS = PointKind("target", "target", "Index to reach", "1", _checked_targets)


@takes_fit_options(**FOR_AN_INDEX)
def recovery(
    record: xr.DataArray | xr.Dataset,
    *args: Any,
    scale: int | Sequence[int] | None = None,
    months: int | Sequence[int] = 3,
    target: GivenPoints = -1,
    calibration: Calibration = None,
    min_coverage: float | None = None,
    **options: Unpack[OutlookOptions],
) -> xr.Dataset:
    """Return the rain of the next months that would lift the SPI to a target, and its chance.

    The outlook starts after the record's last whole month. The rain needed is the total that has
    the `target`, less what has fallen in the months that will still count. Its chance is how often
    those calendar months bring as much. That is climate, and no forecast: where dry months tend to
    follow dry months, it is too high.

    A calibration from `fit_spi` needs only the last year, as in ``fit.kcde.recovery(recent, 12)``.
    Its scales must include both `scale` and `months`.

    Parameters
    ----------
    args
        For a calibration, the recent record. Then the `scale`, unless it is named.
    scale
        The months in each total of the SPI. A list makes a dimension ``scale``.
    months
        How far to look ahead, at most `scale`. A list makes a dimension ``months``.
    target
        The SPI to reach by then, within ±8. A list makes a dimension ``target``. The default ends
        a moderate drought, where `droughts` ends an event only at 0.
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
    is_calibration = isinstance(record, xr.Dataset)
    given = [*args, *([] if scale is None else [scale])]
    if len(given) != 1 + is_calibration:
        raise TypeError(
            "recovery needs a scale, as in record.kcde.recovery(12) or, on a calibration, "
            "fit.kcde.recovery(record, 12)."
        )
    scale = given[-1]
    scales = _counts("scale", scale, "Months in each total")
    horizons = _counts("months", months, "Months ahead")
    if horizons.max() > scales.min():
        raise ValueError(
            f"months={months!r} is not valid with scale={scale!r}: the first of those months "
            "would no longer count. Give at most the scale."
        )
    targets = label_points(_TARGETS, target)
    needed = sorted({Window(int(n), "month") for n in (*np.ravel(scales), *np.ravel(horizons))})
    if is_calibration:
        fits = _chosen(read_calibration(record)[0], needed)
        refused = bool(options or calibration)
        periods, min_coverage = periods_for(SPI, fits, given[0], None, min_coverage, refused)
    else:
        min_coverage = 1.0 if min_coverage is None else min_coverage
        periods = read_periods(SPI, record, None, needed[0], min_coverage)
        how = calibration, min_coverage, options
        fits = {w: SavedFit.read(calibrate(periods, w, *how, to_save=True)[0]) for w in needed}
    lists = [*scales.dims, *horizons.dims, *(() if targets is target else targets.dims)]
    check_names_are_free(lists, periods.totals.array.dims)

    def at_scale(length: int) -> xr.Dataset:
        outlook = functools.partial(_outlook, periods, min_coverage, fits, targets, length)
        return joined_along(horizons, [outlook(int(each)) for each in np.ravel(horizons)])

    return joined_along(scales, [at_scale(int(each)) for each in np.ravel(scales)])


def _chosen(fits: Mapping[Window, SavedFit], needed: list[Window]) -> dict[Window, SavedFit]:
    if not set(needed) <= set(fits):
        scales = [window.scale for window in needed]
        raise ValueError(
            f"This outlook needs the scales {scales}, and the calibration has "
            f"{[window.scale for window in fits]}. Make one with .kcde.fit_spi({scales})."
        )
    return {window: fits[window] for window in needed}


def _counts(name: str, given: Any, long_name: str) -> xr.DataArray:
    counts = [check_count(name, each) for each in (given if np.ndim(given) else [given])]
    check_count(f"len({name})", len(counts))
    labels = xr.DataArray(counts, dims=name, name=name, attrs=describe_as(long_name, None))
    return labels if np.ndim(given) else labels[0]


def _outlook(
    periods: Periods,
    min_coverage: float,
    fits: Mapping[Window, SavedFit],
    targets: xr.DataArray,
    scale: int,
    months: int,
) -> xr.Dataset:
    saved, begin = fits[Window(scale, "month")], periods.timeline.begin
    last = int(np.flatnonzero(periods.is_whole).max(initial=0))
    last_date = periods.totals.array["time"][last].variable
    then = begin.at(begin.month_starts(begin.month_counts[[last]] + months)).dates()[0]

    total = totals_of_index(saved, targets.assign_coords(time=then))
    needed = total
    if months < scale:
        needed = total - _fallen(periods, min_coverage, saved, scale - months, last)
    needed = (
        needed.clip(min=0).transpose(*total.dims).assign_coords(time=then).drop_attrs(deep=False)
    )
    chance = sf(fits[Window(months, "month")].dataset, needed, include_dry=True)
    chance = chance.where(needed != 0, 1.0)

    needed.attrs = describe_as("Precipitation needed", total.attrs.get("units"))
    chance.attrs = describe_as("Chance of the precipitation needed", "1")
    results = {"needed": needed, "chance": chance}
    grid = periods.totals.array
    results = {name: with_grid_mapping(each, grid) for name, each in results.items()}
    return xr.Dataset(results).assign_coords(time=last_date)


def _fallen(
    periods: Periods, min_coverage: float, saved: SavedFit, length: int, last: int
) -> xr.DataArray:
    """Return the total of so many months up to the `last`."""
    usual = saved.dataset["spi_usual_total"]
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
