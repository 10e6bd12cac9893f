"""Deciding what a file's values stand for: which interval each covers, and how many mm it is."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.amounts.totals import DAY
from xkcde.core.jit import Array
from xkcde.records.running import is_running_total
from xkcde.records.time.axis import HOUR, MONTH, TimeAxis, describe_step
from xkcde.records.units import Units, depths, parse_units

SOURCES = ("auto", "amount", "rate", "era5", "era5-land", "era5-monthly")
STAMPS = ("auto", "start", "end")

_ECMWF_NAMES = {"tp", "cp", "lsp", "sf", "total_precipitation"}
_ECMWF_RATE_NAMES = {"mtpr", "mcpr", "mlspr", "avg_tprate"}
_METRE = Units(1000)


class Reading(NamedTuple):
    """How a record is read. `begin`, `end` and `mm` have an entry for each step."""

    source: str
    stamp: str
    step: int
    begin: Array
    end: Array
    mm: Array
    noise: float


def read_source(
    record: xr.DataArray, axis: TimeAxis, units_text: str | None, source: str, stamp: str
) -> Reading:
    """Work out the reading, or raise where the file could be read in several ways."""
    if units_text is None and not source.startswith("era5"):
        raise ValueError(
            "The record has no units attribute, so its values could be amounts or rates of any "
            "size. Give them, as in units='mm' or units='kg m-2 s-1'."
        )
    units = parse_units(units_text or "m")
    if source == "auto":
        source = _detect(record, axis, units)
    step = _step(axis, source)
    stamp = _stamp(record, axis, source, step, stamp)
    begin, end = _intervals(axis, step, stamp)
    mm = _millimetres(axis.at(begin), end - begin, step, units, units_text, source)
    noise = _packing_noise(record) if source.startswith("era5") and units == _METRE else 0.0
    return Reading(source, stamp, step, begin, end, mm, noise)


def _detect(record: xr.DataArray, axis: TimeAxis, units: Units) -> str:
    if units.seconds is not None:
        return "rate"
    if "kcde_source" in record.attrs:
        return "amount"
    from_grib = "GRIB_stepType" in record.attrs
    named_so = record.name in _ECMWF_NAMES or record.attrs.get("long_name") == "Total precipitation"
    is_ecmwf = from_grib or (named_so and units == _METRE)
    if is_ecmwf and _is_monthly_product(record, axis):
        return _detect_monthly(record, axis)
    step = axis.step
    if 0 < step < DAY and (is_ecmwf or record.name in _ECMWF_NAMES or units == _METRE):
        running = is_running_total(record, "time", axis)
        if running:
            return "era5-land"
        if running is None and is_ecmwf:
            raise ValueError(
                "ERA5 and ERA5-Land files have the same attributes, and the values read from "
                "this one are too dry to tell hourly amounts from running totals. "
                "Pass source='era5' or source='era5-land'."
            )
        is_ecmwf |= record.name in _ECMWF_NAMES and step == HOUR
    if not is_ecmwf:
        return "amount"
    hours = np.unique(axis.seconds[: 24 * 400] % DAY // HOUR)
    if step == HOUR and (len(hours) == 24 or np.ptp(axis.seconds) < DAY):
        return "era5"
    raise ValueError(
        f"This looks like ERA5, but it has values only at {', '.join(f'{h:02d}' for h in hours)} "
        "UTC. In hourly ERA5 each value is one hour's precipitation, so the other hours are "
        "missing and no total can be had: download all 24 (source='era5' reads these as single "
        "hours). If each value is the whole amount since the one before (daily sums, 3-hourly "
        "ensemble members), pass source='amount' and stamp='start' or 'end'. For ERA5-Land at "
        "00 UTC, pass source='era5-land'."
    )


def _is_monthly_product(record: xr.DataArray, axis: TimeAxis) -> bool:
    if str(record.attrs.get("GRIB_stepType", "")).startswith("avg") or axis.step == MONTH:
        return True
    if len(axis.seconds) > 24 * 12 * 200 or np.ptp(axis.seconds) < 27 * DAY:
        return False
    return _on_first_days(axis)


def _on_first_days(axis: TimeAxis) -> bool:
    return bool((axis.seconds - axis.month_starts(axis.month_counts) <= DAY).all())


def _several_a_month(axis: TimeAxis) -> bool:
    return len(np.unique(axis.month_counts)) < len(axis.seconds)


def _detect_monthly(record: xr.DataArray, axis: TimeAxis) -> str:
    step_type = record.attrs.get("GRIB_stepType")
    at_midnight = not (axis.seconds % DAY).any()
    if _several_a_month(axis):
        raise ValueError(
            "This looks like ERA5 monthly means by hour of day: it has several values a month, "
            "each the mean for one hour. Download the plain monthly means, or sum all 24 hours "
            "of each month (in ERA5-Land, select 00 UTC) and pass source='era5-monthly'."
        )
    is_land_grid = record.attrs.get("GRIB_iDirectionIncrementInDegrees") == 0.1
    is_daily_mean = step_type is None or (step_type.startswith("avg") and is_land_grid)
    if _on_first_days(axis) and (step_type == "avgad" or (is_daily_mean and at_midnight)):
        return "era5-monthly"
    raise ValueError(
        "This looks like monthly ERA5, but its attributes and stamps do not say whether each "
        "value is a mean per day, a mean for one hour of day, or the month's sum. Pass "
        "source='era5-monthly' for means per day, or source='amount' for sums."
    )


def _step(axis: TimeAxis, source: str) -> int:
    if source == "era5-monthly":
        if _several_a_month(axis):
            raise ValueError(
                "source='era5-monthly' needs one value a month, and this record has more. "
                "For means by hour of day, sum all 24 hours of each month first."
            )
        return MONTH
    if source.startswith("era5"):
        if (axis.seconds % HOUR).any():
            raise ValueError(
                f"source={source!r} needs stamps on the hour, and this record has others. "
                "Pass source='amount' or source='rate'."
            )
        return HOUR if source == "era5" else int(np.gcd.reduce(axis.seconds % DAY, initial=DAY))
    if axis.step == 0 or axis.step > MONTH:
        raise ValueError(
            "The interval that each value covers cannot be told: the time stamps are too few, "
            "unevenly spaced, or over a month apart. Reindex the record to a regular step of a "
            "month or less, with NaN where there is no value."
        )
    return axis.step


def _stamp(record: xr.DataArray, axis: TimeAxis, source: str, step: int, stamp: str) -> str:
    """Return where in its interval each stamp lies: 'start', 'end' or 'middle'."""
    if stamp == "start" and source == "era5-land":
        raise ValueError("A running total ends at its stamp: leave out stamp='start'.")
    if stamp != "auto":
        return stamp
    if source in ("era5", "era5-land"):
        return "end"
    if step >= DAY or "kcde_source" in record.attrs:
        return "start"
    if record.attrs.get("GRIB_stepType") in ("accum", "avg") or record.name in _ECMWF_RATE_NAMES:
        return "end"
    return "middle" if 2 * (axis.seconds[0] % step) == step else "start"


def _intervals(axis: TimeAxis, step: int, stamp: str) -> tuple[Array, Array]:
    """Return the seconds at which each value's interval begins and ends."""
    if step == MONTH:
        months = (axis.at(axis.seconds - DAY) if stamp == "end" else axis).month_counts
        return axis.month_starts(months), axis.month_starts(months + 1)
    begin = axis.seconds - {"start": 0, "middle": step // 2, "end": step}[stamp]
    if step % DAY == 0:
        # A day that runs from another hour counts for the date that holds most of it.
        begin = (begin + (DAY // 2 - 1 if stamp == "end" else 0)) // DAY * DAY
    return begin, begin + step


def _millimetres(
    begin: TimeAxis, lengths: Array, step: int, units: Units, text: str | None, source: str
) -> Array:
    """Return the mm that a value of 1 stands for in each step."""
    if source == "era5-monthly" and units.seconds is None:
        return units.mm * lengths / DAY
    if units.seconds is None:
        if source == "rate":
            raise ValueError(
                f"source='rate' needs units per time, and {text!r} is an amount. "
                "Give the rate's units, as in units='mm/day'."
            )
        return np.broadcast_to(units.mm, lengths.shape)
    if source == "era5-land" or (source == "amount" and not _is_per_step(units, step)):
        raise ValueError(
            f"source={source!r} needs an amount in each step of {describe_step(step)}, and "
            f"{text!r} is a rate. Pass source='rate', or the true units, as in units='mm'."
        )
    return depths(units, begin, lengths)


def _is_per_step(units: Units, step: int) -> bool:
    """Tell whether a rate is a round depth per step, as 'mm/day' is in a daily record."""
    per_step = units.mm * step / (units.seconds or step)
    return bool(np.isclose(per_step, [0.01, 0.1, 1, 10, 25.4, 1000]).any())


def _packing_noise(record: xr.DataArray) -> float:
    """Return the metres up to which a value is a zero that packing into integers displaced."""
    if "GRIB_stepType" in record.attrs:
        return 0.0
    # The encoding may be that of another file, or lost; ERA5's least amount is about 5e-7 m.
    return float(np.clip(record.encoding.get("scale_factor", 0) / 2, 2e-9, 2e-7))
