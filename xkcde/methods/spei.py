"""The Standardized Precipitation Evapotranspiration Index."""

from typing import Unpack

import xarray as xr

from xkcde.fits.options import MethodOptions
from xkcde.query.indices.index_calibration import Calibration, takes_index_options
from xkcde.query.indices.index_periods import SPEI
from xkcde.query.indices.index_values import Scales, index_of


@takes_index_options
def spei(
    record: xr.DataArray | xr.Dataset,
    scale: Scales,
    *,
    pet: xr.DataArray | None = None,
    calibration: Calibration = None,
    min_coverage: float | None = None,
    **options: Unpack[MethodOptions],
) -> xr.DataArray:
    """Return the Standardized Precipitation Evapotranspiration Index, with no assumed distribution.

    It is `standardize` of the water balance, precipitation minus `pet`. On a calibration from
    `fit_index`, the record to score takes the place of `scale`.

    Parameters
    ----------
    scale, calibration, min_coverage
        As in `spi`.
    pet
        Potential evapotranspiration on the record's grid, positive upwards, in its own units and
        steps. For a daily index, a monthly value is spread evenly over its days. Without it, the
        record is the balance.

    Returns
    -------
    xarray.DataArray
        The index of each month or day, along ``time``.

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
