"""Recognising running totals and moving sums from their values."""

import re
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkcde.common.arrays import NO_ORIGIN, Array
from xkcde.records.dates import DAY, HOUR, TimeAxis
from xkcde.records.screen import Screen

# The steps and cells of a first look at a record in memory, and of each later piece.
_FIRST_PIECE = 96, 32
_PIECE = 750, 400
# After a wet step, amounts fall about half of the time, and a running total never does. So many
# wet steps without a fall would therefore be a 1 in 65,000 chance for amounts.
_ENOUGH_WET_STEPS = 16
# Where the metadata already suggest a running total, a few rises in any cells are enough.
_ENOUGH_RISES = 6
# The falls for each rise that a running total may have between its resets, as from restarts.
_FALLS_ALLOWED = 0.02
_FALLS_ALLOWED_WITHOUT_RESETS = 0.1

_ENOUGH_SPELLS = 10  # so many would hardly all pass the test by chance
_LONGEST_WINDOW = 120  # steps
_ROUNDING = 0.02  # of a spell's largest value, by which its interleaved sums may differ
_MOST = 0.8  # of the spells must pass. Rounding can spoil the lightest.
_DRY = 1e-5  # of the largest value. Sums that were made by differences leave so much behind.


class Changes(NamedTuple):
    """The numbers of cells that rise, fall and are wet, from each of the `steps` to the next."""

    steps: Array
    rises: Array
    falls: Array
    wet: Array  # those whose value was above zero, and so could fall
    sizes: Array  # the largest rise

    @property
    def is_like_amounts(self) -> bool:
        """Whether they fall at so many neighbouring steps that no resets could explain it."""
        falling = self.steps[self.falls > 0]
        often = self.falls.sum() > _FALLS_ALLOWED_WITHOUT_RESETS * self.rises.sum()
        return bool(often and np.count_nonzero(np.diff(falling) == 1) >= 4)


class Verdict(NamedTuple):
    """Whether values are running totals (None if too dry to tell), and each one's origin."""

    is_running: bool | None
    origins: Array | None = None


def examine(
    series: xr.Variable,
    stamps: TimeAxis,
    screen: Screen,
    *,
    expected: Iterable[Array] = (),
    is_suspected: bool = False,
) -> Verdict:
    """Judge a record, whose first dimension is time, from a few small pieces.

    `expected` holds origins that its metadata suggest.
    """
    changes = _read_changes(series, screen)
    if changes.is_like_amounts:
        return Verdict(False)
    expected = list(expected)
    candidates = [*expected, *_regular_origins(changes, stamps)]
    scores = [_fraction_of_resets_seen(changes, origins) for origins in candidates]
    if max(scores, default=0) >= 0.5:
        best = int(np.argmax(scores))
        origins, is_expected = candidates[best], best < len(expected)
    elif changes.falls.sum() <= _FALLS_ALLOWED_WITHOUT_RESETS * changes.rises.sum():
        origins, is_expected = np.full(len(stamps.seconds), NO_ORIGIN), not changes.falls.any()
    else:
        return Verdict(False)

    within = origins[changes.steps] == origins[changes.steps + 1]
    n_rises = changes.rises[within].sum()
    # A counter, such as the month's number, rises too, but always by the same amount.
    n_sizes = len(np.unique(np.log(changes.sizes[within & (changes.rises > 0)]).round(2)))
    is_wet_enough = np.count_nonzero(changes.wet[within]) >= _ENOUGH_WET_STEPS
    if is_suspected and n_rises >= _ENOUGH_RISES and (is_expected or is_wet_enough):
        return Verdict(True, origins)
    if is_wet_enough and n_sizes >= 3:
        return Verdict(True, origins)
    if changes.falls.any() and not is_expected:
        return Verdict(False, origins)
    return Verdict(None, origins)


def check_not_counted(events: Array) -> None:
    """Raise if one cell's log of events is the count so far, which seldom falls."""
    moves = np.diff(events[events > 0])
    n_rises, n_falls = np.count_nonzero(moves > 0), np.count_nonzero(moves < 0)
    if n_rises >= _ENOUGH_WET_STEPS and 4 * n_falls < n_rises:
        raise ValueError(
            "These events keep growing, as a logger's count so far does, so they cannot be summed. "
            "Take each one's own amount first, with .diff('time').clip(min=0)."
        )


def since_midnight(stamps: TimeAxis) -> Array:
    """Return the origins of totals reset at 00 UTC. The value at 00 ends the day before."""
    return (stamps.seconds - 1) // DAY * DAY


def _regular_origins(changes: Changes, stamps: TimeAxis) -> Iterator[Array]:
    """Yield origins for resets every day, every so many months, and at any fixed interval."""
    falling = changes.steps[changes.falls > 0]
    if len(falling) == 0:
        return
    # A fall across a gap in the stamps does not say when the reset was.
    gaps = stamps.seconds[falling + 1] - stamps.seconds[falling]
    resets = stamps.at(stamps.seconds[falling[gaps == gaps.min()]])
    for moments, local in ((resets.seconds, False), (resets.clock, True)):
        hour = np.sort(moments % DAY)[len(moments) // 2]
        days = ((stamps.clock if local else stamps.seconds) - hour - 1) // DAY * DAY + hour
        yield stamps.from_clock(days) if local else days
    if len(resets.seconds) < 2:
        return
    # A reset up to a day before a month starts, as in another time zone, goes with that month.
    offsets = resets.at(resets.seconds + DAY).into_month - DAY
    if np.ptp(offsets) == 0:
        months = resets.at(resets.seconds - offsets).month_counts
        length = np.gcd.reduce(np.diff(months))
        own = stamps.at(stamps.seconds - offsets[0] - 1).month_counts
        yield stamps.month_starts(own - (own - months[0]) % length) + offsets[0]
    length = np.gcd.reduce(np.diff(resets.seconds))
    if length > stamps.gaps.min():
        yield stamps.seconds - 1 - (stamps.seconds - 1 - resets.seconds[0]) % length


def _fraction_of_resets_seen(changes: Changes, origins: Array) -> float:
    """Return how often a wet cell falls when these origins change; 0 if cells fall in between."""
    resets = origins[changes.steps] != origins[changes.steps + 1]
    if resets.all() or changes.falls[~resets].sum() > _FALLS_ALLOWED * changes.rises[~resets].sum():
        return 0.0
    wet = changes.wet[resets].sum()
    return changes.falls[resets].sum() / wet if wet else 1.0


def _read_changes(series: xr.Variable, screen: Screen) -> Changes:
    found = []
    for first, piece in pieces(series):
        values = screen.mask_codes(piece)
        moves = np.diff(values, axis=0)
        # Packing makes a constant total vary by a few parts in 65,536 of the file's largest value.
        packing_error = 1e-3 * np.fmax.reduce(values, axis=None, initial=0)
        noise = -2 * moves.min(initial=0, where=moves >= -packing_error)
        changes = Changes(
            steps=first + np.arange(len(moves)),
            rises=(moves > min(noise, packing_error)).sum(axis=1),
            falls=(moves < -packing_error).sum(axis=1),
            wet=((values[:-1] > packing_error) & ~np.isnan(values[1:])).sum(axis=1),
            sizes=np.fmax.reduce(moves, axis=1, initial=0),
        )
        if changes.is_like_amounts:
            return changes
        found.append(changes)
    joined = Changes(*map(np.concatenate, zip(*found, strict=True)))
    # Pieces of different cells may overlap. For each step, keep the piece with most wet cells.
    order = np.lexsort((-joined.wet, joined.steps))
    once = order[np.unique(joined.steps[order], return_index=True)[1]]
    return Changes(*(column[once] for column in joined))


def pieces(series: xr.Variable) -> Iterator[tuple[int, Array]]:
    """Yield (step, cell) samples and their first steps, each from one chunk in space."""
    dim, *cell_dims = series.dims
    samples = [(fraction, _PIECE) for fraction in (0, 0.55, 0.3, 0.8, 0.999)]
    if series.chunks is None:
        samples.insert(0, (0.5, _FIRST_PIECE))
    seen = []
    for fraction, (n_steps, n_cells) in samples:
        first = int(max(len(series) - n_steps + 1, 0) * fraction)
        part = {dim: slice(first, first + n_steps)}
        side = max(int(n_cells ** (1 / max(len(cell_dims), 1))), 1)
        for other in cell_dims:
            sizes = series.chunksizes.get(other, (series.sizes[other],))
            chunk = int(len(sizes) * fraction)
            start = sum(sizes[:chunk])
            part[other] = slice(start, start + sizes[chunk], max(-(-sizes[chunk] // side), 1))
        if part not in seen:
            seen.append(part)
            piece = series.isel(part).values
            yield first, piece.reshape(len(piece), piece[:1].size)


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
