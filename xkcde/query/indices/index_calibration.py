"""Calibrating a drought index: the fit to a record's moving totals."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import xarray as xr

from xkcde.core.arrays import Array, as_rows, safe_divide
from xkcde.core.data_warning import warn_of_cells
from xkcde.core.distribution.cells import OFFSET
from xkcde.core.sketch.bins import MONTH_OF_YEAR
from xkcde.engine.apply import Input, Output, map_cells, map_one
from xkcde.fits.making import make_fit
from xkcde.fits.plan import Plan, make_plan
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.signatures import takes_fit_options
from xkcde.query.indices.index_windows import Periods, Window, calibration_periods
from xkcde.records.attributes import describe_as
from xkcde.records.record import Record
from xkcde.records.time.seasons import BY_DAY

Calibration = tuple[int | str, int | str] | slice | None

# A calibration warns if a cell has under half of the years asked for, within these limits.
_ALWAYS_WARN_UNDER_YEARS = 3
_NEVER_WARN_FROM_YEARS = 10
_ROUNDING = 1e-4  # a negative period under this fraction of the largest is a zero that was packed

_DEFAULTS = {"group": "month", "transform": "power"}
_NOT_FOR_AN_INDEX = ["dim", "covariate", "compact"]
takes_spi_options = takes_fit_options(without=_NOT_FOR_AN_INDEX, defaults=_DEFAULTS)
takes_outlook_options = takes_fit_options(
    without=[*_NOT_FOR_AN_INDEX, "season"], defaults=_DEFAULTS
)
takes_index_options = takes_fit_options(
    without=[*_NOT_FOR_AN_INDEX, "threshold"], defaults=_DEFAULTS | {"smooth_groups": True}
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
    if window.length > len(years):
        raise ValueError(
            f"scale={window.scale!r} is more than the record's {len(years)} {window.period}s."
        )
    chosen, years_asked = calibration_periods(calibration, years)
    usual = periods.usual_totals(chosen) if to_save or min_coverage < 1 else None
    sums = replace(periods.sums(window, min_coverage, usual), n_summed=window.length)

    group = "month" if window.period == "month" else BY_DAY
    options = {"group": group, "transform": "power", **options}
    if sums.screen.is_signed:
        options = {"smooth_groups": options["group"] is not None, **options}
        saved = _fit_signed(periods.totals.select(chosen), make_plan(sums.select(chosen), options))
    else:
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


def _fit_signed(periods: Record, plan: Plan) -> SavedFit:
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
    return SavedFit.read(fitted.assign({OFFSET.name: offsets}).assign_attrs(index_offsets="true"))


def _shifting_task(
    group_steps: list[Array], lengths: Array | float, periods: Array, sums: Array
) -> dict[str, Array]:
    """Put each group's least total about two standard deviations above 0, and at least one."""
    lowest, highest = (each.reduce(periods, axis=1, initial=0) for each in (np.fmin, np.fmax))
    least, spreads = np.stack([_least_and_spread(sums[:, steps]) for steps in group_steps], axis=2)
    spreads = np.maximum(spreads, _ROUNDING * (highest - lowest)[:, None])  # constant is not dry

    # Groups borrow from one another, per day of the month, so their offsets must be smooth so too.
    month = len(group_steps) / 12
    per_day = (2 * spreads - least) / lengths
    smoothed = lengths * scipy.ndimage.gaussian_filter1d(per_day, month, mode="wrap")
    offsets = np.fmax(smoothed, spreads - least)
    offsets[lowest >= -_ROUNDING * highest] = 0  # so that rain keeps its dry months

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
