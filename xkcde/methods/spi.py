"""The Standardized Precipitation Index."""

from typing import Any, Unpack

import xarray as xr

from xkcde.fits.options import MethodOptions
from xkcde.fits.signatures import with_short_types
from xkcde.query.indices.index_calibration import Calibration, takes_spi_options
from xkcde.query.indices.index_periods import SPI
from xkcde.query.indices.index_values import Scales, index_by_calibration, index_of


@takes_spi_options
def spi(
    record: xr.DataArray | xr.Dataset,
    scale: Scales,
    *,
    calibration: Calibration = None,
    min_coverage: float = 1.0,
    **options: Unpack[MethodOptions],
) -> xr.DataArray:
    """Return the Standardized Precipitation Index, with no assumed distribution.

    It is Φ⁻¹(F(x)), where x is the total over the `scale` months that end with each month, and F
    the kernel estimate for such totals of the same calendar month. Zeros get
    Φ⁻¹((n₀ + 1) / (2 (n + 1))), the centre of their probability. A calendar month that is always
    dry is NaN.

    Beyond about the third driest or wettest year, the index follows a straight line in the cube
    root of the total, so that it tells how severe the worst years were. Beyond ±6 it is compressed,
    so that it stays in order and within ±8.2. With ``smooth_groups=True`` the index also allows for
    the calibration's own error, so it stays standard in other years.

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
    return index_by_calibration(SPI, fit, record, None, min_coverage, refused)
