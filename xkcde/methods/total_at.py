"""The total that has a given index."""

import xarray as xr

from xkcde.fits.signatures import with_short_types
from xkcde.query.indices.index_values import read_calibration, totals_of_index
from xkcde.query.points import GivenPoints


@with_short_types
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
    return totals_of_index(read_calibration(fit)[0], index)
