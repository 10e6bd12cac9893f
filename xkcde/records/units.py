"""Units of precipitation, however they are spelt."""

import functools
import re
import warnings
from typing import NamedTuple

import xarray as xr

from xkcde.core.jit import Array
from xkcde.records.time.axis import MONTH, TimeAxis

_RESPELLINGS = {
    r"\b(of )?(liquid )?water( equivalent)?\b|\bw\.e\.|\b(lwe|h2o)\b": "",
    r"−": "-",
    r"_": " ",
    r"\s+per\s+": "/",
    r"(?<=[a-z\d])\.(?=[a-z])": " ",
    r"\b(mon|mo|mth)\b": "month",
    r"\bhrs\b": "hr",
    r"\bdy\b": "day",
    r"/\s*(\d+)\s*([a-z]+)": r"/(\1 \2)",
}


class Units(NamedTuple):
    """One unit is `mm` of water: in so many `seconds` for a rate, and in None for an amount."""

    mm: float
    seconds: float | None = None


def units_of(array: xr.DataArray) -> str | None:
    """Return the array's units as text, if it has any."""
    names = ("units", "Units", "unit", "UNITS")
    return next((text for n in names if (text := str(array.attrs.get(n, "")).strip())), None)


@functools.cache
def parse_units(text: str) -> Units:
    """Read a depth or mass of water per area, or a rate of either. A number may lead."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*to set up matplotlib support")
        from cf_xarray.units import units as registry  # slow to import, and often not needed

    # In lower case, for "MM" never means megametres here.
    spelt = text.lower()
    for pattern, replacement in _RESPELLINGS.items():
        spelt = re.sub(pattern, replacement, spelt)
    number, spelt = re.fullmatch(r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)?[\s*]*(.*)", spelt, re.S).groups()  # type: ignore[union-attr]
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


def _tidy(number: float) -> float:
    return float(f"{number:.14g}")


def conversion(source: str, target: str, step: float) -> float:
    """Return the factor from one unit to another, for a record of that step (0 if unknown)."""
    if source == target:
        return 1.0
    given, wanted = parse_units(source), parse_units(target)
    rate = given.seconds or wanted.seconds
    if (given.seconds is None) != (wanted.seconds is None) and (not step or step == MONTH != rate):
        raise ValueError(
            f"Cannot convert {source!r} to {target!r}: one is a rate and the other an amount, and "
            f"the record's steps have no fixed length. Use units like {target!r}, or make amounts "
            "with .kcde.totals()."
        )
    return _tidy(
        given.mm / wanted.mm * (wanted.seconds or step or 1) / (given.seconds or step or 1)
    )


def depths(rate: Units, begin: TimeAxis, lengths: Array) -> Array:
    """Return the mm that a rate of 1 gives in intervals of these seconds."""
    return rate.mm * lengths / (begin.month_lengths if rate.seconds == MONTH else rate.seconds or 1)


def in_units_of(array: xr.DataArray, target: str | None, step: float) -> float:
    """Return the factor that brings an array to the target units; 1 if either has none."""
    source = units_of(array)
    return conversion(source, target, step) if source and target else 1.0


def reciprocal(units: str) -> str:
    """Return the units of a density over amounts in these units."""
    return f"{units}-1" if units.isalpha() else f"1/({units})"
