"""A record that a fit has kept, and its dates."""

from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array


class Steps(NamedTuple):
    """Each array has an entry for each step of the record."""

    apart: Array  # how many steps after the one before; any large number after a break
    places: Array  # months since New Year
    years: Array  # numbered from 0, on through any pooled members
    per_day: float

    def select(self, steps: Array) -> "Steps":
        """Return the dates of some steps."""
        return Steps(self.apart[steps], self.places[steps], self.years[steps], self.per_day)

    def groups(self, cells: Array, knots: Array | None = None) -> Array:
        """Return each step's group among the cells', or −1. `knots` are those of half months."""
        if knots is not None:
            holds = abs(knots[:, None] - (np.arange(24) + 0.5) / 2) < 0.1
        else:
            bits = np.bitwise_or.reduce(cells["month_bits"], axis=0)
            holds = (bits[:, None] >> np.arange(24) // 2) & 1 == 1
        by_half_month = np.where(holds.any(axis=0), holds.argmax(axis=0), -1)
        return by_half_month[(2 * self.places).astype(np.int64)]


class Series(NamedTuple):
    """Records in order of time, by (cell, step), with their dates and any covariate."""

    amounts: Array
    steps: Steps
    covariates: Array | None

    def select(self, rows: slice | Array) -> "Series":
        """Return the records of some cells."""
        covariates = None if self.covariates is None else self.covariates[rows]
        return Series(self.amounts[rows], self.steps, covariates)
