"""The argument `duration`, and amounts that are depths over one."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.engine.apply import check_names_are_free
from xkcde.engine.conversion import cleaned
from xkcde.engine.moving_windows import checked_as_sums, sums_over
from xkcde.fits.outline import Outline
from xkcde.records.attributes import describe_as
from xkcde.records.record import Record
from xkcde.records.time.axis import HOUR
from xkcde.records.time.periods import steps_in
from xkcde.records.values.quantities import has_units
from xkcde.records.values.units import Units, has_fixed_factor, is_quantity, known_units, units_of

Duration = str | Sequence[str] | None


def check_duration(duration: Duration) -> None:
    """Raise unless there is none, one, or a flat list of them."""
    if duration is not None and (np.ndim(duration) > 1 or np.size(duration) == 0):
        raise ValueError(f"duration={duration!r} is not valid. Give one, or a flat list.")


class Durations(NamedTuple):
    """The durations of a question, as numbers of the fit's steps."""

    lengths: xr.DataArray  # 0 where every period counts, and not only the peak of each storm
    depth: float = 1.0  # with a duration, the mm that a value of 1 in the fit stands for
    is_mean: bool = False  # whether the record is no depth, so that it is averaged over a duration

    @classmethod
    def of_one_step(cls, counts_storms: bool) -> "Durations":
        """Return the duration of a question that names none."""
        return cls(xr.DataArray(1 if counts_storms else 0))

    @classmethod
    def of(cls, fit: Outline, duration: Any) -> "Durations":
        """Read the argument `duration`."""
        check_names_are_free(["duration"], fit.dims)
        given = [duration] if np.ndim(duration) == 0 else np.asarray(duration)
        labels = [text.item() if isinstance(text, np.str_) else text for text in given]
        counts = np.array([steps_in(each, fit.step) for each in labels])
        coordinates = {
            "duration": ("duration", labels, describe_as("Duration", None)),
            # xarray would decode the units "hours" as timedeltas.
            "hours": ("duration", counts * fit.step / HOUR, describe_as("Duration", "h")),
        }
        lengths = xr.DataArray(counts, coordinates, "duration")
        lengths = lengths if np.ndim(duration) else lengths[0]
        if fit.measurand.is_state:
            return cls(lengths, is_mean=True)
        return cls(lengths, _depth_of_one(fit))

    def factors(self, lengths: Any) -> Any:
        """Return what turns the sum of so many of the fit's values into a depth or a mean."""
        return 1 / lengths if self.is_mean else self.depth

    @property
    def distinct(self) -> tuple[int, ...]:
        """The lengths for which storms must be found."""
        return tuple(int(length) for length in np.unique(self.lengths) if length)

    @property
    def are_given(self) -> bool:
        """Whether the question names durations, so that its amounts are those over each."""
        return "duration" in self.lengths.coords

    def check_has_units(self, amounts: Any, fit: Outline) -> None:
        """Raise for bare amounts, which could be in the fit's units or, like the levels, in mm."""
        if isinstance(amounts, xr.DataArray):
            is_bare = not (
                units_of(amounts)
                or is_quantity(amounts.variable[(slice(0, 0),) * amounts.ndim].data)
            )
        else:
            is_bare = not has_units(amounts) and not all(
                map(has_units, np.ravel(np.array(amounts, object)))
            )
        if is_bare and not math.isclose(self.depth, 1):
            raise ValueError(
                f"With a duration, an amount without units could be in mm or in the record's "
                f"{fit.units!r}. Give its units, as in '8 inch' or '200 mm'."
            )

    def depths(self, amounts: Record, *, are_steps: bool) -> xr.DataArray:
        """Return depths or means over each duration. Amounts that `are_steps` are summed first."""
        if amounts.timeline is None:
            return amounts.array
        if not are_steps:
            return checked_as_sums(amounts, int(self.lengths.max()))
        steps = cleaned(amounts)
        sums = [sums_over(steps, int(n)) * self.factors(n) for n in np.ravel(self.lengths)]
        joined = xr.Variable.concat(sums, "duration") if self.lengths.ndim else sums[0]
        return xr.DataArray(
            joined, amounts.array.drop_vars(["duration", "hours"], errors="ignore").coords
        )


def _depth_of_one(fit: Outline) -> float:
    units = known_units(fit.units)
    if units is None or not has_fixed_factor(units, Units(1), fit.step):
        raise ValueError(
            f"With a duration, amounts are depths in mm, and the record's units ({fit.units}) do "
            "not give those. Fit .kcde.totals() of it, with units= if it has none."
        )
    return units.depth(fit.step)
