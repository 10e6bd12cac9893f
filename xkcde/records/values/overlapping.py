"""Recognising moving sums, whose steps overlap, in a record that has no time bounds."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.records.time.axis import HOUR, TimeAxis
from xkcde.records.values.running import examine, pieces
from xkcde.records.values.screen import Screen

_ENOUGH_SPELLS = 10  # so many would hardly all pass the test by chance
_LONGEST_WINDOW = 120  # steps
_ROUNDING = 0.02  # of a spell's largest value, by which its interleaved sums may differ
_MOST = 0.8  # of the spells must pass. Rounding can spoil the lightest.
_DRY = 1e-5  # of the largest value. Sums that were made by differences leave so much behind.


def window_in_name(name: Hashable) -> int:
    """Return the seconds of a name like WeatherBench's `total_precipitation_24hr`, or 0."""
    found = re.search(r"(?<![\d.])(\d+)_?(h|hrs?|hours?)$", str(name).lower())
    return int(found[1]) * HOUR if found else 0


def window_in_values(series: xr.Variable, screen: Screen) -> int:
    """Return the number of steps that each value seems to sum, or 0 if they do not overlap.

    In moving sums of k steps, every k-th value of a wet spell adds up to the spell's whole rain,
    wherever the count starts. A few small pieces of the record are read.
    """
    spells: list[tuple[int, Array]] = []
    for first, piece in pieces(series):
        found = _wet_spells(screen.mask_codes(piece))
        if any(len(values) == 1 for _, values in found):
            return 0
        spells += [(first + start, values) for start, values in found]
        if len(spells) >= 10 * _ENOUGH_SPELLS:
            break
    starts = np.unique([start for start, _ in spells])
    # Totals that were spread evenly over finer steps would pass the test below too. Unlike moving
    # sums, their spells all start a whole number of the longer periods apart.
    if len(starts) < _ENOUGH_SPELLS or np.gcd.reduce(np.diff(starts)) > 1:
        return 0
    shortest = min(_LONGEST_WINDOW, *(len(values) for _, values in spells))
    for window in range(shortest, 1, -1):
        if np.mean([_has_equal_phases(values, window) for _, values in spells]) > _MOST:
            return window
    return 0


def _wet_spells(piece: Array) -> list[tuple[int, Array]]:
    """Return the first step and the values of some spells that lie between two dry steps."""
    is_dry = piece <= _DRY * np.fmax.reduce(piece, axis=None, initial=0)
    cells, steps = np.nonzero(is_dry.T)
    before = np.flatnonzero((np.diff(steps) > 1) & (np.diff(cells) == 0))[: 10 * _ENOUGH_SPELLS]
    spells = [(steps[n] + 1, piece[steps[n] + 1 : steps[n + 1], cells[n]]) for n in before]
    return [(start, values) for start, values in spells if not np.isnan(values).any()]


def _has_equal_phases(values: Array, window: int) -> bool:
    sums = np.bincount(np.arange(len(values)) % window, values)
    return bool(np.ptp(sums) <= _ROUNDING * values.max())


def check_not_moving_sums(window: int, evidence: str) -> None:
    """Raise if, by this evidence, each value covers several steps."""
    if window > 1:
        raise ValueError(
            f"By its {evidence}, this record holds moving sums of {window} steps, so its rain "
            f"would count {window} times. Pass the single steps, with duration= for return levels, "
            f"or select sums that do not overlap, as in .isel(time=slice(None, None, {window})). "
            "To take each as the amount in one step, use .kcde.totals(..., source='amount')."
        )


def check_are_amounts(block: Array, stamps: TimeAxis, screen: Screen) -> None:
    """Raise where a (step, cell) block of a lazy record proves to hold running or moving totals."""
    if screen.is_signed or not stamps.is_rising:
        return
    series = xr.Variable(["time", "cell"], block)
    if examine(series, stamps, screen).is_running:
        raise ValueError(
            "This is a running total, as in ERA5-Land, WRF and forecasts, which only its values "
            "show. Make amounts first, with .kcde.totals('day', source='running'); if they are "
            "amounts, with source='amount'."
        )
    check_not_moving_sums(window_in_values(series, screen), "values")
