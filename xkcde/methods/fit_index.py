"""Calibrating the index of a water balance, or of any other variable."""

from typing import Unpack

import xarray as xr

from xkcde.fits.options import MethodOptions
from xkcde.query.indices.index_calibration import Calibration, calibrate, takes_index_options
from xkcde.query.indices.index_periods import STANDARDIZED, read_periods
from xkcde.query.indices.index_windows import Window


@takes_index_options
def fit_index(
    record: xr.DataArray,
    scale: int | str,
    *,
    pet: xr.DataArray | None = None,
    calibration: Calibration = None,
    min_coverage: float = 1.0,
    **options: Unpack[MethodOptions],
) -> xr.Dataset:
    """Calibrate `standardize` or `spei` once, as a fit that can be saved.

    ``fit.kcde.standardize(record)`` or ``fit.kcde.spei(record, pet=pet)`` applies it.

    Parameters
    ----------
    scale, pet, calibration, min_coverage
        As in `spei`, with a single scale.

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
    window = Window.of(scale)
    periods = read_periods(STANDARDIZED, record, pet, window, min_coverage)
    return calibrate(periods, window, calibration, min_coverage, options, to_save=True)[0]
