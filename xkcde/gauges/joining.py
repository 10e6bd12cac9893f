"""From rows to an array by time and station, and joining those of several files."""

import collections
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.gauges import words
from xkcde.gauges.dates import Stamps
from xkcde.gauges.table import Table
from xkcde.records.dates import DAY, HOUR, TimeAxis, describe_step, find_step

_FOR_EVENTS = "If each row is a tip of a gauge, pass events=True."

MOST_VALUES = 200_000_000
_SAME_PLACE = 0.05  # degrees, by which a gauge may be moved or its position rounded
UNLISTED = -np.inf  # stands for a time at which a log has no event, until all are joined


def arranged(
    table: Table, stamps: Stamps, site_of_row: Array, amounts: Array, is_event: Array | None
) -> tuple[Table, Array, Array]:
    """Return the table with its remarks, the times in order, and the (time, station) amounts.

    In a log, `is_event` tells which cells are not empty.
    """
    _check_dates_exist(table, stamps, amounts)
    rows = np.flatnonzero(stamps.exists)
    table = table.noting(len(amounts) - len(rows), "row(s) left out, as days that do not exist")
    seconds, time_of_row = np.unique(stamps.seconds[rows], return_inverse=True)
    n_sites = int(site_of_row.max()) + 1
    check_size(len(seconds), n_sites)
    slots, amounts = time_of_row * n_sites + site_of_row[rows], amounts[rows]
    values = np.full((len(seconds) * n_sites, amounts.shape[1]), np.nan)
    if is_event is not None:
        events, columns = np.nonzero(is_event[rows])
        values[:] = UNLISTED
        values[slots[events], columns] = 0
        np.add.at(values, (slots[events], columns), amounts[events, columns])
        table = table.noting(amounts.size - len(events), "empty cell(s) read as no event")
        return table, seconds, values.reshape(len(seconds), -1)

    is_again = pd.Index(slots).duplicated()
    values[slots[~is_again]] = amounts[~is_again]
    if is_again.any():
        np.fmax.at(values, slots[is_again], amounts[is_again])  # an empty cell contradicts nothing
        differ = (amounts < values[slots]).any(axis=1)
        if differ.any():
            lines = table.lines[rows[slots == slots[differ][0]]]
            raise ValueError(
                f"Lines {lines[0]} and {lines[-1]} give different amounts for "
                f"{pd.Timestamp(stamps.seconds[rows[differ][0]], unit='s')}. Remove one or, if "
                f"other columns tell them apart, name them with station= or time=. {_FOR_EVENTS}"
            )
        gaps = np.diff(seconds)
        if (amounts[is_again] > 0).any() and len(gaps) and np.median(gaps) > 1.5 * gaps.min():
            raise ValueError(f"Rows repeat a time and its amount. Remove them. {_FOR_EVENTS}")
    table = table.noting(int(is_again.sum()), "row(s) left out, as repeats")
    return table, seconds, values.reshape(len(seconds), -1)


def _check_dates_exist(table: Table, stamps: Stamps, amounts: Array) -> None:
    """Raise for rain on a day such as 30 February. Tables often have an empty cell for it."""
    rows = np.flatnonzero(~stamps.exists & (amounts > 0).any(axis=1))
    if rows.size:
        amount = np.nanmax(amounts[rows[0]])
        raise ValueError(
            f"Line {table.lines[rows[0]]} has the amount {amount:g}, but the calendar has no such "
            f"day. Correct the date or, if that is a code for no value, pass missing=[{amount:g}]."
        )


class Gauges(NamedTuple):
    """What was read from one file."""

    amounts: xr.DataArray
    has_station_column: bool
    flags: list[str]  # what may flag values and was not applied
    zone: int | None  # the seconds that its clock is ahead of UTC, if it says


def check_size(n_times: int, n_stations: int) -> None:
    """Raise if the amounts would be too many to hold."""
    if n_times * n_stations > MOST_VALUES:
        raise ValueError(
            f"{n_times:,} times at {n_stations:,} stations are more than the limit of "
            f"{MOST_VALUES:,} values. Read fewer stations at once."
        )


def join(files: list[Gauges], paths: list[Path], are_events: bool) -> xr.DataArray:
    """Return all stations at all times. A station that is in several files becomes one."""
    stems = _stems(paths)
    parts = _named(_on_one_clock(files), stems)
    times = np.unique(np.concatenate([part["time"].values for part in parts]))
    stations = pd.Index(np.concatenate([part["station"].values for part in parts])).unique()
    check_size(len(times), len(stations))
    blank_value = UNLISTED if are_events else np.nan
    joined = parts[0].reindex(time=times, station=stations.to_numpy(str)).copy()
    joined[:] = blank_value
    places: dict[str, xr.DataArray] = {}
    for part, stem in zip(parts, stems, strict=True):
        columns = stations.get_indexer(part["station"].values)
        slots = np.ix_(times.searchsorted(part["time"].values), columns)
        earlier = joined.values[slots]
        _check_agree(part, earlier, stem)
        joined.values[slots] = np.where(
            np.isfinite(earlier), earlier, np.where(part == UNLISTED, earlier, part)
        )
        for name in map(str, part.coords.keys() - part.dims):
            blank = xr.DataArray(np.full(len(stations), np.nan), dims="station")
            place = places.setdefault(name, blank.assign_attrs(part[name].attrs))
            has_moved = abs(place.values[columns] - part[name].values) > _SAME_PLACE
            if has_moved.any():
                raise ValueError(
                    f"{stem} and an earlier file have {stations[columns][has_moved][0]!r} at "
                    "different places. Rename one of the stations, or read them apart."
                )
            place.values[columns] = np.fmax(place.values[columns], part[name].values)
    if comment := _comment(parts, stems):
        joined.attrs["comment"] = comment
    if are_events:
        return joined.assign_coords(places)
    joined = by_date(joined)
    _check_one_step([*parts, joined])
    return joined.assign_coords(places)


def _stems(paths: list[Path]) -> list[str]:
    """Name each file. One that is called no more than "rain" takes the name of its folder."""
    stems = [
        Path(path.name.removesuffix(".gz")).stem or str(number) for number, path in enumerate(paths)
    ]
    is_generic = words.is_only(stems[0], words.QUANTITIES | words.DATES)
    if len(stems) > 1 and len(set(stems)) == 1 and is_generic:
        return [path.resolve().parent.name for path in paths]
    return stems


def _on_one_clock(files: list[Gauges]) -> list[Gauges]:
    """Put tables of hours on the clock of the first that states its zone. Days stay local."""
    steps = [find_step(TimeAxis.of(file.amounts["time"])) for file in files]
    of_hours = [number for number, step in enumerate(steps) if 0 < step < DAY]
    zones = {number: zone for number in of_hours if (zone := files[number].zone) is not None}
    if zones and len(zones) < len(of_hours):
        raise ValueError("Only some of the tables state their time zone. Read them apart.")
    moved, first = list(files), next(iter(zones.values()), 0)
    for number, zone in zones.items():
        if zone != first:
            amounts = files[number].amounts
            times = amounts["time"] + np.timedelta64(first - zone, "s")
            amounts = amounts.assign_coords(time=times.assign_attrs(standard_name="time"))
            amounts = _noted(amounts, f"Times moved to UTC{first / HOUR:+g}.")
            moved[number] = files[number]._replace(amounts=amounts)
    return moved


def by_date(gauges: xr.DataArray) -> xr.DataArray:
    """Stamp daily gauges with their dates, if they are read at different hours."""
    dates, firsts = np.unique(gauges["time"].values.astype("M8[D]"), return_index=True)
    if not 7 < len(dates) < gauges.sizes["time"] / 1.1 or gauges.sizes["station"] == 1:
        return gauges
    if np.add.reduceat(gauges.notnull().values, firsts, dtype=np.int32).max() > 1:
        return gauges
    daily = gauges[firsts].copy(data=np.fmax.reduceat(gauges.values, firsts))
    daily = daily.assign_coords(time=daily["time"].variable.copy(data=dates.astype("M8[s]")))
    return _noted(daily, "The gauges are read at different hours, so each value has only its date.")


def dry_between_events(gauges: xr.DataArray) -> xr.DataArray:
    """Give a station 0 at the times of other stations' events, from its first to its last."""
    is_listed = gauges.values != UNLISTED
    has_begun = np.logical_or.accumulate(is_listed)
    will_go_on = np.logical_or.accumulate(is_listed[::-1])[::-1]
    return gauges.where(is_listed, np.where(has_begun & will_go_on, 0, np.nan))


def _noted(gauges: xr.DataArray, remark: str) -> xr.DataArray:
    return gauges.assign_attrs(comment=f"{gauges.attrs.get('comment', '')} {remark}".strip())


def _check_one_step(arrays: list[xr.DataArray]) -> None:
    steps = {find_step(TimeAxis.of(each["time"])) for each in arrays if len(each) > 7}
    if len(steps) > 1 and any(steps):
        named = " and ".join(describe_step(step) if step else "no fixed length" for step in steps)
        raise ValueError(
            f"Apart and together, the tables have steps of {named}. Read them apart, and join "
            "their .kcde.totals(). For logs of tips, pass events=True."
        )


def _named(files: list[Gauges], stems: list[str]) -> list[xr.DataArray]:
    """Give its file's name to each lone column whose own name is not that of a station."""
    parts = [file.amounts for file in files]
    by_header = collections.defaultdict(list)
    for number, file in enumerate(files):
        if file.amounts.sizes["station"] == 1 and not file.has_station_column:
            by_header[str(file.amounts["station"].item())].append(number)
    for header, numbers in by_header.items():
        if not _names_station(header, [parts[n] for n in numbers], [stems[n] for n in numbers]):
            for n in numbers:
                name = parts[n]["station"].variable.copy(data=np.array([stems[n]]))
                parts[n] = parts[n].assign_coords(station=name)
    return parts


def _names_station(header: str, parts: list[xr.DataArray], stems: list[str]) -> bool:
    """Tell whether a header that some files share is a station's name, and not a variable's."""
    is_position = header.isdecimal() and len(header) == 1
    if is_position or words.words_of(header) & (words.RAIN | words.VALUES):
        return False
    rows = pd.concat([part[:, 0].to_series() for part in parts]).groupby(level=0)
    if len({re.sub(r"\d", "", stem) for stem in stems}) == 1:  # the files are numbered parts
        return bool((rows.nunique() <= 1).all())
    if (rows.size() > 1).any():
        return False
    if not all(header.lower() in stem.lower() for stem in stems):
        raise ValueError(
            f"The files {stems[:3]} each have the column {header!r}. If they are one station, put "
            "that in their names. If they are several, give each a column of its own name."
        )
    return True


def _check_agree(part: xr.DataArray, earlier: np.ndarray, stem: str) -> None:
    differs = (earlier != part.values) & np.isfinite(earlier) & np.isfinite(part.values)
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
