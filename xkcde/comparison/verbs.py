"""Tables of a record's statistics, and of parametric models beside the kernel estimate."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array, as_rows, slabs
from xkcde.common.checks import check_count
from xkcde.comparison.models import (
    ESTIMATORS,
    MODELS,
    SMOOTHED,
    best_model,
    criteria,
    fit_models,
    held_out_crps,
    smoothed_without_folds,
    sorted_wet,
    statistics,
)
from xkcde.comparison.moments import MOMENTS, moments_and_quantiles
from xkcde.distribution.evaluate import Question, evaluate
from xkcde.distribution.points import LEVELS, SCORES, At, check_at, label_points
from xkcde.distribution.routes import Source
from xkcde.engine.apply import Output, check_names_are_free, map_cells
from xkcde.engine.grids import with_grid_mapping
from xkcde.estimator.cells import AMOUNT, Method, TailRule
from xkcde.estimator.estimate import Request
from xkcde.estimator.fitting import Sampling
from xkcde.fits.options import CompareOptions, Dim, GroupOptions, takes_fit_options
from xkcde.fits.plan import Plan, read_and_plan
from xkcde.fits.saved import SavedFit
from xkcde.records.periods import HALF_MONTH
from xkcde.records.record import BlockReader, describe_as, describe_dataset

ALL_MODELS = (*MODELS, *ESTIMATORS)
NAME_TYPE = np.array([*ALL_MODELS, SMOOTHED]).dtype
# A table's scratch space is at least this many values for each cell, however short the record.
_LEAST_ROW_LENGTH = 256
# Takes (cell, step) records and any (cell, group) bandwidths, and yields each group's statistics.
_Table = Callable[[Array, Array | None], Iterator[dict[Any, Array]]]

_CRITERIA = {
    "nll": "Negative log-likelihood",
    "aic": "Akaike information criterion",
    "bic": "Bayesian information criterion",
    "crps": "Continuous ranked probability score on held-out years",
}
_PARAMETERS = ("location", "scale", "shape")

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


def plan_for_table(record: Any, options: Mapping[str, Any], verb: str) -> Plan:
    """Do `read_and_plan` for a verb that needs each group's own values, which single days lack."""
    plan = read_and_plan(record, options)
    if plan.group == HALF_MONTH:
        raise ValueError(f"{verb} does not take group='dayofyear'. Use group='month'.")
    return plan


def tabulate(plan: Plan, table: _Table, outputs: list[Output]) -> xr.Dataset:
    """Make a table of each group of each cell."""
    outputs = [output._replace(core={**plan.group_sizes, **output.core}) for output in outputs]
    task = functools.partial(_table_task, plan.record.reader, table, len(plan.labels), outputs)
    return plan.label(map_cells(task, plan.inputs(), outputs))


def _table_task(
    reader: BlockReader,
    table: _Table,
    n_groups: int,
    outputs: list[Output],
    record: Array,
    bandwidths: Array | None = None,
) -> dict[Hashable, Array]:
    records = as_rows(record)
    results = {
        out.name: np.empty(
            (len(records), n_groups, math.prod(out.core.values()) // n_groups), out.dtype
        )
        for out in outputs
    }
    with reader.inspecting(records) as clean:
        for rows in slabs(len(records), max(records.shape[1], _LEAST_ROW_LENGTH)):
            given = None if bandwidths is None else as_rows(bandwidths)[rows]
            for group, columns in enumerate(table(clean(records[rows]), given)):
                for name, result in results.items():
                    result[rows, group] = as_rows(columns[name])
    return results


def model_names(positions: Array) -> Array:
    """Return the name of the model at each position, and an empty name for NaN."""
    return np.array([*ALL_MODELS, SMOOTHED, ""])[np.nan_to_num(positions, nan=-1).astype(int)]


@takes_fit_options()
def compare(
    record: xr.DataArray, dim: Dim = None, *, folds: int = 5, **options: Unpack[CompareOptions]
) -> xr.Dataset:
    """Fit five parametric models to every cell, and score them beside the kernel estimates.

    Along ``model``, the normal, gamma, Weibull, lognormal and GEV have maximum-likelihood
    ``location``, ``scale`` and ``shape``, with ``nll``, ``aic`` and ``bic`` (the paper's Tables
    D1 and D2). They, the ``staircase`` and the four kinds of ``kcde`` have a ``crps``: the mean of
    ∫ (F(z) − 1[amount ≤ z])² dz over wet amounts that the fit has not seen. Lower is better.
    With a `group`, ``kcde_smooth_groups`` is scored too, whatever `smooth_groups` is.

    It compares models of one record, and not two records with each other.

    Parameters
    ----------
    folds
        Years are dealt into this many folds, each held out in turn. A record of one year, or
        without dates, is cut into runs instead. 0 skips the ``crps``, which takes most time.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group and smooth_groups.

    Returns
    -------
    xarray.Dataset
        The scores and parameters along ``model``. Along ``criterion``, ``best_model`` names the
        winner, and ``best_index`` gives its position along ``model``, for maps. A GEV's shape is
        positive for a heavy tail, which is minus SciPy's. If the record has a dimension
        ``location``, that parameter is ``location_parameter``.

    References
    ----------
    Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based Estimation and Simulation of
    Precipitation Amount", Journal of Hydrology 612, 2022.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> table = daily.kcde.compare(season="ONDJFM")
    >>> table["best_model"].sel(criterion="bic").item()
    'weibull'
    """
    if folds != 0:
        folds = check_count("folds", folds, 2)
    plan = plan_for_table(record, {"dim": dim, **options}, "compare")
    plan = plan.with_options(transform=None, smooth_groups=False)  # each model sets its own
    models = (*ALL_MODELS, SMOOTHED) if plan.group else ALL_MODELS

    by_model, by_criterion = {"model": len(models)}, {"criterion": len(_CRITERIA)}
    named = _CRITERIA | {name: f"{name.capitalize()} parameter" for name in _PARAMETERS}
    outputs = [
        Output(
            name,
            describe_as(text, plan.record.units if name in ("crps", "location", "scale") else "1"),
            by_model,
        )
        for name, text in named.items()
    ]
    if "location" in plan.record.array.dims:
        outputs = [
            o._replace(name="location_parameter") if o.name == "location" else o for o in outputs
        ]
    flags = {
        "flag_values": np.arange(len(models), dtype=float),
        "flag_meanings": " ".join(models),
    }
    outputs += [
        Output("best_model", describe_as("Best model", None), by_criterion, NAME_TYPE),
        Output(
            "best_index", describe_as("Position of the best model", None, **flags), by_criterion
        ),
    ]
    sampling = Sampling(plan.group_steps, None, plan.timing)
    task = functools.partial(_compare, plan.method, plan.tail_rule, sampling, _folds(plan, folds))
    table = tabulate(plan, task, outputs)
    table.coords["model"] = "model", list(models), describe_as("Model", None)
    table.coords["criterion"] = "criterion", list(_CRITERIA), describe_as("Criterion", None)
    title = "Models of precipitation in wet periods, compared"
    table.attrs = describe_dataset(plan.record.measurand.in_place_of_precipitation(title))
    return table.transpose("model", "criterion", ...)


def _folds(plan: Plan, n_folds: int) -> Array:
    """Return the fold of each step: by its year, or in equal runs if there is only one year."""
    n_steps, timeline = len(plan.step_groups), plan.record.timeline
    # A download of ERA5 starts with the hour before New Year, which makes no second year.
    if not (timeline and np.ptp(timeline.begin.years[1:] if n_steps > 1 else 0)):
        return np.arange(n_steps) * n_folds // n_steps
    year_numbers = np.unique(timeline.begin.years, return_inverse=True)[1]
    return plan.per_step(year_numbers % (n_folds or 1))


def _compare(
    method: Method,
    tail: TailRule,
    sampling: Sampling,
    folds: Array,
    records: Array,
    given: Array | None,
) -> Iterator[dict[str, Array]]:
    smoothed = smoothed_without_folds(records, sampling, folds, method)
    for group, steps in enumerate(sampling.group_steps):
        bandwidths = None if given is None else given[:, group, None]
        crps = held_out_crps(
            records, steps, folds[steps], method, tail, bandwidths, smoothed[group]
        )
        values, counts, _ = sorted_wet(records, steps, method.threshold)
        models = fit_models(values, counts, method.threshold)
        parametric = criteria(models["nll"], counts) | {name: models[name] for name in _PARAMETERS}
        blank = np.full((len(records), crps.shape[1] - len(MODELS)), np.nan)
        table = {name: np.hstack([column, blank]) for name, column in parametric.items()}
        table |= {"crps": crps, "location_parameter": table["location"]}
        best = np.stack([best_model(table[name]) for name in _CRITERIA], axis=1)
        yield table | {"best_index": best, "best_model": model_names(best)}


@takes_fit_options()
def describe(
    record: Source, dim: Dim = None, *, at: At = None, **options: Unpack[GroupOptions]
) -> xr.Dataset:
    """Summarise the wet amounts of every cell: those recorded, or those of a fit's distribution.

    Parameters
    ----------
    record
        A record, for the statistics of Table 2 of the paper, or a fit.
    at
        For a fit with a `covariate`, its value: a number, a list (which makes a dimension ``at``),
        or a DataArray. A series along time or ``year`` gives each date its own climate.
    **options
        Those of `fit`: dim, threshold, season and group.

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
    found = evaluate(question, dataset, xr.DataArray(0.0), options, Request(), at)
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
