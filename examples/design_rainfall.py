"""Map a network's design rainfall, and draw the curves of its longest gauge or a drought beside it.

Usage: python examples/design_rainfall.py FILE [--divisions FILE] [--credit TEXT] [--output PNG]

FILE is netCDF, with daily rain along `time` and `station`, and the coordinates `lat` and `lon`.
The divisions are NOAA's nClimDiv. With them, the figure shows the drought of 2011 in Texas.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xkcde  # noqa: F401

HOW = {"basis": "annual", "neighbours": 30}


def draw_design(daily: xr.DataArray, axes: np.ndarray) -> None:
    """Draw the map on the first axes, and the longest gauge's curves on the others."""
    fit = daily.kcde.fit(tail="pareto")
    depth = fit.kcde.return_level(100, duration="1D", **HOW).sortby(lambda each: each)
    style = {"s": 45, "cmap": "YlGnBu", "edgecolors": "grey", "linewidths": 0.4}
    dots = axes[0].scatter(depth["lon"], depth["lat"], c=depth, **style)
    aspect = 1 / np.cos(np.radians(float(depth["lat"].mean())))
    axes[0].set(title="The 100-year day", xlabel="Longitude", ylabel="Latitude", aspect=aspect)
    axes[0].figure.colorbar(dots, label="Depth [mm]")

    longest = fit.isel(station=int(fit["n_years"].argmax("station")))
    name = str(longest.coords.get("name", longest["station"]).item()).title()
    cell = {"station": longest["station"].item()}
    axes[0].plot(longest["lon"], longest["lat"], "r+", markersize=14)
    fit.kcde.plot.return_level(ax=axes[1], duration="1D", cell=cell, **HOW)
    axes[1].set_title(f"{name}, at the red cross")
    if len(axes) > 2:
        fit.kcde.plot.depth_duration(ax=axes[2], cell=cell, **HOW)
        axes[2].set_title("Longer storms at the same gauge")


def draw_drought(divisions: xr.Dataset, axes: np.ndarray) -> None:
    """Draw the SPI-12 of September 2011 on the first axes, and its history on the second."""
    monthly = divisions.kcde.totals("month")
    spi = monthly.kcde.spi(12, calibration=(1981, 2010))
    spi.attrs["long_name"] = "SPI-12"
    high_plains = spi.set_xindex("instance_name").sel(instance_name=b"4101")
    spi.sel(time="2011-09-01").kcde.plot.index(ax=axes[0])
    axes[0].plot(high_plains["lon"], high_plains["lat"], "r+", markersize=14)
    axes[0].set(title="The year to September 2011", xlabel="Longitude", ylabel="Latitude")
    high_plains.sel(time=slice("1945", None)).kcde.plot.index(ax=axes[1])
    axes[1].set_title("The Texas High Plains, at the red cross")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--divisions", type=Path, help="nClimDiv's monthly precipitation")
    parser.add_argument("--credit", default="", help="the data's source, to print under the figure")
    parser.add_argument("--output", type=Path, default=Path("design_rainfall.png"))
    arguments = parser.parse_args()
    daily = xr.load_dataset(arguments.file).kcde.totals("day")
    if arguments.divisions:
        figure = plt.figure(figsize=(13, 6.6), layout="constrained")
        wet, dry = figure.subfigures(1, 2, width_ratios=[2, 3])
        draw_design(daily, wet.subplots(2, height_ratios=[3, 2]))
        draw_drought(xr.load_dataset(arguments.divisions), dry.subplots(2, height_ratios=[3, 2]))
    else:
        figure, axes = plt.subplots(1, 3, figsize=(12, 4.4), layout="constrained")
        draw_design(daily, axes)
    figure.supxlabel(arguments.credit, fontsize="small", color="dimgrey")
    figure.savefig(arguments.output, dpi=100)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
