"""Normal scores of amounts."""

from typing import Unpack

import xarray as xr

from xkcde.core.answers.anamorphosis import scores_at
from xkcde.fits.options import FitOptions
from xkcde.fits.signatures import takes_fit_options
from xkcde.query.evaluate import OWN_RECORD, evaluate
from xkcde.query.points import AMOUNTS, GivenPoints
from xkcde.query.question import Arguments, Question, Source

_QUESTION = Question(
    AMOUNTS, scores_at, "normal_score", "Normal score, {periods}", "1", takes_covariate=False
)


@takes_fit_options(without=["covariate"])
def normal_scores(
    source: Source,
    amount: GivenPoints | None = None,
    *,
    include_dry: bool = False,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return Φ⁻¹(F(amount)), the Gaussian anamorphosis of the record or of other amounts.

    Beyond the fitted record's range, scores go on rising with the cube root of the amount, so
    they stay finite and in order. `from_normal_scores` is the inverse.

    Parameters
    ----------
    amount
        As in `cdf`. By default, the record itself; a fit needs it.
    include_dry
        Score all periods, the dry ones at the centre of their probability. Otherwise those are
        NaN.

    Returns
    -------
    xarray.DataArray
        Scores, laid out as the record or as `amount`.

    References
    ----------
    Stagge and others, "Candidate distributions for climatological drought indices (SPI and SPEI)",
    International Journal of Climatology 35, 2015.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.normal_scores().std().round(1).item()
    1.0
    """
    amounts = OWN_RECORD if amount is None else amount
    return evaluate(_QUESTION, source, amounts, options, Arguments(include_dry=include_dry))
