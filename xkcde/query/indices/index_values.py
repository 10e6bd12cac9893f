"""From a record, and perhaps a saved calibration, to the values of an index."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.answers.drought_index import indices_at, totals_at
from xkcde.core.data_warning import warn
from xkcde.core.distribution.cells import AMOUNT
from xkcde.engine.apply import check_names_are_free
from xkcde.engine.results import with_grid_mapping
from xkcde.fits.migration import check_whole
from xkcde.fits.saved_fit import SavedFit
from xkcde.query.evaluate import evaluate
from xkcde.query.indices.index_calibration import calibrate, checked_calibration
from xkcde.query.indices.index_periods import BALANCE, SPEI, SPI, Kind, read_periods
from xkcde.query.indices.index_windows import Periods, Window
from xkcde.query.matching import check_same_grid
from xkcde.query.points import AMOUNTS
from xkcde.query.question import Arguments, PointKind, Question
from xkcde.records.attributes import describe_as
from xkcde.records.record import Record
from xkcde.records.values.measurand import PRECIPITATION

Scales = int | str | Sequence[int] | Sequence[str] | xr.DataArray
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
        refused = {**options, "calibration": calibration} if calibration else options
        return index_by_calibration(kind, record, scale, pet, min_coverage, refused)
    min_coverage = 1.0 if min_coverage is None else min_coverage
    windows, labels = read_scales(scale, record)
    periods = read_periods(kind, record, pet, windows[0], min_coverage)
    indices = []
    for window in windows:
        fitted, sums = calibrate(periods, window, calibration, min_coverage, options, to_save=False)
        indices.append(index_of_totals(kind, SavedFit.read(fitted), sums))
    if labels is None:
        return indices[0]
    joined = joined_along(labels, indices)
    del joined.attrs["scale"]
    return joined.assign_attrs(long_name=_title(kind, periods.totals))


def read_scales(scales: Any, record: Any) -> tuple[list[Window], xr.DataArray | None]:
    """Return the window of each scale and, for a list, its coordinate."""
    if not isinstance(scales, list | tuple | range | np.ndarray):
        return [Window.of(scales)], None
    windows = [Window.of(each) for each in scales]
    if len({window.period for window in windows}) != 1:
        raise ValueError(
            f"scale={scales!r} is not valid. Give a list of months, as in [3, 12], or one of days, "
            "as in ['30D', '90D']."
        )
    check_names_are_free(["scale"], getattr(record, "dims", ()))
    attrs = describe_as(f"{windows[0].period.capitalize()}s in each total", None)
    labels = [window.scale for window in windows]
    return windows, xr.DataArray(labels, dims="scale", name="scale", attrs=attrs)


def joined_along(labels: xr.DataArray, results: Sequence[Any]) -> Any:
    """Join the results of a list of scales or months. A single label is a scalar coordinate."""
    if labels.ndim == 0:
        return results[0].assign_coords({labels.name: labels.variable})
    results = [each.drop_vars([labels.name], errors="ignore") for each in results]
    return xr.concat(results, labels, coords="minimal", compat="override", join="exact")


def index_by_calibration(
    kind: Kind,
    fit: xr.Dataset,
    record: Any,
    pet: Any,
    min_coverage: float | None,
    refused: Mapping[str, Any],
) -> xr.DataArray:
    """Return the index of a record by a saved calibration."""
    saved, window = read_calibration(fit)
    attrs = saved.dataset.attrs
    if kind.is_signed != saved.has_offsets:
        made_by, verbs = ("fit_index", "standardize or spei") if kind == SPI else ("fit_spi", "spi")
        raise ValueError(f"This calibration is from {made_by}, so it gives only {verbs}.")
    if refused or not isinstance(record, xr.DataArray | xr.Dataset):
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
    _warn_if_too_short(periods, window)
    return index_of_totals(
        kind, saved, periods.sums(window, min_coverage, saved.dataset["spi_usual_total"])
    )


def read_calibration(fit: Any) -> tuple[SavedFit, Window]:
    """Return a calibration and its window, or raise if this is none."""
    saved = SavedFit.read(fit) if isinstance(fit, xr.Dataset) else None
    if saved is None or "spi_scale" not in saved.dataset.attrs:
        raise ValueError(
            "This is no calibration of an index. Make one with record.kcde.fit_spi(scale) or "
            "record.kcde.fit_index(scale)."
        )
    check_whole(["spi_seconds", "spi_usual_total"], saved.dataset)
    scale = saved.dataset.attrs["spi_scale"]
    window = Window.of(scale if isinstance(scale, str) else int(scale))
    return checked_calibration(saved, window), window


def index_of_totals(kind: Kind, saved: SavedFit, sums: Record) -> xr.DataArray:
    """Return the index of totals over the calibration's window."""
    attrs = saved.dataset.attrs
    window = Window.of(attrs["spi_scale"])
    long_name = f"{_title(kind, sums)} ({window.length}-{window.period})"
    question = Question(AMOUNTS, indices_at, kind.name, "", "1", takes_covariate=False)
    index = evaluate(question, saved, sums, {}, _arguments(window))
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
    question = Question(
        _INDICES, totals_at, "precipitation", long_name, AMOUNT, takes_covariate=False
    )
    totals = evaluate(question, saved, index, {}, _arguments(window))
    if saved.dataset.attrs["spi_source_units"] == "none":
        totals.attrs.pop("units", None)
    return totals


def _arguments(window: Window) -> Arguments:
    """An index always counts dry periods. Only single ones may have been masked, which warns."""
    return Arguments(include_dry=window.length == 1)


def _title(kind: Kind, totals: Record) -> str:
    return kind.title or totals.measurand.in_place_of_precipitation("Standardized precipitation")


def _warn_if_too_short(periods: Periods, window: Window) -> None:
    if periods.n_usable < window.length:
        warn(
            f"The index is NaN, for scale={window.scale!r} needs {window.length} {window.period}s "
            f"and the record has {periods.n_usable} whole ones. Give the earlier ones too."
        )
