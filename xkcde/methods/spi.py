"""The Standardized Precipitation Index."""

from typing import Unpack

import xarray as xr

from xkcde.fits.options import MethodOptions
from xkcde.query.indices.index_calibration import Calibration, takes_spi_options
from xkcde.query.indices.index_periods import SPI
from xkcde.query.indices.index_values import Scales, index_of


@takes_spi_options
def spi(
    record: xr.DataArray | xr.Dataset,
    scale: Scales,
    *,
    calibration: Calibration = None,
    min_coverage: float | None = None,
    **options: Unpack[MethodOptions],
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
        The number of months in each total. Days, as in ``"30D"``, give an index for every day. A
        list makes a dimension ``scale``.
    calibration
        The first and last year to fit to, as in ``(1991, 2020)``. By default, all. It takes ten
        years: a cell with fewer is NaN, and a record with fewer is refused.
    min_coverage
        The fraction of a total's months or days that need values, or the index is NaN. The rest
        count as the calibration's mean for their calendar month. By default it is 1, or that of a
        saved calibration.
    group
        ``"auto"`` is ``"month"`` for a scale of months, and ``"dayofyear"`` for one of days.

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
