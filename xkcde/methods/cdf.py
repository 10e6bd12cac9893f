"""Probabilities and quantiles, from a fit or straight from a record."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.core.answers.probabilities import probabilities_at, quantiles_at
from xkcde.core.arrays import Array
from xkcde.core.distribution.evaluation import (
    CDF,
    PDF,
    SF,
    STAIRCASE,
)
from xkcde.engine.apply import Output
from xkcde.fits.options import ESTIMATOR_OPTIONS, FitOptions, takes_fit_options
from xkcde.query.climates import At, check_at, climates_of
from xkcde.query.points import (
    Points,
    as_points,
    at_amounts,
    at_levels,
    check_confidence,
    checked_levels,
    evaluate_at,
)
from xkcde.query.routes import as_fit_to_evaluate
from xkcde.query.seeds import Seed
from xkcde.records.attributes import describe_as
from xkcde.records.values.units import reciprocal

Source = xr.DataArray | xr.Dataset

_RESULTS = {
    CDF: ("cdf", "Cumulative probability"),
    SF: ("sf", "Probability of exceedance"),
    PDF: ("pdf", "Probability density"),
    STAIRCASE: ("ecdf", "Empirical cumulative probability"),
}


@takes_fit_options()
def cdf(
    source: Source,
    amount: Points,
    *,
    include_dry: bool = False,
    at: At = None,
    confidence: float | None = None,
    seed: Seed = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the probability that a wet period has at most `amount`.

    F(z) = mean of K̃((z − zᵢ) / h). It is 0 below the threshold, where any mass that the kernels
    put lower down sits.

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
    seed
        Has no effect, for intervals draw no random numbers.

    Returns
    -------
    xarray.DataArray
        Probabilities, along the dimensions of `amount`, any group and the cells.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.cdf([1, 10]).round(2).values
    array([0.66, 0.96])
    """
    return _probability(CDF, source, amount, include_dry, options, at, confidence, seed)


@takes_fit_options()
def sf(
    source: Source,
    amount: Points,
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

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.sf("20 mm", include_dry=True, confidence=0.9).round(4).values
    array([0.0041, 0.0051, 0.0063])
    """
    return _probability(SF, source, amount, include_dry, options, at, confidence, seed)


@takes_fit_options()
def pdf(
    source: Source,
    amount: Points,
    *,
    include_dry: bool = False,
    at: At = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the density f(z) = mean of K((z − zᵢ) / h) / h at `amount`.

    It leaves out the masses at the threshold and at 0, and is NaN where h is 0.

    Parameters
    ----------
    amount, include_dry, at
        As in `cdf`.

    Returns
    -------
    xarray.DataArray
        Densities, in the reciprocal of the fit's units, laid out as the result of `cdf`.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.pdf([1, 10], transform="power").round(3).values
    array([0.174, 0.006])
    """
    return _probability(PDF, source, amount, include_dry, options, at)


@takes_fit_options(without=ESTIMATOR_OPTIONS)
def ecdf(
    source: Source, amount: Points, *, include_dry: bool = False, **options: Unpack[FitOptions]
) -> xr.DataArray:
    """Return the share of wet periods that had at most `amount`: the staircase estimate.

    Parameters
    ----------
    amount, include_dry
        As in `cdf`.

    Returns
    -------
    xarray.DataArray
        Shares, laid out as the result of `cdf`.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.ecdf([1, 10]).round(2).values
    array([0.66, 0.96])
    """
    # Any given bandwidth spares the search for one, which the staircase would not use.
    unused = {"bandwidth": xr.DataArray(1)} if isinstance(source, xr.DataArray) else {}
    return _probability(STAIRCASE, source, amount, include_dry, {**options, **unused})


@takes_fit_options()
def quantile(
    source: Source,
    q: Points,
    *,
    include_dry: bool = False,
    at: At = None,
    confidence: float | None = None,
    seed: Seed = None,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return the smallest amount whose `cdf` reaches `q`.

    Parameters
    ----------
    q
        Probabilities from 0 to 1: a number, a list (which makes a dimension ``quantile``), or a
        DataArray, which is broadcast as in `cdf`.
    include_dry, at, confidence, seed
        As in `cdf`.

    Returns
    -------
    xarray.DataArray
        Amounts in the fit's units, along the dimensions of `q`, any group and the cells.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.quantile([0.5, 0.99]).round(1).values
    array([ 0.4, 20. ])
    """
    record_for = check_confidence(confidence, seed)
    check_at(source, at, options)
    points = read_levels(q)
    saved, levels = at_levels(
        as_fit_to_evaluate(source, options, q, record_for=record_for), q, points
    )
    levels, climates = climates_of(saved, levels, at=at)
    attrs = describe_as(f"Precipitation quantile{among(include_dry)}", saved.units)
    how: dict[str, Any] = {"include_dry": bool(include_dry), "confidence": confidence}
    function = functools.partial(quantiles_at, from_above=False, **how)
    output = Output("precipitation", attrs)
    return evaluate_at(saved, levels, output, function, prepare=checked_levels, at=climates, **how)


def read_levels(q: Points) -> xr.DataArray:
    """Label the argument `q`, and check it unless it is lazy."""
    points = as_points(q, "q", "quantile", describe_as("Quantile", "1"))
    if points.chunks is None:
        checked_levels(points.values)
    return points


def among(include_dry: bool) -> str:
    """Return the end of a long name that says which periods it describes."""
    return ", all periods" if include_dry else ", wet periods"


def _like_values(read: Callable[[Array], Array], dtype: np.dtype, amounts: Array) -> Array:
    """Round amounts as the record's values were, so that a float32 0.1 counts as at most 0.1."""
    with np.errstate(over="ignore"):
        return read(amounts).astype(dtype)


def _probability(
    kind: int,
    source: Source,
    amount: Points,
    include_dry: bool,
    options: Mapping[str, Any],
    at: At = None,
    confidence: float | None = None,
    seed: Seed = None,
) -> xr.DataArray:
    record_for = check_confidence(confidence, seed)
    if kind != STAIRCASE:
        check_at(source, at, options)
    saved, amounts = at_amounts(
        as_fit_to_evaluate(source, options, amount, record_for=record_for), amount
    )
    name, long_name = _RESULTS[kind]
    units = saved.units and reciprocal(saved.units) if kind == PDF else "1"
    read = amounts.point_reader
    if kind == STAIRCASE:
        if "n_centres" in saved.dataset or saved.has_covariate:
            raise ValueError(
                "A staircase needs each group's own values, and this fit holds borrowed or "
                "rescaled ones. Call .kcde.ecdf(amount) on the record, with group='month' or none."
            )
        read = functools.partial(_like_values, read, saved.dataset["wet_values"].dtype)
    amounts, climates = climates_of(saved, amounts, at=at)
    output = Output(name, describe_as(long_name + among(include_dry), units))
    how: dict[str, Any] = {"include_dry": bool(include_dry), "confidence": confidence}
    function = functools.partial(probabilities_at, kind=kind, **how)
    return evaluate_at(saved, amounts, output, function, prepare=read, at=climates, **how)
