"""Return periods."""

from typing import Unpack

import xarray as xr

from xkcde.core.extremes.return_values import return_periods
from xkcde.fits.options import FitOptions
from xkcde.fits.signatures import WITH_TAIL, takes_fit_options
from xkcde.query.durations import Duration
from xkcde.query.evaluate import OWN_RECORD
from xkcde.query.points import AMOUNTS, GivenPoints
from xkcde.query.question import At, Question, Source
from xkcde.query.return_question import Basis, ReturnArguments, basis_for, evaluate_returns

_QUESTION = Question(AMOUNTS, return_periods, "return_period", "Return period", "year")


@takes_fit_options(defaults=WITH_TAIL)
def return_period(
    source: Source,
    amount: GivenPoints | None = None,
    *,
    duration: Duration = None,
    basis: Basis = "auto",
    sliding: bool = False,
    neighbours: int | None = None,
    at: At = None,
    confidence: float | None = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the years in which an amount is exceeded once, on average: `return_level` inverted.

    It is T = 1 / λ(z), where λ(z) is the yearly number of periods or storms that exceed z. An
    amount that the estimate calls impossible gives infinity, and a warning that says why.

    Parameters
    ----------
    amount
        As in `cdf`. With a `duration` it is a depth over that time, in mm unless it has units. By
        default it is the record itself, summed over the `duration` up to each step, so the result
        tells how rare each day was in its own cell. Those sums start with a step, so they are
        rated among such, whatever `sliding` is. A fit needs it.
    duration, basis, sliding, neighbours, at, confidence
        As in `return_level`.

    Returns
    -------
    xarray.DataArray
        Years, along the dimensions of `amount`, any group and the cells.

    References
    ----------
    Hosking and Wallis, "Parameter and quantile estimation for the generalized Pareto distribution",
    Technometrics 29, 1987.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.return_period("50 mm", duration="1D").round().item()
    14.0
    """
    amounts = OWN_RECORD if amount is None or amount is source else amount
    basis = basis_for(source, basis)
    arguments = ReturnArguments(
        duration=duration,
        basis=basis,
        sliding=sliding and amounts is not OWN_RECORD,
        neighbours=neighbours,
        at=at,
        confidence=confidence,
    )
    return evaluate_returns(_QUESTION, source, amounts, options, arguments)
