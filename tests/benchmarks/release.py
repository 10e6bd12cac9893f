"""Time and memory beside an earlier commit: python -m tests.benchmarks.release COMMIT [WORK...]

Each version runs in a process of its own, and the two take turns.
"""

import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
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
    "interval of a fit": "by_month.kcde.sf(amounts, confidence=0.9)",
    "smooth_groups": "some.kcde.fit(group='month', smooth_groups=True)",
    "dayofyear": "crete.kcde.sf(10, group='dayofyear')",
    "covariate": "some.kcde.quantile(0.9, covariate=some.time.dt.year, at=1990)",
    "compact": "daily.chunk(time=365).kcde.quantile(levels, compact=True).compute()",
    "simulate": "winter.kcde.simulate(182, realizations=1000, seed=0)",
    "dependence": "by_month.kcde.simulate(crete.time, realizations=5, dependence='record', seed=0)",
    "return level": "daily.kcde.return_level(100, tail='pareto')",
    "durations": "some.kcde.return_level(50, duration=['1D', '5D'], tail='pareto', confidence=0.9)",
    "each day's rarity": "some.kcde.return_period(tail='pareto', duration='3D')",
    "normal scores": "some.kcde.normal_scores()",
    "spi": "monthly.kcde.spi(3)",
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


def main(commit, names):
    folder = Path(tempfile.gettempdir()) / f"xkcde-{commit}"  # kept, for its compiled code
    if not folder.exists():
        folder.mkdir()
        archive = subprocess.check_output(["git", "archive", commit, "xkcde"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    context, connections = multiprocessing.get_context("spawn"), []
    for root in (str(folder), os.getcwd()):
        here, there = context.Pipe()
        context.Process(target=serve, args=(root, there), daemon=True).start()
        connections.append(here)
    for name in names or WORK:
        rounds = [[measure(each, WORK[name]) for each in connections] for _ in range(ROUNDS + 1)]
        ratio = statistics.median(new / old for old, new in rounds[1:])  # the first compiles
        old, new = (measure(each, WORK[name], True) / 1e6 for each in connections)
        seconds = min(new for _, new in rounds)
        report(
            name,
            f"{ratio:.2f}×",
            "at most 1.05×",
            f"{seconds:.3f} s; {new:.1f} against {old:.1f} MB",
        )
    for connection in connections:
        connection.send(None)


if __name__ == "__main__":
    describe_machine()
    main(sys.argv[1], sys.argv[2:])
