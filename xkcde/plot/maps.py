"""Maps of classes, such as a fit's status."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from xkcde.core.distribution.cells import Status
from xkcde.fits.options import FitOptions
from xkcde.fits.signatures import takes_fit_options
from xkcde.plot.canvas import LEGEND, axes_for, plain_text, pyplot, written
from xkcde.plot.curves import colors_for
from xkcde.query.question import Source
from xkcde.query.routes import as_fit

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_NO_FLAG_COLOR = "#DDDDDD"
_MOST_TICKS = 30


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
