"""The paper's study of Crete (its Section 4.2), from hourly ERA5 to tables and figures.

Usage: python examples/crete.py [FILES...] [--output FOLDER]

With no files it runs on a synthetic stand-in. The manual gives the request for the real record.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from tqdm import tqdm

import xkcde

SEASON = "ONDJFM"
PERIODS = ["day", "week", "month", "year"]
CRITERIA = ["aic", "bic", "nll"]
NODES = {
    "Chania": (35.5, 24.0),
    "Lefka Ori": (35.25, 24.0),
    "Askifou": (35.25, 24.25),
    "Psiloritis": (35.25, 24.75),
    "Vagionia": (35.0, 25.0),
    "Ierapetra": (35.0, 25.75),
}


def size_and_bandwidth(fit):
    return f"N = {fit['n_wet'].item():,}, h = {fit['bandwidth'].item():.3g} mm"


class Study:
    def __init__(self, hourly, source, output):
        self.hourly, self.source, self.output = hourly, source, output
        self.nodes = self.choose_nodes()
        self.test_node = list(self.nodes)[4]

    def choose_nodes(self):
        """Return the paper's six nodes or, on a grid elsewhere, six along its diagonal."""
        lat, lon = self.hourly.latitude.values, self.hourly.longitude.values
        if all(abs(lat - y).min() < 0.2 and abs(lon - x).min() < 0.2 for y, x in NODES.values()):
            return NODES
        ys, xs = (axis[np.linspace(0, len(axis) - 1, 6).round().astype(int)] for axis in (lat, lon))
        return {f"node {i + 1}": place for i, place in enumerate(zip(ys, xs, strict=True))}

    def at(self, data, node):
        latitude, longitude = self.nodes[node]
        return data.sel(latitude=latitude, longitude=longitude, method="nearest")

    def table(self, name, title, table):
        table.to_csv(self.output / f"{name}.csv")
        tqdm.write(
            f"\n{title} ({self.source})\n{table.to_string(na_rep='', float_format='{:.5g}'.format)}"
        )

    def figure(self, name, title, figure):
        figure.suptitle(f"{title} ({self.source})")
        for suffix in ("png", "pdf"):
            figure.savefig(self.output / f"{name}.{suffix}", dpi=100)
        plt.close(figure)

    def make_totals(self):
        # The paper keeps the incomplete periods at both ends of its record.
        self.totals = {
            period: self.hourly.kcde.totals(period, season=SEASON, min_coverage=0).compute()
            for period in PERIODS
        }

    def summarise(self):
        rows = {}
        for period, totals in self.totals.items():
            summary = totals.kcde.describe().assign(bandwidth=totals.kcde.bandwidth())
            rows[period] = {k: v.item() for k, v in self.at(summary, self.test_node).items()}
        self.table(
            "statistics",
            f"Wet periods at {self.test_node}, mm",
            pd.DataFrame(rows).T.infer_objects(),
        )

    def compare_models(self):
        scores, counts = {}, {}
        for period, totals in self.totals.items():
            table = totals.kcde.compare()
            for criterion in [*CRITERIA, "crps"]:
                scores[period, criterion] = self.at(table, self.test_node)[criterion].to_pandas()
                winners = table["best_model"].sel(criterion=criterion)
                wins = (winners == table["model"]).sum(["latitude", "longitude"])
                counts[period, criterion] = wins.to_pandas()
        self.table("scores", f"Models at {self.test_node}", pd.DataFrame(scores).T)
        self.table("best_models", "Nodes at which each model is best", pd.DataFrame(counts).T)

    def draw_nodes(self):
        mean = self.totals["day"].mean("time").assign_attrs(long_name="Daily mean", units="mm")
        figure, ax = plt.subplots(figsize=(11, 4.8), layout="constrained")
        mean.plot(ax=ax, x="longitude", cmap="YlGnBu", alpha=0.45)
        ax.plot(*np.meshgrid(mean.longitude, mean.latitude), "o", color="C0", markersize=4)
        for node in self.nodes:
            cell = self.at(mean, node)
            place = cell.longitude.item(), cell.latitude.item()
            ax.plot(*place, "o", color="red" if node == self.test_node else "black")
            ax.annotate(node, place, (0, 7), textcoords="offset points", ha="center", fontsize=9)
        ax.set(title="", aspect=1 / np.cos(np.radians(mean.latitude.mean().item())))
        self.figure("nodes", f"The {mean.size} nodes, with the test node in red", figure)

    def draw_cdfs(self):
        figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")
        for ax, (period, totals) in zip(axes.flat, self.totals.items(), strict=True):
            fit = self.at(totals, self.test_node).kcde.fit()
            fit.kcde.plot.cdf(ax=ax, log=period == "day")
            ax.set_title(f"Totals of a {period}: {size_and_bandwidth(fit)}")
        self.figure("cdfs", f"October to March at {self.test_node}", figure)

    def draw_years(self):
        figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
        for ax, node in zip(axes.flat, self.nodes, strict=True):
            fit = self.at(self.totals["day"], node).kcde.fit(keep_record=True)
            fit.kcde.plot.yearly_cdfs(ax=ax, log=True)
            ax.set_title(f"{node}: {size_and_bandwidth(fit)}")
        self.figure("yearly_cdfs", "Daily totals, October to March", figure)

    def draw_overview(self):
        daily = self.totals["day"]
        figure, axes = plt.subplots(
            1, 3, figsize=(14, 4), width_ratios=[1, 1.3, 1], layout="constrained"
        )
        self.at(daily, self.test_node).kcde.plot.yearly_cdfs(ax=axes[0], log=True)
        daily.kcde.quantile(0.99).plot(ax=axes[1], cmap="YlGnBu")
        self.at(daily, self.test_node).kcde.plot.return_level(ax=axes[2])
        titles = [
            f"One cell's CDFs: {size_and_bandwidth(self.at(daily, self.test_node).kcde.fit())}",
            "Every cell's 99th percentile",
            "Beyond the record, with a tail",
        ]
        for ax, title in zip(axes, titles, strict=True):
            ax.set_title(title)
        self.figure("overview", "Daily totals, October to March", figure)

    def validate(self):
        daily = self.totals["day"]
        # ERA5's first hour belongs to the year before, which is no year to train on.
        years, n_days = np.unique(daily.time.dt.year, return_counts=True)
        years = years[n_days > 1][1:][-5:]
        if len(years) == 0:
            tqdm.write("\nThe record has one year, so there is nothing to train a backtest on.")
            return
        table = daily.kcde.backtest(years, dependence=None, seed=0)
        shares = {
            "total inside the 90% range": abs(table["rank_total"] - 0.5) <= 0.45,
            "maximum under the 95th percentile": table["rank_maximum"] <= 0.95,
        }
        shares = {k: v.mean(["latitude", "longitude"]).to_pandas() for k, v in shares.items()}
        self.table("backtest", "Share of nodes in the backtest", pd.DataFrame(shares))
        for statistic in ("total", "maximum"):
            figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
            for ax, node in zip(axes.flat, self.nodes, strict=True):
                self.at(daily, node).kcde.plot.backtest(
                    years, ax=ax, statistic=statistic, dependence=None, seed=0
                )
                ax.set_title(node)
            self.figure(f"backtest_{statistic}", "1,000 seasons from the earlier years", figure)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, help="hourly ERA5 with the variable tp")
    parser.add_argument("--output", type=Path, default=Path("crete-output"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    if arguments.files:
        print(f"Reading your ERA5 download: {len(arguments.files)} file(s).")
        hourly, source = xr.open_mfdataset(arguments.files)["tp"], "your ERA5 download"
    else:
        print("No files given: using a SYNTHETIC stand-in. These are not the paper's figures.")
        hourly, source = xkcde.synthetic.crete("hour"), "synthetic stand-in"

    study = Study(hourly, source, arguments.output)
    steps = [study.make_totals, study.summarise, study.compare_models, study.draw_nodes]
    steps += [study.draw_cdfs, study.draw_years, study.draw_overview, study.validate]
    for step in (progress := tqdm(steps, unit="step")):
        progress.set_description(step.__name__.replace("_", " "))
        step()
    print(f"\nTables and figures are in {arguments.output}")


if __name__ == "__main__":
    main()
