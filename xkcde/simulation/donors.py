"""Choosing the donors: the steps of the record that a simulation takes its weather from.

All cells have the same donors. A sequence is a circular block bootstrap (Politis and Romano,
1992): it draws runs of years with replacement. Every few weeks it also shifts by some days, which
makes spells that the record never had. The constants were tuned on four real records; see the
`dependence` benchmark.
"""

from typing import NamedTuple

import numpy as np
import scipy

from xkcde.common.arrays import Array, as_contiguous
from xkcde.common.compiler import compiled, inner
from xkcde.common.numerics import branch, count_up_to, uniform

# Long runs keep wet and dry years together, but the mean of a run near the record's own length
# hardly varies.
_LONGEST_RUN_YEARS = 10
_RUNS_IN_RECORD = 5  # at least
_YEARS_BETWEEN_SHIFTS = 1 / 18
_LONGEST_SHIFT_YEARS = 3 / 365


class Donors(NamedTuple):
    """The dates of the record and of the simulation, in months from the first January."""

    months: Array  # of the record: rising, and on through any pooled members
    steps_per_year: float  # within the record's season
    step_years: float  # the length of a step
    month_groups: Array  # the number of each month's group, and last that of undated draws
    target_months: Array  # of the simulation; empty if donors may come from any season
    is_by_day: bool  # whether the fit has the seasons within a month, so that the donors must not

    @property
    def groups(self) -> Array:
        """The group of each step of the record."""
        return self.month_groups[self.months.astype(np.int64) % 12]

    @property
    def longest_shift(self) -> int:
        """How many steps a sequence may be off the simulated date."""
        return round(_LONGEST_SHIFT_YEARS / self.step_years)


def donor_probabilities(donors: Donors) -> Array:
    """Return, by (group, step), the probability that the step is the donor of a group's draw."""
    is_member = donors.groups == np.arange(donors.month_groups.max() + 1)[:, None]
    n_shifts = 2 * donors.longest_shift + 1
    fractions = scipy.ndimage.uniform_filter1d(is_member.astype(float), n_shifts, mode="wrap")
    counts = np.rint(fractions * n_shifts)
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
    targets = as_contiguous(donors.target_months[draws] if len(donors.target_months) else [])
    n_years = int(donors.months[-1] / 12) + 1
    run_years = min(max(n_years // _RUNS_IN_RECORD, 1), _LONGEST_RUN_YEARS)
    run_steps = round(run_years * max(donors.steps_per_year, 1))
    dates = (
        as_contiguous(donors.months),
        targets,
        donors.step_years,
        run_years,
        run_steps,
        donors.longest_shift,
        donors.is_by_day,
    )
    _draw_steps(key, realizations, draws, *dates, sequences)
    return sequences


@compiled
def _draw_steps(
    key: np.uint64,
    realizations: Array,
    draws: Array,
    months: Array,
    targets: Array,
    step_years: float,
    run_years: int,
    run_steps: int,
    longest_shift: int,
    is_by_day: bool,
    sequences: Sequences,
) -> None:
    steps, uniforms, signs = sequences
    n_years = int(months[-1] / 12) + 1
    for r, sequence in np.ndindex(len(realizations), 2):
        stream = branch(branch(key, int(realizations[r])), sequence)
        runs, shifts, fresh = branch(stream, 0), branch(stream, 1), branch(stream, 2)
        head_start = uniform(stream, 3)
        for i, draw in enumerate(draws):
            years = targets[i] / 12 if len(targets) else draw * step_years
            of_year = branch(fresh, -1 - int(years))
            if len(targets):
                month = targets[i] % 12
                if (sequence == 1 or is_by_day) and longest_shift:  # the two must not share storms
                    month = int(month) + (month + uniform(of_year, -2)) % 1 - 6 * step_years
                year = _donor(int(years), n_years, run_years, runs)
                step = _step_at(months, year, month, of_year, 12 * step_years)
            else:
                step = _donor(draw, len(months), run_steps, runs)
            number = uniform(shifts, int(head_start + years / _YEARS_BETWEEN_SHIFTS))
            shift = int(number * (2 * longest_shift + 1)) - longest_shift
            steps[r, sequence, i] = (step + shift) % len(months)
            uniforms[r, sequence, i] = uniform(fresh, draw)
            is_flipped = uniform(runs, -2 - int(years / run_years)) < 0.5
            signs[r, sequence, i] = -1 if is_flipped else 1


@inner
def _donor(position: int, size: int, run_length: int, runs: np.uint64) -> int:
    """Return which of `size` years or steps is the donor at a position of a sequence."""
    head_start = int(uniform(runs, -1) * run_length)  # so that sequences break at different places
    run, within = divmod(position + head_start, run_length)
    return (int(uniform(runs, run) * size) + within) % size


@inner
def _step_at(months: Array, year: int, month: float, stream: np.uint64, step_months: float) -> int:
    """Return the step at a date. If that year lacks the date, try other years at random."""
    n_years, nearest = int(months[-1] / 12) + 1, 0
    for attempt in range(30):
        wanted = 12 * year + month
        after = min(count_up_to(months, wanted), len(months) - 1)
        before = max(after - 1, 0)
        nearest = before if wanted - months[before] < months[after] - wanted else after
        if abs(months[nearest] - wanted) < 0.6 * step_months:
            break
        year = int(uniform(stream, attempt) * n_years)
    return nearest
