"""Clusters, huge graphs, and installations that cannot cache."""

import os
import shutil
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import distributed
import psutil
import pytest
import xarray as xr

import xkcde
from tests import real
from tests.studies.scale import lazy_record

pytestmark = pytest.mark.processes


def python(code, cwd=None, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.fixture(scope="module")
def client():
    """Two worker processes on loopback."""
    how = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **how) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_numpys_results(client, grid):
    def work(record):
        fit = record.kcde.fit(group="season")
        return [fit, fit.kcde.cdf([1, 10]), fit.kcde.simulate(100, realizations=3, seed=0)]

    results = client.compute(work(grid.chunk(time=500, lon=1)), sync=True)
    for found, expected in zip(results, work(grid), strict=True):
        xr.testing.assert_identical(found, expected)


def test_killing_a_worker_changes_no_value(client):
    record = xkcde.synthetic.crete(end=1983)

    def totals(record):
        return record.kcde.simulate(1000, realizations=1000, seed=0).max("draw")

    running = client.compute(totals(record.chunk(latitude=1, longitude=1)))
    deadline = time.monotonic() + 120
    while sum(map(len, client.has_what().values())) < 10 and time.monotonic() < deadline:
        time.sleep(0.005)
    victim = next(iter(client.cluster.workers.values()))
    before = victim.pid
    assert not running.done()
    psutil.Process(before).kill()
    xr.testing.assert_identical(running.result(timeout=240), totals(record))


@pytest.mark.parametrize("chunks", [(365, -1, -1), (-1, 20, 20)])
def test_a_large_grid_gets_small_whole_chunks(chunks, never_computing):
    record = lazy_record((30_000, 120, 400), chunks)
    with never_computing():
        values = record.kcde.fit()["wet_values"]
    assert 30e6 < values.nbytes / values.data.npartitions < 70e6
    assert all(len(set(sizes[:-1])) <= 1 for sizes in values.chunks)  # as Zarr needs


def test_importing_loads_nothing_heavy():
    code = """
import sys, xarray
before = set(sys.modules)
import xkcde
heavy = {"numba", "matplotlib", "pint", "scipy.fft", "dask.array"}
print(sorted(heavy & set(sys.modules) - before))
"""
    assert python(code) == "[]"


def test_it_works_where_nothing_is_writable(tmp_path):
    # A file in the place of each cache folder stops any user, root too.
    copy = tmp_path / "xkcde"
    shutil.copytree(Path(xkcde.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for module in copy.rglob("__init__.py"):
        blocked = module.with_name("__pycache__")
        blocked.touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    code = "import xarray, xkcde; print(xarray.DataArray([1, 3]).kcde.cdf(2, bandwidth=1).item())"
    assert python(code, tmp_path, **homes) == "0.5"
    assert not list(tmp_path.rglob("*.nbi"))


# The core is imported without the package above it, which spares the import of xarray.
MOVING_SUM = f"""
import sys, types
sys.modules["xkcde"] = types.ModuleType("xkcde")
sys.modules["xkcde"].__path__ = {xkcde.__path__}
import numpy as np
from xkcde.aggregation.sums import moving_sums
print(moving_sums(np.ones((1, 3)), 2, 0.0)[0, -1])
"""


def test_processes_may_start_together_on_one_empty_cache(tmp_path):
    with ThreadPoolExecutor() as pool:
        started = [pool.submit(python, MOVING_SUM, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    assert [each.result() for each in started] == ["2.0", "2.0"]


@pytest.mark.parametrize("ending", ["nbc", "nbi"])
def test_a_truncated_cache_is_filled_again(tmp_path, ending):
    python(MOVING_SUM, NUMBA_CACHE_DIR=str(tmp_path))
    (path,) = tmp_path.rglob(f"*.{ending}")
    size = path.stat().st_size
    os.truncate(path, size // 2)
    for _ in range(2):
        assert python(MOVING_SUM, NUMBA_CACHE_DIR=str(tmp_path)) == "2.0"
    assert path.stat().st_size > 0.9 * size


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_cache_that_cannot_be_written_stops_no_call(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))"
    assert python(limit + MOVING_SUM, NUMBA_CACHE_DIR=str(tmp_path)) == "2.0"
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_copy_of_a_cache_spares_compiling(tmp_path):
    """The manual advises this for an image whose own cache is read-only."""
    python(MOVING_SUM, NUMBA_CACHE_DIR=str(tmp_path / "built"))
    shutil.copytree(tmp_path / "built", tmp_path / "copy")
    hits = "print(sum(moving_sums._dispatcher.stats.cache_hits.values()))"
    assert python(MOVING_SUM + hits, NUMBA_CACHE_DIR=str(tmp_path / "copy")).endswith("1")


def test_it_works_where_numba_rejects_the_unofficial_option(tmp_path):
    code = """
import numba.core.cpu, xarray, xkcde
del numba.core.options.DefaultOptions._nrt, numba.core.cpu._options_mixin._nrt
one = xarray.DataArray([1, 3]).kcde.cdf(2, bandwidth=1).item()
print(one, xkcde.common.compiler._accepts_nrt())
"""
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path)) == "0.5 False"


def test_it_works_without_the_compiler():
    code = """
import xkcde
record = xkcde.synthetic.crete(end=1979)[:, 0, 0]
print(record.kcde.totals("day").kcde.cdf(1).item())
"""
    expected = xkcde.synthetic.crete(end=1979)[:, 0, 0].kcde.cdf(1).item()
    assert float(python(code, NUMBA_DISABLE_JIT="1")) == pytest.approx(expected, rel=1e-4)


def test_a_warning_from_a_worker_reaches_the_client(client, series):
    series[5] = -9999
    lazy = series.chunk()
    in_metres = series.where(series < 0, series / 1000).assign_attrs(units="m").chunk()
    for result in (lazy.kcde.totals("month"), lazy.kcde.fit(), series[6:].kcde.cdf(in_metres)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            client.compute(result, sync=True)
            deadline = time.monotonic() + 10  # it comes as an event, after the result
            while (
                not any("-9999" in str(w.message) for w in caught) and time.monotonic() < deadline
            ):
                time.sleep(0.01)
        assert [w.category for w in caught if "-9999" in str(w.message)] == [xkcde.DataWarning]


@pytest.mark.filterwarnings("ignore:.*Zarr")
@pytest.mark.parametrize("on_cluster", [False, True])
@pytest.mark.parametrize("name", ["era5_newcds_hourly", "chirps"])
def test_the_main_job_on_real_records(name, on_cluster, client, tmp_path):
    def answers(fit, daily):
        return [
            fit.kcde.cdf([1, 10]),
            fit.kcde.sf(daily, include_dry=True),
            fit.kcde.quantile([0.5, 0.99]),
            fit.kcde.simulate(
                daily.time[:200], realizations=3, dependence=None, include_dry=True, seed=0
            ),
        ]

    daily = real.record(name).kcde.totals("day")
    expected = answers(daily.kcde.fit(), daily)
    with (
        dask.config.set(scheduler=client if on_cluster else "threads"),
        xr.open_dataset(real.paths(name)[0]) as opened,
    ):
        record = real.variable(opened)
        daily = record.chunk(dict(zip(record.dims, (1000, 4, 5), strict=True))).kcde.totals("day")
        daily.kcde.fit().to_zarr(tmp_path / "fit.zarr")
        found = answers(xr.open_zarr(tmp_path / "fit.zarr"), daily)
        assert all(each.chunks for each in found)
        for lazy, in_memory in zip(found, expected, strict=True):
            xr.testing.assert_equal(lazy.compute(), in_memory)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_compiling_is_announced_once_and_only_on_a_terminal(tmp_path):
    import pty

    code = MOVING_SUM.replace("print", "") + "moving_sums(np.ones((1, 3), 'f'), 2, 0.0)"

    def said_on_terminal(cache):
        reader, writer = pty.openpty()
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        subprocess.run([sys.executable, "-c", code], env=environment, stderr=writer, check=True)
        os.write(writer, b"end")
        return os.read(reader, 4096).decode()

    assert said_on_terminal("a").count("xkcde is compiling") == 1
    assert said_on_terminal("a") == "end"
    redirected = f"import sys; sys.stderr = sys.stdout{code}"
    assert python(redirected, NUMBA_CACHE_DIR=str(tmp_path / "b")) == ""


def test_compiling_ahead_leaves_nothing_for_later():
    code = """
import gc
from xkcde.cli.commands import main
main(["compile"])
from xkcde.common.compiler import _Deferred
called = [each for each in gc.get_objects() if type(each) is _Deferred]
print(len(called), {len(each._dispatcher.signatures) for each in called})
"""
    count, signatures = python(code).splitlines()[-1].split(" ", 1)
    assert int(count) > 40
    assert signatures == "{1}"
