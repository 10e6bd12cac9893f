"""The real records, read in place from the folder that XKCDE_TEST_DATA names."""

import functools
import os
import warnings
from pathlib import Path

import pytest
import xarray as xr

import xkcde

DAILY = [
    "chirps_daily",
    "era5_daily_piave",
    "era5_daily_ntoum",
    "era5_daily_point",
    "era5_daily_flux",
    "ahccd_stations",
    "cmip5_canesm2",
]


def paths(prefix):
    folder = os.environ.get("XKCDE_TEST_DATA")
    found = sorted(Path(folder).glob(f"{prefix}*")) if folder else []
    if not found:
        pytest.skip(f"needs the real record {prefix}* in the folder that XKCDE_TEST_DATA names")
    return found


def variable(dataset):
    names = ("tp", "pr", "precip", "PRECL", "tprate", "RAINNC_present", "climdiv_prcp_inches")
    return next(dataset[name] for name in names if name in dataset)


def record(prefix):
    return _read(paths(prefix)[0]).copy()


@functools.cache
def _read(path):
    if path.suffix == ".csv":
        return xkcde.read_gauges(path, units="mm/day").squeeze("station", drop=True).rename("pr")
    found = variable(_open(path))
    if path.name.startswith("cmip5"):  # its Amos is a copy of Vancouver
        return found.drop_sel(location="Amos")
    return found


def dataset(prefix):
    return _open(paths(prefix)[0]).copy()


@functools.cache
def _open(path):
    if path.suffix != ".grib":
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            return xr.load_dataset(path)
    pytest.importorskip("cfgrib")
    name = "tprate" if path.name.startswith("seasonal") else "tp"
    only_rain = {"indexpath": "", "filter_by_keys": {"shortName": name}}
    return xr.load_dataset(path, backend_kwargs=only_rain, decode_timedelta=True)


def by_cell(array, dim="time"):
    """Return the values as (cell, step)."""
    return array.transpose(..., dim).values.reshape(-1, array.sizes[dim])
