"""Which steps of the record a simulation borrows its weather from. All cells borrow the same.

A sequence goes through the record in runs of years, in a new order each time round. Every few weeks
it also slips by some days, which makes spells that the record never had.
"""

from typing import NamedTuple

import numpy as np
import scipy

from xkcde.core.arrays import Array, as_contiguous
from xkcde.core.compiler import compiled, inner
from xkcde.core.numerics.sorted_arrays import count_up_to
from xkcde.core.simulation.uniforms import branch, uniform

_LONGEST_RUN_YEARS = 20
_SLIP_EVERY_YEARS, _LONGEST_SLIP_YEARS = 1 / 18, 3 / 365


class Donors(NamedTuple):
    """The dates of the record and of the simulation.

    A place counts months, with their fractions, from January of the first year.
    """

    places: Array  # rising, on through any pooled members
    steps_per_year: float  # within the record's season
    step_years: float  # the length of a step
    month_groups: Array  # the number of each month's group, and last that of undated draws
    target_places: Array  # empty if the weather may come from any season

    @property
    def groups(self) -> Array:
        """The group of each step of the record."""
        return self.month_groups[self.places.astype(np.int64) % 12]

    @property
    def longest_slip(self) -> int:
        """How many steps a sequence may be off the simulated date."""
        return round(_LONGEST_SLIP_YEARS / self.step_years)


def chances_of_steps(donors: Donors) -> Array:
    """Return, by (group, step), the chance that a draw in the group borrows that step."""
    is_member = donors.groups == np.arange(donors.month_groups.max() + 1)[:, None]
    n_slips = 2 * donors.longest_slip + 1
    shares = scipy.ndimage.uniform_filter1d(is_member.astype(float), n_slips, mode="wrap")
    counts = np.rint(shares * n_slips)
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)


class Sequences(NamedTuple):
    """Two sequences for each realization. Each array is (realization, 2, draw)."""

    steps: Array
    uniforms: Array  # a fresh number for each draw
    signs: Array  # ±1, the same for many years


def draw_sequences(donors: Donors, key: np.uint64, realizations: Array, draws: Array) -> Sequences:
    """Return the sequences at these positions."""
    shape = len(realizations), 2, len(draws)
    sequences = Sequences(np.empty(shape, np.uint32), np.empty(shape), np.empty(shape, np.int8))
    targets = as_contiguous(donors.target_places[draws] if len(donors.target_places) else [])
    longest_run = round(_LONGEST_RUN_YEARS * max(donors.steps_per_year, 1))
    dates = (
        as_contiguous(donors.places),
        targets,
        donors.step_years,
        longest_run,
        donors.longest_slip,
    )
    _draw_steps(key, realizations, draws, *dates, sequences)
    return sequences


@compiled
def _draw_steps(
    key: np.uint64,
    realizations: Array,
    draws: Array,
    places: Array,
    targets: Array,
    step_years: float,
    longest_run: int,
    longest_slip: int,
    sequences: Sequences,
) -> None:
    steps, uniforms, signs = sequences
    n_years = int(places[-1] / 12) + 1
    for r, sequence in np.ndindex(len(realizations), 2):
        stream = branch(branch(key, int(realizations[r])), sequence)
        rounds, slips, fresh = branch(stream, 0), branch(stream, 1), branch(stream, 2)
        head_start = uniform(stream, 3)
        for i, draw in enumerate(draws):
            years = targets[i] / 12 if len(targets) else draw * step_years
            of_year = branch(fresh, -1 - int(years))
            if len(targets):
                month = targets[i] % 12
                if sequence == 1 and longest_slip:  # the two must not meet on the same storms
                    month = int(month) + (month + uniform(of_year, -2)) % 1 - 6 * step_years
                year = _borrowed(int(years), n_years, _LONGEST_RUN_YEARS, rounds)
                step = _step_at(places, year, month, of_year, 12 * step_years)
            else:
                step = _borrowed(draw, len(places), longest_run, rounds)
            chance = uniform(slips, int(head_start + years / _SLIP_EVERY_YEARS))
            slip = int(chance * (2 * longest_slip + 1)) - longest_slip
            steps[r, sequence, i] = (step + slip) % len(places)
            uniforms[r, sequence, i] = uniform(fresh, draw)
            is_flipped = uniform(rounds, -1 - int(years / _LONGEST_RUN_YEARS)) < 0.5
            signs[r, sequence, i] = -1 if is_flipped else 1


@inner
def _borrowed(position: int, size: int, longest_run: int, rounds: np.uint64) -> int:
    """Return which of so many years or steps to borrow. Each round takes each of them once.

    It takes its runs from last to first, around a circle that it enters at random.
    """
    n_runs = max(-(-size // longest_run), 3)  # two runs in a circle have only one order
    length, within = -(-size // n_runs), position % size
    start = within // length * length
    stop = min(start + length, size)
    entry = int(uniform(rounds, position // size) * size)
    return (entry + size - stop + within - start) % size


@inner
def _step_at(places: Array, year: int, month: float, stream: np.uint64, step_months: float) -> int:
    """Return the step at a date. Where that year lacks the date, any other year will do."""
    n_years, nearest = int(places[-1] / 12) + 1, 0
    for attempt in range(30):
        place = 12 * year + month
        after = min(count_up_to(places, place), len(places) - 1)
        before = max(after - 1, 0)
        nearest = before if place - places[before] < places[after] - place else after
        if abs(places[nearest] - place) < 0.6 * step_months:
            break
        year = int(uniform(stream, attempt) * n_years)
    return nearest
