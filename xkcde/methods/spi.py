"""The Standardized Precipitation Index."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.core.answers.anamorphosis import drought_indices_at
from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn
from xkcde.engine.apply import check_names_are_free
from xkcde.engine.results import with_grid_mapping
from xkcde.fits.migration import check_whole
from xkcde.fits.options import MethodOptions
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.signatures import with_short_types
from xkcde.query.evaluate import evaluate
from xkcde.query.matching import check_same_grid
from xkcde.query.points import AMOUNTS
from xkcde.query.question import Arguments, Question
from xkcde.query.spi_calibration import Calibration, calibrate, takes_spi_options, with_check
from xkcde.query.spi_windows import Periods, Window
from xkcde.records.attributes import describe_as
from xkcde.records.record import Record
from xkcde.records.values.units import units_of


@takes_spi_options
def spi(
    record: xr.DataArray | xr.Dataset,
    scale: int | str | Sequence[int] | Sequence[str] | xr.DataArray,
    *,
    calibration: Calibration = None,
    min_coverage: float = 1.0,
    **options: Unpack[MethodOptions],
) -> xr.DataArray:
    """Return the Standardized Precipitation Index, with no assumed distribution.

    It is the normal score of the total over the `scale` months that end with each month, among
    such totals of the same calendar month. Zeros get Φ⁻¹((n₀ + 1) / (2 (n + 1))), the centre of
    their probability (Stagge and others, "Candidate distributions for climatological drought
    indices", 2015). A calendar month that is always dry is NaN. Beyond ±6 the index is
    compressed, so that it stays in order and within ±8.2. With ``smooth_groups=True`` the
    index also allows for the calibration's own error, so it stays standard in other years.

    The record is monthly totals, or anything that `totals` reads without further arguments. On a
    calibration from `fit_spi`, the record to score takes the place of `scale`.

    Parameters
    ----------
    scale
        The number of months in each total. Days, as in ``"30D"``, give an index for every day, and
        make ``"dayofyear"`` the default `group`. A list makes a dimension ``scale``.
    calibration
        The first and last year to fit to, as in ``(1991, 2020)``. By default, all.
    min_coverage
        The fraction of a total's months or days that need values, or the index is NaN. The rest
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

    is_list = isinstance(scale, list | tuple | range | np.ndarray)
    labels = _scales(scale, record) if is_list else None
    windows = [Window.of(each) for each in ([scale] if labels is None else labels.values.tolist())]
    periods = Periods.of(record, windows[0], min_coverage)  # all windows are of the same period
    indices = []
    for window in windows:
        fitted, sums = calibrate(periods, window, calibration, min_coverage, options, to_save=False)
        indices.append(_index(SavedFit.read(fitted), sums))
    if labels is None:
        return indices[0]
    indices = [index.drop_vars("scale", errors="ignore") for index in indices]
    joined = xr.concat(indices, labels, coords="minimal", compat="override", join="exact")
    del joined.attrs["scale"]
    return joined.assign_attrs(long_name="Standardized Precipitation Index")


def _scales(scales: Any, record: xr.DataArray) -> xr.DataArray:
    """Return the coordinate of a list of scales."""
    windows = [Window.of(each) for each in scales]
    if len({window.period for window in windows}) != 1:
        raise ValueError(
            f"scale={scales!r} is not valid. Give a list of months, as in [3, 12], or one of days, "
            "as in ['30D', '90D']."
        )
    check_names_are_free(["scale"], getattr(record, "dims", ()))
    attrs = describe_as(f"{windows[0].period.capitalize()}s in each total", None)
    return xr.DataArray(
        [window.scale for window in windows], dims="scale", name="scale", attrs=attrs
    )


@with_short_types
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
    saved = SavedFit.read(fit)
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
    checked = with_check(
        saved, ["n_valid", "spi_seconds"], functools.partial(_check_scales, window)
    )
    return _index(checked, periods.sums(window, min_coverage, saved.dataset["spi_usual_total"]))


def _window_of(saved: SavedFit, record: Any, refused: Mapping[str, Any]) -> Window:
    if "spi_scale" not in saved.dataset.attrs:
        raise ValueError(
            "This fit is no calibration of an index. Make one with record.kcde.fit_spi(scale)."
        )
    check_whole(("spi_seconds", "spi_usual_total"), saved.dataset)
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
    long_name = f"Standardized Precipitation Index ({window.length}-{window.period})"
    question = Question(AMOUNTS, drought_indices_at, "spi", long_name, "1", takes_covariate=False)
    index = evaluate(question, saved, sums, {}, Arguments(include_dry=True))
    index.attrs |= {"scale": window.scale, "calibration": attrs["spi_calibration"]}
    return with_grid_mapping(index, sums.array)


def _check_scales(window: Window, n_valid: Array, spi_seconds: Array) -> None:
    if ((n_valid > 0) & (spi_seconds != window.seconds)).any():
        raise ValueError(
            "This fit was joined from calibrations of different scales, and remembers only the "
            f"first, {window.scale!r}. Save them apart."
        )
