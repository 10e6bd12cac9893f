"""What every figure needs: one cell, and axes with names."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xkcde.core.jit import Array
from xkcde.labelled.fitting.fit import fit_plan
from xkcde.labelled.fitting.plan import Plan, read_and_plan
from xkcde.labelled.saved.reading import SavedFit

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

RECORD, ESTIMATE, MODEL = "#0072B2", "#D55E00", "#009E73"


def one_cell(array: xr.DataArray, own_dims: Iterable[Hashable]) -> xr.DataArray:
    """Return the values of the array's only cell, or raise and say how to select one."""
    others = [dim for dim in array.dims if dim not in set(own_dims)]
    several = [dim for dim in others if array.sizes[dim] != 1]
    if several:
        selection = ", ".join(f"{dim}=0" for dim in several)
        raise ValueError(
            f"A plot shows one cell, and this array has several along {several}. Select one "
            f"first, as in .isel({selection}), or by label with .sel()."
        )
    return array.squeeze(others).compute()


def axes_for(cell: xr.DataArray, ax: Axes | None, x: str, y: str) -> Axes:
    """Return the given or current axes, named, and titled with the cell's place."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or install xkcde with its 'plot' extra."
        ) from error
    ax = ax or plt.gca()
    places = [
        f"{name} = {value.item():.5g}" if value.dtype.kind == "f" else f"{name} = {value.item()}"
        for name, value in cell.coords.items()
        if value.ndim == 0 and value.dtype.kind in "fUO" and np.ndim(value.item()) == 0
    ]
    ax.set(xlabel=x, ylabel=y, title=", ".join(places))
    return ax


def with_units(name: str, units: str | None) -> str:
    """Name an axis as xarray does."""
    return f"{name} [{units}]" if units else name


def fitted_cell(
    record: xr.DataArray, options: Mapping[str, Any], dated_for: str = ""
) -> tuple[Plan, SavedFit, Array]:
    """Return the plan for the one cell, its fit and its sorted wet amounts."""
    plan = read_and_plan(record, options, dated_for=dated_for)
    cell = one_cell(plan.record.array, plan.record.dims)
    plan = replace(plan, record=plan.record.with_array(cell))
    saved = SavedFit.read(fit_plan(plan, keep_record=bool(dated_for)))
    wet = saved.dataset["wet_values"].values[: int(saved.dataset["n_wet"])].astype(float)
    if len(wet) == 0:
        raise ValueError("This cell has no wet period to plot. Select another.")
    return plan, saved, wet


def finish(ax: Axes, artists: list[Any], *, log: bool) -> list[Artist]:
    """Set the scale, and add the legend."""
    if log:
        ax.set_xscale("log")
    ax.legend(frameon=False)
    return artists
