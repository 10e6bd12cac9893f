"""From a record to its index, by a new calibration or a saved one, and from an index to totals."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.common.checks import warn
from xkcde.distribution.evaluate import Question, evaluate
from xkcde.distribution.points import AMOUNTS, PointKind, check_same_grid
from xkcde.drought.balance import BALANCE, SPEI, SPI, Kind, read_periods
from xkcde.drought.calibration import calibrate, joined_along, read_calibration, read_scales
from xkcde.drought.index import indices_at, totals_at
from xkcde.drought.series import Periods, Window, checked_by
from xkcde.engine.grids import with_grid_mapping
from xkcde.estimator.cells import AMOUNT
from xkcde.estimator.estimate import Request
from xkcde.fits.saved import SavedFit
from xkcde.records.coordinates import dates_of_points
from xkcde.records.dates import MONTH_PARTS, YEAR, TimeAxis
from xkcde.records.reading import read_dates
from xkcde.records.record import Record
from xkcde.records.variables import PRECIPITATION

_INDICES = PointKind("index", "index", "Standardized index", "1")


def index_of(
    kind: Kind,
    record: Any,
    scale: Any,
    pet: Any,
    calibration: Any,
    min_coverage: float | None,
    options: Mapping[str, Any],
) -> xr.DataArray:
    """Return the index of a record. If `record` is a calibration, `scale` is the one to index."""
    if isinstance(record, xr.Dataset):
        fits, labels = read_calibration(record)
        refused = bool(options or calibration)
        periods, min_coverage = periods_for(kind, fits, scale, pet, min_coverage, refused)
        pairs = (
            (saved, periods.sums(window, min_coverage, saved.dataset["spi_usual_total"]))
            for window, saved in fits.items()
        )
    else:
        min_coverage = 1.0 if min_coverage is None else min_coverage
        windows, labels = read_scales(scale, record)
        periods = read_periods(kind, record, pet, windows[0], min_coverage)
        how = calibration, min_coverage, options
        made = (calibrate(periods, window, *how, to_save=False) for window in windows)
        pairs = ((SavedFit.read(fitted), sums) for fitted, sums in made)
    indices = [index_of_totals(kind, saved, sums) for saved, sums in pairs]
    if labels is None:
        return indices[0]
    joined = joined_along(labels, indices)
    del joined.attrs["scale"]
    return joined.assign_attrs(long_name=_title(kind, periods.totals))


def periods_for(
    kind: Kind,
    fits: Mapping[Window, SavedFit],
    record: Any,
    pet: Any,
    min_coverage: float | None,
    has_options: bool,
) -> tuple[Periods, float]:
    """Read a record as a saved calibration needs it. Return the coverage that counts, too."""
    window = max(fits)
    saved = fits[window]
    attrs = saved.dataset.attrs
    if kind.is_signed != saved.has_offsets:
        made_by, verbs = ("fit_index", "standardize or spei") if kind == SPI else ("fit_spi", "spi")
        raise ValueError(f"This calibration is from {made_by}, so it gives only {verbs}.")
    if has_options or not isinstance(record, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"A calibration needs a record, as in fit.kcde.{kind.verb}(record). Pass the scale and "
            "any other option when you make the calibration."
        )
    min_coverage = attrs["spi_min_coverage"] if min_coverage is None else min_coverage
    if pet is not None and saved.measurand == PRECIPITATION:
        raise ValueError("This calibration was made without pet=. Pass pet= to fit_index too.")
    read_as = SPEI if saved.measurand.name == BALANCE and saved.has_offsets else kind
    lone_step = int(attrs["spi_source_seconds"])
    periods = read_periods(read_as, record, pet, window, min_coverage, lone_step)
    if (periods.source_units is None) != (attrs["spi_source_units"] == "none"):
        raise ValueError(
            "Of this record and the one that was calibrated on, only one has units, so their "
            "amounts cannot be compared. Give both theirs, as in .assign_attrs(units='mm')."
        )
    if periods.totals.measurand.is_state != saved.measurand.is_state:
        raise ValueError(
            f"This calibration is of the kind {saved.measurand.kind!r}, and the record is not. If "
            f"it is the same variable, use .assign_attrs(kcde_kind={saved.measurand.kind!r})."
        )
    periods = periods.in_units(saved.units)
    check_same_grid(saved, periods.totals)
    if periods.n_usable < window.length:
        warn(
            f"The index is NaN, for scale={window.scale!r} needs {window.length} {window.period}s "
            f"and the record has {periods.n_usable} whole ones. Give the earlier ones too."
        )
    if min_coverage == 1:
        whose = "The record" if pet is None else "The record or pet"
        check = functools.partial(_warn_of_absent, whose, periods.timeline.begin, window)
        periods = periods._replace(totals=checked_by(check, periods.totals))
    return periods, min_coverage


def _warn_of_absent(whose: str, dates: TimeAxis, window: Window, values: Array) -> Array:
    """Name the recent periods that no cell has, as when one file of an update is lacking."""
    is_known = np.count_nonzero(~np.isnan(values), axis=0) > 0
    is_inside = np.maximum.accumulate(is_known) & np.maximum.accumulate(is_known[::-1])[::-1]
    is_recent = dates.seconds > dates.seconds[-1] - max(window.seconds, YEAR)
    absent = np.flatnonzero(~is_known & is_inside & is_recent)
    if len(absent):
        names = [dates.name(n)[: -3 if window.period == "month" else None] for n in absent[:6]]
        warn(
            f"{whose} lacks all or part of {', '.join(names)}, so the index is NaN where that "
            "counts. Add it, or pass min_coverage= to fill it with the usual amount."
        )
    return values


def index_of_totals(kind: Kind, saved: SavedFit, sums: Record) -> xr.DataArray:
    """Return the index of totals over the calibration's window."""
    attrs = saved.dataset.attrs
    window = Window.of(attrs["spi_scale"])
    long_name = f"{_title(kind, sums)} ({window.length}-{window.period})"
    question = Question(AMOUNTS, indices_at, kind.name, "", "1", climates=())
    index = evaluate(question, saved, sums, {}, _request(window))
    index.attrs |= {
        "long_name": long_name,
        "scale": window.scale,
        "calibration": attrs["spi_calibration"],
    }
    return with_grid_mapping(index, sums.array)


def totals_of_index(saved: SavedFit, index: Any) -> xr.DataArray:
    """Undo `index_of_totals`."""
    window = Window.of(saved.dataset.attrs["spi_scale"])
    long_name = f"Precipitation ({window.length}-{window.period})"
    question = Question(_INDICES, totals_at, "precipitation", long_name, AMOUNT, climates=())
    totals = evaluate(question, saved, index, {}, _request(window))
    if saved.dataset.attrs["spi_source_units"] == "none":
        totals.attrs.pop("units", None)
    dates = dates_of_points(totals, saved.dims, saved.dataset.coords)
    if dates is None or saved.step not in MONTH_PARTS or saved.measurand.is_state:
        return totals
    stretches = window.stretches(read_dates(dates).begin).reshape(dates.shape)
    return totals.copy(data=(totals.variable * xr.Variable(dates.dims, stretches)).data)


def _request(window: Window) -> Request:
    """An index always counts dry periods. Only single ones may have been masked, which warns."""
    return Request(include_dry=window.length == 1)


def _title(kind: Kind, totals: Record) -> str:
    return kind.title or totals.measurand.in_place_of_precipitation("Standardized precipitation")


def totals_by_calibration(fit: Any, index: Any) -> xr.DataArray:
    """Do `totals_of_index` at each scale of a calibration, or at each that the index has."""
    if isinstance(index, xr.DataArray) and "scale" in index.coords and "scale" in fit.dims:
        fit = fit.sel(scale=index["scale"].values)
    fits, labels = read_calibration(fit)
    if labels is None:
        return totals_of_index(fits.popitem()[1], index)
    has_scales = "scale" in getattr(index, "dims", ())
    indices = [index.sel(scale=each.scale) if has_scales else index for each in fits]
    totals = joined_along(labels, list(map(totals_of_index, fits.values(), indices)))
    return totals.assign_attrs(long_name=totals.long_name.rpartition(" (")[0])
