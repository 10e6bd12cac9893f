"""The quantile function."""

from typing import Unpack

import xarray as xr

from xkcde.core.answers.probabilities import quantiles_at
from xkcde.core.distribution.cells import AMOUNT
from xkcde.fits.options import FitOptions
from xkcde.fits.signatures import takes_fit_options
from xkcde.query.evaluate import evaluate
from xkcde.query.points import LEVELS, GivenPoints
from xkcde.query.question import Arguments, At, Question, Source

_QUESTION = Question(
    LEVELS, quantiles_at, "precipitation", "Precipitation quantile, {periods}", AMOUNT
)


@takes_fit_options()
def quantile(
    source: Source,
    q: GivenPoints,
    *,
    include_dry: bool = False,
    at: At = None,
    confidence: float | None = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the smallest amount whose `cdf` reaches `q`.

    This is F⁻¹(q) = min {z: F(z) ≥ q}. With `include_dry` and a wet fraction w, it is 0 up to
    q = 1 − w.

    Parameters
    ----------
    q
        Probabilities from 0 to 1: a number, a list (which makes a dimension ``quantile``), or a
        DataArray, which is broadcast as in `cdf`.
    include_dry, at, confidence
        As in `cdf`.

    Returns
    -------
    xarray.DataArray
        Amounts in the fit's units, along the dimensions of `q`, any group and the cells.

    References
    ----------
    Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based Estimation and Simulation of
    Precipitation Amount", Journal of Hydrology 612, 2022.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.quantile([0.5, 0.99]).round(1).values
    array([ 0.4, 20. ])
    """
    arguments = Arguments(include_dry=include_dry, at=at, confidence=confidence)
    return evaluate(_QUESTION, source, q, options, arguments)
