"""How much a fit with a covariate changes between two climates."""

import functools
from typing import Any, Literal

import xarray as xr

from xkcde.core.answers.probabilities import quantiles_at, sf_at
from xkcde.core.answers.ratios import ratios_at
from xkcde.core.arguments import read_boolean
from xkcde.core.extremes.return_values import frequencies, return_levels, storm_ratios
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.signatures import with_short_types
from xkcde.query.durations import Duration
from xkcde.query.evaluate import evaluate
from xkcde.query.points import AMOUNTS, LEVELS, GivenPoints
from xkcde.query.question import Arguments, At, Question
from xkcde.query.return_question import (
    Basis,
    ReturnArguments,
    basis_for,
    evaluate_returns,
    years_on,
)

_OF_QUANTILES = Question(
    LEVELS,
    functools.partial(ratios_at, quantiles_at),
    "change",
    "Ratio of the quantile, {periods}",
    "1",
)
_OF_CHANCES = Question(
    AMOUNTS,
    functools.partial(ratios_at, sf_at),
    "change",
    "Ratio of the probability of exceedance, {periods}",
    "1",
)
_OF_STORMS = Question(
    AMOUNTS,
    functools.partial(storm_ratios, frequencies),
    "change",
    "Ratio of the frequency of exceedance",
    "1",
)


@with_short_types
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
    if sum(each is not None for each in (q, amount, years)) != 1 or start is None or end is None:
        raise TypeError(
            "change needs two values of the covariate and one of q, amount and years, as in "
            "change(0, 2, q=0.99)."
        )
    if include_dry is None:
        include_dry = q is None
    include_dry = read_boolean("include_dry", include_dry)
    shared: dict[str, Any] = {"between": (start, end), "confidence": confidence}
    options = {"tail": tail}
    # A quantile has no basis, so the automatic one must not be annual there.
    basis = "exceedances" if q is not None and basis == "auto" else basis_for(source, basis)
    counts_storms = duration is not None or basis != "exceedances"
    if years is not None:
        arguments = ReturnArguments(duration=duration, basis=basis, **shared)
        answer = functools.partial(storm_ratios, return_levels)
        question = Question(years_on(basis), answer, "change", "Ratio of the return level", "1")
        return evaluate_returns(question, source, years, options, arguments)
    if counts_storms and amount is not None:
        arguments = ReturnArguments(duration=duration, basis=basis, **shared)
        return evaluate_returns(_OF_STORMS, source, amount, options, arguments)
    if counts_storms:
        raise TypeError(
            "duration and basis belong to a return level or a storm. Give years or amount, or "
            "leave them out."
        )
    if q is not None:
        return evaluate(
            _OF_QUANTILES, source, q, options, Arguments(include_dry=include_dry, **shared)
        )
    return evaluate(
        _OF_CHANCES, source, amount, options, Arguments(include_dry=include_dry, **shared)
    )
