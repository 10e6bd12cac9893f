"""Map a network's design rainfall, and draw the curves of its longest gauge.

Usage: python examples/design_rainfall.py FILE [--credit TEXT] [--output PNG]

FILE is netCDF, with daily rain along `time` and `station`, and the coordinates `lat` and `lon`.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xkcde  # noqa: F401

HOW = {"basis": "annual", "neighbours": 30}


def draw(daily: xr.DataArray, credit: str) -> plt.Figure:
    fit = daily.kcde.fit(tail="pareto")
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.4), layout="constrained")

    depth = fit.kcde.return_level(100, duration="1D", **HOW).sortby(lambda each: each)
    style = {"s": 45, "cmap": "YlGnBu", "edgecolors": "grey", "linewidths": 0.4}
    dots = axes[0].scatter(depth["lon"], depth["lat"], c=depth, **style)
    aspect = 1 / np.cos(np.radians(float(depth["lat"].mean())))
    axes[0].set(title="The 100-year day", xlabel="Longitude", ylabel="Latitude", aspect=aspect)
    figure.colorbar(dots, label="Depth [mm]")

    longest = fit.isel(station=int(fit["n_years"].argmax("station")))
    name = str(longest.coords.get("name", longest["station"]).item()).title()
    cell = {"station": longest["station"].item()}
    axes[0].plot(longest["lon"], longest["lat"], "r+", markersize=14)
    fit.kcde.plot.return_level(ax=axes[1], duration="1D", cell=cell, **HOW)
    fit.kcde.plot.depth_duration(ax=axes[2], cell=cell, **HOW)
    axes[1].set_title(f"{name}, at the red cross")
    axes[2].set_title("Longer storms at the same gauge")
    figure.supxlabel(credit, fontsize="small", color="dimgrey")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--credit", default="", help="the data's source, to print under the figure")
    parser.add_argument("--output", type=Path, default=Path("design_rainfall.png"))
    arguments = parser.parse_args()
    daily = xr.load_dataset(arguments.file).kcde.totals("day")
    draw(daily, arguments.credit).savefig(arguments.output, dpi=110)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
