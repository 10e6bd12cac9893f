"""Time and memory beside an earlier commit: python -m tests.benchmarks.release COMMIT [WORK...]

Each version runs in a process of its own, and the two take turns. Ratios are medians. The work
"first calls" starts with an empty cache, "archive" reads 3 GB of yearly files, and "threads" sets
two of them beside two processes.
"""

import functools
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import textwrap
import time
import timeit
import tracemalloc
import warnings
from pathlib import Path

from tests.benchmarks.timing import describe_machine, report

ROUNDS = 7
WORK = {
    "daily cdf": "daily.kcde.cdf(amounts)",
    "daily fit": "daily.kcde.fit()",
    "daily power": "daily.kcde.cdf(amounts, transform='power')",
    "daily quantiles": "daily.kcde.quantile(levels)",
    "daily in chunks": "daily.chunk(cell=250).kcde.quantile(levels).compute()",
    "monthly cdf": "monthly.kcde.cdf(10 * amounts)",
    "one cell": "[crete[:, 0, 0].kcde.cdf(10) for _ in range(10)]",
    "with gaps, by month": "gappy.kcde.fit(group='month')",
    "quantiles of a fit": "by_month.kcde.quantile(levels)",
    "one chance of a fit": "fitted.kcde.sf(20)",
    "fit of one cell": "[crete[:, 0, 0].kcde.fit() for _ in range(10)]",
    "interval of a fit": "by_month.kcde.sf(amounts, confidence=0.9)",
    "smooth_groups": "some.kcde.fit(group='month', smooth_groups=True)",
    "dayofyear": "crete.kcde.sf(10, group='dayofyear')",
    "covariate": "some.kcde.quantile(0.9, covariate=some.time.dt.year, at=1990)",
    "compact": "daily.chunk(time=365).kcde.quantile(levels, compact=True).compute()",
    "simulate": "winter.kcde.simulate(182, realizations=1000, seed=0)",
    "dependence": "by_month.kcde.simulate(crete.time, realizations=5, dependence='record', seed=0)",
    "return level": "daily.kcde.return_level(100, tail='pareto')",
    "durations": "some.kcde.return_level(50, duration=['1D', '5D'], tail='pareto', confidence=0.9)",
    "a 10-day level": "some.kcde.return_level(100, duration='10D', tail='pareto')",
    "each day's rarity": "some.kcde.return_period(tail='pareto', duration='3D')",
    "normal scores": "some.kcde.normal_scores()",
    "spi": "monthly.kcde.spi(3)",
    "daily spi": "some.kcde.spi('30D')",
    "mapping": "some.kcde.map_quantiles(ref=some, hist=some, group='month', seed=0)",
    "compare": "some[:, :50].kcde.compare()",
    "describe a fit": "by_month.kcde.describe()",
    "totals": "hourly.kcde.totals('day')",
    "totals in chunks": "hourly.chunk(valid_time=8760).kcde.totals('day').compute()",
}


def records():
    """Return the synthetic inputs of the `WORK`, by name."""
    import numpy as np

    import xkcde
    from tests.benchmarks.inputs import daily, monthly

    crete, days = xkcde.synthetic.crete(), daily()
    some = days[:, :300]
    return {
        "daily": days,
        "some": some,
        "fitted": days.kcde.fit(),
        "gappy": some.where(np.random.default_rng(0).random(some.shape) > 0.02),
        "monthly": monthly(),
        "crete": crete,
        "hourly": xkcde.synthetic.crete("hour", start=2000),
        "winter": crete.kcde.fit(season="ONDJFM"),
        "by_month": crete.kcde.fit(group="month", keep_record=True),
        "amounts": np.linspace(0, 40, 100),
        "levels": np.linspace(0.01, 0.99, 50),
    }


def serve(folder, connection):
    """Run each piece of work that is sent, and answer with its seconds or its peak bytes."""
    sys.path.insert(0, folder)
    import dask

    warnings.simplefilter("ignore")
    dask.config.set(scheduler="synchronous")
    names = records()
    while message := connection.recv():
        code, wants_memory = message
        if wants_memory:
            tracemalloc.start()
        start = time.perf_counter()
        eval(code, names)
        seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        connection.send(peak if wants_memory else seconds)


def measure(connection, code, wants_memory=False):
    connection.send((code, wants_memory))
    return connection.recv()


FIRST_CDF = "xr.DataArray(np.random.default_rng(0).gamma(0.7, 5, 500)).kcde.cdf(1.0)"
FIRST_CALLS = {
    "the first cdf": (FIRST_CDF, 1.4),
    "the first cdf of a dated and rounded grid": ("crete.round(1).kcde.cdf(1.0)", 1.4),
    "the first run of a whole study": (
        """
        daily = xr.open_mfdataset("era5_*.nc").kcde.totals("day", season="ONDJFM")
        daily.kcde.fit(compact=True).to_netcdf("fit.nc")
        fit = xr.load_dataset("fit.nc")
        fit.kcde.sf("20 mm", include_dry=True), fit.kcde.quantile([0.5, 0.99])
        gauges = xkcde.read_gauges("gauges.csv", units="mm")
        gauges.kcde.return_level([10, 100], duration="3D", tail="pareto", confidence=0.9)
        how = dict(realizations=100, group="month", dependence="record", seed=0)
        gauges.kcde.simulate(gauges.time, **how)
        """,
        1.4,
    ),
}


def timed(code, root, folder, before="", **environment):
    """Return the seconds that some code takes in a new process, and that one's peak GB."""
    from tests.benchmarks.scale import run

    lines = ["import time, numpy as np, xarray as xr, xkcde", before, "start = time.perf_counter()"]
    lines += [textwrap.dedent(code), "print(time.perf_counter() - start)"]
    _, peak, seconds = run("\n".join(lines), folder, PYTHONPATH=root, **environment)
    return float(seconds), peak


def first_calls(roots, folder):
    import xkcde

    gauges = xkcde.synthetic.crete(start=2015)[:, 0, :2].to_pandas()
    gauges.rename_axis("date").add_prefix("gauge").to_csv(f"{folder}/gauges.csv")
    for year, part in xkcde.synthetic.crete("hour", start=2018).groupby("valid_time.year"):
        part.to_netcdf(f"{folder}/era5_{year}.nc")
    for name, (code, target) in FIRST_CALLS.items():
        before = "crete = xkcde.synthetic.crete(start=2010)" if "crete" in code else ""
        rounds = [
            [
                timed(code, root, folder, before, NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))[0]
                for root in roots
            ]
            for _ in range(5)
        ]
        ratio = statistics.median(new / old for old, new in rounds)
        seconds = statistics.median(new for _, new in rounds)
        report(name, f"{ratio:.2f}×", f"at most {target}×", f"{seconds:.1f} s")


def archive(roots, folder):
    from tests.benchmarks.scale import write_years

    write_years(folder, range(1901, 1941))
    quantiles = "kcde.quantile([0.5, 0.99], compact=True)"
    contenders = [("mean('time')", roots[1]), (quantiles, roots[0]), (quantiles, roots[1])]
    rounds = [
        [
            timed(
                f"xr.open_mfdataset('19*.nc').tp.{call}.compute()",
                root,
                folder,
                f"xr.set_options(use_numbagg=False); xr.open_dataset('1901.nc').tp[:, :2].{call}",
            )
            for call, root in contenders
        ]
        for _ in range(5)
    ]
    for number, name in ((1, "the earlier commit's"), (2, "today's")):
        ratio = statistics.median(each[number][0] / each[0][0] for each in rounds)
        seconds, peak = map(statistics.median, zip(*(each[number] for each in rounds), strict=True))
        work = f"40 files, {name} compact quantiles over a mean"
        report(work, f"{ratio:.1f}×", "at most 3.5×", f"{seconds:.1f} s, {peak:.2f} GB")


def serve_half(connection):
    """Compute half of the work of `threads` whenever asked."""
    lazy = lazy_cdf(10_000)
    while connection.recv():
        lazy.compute(scheduler="synchronous")
        connection.send(True)


def lazy_cdf(n_cells):
    import numpy as np

    import xkcde
    from tests.benchmarks.inputs import daily

    return xkcde.cdf(daily(n_cells).chunk(cell=1000).persist(), np.linspace(0, 40, 100)).data


def threads(*_):
    """Two processes share no lock, so they show what the machine allows."""
    context, connections = multiprocessing.get_context("spawn"), []
    for _ in range(2):
        here, there = context.Pipe()
        context.Process(target=serve_half, args=(there,), daemon=True).start()
        connections.append(here)

    def in_processes():
        for connection in connections:
            connection.send(True)
        for connection in connections:
            connection.recv()

    in_threads = functools.partial(lazy_cdf(20_000).compute, num_workers=2)
    rounds = [[timeit.timeit(f, number=1) for f in (in_processes, in_threads)] for _ in range(10)]
    ratio = statistics.median(processes / threads for processes, threads in rounds[1:])
    report("the speed of two threads, over that of two processes", f"{ratio:.2f}×", "at least 0.9×")
    for connection in connections:
        connection.send(False)


SEPARATE = {"first calls": first_calls, "archive": archive, "threads": threads}


def main(commit, names):
    folder = Path(tempfile.gettempdir()) / f"xkcde-{commit}"  # kept, for its compiled code
    if not folder.exists():
        folder.mkdir()
        archive = subprocess.check_output(["git", "archive", commit, "xkcde"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    roots, names = (str(folder), os.getcwd()), names or [*WORK, *SEPARATE]
    if warm := [name for name in names if name not in SEPARATE]:
        warm_calls(roots, warm)
    for name in (name for name in names if name in SEPARATE):
        with tempfile.TemporaryDirectory() as scratch:
            SEPARATE[name](roots, scratch)


def warm_calls(roots, names):
    context, connections = multiprocessing.get_context("spawn"), []
    for root in roots:
        here, there = context.Pipe()
        context.Process(target=serve, args=(root, there), daemon=True).start()
        connections.append(here)
    for name in names:
        rounds = [[measure(each, WORK[name]) for each in connections] for _ in range(ROUNDS + 1)]
        ratio = statistics.median(new / old for old, new in rounds[1:])  # the first compiles
        old, new = (measure(each, WORK[name], True) / 1e6 for each in connections)
        seconds = min(new for _, new in rounds)
        report(
            name,
            f"{ratio:.2f}×",
            "at most 1.08×",
            f"{seconds:.3f} s; {new:.1f} against {old:.1f} MB",
        )
    for connection in connections:
        connection.send(None)


if __name__ == "__main__":
    describe_machine()
    main(sys.argv[1], sys.argv[2:])
