"""What is lost without each constant of the tail: python -m tests.benchmarks.tails [PART...]

Each is replaced in turn by the value that switches it off.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import warnings
from unittest import mock

import numpy as np
import pandas as pd

from tests import real
from tests.benchmarks import timing
from tests.studies import extremes, networks
from xkcde.estimator import pareto
from xkcde.extremes import frequencies, pooling
from xkcde.extremes.plots import depth_duration

NEVER = 1e9


def no_allowance(cells):
    return np.zeros(cells.shape)


def unlimited(own, typical, count, n_borrowed):
    return own + (typical - own) * n_borrowed / (count + n_borrowed)


SWITCHES = {
    "nothing": [],
    "at most 8 excesses a year": [(pareto, "_EXCESSES_A_YEAR", NEVER)],
    "at most a fifth of the storms": [(pareto, "_LARGEST_FRACTION", 1)],
    "the prior shape of 0.09": [(pareto, "_DAILY_SHAPE", 1e-6)],
    "its fall with the duration": [(pareto, "_SHAPE_PER_LOG_DAY", 0)],
    "the prior's weight": [(pareto, "_PRIOR_COUNT", 1e-6)],
    "the allowance": [(each, "allowance", no_allowance) for each in (frequencies, pooling)],
    "the limit on what neighbours count": [(pooling, "_FROM_NEIGHBOURS", NEVER)],
    "the limit on how far they move a scale": [(pooling, "pooled_log", unlimited)],
}
CASES = [(name, days, 10) for name in ("ireland", "korea", "colorado") for days in ("1D", "3D")]
CASES += [(name, "10D", 10) for name in ("ireland", "korea", "colorado")]


@contextlib.contextmanager
def switched(changes):
    with contextlib.ExitStack() as stack:
        for module, name, value in changes:
            stack.enter_context(mock.patch.object(module, name, value))
        yield


def levels():
    """Print errors over those with every constant, and how often the 10-year level is passed."""
    rows = {}
    for name, duration, n_years in CASES:
        network = networks.Network(name, duration)
        for split, (seen, halves) in enumerate(networks.splits_of(network, n_years, 12, 20)):
            record = network.of_years(seen)
            for switch, changes in SWITCHES.items():
                for way, neighbours in (("alone", None), ("pooled", 30)):
                    with switched(changes):
                        found = network.levels(record, neighbours=neighbours).values
                    scores = networks.judge(network, found, seen, halves)
                    rows[switch, way, duration == "10D", name, duration, split] = scores
    means = pd.DataFrame(rows).T.groupby(level=[0, 1, 2], sort=False).mean().unstack([1, 2])
    errors = means["squared error"] / means["squared error"].loc["nothing"]
    print(f"Squared error, by whether it is of 10 days\n{errors}\n{means['10-year level passed']}")


def groups():
    """Print the 100-year day of twelve months together, over that of one fit."""
    for label, count in (("as it is", pareto._FROM_GROUPS), ("none", 1e-6), ("all", NEVER)):
        with switched([(pareto, "_FROM_GROUPS", count)]):
            names = ["chirps_daily", "era5_daily_piave", "gauges_long", "gauges_trentino"]
            ratios = np.concatenate([extremes.months_over_year(name) for name in names])
        print(f"Borrowing from other groups, {label}: {np.quantile(ratios, [0.1, 0.5, 0.9])}")


def hours():
    """Print the 100-year hour from all wet hours, over that from storms."""
    for switch in ("nothing", "at most 8 excesses a year"):
        with switched(SWITCHES[switch]):
            fit = real.record("network_franconia").kcde.fit(tail="pareto")
            ratios = fit.kcde.return_level(100) / fit.kcde.return_level(100, basis="annual")
        print(f"Without {switch}: {ratios.median().item():.2f}")


COVERAGE = """
from tests.studies import extremes
from xkcde.estimator import pareto
{change}
for name, n_years in [("gamma", 30), ("lognormal", 30), ("Weibull", 300)]:
    found = extremes.from_days(extremes.DAILY_MODELS[name], 0, 200, n_years)
    print(name, n_years, found["coverage"], end="; ")
"""


def intervals():
    """Print coverages. These constants are compiled, so each change needs an empty cache."""
    for change in ("", "pareto._SHAPE_SD = 0.05", "pareto._SHAPE_DRIFT = 0.0"):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", COVERAGE.format(change=change)]
            found = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
        print(f"{change or 'as it is'}: {found.decode()}")


MAXIMA = """
import numpy as np, xarray as xr, xkcde
from scipy import stats
from xkcde.estimator import pareto
{change}
model = stats.genextreme(-0.1, 40, 12)
maxima = xr.DataArray(model.rvs((15, 2000), 0), {{"year": range(2001, 2016)}}, ("year", "cell"))
errors = np.log(maxima.kcde.return_level(100, tail="pareto") / model.isf(0.01))
print(f"{{float((errors**2).mean()) ** 0.5:.3f}}")
"""


SPOILT = {
    "capped at 15 mm": (lambda days: days.clip(max=15), (pooling, "SHAPE_LIMITS", [NEVER])),
    "cut to one year": (
        lambda days: days.where(days["time"].dt.year == 2001),
        (pooling, "_LEAST_YEARS", 0),
    ),
}


def error_beside_spoilt(spoil, changes):
    """Return the squared error of the sound gauges' pooled levels, if every other is spoilt."""
    errors = []
    for name in ("ireland", "korea", "colorado"):
        network = networks.Network(name)
        for seen, halves in networks.splits_of(network, 10, 12, 20):
            record = network.of_years(seen)
            is_sound = record["station"].isin(record["station"][::2])
            with switched(changes):
                found = network.levels(record.where(is_sound, spoil(record)), neighbours=30)
            scores = networks.judge(network, found.where(is_sound).values, seen, halves)
            errors.append(scores["squared error"])
    return np.mean(errors)


def guards():
    """Print what the limits for tiny, short and faulty samples are worth."""
    for change in ("", "pareto._LEAST_EXCESSES = 2"):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", MAXIMA.format(change=change)]
            found = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
        print(f"Log error from 15 maxima, {change or 'as it is'}: {found.decode()}", end="")

    for label, (spoil, switch) in SPOILT.items():
        guarded, unguarded = (error_beside_spoilt(spoil, changes) for changes in ([], [switch]))
        print(f"Every other gauge {label}, error without the guard: {unguarded / guarded:.2f}")

    record = real.record("network_korea")
    some, days = record.isel(station=slice(20)), [f"{n}D" for n in range(1, 11)]

    def periods(most):
        with switched([(frequencies, "_MOST_A_YEAR", most)]):
            some.kcde.return_period(duration=days, tail="pareto")

    most = depth_duration._MOST_A_YEAR
    rare, every = timing.race(lambda: periods(most), lambda: periods(NEVER), rounds=1)
    timing.report("ten durations, comparing all storms over only rare ones", f"{every / rare:.1f}×")


def cost():
    """Print what durations cost, on Korea's gauges."""
    timing.describe_machine()
    record, days = real.record("network_korea"), [f"{n}D" for n in range(1, 11)]
    fit, some = record.kcde.fit(tail="pareto"), record.isel(station=slice(20))
    one, ten = timing.race(
        lambda: fit.kcde.return_level(100, duration="1D"),
        lambda: fit.kcde.return_level(100, duration="10D"),
    )
    timing.report("a 10-day level over a 1-day one", f"{ten / one:.1f}×")
    one, ten = timing.race(
        lambda: some.kcde.return_period(duration=days[:1], tail="pareto"),
        lambda: some.kcde.return_period(duration=days, tail="pareto"),
    )
    timing.report("a record's return periods, for ten durations over one", f"{ten / one:.1f}×")


if __name__ == "__main__":
    pd.set_option("display.precision", 2, "display.width", 160, "display.max_columns", None)
    warnings.simplefilter("ignore")
    # The compiled code must be made before any constant is changed.
    networks.stepped_grid(0, 5, 2)[0].kcde.return_level(9, tail="pareto", neighbours=1)
    parts = {each.__name__: each for each in (levels, hours, groups, intervals, guards, cost)}
    for part in sys.argv[1:] or parts:
        parts[part]()
