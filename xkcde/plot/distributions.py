"""Figures of a cell's distribution."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

import numpy as np
import xarray as xr

from xkcde.core.analyses.comparing import best_model, criteria
from xkcde.core.analyses.parametric import MODELS, fit_models, model_cdf
from xkcde.core.jit import Array
from xkcde.labelled import evaluating
from xkcde.labelled.fitting.fit import fit_plan
from xkcde.labelled.fitting.options import GROUP_OPTIONS, FitOptions, takes_fit_options
from xkcde.labelled.seeds import Seed
from xkcde.labelled.simulating import simulate
from xkcde.plot.canvas import ESTIMATE, MODEL, RECORD, axes_for, finish, fitted_cell, with_units

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_WET_AMOUNT, _PROBABILITY = "Precipitation in wet periods", "Cumulative probability"


@takes_fit_options(without=GROUP_OPTIONS)
def cdf(
    record: xr.DataArray,
    *,
    ax: Axes | None = None,
    log: bool = False,
    **options: Unpack[FitOptions],
) -> list[Artist]:
    """Draw the kernel estimate, the staircase and the parametric model with the lowest BIC.

    Parameters
    ----------
    ax
        The axes to draw on. By default, the current ones.
    log
        Put amounts on a log axis, which suits daily rain.
    """
    plan, saved, wet = fitted_cell(record, options)
    ax = axes_for(plan.record.array, ax, with_units(_WET_AMOUNT, saved.units), _PROBABILITY)
    amounts = _amounts(wet, log)
    levels = np.arange(len(wet) + 1) / len(wet)
    lines = ax.step(np.append(wet[0], wet), levels, where="post", color=RECORD, label="staircase")
    lines += ax.plot(amounts, evaluating.cdf(saved.dataset, amounts), color=ESTIMATE, label="KCDE")
    counts = np.array([len(wet)])
    models = fit_models(wet[None], counts, plan.method.threshold)
    best = best_model(criteria(models["nll"], counts)["bic"])[0]
    if not np.isnan(best):
        curve = model_cdf(int(best), models[:, int(best)], amounts)[0]
        lines += ax.plot(amounts, curve, "--", color=MODEL, label=f"{MODELS[int(best)]} (best BIC)")
    return finish(ax, lines, log=log)


@takes_fit_options(without=GROUP_OPTIONS)
def yearly_cdfs(
    record: xr.DataArray,
    *,
    ax: Axes | None = None,
    log: bool = False,
    **options: Unpack[FitOptions],
) -> list[Artist]:
    """Draw each calendar year's kernel estimate, and that of the whole record over them.

    Parameters
    ----------
    ax, log
        As in `xkcde.plot.cdf`.
    """
    plan, saved, wet = fitted_cell(record, options, dated_for="A plot by year")
    cell = plan.record.cleaned()
    timeline = cell.use_dates()
    years = timeline.labelled(timeline.begin.years)
    by_year = cell.array.where(years == xr.DataArray(np.unique(years), dims="each_year"))
    amounts = _amounts(wet, log)
    each_year = fit_plan(replace(plan, record=cell.with_array(by_year)))
    curves = evaluating.cdf(each_year, amounts)
    ax = axes_for(plan.record.array, ax, with_units(_WET_AMOUNT, saved.units), _PROBABILITY)
    lines = ax.plot(amounts, curves, color=RECORD, alpha=0.35, linewidth=0.7)
    lines[0].set_label("each year")
    whole = evaluating.cdf(saved.dataset, amounts)
    lines += ax.plot(amounts, whole, color=ESTIMATE, linewidth=2, label="all years")
    return finish(ax, lines, log=log)


@takes_fit_options(without=GROUP_OPTIONS)
def qq(
    record: xr.DataArray,
    *,
    ax: Axes | None = None,
    log: bool = False,
    seed: Seed = None,
    **options: Unpack[FitOptions],
) -> list[Artist]:
    """Draw the sorted wet amounts of one simulation against those of the record.

    Parameters
    ----------
    ax, log
        As in `xkcde.plot.cdf`.
    seed
        As in `simulate`.
    """
    plan, saved, wet = fitted_cell(record, options)
    simulated = np.sort(simulate(saved.dataset, len(wet), seed=seed).values[0])
    names = (with_units(f"{side} precipitation", saved.units) for side in ("Recorded", "Simulated"))
    ax = axes_for(plan.record.array, ax, *names)
    lines = ax.plot(wet, simulated, "o", color=RECORD, markersize=3, label="quantiles")
    ends = [wet[0], max(wet[-1], simulated[-1])]
    lines += ax.plot(ends, ends, color=ESTIMATE, linewidth=1, label="equal")
    if log:  # draws from the mass at zero would stretch the axis without end
        ax.set(yscale="log", ylim=(ends[0] / 2, ends[1] * 2))
    return finish(ax, lines, log=log)


def _amounts(wet: Array, log: bool) -> Array:
    """Return amounts that follow a CDF closely, on either kind of axis."""
    if log:
        return np.geomspace(wet[0] / 1.5, wet[-1] * 1.2, 500)
    margin = np.ptp(wet) / 10 or wet[0] / 10
    low = max(wet[0] - margin, 0)
    return low + (wet[-1] + margin - low) * np.linspace(0, 1, 500) ** 2
