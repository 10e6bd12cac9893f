"""What the analyses find on the real records: python -m tests.benchmarks.applications [NAME...]"""

import sys
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from tests import real
from tests.studies.applications import PEERS, scipy_nll

GRIDS = ["chirps_daily", "era5_daily_piave", "era5_daily_ntoum"]


def likelihoods():
    """Print the most by which our negative log-likelihood exceeds SciPy's."""
    records = {prefix: real.record(prefix) for prefix in real.DAILY}
    records |= {
        p: real.record(p).kcde.totals("day") for p in ("era5_newcds_hourly", "era5land_new")
    }
    records |= {
        f"{p}, monthly": real.record(p).kcde.totals("month") for p in [*GRIDS, "era5_newcds_mon"]
    }
    rows = {}
    for name, record in records.items():
        cells = real.by_cell(record.kcde.wet()).astype(float)
        cells = cells[:: max(len(cells) // 12, 1)]
        ours = xr.DataArray(cells, dims=["cell", "time"]).kcde.compare(folds=0)["nll"]
        rows[name] = {
            model: np.max(
                ours.sel(model=model).values - [scipy_nll(model, c[c > 0]) for c in cells]
            )
            for model in PEERS
        }
    print(pd.DataFrame(rows).T)


def models():
    """Print held-out CRPS in percent above the staircase's, and which models win."""
    monthly = real.record("era5_newcds_monthly").kcde.totals("month")[:, ::3, ::3]
    cases = {
        f"{p}, {period}": (real.record(p).kcde.totals(period), None)
        for period in ("day", "month")
        for p in GRIDS
    }
    cases["era5 monthly means, by month"] = (monthly, "month")
    scores = {}
    for name, (record, group) in cases.items():
        table = record.kcde.compare(group=group)
        crps = 100 * (table["crps"] / table["crps"].sel(model="staircase") - 1)
        scores[name] = crps.median([dim for dim in crps.dims if dim != "model"]).to_series()
        for criterion in ("bic", "crps"):
            winners = pd.Series(table["best_model"].sel(criterion=criterion).values.ravel())
            print(name, criterion, winners.value_counts(normalize=True).round(2).head(4).to_dict())
    print(pd.DataFrame(scores).T)


def backtests():
    """Print how often the last five years fall inside the simulated ranges."""
    for prefix in GRIDS:
        record = real.record(prefix)
        years = np.unique(record.time.dt.year)[-5:]
        table = record.kcde.backtest(years, season="ONDJFM", dependence=None, seed=0)
        inside = float((abs(table["rank_total"] - 0.5) <= 0.45).mean())
        below = float((table["rank_maximum"] <= 0.95).mean())
        print(f"{prefix}: total in the 90% range {inside:.2f}, maximum under 95% {below:.2f}")


def gamma_spi(totals, scale):
    from xclim.indices import standardized_precipitation_index

    rates = totals.assign_attrs(units="mm/month", standard_name="precipitation_flux")
    return standardized_precipitation_index(rates, freq=None, window=scale, fitkwargs={"floc": 0})


def spi():
    rows = {}
    for prefix in [*real.DAILY[:4], *real.DAILY[5:], "era5_newcds_monthly"]:  # of ten years
        totals = real.record(prefix).kcde.totals("month")
        totals = totals[:, ::8, ::8] if "monthly" in prefix else totals
        for scale in (1, 3, 12):
            ours = totals.kcde.spi(scale, smooth_groups=False)
            likeness = xr.corr(ours, gamma_spi(totals, scale), "time")
            found = ours.mean(), ours.std(), likeness.mean(), likeness.min()
            rows[prefix, scale] = [float(each) for each in found]
    print(pd.DataFrame(rows, ["mean", "sd", "correlation with xclim", "lowest"]).T)
    rng = np.random.default_rng(0)
    peaks = np.where(
        rng.random((720, 20)) < 0.5, rng.gamma(16, 2, (720, 20)), rng.gamma(60, 2.5, (720, 20))
    )
    time = pd.date_range("1961-01-01", periods=720, freq="MS")
    totals = xr.DataArray(peaks, {"time": time}, ["time", "cell"], attrs={"units": "mm"})
    for name, index in (
        ("xkcde", totals.kcde.spi(1, smooth_groups=False)),
        ("xclim", gamma_spi(totals, 1)),
    ):
        distance = stats.kstest(index.values.ravel(), "norm").statistic
        print(f"synthetic two-peaked totals, {name}: KS distance from normal {distance:.3f}")


STUDIES = {study.__name__: study for study in (likelihoods, models, backtests, spi)}

if __name__ == "__main__":
    pd.set_option("display.precision", 3, "display.width", 160, "display.max_columns", None)
    with warnings.catch_warnings(action="ignore"):
        for chosen in sys.argv[1:] or STUDIES:
            print(f"\n{chosen}")
            STUDIES[chosen]()
