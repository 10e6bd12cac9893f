"""Records in order of time, with the dates of their steps."""

from typing import Any, NamedTuple

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.distribution.cells import holds_for


class Steps(NamedTuple):
    """The dates of a record. The first four arrays have an entry for each step."""

    n_steps: Array  # since the one before; any large number after a break
    times_of_year: Array  # in months since New Year
    years: Array  # numbered from 0, and on through any pooled members
    clusters: Array  # from `clusters_of`
    per_day: float
    grouping: Array  # the months of each group that the fit was made with, as bits

    def select(self, steps: Array) -> "Steps":
        """Return the dates of some steps."""
        n_steps, times_of_year, years, clusters = (each[steps] for each in self[:4])
        return Steps(n_steps, times_of_year, years, clusters, self.per_day, self.grouping)

    def groups(self, cells: Array, knots: Array | None = None) -> Array:
        """Return the number of each step's group, or −1. `knots` are those of a fit by day."""
        if knots is not None:
            holds = abs(knots[:, None] - (np.arange(24) + 0.5) / 2) < 0.1
        else:
            bits = np.bitwise_or.reduce(cells["month_bits"], axis=0)
            holds = holds_for(bits[:, None], np.arange(24) // 2)
        by_half_month = np.where(holds.any(axis=0), holds.argmax(axis=0), -1)
        return by_half_month[(2 * self.times_of_year).astype(np.int64)]


class Series(NamedTuple):
    """Records in order of time, by (cell, step), with their dates and any covariate."""

    amounts: Array
    steps: Steps
    covariates: Array | None

    def select(self, rows: slice | Array) -> "Series":
        """Return the records of some cells."""
        covariates = None if self.covariates is None else self.covariates[rows]
        return Series(self.amounts[rows], self.steps, covariates)


class RecordedFits(NamedTuple):
    """The `Fits` of a block of cells, with their records."""

    values: Any
    cells: Array
    series: Series

    def select(self, rows: slice | Array) -> "RecordedFits":
        """Return the records and the `cells` of some cells, without their values."""
        return RecordedFits(None, self.cells[rows], self.series.select(rows))
