"""The record that a fit has kept, for durations, intervals and dependence."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xkcde.core.arrays import Array
from xkcde.core.distribution.cells import Fits
from xkcde.core.series.dated_records import Series, Steps
from xkcde.core.series.yearly_sums import clusters_of
from xkcde.engine.apply import Input
from xkcde.fits.integrity import check_record_intact
from xkcde.fits.migration import check_whole
from xkcde.fits.outline import Outline
from xkcde.fits.schema import RECORD_TIME
from xkcde.records.reading import read_dates
from xkcde.records.time.axis import DAY
from xkcde.records.time.seasons import GROUPS, month_bits, times_of_year

_NEXT_MEMBER = 2**30  # steps, which part one pooled member from the next


class StoredRecord(NamedTuple):
    """The dates of a fit's record, with which a task reads a block of its values."""

    steps: Steps

    @classmethod
    def of(cls, fit: Outline, purpose: str, step: int = DAY) -> tuple[Input, "StoredRecord"]:
        """Return the record as an input, and its dates counted in steps of so many seconds.

        If the fit has no record, the error says that `purpose` needs it.
        """
        check_has_record(fit, purpose)
        stamps = read_dates(fit.dataset[RECORD_TIME]).stamps
        gaps = np.diff(stamps.seconds, prepend=stamps.seconds[0])
        # Pooled members follow one another, and each of their years gets its own number.
        years = np.cumsum((np.diff(stamps.years, prepend=stamps.years[0]) != 0) | (gaps < 0))
        n_steps = np.where(gaps < 0, _NEXT_MEMBER, np.rint(gaps / step)).astype(np.int64)
        names = [*_variable_names(fit), "record_checksum"]
        variables = fit.dataset[[name for name in names if name in fit.dataset]]
        clusters = clusters_of(stamps.years, np.cumsum(gaps < 0))
        seen = set(np.unique(stamps.months).tolist())
        groups = [
            seen & set(months) for months in GROUPS.get(fit.dataset.attrs["group"], {}).values()
        ]
        grouping = np.array([month_bits(months) for months in groups if months], np.int64)
        steps = Steps(n_steps, times_of_year(stamps), years, clusters, DAY / step, grouping)
        return Input(variables, [RECORD_TIME]), cls(steps)

    def unpack(self, fits: Fits, variables: Mapping[str, Array]) -> Series:
        """Return the records that a block holds."""
        records = variables["record"]
        may_be_absent = (fits.cells["n_valid"] > 0).any(axis=1) & np.isnan(records[:, 0])
        if np.isnan(records[may_be_absent]).all(axis=1).any():
            raise ValueError(
                "This fit was joined from some that kept their record and some that did not, and "
                "this call needs it. Fit all with keep_record=True."
            )
        check_record_intact(variables)
        return Series(records, self.steps, variables.get("record_covariate"))


def check_has_record(fit: Outline, purpose: str) -> None:
    """Raise unless a fit has kept its record. The error says that `purpose` needs it."""
    if "record" not in fit.dataset:
        raise ValueError(
            f"{purpose} needs the record in its order of time, which this fit does not hold. "
            "Fit again with keep_record=True."
        )
    check_whole(_variable_names(fit), fit.dataset)


def _variable_names(fit: Outline) -> list[str]:
    return ["record", "record_covariate"] if fit.has_covariate else ["record"]
