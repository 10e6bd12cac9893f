"""Figures of a cell's distribution, and maps of classes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.common.canvas import (
    LEGEND,
    axes_for,
    finish,
    plain_text,
    pyplot,
    with_units,
    written,
)
from xkcde.distribution import verbs
from xkcde.distribution.curves import Curve, Style, colors_for, curves_of
from xkcde.distribution.points import At
from xkcde.distribution.routes import Source, as_fit
from xkcde.estimator.cells import GIVEN, Status
from xkcde.estimator.kernels import KERNELS
from xkcde.fits.options import FitOptions, takes_fit_options
from xkcde.records.units import reciprocal

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

WET_AMOUNT, PROBABILITY = "Precipitation in wet periods", "Cumulative probability"

_NO_FLAG_COLOR = "#DDDDDD"
_MOST_TICKS = 30


@takes_fit_options(transform="power")
def pdf(
    record: Source,
    *,
    ax: Axes | None = None,
    log: bool = False,
    hue: Hashable | None = None,
    color: Any = None,
    label: str | None = None,
    at: At = None,
    **options: Unpack[FitOptions],
) -> list[Artist]:
    """Draw the kernel estimate of the density, over a histogram of the recorded amounts.


    Parameters
    ----------
    record, ax, hue, color, label, at
        As in `xkcde.plot.cdf`.
    log
        Make both axes logarithmic, which suits daily rain.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups, covariate and compact.

    Returns
    -------
    list of matplotlib.artist.Artist
        The histograms and the lines.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> artists = daily.kcde.plot.pdf(log=True)
    """
    style = Style.on(ax, hue, color, label)
    curves, fit = curves_of(record, options, style, at)
    units = curves[0].saved.units
    density = with_units("Probability density", units and reciprocal(units))
    ax = axes_for(fit.coords, ax, curves[0].axis_label(WET_AMOUNT), density)
    artists: list[Any] = []
    for curve in curves:
        wet, amounts = curve.own_amounts(), amounts_to_draw(curve, log)
        if len(wet):
            spaced = np.geomspace if log else np.linspace
            edges = spaced(amounts[0], amounts[-1], 4 + int(2 * len(wet) ** (1 / 3)))
            keywords = curve.style.of_record("record", fill=style.is_alone, alpha=0.3)
            artists.append(ax.stairs(*np.histogram(wet, edges, density=True), **keywords))
        estimate = verbs.pdf(curve.fit, amounts, at=curve.at)
        shown = estimate.where(estimate > estimate.max() / 1e7) if log else estimate
        artists += ax.plot(amounts, shown, **curve.style.of_estimate("KCDE"))
    if log:
        ax.set_yscale("log")
    return finish(ax, artists, log=log, title=style.title)


@takes_fit_options()
def yearly_cdfs(
    record: Source,
    *,
    ax: Axes | None = None,
    log: bool = False,
    hue: Hashable | None = None,
    color: Any = None,
    label: str | None = None,
    at: At = None,
    **options: Unpack[FitOptions],
) -> list[Artist]:
    """Draw each calendar year's kernel estimate, and that of the whole record over them.

    Parameters
    ----------
    record, ax, log, hue, color, label, at
        As in `xkcde.plot.cdf`. A fit must have kept its record.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups, covariate and compact.

    Returns
    -------
    list of matplotlib.artist.Artist
        The lines of the years, and then that of the whole record.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> lines = daily.kcde.plot.yearly_cdfs(season="ONDJFM", log=True)
    """
    style, purpose = Style.on(ax, hue, color, label), "A plot by year"
    curves, fit = curves_of(record, options, style, at, dated_for=purpose)
    by_year = [_each_year(curve, amounts_to_draw(curve, log), purpose) for curve in curves]
    ax = axes_for(fit.coords, ax, curves[0].axis_label(WET_AMOUNT), PROBABILITY)
    lines = []
    for curve, years in zip(curves, by_year, strict=True):
        amounts = years["amount"].values
        keywords = curve.style.of_record("", alpha=0.35, linewidth=0.7)
        lines += ax.plot(amounts, years, **keywords)
        lines[0].set_label("each year" if style.is_alone else "")
        whole = verbs.cdf(curve.fit, amounts, at=curve.at)
        lines += ax.plot(amounts, whole, lw=2, zorder=3, **curve.style.of_estimate("all years"))
    return finish(ax, lines, log=log, title=style.title)


def _each_year(curve: Curve, amounts: Array, purpose: str) -> xr.DataArray:
    """Return each year's CDF, estimated with the same options as the curve."""
    values, dates = curve.series(purpose)
    fit, is_wet = curve.fit, curve.is_wet(values)
    years = dates.years[is_wet]
    samples = np.where(years == np.unique(dates.years)[:, None], values[is_wet], np.nan)
    rule = fit.attrs["bandwidth"]
    options: dict[str, Any] = {
        "kernel": KERNELS[int(fit["kernel_number"])],
        "bandwidth": fit["bandwidth"].reset_coords(drop=True) if rule == GIVEN else rule,
        "threshold": float(fit["wet_threshold"]),
        "transform": "power" if "power" in fit else None,
        "tail": "pareto" if "tail_start" in fit else None,
    }
    return verbs.cdf(xr.DataArray(samples, dims=["year", "n"]), amounts, dim="n", **options)


def amounts_to_draw(curve: Curve, log: bool) -> Array:
    """Return amounts at which a line follows the CDF closely, on a linear or a log axis."""
    wet = curve.own_amounts()
    if not len(wet):
        wet = verbs.quantile(curve.fit, np.linspace(0.001, 0.999, 100), at=curve.at).values
        wet = wet[wet > 0]
    if log:
        return np.geomspace(wet[0] / 1.5, wet[-1] * 1.2, 500)
    margin = np.ptp(wet) / 10 or wet[0] / 10
    low = max(wet[0] - margin, 0)
    return low + (wet[-1] + margin - low) * np.linspace(0, 1, 500) ** 2


@takes_fit_options()
def status(
    record: Source, *, ax: Axes | None = None, **options: Unpack[FitOptions]
) -> list[Artist]:
    """Draw a map of how each cell was fitted, with a legend of the flags' names beside it.

    Parameters
    ----------
    record
        A grid or a set of stations, as a record or a fit. A cell shows the flags of all its groups.
    ax
        As in `xkcde.plot.cdf`. Give its figure ``layout="constrained"`` to leave room for the
        legend.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups, covariate and compact.

    Returns
    -------
    list of matplotlib.artist.Artist
        The mesh of a grid, or the points of stations.

    Examples
    --------
    >>> import xkcde
    >>> fit = xkcde.synthetic.crete().kcde.fit(threshold="55 mm")
    >>> artists = fit.kcde.plot.status()
    """
    saved = as_fit(record, options)
    flags = saved.dataset["status"].fillna(int(Status.ALL_MISSING)).astype(int).compute()
    if saved.group:
        flags = flags.reduce(np.bitwise_or.reduce, saved.group)
    flags = flags.squeeze()
    kinds, numbers = np.unique(flags, return_inverse=True)
    colors = colors_for(None, int(np.count_nonzero(kinds)))
    if 0 in kinds:
        colors.insert(0, _NO_FLAG_COLOR)
    classes = flags.copy(data=numbers.reshape(flags.shape))
    return [draw_classes(ax, classes, colors, [_name(int(kind)) for kind in kinds], "status")]


def draw_classes(
    ax: Axes | None, classes: xr.DataArray, colors: list[Any], names: Sequence[str], title: str
) -> Any:
    """Draw a map of each cell's class, counted from 0, with a legend of their names beside it."""
    if classes.ndim > 2:
        raise ValueError(f"A map has two dimensions, and this has {classes.dims}. Select from one.")
    plt = pyplot()
    if ax is None and not plt.get_fignums():
        plt.figure(layout="constrained", figsize=(8, 4))
    ax = axes_for(classes.coords, ax, "", "")
    cmap = plt.matplotlib.colors.ListedColormap(colors)
    artist = _draw(ax, classes, {"cmap": cmap, "vmin": -0.5, "vmax": len(colors) - 0.5})
    handles = [plt.Rectangle((0, 0), 1, 1, color=color) for color in colors]
    ax.legend(handles, names, loc="upper left", bbox_to_anchor=(1, 1), title=title, **LEGEND)
    return artist


def _name(bits: int) -> str:
    return " +\n".join(str(flag.name).lower() for flag in Status if bits & flag) or "as asked"


def _draw(ax: Axes, shown: xr.DataArray, style: dict[str, Any]) -> Any:
    if shown.ndim == 2:
        y, x = (_positions(shown, dim) for dim in shown.dims)
        ax.set(xlabel=plain_text(shown.dims[1]), ylabel=plain_text(shown.dims[0]))
        return ax.pcolormesh(x, y, shown, shading="nearest", **style)
    for lon, lat in (("longitude", "latitude"), ("lon", "lat")):
        if shown.ndim and all(name in shown.coords and shown[name].ndim for name in (lon, lat)):
            ax.set(xlabel=lon, ylabel=lat)
            return ax.scatter(shown[lon], shown[lat], c=shown, edgecolors="grey", **style)
    if shown.ndim and shown.size <= _MOST_TICKS:
        names = [plain_text(written(label)) for label in shown[shown.dims[0]]]
        ax.set_xticks(range(shown.size), names, rotation=90)
    ax.set(xlabel="".join(map(plain_text, shown.dims)), yticks=[])
    return ax.pcolormesh(np.arange(shown.size + 1) - 0.5, [0, 1], [np.ravel(shown)], **style)


def _positions(shown: xr.DataArray, dim: Any) -> Any:
    """Return a dimension's labels if they are numbers in order, and otherwise its positions."""
    labels = shown[dim].values
    is_ordered = labels.dtype.kind in "fiu" and len(set(np.sign(np.diff(labels)))) == 1
    return labels if is_ordered else np.arange(len(labels))
