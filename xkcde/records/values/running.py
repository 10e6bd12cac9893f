"""Recognising running totals from their values, and finding when they are reset."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array
from xkcde.core.series.period_sums import NO_ORIGIN
from xkcde.records.time.axis import DAY, TimeAxis
from xkcde.records.values.screen import Screen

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
