"""The kernel estimate beside the staircase and the best parametric model."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from xkcde.common.arrays import Array
from xkcde.common.canvas import MODEL, axes_for, finish
from xkcde.comparison.models import MODELS, best_model, criteria, fit_models, model_cdf
from xkcde.distribution import verbs
from xkcde.distribution.curves import Style, curves_of
from xkcde.distribution.plots import PROBABILITY, WET_AMOUNT, amounts_to_draw
from xkcde.distribution.points import At
from xkcde.distribution.routes import Source
from xkcde.fits.options import FitOptions, takes_fit_options

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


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
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups, covariate and compact.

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
    ax = axes_for(fit.coords, ax, curves[0].axis_label(WET_AMOUNT), PROBABILITY)
    lines = []
    for curve in curves:
        wet, amounts = curve.own_amounts(), amounts_to_draw(curve, log)
        if len(wet):
            steps, levels = np.append(wet[0], wet), np.arange(len(wet) + 1) / len(wet)
            lines += ax.step(steps, levels, where="post", **curve.style.of_record("staircase"))
        estimate = verbs.cdf(curve.fit, amounts, at=curve.at)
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
