"""Return levels and return periods, from a fit or straight from a record."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Unpack

import xarray as xr

from xkcde.fits.exact_fit import as_fit, fit_for_use
from xkcde.fits.options import FitOptions, takes_fit_options
from xkcde.fits.plan import read_and_plan
from xkcde.fits.saved_fit import SavedFit
from xkcde.methods.cdf import Source
from xkcde.query.climates import At, check_at
from xkcde.query.durations import Request, ask, check_not_by_day
from xkcde.query.points import Points, at_amounts, place
from xkcde.query.seeds import Seed
from xkcde.records.attributes import describe_as
from xkcde.records.reading import read_undated
from xkcde.records.time.seasons import BY_DAY

Duration = str | Sequence[str] | None
Basis = Literal["exceedances", "annual"]


@takes_fit_options()
def return_level(
    source: Source,
    years: Points,
    *,
    duration: Duration = None,
    basis: Basis = "exceedances",
    at: At = None,
    confidence: float | None = None,
    seed: Seed = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the amount that is exceeded once in so many years, on average.

    By default every period counts, and the level z solves sf(z) × (wet periods a year) × years = 1,
    with each cell's own rate of wet periods in its season and group. It is 0 if wet periods
    themselves are rarer than that. To look beyond the length of the record, fit with
    ``tail="pareto"``.

    Parameters
    ----------
    years
        Return periods: a number, a list (which makes a dimension ``return_period``), or a
        DataArray.
    duration
        A whole number of the record's steps, such as ``"6h"`` or ``"3D"``, or a list of such (which
        makes a dimension ``duration``). The level is then a depth in mm over that time, and each
        storm counts once, however many sums it raises.
    basis
        ``"exceedances"``: the level is exceeded once in so many years, counting every time.
        ``"annual"``: it is exceeded in one year of so many, as with annual maxima. The two differ
        little beyond ten years.
    at, confidence, seed
        As in `cdf`. For `confidence` and `duration`, a fit without a tail must have been made with
        ``keep_record=True``.

    Returns
    -------
    xarray.DataArray
        Amounts in the fit's units, or in mm with a `duration`.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> fit = daily.kcde.fit(tail="pareto")
    >>> fit.kcde.return_level([10, 100], duration="3D", basis="annual").round().values
    array([ 70., 117.])
    """
    request = Request.checked(duration, basis, confidence, seed)
    check_at(source, at, options)
    check_not_by_day(options.get("group") == BY_DAY)
    points = request.read_years(years)
    saved = place(as_fit(source, options, record_for=request.record_for), years, points)
    units = saved.units if duration is None else "mm"
    attrs = describe_as("Return level of precipitation", units)
    return ask(saved, read_undated(points, "years"), at, request, "return_level", attrs)


@takes_fit_options()
def return_period(
    source: Source,
    amount: Points | None = None,
    *,
    duration: Duration = None,
    basis: Basis = "exceedances",
    at: At = None,
    confidence: float | None = None,
    seed: Seed = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the years in which an amount is exceeded once, on average: `return_level` inverted.

    An amount that the estimate calls impossible gives infinity, and a warning that says why.

    Parameters
    ----------
    amount
        As in `cdf`. With a `duration` it is a depth over that time, in mm unless it has units. By
        default it is the record itself, summed over the `duration` up to each step, so the result
        tells how rare each day was in its own cell. A fit needs it.
    duration, basis, at, confidence, seed
        As in `return_level`.

    Returns
    -------
    xarray.DataArray
        Years, along the dimensions of `amount`, any group and the cells.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.return_period("50 mm", duration="1D", tail="pareto").round().item()
    14.0
    """
    request = Request.checked(duration, basis, confidence, seed)
    check_at(source, at, options)
    check_not_by_day(options.get("group") == BY_DAY)
    record_for = request.record_for
    given: Any = source if amount is None else amount
    if given is source and not isinstance(source, xr.Dataset):
        plan = read_and_plan(source, options, dated_for=record_for)
        saved = fit_for_use(plan, record_for)
        amounts = replace(plan.record, date_doubt="").cleaned(quietly=True)
        request = request._replace(sums_steps=True)
    elif amount is None:
        SavedFit.read(source)  # type: ignore[arg-type]
        raise TypeError("A fit needs amounts, as in fit.kcde.return_period(record).")
    else:
        saved = as_fit(source, options, record_for=record_for)
        saved, amounts = at_amounts(saved, given, as_depths=duration is not None, of_any_year=True)
    return ask(saved, amounts, at, request, "return_period", describe_as("Return period", "year"))
