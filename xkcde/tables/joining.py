"""Joining the gauges of several files."""

import collections
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.tables import words

MOST_VALUES = 200_000_000


class Gauges(NamedTuple):
    """What was read from one file."""

    amounts: xr.DataArray
    has_station_column: bool
    flags: list[str]  # what may flag values and was not applied


def check_size(n_times: int, n_stations: int) -> None:
    """Raise if the amounts would be too many to hold."""
    if n_times * n_stations > MOST_VALUES:
        raise ValueError(
            f"{n_times:,} times at {n_stations:,} stations are more than the limit of "
            f"{MOST_VALUES:,} values. Read fewer stations at once."
        )


def join(files: list[Gauges], stems: list[str]) -> xr.DataArray:
    """Return all stations at all times. A station that is in several files becomes one."""
    parts = _named(files, stems)
    times = np.unique(np.concatenate([part["time"].values for part in parts]))
    stations = pd.Index(np.concatenate([part["station"].values for part in parts])).unique()
    check_size(len(times), len(stations))
    joined = parts[0].reindex(time=times, station=stations.to_numpy(str)).copy()
    places: dict[str, xr.DataArray] = {}
    for part, stem in zip(parts, stems, strict=True):
        columns = stations.get_indexer(part["station"].values)
        slots = np.ix_(times.searchsorted(part["time"].values), columns)
        earlier = joined.values[slots]
        _check_agree(part, earlier, stem)
        joined.values[slots] = np.fmax(earlier, part.values)
        for name in {"latitude", "longitude"} & set(map(str, part.coords)):
            blank = xr.DataArray(np.full(len(stations), np.nan), dims="station")
            place = places.setdefault(name, blank.assign_attrs(part[name].attrs))
            place.values[columns] = part[name].values
    if comment := _comment(parts, stems):
        joined.attrs["comment"] = comment
    return joined.assign_coords(places)


def _named(files: list[Gauges], stems: list[str]) -> list[xr.DataArray]:
    """Give its file's name to each lone column whose own name is not that of a station."""
    lone = {
        number: str(file.amounts["station"].item())
        for number, file in enumerate(files)
        if file.amounts.sizes["station"] == 1 and not file.has_station_column
    }
    times = collections.defaultdict(list)
    for number, name in lone.items():
        times[name].append(files[number].amounts["time"].values)
    # Files of one station follow one another, so a name in files of the same dates is a variable's.
    variables = {name for name, each in times.items() if _names_amounts(name) or _overlap(each)}
    return [
        file.amounts.assign_coords(
            station=file.amounts["station"].variable.copy(data=np.array([stem]))
        )
        if lone.get(number) in variables
        else file.amounts
        for number, (file, stem) in enumerate(zip(files, stems, strict=True))
    ]


def _names_amounts(name: str) -> bool:
    is_position = name.isdecimal() and len(name) == 1
    return is_position or bool(words.words_of(name) & (words.RAIN | words.VALUES))


def _overlap(times: list[np.ndarray]) -> bool:
    return len(np.unique(np.concatenate(times))) < sum(map(len, times))


def _check_agree(part: xr.DataArray, earlier: np.ndarray, stem: str) -> None:
    differs = abs(earlier - part.values) > 0
    if differs.any():
        cell = part[tuple(np.argwhere(differs)[0])]
        raise ValueError(
            f"{stem} and an earlier file give different amounts for {cell['station'].item()!r} on "
            f"{pd.Timestamp(cell['time'].values)}. Rename one of the stations, or read them apart."
        )


def _comment(parts: list[xr.DataArray], stems: list[str]) -> str:
    files = collections.defaultdict(list)
    for part, stem in zip(parts, stems, strict=True):
        files[part.attrs.get("comment")].append(stem)
    return " ".join(f"{', '.join(names)}: {remark}" for remark, names in files.items() if remark)
