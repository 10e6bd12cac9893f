"""Figures of a cell's extremes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from xkcde.labelled import extremes
from xkcde.labelled.extremes import Basis
from xkcde.labelled.fitting.options import GROUP_OPTIONS, FitOptions, takes_fit_options
from xkcde.labelled.seeds import Seed
from xkcde.plot.canvas import ESTIMATE, RECORD, axes_for, finish, fitted_cell, with_units
from xkcde.records.time.axis import DAY, HOUR
from xkcde.records.time.periods import steps_in

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_USUAL_DURATIONS = {
    DAY: ("1D", "2D", "3D", "5D", "10D"),
    1: ("5min", "10min", "15min", "30min", "1h", "2h", "3h", "6h", "12h", "24h", "48h"),
}


@takes_fit_options(without=GROUP_OPTIONS, tail="pareto")
def return_level(
    record: xr.DataArray,
    *,
    ax: Axes | None = None,
    longest: float = 200,
    confidence: float | None = 0.9,
    seed: Seed = None,
    **options: Unpack[FitOptions],
) -> list[Artist]:
    """Draw return levels with their interval, and the record's largest amounts.

    Parameters
    ----------
    ax
        As in `xkcde.plot.cdf`.
    longest
        The longest return period, in years.
    confidence, seed
        As in `xkcde.return_level`.
    """
    plan, saved, wet = fitted_cell(record, options, dated_for="A plot of return levels")
    n_years = float(saved.dataset["n_years"])
    shortest = min(max(0.5, 2 * n_years / len(wet)), longest / 2)
    years = np.geomspace(shortest, longest, 60)
    levels = extremes.return_level(saved.dataset, years, confidence=confidence, seed=seed)
    ax = axes_for(
        plan.record.array, ax, "Return period [years]", with_units("Return level", saved.units)
    )
    artists: list[Any] = []
    if confidence is not None:
        lower, levels, upper = levels.transpose("bound", ...)
        label = f"{confidence:.0%} interval"
        artists.append(ax.fill_between(years, lower, upper, color=ESTIMATE, alpha=0.2, label=label))
    artists += ax.plot(years, levels, color=ESTIMATE, label="estimate")
    seen = n_years / (np.arange(len(wet), 0, -1) - 0.44)  # Gringorten's plotting position
    shown = seen >= shortest
    artists += ax.plot(seen[shown], wet[shown], "o", color=RECORD, markersize=3, label="record")
    return finish(ax, artists, log=True)


@takes_fit_options(without=GROUP_OPTIONS, tail="pareto")
def depth_duration(
    record: xr.DataArray,
    *,
    ax: Axes | None = None,
    years: Sequence[float] = (2, 10, 100),
    duration: Sequence[str] | None = None,
    basis: Basis = "annual",
    confidence: float | None = 0.9,
    seed: Seed = None,
    **options: Unpack[FitOptions],
) -> list[Artist]:
    """Draw depth–duration–frequency curves: one for each return period, with its interval.

    Parameters
    ----------
    ax
        As in `xkcde.plot.cdf`.
    years
        The return periods.
    duration
        The durations. By default, 1 to 10 days for a daily record, and up to 48 hours for one
        with shorter steps.
    basis, confidence, seed
        As in `xkcde.return_level`.
    """
    plan, saved, _ = fitted_cell(record, options, dated_for="A plot of durations")
    step = saved.step
    given = _usual_durations(step) if duration is None else np.atleast_1d(np.array(duration))
    durations = sorted(given, key=lambda each: steps_in(each, step))
    periods = sorted(np.atleast_1d(np.array(years)), reverse=True)
    how: dict[str, Any] = {"basis": basis, "confidence": confidence, "seed": seed}
    levels = extremes.return_level(saved.dataset, periods, duration=durations, **how)

    hours = [steps_in(each, step) * step / HOUR for each in durations]
    ax = axes_for(plan.record.array, ax, "Duration", with_units("Depth", "mm"))
    artists: list[Any] = []
    for period, curve in zip(periods, levels, strict=True):
        estimate = curve if confidence is None else curve.sel(bound="estimate")
        (line,) = ax.plot(hours, estimate, "o-", markersize=4, label=f"{period:g} years")
        artists.append(line)
        if confidence is not None:
            lower, upper = (curve.sel(bound=bound) for bound in ("lower", "upper"))
            band = ax.fill_between(hours, lower, upper, color=line.get_color(), alpha=0.15, lw=0)
            artists.append(band)
    finish(ax, artists, log=True)
    ax.set_xticks(hours, [str(each) for each in durations])
    ax.set_xticks([], minor=True)
    ax.set_ylim(bottom=0)
    title = "Return period" + (f", with {confidence:.0%} interval" if confidence else "")
    ax.legend(frameon=False, loc="upper left", title=title, alignment="left")
    return artists


def _usual_durations(step: int) -> list[str]:
    usual = _USUAL_DURATIONS[DAY if step >= DAY else 1]
    whole = [each for each in usual if step and steps_in(each, 1) % step == 0]
    if len(whole) < 2:
        raise ValueError("A record with this step has no usual durations. Give some as duration=.")
    return whole
