"""The drought indices: python -m tests.benchmarks.drought [PART ...]"""

import logging
import sys
import tempfile

import numpy as np
import pandas as pd
import xarray as xr

from tests import real
from tests.benchmarks.scale import run
from tests.benchmarks.timing import describe_machine, race, report
from tests.studies import drought
from tests.studies.scale import lazy_record
from tests.studies.seasons import jump_on_the_first

SCALES, SEED = (1, 3, 12), 20


def _compare(title, months, indices, n_splits):
    rows = {
        (scale, name): drought.judged(index, drought.sums_by_year(months, scale), n_splits, SEED)
        for scale in SCALES
        for name, index in indices.items()
    }
    print(f"\n{title}, calibrated on 30 random years\n{pd.DataFrame(rows).T}")


def spi():
    indices = {
        "default": drought.by_kernels("spi"),
        "smooth_groups=False": drought.by_kernels("spi", smooth_groups=False),
        "gamma": drought.by_gamma,
        "gamma, Student": drought.with_students_allowance(drought.by_gamma),
    }
    _compare("SPI of nClimDiv", real.record("nclimdiv").kcde.totals("month"), indices, 10)
    gauges = real.record("gauges_long")
    jumps = {g: jump_on_the_first(gauges, group=g).to_series() for g in ("month", "dayofyear")}
    print(f"\nA 30-day index's move on the first, over that on other days\n{pd.DataFrame(jumps)}")


def spei():
    sites = real.dataset("balance_monthly")
    indices = {
        "xkcde": drought.by_kernels("spei"),
        "log-logistic": drought.by_log_logistic,
        "log-logistic, Student": drought.with_students_allowance(drought.by_log_logistic),
    }
    _compare("SPEI of 11 sites", sites["balance"], indices, 60)
    _compare("The same, turned over", -sites["balance"], indices, 60)
    theirs = sites["spei_12"].where(np.isfinite(sites["spei_12"]))
    agreement = xr.corr(sites["balance"].kcde.spei(12), theirs, "time")
    print(f"\nCorrelation with R's SPEI-12\n{agreement.to_series()}")


def steps():
    rows = {}
    for name in ("network_ireland", "network_korea", "gauges_long"):
        rain = real.record(name)
        years = np.unique(rain.time.dt.year)
        # Shuffled years would break the windows, so calibrate on 25 in the middle of the record.
        first = int(years[len(years) // 2 - 12])
        for scale in (1, "3 dekads", "6 pentads", "4 weeks", "1 dekad"):
            index = rain.kcde.spi(scale, calibration=(first, first + 24))
            outside = index.where(abs(index.time.dt.year - first - 12) > 12)
            rows[name, scale] = {
                "spread": float(outside.std()),
                "below -2": 100 * float((outside < -2).sum() / outside.count()),
            }
            if scale == 1:
                months = index
            elif scale == "3 dekads":
                ends = index.sel(time=index.time.dt.day == 21)
                ends["time"] = ends.time - np.timedelta64(20, "D")
                rows[name, scale]["correlation"] = float(xr.corr(ends, months, "time").min())
    print(f"\nShorter steps, outside the calibration\n{pd.DataFrame(rows).T}")


def recovery():
    rain = real.record("nclimdiv").kcde.totals("month")
    last_months = range(12 * 36, rain.sizes["time"] - 24, 5)
    for scale, months in ((12, 3), (12, 6), (6, 3)):
        table = drought.hindcasts(rain, scale, months, last_months, calibration=(1901, 1930))
        bins = pd.cut(table["chance"], [0, 0.05, 0.15, 0.25, 0.45, 0.55, 0.75, 1], right=False)
        summary = table.groupby(bins, observed=True).agg(["mean", "size"]).iloc[:, :3]
        print(f"\nSPI-{scale} below -1, {months} months ahead\n{summary}")


def speed():
    from climate_indices import compute, indices

    logging.disable()
    describe_machine()
    rain = real.record("nclimdiv").kcde.totals("month").sel(time=slice("1959", "2018"))
    rain = xr.concat([rain.drop_vars(set(rain.coords) - {"time"})] * 10, "instance")
    rain = rain.transpose("time", ...).astype(float).expand_dims("row", 1).copy()
    pet = (0 * rain + 70 - 60 * np.cos(np.pi * rain.time.dt.month / 6)).assign_attrs(units="mm")
    pearson = 3, indices.Distribution.pearson, compute.Periodicity.monthly, 1959, 1959, 2018
    ours, theirs = race(
        lambda: rain.kcde.spei(3, pet=pet),
        lambda: indices.spei(rain.values, pet.values, *pearson, spatial_time_major=True),
    )
    work = "spei(3) of 3,440 cells and 60 years, over climate_indices"
    report(work, f"{ours / theirs:.2f}×", "at most 0.7", f"{ours:.2f} s")


def memory():
    for n_rows in (100, 400):
        with tempfile.TemporaryDirectory() as folder:
            record = lazy_record((15_000, n_rows, 250), (-1, 20, 50)).to_dataset()
            record.to_zarr(f"{folder}/in.zarr", encoding={"tp": {"compressors": None}})
            code = """
                import xarray as xr, xkcde
                tp = xr.open_zarr("in.zarr").tp
                index = tp.kcde.spei(3, pet=(0 * tp + 1).assign_attrs(tp.attrs))
                index.kcde.droughts().assign(index=index).to_zarr("out.zarr")
            """
            seconds, peak, _ = run(code, folder)
        work = f"spei and droughts of {record.nbytes / 1e9:.1f} GB of days, to Zarr"
        report(work, f"{peak:.2f} GB", "no growth", f"{seconds:.0f} s")


if __name__ == "__main__":
    pd.set_option("display.precision", 3, "display.width", 140, "display.max_columns", None)
    for part in sys.argv[1:] or ["spi", "spei", "steps", "recovery", "speed", "memory"]:
        globals()[part]()
