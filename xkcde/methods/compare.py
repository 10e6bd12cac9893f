"""Parametric models beside the kernel estimate."""

import functools
from collections.abc import Iterator
from typing import Unpack

import numpy as np
import xarray as xr

from xkcde.core.arguments import check_count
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
from xkcde.core.distribution.cells import Method, TailRule
from xkcde.core.fitting.block_fit import Sampling
from xkcde.engine.apply import Output
from xkcde.fits.options import Dim, MethodOptions
from xkcde.fits.plan import Plan
from xkcde.fits.signatures import takes_fit_options
from xkcde.query.tabulation import ALL_MODELS, NAME_TYPE, model_names, plan_for_table, tabulate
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

    It compares models of one record, and not two records with each other.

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
