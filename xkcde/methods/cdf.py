"""The cumulative distribution function."""

from typing import Unpack

import xarray as xr

from xkcde.core.answers.probabilities import cdf_at
from xkcde.fits.options import FitOptions
from xkcde.fits.signatures import takes_fit_options
from xkcde.query.evaluate import evaluate
from xkcde.query.points import AMOUNTS, GivenPoints
from xkcde.query.question import Arguments, At, Question, Source

_QUESTION = Question(AMOUNTS, cdf_at, "cdf", "Cumulative probability, {periods}", "1")


@takes_fit_options()
def cdf(
    source: Source,
    amount: GivenPoints,
    *,
    include_dry: bool = False,
    at: At = None,
    confidence: float | None = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the probability that a wet period has at most `amount`.

    F(z) = mean of K̃((z − zᵢ) / h) over the wet values zᵢ, where K̃ is the integral of the kernel and
    h the bandwidth. It is 0 below the threshold, where any mass that the kernels put lower down
    sits.

    Parameters
    ----------
    amount
        A number in the fit's units, text such as ``"20 mm/day"``, a pint Quantity, a list of these
        (which makes a dimension ``amount``), or a DataArray. A DataArray is broadcast by name and
        converted to the fit's units. If it has dates, each takes the fit of its own group, and
        those outside the season get NaN.
    include_dry
        Describe all periods, with the dry ones at amount 0, and not wet periods alone.
    at
        For a fit with a `covariate`, its value: a number, a list (which makes a dimension ``at``),
        or a DataArray. A series along time or ``year`` gives each date its own climate.
    confidence
        A probability, such as 0.9. Adds a dimension ``bound`` (``lower``, ``estimate``,
        ``upper``). The interval allows for spells by comparing whole years, so a fit must have kept
        its record: see ``keep_record`` in `fit`.

    Returns
    -------
    xarray.DataArray
        Probabilities, along the dimensions of `amount`, any group and the cells.

    References
    ----------
    Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based Estimation and Simulation of
    Precipitation Amount", Journal of Hydrology 612, 2022.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.cdf([1, 10]).round(2).values
    array([0.66, 0.96])
    """
    arguments = Arguments(include_dry=include_dry, at=at, confidence=confidence)
    return evaluate(_QUESTION, source, amount, options, arguments)
