"""The standardized index of any variable."""

from typing import Unpack

import xarray as xr

from xkcde.fits.options import MethodOptions
from xkcde.query.indices.index_calibration import Calibration, takes_index_options
from xkcde.query.indices.index_periods import STANDARDIZED
from xkcde.query.indices.index_values import Scales, index_of


@takes_index_options
def standardize(
    record: xr.DataArray | xr.Dataset,
    scale: Scales,
    *,
    calibration: Calibration = None,
    min_coverage: float | None = None,
    **options: Unpack[MethodOptions],
) -> xr.DataArray:
    """Return the standardized index of any variable, such as a river's flow or soil moisture.

    It is `spi`, for values of either sign. Depths of water are summed over the `scale`, and
    anything else is averaged. So is a depth that is a state, such as a water level: its whole name
    or the attribute ``kcde_kind`` says so.

    In a cell that has negative values, the totals of each calendar month are first shifted, so
    that their least is about two standard deviations above 0.

    On a calibration from `fit_index`, the record to score takes the place of `scale`.

    Parameters
    ----------
    scale, calibration, min_coverage
        As in `spi`.

    Returns
    -------
    xarray.DataArray
        The index of each month or day, along ``time``.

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
