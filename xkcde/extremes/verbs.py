"""Return levels, return periods, and their change between two climates."""

from __future__ import annotations

import functools
from typing import Literal, Unpack

import xarray as xr

from xkcde.common.checks import read_boolean
from xkcde.distribution.evaluate import OWN_RECORD, Question, evaluate
from xkcde.distribution.formulas import quantiles_at, sf_at
from xkcde.distribution.points import AMOUNTS, LEVELS, At, GivenPoints
from xkcde.distribution.routes import Source
from xkcde.estimator.cells import AMOUNT
from xkcde.estimator.estimate import Request
from xkcde.extremes.levels import (
    Measure,
    frequencies,
    ratios_at,
    return_levels,
    return_periods,
    storm_ratios,
)
from xkcde.extremes.questions import (
    Basis,
    Duration,
    ReturnQuestion,
    basis_for,
    read_request,
    years_on,
)
from xkcde.fits.options import FitOptions, takes_fit_options
from xkcde.fits.saved import SavedFit

_PERIODS = ReturnQuestion(AMOUNTS, return_periods, "return_period", "Return period", "year")


@takes_fit_options(tail="pareto")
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
    at
        For a fit with a `covariate`, its value: a number, a list (which makes a dimension ``at``),
        or a DataArray. A series along time or ``year`` gives each date its own climate.
    confidence
        A probability, such as 0.9. Adds a dimension ``bound`` (``lower``, ``estimate``, ``upper``).
        The interval allows for spells by comparing whole years, so a fit must have kept its record:
        see ``keep_record`` in `fit`.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups, covariate and compact.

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
    request = read_request(source, options, basis, duration, confidence, sliding, neighbours)
    name = "Return level of precipitation"
    question = ReturnQuestion(years_on(request), return_levels, "return_level", name, AMOUNT)
    return evaluate(question, source, years, options, request, at)


@takes_fit_options(tail="pareto")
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
        A number in the fit's units, text such as ``"20 mm/day"``, a pint Quantity, a list of these
        (which makes a dimension ``amount``), or a DataArray. A DataArray is broadcast by name and
        converted to the fit's units. If it has dates, each takes the fit of its own group, and
        those outside the season get NaN. With a `duration` it is a depth over that time, in mm
        unless it has units. By default it is the record itself, summed over the `duration` up to
        each step, so the result tells how rare each day was in its own cell. Those sums start with
        a step, so they are rated among such, whatever `sliding` is. A fit needs it.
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
        It keeps its own size of storm. About 30 suits most grids and networks. This needs latitude
        and longitude, or projected x and y. It cannot go with a covariate.
    at
        For a fit with a `covariate`, its value: a number, a list (which makes a dimension ``at``),
        or a DataArray. A series along time or ``year`` gives each date its own climate.
    confidence
        A probability, such as 0.9. Adds a dimension ``bound`` (``lower``, ``estimate``, ``upper``).
        The interval allows for spells by comparing whole years, so a fit must have kept its record:
        see ``keep_record`` in `fit`.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups, covariate and compact.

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
    sliding = sliding and amounts is not OWN_RECORD
    request = read_request(source, options, basis, duration, confidence, sliding, neighbours)
    return evaluate(_PERIODS, source, amounts, options, request, at)


def change(
    source: xr.Dataset,
    start: At,
    end: At,
    *,
    q: GivenPoints | None = None,
    amount: GivenPoints | None = None,
    years: GivenPoints | None = None,
    duration: Duration = None,
    basis: Basis = "auto",
    include_dry: bool | None = None,
    confidence: float | None = None,
    tail: Literal["pareto"] | None = "pareto",
) -> xr.DataArray:
    """Return how many times heavier or likelier rain is at `end` than at `start`.

    The source is a fit with a `covariate` x, in which the log odds of a wet period move by w x, and
    a log amount y goes to a x + y exp(b x). Give one of `q`, `amount` and `years`. A fitted
    relation is not a cause: whatever else changed over the record is put down to the covariate.

    Parameters
    ----------
    start, end
        Values of the covariate, each like ``at`` in `cdf`.
    q
        The ratio of this quantile, as in `quantile`.
    amount
        The ratio of the chance that a period exceeds this, as in `sf`. With a `duration`, or on
        the annual basis, it is the ratio of how often such a storm comes, as in `return_period`.
    years
        The ratio of this return level, as in `return_level`.
    duration, basis
        As in `return_level`, for `years` or `amount`. A duration needs a fit that has kept its
        record.
    include_dry
        Whether dry periods count. By default they do for an `amount`, so that rain which comes
        more often is likelier, and they do not for `q`. Return levels always
        count them, as do storms.
    confidence
        A probability, such as 0.9, which adds a dimension ``bound``. The fit need not have kept
        its record.
    tail
        A fit without a tail is given one, unless this is None.

    Returns
    -------
    xarray.DataArray
        The ratio, which is 1 where nothing changes.

    Examples
    --------
    >>> import xarray as xr
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> years = xr.DataArray(range(1979, 2020), {"year": range(1979, 2020)})
    >>> fit = daily.kcde.fit(covariate=years)
    >>> fit.kcde.change(1979, 2019, q=0.99, confidence=0.9).round(1).values
    array([0.7, 0.9, 1.2])
    """
    if not (isinstance(source, xr.Dataset) and SavedFit.read(source).has_covariate):
        raise ValueError(
            "change needs a fit that follows a covariate, as in "
            "record.kcde.fit(covariate=warming).kcde.change(0, 2, q=0.99)."
        )
    given = [each for each in (q, amount, years) if each is not None]
    if len(given) != 1 or start is None or end is None:
        raise TypeError(
            "change needs two values of the covariate and one of q, amount and years, as in "
            "change(0, 2, q=0.99)."
        )
    if include_dry is None:
        include_dry = q is None
    include_dry = read_boolean("include_dry", include_dry)
    options = {"tail": tail}
    ratios: Measure
    measure: Measure
    # A quantile has no basis, so the automatic one must not be annual there.
    basis = "exceedances" if q is not None and basis == "auto" else basis_for(source, basis)
    if years is None and duration is None and basis == "exceedances":
        kind, ratios, request = Question, ratios_at, Request(include_dry, confidence)
        points, measure, name = LEVELS, quantiles_at, "quantile, {periods}"
        if q is None:
            points, measure, name = AMOUNTS, sf_at, "probability of exceedance, {periods}"
    elif q is None:
        kind, ratios = ReturnQuestion, storm_ratios
        request = read_request(source, options, basis, duration, confidence)
        points, measure, name = years_on(request), return_levels, "return level"
        if years is None:
            points, measure, name = AMOUNTS, frequencies, "frequency of exceedance"
    else:
        raise TypeError(
            "duration and basis belong to a return level or a storm. Give years or amount, or "
            "leave them out."
        )
    answer = functools.partial(ratios, measure)
    question = kind(points, answer, "change", f"Ratio of the {name}", "1", ("start", "end"))
    return evaluate(question, source, given[0], options, request, start, end)
