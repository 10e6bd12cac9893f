"""Normal scores."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Unpack

import xarray as xr

from xkcde.core.answers import anamorphosis as core
from xkcde.core.arrays import Array
from xkcde.core.distribution.evaluation import evaluate_points
from xkcde.engine.apply import Output
from xkcde.fits.exact_fit import as_fit, fit_plan
from xkcde.fits.options import FitOptions, takes_fit_options
from xkcde.fits.plan import read_and_plan
from xkcde.fits.saved_fit import SavedFit
from xkcde.methods.cdf import Source, among
from xkcde.query.points import Points, as_points, at_amounts, at_levels, evaluate_at
from xkcde.records.attributes import describe_as
from xkcde.records.record import Record


@takes_fit_options(without=["covariate"])
def normal_scores(
    source: Source,
    amount: Points | None = None,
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

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.normal_scores().std().round(1).item()
    1.0
    """
    if amount is not None:
        saved, amounts = at_amounts(as_fit(source, options), amount)
        return _score(saved, amounts, include_dry, amounts.point_reader)
    if isinstance(source, xr.Dataset):
        SavedFit.read(source)
        raise TypeError("A fit needs amounts to score, as in fit.kcde.normal_scores(record).")
    plan = read_and_plan(source, options)
    # Fitting has said all there is to say of the record.
    record = replace(plan.record, date_doubt="")
    return _score(SavedFit.read(fit_plan(plan)), record, include_dry, record.screen.mask_quietly)


def _score(
    saved: SavedFit, amounts: Record, include_dry: bool, read: Callable[[Array], Array]
) -> xr.DataArray:
    output = Output("normal_score", describe_as(f"Normal score{among(include_dry)}", "1"))
    function = functools.partial(evaluate_points, core.normal_scores, bool(include_dry))
    return evaluate_at(saved, amounts, output, function, include_dry=include_dry, prepare=read)


@takes_fit_options(without=["covariate"])
def from_normal_scores(
    source: Source, score: Points, *, include_dry: bool = False, **options: Unpack[FitOptions]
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
    points = as_points(score, "score", "score", describe_as("Normal score", "1"))
    saved, scores = at_levels(as_fit(source, options), score, points)
    output = Output("precipitation", describe_as("Precipitation", saved.units))
    function = functools.partial(evaluate_points, core.amounts_of_scores, bool(include_dry))
    return evaluate_at(saved, scores, output, function, include_dry=include_dry)
