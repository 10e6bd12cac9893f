"""Calibrating an index, and reading a calibration back."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xkcde.common.arrays import Array, safe_divide
from xkcde.common.checks import warn_of_cells
from xkcde.drought.balance import Kind, read_periods
from xkcde.drought.series import ROUNDING, Periods, Window, calibration_periods
from xkcde.engine.apply import Input, Output, check_names_are_free, map_cells, map_one
from xkcde.engine.grids import ready_to_save
from xkcde.estimator.cells import OFFSET, SIGN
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

Calibration = tuple[int | str, int | str] | slice | None

SEVERAL = "several"  # as the attribute `spi_scale`, points to the coordinate `scale`
_LEAST_YEARS = 10  # fewer cannot show what is usual

FOR_AN_INDEX = {"group": AUTO, "transform": "power", "smooth_groups": True}

Scales = int | str | Sequence[int] | Sequence[str] | xr.DataArray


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
        Output(OFFSET.name, {}, plan.group_sizes),
        Output(SIGN.name, {}, plan.group_sizes),
    ]
    lengths = 1.0 if plan.timing is None or plan.timing.lengths is None else plan.timing.lengths
    task = functools.partial(_shifting_task, plan.group_steps, lengths)
    found = map_cells(task, inputs, outputs)
    shifted = found["shifted"].variable.transpose(*sums.array.dims)
    fitted = make_fit(replace(plan, record=sums.with_array(sums.array.copy(False, shifted.data))))
    like = fitted["bandwidth"].variable
    for field in (OFFSET, SIGN):
        attrs = like.attrs | describe_as(field.long_name, None if field is OFFSET else "1")
        fitted[field.name] = like.dims, found[field.name].transpose(*like.dims).data, attrs
    return fitted.assign_attrs(index_offsets="true", index_signs="true")


def _shifting_task(
    group_steps: list[Array], lengths: Array | float, periods: Array, sums: Array
) -> dict[str, Array]:
    """Put each group's least total about two standard deviations above 0, and at least one."""
    by_group = [_moments(sums[:, steps]) for steps in group_steps]
    least, most, spreads, cubes = np.stack(by_group, axis=2)
    # Cube roots suit a skew to the right, so a cell with the other is turned over.
    signs = np.where(cubes.sum(axis=1, keepdims=True) < 0, -1, 1)
    periods, least = signs * periods, np.where(signs < 0, -most, least)
    lowest, highest = (each.reduce(periods, axis=1, initial=0) for each in (np.fmin, np.fmax))
    spreads = np.maximum(spreads, ROUNDING * (highest - lowest)[:, None])  # constant is not dry

    # Groups borrow from one another, per day of the month, so their offsets must be smooth so too.
    month = len(group_steps) / 12
    per_day = (2 * spreads - least) / lengths
    smoothed = lengths * scipy.ndimage.gaussian_filter1d(per_day, month, mode="wrap")
    offsets = np.fmax(smoothed, spreads - least)
    # Rain, or a river that runs dry, keeps its zeros in spite of a stray value below them.
    n_negative = (periods < -ROUNDING * highest[:, None]).sum(axis=1)
    offsets[n_negative <= (periods == 0).sum(axis=1) // 4] = 0

    shifted = signs * sums.astype(float)
    for group, steps in enumerate(group_steps):
        shifted[:, steps] += offsets[:, [group]]
    return {"shifted": shifted, OFFSET.name: offsets, SIGN.name: signs.repeat(len(group_steps), 1)}


def _moments(sums: Array) -> Array:
    """Return each row's least and most, its standard deviation, and its standardised cubes' sum."""
    least, most = (each.reduce(sums, axis=1, initial=np.nan) for each in (np.fmin, np.fmax))
    counts = np.count_nonzero(~np.isnan(sums), axis=1)
    deviations = np.nan_to_num(sums - safe_divide(np.nansum(sums, axis=1), counts)[:, None])
    squares = deviations**2
    spreads = np.sqrt(safe_divide(squares.sum(axis=1), counts))
    cubes = safe_divide((squares * deviations).sum(axis=1), spreads**3)
    return np.array([least, most, spreads, np.where(least < most, cubes, 0)])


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


def _checked(saved: SavedFit, window: Window) -> SavedFit:
    """Return a calibration whose own variables are checked when it is computed."""
    n_valid = saved.dataset["n_valid"].variable
    inputs = _own_variables(saved.dataset) | {"n_valid": Input(n_valid)}
    output = Output("", {}, {}, n_valid.dtype)
    checked = map_one(functools.partial(_checking_task, window), inputs, output)
    n_valid = n_valid.copy(deep=False, data=checked.transpose(*n_valid.dims).data)
    return saved.with_dataset(saved.dataset.assign(n_valid=n_valid))


def _own_variables(fitted: xr.Dataset) -> dict[str, Input]:
    names = [OFFSET.name, SIGN.name, "spi_seconds", "spi_usual_total", "index_checksum"]
    present = [name for name in names if name in fitted]
    return {name: Input(fitted[name].variable, [MONTH_OF_YEAR]) for name in present}


def _checking_task(window: Window, n_valid: Array, **variables: Array) -> Array:
    if ((n_valid > 0) & (variables["spi_seconds"] != window.seconds)).any():
        raise ValueError(
            "This fit was joined from calibrations of different scales, and remembers only the "
            f"first, {window.scale!r}. Calibrate a list of scales at once."
        )
    check_index_intact(**variables)
    return n_valid


def read_scales(scales: Any, record: Any) -> tuple[list[Window], xr.DataArray | None]:
    """Return the window of each scale and, for a list, its coordinate."""
    if not isinstance(scales, list | tuple | range | np.ndarray):
        return [Window.of(scales)], None
    windows = [Window.of(each) for each in scales]
    if len({window.period for window in windows}) != 1 or len(set(windows)) < len(windows):
        raise ValueError(
            f"scale={scales!r} is not valid. Give different scales of one period, as in [3, 12] "
            "or ['30D', '90D']."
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
    how: dict[str, Any] = {"coords": "minimal", "compat": "override", "join": "exact"}
    return xr.concat(results, labels, data_vars="all", **how)


def calibration_of(
    kind: Kind,
    record: xr.DataArray,
    scale: Any,
    pet: Any,
    calibration: Any,
    min_coverage: float,
    options: Mapping[str, Any],
) -> xr.Dataset:
    """Return the calibration to save. That of a list has a dimension `scale`."""
    windows, labels = read_scales(scale, record)
    periods = read_periods(kind, record, pet, windows[0], min_coverage)
    how = calibration, min_coverage, options
    fits = [calibrate(periods, window, *how, to_save=True)[0] for window in windows]
    if labels is None:
        return fits[0]
    return ready_to_save(joined_along(labels, fits).assign_attrs(spi_scale=SEVERAL))


def read_calibration(fit: Any) -> tuple[dict[Window, SavedFit], xr.DataArray | None]:
    """Return the calibration of each window and, if it was made for a list, their labels."""
    attrs = fit.attrs if isinstance(fit, xr.Dataset) else {}
    if "spi_scale" not in attrs:
        raise ValueError(
            "This is no calibration of an index. Make one with record.kcde.fit_spi(scale) or "
            "record.kcde.fit_index(scale)."
        )
    check_whole(["spi_seconds", "spi_usual_total"], fit)
    parts, labels = {attrs["spi_scale"]: fit}, None
    if attrs["spi_scale"] == SEVERAL:
        check_whole(["scale"], fit.coords)
        labels = xr.DataArray(fit["scale"].variable.to_base_variable(), name="scale")
        each = [fit.isel(scale=n) for n in range(labels.size)] if labels.ndim else [fit]
        parts = {part["scale"].item(): part.drop_vars("scale") for part in each}
    found = {}
    for scale, part in parts.items():
        window = Window.of(scale)
        found[window] = _checked(SavedFit.read(part.assign_attrs(spi_scale=scale)), window)
    return found, labels
