"""Figures of a cell's extremes."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.common.canvas import PALETTE, axes_for, finish, with_units
from xkcde.distribution.curves import Curve, Style, curves_of
from xkcde.distribution.points import At
from xkcde.distribution.routes import Source, as_fit
from xkcde.estimator.years import Series
from xkcde.extremes import verbs
from xkcde.extremes.neighbours import check_can_pool
from xkcde.extremes.questions import Basis, Durations, basis_for, check_has_years
from xkcde.extremes.storms import find_storms
from xkcde.fits.options import FitOptions, takes_fit_options
from xkcde.fits.saved import StoredRecord
from xkcde.records.dates import DAY
from xkcde.records.periods import GROUPS, steps_in

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_USUAL_DURATIONS = {
    DAY: ("1D", "2D", "3D", "5D", "10D"),
    1: ("5min", "10min", "15min", "30min", "1h", "2h", "3h", "6h", "12h", "24h", "48h"),
}


@takes_fit_options(tail="pareto")
def return_level(
    record: Source,
    *,
    ax: Axes | None = None,
    longest: float = 200,
    duration: str | None = None,
    basis: Basis = "auto",
    sliding: bool = False,
    neighbours: int | None = None,
    cell: Mapping[Any, Any] | None = None,
    confidence: float | None = 0.9,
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
    duration, basis
        As in `xkcde.return_level`, with a single duration. The points are then the record's largest
        storms or, on the annual basis, each year's maximum.
    sliding, neighbours
        As in `xkcde.return_level`. With `sliding`, no recorded points are drawn.
    cell
        The labels of the cell to draw, such as ``{"station": "108"}``, so that the whole grid can
        be passed for its `neighbours`. A float selects the nearest label.
    confidence
        As in `xkcde.return_level`. A fit that has not kept its record is drawn with no interval.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups, covariate and compact.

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
    if np.asarray(duration).ndim:
        raise ValueError(f"duration={duration!r} is not valid. Give one, or use depth_duration.")
    style, basis = Style.on(ax, hue, color, label), basis_for(record, basis)
    chosen = _Chosen.of(record, options, style, at, neighbours, cell, "A plot of return levels")
    curves, fit = chosen.curves, chosen.fit
    check_has_years(curves[0].saved)
    confidence = confidence if "record" in fit else None
    name = "Return level" if duration is None else f"Return level over {duration}"

    # A curve starts where half of the wet periods exceed its level. Annual return periods must
    # be over 1, so those curves start 0.6 years later.
    starts = [max(0.5, 2 * float(c.fit["n_years"]) / float(c.fit["n_wet"])) for c in curves]
    shortest = min(starts) + 0.6 if basis == "annual" else min(starts)
    years = np.geomspace(min(shortest, longest / 2), longest, 60)
    how = {"duration": duration, "basis": basis, "sliding": sliding, "confidence": confidence}
    all_levels = chosen.levels(years, how)
    level = with_units(name, all_levels[0].attrs.get("units"))
    ax = axes_for(fit.coords, ax, "Return period [years]", level)
    band = f"{confidence:.0%} interval" if confidence and style.is_alone else ""
    artists: list[Any] = []
    for curve, start, levels in zip(curves, starts, all_levels, strict=True):
        keywords, is_drawn = curve.style.of_estimate("estimate"), years >= start
        artists += _draw_levels(ax, years[is_drawn], levels[is_drawn], band, **keywords)
        wet, n_years = _recorded(curve, duration, basis)
        seen = n_years / (np.arange(len(wet), 0, -1) - 0.44)  # Gringorten's plotting position
        if (shown := seen >= start).any() and not sliding:
            keywords = curve.style.of_record("record")
            artists += ax.plot(seen[shown], wet[shown], "o", ms=3, **keywords)
    return finish(ax, artists, log=True, title=style.title)


@takes_fit_options(tail="pareto")
def depth_duration(
    record: Source,
    *,
    ax: Axes | None = None,
    years: Sequence[float] = (2, 10, 100),
    duration: Sequence[str] | None = None,
    basis: Basis = "annual",
    intensity: bool = False,
    sliding: bool = False,
    neighbours: int | None = None,
    cell: Mapping[Any, Any] | None = None,
    confidence: float | None = 0.9,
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
    intensity
        Draw mm an hour, on a logarithmic axis, in place of depths.
    basis, sliding, neighbours, confidence
        As in `xkcde.return_level`.
    cell
        As in `xkcde.plot.return_level`.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups, covariate and compact.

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
    style = Style.on(ax, hue, color, label)
    chosen = _Chosen.of(record, options, style, at, neighbours, cell, "A plot of durations")
    curves, fit = chosen.curves, chosen.fit
    step = curves[0].saved.step
    given = _usual_durations(step) if duration is None else np.atleast_1d(np.array(duration))
    durations = sorted(given, key=lambda each: steps_in(each, step))
    periods = sorted(np.atleast_1d(np.array(years)), reverse=True)
    how = {"duration": durations, "basis": basis, "sliding": sliding, "confidence": confidence}
    levels = chosen.levels(periods, how)

    hours = levels[0]["hours"].values
    measure = with_units("Depth", "mm")
    if Durations.of(curves[0].saved, durations).is_mean:
        measure = curves[0].axis_label("Mean precipitation")
    elif intensity:
        levels, measure = [each / each["hours"] for each in levels], with_units("Intensity", "mm/h")
    ax = axes_for(fit.coords, ax, "Duration", measure)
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
    if intensity:
        ax.set_yscale("log")
        ax.locator_params("y", subs=(1, 2, 5))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_yticks([], minor=True)
    else:
        ax.update_datalim([(hours[0], 0)])
        artists[-1].sticky_edges.y.append(0)
        ax.margins(y=0.2)  # room for the legend
    title = f"With {confidence:.0%} interval" if confidence else ""
    return finish(ax, artists, log=False, title=title)


def _recorded(curve: Curve, duration: str | None, basis: Basis) -> tuple[Array, float]:
    """Return the sorted amounts that the levels count, and the years in which they were seen."""
    saved, n_years = curve.saved, float(curve.fit["n_years"])
    if duration is None and basis == "exceedances":
        return curve.own_amounts(), n_years
    if saved.has_covariate or "record" not in curve.fit:
        return np.empty(0), n_years
    length = 1 if duration is None else steps_in(duration, saved.step)
    steps = StoredRecord.of(saved, "A plot", saved.step or DAY)[1].steps
    series = Series(curve.fit["record"].values[None], steps, None)
    months = curve.fit["month_bits"].values.astype(int).reshape(1)
    storms = find_storms(series, length, months, basis == "annual")
    peaks = storms.peaks.amounts[0]
    if duration is not None:
        peaks = peaks * Durations.of(saved, duration).factors(length)
    if basis == "exceedances":
        return np.sort(peaks[peaks > 0]), n_years
    maxima = pd.Series(peaks).groupby(storms.years).max().dropna()
    return np.sort(maxima), len(maxima) + 0.12  # as Gringorten's plotting position has it


class _Chosen(NamedTuple):
    """The cells that a figure shows, and the whole fit if they learn from one another."""

    curves: list[Curve]
    fit: xr.Dataset  # holds all the curves
    whole: xr.Dataset | None
    how: dict[str, Any]  # the arguments `neighbours` and `tail`

    @classmethod
    def of(
        cls,
        source: Source,
        options: Mapping[str, Any],
        style: Style,
        at: At,
        neighbours: int | None,
        cell: Mapping[Any, Any] | None,
        purpose: str,
    ) -> _Chosen:
        whole, how = None, {"neighbours": neighbours, "tail": options["tail"]}
        if neighbours is not None:
            check_can_pool(source, options)
            saved = as_fit(source, options, record_for=purpose)
            unlabelled = [dim for dim in saved.cell_dims if dim not in saved.dataset.coords]
            whole = saved.dataset.assign_coords({dim: saved.dataset[dim] for dim in unlabelled})
            source, options = whole, {}
        for dim, label in (cell or {}).items():
            is_near = source[dim].dtype.kind == "f"
            source = source.sel({dim: label}, method="nearest" if is_near else None)
        curves, fit = curves_of(source, options, style, at, dated_for=purpose)
        if whole is None and style.hue in GROUPS and at is None:  # groups share their tail
            whole = fit
        return cls(curves, fit, whole, how)

    def levels(self, years: Any, how: Mapping[str, Any]) -> list[xr.DataArray]:
        """Return the levels of each curve."""
        if self.whole is None:
            return [
                verbs.return_level(c.fit, years, at=c.at, **how, **self.how) for c in self.curves
            ]
        levels = verbs.return_level(self.whole, years, **how, **self.how)
        levels = levels.compute() if len(self.curves) > 1 else levels
        dims = set(levels.dims) & set(self.whole.dims)
        parts = (levels.sel({dim: c.fit[dim].values[()] for dim in dims}) for c in self.curves)
        return [each.compute() for each in parts]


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
