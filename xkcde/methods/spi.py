"""Calibrating the index, and scoring a record with it."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.core.answers.anamorphosis import drought_indices
from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn
from xkcde.core.distribution.evaluation import evaluate_points
from xkcde.engine.apply import Output
from xkcde.fits.exact_fit import as_fit, fit_plan
from xkcde.fits.migration import check_whole
from xkcde.fits.options import MethodOptions, takes_fit_options
from xkcde.fits.plan import make_plan
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.schema import MONTH_OF_YEAR
from xkcde.query.points import check_same_grid, evaluate_at
from xkcde.query.spi_windows import Periods, Window, calibration_periods
from xkcde.records.attributes import describe_as, point_at_grid
from xkcde.records.record import Record
from xkcde.records.time.seasons import BY_DAY
from xkcde.records.values.units import units_of

Calibration = tuple[int | str, int | str] | slice | None

# A calibration warns under the first, and under half of the years asked for up to the second.
_LEAST_YEARS, _ENOUGH_YEARS = 3, 10
_takes_options = takes_fit_options(
    without=["dim", "covariate", "compact"], shown={"group": "month", "transform": "power"}
)


@_takes_options
def spi(
    record: xr.DataArray | xr.Dataset,
    scale: int | str | xr.DataArray,
    *,
    calibration: Calibration = None,
    min_coverage: float = 1.0,
    **options: Unpack[MethodOptions],
) -> xr.DataArray:
    """Return the Standardized Precipitation Index, with no assumed distribution.

    It is the normal score of the total over the `scale` months that end with each month, among
    such totals of the same calendar month. Zeros get Φ⁻¹((n₀ + 1) / (2 (n + 1))), the centre of
    their probability (Stagge and others, "Candidate distributions for climatological drought
    indices", 2015). A calendar month that is always dry is NaN. With ``smooth_groups=True`` the
    index also allows for the calibration's own error, so it stays standard in other years.

    The record is monthly totals, or anything that `totals` reads without further arguments. On a
    calibration from `fit_spi`, the record to score takes the place of `scale`.

    Parameters
    ----------
    scale
        The number of months in each total. Days, as in ``"30D"``, give an index for every day, and
        make ``"dayofyear"`` the default `group`.
    calibration
        The first and last year to fit to, as in ``(1991, 2020)``. By default, all.
    min_coverage
        The share of a total's months or days that must have values, or the index is NaN. The rest
        count as the calibration's mean for their calendar month.

    Returns
    -------
    xarray.DataArray
        The index of each month or day, along ``time``. Below −2 is an extreme drought.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.spi(3, calibration=(1981, 2010)).sel(time="2019-12").round(1).item()
    -1.3
    """
    if isinstance(record, xr.Dataset):
        given: dict[str, Any] = {"calibration": calibration} if calibration else {}
        own = None if min_coverage == 1 else min_coverage
        return apply_spi(record, scale, min_coverage=own, **given, **options)
    fitted, sums = _calibrate(record, scale, calibration, min_coverage, options, to_save=False)
    return _index(SavedFit.read(fitted), sums)


@_takes_options
def fit_spi(
    record: xr.DataArray,
    scale: int | str,
    *,
    calibration: Calibration = None,
    min_coverage: float = 1.0,
    **options: Unpack[MethodOptions],
) -> xr.Dataset:
    """Calibrate `spi` once, as a fit that can be saved. ``fit.kcde.spi(record)`` applies it.

    Parameters
    ----------
    scale, calibration, min_coverage
        As in `spi`.

    Returns
    -------
    xarray.Dataset
        A fit to the totals over `scale`, which remembers how they were made.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> calibrated = daily.kcde.fit_spi(3, calibration=(1981, 2010))
    >>> calibrated.kcde.spi(daily.sel(time=slice("2019-10", None)))[-1].round(1).item()
    -1.3
    """
    return _calibrate(record, scale, calibration, min_coverage, options, to_save=True)[0]


def apply_spi(
    fit: xr.Dataset, record: Any = None, *, min_coverage: float | None = None, **refused: Any
) -> xr.DataArray:
    """Return the index of a record, by a calibration from `fit_spi`.

    The last few months are enough. Totals that reach back before the record are NaN.

    Parameters
    ----------
    record
        As in `spi`, on the calibration's grid. Its units and its step may differ.
    min_coverage
        As in `spi`. By default, the calibration's.

    Returns
    -------
    xarray.DataArray
        The index, as from `spi`.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> calibrated = daily.kcde.fit_spi(3, calibration=(1981, 2010))
    >>> calibrated.kcde.spi(daily.sel(time="2019")).count().item()
    10
    """
    saved = as_fit(fit, {})
    window = _window_of(saved, record, refused)
    attrs = saved.dataset.attrs
    min_coverage = attrs["spi_min_coverage"] if min_coverage is None else min_coverage
    periods = Periods.of(record, window, min_coverage, int(attrs["spi_source_seconds"]))
    if (units_of(record) is None) != (attrs["spi_source_units"] == "none"):
        raise ValueError(
            "Of this record and the one that was calibrated on, only one has units, so their "
            "amounts cannot be compared. Give both theirs, as in .assign_attrs(units='mm')."
        )
    check_same_grid(saved, periods.totals)
    if periods.n_usable < window.length:
        warn(
            f"The index is NaN, for scale={window.scale!r} needs {window.length} {window.period}s "
            f"and the record has {periods.n_usable} whole ones. Give the earlier ones too."
        )
    check = functools.partial(_check_scales, window)
    checked = _with_check(saved, "n_valid", check, saved.dataset["spi_seconds"].variable)
    usual = saved.dataset["spi_usual_total"]
    return _index(checked, periods.sums(window, min_coverage, usual))


def _calibrate(
    record: xr.DataArray,
    scale: Any,
    calibration: Any,
    min_coverage: float,
    options: Mapping[str, Any],
    *,
    to_save: bool,
) -> tuple[xr.Dataset, Record]:
    """Return the fit, and the whole record's totals."""
    window = Window.of(scale)
    periods = Periods.of(record, window, min_coverage)
    assert periods.totals.timeline is not None
    years = periods.totals.timeline.begin.years
    if window.length > len(years):
        raise ValueError(
            f"scale={scale!r} is more than the record's {len(years)} {window.period}s."
        )
    chosen, years_asked = calibration_periods(calibration, years)
    usual = periods.usual_totals(chosen) if to_save or min_coverage < 1 else None
    sums = periods.sums(window, min_coverage, usual)

    group = "month" if window.period == "month" else BY_DAY
    options = {"group": group, "transform": "power", **options}
    saved = SavedFit.read(fit_plan(make_plan(sums.select(chosen), options)))
    least = np.clip(years_asked / 2, _LEAST_YEARS, _ENOUGH_YEARS)
    fitted = _with_check(saved, "n_years", functools.partial(_check_years, least)).dataset
    fitted.attrs |= {
        "spi_scale": window.scale,
        "spi_calibration": f"{years[chosen[0]]} {years[chosen[-1]]}",
        "spi_min_coverage": float(min_coverage),
        "spi_source_seconds": periods.source_step,
        "spi_source_units": units_of(record) or "none",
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


def _window_of(saved: SavedFit, record: Any, refused: Mapping[str, Any]) -> Window:
    if "spi_scale" not in saved.dataset.attrs:
        raise ValueError(
            "This fit is no calibration of an index. Make one with record.kcde.fit_spi(scale)."
        )
    check_whole([name for name in ("spi_seconds", "spi_usual_total") if name not in saved.dataset])
    if refused or not isinstance(record, xr.DataArray | xr.Dataset):
        raise TypeError(
            "A calibration needs a record, as in fit.kcde.spi(record). Pass the scale and any "
            "other option to .kcde.fit_spi()."
        )
    scale = saved.dataset.attrs["spi_scale"]
    return Window.of(scale if isinstance(scale, str) else int(scale))


def _index(saved: SavedFit, sums: Record) -> xr.DataArray:
    attrs = saved.dataset.attrs
    window = Window.of(attrs["spi_scale"])
    described = describe_as(
        f"Standardized Precipitation Index ({window.length}-{window.period})",
        "1",
        scale=window.scale,
        calibration=attrs["spi_calibration"],
    )
    function = functools.partial(evaluate_points, drought_indices, True)
    index = evaluate_at(saved, sums, Output("spi", described), function, include_dry=True)
    return point_at_grid(index, sums.array)


def _with_check(
    saved: SavedFit, name: str, check: Callable[..., None], *others: xr.Variable
) -> SavedFit:
    """Return the fit with a check of a variable and any others, which runs when it is computed."""
    field = saved.dataset[name]
    groups = [saved.group] if saved.group else []
    checked = xr.apply_ufunc(
        functools.partial(_checking, check, len(groups)),
        field.variable,
        *others,
        input_core_dims=[groups] * (1 + len(others)),
        output_core_dims=[groups],
        dask="parallelized",
        output_dtypes=[field.dtype],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    field = field.copy(deep=False, data=checked.transpose(*field.dims).data)
    return saved.with_dataset(saved.dataset.assign({name: field}))


def _checking(check: Callable[..., None], n_group_dims: int, *fields: Array) -> Array:
    check(*(np.fmax.reduce(field, axis=-1) if n_group_dims else field for field in fields))
    return fields[0]


def _check_years(least: float, n_years: Array) -> None:
    short = (n_years > 0) & (n_years < least)
    if short.any():
        warn(
            f"The index is calibrated on as few as {n_years[short].min():.2g} years in "
            f"{short.sum()} of {short.size} cells, so it says little. Choose a calibration that "
            "the record covers; 30 years are usual."
        )


def _check_scales(window: Window, n_valid: Array, seconds: Array) -> None:
    if ((n_valid > 0) & (seconds != window.seconds)).any():
        raise ValueError(
            "This fit was joined from calibrations of different scales, and remembers only the "
            f"first, {window.scale!r}. Save them apart."
        )
