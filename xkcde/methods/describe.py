"""Summary statistics, of a record or of a fitted distribution."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.core.answers.moments import MOMENTS, moments_and_quantiles
from xkcde.core.arrays import Array
from xkcde.core.comparison.parametric import fit_models
from xkcde.core.comparison.scoring import best_model, criteria, sorted_wet, statistics
from xkcde.core.distribution.cells import AMOUNT
from xkcde.engine.apply import Output, check_names_are_free
from xkcde.engine.results import with_grid_mapping
from xkcde.fits.options import ESTIMATOR_OPTIONS, Dim, MethodOptions
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.signatures import takes_fit_options
from xkcde.query.climates import check_at
from xkcde.query.evaluate import evaluate
from xkcde.query.points import LEVELS, SCORES, label_points
from xkcde.query.question import Arguments, At, Question, Source
from xkcde.query.tabulation import NAME_TYPE, model_names, plan_for_table, tabulate
from xkcde.records.attributes import describe_as, describe_dataset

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
        return _of_fit(record, options | ({} if dim is None else {"dim": dim}), at)
    return _of_record(record, {"dim": dim, **options})


def _attributes(units: str | None) -> dict[str, dict[str, Any]]:
    amounts = {name: describe_as(text, units) for name, text in _AMOUNTS.items()}
    return amounts | {name: describe_as(text, "1") for name, text in _RATIOS.items()}


def _of_record(record: xr.DataArray, options: Mapping[str, Any]) -> xr.Dataset:
    plan = plan_for_table(record, options, "describe")
    best = describe_as("Parametric model with the lowest BIC", None)
    outputs = [
        Output("n_wet", describe_as("Number of wet periods", "1"), {}, np.int32),
        Output("n_dry", describe_as("Number of dry periods", "1"), {}, np.int32),
        *(Output(name, attrs, {}) for name, attrs in _attributes(plan.record.units).items()),
        Output("best_model", best, {}, NAME_TYPE),
    ]
    table = tabulate(
        plan, functools.partial(_statistics, plan.method.threshold, plan.group_steps), outputs
    )
    title = "Statistics of precipitation in wet periods"
    return table.assign_attrs(
        describe_dataset(plan.record.measurand.in_place_of_precipitation(title))
    )


def _statistics(
    threshold: float, group_steps: list[Array], records: Array, _: Array | None
) -> Iterator[dict[str, Array]]:
    for columns in group_steps:
        values, counts, n_valid = sorted_wet(records, columns, threshold)
        bic = criteria(fit_models(values, counts, threshold)["nll"], counts)["bic"]
        best = model_names(best_model(bic))
        others = {"n_wet": counts, "n_dry": n_valid - counts, "best_model": best}
        yield statistics(values, counts) | others


def _of_fit(dataset: xr.Dataset, options: Mapping[str, Any], at: At) -> xr.Dataset:
    check_names_are_free(["quantile"], dataset.dims)
    names = [*MOMENTS, "min", "median", "max"]
    levels = np.array([0, 0.5, 1, *_LEVELS])
    answer = functools.partial(moments_and_quantiles, levels)
    sizes = {"kcde_statistic": len(MOMENTS) + len(levels)}
    question = Question(SCORES, answer, "statistics", "", AMOUNT, sizes=sizes)
    # The statistics depend on no point, so any single one will do.
    found = evaluate(question, dataset, xr.DataArray(0.0), options, Arguments(at=at))
    units = found.attrs.pop("units", None)

    columns = {name: found.isel(kcde_statistic=n) for n, name in enumerate(names)}
    columns["cv"] = columns["std"] / columns["mean"]
    quantiles = found.isel(kcde_statistic=slice(len(names), None)).rename(kcde_statistic="quantile")
    quantiles = quantiles.assign_coords(label_points(LEVELS, _LEVELS).coords)
    columns["quantiles"] = quantiles.transpose("quantile", ...)
    attributes = _attributes(units)
    measurand = SavedFit.read(dataset).measurand
    attributes["quantiles"] = describe_as(f"{measurand.long_name} quantile, wet periods", units)
    variables = {
        name: with_grid_mapping(columns[name].assign_attrs(attrs), found)
        for name, attrs in attributes.items()
    }
    title = "Statistics of the fitted distribution of precipitation in wet periods"
    return xr.Dataset(variables, attrs=describe_dataset(measurand.in_place_of_precipitation(title)))
