"""A simulation beside its record."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Unpack

import numpy as np
import xarray as xr

from xkcde.core.arguments import check_choice
from xkcde.core.arrays import Array
from xkcde.engine.conversion import cleaned
from xkcde.fits.options import ESTIMATOR_OPTIONS, FitOptions
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.signatures import takes_fit_options
from xkcde.plot.canvas import axes_for, finish
from xkcde.plot.curves import Curve, Style, curves_of, one_cell
from xkcde.query.points import amounts_for
from xkcde.query.question import Source
from xkcde.records.time.axis import TimeAxis
from xkcde.records.variables import plain_variable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_AXES = {
    "amounts": ("Precipitation in wet periods", "Probability of exceedance"),
    "dry_spells": ("Length of dry spell [time steps]", "Probability of exceedance"),
    "annual_means": ("Annual mean per time step", "Probability of exceedance"),
    "series": ("Period", "Simulated (down) and recorded (up)"),
}
_PURPOSE = "This plot"
_SERIES_LENGTH = 365


class _Series(NamedTuple):
    values: Array  # (realization, step), with NaN outside the group
    dates: TimeAxis | None


@takes_fit_options(without=ESTIMATOR_OPTIONS)
def simulation(
    record: Source,
    simulated: xr.DataArray,
    *,
    ax: Axes | None = None,
    statistic: Literal["amounts", "dry_spells", "annual_means", "series"] = "amounts",
    hue: Hashable | None = None,
    color: Any = None,
    label: str | None = None,
    **options: Unpack[FitOptions],
) -> list[Artist]:
    """Draw a simulation beside its record.

    Parameters
    ----------
    record, ax, hue, color, label
        As in `xkcde.plot.cdf`. For any statistic but the first, a fit must have kept its record.
    simulated
        A result of `xkcde.simulate`, or any other array of amounts. If it is of a whole grid, the
        record's cell is taken from it.
    statistic
        What to compare: the wet ``"amounts"``, the lengths of ``"dry_spells"``, the
        ``"annual_means"`` of whole years, or the first 365 periods of each ``"series"``. For the
        first three, a band holds 90% of the realizations.

    Returns
    -------
    list of matplotlib.artist.Artist
        What was simulated, and then what was recorded.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> rain = daily.kcde.simulate(daily.time, realizations=20, seed=0)
    >>> artists = daily.kcde.plot.simulation(rain, statistic="dry_spells")
    """
    check_choice("statistic", statistic, list(_AXES))
    simulated = plain_variable(simulated, "simulated")
    if statistic != "amounts" and "wet periods" in simulated.attrs.get("long_name", ""):
        raise ValueError(
            f"statistic={statistic!r} needs dry periods too. Simulate weather, over dates."
        )
    style = Style.on(ax, hue, color, label)
    has_covariate = isinstance(record, xr.Dataset) and SavedFit.read(record).has_covariate
    # Any climate will do, since only the record is drawn.
    at = record["covariate_mean"] if has_covariate else None
    dated_for = "" if statistic == "amounts" else _PURPOSE
    curves, fit = curves_of(record, options, style, at, dated_for)
    pairs = [(_recorded(curve, statistic), _simulated(curve, simulated)) for curve in curves]

    x_label, y_label = _AXES[statistic]
    if statistic == "series":
        y_label = curves[0].axis_label(y_label)
    elif statistic != "dry_spells":
        x_label = curves[0].axis_label(x_label)
    ax = axes_for(fit.coords, ax, x_label, y_label)
    artists: list[Any] = []
    for curve, (recorded_values, simulated_values) in zip(curves, pairs, strict=True):
        if statistic == "series":
            artists += _draw_series(ax, recorded_values, simulated_values, curve.style)
        else:
            recorded, samples = (
                _samples(statistic, curve, each) for each in (recorded_values, simulated_values)
            )
            artists += _draw_exceedances(ax, recorded[0], samples, curve.style)
    if statistic in ("amounts", "dry_spells"):
        ax.set_yscale("log")
    if statistic != "series":
        ax.autoscale_view()
        ax.set_ylim(0 if statistic == "annual_means" else None, 1)
    return finish(ax, artists, log=False, title=style.title, is_probability=statistic != "series")


def _recorded(curve: Curve, statistic: str) -> _Series:
    if statistic == "amounts" and len(wet := curve.own_amounts()):
        return _Series(wet[None], None)
    values, dates = curve.series(_PURPOSE)
    return _Series(values[None], dates)


def _simulated(curve: Curve, simulated: xr.DataArray) -> _Series:
    """Return the curve's own cell and group of a simulation, in the record's units."""
    fit = curve.fit
    shared = [dim for dim in simulated.dims if dim in fit.coords and fit[dim].ndim == 0]
    cell = simulated.sel({dim: fit[dim].values for dim in shared})
    amounts = cleaned(amounts_for(curve.saved, cell))
    timeline, array = amounts.timeline, amounts.array
    along = (
        list(timeline.sizes) if timeline else ["draw" if "draw" in array.dims else array.dims[-1]]
    )
    array = one_cell(array, [dim for dim in array.dims if dim not in along], "realization")
    n_steps = np.prod([array.sizes[dim] for dim in along])
    values = array.transpose(..., *along).values.reshape(-1, n_steps)
    if timeline is None:
        return _Series(values, None)
    return _Series(np.where(curve.holds_for(timeline.begin), values, np.nan), timeline.begin)


def _samples(statistic: str, curve: Curve, series: _Series) -> list[Array]:
    """Return the statistic's values in each realization."""
    if statistic == "amounts":
        found = [values[curve.is_wet(values)] for values in series.values]
    elif statistic == "dry_spells":
        found = [_dry_spells(curve, values, series.dates) for values in series.values]
    elif series.dates is None:
        raise ValueError("statistic='annual_means' needs a simulation over dates.")
    else:
        found = [_annual_means(values, series.dates) for values in series.values]
    if not any(map(len, found)):
        raise ValueError(f"The record or the simulation has no {statistic.replace('_', ' ')}.")
    return [each for each in found if len(each)]


def _dry_spells(curve: Curve, values: Array, dates: TimeAxis | None) -> Array:
    """Return the lengths of dry spells. NaN ends one, and so does a jump in the dates."""
    is_dry = ~curve.is_wet(values) & ~np.isnan(values)
    ends_spell = ~is_dry
    if dates is not None and len(values) > 1:
        ends_spell[1:] |= np.diff(dates.seconds) > 1.5 * np.median(np.diff(dates.seconds))
    return np.unique(np.cumsum(ends_spell)[is_dry], return_counts=True)[1]


def _annual_means(values: Array, dates: TimeAxis) -> Array:
    years = dates.years - dates.years.min()
    counts = np.bincount(years, ~np.isnan(values))
    is_whole = counts > 0.95 * counts.max()
    return np.bincount(years, np.nan_to_num(values))[is_whole] / counts[is_whole]


def _draw_exceedances(
    ax: Axes, recorded_values: Array, simulated_values: list[Array], style: Style
) -> list[Any]:
    count = int(np.median(list(map(len, simulated_values))))
    ranks = np.unique(np.geomspace(1, count, 200).round())
    exceedances = (ranks - 0.5) / count
    each = [np.quantile(sample, 1 - exceedances, method="hazen") for sample in simulated_values]
    low, middle, high = np.quantile(each, [0.05, 0.5, 0.95], axis=0)
    keywords = style.of_estimate("simulated")
    artists: list[Any] = []
    if len(simulated_values) > 1:
        label = "90% of realizations" if style.is_alone else ""
        band = {"color": keywords["color"], "label": label}
        artists.append(ax.fill_betweenx(exceedances, low, high, alpha=0.2, linewidth=0, **band))
    artists += ax.plot(middle, exceedances, zorder=3, **keywords)
    recorded = np.sort(recorded_values)[::-1]
    own_exceedances = (np.arange(len(recorded)) + 0.5) / len(recorded)
    return artists + ax.plot(
        recorded, own_exceedances, "o", markersize=3, **style.of_record("record")
    )


def _draw_series(
    ax: Axes, recorded_values: _Series, simulated_values: _Series, style: Style
) -> list[Any]:
    recorded, simulated = (
        values[~np.isnan(values)][:_SERIES_LENGTH]
        for values in (recorded_values.values[0], simulated_values.values[0])
    )
    ax.yaxis.set_major_formatter(lambda amount, _: f"{abs(amount):g}")
    return [
        ax.stairs(-simulated, fill=True, **style.of_estimate("simulated")),
        ax.stairs(recorded, fill=True, **style.of_record("record")),
    ]
