"""The paper's study of synthetic samples: how much nearer the truth is KCDE than the staircase?

Usage: python examples/synthetic_study.py [--output FOLDER] [--samples N]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import xkcde

# SciPy's GEV shape is minus the paper's.
MODELS = {
    "GAM1": stats.gamma(1, scale=30),
    "GAM2": stats.gamma(0.35, scale=40),
    "LGN": stats.lognorm(1.1, scale=np.exp(2)),
    "GEV1": stats.genextreme(-0.25, loc=15, scale=8),
    "GEV2": stats.genextreme(0, loc=45, scale=18),
    "GEV3": stats.genextreme(0.25, loc=100, scale=30),
    "WBL": stats.weibull_min(0.7, scale=15),
}
SIZES = [50, 100, 200, 500, 1000]
KERNELS = ["bitriangular", "triweight", "spherical", "epanechnikov", "uniform", "gaussian"]
RULES = ["bgk", "normal_reference"]


def draw(models, sizes, samples, seed):
    """Return synthetic samples by model, size and sample. Short ones are padded with NaN."""
    rng = np.random.default_rng(seed)
    values = np.full((len(models), len(sizes), samples, max(sizes)), np.nan)
    for i, model in enumerate(models.values()):
        for j, size in enumerate(sizes):
            values[i, j, :, :size] = abs(model.rvs((samples, size), random_state=rng))
    coords = {"model": list(models), "n": sizes}
    return xr.DataArray(values, coords, ["model", "n", "sample", "time"], attrs={"units": "mm"})


def error_ratio(samples, models, **options):
    """Return the estimate's mean square error over the staircase's, at 500 amounts a sample."""
    low, high = samples.min("time"), samples.max("time")
    amounts = low + (high - low) * xr.DataArray(np.linspace(0, 1, 500), dims="point")
    amounts = amounts.clip(max=high)
    truth = amounts.copy(
        data=[model.cdf(amounts.sel(model=name)) for name, model in models.items()]
    )
    estimate = ((samples.kcde.cdf(amounts, **options) - truth) ** 2).mean("point")
    staircase = ((samples.kcde.ecdf(amounts) - truth) ** 2).mean("point")
    return estimate / staircase


def geometric_mean(ratios, dims=("model", "n")):
    """Return the geometric mean over scenarios of the median over samples."""
    return np.exp(np.log(ratios.median("sample")).mean(dims))


def kernel_steps():
    """Draw the step that one value adds to the estimate."""
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
    one_value, distances = xr.DataArray([100.0]), np.linspace(-4, 4, 400)
    for h in (0.1, 0.5, 1, 2):
        step = one_value.kcde.cdf(100 + distances, kernel="gaussian", bandwidth=h)
        axes[0].plot(distances, step, label=f"h = {h}")
    for kernel in KERNELS:
        step = one_value.kcde.cdf(100 + distances / 2, kernel=kernel, bandwidth=1)
        axes[1].plot(distances / 2, step, label=kernel)
    for ax, title in zip(axes, ["The Gaussian kernel", "Each kernel, with h = 1"], strict=True):
        ax.set(title=title, xlabel="Distance from the value [mm]")
        ax.legend(frameon=False, loc="upper left")
    axes[0].set_ylabel("Kernel step")
    return figure


def model_plots():
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    amounts = np.linspace(0.1, 200, 800)
    for name, model in MODELS.items():
        left.plot(amounts, model.cdf(amounts), label=name)
        right.plot(amounts, model.pdf(amounts))
    left.set(xlabel="Amount [mm]", ylabel="Cumulative probability")
    right.set(xlabel="Amount [mm]", ylabel="Probability density [mm-1]", ylim=(0, 0.1))
    figure.legend(loc="outside lower center", ncols=len(MODELS), frameon=False)
    figure.suptitle("The models that the synthetic samples are drawn from")
    return figure


def staircase_clouds():
    models = {name: MODELS[name] for name in ("GAM1", "GAM2", "GEV1", "LGN")}
    samples = draw(models, [75], 100, seed=2).squeeze(drop=True)
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for ax, (name, model) in zip(axes.flat, models.items(), strict=True):
        amounts = np.linspace(0, model.ppf(0.995), 300)
        staircases = samples.sel(model=name).kcde.ecdf(amounts)
        lines = ax.step(amounts, staircases, color="C0", alpha=0.15, linewidth=0.7, where="post")
        lines += ax.plot(amounts, model.cdf(amounts), color="red")
        ax.set(title=f"{name}: N = 75", xlabel="Amount [mm]", ylabel="Cumulative probability")
        legend = ax.legend(lines[-2:], ["staircase", "true CDF"], frameon=False, loc="lower right")
        legend.legend_handles[0].set_alpha(1)
    figure.suptitle("The staircases of 100 synthetic samples")
    return figure


def box_plots(ratios, rule):
    figure, axes = plt.subplots(3, 2, figsize=(12, 9), sharey=True, layout="constrained")
    colours = plt.cm.viridis(np.linspace(0.15, 0.95, len(SIZES)))
    for ax, kernel in zip(axes.flat, KERNELS, strict=True):
        for j, size in enumerate(SIZES):
            ax.boxplot(
                ratios.sel(kernel=kernel, n=size).values.T,
                positions=np.arange(len(MODELS)) + (j - 2) * 0.16,
                widths=0.13,
                showfliers=False,
                patch_artist=True,
                boxprops={"facecolor": colours[j]},
                medianprops={"color": "black"},
                label=f"N = {size}",
            )
        ax.axhline(1, color="grey", linewidth=0.8)
        ax.set(title=kernel, yscale="log", xticks=range(len(MODELS)), xticklabels=list(MODELS))
        ax.yaxis.set_major_formatter("{x:g}")
        ticks = [0.4, 0.6, 0.8, 1, 1.25, 1.5] if rule == "bgk" else [0.25, 0.5, 1, 2, 4, 8, 16]
        ax.set(yticks=ticks, ylim=(ticks[0], ticks[-1]))
        ax.minorticks_off()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.supylabel("Mean square error of KCDE over that of the staircase")
    figure.suptitle(f"Synthetic samples, bandwidth={rule!r}")
    return figure


def qq_plots():
    samples = draw(MODELS, [250], 1, seed=1).squeeze(drop=True)
    figure, axes = plt.subplots(2, 4, figsize=(13, 6.5), layout="constrained")
    for seed, (ax, name) in enumerate(zip(axes.flat, MODELS, strict=False)):
        xkcde.plot.qq(samples.sel(model=name), ax=ax, kernel="spherical", seed=seed)
    axes.flat[-1].remove()
    figure.suptitle("Synthetic samples of 250 values against one simulation from each")
    return figure


def save(figure, path):
    for suffix in (".png", ".pdf"):
        figure.savefig(path.with_suffix(suffix), dpi=110)
    plt.close(figure)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--output", type=Path, default=Path("synthetic-output"))
    parser.add_argument("--samples", type=int, default=100, help="for each model and size")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)

    samples = draw(MODELS, SIZES, arguments.samples, seed=0)
    by_kernel, by_model = {}, {}
    for rule in RULES:
        each = [error_ratio(samples, MODELS, kernel=kernel, bandwidth=rule) for kernel in KERNELS]
        ratios = xr.concat(each, pd.Index(KERNELS, name="kernel"))
        by_kernel[rule] = geometric_mean(ratios).to_pandas()
        by_model[rule] = geometric_mean(ratios.sel(kernel="bitriangular"), "n").to_pandas()
        save(box_plots(ratios, rule), arguments.output / f"error_ratios_{rule}")
    save(kernel_steps(), arguments.output / "kernel_steps")
    save(model_plots(), arguments.output / "models")
    save(staircase_clouds(), arguments.output / "staircases")
    save(qq_plots(), arguments.output / "qq")

    print("Error of KCDE over that of the staircase, on synthetic samples (below 1 is better)\n")
    print(pd.DataFrame(by_kernel).round(2), "\n\nWith the bitriangular kernel:\n")
    print(pd.DataFrame(by_model).round(2), f"\n\nFigures are in {arguments.output}")


if __name__ == "__main__":
    main()
