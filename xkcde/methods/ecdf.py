"""The empirical cumulative distribution function."""

from typing import Unpack

import xarray as xr

from xkcde.core.answers.probabilities import ecdf_at
from xkcde.fits.options import ESTIMATOR_OPTIONS, FitOptions
from xkcde.fits.outline import Outline
from xkcde.fits.signatures import takes_fit_options
from xkcde.query.evaluate import evaluate
from xkcde.query.points import AMOUNTS, GivenPoints
from xkcde.query.question import Arguments, Question, Source


def _check_has_own_values(fit: Outline) -> None:
    if "n_centres" in fit.names or fit.has_covariate:
        raise ValueError(
            "A staircase needs each group's own values, and this fit holds borrowed or "
            "rescaled ones. Call .kcde.ecdf(amount) on the record, with group='month' or none."
        )


_QUESTION = Question(
    AMOUNTS,
    ecdf_at,
    "ecdf",
    "Empirical cumulative probability, {periods}",
    "1",
    check_fit=_check_has_own_values,
    takes_covariate=False,
)


@takes_fit_options(without=ESTIMATOR_OPTIONS)
def ecdf(
    source: Source, amount: GivenPoints, *, include_dry: bool = False, **options: Unpack[FitOptions]
) -> xr.DataArray:
    """Return the empirical CDF: the fraction of wet periods that had at most `amount`.

    Parameters
    ----------
    amount, include_dry
        As in `cdf`.

    Returns
    -------
    xarray.DataArray
        Fractions, laid out as the result of `cdf`.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.ecdf([1, 10]).round(2).values
    array([0.66, 0.96])
    """
    # Giving any bandwidth spares the search for one, which the empirical CDF would not use.
    unused = {"bandwidth": xr.DataArray(1)} if isinstance(source, xr.DataArray) else {}
    return evaluate(
        _QUESTION, source, amount, {**options, **unused}, Arguments(include_dry=include_dry)
    )
