"""A simulation beside its record."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Unpack

import numpy as np
import scipy
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.common.canvas import RECORD, axes_for, finish, with_units
from xkcde.common.checks import Seed, check_choice
from xkcde.distribution.curves import Curve, Style, along_hue, curves_of, months_of, one_cell
from xkcde.distribution.points import amounts_for
from xkcde.distribution.routes import Source, as_fit
from xkcde.distribution.verbs import quantile
from xkcde.engine.conversion import cleaned
from xkcde.estimator.cells import GIVEN
from xkcde.fits.options import (
    AUTO,
    SampleOptions,
    SeriesOptions,
    StationaryOptions,
    takes_fit_options,
)
from xkcde.fits.saved import SavedFit, check_has_record
from xkcde.fits.schema import RECORD_TIME
from xkcde.records.coordinates import find_time
from xkcde.records.dates import TimeAxis
from xkcde.records.variables import plain_variable
from xkcde.simulation import verbs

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


@takes_fit_options()
def simulation(
    record: Source,
    simulated: xr.DataArray,
    *,
    ax: Axes | None = None,
    statistic: Literal["amounts", "dry_spells", "annual_means", "series"] = "amounts",
    hue: Hashable | None = None,
    color: Any = None,
    label: str | None = None,
    **options: Unpack[SampleOptions],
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
    **options
        Those of `fit`: dim, threshold, season and group.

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
    return finish(ax, artists, log=False, title=style.title)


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


@takes_fit_options(tail=AUTO)
def backtest(
    record: Source,
    years: int | Iterable[int],
    *,
    ax: Axes | None = None,
    statistic: Literal["total", "maximum"] = "total",
    realizations: int = 1000,
    seed: Seed = None,
    dependence: Literal["record"] | None = "record",
    hue: Hashable | None = None,
    color: Any = None,
    label: str | None = None,
    **options: Unpack[SeriesOptions],
) -> list[Artist]:
    """Draw each year's simulated seasons as a box, with whiskers at 5 and 95%, and the observed.

    Parameters
    ----------
    record, ax, hue, color, label
        As in `xkcde.plot.cdf`. A fit must have kept its record, which is fitted afresh for each
        year with the fit's options.
    years, realizations, seed, dependence
        As in `xkcde.backtest`.
    statistic
        The seasonal ``"total"``, or the ``"maximum"`` of one period.
    **options
        Those of `fit`: kernel, bandwidth, threshold, season, group, transform, tail and
        smooth_groups.

    Returns
    -------
    list of matplotlib.artist.Artist
        The parts of the boxes, and then the observed values.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> artists = daily.kcde.plot.backtest([2018, 2019], seed=0)
    """
    check_choice("statistic", statistic, ["total", "maximum"])
    style, how = Style.on(ax, hue, color, label), dict(options)
    if isinstance(record, xr.Dataset):
        record, how = _kept_record(record, options)
    record = plain_variable(record, "The record")
    time = find_time(record, "backtest").dims
    cell = one_cell(record, [dim for dim in record.dims if dim not in time], hue)
    how |= {"realizations": realizations, "seed": seed, "dependence": dependence}
    table = verbs.backtest(cell, years, **how)  # type: ignore[arg-type]
    parts = list(along_hue(table, style))
    units = table[f"simulated_{statistic}"].attrs.get("units")
    ax = axes_for(cell.coords, ax, "Year", with_units(f"Seasonal {statistic}", units))
    artists: list[Any] = []
    for n, (part, own_style) in enumerate(parts):
        room = 0.7 / len(parts)
        positions = table["year"].values + room * (n - (len(parts) - 1) / 2)
        simulated, observed = (part[f"{side}_{statistic}"] for side in ("simulated", "observed"))
        artists += _draw_boxes(ax, positions, simulated.values.T, 0.7 * room, own_style)
        keywords = own_style.of_record("observed", alpha=1)
        artists += ax.plot(positions, observed, "D", zorder=3, **keywords)
    ax.set_xticks(table["year"].values, list(map(str, table["year"].values)))
    return finish(ax, artists, log=False, title=style.title)


def _kept_record(fit: xr.Dataset, given: Mapping[str, Any]) -> tuple[xr.DataArray, dict[str, Any]]:
    """Return the record that a fit has stored, and the options that it was made with."""
    saved = as_fit(fit, given)
    check_has_record(saved, "A backtest")
    if saved.has_covariate:
        raise ValueError("A backtest knows no covariate. Call it on the record instead.")
    options = {name: value for name, value in saved.options().items() if name != "compact"}
    # A selection may have left only some of the groups.
    options["season"] = months_of(saved.dataset)
    if saved.dataset.attrs["bandwidth"] == GIVEN:
        options["bandwidth"] = saved.dataset["bandwidth"]
    return saved.dataset["record"].rename({RECORD_TIME: "time"}), options


def _draw_boxes(ax: Axes, positions: Array, values: Array, width: float, style: Style) -> list[Any]:
    keywords = style.of_estimate("simulated")
    line = {"color": keywords["color"]}
    boxes = ax.boxplot(
        values,
        positions=positions,
        widths=width,
        whis=(5, 95),
        label=keywords["label"],
        manage_ticks=False,
        flierprops={"marker": ".", "markersize": 2, "markeredgecolor": line["color"], "alpha": 0.4},
        boxprops=line,
        whiskerprops=line,
        capprops=line,
        medianprops=line,
    )
    return [artist for parts in boxes.values() for artist in parts]


@takes_fit_options()
def qq(
    record: Source,
    *,
    ax: Axes | None = None,
    log: bool = False,
    seed: Seed = None,
    hue: Hashable | None = None,
    color: Any = None,
    label: str | None = None,
    **options: Unpack[StationaryOptions],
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
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups and compact.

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
            fitted = quantile(curve.fit, _levels_of_ranks(len(wet), 0.5)).values
            _draw_band(ax, curve, fitted, keywords["color"])
        else:
            fitted = np.sort(verbs.simulate(curve.fit, len(wet), seed=seed).values[0])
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
    low, high = (quantile(curve.fit, _levels_of_ranks(len(fitted), p)) for p in (0.05, 0.95))
    label = "90% band" if curve.style.is_alone else ""
    ax.fill_betweenx(fitted, low, high, color=color, alpha=0.17, linewidth=0, label=label)
