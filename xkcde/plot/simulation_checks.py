"""A simulation beside its record."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Unpack

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.engine.conversion import cleaned
from xkcde.fits.options import ESTIMATOR_OPTIONS, FitOptions
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.signatures import takes_fit_options
from xkcde.plot.canvas import axes_for, finish, with_units
from xkcde.plot.curves import Curve, Look, curves_of, one_cell
from xkcde.query.points import amounts_for
from xkcde.query.question import Source
from xkcde.records.arguments import check_choice
from xkcde.records.time.axis import TimeAxis
from xkcde.records.variables import plain_variable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_AXES = {
    "amounts": ("Precipitation in wet periods", "Share that reach this"),
    "dry_spells": ("Length of dry spell [periods]", "Share that reach this"),
    "annual_means": ("A year's mean per period", "Share that reach this"),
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
    >>> rain = daily.kcde.simulate(daily.time, realizations=20, dependence="record", seed=0)
    >>> artists = daily.kcde.plot.simulation(rain, statistic="dry_spells")
    """
    check_choice("statistic", statistic, list(_AXES))
    simulated = plain_variable(simulated, "simulated")
    if statistic != "amounts" and "wet periods" in simulated.attrs.get("long_name", ""):
        raise ValueError(
            f"statistic={statistic!r} needs dry periods too. Simulate with include_dry=True."
        )
    look = Look.on(ax, hue, color, label)
    has_covariate = isinstance(record, xr.Dataset) and SavedFit.read(record).has_covariate
    at = record["covariate_mean"] if has_covariate else None  # only the record is looked at
    curves, fit = curves_of(record, options, look, at, _PURPOSE * (statistic != "amounts"))
    pairs = [(_recorded(curve, statistic), _simulated(curve, simulated)) for curve in curves]

    names, units = list(_AXES[statistic]), curves[0].saved.units
    if statistic != "dry_spells":
        names[statistic == "series"] = with_units(names[statistic == "series"], units)
    ax = axes_for(fit.coords, ax, *names)
    artists: list[Any] = []
    for curve, (seen, drawn) in zip(curves, pairs, strict=True):
        if statistic == "series":
            artists += _draw_series(ax, seen, drawn, curve.look)
        else:
            recorded, samples = (_samples(statistic, curve, each) for each in (seen, drawn))
            artists += _draw_shares(ax, recorded[0], samples, curve.look)
    if statistic in ("amounts", "dry_spells"):
        ax.set_yscale("log")
    return finish(ax, artists, log=False, title=look.title)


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
    """A gap ends a spell, whether it is NaN or a jump in the dates."""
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


def _draw_shares(ax: Axes, seen: Array, drawn: list[Array], look: Look) -> list[Any]:
    count = int(np.median(list(map(len, drawn))))
    ranks = np.unique(np.geomspace(1, count, 200).round())
    shares = (ranks - 0.5) / count
    each = [np.quantile(sample, 1 - shares, method="hazen") for sample in drawn]
    low, middle, high = np.quantile(each, [0.05, 0.5, 0.95], axis=0)
    style = look.of_estimate("simulated")
    artists: list[Any] = []
    if len(drawn) > 1:
        band = {"color": style["color"], "label": "90% of realizations" * look.is_alone}
        artists.append(ax.fill_betweenx(shares, low, high, alpha=0.2, linewidth=0, **band))
    artists += ax.plot(middle, shares, zorder=3, **style)
    recorded = np.sort(seen)[::-1]
    own_shares = (np.arange(len(recorded)) + 0.5) / len(recorded)
    return artists + ax.plot(recorded, own_shares, "o", markersize=3, **look.of_record("record"))


def _draw_series(ax: Axes, seen: _Series, drawn: _Series, look: Look) -> list[Any]:
    recorded, simulated = (
        values[~np.isnan(values)][:_SERIES_LENGTH] for values in (seen.values[0], drawn.values[0])
    )
    ax.yaxis.set_major_formatter(lambda amount, _: f"{abs(amount):g}")
    return [
        ax.stairs(-simulated, fill=True, **look.of_estimate("simulated")),
        ax.stairs(recorded, fill=True, **look.of_record("record")),
    ]
