"""The command gives what the functions give, and never leaves a wrong or partial file."""

import functools
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import distributed
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xkcde
from tests import real
from tests.helpers import FIXTURES
from xkcde.cli import commands, files
from xkcde.cli.figures import figure_of
from xkcde.cli.flags import in_flags

COMMAND = [sys.executable, "-m", "xkcde"]
CALLS = {
    "totals --period month --min-coverage 0.9": lambda x: x.totals("month", min_coverage=0.9),
    "fit --group season --threshold '1 mm'": lambda x: x.fit(group="season", threshold="1 mm"),
    "fit --scale 3 --smooth-groups": lambda x: x.fit_spi(3, smooth_groups=True),
    "cdf --amount 1,10.5 --include-dry": lambda x: x.cdf([1, 10.5], include_dry=True),
    "sf --amount '20 mm' --season 6,7 --confidence 0.9": lambda x: x.sf(
        "20 mm", season=[6, 7], confidence=0.9
    ),
    "quantile --q 0.9 --totals month": lambda x: x.totals("month").kcde.quantile(0.9),
    "return-level --years 10,100 --duration 1D,3D --tail pareto": lambda x: x.return_level(
        [10, 100], duration=["1D", "3D"], tail="pareto"
    ),
    "return-period --amount 90 --tail pareto": lambda x: x.return_period(90, tail="pareto"),
    "spi --scale 3,12 --calibration 2000,2010": lambda x: x.spi([3, 12], calibration=(2000, 2010)),
    "spei --scale 3 --pet pet.nc": lambda x: x.spei(3, pet=xr.load_dataarray("pet.nc")),
    "simulate --size 5 --realizations 2 --seed 1": lambda x: x.simulate(5, realizations=2, seed=1),
    "simulate --size 2030,2030 --include-dry --seed 1": lambda x: x.simulate(
        pd.date_range("2030", "2030-12-31"), include_dry=True, seed=1
    ),
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a line in a folder that holds a synthetic `rain.nc`. Return its status and its words."""
    monkeypatch.chdir(tmp_path)
    xkcde.synthetic.crete(start=2008)[:, :2, :3].to_netcdf("rain.nc")

    def run_line(line):
        status = commands.main(shlex.split(line))
        plt.close("all")
        return status, *capsys.readouterr()

    return run_line


@pytest.mark.parametrize("line", CALLS)
@pytest.mark.parametrize("prefix", ["era5_daily_ntoum", "table_hong_kong"])
def test_each_verb_gives_what_its_function_gives(run, line, prefix):
    (path,) = real.paths(prefix)
    is_table = path.suffix == ".csv"
    record = xkcde.read_gauges(path, units="mm") if is_table else real.record(prefix)
    months = pd.date_range("1884", "2023", freq="MS")
    xr.DataArray(
        60 + 3.0 * months.month, {"time": months}, name="pet", attrs={"units": "mm"}
    ).to_netcdf("pet.nc")
    full = f"{line} {path} {'--units mm' if is_table else ''} -o out.nc"
    assert run(full) == (0, "", "")
    expected, found = CALLS[line](record.kcde), xr.load_dataset("out.nc", decode_timedelta=False)
    assert found.attrs["history"].endswith(shlex.join(["xkcde", *shlex.split(full)]))
    for name, variable in (
        expected if isinstance(expected, xr.Dataset) else {expected.name: expected}
    ).items():
        assert variable.notnull().any()
        assert found[name].dims == variable.dims
        assert_allclose(found[name], variable, rtol=1e-12)


@pytest.mark.parametrize("flags", ["", "--duration 3D,1D", "--confidence 0.9"])
def test_each_printed_number_stands_under_its_own_labels(run, flags):
    """pandas 2 mixes up the labels in `unstack(sort=False)`, unless they are in order."""
    table = xr.load_dataarray("rain.nc")[:, 0].to_pandas()
    table.set_axis(["Zell", "Aue", "Mara"], axis=1).to_csv("table.csv")
    line = f"return-level table.csv --units mm --years 100,2,10 {flags}"
    assert run(f"{line} -o out.nc")[0] == 0
    levels = xr.load_dataarray("out.nc", decode_timedelta=False)
    _, (across, *columns), names, *rows = map(str.split, run(line)[1].splitlines())
    levels = levels.assign_coords(return_period=[f"{each:.1f}" for each in levels.return_period])
    labels = {}
    for row in rows:  # a label that repeats is left blank
        own, numbers = row[: -len(columns)], row[-len(columns) :]
        labels |= dict(zip(names[-len(own) :], own, strict=True))
        assert_allclose(np.array(numbers, float), levels.sel(labels | {across: columns}), 1e-4)
    assert len(rows) * len(columns) == levels.size


def test_flags_are_the_pinned_ones():
    lines = [
        " ".join(
            [name, *(flag for each in command.params for flag in each.opts + each.secondary_opts)]
        )
        for name, command in sorted(commands.group.commands.items())
    ]
    assert lines == (FIXTURES / "flags.txt").read_text().splitlines()


def test_many_files_a_calibration_and_three_new_months(run):
    rain = xr.load_dataarray("rain.nc")
    for year, part in rain.groupby("time.year"):
        part.to_netcdf(f"{year}.nc")
    rain.sel(time=slice("2019-10", None)).to_dataset().to_zarr("new.zarr")
    years = " ".join(f"{year}.nc" for year in range(2019, 2007, -1))
    assert run(f"fit {years} --scale 3 -o calibration.zarr")[0] == 0
    assert "A calibration of the SPI at scale 3" in run("info calibration.zarr")[1]
    assert run("spi calibration.zarr new.zarr -o now.csv -o now.png")[0] == 0
    table = pd.read_csv("now.csv")
    assert list(table) == ["time", "latitude", "longitude", "spi", "units"]
    assert_allclose(table["spi"][-6:], rain.kcde.spi(3)[-1].values.ravel())


def test_pet_and_a_covariate_may_be_variables_columns_or_tables(run):
    rain = xr.load_dataarray("rain.nc")[:, 0, 0].drop_vars(["latitude", "longitude"]).astype(float)
    pet = (rain.time.dt.month / 3).drop_attrs().assign_attrs(units="mm")
    both = xr.Dataset({"rain": rain, "eto": pet})
    both.to_netcdf("both.nc")
    both.to_dataframe().to_csv("both.csv")
    for given in (
        "both.nc --pet eto",
        "both.nc --pet both.nc:eto",
        "both.csv --units mm --columns rain --pet eto",
    ):
        assert run(f"spei {given} --scale 3 -o spei.nc --overwrite")[0] == 0
        assert_allclose(
            xr.load_dataarray("spei.nc").squeeze(), rain.kcde.spei(3, pet=pet), atol=1e-6
        )
    warming = xr.DataArray([n**2 / 100 for n in range(12)], {"year": range(2008, 2020)}, name="K")
    warming.to_series().to_csv("warming.csv")
    printed = run("quantile both.nc --q 0.9 --covariate warming.csv --at 1")[1]
    assert float(printed.split()[-1]) == pytest.approx(
        rain.kcde.quantile(0.9, covariate=warming, at=1).item(), rel=1e-4
    )


@pytest.mark.parametrize(
    ("prefix", "words"),
    [
        ("era5land_grib", "ERA5-Land's total since 00 UTC|1 hour; each stamp ends|154"),
        ("cesm", "time bounds|noleap|1600-02-01"),
        ("era5_newcds_12utc", "only at 12 UTC|--source amount"),
    ],
)
def test_info(run, prefix, words):
    status, printed, warned = run(f"info {real.paths(prefix)[0]}")
    assert status == 0
    assert all(each in printed + warned for each in words.split("|"))


@pytest.mark.parametrize(
    "line",
    [
        "return-level rain.nc --years 2,10 --tail pareto --confidence 0.9",
        "return-level table.csv --units mm --years 2,10 --duration 1D,2D --confidence 0.9",
        "sf table.csv --units mm --amount 5 --confidence 0.9",
        "spi table.csv --units mm --scale 3,6",
        "totals table.csv --units mm --period month",
    ],
)
def test_figures_and_tables(run, line):
    table = xr.load_dataarray("rain.nc")[:, 0, :2].to_pandas()
    table.set_axis(["=cmd()", "$A_1$"], axis=1).to_csv("table.csv")
    assert run(f"{line} -o out.png -o out.pdf -o out.csv") == (0, "", "")
    assert plt.imread("out.png").std() > 0.05
    if "table" in line:
        assert set(pd.read_csv("out.csv")["station"]) == {"'=cmd()", "$A_1$"}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (
            "return-level rain.nc --years 10 --neighbours 3 --tail none -o a.nc",
            "Leave out --tail none",
        ),
        ("return-level rain.nc --yaers 10", "--years"),
        ("return-level rain.nc", "--years is needed"),
        ("quantile rain.nc --q 0.5 --stamp end", "goes with --totals"),
        ("quantile rain.nc --q 0.5 --dayfirst", "--dayfirst is for tables"),
        ("quantile rain.nc rain.nc --q 0.5", "not overlap"),
        ("quantile absent.nc --q 0.5", "does not exist"),
        ("totals rain.nc --period day", "too many to print"),
        ("simulate rain.nc --size 1000000000000 -o a.csv", "up to 10,000,000 rows"),
        ("totals rain.nc --period day -o rain.nc --overwrite", "would replace the input"),
        ("totals rain.nc --period day -o link.nc --overwrite", "would replace the input"),
        ("totals rain.nc --period day -o a.nc -o old.csv", "Pass --overwrite"),
        ("totals rain.nc --period day -o a.xlsx", "unknown ending"),
        ("totals old.csv --period day", "--units mm"),
        ("fit rain.nc -o a.nc -o old.csv --overwrite", "no table or figure"),
    ],
)
def test_a_refusal_is_one_line_and_changes_no_file(run, line, words):
    Path("old.csv").write_text("kept")
    os.link("rain.nc", "link.nc")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, printed, said = run(line)
    assert (status > 0, printed, said.count("\n")) == (True, "", 1)
    assert words in said
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("advice", "typed"),
    [
        ("Pass units='0.1 mm', missing=[-1, 999.9].", "Pass --units '0.1 mm', --missing -1,999.9."),
        ("dayfirst=True or dayfirst=False", "--dayfirst or --no-dayfirst"),
        ("with .kcde.totals('day', source='running')", "with --totals day --source running"),
        ("Name it with time=, or .isel(time=0).", "Name it with --time, or .isel(time=0)."),
    ],
)
def test_advice_can_be_typed(advice, typed):
    assert in_flags(advice, ["units", "missing", "dayfirst", "time"]) == typed


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
def test_a_file_that_was_cut_short_is_refused(run, form):
    xr.load_dataarray("rain.nc").to_netcdf("download", format=form, engine="netcdf4")
    assert run("quantile download --q 0.9")[:2] == run("quantile rain.nc --q 0.9")[:2]
    Path("cut.nc").write_bytes(Path("download").read_bytes()[:-20_000])
    status, printed, said = run("quantile cut.nc --q 0.9")
    assert (status, printed, "cut.nc" in said) == (1, "", True)


def test_a_map_shows_the_last_date_that_has_values():
    index = xkcde.synthetic.crete(start=2000).kcde.spi(3)
    figure = figure_of(index.where(index.time < np.datetime64("2019-07")), lambda each: each)
    assert "2019-06" in figure.axes[0].get_title()


def test_stations_are_drawn_where_they_stand():
    grid = xkcde.synthetic.crete(start=2010)[:, :2, :3].kcde.quantile(0.9)
    stations = grid.stack(station=["latitude", "longitude"]).reset_index("station")
    (points,) = figure_of(stations, lambda each: each).axes[0].collections
    assert_allclose(points.get_offsets(), np.transpose([stations.longitude, stations.latitude]))
    assert_allclose(points.get_array(), stations)


def test_help_and_a_mistyped_flag_compile_nothing():
    code = """
import sys
from xkcde.cli.commands import main
assert [main([]), main(["spi", "--help"]), main(["spi", "--scael"])] == [0, 0, 2]
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_what_is_large_streams(run, monkeypatch):
    for module in (commands, files):
        monkeypatch.setattr(module, "IN_MEMORY_BYTES", 0)
    assert run("quantile rain.nc --q 0.5,0.9 -o a.zarr -o a.nc -o a.csv -o a.png") == (0, "", "")
    expected = xr.load_dataarray("rain.nc").kcde.quantile([0.5, 0.9])
    for found in (xr.open_zarr("a.zarr"), xr.load_dataset("a.nc")):
        assert_allclose(found["precipitation"], expected)


@pytest.mark.processes
def test_clusters_on_loopback(run):
    expected = xr.load_dataarray("rain.nc").kcde.quantile(0.9)
    how = {"n_workers": 1, "processes": False, "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **how) as cluster:
        for flags in ("--workers=1", f"--scheduler={cluster.scheduler_address}"):
            line = ["quantile", "rain.nc", "--q=0.9", "-o", "a.nc", "--overwrite", flags]
            done = subprocess.run([*COMMAND, *line], capture_output=True, text=True)
            assert (done.returncode, done.stderr) == (0, "")
            assert_allclose(xr.load_dataarray("a.nc"), expected)


@pytest.mark.processes
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_command_that_is_stopped_leaves_nothing(run, stop):
    line = ["simulate", "rain.nc", "--size=100000", "--realizations=2000", "-o", "a.zarr"]
    heeds_ctrl_c = functools.partial(signal.signal, signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(
        [*COMMAND, *line], stderr=subprocess.PIPE, text=True, preexec_fn=heeds_ctrl_c
    ) as process:
        while process.poll() is None and not list(
            Path().glob(".xkcde-*/a.zarr/precipitation/[c0]*")
        ):
            time.sleep(0.02)
        process.send_signal(stop)
        assert process.communicate()[1].strip() == "Stopped, and nothing was written."
    assert process.returncode == 130
    assert os.listdir() == ["rain.nc"]
