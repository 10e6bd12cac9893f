"""Calibrating a drought index: the fit to a record's moving totals."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xkcde.core.arrays import Array, safe_divide
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import OFFSET
from xkcde.core.sketch.bins import MONTH_OF_YEAR
from xkcde.engine.apply import Input, Output, map_cells, map_one
from xkcde.fits.integrity import check_index_intact, index_checksums
from xkcde.fits.making import make_fit
from xkcde.fits.plan import Plan, make_plan
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.signatures import AUTO, takes_fit_options
from xkcde.query.indices.index_periods import ROUNDING
from xkcde.query.indices.index_windows import Periods, Window, calibration_periods
from xkcde.records.attributes import describe_as
from xkcde.records.record import Record
from xkcde.records.time.axis import DAY, YEAR
from xkcde.records.time.seasons import ALL_MONTHS, BY_DAY

Calibration = tuple[int | str, int | str] | slice | None

_LEAST_YEARS = 10  # fewer cannot show what is usual

_DEFAULTS = {"group": AUTO, "transform": "power", "smooth_groups": True}
_NOT_FOR_AN_INDEX = ["dim", "covariate", "compact"]
takes_spi_options = takes_fit_options(without=_NOT_FOR_AN_INDEX, defaults=_DEFAULTS)
takes_outlook_options = takes_fit_options(
    without=[*_NOT_FOR_AN_INDEX, "season"], defaults=_DEFAULTS
)
takes_index_options = takes_fit_options(
    without=[*_NOT_FOR_AN_INDEX, "threshold"], defaults=_DEFAULTS
)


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
