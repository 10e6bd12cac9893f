"""How much a fit with a covariate changes between two climates."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.answers.probabilities import probabilities_at, quantiles_at
from xkcde.core.answers.ratios import Measure, changes
from xkcde.core.arrays import Array
from xkcde.core.data_warning import warn
from xkcde.core.distribution.cells import Fits
from xkcde.core.distribution.evaluation import SF, Points
from xkcde.core.extremes.return_values import levels_of_periods
from xkcde.engine.apply import Output
from xkcde.fits.saved_fit import SavedFit
from xkcde.methods.cdf import among, read_levels
from xkcde.query import points as labelled
from xkcde.query.climates import At, climates_of
from xkcde.query.durations import Request, check_has_years
from xkcde.query.seeds import Seed
from xkcde.records.attributes import describe_as
from xkcde.records.reading import read_undated


def change(
    source: xr.Dataset,
    start: At,
    end: At,
    *,
    q: labelled.Points | None = None,
    amount: labelled.Points | None = None,
    years: labelled.Points | None = None,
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
    labelled.check_confidence(confidence, seed)
    saved = _fit_with_covariate(source)
    if sum(each is not None for each in (q, amount, years)) != 1 or start is None or end is None:
        raise TypeError(
            "change needs two values of the covariate and one of q, amount and years, as in "
            "change(0, 2, q=0.99)."
        )
    include_dry = years is not None or (q is None if include_dry is None else bool(include_dry))
    measure: Measure
    prepare: Callable[[Array], Array]
    if q is not None:
        saved, points = labelled.at_levels(saved, q, read_levels(q))
        prepare = labelled.checked_levels
        measure = functools.partial(quantiles_at, from_above=False, include_dry=include_dry)
        what = f"quantile{among(include_dry)}"
    elif amount is not None:
        saved, points = labelled.at_amounts(saved, amount)
        prepare = points.point_reader
        measure = functools.partial(probabilities_at, kind=SF, include_dry=include_dry)
        what = f"probability of exceedance{among(include_dry)}"
    else:
        assert years is not None
        check_has_years(saved)
        request = Request.checked(None, "exceedances", None, None)
        periods, prepare = request.read_years(years), request.check_years
        saved, points = labelled.place(saved, years, periods), read_undated(periods, "years")
        measure, what = levels_of_periods, "return level"
    points, climates = climates_of(saved, points, start=start, end=end)
    output = labelled.with_bounds(
        Output("change", describe_as(f"Ratio of the {what}", "1")), confidence
    )
    function = functools.partial(_changes, measure, confidence)
    return labelled.evaluate_at(
        saved, points, output, function, include_dry=include_dry, prepare=prepare, at=climates
    )


def _fit_with_covariate(source: Any) -> SavedFit:
    saved = SavedFit.read(source) if isinstance(source, xr.Dataset) else None
    if saved is None or not saved.has_covariate:
        raise ValueError(
            "change needs a fit that follows a covariate, as in "
            "record.kcde.fit(covariate=warming).kcde.change(0, 2, q=0.99)."
        )
    return saved


def _changes(measure: Measure, confidence: float | None, fits: Fits, points: Points) -> Array:
    found = changes(measure, fits, points, confidence)
    ratios = found[..., 1] if confidence else found
    is_asked = (fits.cells["n_wet"] > 0).all(axis=1, keepdims=True) & ~np.isnan(points.values)
    is_lost = (is_asked & ~((ratios > 0) & (ratios < np.inf))).any(axis=1)
    if is_lost.any():
        warn(
            f"In {is_lost.sum()} of {len(found)} cells the change is 0, infinite or NaN, for what "
            "is compared is 0 in one climate or both: a quantile that is dry, or an amount beyond "
            "the estimate. For amounts beyond the record, fit with tail='pareto'."
        )
    return found
