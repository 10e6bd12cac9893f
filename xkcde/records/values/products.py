"""The products whose stamps end their steps, by their providers' own documentation.

Any other record of steps under a day is read as beginning at its stamps.
"""

import re
from typing import NamedTuple

import xarray as xr

from xkcde.records.time.axis import DAY, HOUR


class Product(NamedTuple):
    """The names of a product's variables. A group in the pattern gives the hours in each value."""

    provider: str
    pattern: str
    is_only_hourly: bool = False  # the name is so common that other steps may be anyone's


# ECMWF, "Conversion table for accumulated variables": "over the hour ending at the validity time".
# Earth Engine names the hourly differences of ERA5-Land "total_precipitation_hourly".
ERA5 = Product(
    "ERA5",
    "tp|cp|lsp|sf|pev|ro|total_precipitation|total_precipitation_hourly",
    is_only_hourly=True,
)
# ECMWF's ERA5 documentation, "Mean rates and accumulations": means over that same hour.
ERA5_RATES = Product(
    "ERA5",
    "mtpr|mcpr|mlspr|avg_tprate|mean_(?:total|convective|large_scale)_precipitation_rate",
)
_PRODUCTS = (
    ERA5,
    ERA5_RATES,
    # These are sums of ERA5's hours, up to the stamp.
    Product("WeatherBench 2", r"total_precipitation_(\d+)hr"),
    # WRF's buckets of `prec_acc_dt`, which CONUS404 labels "accumulated over prior 60 minutes".
    Product("WRF", "PREC_ACC_N?C|SNOW_ACC_NC"),
    # NOAA's AORC 1.1: an accumulation "ending at the top of each hour".
    Product("AORC", "APCP_surface", is_only_hourly=True),
)


def _match(product: Product, array: xr.DataArray) -> re.Match[str] | None:
    """`read_gauges` and some archives keep a variable's own name in `short_name`."""
    names = str(array.name), str(array.attrs.get("short_name"))
    return re.fullmatch(product.pattern, names[0]) or re.fullmatch(product.pattern, names[1])


def names_a_product(name: str) -> bool:
    """Tell whether this is the name of any product's variable."""
    return any(re.fullmatch(product.pattern, name) for product in _PRODUCTS)


def is_from(product: Product, array: xr.DataArray) -> bool:
    """Tell whether a variable has one of a product's names."""
    return _match(product, array) is not None


def ends_at_its_stamps(array: xr.DataArray, step: int) -> bool:
    """Tell whether values of this step are known to be stamped at their end."""
    if not 0 < step < DAY:
        return False
    if array.attrs.get("GRIB_stepType") in ("accum", "avg"):  # valid at the end of their range
        return True
    possible = [each for each in _PRODUCTS if step == HOUR or not each.is_only_hourly]
    return any(is_from(product, array) for product in possible)


def documented_length(array: xr.DataArray) -> int:
    """Return the seconds in each value that a product's name gives, or 0."""
    matches = filter(None, (_match(product, array) for product in _PRODUCTS))
    return next((int(match[1]) * HOUR for match in matches if match.groups()), 0)
