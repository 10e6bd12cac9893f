"""The examples, and the Python in the README and the manual, run as written."""

import glob
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import xkcde
from examples import quickstart
from tests import real
from xkcde.cli import commands

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = [
    p
    for p in [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/[!_]*/*.md")),
        *sorted(ROOT.glob("docs/*.md")),
    ]
    if BLOCK.search(p.read_text("utf-8"))
]


def example(name, *arguments, output):
    command = [sys.executable, ROOT / "examples" / name, *arguments, "--output", output]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"MPLBACKEND": "agg"}
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A folder with the synthetic files that the pages open."""
    folder = tmp_path_factory.mktemp("files")
    gauges = xkcde.synthetic.crete(start=2015)[:, 0, :2].to_pandas()
    gauges.rename_axis("date").add_prefix("gauge").to_csv(folder / "gauges.csv")
    (folder / "era5").mkdir()
    hours = xkcde.synthetic.crete("hour", start=2010)[:, 2:4, 5:8]
    for year, part in hours.groupby("valid_time.year"):
        part.to_netcdf(folder / "era5" / f"{year}.nc")
    return folder


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_on_each_page_runs(page, files, tmp_path, monkeypatch):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    for _ in range(2):  # no file may be left open
        exec("\n".join(BLOCK.findall(page.read_text("utf-8"))), names)
    assert "xkcde" in names


@pytest.mark.parametrize("page", ["README.md", "docs/command.md"])
def test_the_commands_on_each_page_run(page, files, tmp_path, monkeypatch):
    shutil.copytree(files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)
    lines = re.findall(r"^(?:\.venv/bin/)?xkcde (.*)", "".join(blocks), re.M)
    assert lines
    for line in lines:
        words = [each for word in line.split() for each in sorted(glob.glob(word)) or [word]]
        assert commands.main(words) == 0, line


@pytest.mark.processes
def test_quickstart_on_the_stand_in(tmp_path):
    assert "synthetic" in example("quickstart.py", output=tmp_path)
    assert xr.load_dataarray(tmp_path / "simulated.nc").shape == (10, 182, 5, 13)


def test_quickstart_on_each_kind_of_real_file(tmp_path, monkeypatch, capsys):
    kinds = "chirps era5_newcds_12utc era5_grib era5land_newcds cesm table_miami balance wrf"
    for path in (real.paths(kind)[0] for kind in kinds.split()):
        units = ["--units", "inch" if "miami" in path.name else "mm"] * (path.suffix == ".csv")
        arguments = ["quickstart", str(path), *units, "--output", str(tmp_path)]
        monkeypatch.setattr(sys, "argv", arguments)
        if "12utc" in path.name:
            with pytest.raises(SystemExit, match="Refused.*only at 12 UTC"):
                quickstart.main()
            continue
        if "balance" in path.name:  # a water balance is no precipitation
            monkeypatch.setattr(sys, "argv", [*arguments[:2], "balance", *arguments[2:]])
            with pytest.raises(SystemExit, match="many values are negative"):
                quickstart.main()
            continue
        quickstart.main()
        printed, warned = capsys.readouterr()
        assert not warned, path.name
        mean, period = re.search(r"([\d.]+) mm in a period of (\w+)", printed).groups()
        assert 0.5 < float(mean) * {"1h": 24, "day": 1, "month": 1 / 30}[period] < 10, path.name
        assert "[1. 1. 1.]" not in printed, path.name
        assert "chirps" not in path.name or "[0.007992 0.563289 0.985761]" in printed


@pytest.mark.processes
def test_the_synthetic_study(tmp_path):
    assert "bitriangular" in example("synthetic_study.py", "--samples", "5", output=tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.pdf"))) == 6


@pytest.mark.processes
def test_the_study_of_crete(tmp_path):
    assert "SYNTHETIC" in example("crete.py", output=tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.pdf"))) == 6


@pytest.mark.processes
def test_the_study_on_a_real_download(tmp_path):
    printed = example("crete.py", *real.paths("era5_newcds_hourly"), output=tmp_path)
    assert "your ERA5 download" in printed
    assert "synthetic" not in printed.lower()


@pytest.mark.processes
def test_the_readmes_figure(tmp_path):
    files = *real.paths("network_colorado"), "--divisions", *real.paths("nclimdiv")
    example("design_rainfall.py", *files, output=tmp_path / "map.png")
    assert (tmp_path / "map.png").stat().st_size > 30_000
