"""What every figure needs: labelled axes, a legend, and the user's text as it is."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Okabe and Ito's colours (2008), which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
RECORD, ESTIMATE, MODEL = PALETTE[:3]
LEGEND: dict[str, Any] = {"frameon": False, "alignment": "left", "fontsize": "small"}
LEGEND |= {"title_fontsize": "small", "handlelength": 1.2}
_ROWS_IN_LEGEND = 6
_CHARACTERS_IN_TITLE = 55  # on one line, over axes of the default size


def pyplot() -> Any:
    """Return matplotlib's pyplot, or say how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or install xkcde with its 'plot' extra."
        ) from error
    return plt


def axes_for(coords: Mapping[Hashable, xr.DataArray], ax: Axes | None, x: str, y: str) -> Axes:
    """Return the given or current axes, with these axis labels and the location as their title."""
    plt = pyplot()
    ax = ax or plt.gca()
    scalars = [
        f"{name} = {written(value)}"
        for name, value in coords.items()
        if value.ndim == 0 and np.ndim(value.item()) == 0
        if value.dtype.kind in "fUSO" or name in ("month", "dayofyear")
    ]
    lines = scalars[:1]
    for scalar in scalars[1:]:
        is_full = len(lines[-1] + scalar) > _CHARACTERS_IN_TITLE
        lines[-1:] = [f"{lines[-1]},", scalar] if is_full else [f"{lines[-1]}, {scalar}"]
    ax.set(xlabel=plain_text(x), ylabel=plain_text(y), title=plain_text("\n".join(lines)))
    return ax


def written(label: xr.DataArray) -> str:
    """Return a coordinate's value as text. netCDF's character arrays come as bytes."""
    value = label.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return f"{value:.5g}" if label.dtype.kind == "f" else str(label.values)


def plain_text(text: Any) -> str:
    """Make matplotlib show text as it is.

    It would take text between dollar signs for mathematics, and leave a label that starts with an
    underscore out of a legend. A space of no width prevents the latter.
    """
    return re.sub("^_", "\u200b_", str(text).replace("$", r"\$"))


def with_units(name: str, units: str | None) -> str:
    """Label an axis as xarray does."""
    return f"{name} [{units}]" if units else name


def finish(ax: Axes, artists: list[Any], *, log: bool, title: str = "") -> list[Artist]:
    """Set the scale, and add any legend."""
    if log:
        ax.set_xscale("log")
    ax.autoscale_view()
    if n_entries := len(ax.get_legend_handles_labels()[1]):
        n_columns = math.ceil(n_entries / _ROWS_IN_LEGEND)
        ax.legend(loc="best", ncols=n_columns, title=plain_text(title), **LEGEND)
    return artists
