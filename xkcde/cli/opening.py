"""Opening the files that a command is given."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from xkcde.records.time.coordinates import holds_dates
from xkcde.records.values.units import units_of
from xkcde.tables.read_gauges import read_gauges

IN_MEMORY_BYTES = 200e6  # anything larger stays lazy
_ENGINES = {b"CDF": "netcdf4", b"\x89HD": "netcdf4", b"GRI": "cfgrib"}  # by a file's first bytes
_GRIB_RAIN = ["tp", "tprate", "prate"]


class Inputs(NamedTuple):
    """What the files held: a saved fit, a record, or both."""

    fit: xr.Dataset | None
    record: xr.Dataset | None
    tables: list[Path]


def open_inputs(
    paths: Sequence[Path], variable: str | None, units: str | None, for_tables: Mapping[str, Any]
) -> Inputs:
    """Open the files lazily, and join those that hold a record."""
    tables = [path for path in paths if _engine(path) is None]
    opened = [_open(path, variable) for path in paths if path not in tables]
    fits = [each for each in opened if "xkcde_format" in each.attrs]
    grids = [each for each in opened if "xkcde_format" not in each.attrs]
    if len(fits) > 1 or (tables and grids):
        raise ValueError("Give at most one saved fit, and either tables or gridded files.")
    if for_tables and not tables:
        raise ValueError(f"{next(iter(for_tables))}= is for tables, and no file is one.")
    record = _joined(grids) if grids else None
    if tables:
        how = {"columns": variable, **for_tables}
        record = _read_tables(tables, units, how).to_dataset(name=variable)
    return Inputs(fits[0] if fits else None, record, tables)


def open_companion(name: str, given: Any, inputs: Inputs, how: Mapping[str, Any]) -> xr.DataArray:
    """Return a second variable: one of the input's own, or `FILE`, or `FILE:VARIABLE`."""
    text = str(given)
    if inputs.record is not None and text in inputs.record:
        return inputs.record[text]
    path, variable = companion_file(text)
    if path is None and not inputs.tables:
        raise ValueError(f"{name}={text!r} is neither a file nor a variable of the input.")
    if path and _engine(path):
        dataset = _open(path, variable)
        if variable is None and name not in dataset and len(_series_in(dataset)) == 1:
            return dataset[_series_in(dataset)[0]]
        if (variable or name) not in dataset:
            raise ValueError(f"Give {name}={path}:VARIABLE, with one of {_series_in(dataset)}.")
        return dataset[variable or name]
    if name != "pet":  # a covariate is no amount of water, so it is no gauge's table
        table = pd.read_csv(path or inputs.tables[0], index_col=0)
        series = table[variable if path else text] if variable or not path else table.iloc[:, 0]
        if pd.api.types.is_integer_dtype(series.index):
            return series.rename_axis("year").to_xarray()
        return series.set_axis(
            pd.to_datetime(series.index, format="ISO8601").rename("time")
        ).to_xarray()
    how = {**how, "columns": variable if path else text}
    pet = _read_tables([path] if path else inputs.tables, how.pop("units", None), how)
    pet = pet.rename("pet").assign_attrs(long_name="Potential evapotranspiration")
    return pet.squeeze("station", drop=True) if pet.sizes["station"] == 1 else pet


def companion_file(text: str) -> tuple[Path | None, str | None]:
    """Return the file that `FILE` or `FILE:VARIABLE` names, if there is one, and the variable."""
    if Path(text).exists():
        return Path(text), None
    path, _, variable = text.rpartition(":")
    return (Path(path), variable) if path and Path(path).exists() else (None, None)


def _series_in(dataset: xr.Dataset) -> list[str]:
    return [str(n) for n, each in dataset.items() if each.ndim and each.dtype.kind in "fiu"]


def _engine(path: Path) -> str | None:
    """Return xarray's engine for a file, or None for a table."""
    if path.is_dir():
        return "zarr"
    if path.suffix.startswith((".grib", ".grb")):
        return "cfgrib"
    with path.open("rb") as file:
        start = file.read(4)
    return None if start.startswith(b"CDF") and start[3:].isalpha() else _ENGINES.get(start[:3])


def _open(path: Path, variable: str | None) -> xr.Dataset:
    engine = _engine(path)
    how: dict[str, Any] = {"engine": engine}
    if engine == "cfgrib":
        # Open only the rain: xarray cannot open GRIB variables together if their times differ.
        keys = {"cfVarName": variable or _GRIB_RAIN}
        how |= {
            "decode_timedelta": True,
            "backend_kwargs": {"indexpath": "", "filter_by_keys": keys},
        }
    try:
        return xr.open_dataset(path.resolve(), chunks={} if engine == "zarr" else "auto", **how)
    except NotImplementedError:  # dask cannot size the chunks of text and of cftime's dates
        return xr.open_dataset(path.resolve(), chunks={}, **how)


def _joined(datasets: list[xr.Dataset]) -> xr.Dataset:
    if len(datasets) == 1:
        return datasets[0]
    for name in _series_in(datasets[0]):
        units = {str(units_of(each[name])) for each in datasets if name in each}
        if len(units) > 1:
            raise ValueError(f"The files give {name!r} in different units, {sorted(units)}.")
    how: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
    try:
        joined = xr.combine_by_coords(
            list(map(_along_time, datasets)), join="exact", combine_attrs="override", **how
        )
    except ValueError as error:
        raise ValueError(f"The files must share a grid and not overlap in time. {error}") from None
    assert isinstance(joined, xr.Dataset)
    return joined


def _along_time(dataset: xr.Dataset) -> xr.Dataset:
    """Give a file of a single step a time dimension."""
    is_lone = (
        "time" in dataset.coords and dataset["time"].ndim == 0 and holds_dates(dataset["time"])
    )
    return dataset.expand_dims("time") if is_lone else dataset


def _read_tables(paths: list[Path], units: str | None, how: Mapping[str, Any]) -> xr.DataArray:
    if units is None:
        raise ValueError("A table does not state its units for sure. Give them, as in units='mm'.")
    return read_gauges(paths if len(paths) > 1 else paths[0], units=units, **how)
