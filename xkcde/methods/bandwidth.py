"""The bandwidth of every cell."""

from typing import Unpack

import xarray as xr

from xkcde.core.data_warning import warn
from xkcde.fits.making import map_fit
from xkcde.fits.options import Dim, MethodOptions
from xkcde.fits.plan import read_and_plan
from xkcde.fits.schema import fitted_outputs
from xkcde.fits.signatures import takes_fit_options


@takes_fit_options()
def bandwidth(
    record: xr.DataArray, dim: Dim = None, **options: Unpack[MethodOptions]
) -> xr.DataArray:
    """Return each cell's bandwidth h, in the record's units, without the rest of the fit.

    The default is the BGK rule: h = 2 r √t, where r is the range of the wet values and t the
    smallest root of the fixed-point equation t = ξ γ⁽⁷⁾(t). `fit` also tells where a fallback was
    used.

    The `kernel` matters only to ``"loocv"`` and to the rule for a `transform`. A `tail` never
    changes it.

    Returns
    -------
    xarray.DataArray
        The bandwidth of each cell and group.

    References
    ----------
    Botev, Grotowski and Kroese, "Kernel density estimation via diffusion", Annals of Statistics 38,
    2010.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.totals("month", season="ONDJFM").kcde.bandwidth().round().item()
    9.0
    """
    plan = read_and_plan(record, {"dim": dim, **options})
    outputs = [output for output in fitted_outputs(plan) if output.name == "bandwidth"]
    found = plan.label(map_fit(plan, outputs))["bandwidth"]
    if found.chunks is None and found.size and found.isnull().all():
        warn("The result is NaN everywhere, for the record has no wet period above the threshold.")
    return found
