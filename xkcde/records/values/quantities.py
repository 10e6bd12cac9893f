"""Amounts that are given as arguments: numbers, text with units, or pint Quantities."""

import math
import re
from typing import Any

import numpy as np

from xkcde.core.arrays import Array
from xkcde.records.time.axis import DAY, YEAR
from xkcde.records.values.screen import world_record
from xkcde.records.values.units import conversion, is_quantity, known_units, units_of_quantity

_WITH_UNITS = re.compile(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*([^\d\s.].*)")


def has_units(given: Any) -> bool:
    """Tell whether an argument is a Quantity, or text that starts as an amount does."""
    return is_quantity(given) or (isinstance(given, str) and bool(_WITH_UNITS.fullmatch(given)))


def read_amounts(name: str, given: Any, units: str | None, step: int) -> Any:
    """Return an argument's amounts in the record's units. Anything else is returned unchanged."""
    if has_units(given):
        return _converted(name, given, units, step)
    is_list = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 1
    if is_list and any(map(has_units, _words(given))):
        return [read_amounts(name, each, units, step) for each in given]
    numbers = np.asarray(given)
    if numbers.dtype.kind in "fiu":
        check_in_scale(name, numbers, units, step)
    return given


def _words(given: Any) -> Any:
    """Return the elements that could have units, which those of a numeric array cannot."""
    return () if getattr(given, "dtype", np.dtype(object)).kind in "fiu" else given


def _converted(name: str, given: Any, units: str | None, step: int) -> Any:
    if units is None:
        raise ValueError(
            f"{name}={given!r} has units and the record has none. "
            "Give a plain number, or set the record's units attribute."
        )
    if is_quantity(given):
        return given.magnitude * conversion(units_of_quantity(given), units, step)
    number, own_units = _WITH_UNITS.fullmatch(given).groups()  # type: ignore[union-attr]
    return float(number) * conversion(own_units, units, step)


def check_in_scale(name: str, numbers: Array, text: str | None, step: int) -> None:
    """Raise if bare numbers are absurd in the record's units, and would be usual in others."""
    units = known_units(text)
    positive = np.sort(numbers[(numbers > 0) & (numbers < np.inf)])
    if units is None or len(positive) == 0:
        return
    typical = float(positive[len(positive) // 2])
    duration = step or (DAY if units.seconds else YEAR)
    depth = units.depth(duration)
    # A number meant as mm is too large in metres or as a flux, and one meant as a flux is too small
    # in mm.
    too_large = units.depth(DAY) > 100 and typical * depth > world_record(duration) / 2
    is_near_zero_on_purpose = math.log10(typical) % 1 == 0
    too_small = depth <= 1 and duration >= DAY and positive[0] > 1e-5 and positive[-1] < 1e-3
    if too_large or (too_small and not is_near_zero_on_purpose):
        raise ValueError(
            f"{name}={typical:g} in the record's units, {text!r}, is {typical * depth:.3g} mm in a "
            "step. Give the units that you mean, as in "
            f"'{typical:g} {'mm/day' if too_large else 'kg m-2 s-1'}'. If arithmetic left "
            f"{text!r} behind, correct the record's units attribute."
        )
