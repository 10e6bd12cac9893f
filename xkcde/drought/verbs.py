"""Drought indices and their calibrations."""

from __future__ import annotations

from typing import Unpack

import xarray as xr

from xkcde.distribution.points import GivenPoints
from xkcde.drought.balance import SPEI, SPI, STANDARDIZED
from xkcde.drought.calibration import (
    FOR_AN_INDEX,
    Calibration,
    Scales,
    calibration_of,
)
from xkcde.drought.scoring import index_of, totals_by_calibration
from xkcde.fits.options import SeriesOptions, SignedOptions, takes_fit_options


@takes_fit_options(**FOR_AN_INDEX)
def spi(
    record: xr.DataArray | xr.Dataset,
    scale: Scales,
    *,
    calibration: Calibration = None,
    min_coverage: float | None = None,
    **options: Unpack[SeriesOptions],
) -> xr.DataArray:
    """Return the Standardized Precipitation Index, with no assumed distribution.

    It is Φ⁻¹(F(x)), where x is the total over the `scale` months that end with each month, and F
    the kernel estimate for such totals of the same calendar month. Zeros get
    Φ⁻¹((n₀ + 1) / (2 (n + 1))), the centre of their probability. A calendar month that is always
    dry is NaN.

    Beyond about the third driest or wettest year, the index follows a straight line in the cube
    root of the total, so that it tells how severe the worst years were. Beyond ±6 it is compressed,
    so that it stays in order and within ±8.2. The months borrow from one another, and the index
    allows for the calibration's own error, so it stays standard in other years.

    The record is monthly totals, or anything that `totals` reads without further arguments. On a
    calibration from `fit_spi`, the record to score takes the place of `scale`. Its last few months
    are enough, in any units and steps.

    Parameters
    ----------
    scale
        The number of months in each total. ``"30D"``, ``"6 pentads"``, ``"4 weeks"`` or
        ``"3 dekads"`` give an index at that step. A list makes a dimension ``scale``.
    calibration
        The first and last year to fit to, as in ``(1991, 2020)``. By default, all. It takes ten
        years: a cell with fewer is NaN, and a record with fewer is refused.
    min_coverage
        The fraction of a total's months or days that need values, or the index is NaN. The rest
        count as the calibration's mean for their calendar month. By default it is 1, or that of a
        saved calibration.
    group
        ``"auto"`` is ``"month"`` for a scale of months, and ``"dayofyear"`` for any other.
    **options
        Those of `fit`: kernel, bandwidth, threshold, season, transform, tail and smooth_groups.

    Returns
    -------
    xarray.DataArray
        The index of each month or shorter period, along ``time``. Below −2 is an extreme drought.

    References
    ----------
    McKee, Doesken and Kleist, "The relationship of drought frequency and duration to time scales",
    1993.

    Stagge and others, "Candidate distributions for climatological drought indices (SPI and SPEI)",
    International Journal of Climatology 35, 2015.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.spi(3, calibration=(1981, 2010)).sel(time="2019-12").round(1).item()
    -1.3
    """
    return index_of(SPI, record, scale, None, calibration, min_coverage, options)


@takes_fit_options(**FOR_AN_INDEX)
def spei(
    record: xr.DataArray | xr.Dataset,
    scale: Scales,
    *,
    pet: xr.DataArray | None = None,
    calibration: Calibration = None,
    min_coverage: float | None = None,
    **options: Unpack[SignedOptions],
) -> xr.DataArray:
    """Return the Standardized Precipitation Evapotranspiration Index, with no assumed distribution.

    It is `standardize` of the water balance, precipitation minus `pet`. On a calibration from
    `fit_index`, the record to score takes the place of `scale`.

    Parameters
    ----------
    scale
        The number of months in each total. ``"30D"``, ``"6 pentads"``, ``"4 weeks"`` or
        ``"3 dekads"`` give an index at that step. A list makes a dimension ``scale``.
    calibration
        The first and last year to fit to, as in ``(1991, 2020)``. By default, all. It takes ten
        years: a cell with fewer is NaN, and a record with fewer is refused.
    min_coverage
        The fraction of a total's months or days that need values, or the index is NaN. The rest
        count as the calibration's mean for their calendar month. By default it is 1, or that of a
        saved calibration.
    pet
        Potential evapotranspiration on the record's grid, in its own units, steps and calendar. It
        is positive upwards, but ERA5's ``pev`` may have its own sign. Without it, the record is
        the balance.
    **options
        Those of `fit`: kernel, bandwidth, season, group, transform, tail and smooth_groups.

    Returns
    -------
    xarray.DataArray
        The index of each month or shorter period, along ``time``.

    References
    ----------
    Vicente-Serrano, Beguería and López-Moreno, "A multiscalar drought index sensitive to global
    warming: the Standardized Precipitation Evapotranspiration Index", 2010.

    Examples
    --------
    >>> import xarray as xr
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> pet = xr.full_like(daily, 3.0).rename("pet")
    >>> daily.kcde.spei(3, pet=pet, calibration=(1981, 2010))[-1].round(1).item()
    -1.3
    """
    return index_of(SPEI, record, scale, pet, calibration, min_coverage, options)


@takes_fit_options(**FOR_AN_INDEX)
def standardize(
    record: xr.DataArray | xr.Dataset,
    scale: Scales,
    *,
    calibration: Calibration = None,
    min_coverage: float | None = None,
    **options: Unpack[SignedOptions],
) -> xr.DataArray:
    """Return the standardized index of any variable, such as a river's flow or soil moisture.

    It is `spi`, for values of either sign. Depths of water are summed over the `scale`, and
    anything else is averaged. So is a depth that is a state, such as a water level: its whole name
    or the attribute ``kcde_kind`` says so.

    A cell that is skewed to the left gets minus the index of minus its record. Totals that can be
    negative are first shifted, so that their least is about two standard deviations above 0.

    On a calibration from `fit_index`, the record to score takes the place of `scale`.

    Parameters
    ----------
    scale
        The number of months in each total. ``"30D"``, ``"6 pentads"``, ``"4 weeks"`` or
        ``"3 dekads"`` give an index at that step. A list makes a dimension ``scale``.
    calibration
        The first and last year to fit to, as in ``(1991, 2020)``. By default, all. It takes ten
        years: a cell with fewer is NaN, and a record with fewer is refused.
    min_coverage
        The fraction of a total's months or days that need values, or the index is NaN. The rest
        count as the calibration's mean for their calendar month. By default it is 1, or that of a
        saved calibration.
    **options
        Those of `fit`: kernel, bandwidth, season, group, transform, tail and smooth_groups.

    Returns
    -------
    xarray.DataArray
        The index of each month or shorter period, along ``time``.

    References
    ----------
    Vicente-Serrano and others, "Accurate computation of a streamflow drought index", 2012.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> flow = daily.rolling(time=60).mean().rename("flow").drop_attrs()
    >>> flow.assign_attrs(units="m3/s").kcde.standardize(1).long_name
    'Standardized flow (1-month)'
    """
    return index_of(STANDARDIZED, record, scale, None, calibration, min_coverage, options)


@takes_fit_options(**FOR_AN_INDEX)
def fit_spi(
    record: xr.DataArray,
    scale: Scales,
    *,
    calibration: Calibration = None,
    min_coverage: float = 1.0,
    **options: Unpack[SeriesOptions],
) -> xr.Dataset:
    """Calibrate `spi` once, as a fit that can be saved. ``fit.kcde.spi(record)`` applies it.

    Parameters
    ----------
    scale
        The number of months in each total. ``"30D"``, ``"6 pentads"``, ``"4 weeks"`` or
        ``"3 dekads"`` give an index at that step. A list makes a dimension ``scale``.
    calibration
        The first and last year to fit to, as in ``(1991, 2020)``. By default, all. It takes ten
        years: a cell with fewer is NaN, and a record with fewer is refused.
    min_coverage
        The fraction of a total's months or days that need values, or the index is NaN. The rest
        count as the calibration's mean for their calendar month. By default it is 1, or that of a
        saved calibration.
    **options
        Those of `fit`: kernel, bandwidth, threshold, season, group, transform, tail and
        smooth_groups.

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
    return calibration_of(SPI, record, scale, None, calibration, min_coverage, options)


@takes_fit_options(**FOR_AN_INDEX)
def fit_index(
    record: xr.DataArray,
    scale: Scales,
    *,
    pet: xr.DataArray | None = None,
    calibration: Calibration = None,
    min_coverage: float = 1.0,
    **options: Unpack[SignedOptions],
) -> xr.Dataset:
    """Calibrate `standardize` or `spei` once, as a fit that can be saved.

    ``fit.kcde.standardize(record)`` or ``fit.kcde.spei(record, pet=pet)`` applies it.

    Parameters
    ----------
    scale, pet, calibration, min_coverage
        As in `spei`.
    **options
        Those of `fit`: kernel, bandwidth, season, group, transform, tail and smooth_groups.

    Returns
    -------
    xarray.Dataset
        A calibration, which answers `standardize`, `spei` and `total_at`.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.fit_index(3, calibration=(1981, 2010)).sizes["month"]
    12
    """
    return calibration_of(STANDARDIZED, record, scale, pet, calibration, min_coverage, options)


def total_at(fit: xr.Dataset, index: GivenPoints) -> xr.DataArray:
    """Return the total that has this index, by a calibration: the inverse of the index.

    An index that a total of 0 already reaches gives 0.

    Parameters
    ----------
    fit
        A calibration from `fit_spi` or `fit_index`.
    index
        A number, a list (which makes a dimension ``index``), or a DataArray, which is broadcast as
        in `cdf`. One with dates is answered for each date's month or day.

    Returns
    -------
    xarray.DataArray
        Totals in mm over the calibration's scale, by the month or day in which they end. For a
        record that is no depth of water, they are means in its own units.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.fit_spi(12).kcde.total_at(-1.64).sel(month=12).round().item()
    235.0
    """
    return totals_by_calibration(fit, index)
