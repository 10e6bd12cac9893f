"""Calibrating the Standardized Precipitation Index."""

from typing import Unpack

import xarray as xr

from xkcde.fits.options import MethodOptions
from xkcde.query.indices.index_calibration import Calibration, calibrate, takes_spi_options
from xkcde.query.indices.index_periods import SPI, read_periods
from xkcde.query.indices.index_windows import Window


@takes_spi_options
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
    window = Window.of(scale)
    periods = read_periods(SPI, record, None, window, min_coverage)
    return calibrate(periods, window, calibration, min_coverage, options, to_save=True)[0]
