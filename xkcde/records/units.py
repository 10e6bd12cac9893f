"""Units of precipitation, however they are spelt, and arguments that have them."""

import functools
import math
import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.records.dates import DAY, HOUR, MONTH, MONTH_PARTS, YEAR, TimeAxis

# These rewrite the words and the UDUNITS grammar of files in pint's grammar, in this order.
_RESPELLINGS = {
    r"\b(of )?(liquid )?water( equivalent)?\b|\bw\.e\.|\b(lwe|h2o)\b": "",
    r"−": "-",
    r"_": " ",
    r"\s+per\s+": "/",
    r"(?<=[a-z\d])\.(?=[a-z])": " ",
    r"/\s*(pentad|de[ck]ad|(time ?)?step)\b|\b(pentad|de[ck]ad|(time ?)?step)(\^|\*\*)?-1": "",
    r"\b(mon|mo|mth)\b": "month",
    r"\bcfs\b": "ft3/s",
    r"\bcumecs?\b": "m3/s",
    r"\bhrs\b": "hr",
    r"\bdy\b": "day",
    r"^\s*10(\^|\*\*)?(?=-\d)": "1e",
    r"/\s*(\d+)[\s-]*([a-z]+)": r"/(\1 \2)",
    r"(?<=[a-z\d] )(\d+)\s*([a-z]+)(?=(\^|\*\*)?-1)": r"(\1 \2)",
    r"(?<=[a-zA-Z)])(?<!\de)(-?\d+)": r"**\1",
    r"(?<=[a-z\d)])\s*\(": "*(",  # pint 0.26 would raise both factors to a power that follows
}

_WITH_UNITS = re.compile(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*([^\d\s.].*)")


class Units(NamedTuple):
    """A value of 1 is `mm` of water. For a rate it is so much in `seconds`; an amount has None."""

    mm: float
    seconds: float | None = None

    def depth(self, step: float) -> float:
        """Return the mm that a value of 1 stands for in a step. Without one, a rate is per day."""
        return self.mm * (step or DAY) / self.seconds if self.seconds else self.mm

    def depths(self, begin: TimeAxis, end: Array) -> Array:
        """Return the mm that a value of 1 stands for in each interval."""
        if self.seconds is None:
            return np.broadcast_to(self.mm, end.shape)
        per = begin.month_lengths if self.seconds == MONTH else self.seconds
        return self.mm * (end - begin.seconds) / per


# These spare most programs the half second that pint takes to start.
_COMMON = {
    "mm": Units(1),
    "m": Units(1000),
    "mm/day": Units(1 / DAY, 1),
    "mm day-1": Units(1 / DAY, 1),
    "kg m-2 s-1": Units(1, 1),
}


def units_of(array: xr.DataArray) -> str | None:
    """Return the array's units as text, if it has any."""
    names = ("units", "Units", "unit", "UNITS")
    return next((text for n in names if (text := str(array.attrs.get(n, "")).strip())), None)


def is_quantity(value: Any) -> bool:
    """Tell whether the value is a pint Quantity, of any registry."""
    return hasattr(type(value), "magnitude") and hasattr(type(value), "units")


def units_of_quantity(quantity: Any) -> str:
    """Return a pint Quantity's units as text."""
    return format(quantity.units, "~C")


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()  # a private one, since the application registry is the user's


def _respelt(text: str) -> str:
    for pattern, replacement in _RESPELLINGS.items():
        text = re.sub(pattern, replacement, text)
    return text


@functools.cache
def parse_units(text: str) -> Units:
    """Read a depth or mass of water per area, or a rate of either. A number may lead."""
    if text in _COMMON:
        return _COMMON[text]
    # Lower case is safe, since "MM" never means megametres here.
    spelt = _respelt(text.lower())
    number, spelt = re.fullmatch(r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)?[\s*]*(.*)", spelt, re.S).groups()  # type: ignore[union-attr]
    registry = _registry()
    try:
        quantity = float(number or 1) * registry.Quantity(spelt.strip())
        if "[mass]" in quantity.dimensionality:
            quantity = quantity / registry.Quantity("1000 kg/m**3")
        if "[time]" not in quantity.dimensionality:
            return Units(_tidy(quantity.m_as("mm")))
        per_second = quantity.m_as("mm/s")
        if {"month", "months"} & set(dict(quantity.unit_items())):
            return Units(_tidy(quantity.m_as("mm/month")), MONTH)
        return Units(per_second, 1)
    except Exception as error:  # pint's parser lets errors of many kinds through
        raise ValueError(
            f"The units {text!r} are not those of precipitation. Expected a depth ('mm'), a mass "
            "per area ('kg m-2') or a rate of either ('mm/day', 'kg m-2 s-1')."
        ) from error


def known_units(text: str | None) -> Units | None:
    """Return the units, or None where there are none or they are not those of precipitation."""
    try:
        return parse_units(text) if text else None
    except ValueError:
        return None


def is_unit(text: str) -> bool:
    """Tell whether these are units of anything at all, such as a river's."""
    try:
        return bool(_registry().Unit(_respelt(text)).dimensionality)
    except Exception:  # pint's parser lets errors of many kinds through
        return False


def depth_of(text: str | None, step: float) -> float:
    """Return the mm that a value of 1 stands for in a step, or NaN."""
    units = known_units(text)
    return units.depth(step) if units else np.nan


def _tidy(number: float) -> float:
    return float(f"{number:.14g}")


def has_fixed_factor(source: Units, target: Units, step: float) -> bool:
    """Tell whether one factor converts every value of a record with this step (0 if unknown)."""
    if (source.seconds is None) == (target.seconds is None):
        return True
    if step in (MONTH, YEAR):  # months and years vary, so only a rate per one of them will do
        rate = source if source.seconds else target
        return rate.seconds == MONTH if step == MONTH else is_round(rate.depth(YEAR))
    return bool(step) and step not in MONTH_PARTS


def is_round(depth: float) -> bool:
    """Tell whether so many mm make a customary unit of depth."""
    return bool(np.isclose(depth, [0.01, 0.1, 1, 10, 25.4, 1000]).any())


def conversion(source: str | None, target: str | None, step: float) -> float:
    """Return the factor from one unit to another, for a step. It is 1 if either is unknown."""
    if source == target or source is None or target is None:
        return 1.0
    if known_units(target) is None:
        return _factor_between(source, target)
    given, wanted = parse_units(source), parse_units(target)
    if not has_fixed_factor(given, wanted, step):
        raise ValueError(
            f"Cannot convert {source!r} to {target!r}: one is a rate and the other an amount, and "
            f"the record's steps have no fixed length. Use units like {target!r}, or make amounts "
            "with .kcde.totals()."
        )
    return _tidy(given.depth(step) / wanted.depth(step))


def _factor_between(source: str, target: str) -> float:
    """Do `conversion` for units that are no depth of water, such as those of a river."""
    try:
        zero, one = _registry().Quantity([0, 1], _respelt(source)).m_as(_respelt(target))
    except Exception as error:  # pint's parser lets errors of many kinds through
        raise ValueError(
            f"Cannot convert {source!r} to {target!r}. Give the amounts in {target!r}."
        ) from error
    if zero != 0:
        raise ValueError(f"{source!r} and {target!r} have different zeros. Give both in one.")
    return _tidy(one)


def reciprocal(units: str) -> str:
    """Return the units of a density over amounts in these units."""
    return f"{units}-1" if units.isalpha() else f"1/({units})"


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


def world_record(seconds: float) -> float:
    """Return roughly the world's record depth for a duration, in mm: Jennings's envelope (1950)."""
    return 422 * (seconds / HOUR) ** 0.475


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
