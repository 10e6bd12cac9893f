"""Return levels."""

from typing import Unpack

import xarray as xr

from xkcde.core.distribution.cells import AMOUNT
from xkcde.core.extremes.return_values import return_levels
from xkcde.fits.options import FitOptions
from xkcde.fits.signatures import WITH_TAIL, takes_fit_options
from xkcde.query.durations import Duration
from xkcde.query.points import GivenPoints
from xkcde.query.question import At, Question, Source
from xkcde.query.return_question import (
    Basis,
    ReturnArguments,
    basis_for,
    evaluate_returns,
    years_on,
)


@takes_fit_options(defaults=WITH_TAIL)
def return_level(
    source: Source,
    years: GivenPoints,
    *,
    duration: Duration = None,
    basis: Basis = "auto",
    sliding: bool = False,
    neighbours: int | None = None,
    at: At = None,
    confidence: float | None = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the amount that is exceeded once in so many years, on average.

    Rare amounts follow a generalised Pareto tail, which a fit without one is given. Where every
    period counts, the level z solves sf(z) × (wet periods a year) × years = 1, with each cell's own
    rate of wet periods in its season and group. It is 0 if wet periods themselves are rarer than
    that. A level in the tail lies a little above the tail's `quantile`, so that it is passed as
    often as stated in spite of its own error.

    Parameters
    ----------
    years
        Return periods: a number, a list (which makes a dimension ``return_period``), or a
        DataArray.
    duration
        A whole number of the record's steps, such as ``"6h"`` or ``"3D"``, or a list of such (which
        makes a dimension ``duration``). The level is then a depth in mm over that time, and each
        storm counts once, however many sums it raises. A fit without a tail must have been made
        with ``keep_record=True``.
    basis
        ``"exceedances"``: the level is exceeded once in so many years, counting every time.
        ``"annual"``: it is exceeded in one year of so many, as with annual maxima. The two differ
        little beyond ten years. ``"auto"`` is the first for precipitation, and otherwise annual.
    sliding
        Give the level of the wettest time of that length at any start, such as the wettest 24 hours
        in place of the wettest calendar day. It is 14% higher for one step, and 7% for two.
    neighbours
        Let each cell learn how fast its levels grow from so many nearest cells, among those passed.
        It keeps its own size of storm. About 30 suits most grids and networks. This needs
        latitude and longitude, or projected x and y. It cannot go with a covariate.
    at, confidence
        As in `cdf`.

    Returns
    -------
    xarray.DataArray
        Amounts in the fit's units, or in mm with a `duration`, which the coordinate ``hours`` gives
        as a number.

    References
    ----------
    Hosking and Wallis, "Parameter and quantile estimation for the generalized Pareto distribution",
    Technometrics 29, 1987.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.return_level([10, 100], duration="3D", basis="annual").round().values
    array([ 69., 109.])
    """
    basis = basis_for(source, basis)
    arguments = ReturnArguments(
        duration=duration,
        basis=basis,
        sliding=sliding,
        neighbours=neighbours,
        at=at,
        confidence=confidence,
    )
    name = "Return level of precipitation"
    question = Question(years_on(basis), return_levels, "return_level", name, AMOUNT)
    return evaluate_returns(question, source, years, options, arguments)
