"""What each hand-written function or table saves: python -m tests.benchmarks.shortcuts [NAME...]

One stays only while it saves a tenth of some public call. Each is swapped for its plain form in a
process of its own, before anything is compiled.
"""

import math
import multiprocessing
import os
import statistics
import sys
import tempfile
import time

import numpy as np

import xkcde
from tests.benchmarks.inputs import daily, monthly
from tests.benchmarks.timing import describe_machine, report
from xkcde.common import numerics
from xkcde.common.numerics import lower_quantile, normal_cdf
from xkcde.estimator import bgk


def exp_each(values):
    for i in range(len(values)):
        values[i] = math.exp(values[i])


def log_each(values):
    for i in range(len(values)):
        values[i] = max(np.log(values[i]), -709)


def untabulated_quantile(p):
    return math.copysign(lower_quantile(max(min(p, 1 - p), 1e-300)), p - 0.5)


SPI, DRAWS = "months.kcde.spi(3)", "fit.kcde.simulate(50_000, dependence='record', seed=0)"
SHORTCUTS = {
    "exp": (numerics.exponentiate, exp_each, "months.kcde.fit(transform='power')"),
    "log": (numerics.take_logs, log_each, SPI),
    "cube root": (
        numerics.cube_root,
        lambda amount: np.cbrt(amount),
        "days.kcde.fit(group='month', smooth_groups=True)",
    ),
    "exp in the BGK rule": (bgk._decay, lambda x: math.exp(-x), "months.kcde.bandwidth()"),
    "table of the normal quantile": (numerics.normal_quantile, untabulated_quantile, DRAWS),
    "table of the normal CDF": (numerics.rough_normal_cdf, lambda z: normal_cdf(z), DRAWS),
}


def serve(name, connection):
    if name:
        shortcut, plain, _ = SHORTCUTS[name]
        shortcut.__code__ = plain.__code__
        vars(sys.modules[shortcut.__module__]).update(math=math, np=np)
    days = daily(300)
    names = {"days": days, "months": monthly(), "fit": xkcde.fit(days[:, :60], keep_record=True)}
    while code := connection.recv():
        start = time.perf_counter()
        eval(code, names)
        connection.send(time.perf_counter() - start)


def started(name):
    context = multiprocessing.get_context("spawn")
    here, there = context.Pipe()
    context.Process(target=serve, args=(name, there), daemon=True).start()
    return here


def seconds(connection, code):
    connection.send(code)
    return connection.recv()


if __name__ == "__main__":
    describe_machine()
    with_all = started("")
    for name in sys.argv[1:] or SHORTCUTS:
        code = SHORTCUTS[name][-1]
        with tempfile.TemporaryDirectory() as cache:
            os.environ["NUMBA_CACHE_DIR"] = cache
            without = started(name)
            ratios = [seconds(with_all, code) / seconds(without, code) for _ in range(10)]
            without.send("")
        report(name, f"{1 - statistics.median(ratios[1:]):.0%}", "at least 10%", code)
    with_all.send("")
