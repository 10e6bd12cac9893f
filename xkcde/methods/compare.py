"""Parametric models beside the kernel estimate."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Unpack

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.core.comparison.parametric import MODELS, fit_models
from xkcde.core.comparison.scoring import (
    SMOOTHED,
    best_model,
    criteria,
    held_out_crps,
    smoothed_without_folds,
    sorted_wet,
)
from xkcde.core.distribution.method import Method
from xkcde.core.fitting.pareto import TailRule
from xkcde.core.series.yearly_sums import Design
from xkcde.engine.apply import Output
from xkcde.fits.options import Dim, MethodOptions, takes_fit_options
from xkcde.fits.plan import read_and_plan, refuse_days, tail_rule
from xkcde.query.tabulation import ALL_MODELS, NAME_TYPE, model_names, tabulate
from xkcde.records.arguments import check_count
from xkcde.records.attributes import describe_as, describe_dataset

_CRITERIA = {
    "nll": "Negative log-likelihood",
    "aic": "Akaike information criterion",
    "bic": "Bayesian information criterion",
    "crps": "Continuous ranked probability score on held-out years",
}
_PARAMETERS = ("location", "scale", "shape")


@takes_fit_options(without=["transform", "tail", "covariate", "compact"])
def compare(
    record: xr.DataArray, dim: Dim = None, *, folds: int = 5, **options: Unpack[MethodOptions]
) -> xr.Dataset:
    """Fit five parametric models to every cell, and score them beside the kernel estimates.

    Along ``model``, the normal, gamma, Weibull, lognormal and GEV have maximum-likelihood
    ``location``, ``scale`` and ``shape``, with ``nll``, ``aic`` and ``bic`` (the paper's Tables
    D1 and D2). They, the ``staircase`` and the four kinds of ``kcde`` have a ``crps``: the mean of
    ∫ (F(z) − 1[amount ≤ z])² dz over wet amounts that the fit has not seen. Lower is better.
    With a `group`, ``kcde_smooth_groups`` is scored too, whatever `smooth_groups` is.

    Parameters
    ----------
    folds
        Years are dealt into this many folds, each held out in turn. A record of one year, or
        without dates, is cut into runs instead. 0 skips the ``crps``, which takes most time.

    Returns
    -------
    xarray.Dataset
        The scores and parameters along ``model``. Along ``criterion``, ``best_model`` names the
        winner, and ``best_index`` gives its position along ``model``, for maps. A GEV's shape is
        positive for a heavy tail, which is minus SciPy's. If the record has a dimension
        ``location``, that parameter is ``location_parameter``.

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
    plan = read_and_plan(record, {"dim": dim, **options})
    refuse_days(plan, "compare")
    plan = replace(plan, method=plan.method._replace(power=False, borrows=False))
    models = (*ALL_MODELS, SMOOTHED) if plan.group else ALL_MODELS
    n_steps = len(plan.step_groups)
    step_folds = np.arange(n_steps) * folds // n_steps
    timeline = plan.record.timeline
    # The hour before New Year, with which a download of ERA5 starts, makes no second year.
    if timeline and np.ptp(timeline.begin.years[1:] if n_steps > 1 else 0):
        year_numbers = np.unique(timeline.begin.years, return_inverse=True)[1]
        step_folds = plan.per_step(year_numbers % (folds or 1))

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
        outputs[len(_CRITERIA)] = outputs[len(_CRITERIA)]._replace(name="location_parameter")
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
    table = tabulate(
        plan,
        functools.partial(_compare, plan.method, tail_rule(plan.record), step_folds, plan.design),
        outputs,
    )
    table.coords["model"] = "model", list(models), describe_as("Model", None)
    table.coords["criterion"] = "criterion", list(_CRITERIA), describe_as("Criterion", None)
    table.attrs = describe_dataset("Models of precipitation in wet periods, compared")
    return table.transpose("model", "criterion", ...)


def _compare(
    method: Method,
    tail: TailRule,
    folds: Array,
    design: Design | None,
    records: Array,
    members: list[Array],
    given: Array | None,
) -> Iterator[dict[str, Array]]:
    smoothed = (
        [{}] * len(members)
        if design is None
        else smoothed_without_folds(records, members, folds, method, design)
    )
    for group, columns in enumerate(members):
        bandwidths = None if given is None else given[:, group, None]
        crps = held_out_crps(
            records, columns, folds[columns], method, tail, bandwidths, smoothed[group]
        )
        values, counts, _ = sorted_wet(records, columns, method.threshold)
        models = fit_models(values, counts, method.threshold)
        parametric = criteria(models["nll"], counts) | {name: models[name] for name in _PARAMETERS}
        blank = np.full((len(records), crps.shape[1] - len(MODELS)), np.nan)
        table = {name: np.hstack([column, blank]) for name, column in parametric.items()}
        table["crps"] = crps
        best = np.stack([best_model(table[name]) for name in _CRITERIA], axis=1)
        yield table | {"best_index": best, "best_model": model_names(best)}
