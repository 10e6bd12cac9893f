"""Summary statistics, of a record or of a fitted distribution."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.core.answers.moments import MOMENTS, summaries
from xkcde.core.arrays import Array
from xkcde.core.comparison.parametric import fit_models
from xkcde.core.comparison.scoring import best_model, criteria, sorted_wet, statistics
from xkcde.engine.apply import Output, name_clash
from xkcde.fits.exact_fit import as_fit
from xkcde.fits.options import ESTIMATOR_OPTIONS, Dim, MethodOptions, takes_fit_options
from xkcde.fits.plan import read_and_plan, refuse_days
from xkcde.fits.saved_fit import SavedFit
from xkcde.methods.cdf import Source, read_levels
from xkcde.query.climates import At, check_at, climates_of
from xkcde.query.points import evaluate_at
from xkcde.query.tabulation import NAME_TYPE, model_names, tabulate
from xkcde.records.attributes import describe_as, describe_dataset, point_at_grid
from xkcde.records.reading import read_undated

_LEVELS = [0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99]
_AMOUNTS = {
    "mean": "Mean wet amount",
    "median": "Median wet amount",
    "min": "Smallest wet amount",
    "max": "Largest wet amount",
    "std": "Standard deviation of wet amounts",
}
_RATIOS = {
    "cv": "Coefficient of variation of wet amounts",
    "skewness": "Skewness of wet amounts",
    "kurtosis": "Kurtosis of wet amounts (normal: 3)",
}


@takes_fit_options(without=ESTIMATOR_OPTIONS)
def describe(
    record: Source, dim: Dim = None, *, at: At = None, **options: Unpack[MethodOptions]
) -> xr.Dataset:
    """Summarise the wet amounts of every cell: those recorded, or those of a fit's distribution.

    Parameters
    ----------
    record
        A record, for the statistics of Table 2 of the paper, or a fit.
    at
        As in `cdf`.

    Returns
    -------
    xarray.Dataset
        The ``mean``, ``median``, ``min``, ``max``, ``std``, ``cv``, ``skewness`` and ``kurtosis``
        (3 for a normal distribution). A record's ``std`` has N − 1, and a record also gives
        ``n_wet``, ``n_dry`` and ``best_model``, the parametric model with the lowest BIC. A fit
        also gives ``quantiles``. Its moments are good to about 0.1%, and are infinite where its
        tail is too heavy to have them.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.describe()["mean"].round(2).item()
    1.82
    >>> daily.kcde.fit(tail="pareto").kcde.describe()["mean"].round(2).item()
    1.82
    """
    check_at(record, at, options)
    if isinstance(record, xr.Dataset):
        return _of_fit(as_fit(record, options | ({} if dim is None else {"dim": dim})), at)
    return _of_record(record, {"dim": dim, **options})


def _attributes(units: str | None) -> dict[str, dict[str, Any]]:
    amounts = {name: describe_as(text, units) for name, text in _AMOUNTS.items()}
    return amounts | {name: describe_as(text, "1") for name, text in _RATIOS.items()}


def _of_record(record: xr.DataArray, options: Mapping[str, Any]) -> xr.Dataset:
    plan = read_and_plan(record, options)
    refuse_days(plan, "describe")
    best = describe_as("Parametric model with the lowest BIC", None)
    outputs = [
        Output("n_wet", describe_as("Number of wet periods", "1"), {}, np.int32),
        Output("n_dry", describe_as("Number of dry periods", "1"), {}, np.int32),
        *(Output(name, attrs, {}) for name, attrs in _attributes(plan.record.units).items()),
        Output("best_model", best, {}, NAME_TYPE),
    ]
    table = tabulate(plan, functools.partial(_statistics, plan.method.threshold), outputs)
    return table.assign_attrs(describe_dataset("Statistics of precipitation in wet periods"))


def _statistics(
    threshold: float, records: Array, members: list[Array], _: Array | None
) -> Iterator[dict[str, Array]]:
    for columns in members:
        values, counts, n_valid = sorted_wet(records, columns, threshold)
        bic = criteria(fit_models(values, counts, threshold)["nll"], counts)["bic"]
        best = model_names(best_model(bic))
        others = {"n_wet": counts, "n_dry": n_valid - counts, "best_model": best}
        yield statistics(values, counts) | others


def _of_fit(saved: SavedFit, at: At) -> xr.Dataset:
    if "quantile" in saved.dataset.dims:
        raise name_clash("quantile")
    names = [*MOMENTS, "min", "median", "max"]
    levels = np.array([0, 0.5, 1, *_LEVELS])
    point, climates = climates_of(saved, read_undated(xr.DataArray(0.0), "at"), at=at)
    output = Output("statistics", {}, {"kcde_statistic": len(MOMENTS) + len(levels)})
    function = functools.partial(summaries, levels)
    found = evaluate_at(saved, point, output, function, include_dry=False, at=climates)

    columns = {name: found.isel(kcde_statistic=n) for n, name in enumerate(names)}
    columns["cv"] = columns["std"] / columns["mean"]
    quantiles = found.isel(kcde_statistic=slice(len(names), None)).rename(kcde_statistic="quantile")
    quantiles = quantiles.assign_coords(read_levels(_LEVELS).coords)
    columns["quantiles"] = quantiles.transpose("quantile", ...)
    attributes = _attributes(saved.units)
    attributes["quantiles"] = describe_as("Precipitation quantile, wet periods", saved.units)
    variables = {
        name: point_at_grid(columns[name].assign_attrs(attrs), found)
        for name, attrs in attributes.items()
    }
    title = "Statistics of the fitted distribution of precipitation in wet periods"
    return xr.Dataset(variables, attrs=describe_dataset(title))
