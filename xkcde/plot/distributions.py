"""Figures of a cell's distribution."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import scipy
import xarray as xr

from xkcde import methods
from xkcde.core.arguments import Seed
from xkcde.core.arrays import Array
from xkcde.core.comparison.parametric import MODELS, fit_models, model_cdf
from xkcde.core.comparison.scoring import best_model, criteria
from xkcde.core.distribution.cells import GIVEN
from xkcde.core.distribution.kernels import KERNELS
from xkcde.fits.options import FitOptions
from xkcde.fits.signatures import takes_fit_options
from xkcde.methods.simulate import simulate
from xkcde.plot.canvas import MODEL, RECORD, axes_for, finish, with_units
from xkcde.plot.curves import Curve, Style, curves_of
from xkcde.query.question import At, Source
from xkcde.records.values.units import reciprocal

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_WET_AMOUNT, _PROBABILITY = "Precipitation in wet periods", "Cumulative probability"


@takes_fit_options()
def cdf(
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
    """Draw the kernel estimate of the CDF, beside the staircase of the recorded amounts.

    Unless `hue`, `color` or `label` is given, the parametric model with the lowest BIC is drawn
    too. Recorded amounts are left out where the fit does not hold them, as with a covariate.

    Parameters
    ----------
    record
        One cell of a record or of a fit.
    ax
        The axes to draw on. By default, the current ones.
    log
        Put amounts on a log axis, which suits daily rain.
    hue
        A dimension, such as ``"station"``, ``"month"`` or ``"at"``, to draw a curve for each label.
    color, label
        The estimate's colour, and its name in the legend. With `hue`, there may be a colour for
        each curve, and the label stands before each name.
    at
        As in `xkcde.cdf`.

    Returns
    -------
    list of matplotlib.artist.Artist
        The lines.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> lines = daily.kcde.fit(group="season").kcde.plot.cdf(hue="season", log=True)
    """
    style = Style.on(ax, hue, color, label)
    curves, fit = curves_of(record, options, style, at)
    ax = axes_for(fit.coords, ax, curves[0].axis_label(_WET_AMOUNT), _PROBABILITY)
    lines = []
    for curve in curves:
        wet, amounts = curve.own_amounts(), _amounts(curve, log)
        if len(wet):
            steps, levels = np.append(wet[0], wet), np.arange(len(wet) + 1) / len(wet)
            lines += ax.step(steps, levels, where="post", **curve.style.of_record("staircase"))
        estimate = methods.cdf(curve.fit, amounts, at=curve.at)
        lines += ax.plot(amounts, estimate, **curve.style.of_estimate("KCDE"))
        if len(wet) and style.is_alone:
            lines += _draw_best_model(ax, wet, float(curve.fit["wet_threshold"]), amounts)
    return finish(ax, lines, log=log, title=style.title)


def _draw_best_model(ax: Axes, wet: Array, threshold: float, amounts: Array) -> list[Any]:
    counts = np.array([len(wet)])
    models = fit_models(wet[None], counts, threshold)
    best = best_model(criteria(models["nll"], counts)["bic"])[0]
    if np.isnan(best):
        return []
    curve = model_cdf(int(best), models[:, int(best)], amounts)[0]
    return ax.plot(amounts, curve, "--", color=MODEL, label=f"{MODELS[int(best)]} (best BIC)")


@takes_fit_options(defaults={"transform": "power"})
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
    ax = axes_for(fit.coords, ax, curves[0].axis_label(_WET_AMOUNT), density)
    artists: list[Any] = []
    for curve in curves:
        wet, amounts = curve.own_amounts(), _amounts(curve, log)
        if len(wet):
            spaced = np.geomspace if log else np.linspace
            edges = spaced(amounts[0], amounts[-1], 4 + int(2 * len(wet) ** (1 / 3)))
            keywords = curve.style.of_record("record", fill=style.is_alone, alpha=0.3)
            artists.append(ax.stairs(*np.histogram(wet, edges, density=True), **keywords))
        estimate = methods.pdf(curve.fit, amounts, at=curve.at)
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
    by_year = [_each_year(curve, _amounts(curve, log), purpose) for curve in curves]
    ax = axes_for(fit.coords, ax, curves[0].axis_label(_WET_AMOUNT), _PROBABILITY)
    lines = []
    for curve, years in zip(curves, by_year, strict=True):
        amounts = years["amount"].values
        keywords = curve.style.of_record("", alpha=0.35, linewidth=0.7)
        lines += ax.plot(amounts, years, **keywords)
        lines[0].set_label("each year" if style.is_alone else "")
        whole = methods.cdf(curve.fit, amounts, at=curve.at)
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
    return methods.cdf(xr.DataArray(samples, dims=["year", "n"]), amounts, dim="n", **options)


@takes_fit_options(without=["covariate"])
def qq(
    record: Source,
    *,
    ax: Axes | None = None,
    log: bool = False,
    seed: Seed = None,
    hue: Hashable | None = None,
    color: Any = None,
    label: str | None = None,
    **options: Unpack[FitOptions],
) -> list[Artist]:
    """Draw the fit's quantiles against the recorded wet amounts, as a check of the fit.

    If the fit is right, each point has a 90% chance to lie in the band. The band takes the amounts
    as independent, so it is somewhat too narrow for rain that comes in spells. This takes one
    record. To draw a simulation or another record beside it, see `xkcde.plot.simulation`.

    Parameters
    ----------
    record, ax, log, hue, color, label
        As in `xkcde.plot.cdf`.
    seed
        With a seed, draw one sorted simulation in place of the quantiles, as the paper does.

    Returns
    -------
    list of matplotlib.artist.Artist
        The points, and then the line on which they would be equal. Any band is in the axes'
        ``collections``.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> lines = daily.kcde.plot.qq(tail="pareto")
    """
    style = Style.on(ax, hue, color, label)
    curves, fit = curves_of(record, options, style)
    samples = [curve.own_amounts() for curve in curves]
    if not any(map(len, samples)):
        raise ValueError(
            "A q–q plot needs the recorded amounts, which this fit does not hold. Fit with "
            "keep_record=True, and by month rather than by day."
        )
    sides = "Recorded", "Fitted" if seed is None else "Simulated"
    ax = axes_for(
        fit.coords, ax, *(curves[0].axis_label(f"{side} precipitation") for side in sides)
    )
    lines, ends = [], [np.inf, 0.0]
    # A generator gives each curve different draws.
    seed = seed if hue is None or seed is None else np.random.default_rng(seed)
    for curve, wet in zip(curves, samples, strict=True):
        if len(wet) == 0:
            continue
        keywords = curve.style.of_estimate("quantiles", RECORD)
        if seed is None:
            fitted = methods.quantile(curve.fit, _levels_of_ranks(len(wet), 0.5)).values
            _draw_band(ax, curve, fitted, keywords["color"])
        else:
            fitted = np.sort(simulate(curve.fit, len(wet), seed=seed).values[0])
        lines += ax.plot(wet, fitted, "o", markersize=3, **keywords)
        ends = [min(ends[0], wet[0]), max(ends[1], wet[-1], fitted[-1])]
    lines += ax.plot(ends, ends, color="grey", linewidth=1, label="equal" if style.is_alone else "")
    if log:  # draws at zero would stretch a log axis without end
        ax.set(yscale="log", ylim=(ends[0] / 2, ends[1] * 2))
    return finish(ax, lines, log=log, title=style.title)


def _levels_of_ranks(count: int, probability: float) -> Array:
    """Return a quantile of each order statistic of so many uniform numbers."""
    ranks = np.arange(1, count + 1)
    return scipy.special.betaincinv(ranks, count + 1 - ranks, probability)


def _draw_band(ax: Axes, curve: Curve, fitted: Array, color: Any) -> None:
    """Shade where the recorded amount of each rank would lie in 90% of samples from the fit."""
    low, high = (
        methods.quantile(curve.fit, _levels_of_ranks(len(fitted), p)) for p in (0.05, 0.95)
    )
    label = "90% band" if curve.style.is_alone else ""
    ax.fill_betweenx(fitted, low, high, color=color, alpha=0.17, linewidth=0, label=label)


def _amounts(curve: Curve, log: bool) -> Array:
    """Return amounts at which a line follows the CDF closely, on a linear or a log axis."""
    wet = curve.own_amounts()
    if not len(wet):
        wet = methods.quantile(curve.fit, np.linspace(0.001, 0.999, 100), at=curve.at).values
        wet = wet[wet > 0]
    if log:
        return np.geomspace(wet[0] / 1.5, wet[-1] * 1.2, 500)
    margin = np.ptp(wet) / 10 or wet[0] / 10
    low = max(wet[0] - margin, 0)
    return low + (wet[-1] + margin - low) * np.linspace(0, 1, 500) ** 2
