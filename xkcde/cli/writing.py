"""Writing a result. Each output appears whole or not at all."""

import contextlib
import datetime
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xkcde.cli.figures import figure_of
from xkcde.cli.opening import IN_MEMORY_BYTES
from xkcde.plot.canvas import pyplot, with_units
from xkcde.records.attributes import describe_dataset

Result = xr.DataArray | xr.Dataset
Compute = Callable[[Any], Any]

STORES, FIGURES = (".nc", ".zarr"), (".png", ".pdf")
_ENDINGS = (*STORES, ".csv", *FIGURES)
_MAPPINGS = {"grid_mapping_name", "crs_wkt"}  # attributes of a coordinate that is no label
_MOST_ROWS = 10_000_000
_MOST_PRINTED = 1000
_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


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
