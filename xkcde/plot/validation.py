"""The figure of a backtest."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, Unpack

import xarray as xr

from xkcde.analysis import backtesting
from xkcde.labelled.fitting.options import MethodOptions, takes_fit_options
from xkcde.labelled.seeds import Seed
from xkcde.plot.canvas import ESTIMATE, RECORD, axes_for, one_cell, with_units
from xkcde.records.arguments import check_choice
from xkcde.records.time.coordinates import find_time
from xkcde.records.variables import plain_variable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


@takes_fit_options(without=["dim", "covariate", "compact"])
def backtest(
    record: xr.DataArray,
    years: int | Iterable[int],
    *,
    ax: Axes | None = None,
    statistic: Literal["total", "maximum"] = "total",
    realizations: int = 1000,
    seed: Seed = None,
    dependence: Literal["record"] | None = None,
    **options: Unpack[MethodOptions],
) -> list[Artist]:
    """Draw each year's simulated seasons as a box, with whiskers at 5 and 95%, and the observed.

    Parameters
    ----------
    years, realizations, seed, dependence
        As in `xkcde.backtest`.
    ax
        As in `xkcde.plot.cdf`.
    statistic
        The seasonal ``"total"``, or the ``"maximum"`` of one period.
    """
    check_choice("statistic", statistic, ["total", "maximum"])
    record = plain_variable(record, "The record")
    cell = one_cell(record, find_time(record, "backtest").dims)
    table = backtesting.backtest(
        cell, years, realizations=realizations, seed=seed, dependence=dependence, **options
    )
    simulated, observed = table[f"simulated_{statistic}"], table[f"observed_{statistic}"]
    ax = axes_for(
        cell, ax, "Year", with_units(f"Seasonal {statistic}", simulated.attrs.get("units"))
    )
    line = {"color": ESTIMATE}
    boxes = ax.boxplot(
        simulated.values.T,
        positions=table["year"].values,
        whis=(5, 95),
        label="simulated",
        flierprops={"marker": ".", "markersize": 2, "markeredgecolor": ESTIMATE, "alpha": 0.4},
        boxprops=line,
        whiskerprops=line,
        capprops=line,
        medianprops=line,
    )
    artists: list[Any] = [artist for parts in boxes.values() for artist in parts]
    artists += ax.plot(table["year"], observed, "D", color=RECORD, label="observed", zorder=3)
    ax.legend(frameon=False)
    return artists
