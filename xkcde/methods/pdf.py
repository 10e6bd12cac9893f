"""The probability density function."""

from typing import Unpack

import xarray as xr

from xkcde.core.answers.probabilities import pdf_at
from xkcde.core.distribution.cells import PER_AMOUNT
from xkcde.fits.options import FitOptions
from xkcde.fits.signatures import takes_fit_options
from xkcde.query.evaluate import evaluate
from xkcde.query.points import AMOUNTS, GivenPoints
from xkcde.query.question import Arguments, At, Question, Source

_QUESTION = Question(AMOUNTS, pdf_at, "pdf", "Probability density, {periods}", PER_AMOUNT)


@takes_fit_options(defaults={"transform": "power"})
def pdf(
    source: Source,
    amount: GivenPoints,
    *,
    include_dry: bool = False,
    at: At = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the density f(z) = mean of K((z − zᵢ) / h) / h at `amount`.

    It leaves out the masses at the threshold and at 0, and is NaN where h is 0. For a record, the
    kernels lie on the scale of a power transform, without which daily rain gives a row of spikes.

    Parameters
    ----------
    amount, include_dry, at
        As in `cdf`.

    Returns
    -------
    xarray.DataArray
        Densities, in the reciprocal of the fit's units, laid out as the result of `cdf`.

    References
    ----------
    Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based Estimation and Simulation of
    Precipitation Amount", Journal of Hydrology 612, 2022.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.pdf([1, 10]).round(3).values
    array([0.174, 0.006])
    """
    return evaluate(_QUESTION, source, amount, options, Arguments(include_dry=include_dry, at=at))
