"""Fitting every cell of a record."""

from typing import Unpack

import xarray as xr

from xkcde.fits.making import make_fit
from xkcde.fits.options import Dim, MethodOptions
from xkcde.fits.plan import read_and_plan
from xkcde.fits.signatures import takes_fit_options
from xkcde.records.values.measurand import PRECIPITATION


@takes_fit_options()
def fit(
    record: xr.DataArray,
    dim: Dim = None,
    *,
    keep_record: bool | None = None,
    **options: Unpack[MethodOptions],
) -> xr.Dataset:
    """Estimate the distribution of wet amounts in every cell, as a plain Dataset.

    The estimate is F(z) = mean of K̃((z − zᵢ) / h) over the wet values zᵢ, where K̃ is the
    integral of the kernel and h the bandwidth. With a `tail`, amounts above z₀ have
    1 − F(z) = m (1 + ξ (z − z₀) / σ)^(−1/ξ), where m is the kernels' mass there.

    The Dataset holds all that later calls need, and can be selected from and saved. Its ``status``
    explains any cell that is not as asked.

    Parameters
    ----------
    keep_record
        Also keep the record in its order of time, which doubles the fit's size. Simulated weather
        needs it, and so do the durations and intervals of return levels. By default it is kept
        with a `tail`, and for anything but precipitation, unless the fit is `compact`.

    Returns
    -------
    xarray.Dataset
        The fit. Its own ``.kcde`` has the methods that use it.

    References
    ----------
    Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based Estimation and Simulation of
    Precipitation Amount", Journal of Hydrology 612, 2022.

    Botev, Grotowski and Kroese, "Kernel density estimation via diffusion", Annals of Statistics 38,
    2010.

    Hosking and Wallis, "Parameter and quantile estimation for the generalized Pareto distribution",
    Technometrics 29, 1987.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete()
    >>> fit = daily.kcde.fit(threshold="1 mm/day", group="season")
    >>> fit.kcde.quantile(0.9).dims
    ('season', 'latitude', 'longitude')
    """
    dated_for = "Keeping the record" if keep_record else ""
    plan = read_and_plan(record, {"dim": dim, **options}, dated_for=dated_for)
    is_for_storms = bool(plan.method.tail) or plan.record.measurand != PRECIPITATION
    by_default = is_for_storms and not plan.method.compact
    return make_fit(plan, keep_record=by_default if keep_record is None else keep_record)
