"""The figure of a backtest."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Unpack

import xarray as xr

from xkcde import methods
from xkcde.core.arguments import Seed, check_choice
from xkcde.core.arrays import Array
from xkcde.core.distribution.cells import GIVEN
from xkcde.fits.options import MethodOptions
from xkcde.fits.schema import RECORD_TIME
from xkcde.fits.signatures import AUTO, takes_fit_options
from xkcde.fits.stored_record import check_has_record
from xkcde.plot.canvas import axes_for, finish, with_units
from xkcde.plot.curves import Style, along_hue, months_of, one_cell
from xkcde.query.question import Source
from xkcde.query.routes import as_fit
from xkcde.records.time.coordinates import find_time
from xkcde.records.variables import plain_variable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


@takes_fit_options(without=["dim", "covariate", "compact"], defaults={"tail": AUTO})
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
    **options: Unpack[MethodOptions],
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
    table = methods.backtest(cell, years, **how)  # type: ignore[arg-type]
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
