"""Figures of a cell's extremes."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from xkcde import methods
from xkcde.core.arrays import Array
from xkcde.fits.options import FitOptions
from xkcde.fits.signatures import takes_fit_options
from xkcde.plot.canvas import PALETTE, axes_for, finish, with_units
from xkcde.plot.curves import Style, curves_of
from xkcde.query.climates import At
from xkcde.query.durations import check_has_years
from xkcde.query.question import Basis, Source
from xkcde.query.seeds import Seed
from xkcde.records.time.axis import DAY, HOUR
from xkcde.records.time.periods import steps_in

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_WITH_TAIL = {"tail": "pareto"}
_USUAL_DURATIONS = {
    DAY: ("1D", "2D", "3D", "5D", "10D"),
    1: ("5min", "10min", "15min", "30min", "1h", "2h", "3h", "6h", "12h", "24h", "48h"),
}


@takes_fit_options(defaults=_WITH_TAIL)
def return_level(
    record: Source,
    *,
    ax: Axes | None = None,
    longest: float = 200,
    confidence: float | None = 0.9,
    seed: Seed = None,
    hue: Hashable | None = None,
    color: Any = None,
    label: str | None = None,
    at: At = None,
    **options: Unpack[FitOptions],
) -> list[Artist]:
    """Draw return levels with their interval, and the record's largest amounts.

    Parameters
    ----------
    record, ax, hue, color, label, at
        As in `xkcde.plot.cdf`.
    longest
        The longest return period, in years.
    confidence, seed
        As in `xkcde.return_level`. A fit that has not kept its record is drawn with no interval.

    Returns
    -------
    list of matplotlib.artist.Artist
        The interval, the line and the points.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> artists = daily.kcde.plot.return_level(longest=500)
    """
    style, purpose = Style.on(ax, hue, color, label), "A plot of return levels"
    curves, fit = curves_of(record, _with_tail(record, options), style, at, dated_for=purpose)
    check_has_years(curves[0].saved)
    confidence = confidence if "record" in fit else None
    level = with_units("Return level", curves[0].saved.units)
    ax = axes_for(fit.coords, ax, "Return period [years]", level)
    artists: list[Any] = []
    for curve in curves:
        n_years, wet = float(curve.fit["n_years"]), curve.own_amounts()
        shortest = min(max(0.5, 2 * n_years / float(curve.fit["n_wet"])), longest / 2)
        years = np.geomspace(shortest, longest, 60)
        how: dict[str, Any] = {"at": curve.at, "confidence": confidence, "seed": seed}
        levels = methods.return_level(curve.fit, years, **how)
        band = f"{confidence:.0%} interval" if confidence and style.is_alone else ""
        artists += _draw_levels(ax, years, levels, band, **curve.style.of_estimate("estimate"))
        seen = n_years / (np.arange(len(wet), 0, -1) - 0.44)  # Gringorten's plotting position
        if (shown := seen >= shortest).any():
            artists += ax.plot(
                seen[shown], wet[shown], "o", ms=3, **curve.style.of_record("record")
            )
    return finish(ax, artists, log=True, title=style.title)


@takes_fit_options(defaults=_WITH_TAIL)
def depth_duration(
    record: Source,
    *,
    ax: Axes | None = None,
    years: Sequence[float] = (2, 10, 100),
    duration: Sequence[str] | None = None,
    basis: Basis = "annual",
    confidence: float | None = 0.9,
    seed: Seed = None,
    hue: Hashable | None = None,
    color: Any = None,
    label: str | None = None,
    at: At = None,
    **options: Unpack[FitOptions],
) -> list[Artist]:
    """Draw depth–duration–frequency curves: one for each return period, with its interval.

    Parameters
    ----------
    record, ax, hue, color, label, at
        As in `xkcde.plot.cdf`. A fit must have kept its record.
    years
        The return periods.
    duration
        The durations. By default, 1 to 10 days for a daily record, and up to 48 hours for one
        with shorter steps.
    basis, confidence, seed
        As in `xkcde.return_level`.

    Returns
    -------
    list of matplotlib.artist.Artist
        The interval and the line of each return period, from the longest.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> artists = daily.kcde.plot.depth_duration(years=[10, 100])
    """
    style, purpose = Style.on(ax, hue, color, label), "A plot of durations"
    curves, fit = curves_of(record, _with_tail(record, options), style, at, dated_for=purpose)
    step = curves[0].saved.step
    given = _usual_durations(step) if duration is None else np.atleast_1d(np.array(duration))
    durations = sorted(given, key=lambda each: steps_in(each, step))
    periods = sorted(np.atleast_1d(np.array(years)), reverse=True)
    how: dict[str, Any] = {"duration": durations, "basis": basis, "confidence": confidence}
    levels = [methods.return_level(c.fit, periods, at=c.at, seed=seed, **how) for c in curves]

    hours = np.array([steps_in(each, step) * step / HOUR for each in durations])
    ax = axes_for(fit.coords, ax, "Duration", with_units("Depth", "mm"))
    artists: list[Any] = []
    for curve, own in zip(curves, levels, strict=True):
        cycles = itertools.cycle(PALETTE), itertools.cycle("os^Dv")
        for period, depths, own_color, marker in zip(periods, own, *cycles, strict=False):
            keywords = curve.style.of_estimate("", own_color)
            keywords["label"] = f"{keywords['label']}, {period:g} years".removeprefix(", ")
            artists += _draw_levels(ax, hours, depths, "", marker=marker, markersize=4, **keywords)
    ax.set_xscale("log")
    ax.set_xticks(hours, [str(each) for each in durations])
    ax.set_xticks([], minor=True)
    ax.update_datalim([(hours[0], 0)])
    artists[-1].sticky_edges.y.append(0)
    title = "Return period" + (f", with {confidence:.0%} interval" if confidence else "")
    return finish(ax, artists, log=False, title=title)


def _with_tail(source: Source, options: Mapping[str, Any]) -> Mapping[str, Any]:
    return options if isinstance(source, xr.Dataset) else {**_WITH_TAIL, **options}


def _draw_levels(ax: Axes, x: Array, levels: xr.DataArray, band: str, **keywords: Any) -> list[Any]:
    """Draw levels, over their interval if they have one. `band` is the interval's label."""
    if "bound" not in levels.dims:
        return ax.plot(x, levels, **keywords)
    lower, estimate, upper = levels.transpose("bound", ...)
    interval = ax.fill_between(
        x, lower, upper, color=keywords["color"], alpha=0.17, lw=0, label=band
    )
    return [interval, *ax.plot(x, estimate, **keywords)]


def _usual_durations(step: int) -> list[str]:
    usual = _USUAL_DURATIONS[DAY if step >= DAY else 1]
    whole = [each for each in usual if step and steps_in(each, 1) % step == 0]
    if len(whole) < 2:
        raise ValueError("A record with this step has no usual durations. Give some as duration=.")
    return whole
