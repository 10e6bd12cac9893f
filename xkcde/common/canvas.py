"""What every figure needs: labelled axes, and a legend that is clear of the data."""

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
    from matplotlib.legend import Legend

# Okabe and Ito's colours (2008), which colour-blind readers can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
RECORD, ESTIMATE, MODEL = PALETTE[:3]
LEGEND: dict[str, Any] = {"frameon": False, "alignment": "left", "fontsize": "small"}
_CORNERS = ("upper left", "lower right", "upper right", "lower left")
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


def finish(
    ax: Axes, artists: list[Any], *, log: bool, title: str = "", is_probability: bool = False
) -> list[Artist]:
    """Set the scale, and put the legend in a free corner.

    If none is free, raise the top, unless the axis is a probability, which must end at 1.
    """
    if log:
        ax.set_xscale("log")
    ax.autoscale_view()
    n_entries = len(ax.get_legend_handles_labels()[1])
    if not n_entries:
        return artists
    legend: Any = ax.legend(
        ncols=math.ceil(n_entries / _ROWS_IN_LEGEND), title=plain_text(title), **LEGEND
    )
    for corner in _CORNERS:
        legend.set_loc(corner)
        if not _covers_data(ax, legend):
            return artists
    if is_probability:
        legend.set_loc("best")
        return artists
    legend.set_loc(_CORNERS[0])
    for _ in range(20):
        higher = ax.transData.inverted().transform(ax.transAxes.transform((0, 1.05)))
        ax.set_ylim(top=higher[1], auto=None)
        if not _covers_data(ax, legend):
            break
    return artists


def _covers_data(ax: Axes, legend: Legend) -> bool:
    box = legend.get_window_extent().padded(8)
    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        is_joined = line.get_linestyle() != "None"
        if box.count_contains(path.vertices) or (is_joined and path.intersects_bbox(box, False)):
            return True
    shapes = [ax.transData.transform_path(p) for each in ax.collections for p in each.get_paths()]
    shapes += [patch.get_transform().transform_path(patch.get_path()) for patch in ax.patches]
    return any(shape.intersects_bbox(box) for shape in shapes)
