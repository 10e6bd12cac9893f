"""Grids larger than memory, and start-up: python -m tests.benchmarks.scale [NAME...]

It writes up to 20 GB of synthetic data to the temporary folder, and removes them again.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import textwrap
import time
import timeit

import numpy as np
import pandas as pd
import psutil
import xarray as xr

import xkcde
from tests.benchmarks.timing import describe_machine, report
from tests.studies.scale import lazy_record

SHAPE = (15_000, 250, 400)  # 6 GB of float32


def run(code, folder, **environment):
    """Run code in a new process. Return its seconds, its processes' peak GB, and its output."""
    start, peak = time.perf_counter(), 0
    command = [sys.executable, "-W", "ignore", "-c", textwrap.dedent(code)]
    process = psutil.Popen(
        command, cwd=folder, env=os.environ | environment, stdout=subprocess.PIPE
    )
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(each.memory_info().rss for each in family))
        time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"This failed:\n{code}")
    return time.perf_counter() - start, peak / 1e9, process.stdout.read().decode().strip()


def bounded(work, code, folder):
    seconds, peak, _ = run("import xarray as xr, xkcde\n" + code, folder)
    report(work, f"{peak:.2f} GB", "under 1.5 GB", f"{seconds:.0f} s")


def zarr(folder):
    record = lazy_record(SHAPE, (-1, 50, 40))
    record.to_zarr(f"{folder}/in.zarr", encoding={"tp": {"compressors": None}}, consolidated=False)
    opened = "tp = xr.open_zarr('in.zarr').tp\n"
    bounded(
        "6 GB Zarr to quantiles on disk",
        opened + "tp.kcde.quantile([.5, .99]).to_zarr('q.zarr')",
        folder,
    )
    line = "quantile in.zarr --q 0.5,0.99 -o command.zarr".split()  # noqa: SIM905
    bounded(
        "the same by the command",
        f"from xkcde.cli.commands import main; assert not main({line})",
        folder,
    )
    bounded("6 GB Zarr to its fit on disk", opened + "tp.kcde.fit().to_zarr('fit.zarr')", folder)


def simulation(folder):
    fitted = "fit = xkcde.synthetic.crete().kcde.fit()\n"
    for name, call in {
        "65 cells": "fit.chunk().kcde.simulate(182, realizations=63_400, seed=0)",
        "one cell": "fit.isel(latitude=0, longitude=0).chunk().kcde.simulate(750_000_000, seed=0)",
    }.items():
        bounded(
            f"simulate 6 GB to Zarr, {name}",
            f"{fitted}{call}.to_zarr('out.zarr', mode='w')",
            folder,
        )


def yearly_files(folder):
    for year, one in lazy_record(SHAPE, (365, -1, -1)).groupby("time.year"):
        one.to_netcdf(f"{folder}/{year}.nc")
    code = """
        import distributed, xarray as xr, xkcde
        how = dict(n_workers=2, threads_per_worker=1, memory_limit="2GB", dashboard_address=None)
        with distributed.Client(host="127.0.0.1", silence_logs=40, **how):
            median = xr.open_mfdataset("*.nc").tp.kcde.quantile([0.5, 0.99]).compute()
        print(int(median.notnull().all("quantile").sum()))
    """
    seconds, peak, cells = run(code, folder)
    detail = f"{cells} cells, {peak:.1f} GB in all processes"
    report(
        "6 GB in yearly netCDF files, two workers of 2 GB", f"{seconds:.0f} s", "finishes", detail
    )


def write_years(folder, years, shape=(200, 250), **encoding):
    """Write synthetic days as one netCDF file a year."""
    for year in years:
        time = pd.date_range(f"{year}-01-01", f"{year}-12-31")
        uniform = np.random.default_rng(year).random((len(time), *shape), np.float32)
        rain = np.maximum(-np.log(1 - uniform) - 0.4, 0) ** 2 * 2
        coords = {"time": time, "latitude": np.arange(shape[0]), "longitude": np.arange(shape[1])}
        xr.DataArray(rain, coords, list(coords), "tp", {"units": "mm"}).to_netcdf(
            f"{folder}/{year}.nc", encoding={"tp": encoding}
        )


def compact(folder):
    """Time the computation alone, after a small one has loaded the compiled code."""
    calls = {
        "mean": "tp.mean('time')",
        "compact quantiles": "tp.kcde.quantile([0.5, 0.99], compact=True)",
        "totals first": "tp.kcde.totals('day').kcde.quantile([0.5, 0.99], compact=True)",
    }
    for years, encoding in (
        (range(1901, 1921), {"zlib": True, "complevel": 4}),
        (range(1901, 1941), {}),
        (range(1941, 2021), {}),
    ):
        write_years(folder, years, **encoding)
        found = {}
        for name, call in calls.items():
            code = f"""
                import time, xarray as xr, xkcde
                xr.set_options(use_numbagg=False)
                call = lambda tp: {call}.compute()
                call(xr.open_dataset("1901.nc").tp[:, :2, :2])
                start = time.perf_counter()
                call(xr.open_mfdataset("*.nc").tp)
                print(time.perf_counter() - start)
            """
            _, peak, seconds = run(code, folder)
            found[name] = float(seconds), peak
            detail = f"{float(seconds) / found['mean'][0]:.1f}× the mean's time, {peak:.2f} GB"
            report(
                f"{years[-1] - 1900} {'compressed' if encoding else 'plain'} yearly files, {name}",
                f"{float(seconds):.1f} s",
                "",
                detail,
            )


def lost_worker(folder):
    write_years(folder, range(1901, 1941))
    code = """
        import time, distributed, xarray as xr, xkcde
        how = dict(n_workers=2, threads_per_worker=1, memory_limit="2GB", dashboard_address=None)
        lazy = xr.open_mfdataset("*.nc").tp.kcde.quantile([0.5, 0.99], compact=True)
        with distributed.Client(host="127.0.0.1", silence_logs=50, **how) as client:
            start = time.perf_counter()
            whole = lazy.compute()
            seconds = time.perf_counter() - start
            future = client.compute(lazy)
            time.sleep(seconds / 3)
            client.restart_workers(list(client.nthreads())[:1])
            print(f"{seconds:.0f} s, the same after a loss:", future.result().equals(whole))
    """
    _, peak, said = run(code, folder)
    report("compact quantiles of 40 files, two workers", f"{peak:.1f} GB", "finishes", said)


def tables(folder):
    for n_stations in (45, 450):
        amounts = lazy_record((20_000, n_stations, 1), -1)[..., 0].astype(float).round(1)
        amounts.rename(latitude="station").to_series().to_csv(f"{folder}/long.csv")
        seconds, peak, _ = run("import xkcde; xkcde.read_gauges('long.csv', units='mm')", folder)
        size = os.path.getsize(f"{folder}/long.csv") / 1e6
        report(
            f"read_gauges, a long table of {size:.0f} MB", f"{seconds:.0f} s", "", f"{peak:.1f} GB"
        )


def wide_tables(folder):
    path = f"{folder}/wide.csv"
    for n_days in (20, 365):
        amounts = lazy_record((n_days, 50_000, 1), -1)[..., 0].astype(float).round(1)
        amounts.to_pandas().add_prefix("gauge ").to_csv(path)
        ours, theirs = (
            min(timeit.repeat(read, number=1, repeat=3))
            for read in (lambda: xkcde.read_gauges(path, units="mm"), lambda: pd.read_csv(path))
        )
        name = f"read_gauges over pandas, 50,000 columns of {os.path.getsize(path) / 1e6:.0f} MB"
        report(name, f"{ours / theirs:.1f}×", "at most 5×", f"{ours:.1f} s")


def graphs(_):
    for name, chunks in (("by year", (365, -1, -1)), ("in space", (-1, 20, 20))):
        record = lazy_record((30_000, 721, 1440), chunks)
        before, start = len(record.__dask_graph__()), time.perf_counter()
        result = record.kcde.cdf([1, 10, 50])
        added = len(dict(result.__dask_graph__())) - before
        detail = f"{added:,} tasks, {record.data.npartitions} to {result.data.npartitions} chunks"
        report(
            f"graph of global ERA5, {name}",
            f"{time.perf_counter() - start:.1f} s",
            "seconds",
            detail,
        )


def start_up(folder):
    code = """
        import time, numpy, xarray as xr
        start = time.perf_counter()
        import xkcde
        imported = time.perf_counter()
        xr.DataArray(numpy.random.default_rng(0).gamma(0.7, 5, 500)).kcde.cdf(1.0)
        print(imported - start, time.perf_counter() - imported)
    """
    cold, warm = (run(code, folder, NUMBA_CACHE_DIR=folder)[2].split() for _ in range(2))
    report("import xkcde, after xarray", f"{float(warm[0]):.2f} s", "under 0.5 s")
    report("the first cdf ever", f"{float(cold[1]):.1f} s", "under 15 s")
    report("the first cdf of a later process", f"{float(warm[1]):.1f} s", "under 2 s")
    code = "from xkcde.cli.commands import main; main(['compile'])"
    report("xkcde compile", f"{run(code, folder, NUMBA_CACHE_DIR=f'{folder}/empty')[0]:.0f} s")


BENCHMARKS = {
    b.__name__: b
    for b in (
        start_up,
        graphs,
        zarr,
        simulation,
        yearly_files,
        compact,
        lost_worker,
        tables,
        wide_tables,
    )
}

if __name__ == "__main__":
    describe_machine()
    for chosen in sys.argv[1:] or BENCHMARKS:
        with tempfile.TemporaryDirectory() as scratch:
            BENCHMARKS[chosen](scratch)
