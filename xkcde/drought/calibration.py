"""Calibrating an index, and applying a calibration."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xkcde.common.arrays import Array, safe_divide
from xkcde.common.checks import warn, warn_of_cells
from xkcde.distribution.evaluate import Question, evaluate
from xkcde.distribution.points import AMOUNTS, PointKind, check_same_grid
from xkcde.drought.index import indices_at, totals_at
from xkcde.drought.series import (
    BALANCE,
    ROUNDING,
    SPEI,
    SPI,
    Kind,
    Periods,
    Window,
    calibration_periods,
    read_periods,
)
from xkcde.engine.apply import Input, Output, check_names_are_free, map_cells, map_one
from xkcde.engine.grids import with_grid_mapping
from xkcde.estimator.cells import AMOUNT, OFFSET
from xkcde.estimator.estimate import Request
from xkcde.estimator.sketch import MONTH_OF_YEAR
from xkcde.fits.fitting import make_fit
from xkcde.fits.integrity import check_index_intact, index_checksums
from xkcde.fits.migration import check_whole
from xkcde.fits.options import AUTO
from xkcde.fits.plan import Plan, make_plan
from xkcde.fits.saved import SavedFit
from xkcde.records.dates import ALL_MONTHS, DAY, YEAR
from xkcde.records.periods import BY_DAY
from xkcde.records.record import Record, describe_as
from xkcde.records.variables import PRECIPITATION

Calibration = tuple[int | str, int | str] | slice | None

_LEAST_YEARS = 10  # fewer cannot show what is usual

FOR_AN_INDEX = {"group": AUTO, "transform": "power", "smooth_groups": True}

Scales = int | str | Sequence[int] | Sequence[str] | xr.DataArray
_INDICES = PointKind("index", "index", "Standardized index", "1")


def calibrate(
    periods: Periods,
    window: Window,
    calibration: Any,
    min_coverage: float,
    options: Mapping[str, Any],
    *,
    to_save: bool,
) -> tuple[xr.Dataset, Record]:
    """Return the fit, and the whole record's totals."""
    years = periods.timeline.begin.years
    chosen = calibration_periods(calibration, years)
    usual = periods.usual_totals(chosen) if to_save or min_coverage < 1 else None
    sums = replace(periods.sums(window, min_coverage, usual), n_summed=window.length)
    sample = _of_long_cells(periods.totals.select(chosen), sums.select(chosen), window)
    options = {"group": "month" if window.period == "month" else BY_DAY, **options}
    if options["group"] is None:
        options["smooth_groups"] = False
    if sums.screen.is_signed:
        fitted = _fit_signed(periods.totals.select(chosen), make_plan(sample, options))
    else:
        fitted = make_fit(make_plan(sample, options))
    fitted.attrs |= {
        "spi_scale": window.scale,
        "spi_calibration": f"{years[chosen[0]]} {years[chosen[-1]]}",
        "spi_min_coverage": float(min_coverage),
        "spi_source_seconds": periods.source_step,
        "spi_source_units": periods.source_units or "none",
    }
    return _with_window(fitted, window, usual) if to_save and usual is not None else fitted, sums


def _of_long_cells(periods: Record, sums: Record, window: Window) -> Record:
    """Return the sums, with NaN in the cells that have too few years. Raise if all must have."""
    assert sums.timeline is not None
    begin, end = sums.timeline.begin, sums.timeline.end
    # A period counts as its share of its calendar month, and a cell has the years of its fullest.
    shares = (begin.months[:, None] == ALL_MONTHS) * ((end - begin.seconds) / begin.month_lengths)[
        :, None
    ]
    n_years = shares.sum(axis=0).max()
    if n_years < _LEAST_YEARS - 0.5:
        raise ValueError(
            f"An index needs {_LEAST_YEARS} years of calibration, and 30 are usual. This has "
            f"{n_years:.0f}. Give a longer record, or apply a calibration that was made from one."
        )
    if window.seconds > (n_years - 1) * YEAR:
        raise ValueError(f"scale={window.scale!r} is too long for {n_years:.0f} years.")
    inputs = {"periods": Input(periods.array, ["time"]), "sums": Input(sums.array, ["time"])}
    output = Output("sums", {}, {"time": len(shares)})
    kept = map_one(functools.partial(_long_cells_task, shares, window), inputs, output)
    return sums.with_array(sums.array.copy(False, kept.transpose(*sums.array.dims).data))


def _long_cells_task(shares: Array, window: Window, periods: Array, sums: Array) -> Array:
    n_years = (~np.isnan(sums) @ shares).max(axis=1)
    spent = (window.seconds - DAY) // YEAR  # the whole years before the first total
    is_short = n_years + spent < _LEAST_YEARS - 0.5
    warn_of_cells(
        is_short & ~np.isnan(periods).all(axis=1),
        f"In {{cells}} the index is NaN, for under {_LEAST_YEARS} years of the calibration have "
        f"all the values of a total at scale={window.scale!r}. Choose years that the record "
        "covers or a scale within its season, or pass min_coverage=0.9 to bridge gaps.",
    )
    return np.where(is_short[:, None], np.nan, sums) if is_short.any() else sums


def _fit_signed(periods: Record, plan: Plan) -> xr.Dataset:
    """Fit totals that may be negative, by adding an offset to those of each cell and group."""
    sums = plan.record
    inputs = {"periods": Input(periods.array, ["time"]), "sums": Input(sums.array, ["time"])}
    outputs = [
        Output("shifted", {}, {"time": sums.array.sizes["time"]}),
        Output("offsets", {}, plan.group_sizes),
    ]
    lengths = 1.0 if plan.timing is None or plan.timing.lengths is None else plan.timing.lengths
    task = functools.partial(_shifting_task, plan.group_steps, lengths)
    found = map_cells(task, inputs, outputs)
    shifted = found["shifted"].variable.transpose(*sums.array.dims)
    fitted = make_fit(replace(plan, record=sums.with_array(sums.array.copy(False, shifted.data))))
    like = fitted["bandwidth"].variable
    offsets = found["offsets"].variable.transpose(*like.dims)
    offsets.attrs = like.attrs | {"long_name": OFFSET.long_name}
    return fitted.assign({OFFSET.name: offsets}).assign_attrs(index_offsets="true")


def _shifting_task(
    group_steps: list[Array], lengths: Array | float, periods: Array, sums: Array
) -> dict[str, Array]:
    """Put each group's least total about two standard deviations above 0, and at least one."""
    lowest, highest = (each.reduce(periods, axis=1, initial=0) for each in (np.fmin, np.fmax))
    least, spreads = np.stack([_least_and_spread(sums[:, steps]) for steps in group_steps], axis=2)
    spreads = np.maximum(spreads, ROUNDING * (highest - lowest)[:, None])  # constant is not dry

    # Groups borrow from one another, per day of the month, so their offsets must be smooth so too.
    month = len(group_steps) / 12
    per_day = (2 * spreads - least) / lengths
    smoothed = lengths * scipy.ndimage.gaussian_filter1d(per_day, month, mode="wrap")
    offsets = np.fmax(smoothed, spreads - least)
    # Rain, or a river that runs dry, keeps its zeros in spite of a stray value below them.
    n_negative = (periods < -ROUNDING * highest[:, None]).sum(axis=1)
    offsets[n_negative <= (periods == 0).sum(axis=1) // 4] = 0

    shifted = sums.astype(float)
    for group, steps in enumerate(group_steps):
        shifted[:, steps] += offsets[:, [group]]
    return {"shifted": shifted, "offsets": offsets}


def _least_and_spread(sums: Array) -> Array:
    """Return each row's minimum and standard deviation."""
    counts = np.count_nonzero(~np.isnan(sums), axis=1)
    deviations = sums - safe_divide(np.nansum(sums, axis=1), counts)[:, None]
    spreads = np.sqrt(safe_divide(np.nansum(deviations**2, axis=1), counts))
    return np.array([np.fmin.reduce(sums, axis=1, initial=np.nan), spreads])


def _with_window(fitted: xr.Dataset, window: Window, usual: xr.DataArray) -> xr.Dataset:
    """Add what a later record needs, for each cell, so that it survives a join."""
    like = fitted["period_seconds"]
    seconds = like.copy(data=np.broadcast_to(float(window.seconds), like.shape))
    months = MONTH_OF_YEAR, np.arange(1, 13), describe_as("Month", None)
    fitted = fitted.assign(
        spi_seconds=seconds.assign_attrs(long_name="Seconds in each total of the index"),
        spi_usual_total=usual.variable,
    ).assign_coords({MONTH_OF_YEAR: months})
    checksum = map_one(index_checksums, _own_variables(fitted), Output("", {}, {}, np.int32))
    checksum = fitted["checksum"].copy(data=checksum.transpose(*like.dims).data)
    return fitted.assign(index_checksum=checksum.assign_attrs(long_name="Checksum of the index"))


def checked_calibration(saved: SavedFit, window: Window) -> SavedFit:
    """Return a calibration whose own variables are checked when it is computed."""
    n_valid = saved.dataset["n_valid"].variable
    inputs = _own_variables(saved.dataset) | {"n_valid": Input(n_valid)}
    output = Output("", {}, {}, n_valid.dtype)
    checked = map_one(functools.partial(_checking_task, window), inputs, output)
    n_valid = n_valid.copy(deep=False, data=checked.transpose(*n_valid.dims).data)
    return saved.with_dataset(saved.dataset.assign(n_valid=n_valid))


def _own_variables(fitted: xr.Dataset) -> dict[str, Input]:
    names = [OFFSET.name, "spi_seconds", "spi_usual_total", "index_checksum"]
    present = [name for name in names if name in fitted]
    return {name: Input(fitted[name].variable, [MONTH_OF_YEAR]) for name in present}


def _checking_task(window: Window, n_valid: Array, **variables: Array) -> Array:
    if ((n_valid > 0) & (variables["spi_seconds"] != window.seconds)).any():
        raise ValueError(
            "This fit was joined from calibrations of different scales, and remembers only the "
            f"first, {window.scale!r}. Save them apart."
        )
    check_index_intact(**variables)
    return n_valid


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
    return totals


def _request(window: Window) -> Request:
    """An index always counts dry periods. Only single ones may have been masked, which warns."""
    return Request(include_dry=window.length == 1)


def _title(kind: Kind, totals: Record) -> str:
    return kind.title or totals.measurand.in_place_of_precipitation("Standardized precipitation")


def _warn_if_too_short(periods: Periods, window: Window) -> None:
    if periods.n_usable < window.length:
        warn(
            f"The index is NaN, for scale={window.scale!r} needs {window.length} {window.period}s "
            f"and the record has {periods.n_usable} whole ones. Give the earlier ones too."
        )
