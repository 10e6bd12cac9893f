"""From rows to an array by time and station."""

import numpy as np
import pandas as pd

from xkcde.core.arrays import Array
from xkcde.tables.joining import UNLISTED, check_size
from xkcde.tables.table import Table
from xkcde.tables.time_columns import Stamps

_FOR_EVENTS = "If each row is a tip of a gauge, pass events=True."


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
