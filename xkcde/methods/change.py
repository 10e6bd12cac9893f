"""How much a fit with a covariate changes between two climates."""

import functools
from dataclasses import replace

import xarray as xr

from xkcde.core.answers.ratios import ratios_at
from xkcde.core.extremes.return_values import level_ratios
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.signatures import with_short_types
from xkcde.methods.quantile import QUANTILE
from xkcde.methods.return_level import RETURN_LEVEL
from xkcde.methods.sf import EXCEEDANCE
from xkcde.query.climates import At
from xkcde.query.evaluate import evaluate
from xkcde.query.points import GivenPoints
from xkcde.query.question import Arguments, Basis, Duration
from xkcde.query.seeds import Seed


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
    basis: Basis = "exceedances",
    include_dry: bool | None = None,
    confidence: float | None = None,
    seed: Seed = None,
) -> xr.DataArray:
    """Return how many times heavier or likelier rain is at `end` than at `start`.

    The source is a fit with a `covariate`. Give one of `q`, `amount` and `years`. A fitted relation
    is not a cause: whatever else changed over the record is put down to the covariate.

    Parameters
    ----------
    start, end
        Values of the covariate, each like ``at`` in `cdf`.
    q
        The ratio of this quantile, as in `quantile`.
    amount
        The ratio of the chance that a period exceeds this, as in `sf`.
    years
        The ratio of this return level, as in `return_level`.
    duration, basis
        As in `return_level`, for `years`. A duration needs a fit that has kept its record.
    include_dry
        Whether dry periods count. By default they do for an `amount`, so that rain which comes
        more often is likelier, and they do not for `q`. Return levels always count them.
    confidence, seed
        As in `cdf`, but the fit need not have kept its record.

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
    arguments = Arguments(False, None, confidence, seed, duration, basis, between=(start, end))
    if not (isinstance(source, xr.Dataset) and SavedFit.read(source).has_covariate):
        raise ValueError(
            "change needs a fit that follows a covariate, as in "
            "record.kcde.fit(covariate=warming).kcde.change(0, 2, q=0.99)."
        )
    # For each argument: its question, and whether dry periods count.
    choices = [
        (q, QUANTILE, "quantile, {periods}", bool(include_dry)),
        (
            amount,
            EXCEEDANCE,
            "probability of exceedance, {periods}",
            include_dry is None or include_dry,
        ),
        (years, RETURN_LEVEL, "return level", True),
    ]
    chosen = [choice for choice in choices if choice[0] is not None]
    if len(chosen) != 1 or start is None or end is None:
        raise TypeError(
            "change needs two values of the covariate and one of q, amount and years, as in "
            "change(0, 2, q=0.99)."
        )
    if years is None and (duration is not None or basis != "exceedances"):
        raise TypeError(
            "duration and basis belong to a return level. Give years, or leave them out."
        )
    points, measure, what, include_dry = chosen[0]
    ratio = replace(
        measure,
        answer=functools.partial(ratios_at, measure.answer) if years is None else level_ratios,
        name="change",
        long_name=f"Ratio of the {what}",
        units="1",
        # The interval needs no record, since it comes from the errors of the slopes.
        needs_record=lambda _: "duration=" * (duration is not None),
    )
    return evaluate(ratio, source, points, {}, replace(arguments, include_dry=include_dry))
