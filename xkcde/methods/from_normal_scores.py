"""Amounts of normal scores."""

from typing import Unpack

import xarray as xr

from xkcde.core.answers.anamorphosis import amounts_at_scores
from xkcde.core.distribution.cells import AMOUNT
from xkcde.fits.options import FitOptions
from xkcde.fits.signatures import takes_fit_options
from xkcde.query.evaluate import evaluate
from xkcde.query.points import SCORES, GivenPoints
from xkcde.query.question import Arguments, Question, Source

_QUESTION = Question(
    SCORES, amounts_at_scores, "precipitation", "Precipitation", AMOUNT, takes_covariate=False
)


@takes_fit_options(without=["covariate"])
def from_normal_scores(
    source: Source, score: GivenPoints, *, include_dry: bool = False, **options: Unpack[FitOptions]
) -> xr.DataArray:
    """Return the amounts that have these normal scores: the inverse of `normal_scores`.

    Parameters
    ----------
    score
        A number, a list (which makes a dimension ``score``), or a DataArray, which is broadcast
        as in `cdf`.
    include_dry
        Whether the scores are among all periods. Those within the dry probability then give 0.

    Returns
    -------
    xarray.DataArray
        Amounts in the fit's units, along the dimensions of `score`, any group and the cells.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.from_normal_scores([0, 2]).round(1).values
    array([ 0.4, 13.6])
    """
    return evaluate(_QUESTION, source, score, options, Arguments(include_dry=include_dry))
