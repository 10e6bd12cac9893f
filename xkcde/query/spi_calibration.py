"""Calibrating a drought index: the fit to a record's moving totals."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array, as_rows
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.sketch.bins import MONTH_OF_YEAR
from xkcde.engine.apply import Input, Output, map_one
from xkcde.fits.making import make_fit
from xkcde.fits.plan import make_plan
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.signatures import takes_fit_options
from xkcde.query.spi_windows import Periods, Window, calibration_periods
from xkcde.records.attributes import describe_as
from xkcde.records.record import Record
from xkcde.records.time.seasons import BY_DAY

Calibration = tuple[int | str, int | str] | slice | None

# A calibration warns if a cell has under half of the years asked for, within these limits.
_ALWAYS_WARN_UNDER_YEARS = 3
_NEVER_WARN_FROM_YEARS = 10

takes_spi_options = takes_fit_options(
    without=["dim", "covariate", "compact"], defaults={"group": "month", "transform": "power"}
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
    assert periods.totals.timeline is not None
    years = periods.totals.timeline.begin.years
    if window.length > len(years):
        raise ValueError(
            f"scale={window.scale!r} is more than the record's {len(years)} {window.period}s."
        )
    chosen, years_asked = calibration_periods(calibration, years)
    usual = periods.usual_totals(chosen) if to_save or min_coverage < 1 else None
    sums = replace(periods.sums(window, min_coverage, usual), n_summed=window.length)

    group = "month" if window.period == "month" else BY_DAY
    options = {"group": group, "transform": "power", **options}
    saved = SavedFit.read(make_fit(make_plan(sums.select(chosen), options)))
    least = np.clip(years_asked / 2, _ALWAYS_WARN_UNDER_YEARS, _NEVER_WARN_FROM_YEARS)
    fitted = with_check(saved, ["n_years"], functools.partial(_check_years, least)).dataset
    fitted.attrs |= {
        "spi_scale": window.scale,
        "spi_calibration": f"{years[chosen[0]]} {years[chosen[-1]]}",
        "spi_min_coverage": float(min_coverage),
        "spi_source_seconds": periods.source_step,
        "spi_source_units": periods.source_units or "none",
    }
    return _with_window(fitted, window, usual) if to_save and usual is not None else fitted, sums


def _with_window(fitted: xr.Dataset, window: Window, usual: xr.DataArray) -> xr.Dataset:
    """Add what a later record needs, for each cell, so that it survives a join."""
    like = fitted["period_seconds"]
    seconds = like.copy(data=np.broadcast_to(float(window.seconds), like.shape))
    months = MONTH_OF_YEAR, np.arange(1, 13), describe_as("Month", None)
    return fitted.assign(
        spi_seconds=seconds.assign_attrs(long_name="Seconds in each total of the index"),
        spi_usual_total=usual.variable,
    ).assign_coords({MONTH_OF_YEAR: months})


def with_check(fit: SavedFit, names: list[str], check: Callable[..., None]) -> SavedFit:
    """Return the fit with a check that runs when the first of these variables is computed.

    The check takes them by name, each with its greatest value over a cell's groups.
    """
    variables = {name: fit.dataset.variables[name] for name in names}
    first = variables[names[0]]
    groups = {dim: size for dim, size in first.sizes.items() if dim == fit.group}
    inputs = {name: Input(variable, list(groups)) for name, variable in variables.items()}
    output = Output(names[0], {}, groups, first.dtype)
    checked = map_one(functools.partial(_checking_task, check), inputs, output)
    replaced = first.copy(deep=False, data=checked.transpose(*first.dims).data)
    return fit.with_dataset(fit.dataset.assign({names[0]: replaced}))


def _checking_task(check: Callable[..., None], /, **fields: Array) -> Array:
    check(**{name: np.fmax.reduce(as_rows(field), axis=1) for name, field in fields.items()})
    return next(iter(fields.values()))


def _check_years(least: float, n_years: Array) -> None:
    is_short = (n_years > 0) & (n_years < least)
    warn_of_cells(
        is_short,
        f"The index is calibrated on as few as {n_years[is_short].min(initial=least):.2g} years in "
        "{cells}, so it says little. Choose a calibration that the record covers; 30 years are "
        "usual.",
    )
