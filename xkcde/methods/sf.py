"""The survival function."""

from dataclasses import replace
from typing import Unpack

import xarray as xr

from xkcde.core.answers.probabilities import sf_at, sf_past_record
from xkcde.fits.options import FitOptions
from xkcde.fits.signatures import AUTO, takes_fit_options
from xkcde.query.evaluate import evaluate
from xkcde.query.points import AMOUNTS, GivenPoints
from xkcde.query.question import Arguments, At, Question, Source

_QUESTION = Question(AMOUNTS, sf_at, "sf", "Probability of exceedance, {periods}", "1")


@takes_fit_options(defaults={"tail": AUTO})
def sf(
    source: Source,
    amount: GivenPoints,
    *,
    include_dry: bool = False,
    at: At = None,
    confidence: float | None = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the probability that a wet period exceeds `amount`.

    Up to a cell's largest value this is 1 − `cdf`. Past it the kernels say nothing, so there it is
    the chance that a Pareto tail gives, capped so that it never rises. That needs ten wet values.

    Parameters
    ----------
    amount, include_dry, at, confidence
        As in `cdf`.
    tail
        ``"auto"`` is as above. ``"pareto"`` takes the tail for all of the largest values, and None
        takes the kernels alone.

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
    arguments = Arguments(include_dry=include_dry, at=at, confidence=confidence)
    question = replace(_QUESTION, answer=sf_at if "tail" in options else sf_past_record)
    return evaluate(question, source, amount, options, arguments)
