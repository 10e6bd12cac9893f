"""Which steps of the record a simulation borrows its weather from. All cells borrow the same.

A sequence follows the record for a run of years, and then jumps to other years. Every month
it also slips by some days, which makes spells that the record never had.
"""

from typing import NamedTuple

import numpy as np
import scipy

from xkcde.core.amounts.values import count_up_to
from xkcde.core.jit import Array, compiled, inner, plain
from xkcde.core.simulation.uniforms import branch, uniform

_LONGEST_RUN_YEARS = 20
_SLIP_EVERY_YEARS, _LONGEST_SLIP_YEARS = 1 / 12, 5 / 365


class Donors(NamedTuple):
    """The dates of the record and of the simulation.

    A place counts months, with their fractions, from January of the first year.
    """

    places: Array  # rising, on through any pooled members
    steps_per_year: float
    month_groups: Array  # the number of each month's group, and last that of undated draws
    target_places: Array  # empty if the weather may come from any season

    @property
    def groups(self) -> Array:
        """The group of each step of the record."""
        return self.month_groups[self.places.astype(np.int64) % 12]

    @property
    def longest_slip(self) -> int:
        """How many steps a sequence may be off the simulated date."""
        return round(_LONGEST_SLIP_YEARS * self.steps_per_year)


def chances_of_steps(donors: Donors) -> Array:
    """Return, by (group, step), the chance that a draw in the group borrows that step."""
    is_member = donors.groups == np.arange(donors.month_groups.max() + 1)[:, None]
    slips = np.ones(2 * donors.longest_slip + 1)
    counts = scipy.ndimage.convolve1d(is_member.astype(float), slips, mode="wrap")
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)


class Sequences(NamedTuple):
    """Two sequences for each realization. Each array is (realization, 2, draw)."""

    steps: Array
    uniforms: Array  # a fresh number for each draw
    signs: Array  # ±1, the same throughout a run


def draw_sequences(donors: Donors, key: np.uint64, realizations: Array, draws: Array) -> Sequences:
    """Return the sequences at these positions."""
    shape = len(realizations), 2, len(draws)
    sequences = Sequences(np.empty(shape, np.uint32), np.empty(shape), np.empty(shape, np.int8))
    targets = plain(donors.target_places[draws] if len(donors.target_places) else [])
    per_year = max(donors.steps_per_year, 1.0)
    dates = plain(donors.places), targets, per_year, donors.longest_slip
    _draw_steps(key, realizations, draws, *dates, sequences)
    return sequences


@compiled
def _draw_steps(
    key: np.uint64,
    realizations: Array,
    draws: Array,
    places: Array,
    targets: Array,
    per_year: float,
    longest_slip: int,
    sequences: Sequences,
) -> None:
    steps, uniforms, signs = sequences
    # Runs as long as the record would give every long simulation the same total.
    run_years = min(_LONGEST_RUN_YEARS, len(places) / per_year / 2)
    for r, sequence in np.ndindex(len(realizations), 2):
        stream = branch(branch(key, int(realizations[r])), sequence)
        runs, slips, fresh = branch(stream, 0), branch(stream, 1), branch(stream, 2)
        head_start = uniform(stream, 3) * run_years
        for i, draw in enumerate(draws):
            years = head_start + (targets[i] / 12 if len(targets) else draw / per_year)
            run = branch(runs, int(years / run_years))
            if len(targets):
                step = _same_date(places, targets[i], run, 12 / per_year)
            else:
                step = draw + int(uniform(run, 0) * len(places))
            slip = int(uniform(slips, int(years / _SLIP_EVERY_YEARS)) * (2 * longest_slip + 1))
            steps[r, sequence, i] = (step + slip - longest_slip) % len(places)
            uniforms[r, sequence, i] = uniform(fresh, draw)
            signs[r, sequence, i] = 1 if uniform(run, -1) < 0.5 else -1


@inner
def _same_date(places: Array, target: float, run: np.uint64, step_months: float) -> int:
    """Return the step with the target's date, so many years on as the run says."""
    n_years, year = int(places[-1] / 12) + 1, int(target / 12)
    nearest = 0
    # Where that year lacks the date, any other year will do.
    for attempt in range(30):
        choice = uniform(run, 0) if attempt == 0 else uniform(branch(run, year), attempt)
        place = target + 12 * ((year + int(choice * n_years)) % n_years - year)
        after = min(count_up_to(places, place), len(places) - 1)
        before = max(after - 1, 0)
        nearest = before if place - places[before] < places[after] - place else after
        if abs(places[nearest] - place) < 0.6 * step_months:
            break
    return nearest
