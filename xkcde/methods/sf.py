"""The survival function."""

from typing import Unpack

import xarray as xr

from xkcde.core.answers.probabilities import sf_at
from xkcde.core.arguments import Seed
from xkcde.fits.options import FitOptions
from xkcde.fits.signatures import takes_fit_options
from xkcde.query.evaluate import evaluate
from xkcde.query.points import AMOUNTS, GivenPoints
from xkcde.query.question import Arguments, At, Question, Source

_QUESTION = Question(AMOUNTS, sf_at, "sf", "Probability of exceedance, {periods}", "1")


@takes_fit_options()
def sf(
    source: Source,
    amount: GivenPoints,
    *,
    include_dry: bool = False,
    at: At = None,
    confidence: float | None = None,
    seed: Seed = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the probability that a wet period exceeds `amount`.

    This is 1 − `cdf`, summed from above so that it keeps its precision far in the tail.

    Parameters
    ----------
    amount, include_dry, at, confidence, seed
        As in `cdf`.

    Returns
    -------
    xarray.DataArray
        Probabilities, laid out as those of `cdf`.

    References
    ----------
    Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based Estimation and Simulation of
    Precipitation Amount", Journal of Hydrology 612, 2022.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.sf("20 mm", include_dry=True, confidence=0.9).round(4).values
    array([0.0041, 0.0051, 0.0063])
    """
    arguments = Arguments(include_dry=include_dry, at=at, confidence=confidence, seed=seed)
    return evaluate(_QUESTION, source, amount, options, arguments)
