"""Opening a command's files, and writing its result. Each output appears whole or not at all."""

import contextlib
import datetime
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import pandas as pd
import xarray as xr
from xarray.backends import NetCDF4BackendEntrypoint

from xkcde.cli.figures import figure_of
from xkcde.common.canvas import pyplot, with_units
from xkcde.gauges.reader import read_gauges
from xkcde.records.coordinates import holds_dates
from xkcde.records.record import describe_dataset
from xkcde.records.units import units_of

IN_MEMORY_BYTES = 200e6  # anything larger stays lazy
_GRIB_NAME = re.compile(r"\.p?gri?b\d?\b")  # as in gfs.t00z.pgrb2.0p25.f006
_GRIB_RAIN = ["tp", "tprate", "prate"]

Result = xr.DataArray | xr.Dataset
Compute = Callable[[Any], Any]

STORES, FIGURES = (".nc", ".zarr"), (".png", ".pdf")
_ENDINGS = (*STORES, ".csv", *FIGURES)
_MAPPINGS = {"grid_mapping_name", "crs_wkt"}  # attributes of a coordinate that is no label
_MOST_ROWS = 10_000_000
_MOST_PRINTED = 1000
_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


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
    how = {**how, "columns": variable if path else text, "kind": "amount"}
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
    if path.suffix == ".csv" or not NetCDF4BackendEntrypoint().guess_can_open(path):
        return "cfgrib" if _GRIB_NAME.search(path.name) else None
    with netCDF4.Dataset(path) as file:
        # The netCDF library reads such a file that was cut short as zeros. SciPy refuses it.
        is_classic = file.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET")
    return "scipy" if is_classic else "netcdf4"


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
    except ValueError as error:
        raise ValueError(f"{path} cannot be read. Was it cut short? {error}") from None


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


def check_outputs(outputs: Sequence[Path], inputs: Sequence[Path], overwrite: bool) -> None:
    """Raise, before any work, for an output that cannot be written or must not be replaced."""
    for path in outputs:
        if path.suffix.lower() not in _ENDINGS:
            raise ValueError(f"{path} has an unknown ending. Use one of {', '.join(_ENDINGS)}.")
        if not path.parent.is_dir():
            raise ValueError(f"The folder {path.parent} does not exist.")
        for given in inputs:
            source, target = given.resolve(), path.resolve()
            is_nested = source.is_relative_to(target) or target.is_relative_to(source)
            if is_nested or (path.exists() and path.samefile(given)):
                raise ValueError(f"{path} would replace the input {given}. Give another name.")
        if path.exists() and not overwrite:
            raise ValueError(f"{path} exists. Pass --overwrite to replace it.")
        if path.is_dir() and not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise ValueError(f"{path} is a folder and no Zarr store, so it is not replaced.")
        if path.suffix.lower() in FIGURES:
            pyplot().switch_backend("agg")


@contextlib.contextmanager
def staged(outputs: Sequence[Path]) -> Iterator[list[Path]]:
    """Yield a hidden place for each output, and move all of them only if nothing fails."""
    folders: list[Path] = []
    try:
        for path in outputs:
            folders.append(Path(tempfile.mkdtemp(prefix=".xkcde-", dir=path.parent.resolve())))
        drafts = [folder / path.name for folder, path in zip(folders, outputs, strict=True)]
        yield drafts
        for draft, path in zip(drafts, outputs, strict=True):
            if path.exists() and (path.is_dir() or draft.is_dir()):
                path.rename(draft.with_name("replaced"))  # a folder cannot be replaced in one step
            draft.replace(path)
    finally:
        for folder in folders:
            shutil.rmtree(folder, ignore_errors=True)


def check_size_for(outputs: Sequence[Path], size: int) -> None:
    """Raise if so many values are too many to print, or for a table."""
    if not outputs and size > _MOST_PRINTED:
        raise ValueError(
            f"Over {_MOST_PRINTED:,} values are too many to print. Give a file for them, as in "
            "-o result.csv."
        )
    if size > _MOST_ROWS and any(path.suffix.lower() == ".csv" for path in outputs):
        raise ValueError(f"A table may have up to {_MOST_ROWS:,} rows. Write to .nc or .zarr.")


def write(result: Result, paths: Sequence[Path], command: str, compute: Compute) -> None:
    """Write the result to each path, by its ending. A large one streams."""
    if isinstance(result, xr.DataArray):
        check_size_for(paths, result.size)
    if result.nbytes < IN_MEMORY_BYTES:
        result = compute(result)
    for path in paths:
        ending = path.suffix.lower()
        if ending == ".nc":
            compute(_with_history(result, command).to_netcdf(path, compute=False))
        elif ending == ".zarr":
            compute(_with_history(result, command).to_zarr(path, compute=False))
        elif isinstance(result, xr.Dataset):
            raise ValueError("A fit is no table or figure. Write it to .nc or .zarr.")
        elif ending in FIGURES:
            figure_of(result, compute).savefig(path, dpi=150)
        else:
            _tidy_table(compute(result)).to_csv(path, index=False)


def printed(result: Result, compute: Compute) -> str:
    """Return a small result as text."""
    if isinstance(result, xr.Dataset):
        raise ValueError("A fit must be saved. Give a file for it, as in -o fit.nc.")
    check_size_for([], result.size)
    result = compute(result)
    units = result.attrs.get("units")
    title = with_units(result.attrs["long_name"], None if units == "1" else units)
    if result.ndim == 0:
        return f"{title}\n{result.item():.5g}"
    across = "bound" if "bound" in result.dims else result.dims[0]
    if result.ndim > 1 and result.sizes[across] <= 8:
        columns = [result.isel({across: n}).to_series() for n in range(result.sizes[across])]
        table = pd.concat(columns, axis=1, keys=result.get_index(across))
    else:
        table = result.to_series()
    return f"{title}\n{table.to_string(float_format='{:.5g}'.format)}"


def _with_history(result: Result, command: str) -> xr.Dataset:
    if isinstance(result, xr.DataArray):
        result = result.to_dataset().assign_attrs(describe_dataset(result.attrs["long_name"]))
    now = datetime.datetime.now(datetime.UTC)
    return result.assign_attrs(history=f"{result.attrs['history']}\n{now:%FT%TZ}: {command}")


def _tidy_table(result: xr.DataArray) -> pd.DataFrame:
    """Return a row for each value, with its labels and its units."""
    result = result.drop_vars(
        [name for name, each in result.coords.items() if _MAPPINGS & each.attrs.keys()]
    )
    if result.ndim:
        table = result.to_dataframe().reset_index()
    else:
        table = result.expand_dims("row").to_dataframe()
    table["units"] = result.attrs.get("units", "")
    for name in table.select_dtypes(exclude=["number", "datetime", "timedelta", "bool"]):
        table[name] = table[name].map(_as_plain_text)
    return table.rename(columns=_as_plain_text)


def _as_plain_text(value: Any) -> str:
    """A spreadsheet shows a cell that starts with an apostrophe as text."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return f"'{text}" if text.lstrip(" ").startswith(_STARTS_A_FORMULA) else text
