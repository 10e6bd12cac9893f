"""Deciding what a record's values are: amounts, rates, running totals or a known product's.

Steps under a day are read as beginning at their stamps, but for those of the known products.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from xkcde.common.arrays import NO_ORIGIN, Array
from xkcde.common.checks import warn
from xkcde.records.dates import DAY, HOUR, MONTH, TimeAxis, describe_step
from xkcde.records.running import Verdict, examine, pieces, since_midnight
from xkcde.records.screen import WETTER_THAN_ANYWHERE, Screen, wetness
from xkcde.records.units import Units, is_round

SOURCES = ("auto", "amount", "rate", "running", "events", "era5", "era5-land", "era5-monthly")
SUMMED_DAYS = "summed days"  # this is detected, and is no choice of the user's

IS_VOUCHED = "kcde_source_given"  # the attribute by which `totals` notes that it was told
ARE_EVENTS = "kcde_events"  # the attribute by which `read_gauges` marks a log

_WRF_NAME = re.compile(r"RAIN(C|NC|SH)(_\w+)?")
_METRE = Units(1000)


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


class Evidence(NamedTuple):
    """All that is known of a record when its source is decided."""

    array: xr.DataArray
    units: Units | None
    stamps: TimeAxis
    step: int
    forecast_starts: TimeAxis | None
    screen: Screen
    series: xr.Variable | None  # the values in order of time, if that is the stamps' order
    to_sum: bool  # whether totals are to be made, for which a piece of lazy values may be read

    @property
    def is_rate(self) -> bool:
        """Whether the units are per time."""
        return self.units is not None and self.units.seconds is not None

    @property
    def is_raw_amount(self) -> bool:
        """Whether these are depths that have not been through `totals`."""
        return not self.is_rate and "kcde_source" not in self.array.attrs

    @property
    def has_era5_name(self) -> bool:
        """Whether the variable itself has the name of one of ERA5's depths."""
        return self.array.name in ERA5.pattern.split("|")

    @property
    def is_ecmwf(self) -> bool:
        """Whether these are depths from a GRIB file, or in ERA5's own name and units."""
        attrs = self.array.attrs
        named_so = self.has_era5_name or attrs.get("long_name") == "Total precipitation"
        return self.is_raw_amount and (
            "GRIB_stepType" in attrs or (named_so and self.units == _METRE)
        )

    @property
    def is_like_ecmwf(self) -> bool:
        """Whether these depths have either ERA5's name or its units."""
        hinted = self.has_era5_name or self.units == _METRE
        return self.is_ecmwf or (self.is_raw_amount and hinted)

    @property
    def is_wrf(self) -> bool:
        """Whether these depths have the name of one of WRF's running totals."""
        return self.is_raw_amount and bool(_WRF_NAME.fullmatch(str(self.array.name)))

    @property
    def may_be_running(self) -> bool:
        """Whether the metadata are like those of a running total."""
        return self.is_wrf or self.is_ecmwf or (self.is_like_ecmwf and self.step < DAY)


class ValueSource(NamedTuple):
    """What the values are, or the reason why that cannot be told."""

    name: str
    origins: Array | None = None  # the second from which each value of a running total counts
    is_examined: bool = True  # false if the values may yet prove to be running totals
    is_given: bool = False  # by the user, so that the values need no look
    noise: float = 0.0  # values up to this are zeros that packing displaced
    refusal: str = ""


def read_source(evidence: Evidence, source: str) -> ValueSource:
    """Detect the source, or check the one that was given."""
    if source == "auto" and IS_VOUCHED in evidence.array.attrs and not evidence.is_rate:
        source = "amount"
    found = (
        _detect(evidence) if source == "auto" else _check(evidence, source)._replace(is_given=True)
    )
    return found._replace(noise=_packing_noise(evidence.array, found, evidence.units))


def _check(evidence: Evidence, source: str) -> ValueSource:
    units, stamps, step = evidence.units, evidence.stamps, evidence.step
    is_rate = evidence.is_rate
    if source == "era5-monthly" and _several_a_month(stamps):
        raise ValueError(
            "source='era5-monthly' needs one value a month, and this record has more. "
            "For means by hour of day, sum all 24 hours of each month first."
        )
    if source in ("era5", "era5-land") and (stamps.seconds % HOUR).any():
        raise ValueError(
            f"source={source!r} needs stamps on the hour, and this record has others. "
            "Pass source='amount', 'rate' or 'running'."
        )
    if source == "rate" and not is_rate:
        raise ValueError(
            f"source='rate' needs units per time, and {evidence.screen.units!r} is an amount. "
            "Give the rate's units, as in units='mm/day'."
        )
    is_per_step = units is not None and is_round(units.depth(step))
    if is_rate and (source == "era5-land" or (source == "amount" and not is_per_step)):
        raise ValueError(
            f"source={source!r} needs an amount in each step of {describe_step(step)}, and "
            f"{evidence.screen.units!r} is a rate. Pass source='rate', or the true units, as in "
            "units='mm'."
        )
    if source == "running":
        return ValueSource(source, _given_origins(evidence))
    return ValueSource(source, since_midnight(stamps) if source == "era5-land" else None)


def step_of(source: ValueSource, stamps: TimeAxis, step: int) -> int:
    """Return the seconds that each value covers. For ERA5 that need not be the stamps' step."""
    if source.name == "era5-land":
        return int(np.gcd.reduce(stamps.seconds % DAY, initial=DAY))
    if source.name == "running" and not step and len(stamps.gaps):
        return int(stamps.gaps.min())
    return {"era5": HOUR, "era5-monthly": MONTH}.get(source.name, step)


def usual_stamp(
    array: xr.DataArray, source: ValueSource, stamps: TimeAxis, step: int
) -> str | None:
    """Return where in its interval each stamp lies, or None if nothing says."""
    if source.name in ("era5", "era5-land"):
        return "end"
    if "kcde_source" in array.attrs or source.name == "era5-monthly":
        return "start"
    if source.origins is not None or ends_at_its_stamps(array, step):
        return "end"
    if not 0 < step < DAY:
        return None
    return "middle" if 2 * (stamps.clock[0] % step) == step else None


def _packing_noise(array: xr.DataArray, source: ValueSource, units: Units | None) -> float:
    """Return the metres up to which a value is a zero that ERA5's packing displaced."""
    if not source.name.startswith("era5") or units != _METRE or "GRIB_stepType" in array.attrs:
        return 0.0
    # The encoding may be that of another file, or lost, so it is held below ERA5's least amount of
    # about 5e-7 m.
    return float(np.clip(array.encoding.get("scale_factor", 0) / 2, 2e-9, 2e-7))


def may_be_sums(evidence: Evidence) -> bool:
    """Tell whether rates could be sums of finer ones, which kept their units."""
    units, step = evidence.units, evidence.step
    return bool(units and units.seconds and step and not is_round(units.depth(step)))


def _detect(evidence: Evidence) -> ValueSource:
    if evidence.is_ecmwf and _is_monthly_product(evidence):
        return _detect_monthly(evidence)
    is_examined = _may_examine(evidence)
    verdict = _verdict(evidence, is_examined)
    # WRF's totals run unless the values show otherwise, even where they are too dry to tell.
    is_running = verdict.is_running or (evidence.is_wrf and verdict.is_running is None)
    if is_running and verdict.origins is not None:
        at_midnight = np.array_equal(verdict.origins, since_midnight(evidence.stamps))
        name = "era5-land" if evidence.is_like_ecmwf and at_midnight else "running"
        return ValueSource(name, verdict.origins)
    found = _detect_not_running(evidence, verdict)._replace(is_examined=is_examined)
    length = documented_length(evidence.array)
    if 0 < length < evidence.step and evidence.is_raw_amount:
        return found._replace(
            refusal=f"By its name each value is the rain of {describe_step(length)}, and they are "
            f"{describe_step(evidence.step)} apart. Keep all the steps or, if you have summed "
            "them, pass source='amount'."
        )
    return found


def _may_examine(evidence: Evidence) -> bool:
    """Tell whether the values can be looked at. Lazy ones are, only where totals depend on it."""
    is_in_doubt = evidence.may_be_running or (evidence.is_raw_amount and evidence.step < DAY)
    is_readable = evidence.array.chunks is None or (evidence.to_sum and is_in_doubt)
    return is_readable and evidence.series is not None


def _verdict(evidence: Evidence, is_examined: bool) -> Verdict:
    if is_examined and not (evidence.screen.is_signed and _runs_by_its_metadata(evidence)):
        return _examine(evidence, evidence.may_be_running, at_midnight=evidence.is_like_ecmwf)
    if _runs_by_its_metadata(evidence):
        return Verdict(True, since_midnight(evidence.stamps))
    return Verdict(None)


def _detect_not_running(evidence: Evidence, verdict: Verdict) -> ValueSource:
    if evidence.is_rate:
        return _detect_rate(evidence)
    # Lazy values that were not looked at are judged in their tasks.
    is_too_dry = evidence.is_ecmwf and verdict.is_running is None and _may_examine(evidence)
    has_era5_name = evidence.is_raw_amount and evidence.has_era5_name
    if evidence.is_ecmwf or (has_era5_name and evidence.step == HOUR):
        return _detect_era5(evidence, too_dry=is_too_dry)
    return ValueSource("amount")


def _examine(evidence: Evidence, is_suspected: bool, *, at_midnight: bool) -> Verdict:
    assert evidence.series is not None
    return examine(
        evidence.series,
        evidence.stamps,
        evidence.screen,
        expected=_expected_origins(evidence, at_midnight),
        is_suspected=is_suspected,
    )


def _expected_origins(evidence: Evidence, at_midnight: bool) -> Iterator[Array]:
    if evidence.forecast_starts is not None:
        yield evidence.forecast_starts.seconds
    if at_midnight:
        yield since_midnight(evidence.stamps)


def _given_origins(evidence: Evidence) -> Array:
    """Return the origins of what is said to be a running total."""
    # There is only one step, or there are duplicates, which are refused later.
    if evidence.series is None:
        return np.full(len(evidence.stamps.seconds), NO_ORIGIN)
    verdict = _examine(evidence, True, at_midnight=False)
    if verdict.origins is None:
        raise ValueError(
            "source='running' needs totals that only rise between resets at a regular interval, "
            "and these fall at other times. If each is the amount in its step, pass "
            "source='amount'."
        )
    return verdict.origins


def _runs_by_its_metadata(evidence: Evidence) -> bool:
    """Tell whether the metadata alone show a running total, for values that cannot be looked at."""
    array = evidence.array
    if array.attrs.get("GRIB_stepType") != "accum" or not evidence.is_raw_amount:
        return False
    is_land = _is_land_grid(array) and (0 < evidence.step < DAY or "step" in array.dims)
    return is_land or array.sizes.get("step", 0) > 18


def _is_land_grid(array: xr.DataArray) -> bool:
    return array.attrs.get("GRIB_iDirectionIncrementInDegrees") == 0.1


def _detect_era5(evidence: Evidence, *, too_dry: bool) -> ValueSource:
    stamps, step = evidence.stamps, evidence.step
    refusal = ""
    if too_dry and 0 < step < DAY:
        refusal = (
            "ERA5, ERA5-Land and forecasts have the same attributes, and the values read from this "
            "file are too dry to tell amounts from running totals. Pass source='era5', "
            "source='era5-land' or source='running'."
        )
    hours = np.unique(stamps.distinct.seconds[: 24 * 400] % DAY // HOUR)
    if step == HOUR and (len(hours) == 24 or np.ptp(stamps.seconds) < DAY):
        return ValueSource("era5", refusal=refusal)
    return ValueSource(
        "amount",
        refusal=refusal
        or f"This looks like ERA5, but it has values only at {_listed(hours)} UTC. In hourly ERA5 "
        "each value is one hour's precipitation, so the other hours are missing and no total can "
        "be had: download all 24 (source='era5' reads these as single hours). If each value is "
        "the whole amount since the one before (daily sums, 3-hourly ensemble members), pass "
        "source='amount' and stamp='start' or 'end'. For ERA5-Land at 00 UTC, pass "
        "source='era5-land', and for a forecast's running total source='running'.",
    )


def _listed(hours: Array) -> str:
    return ", ".join(f"{hour:02d}" for hour in hours)


def _detect_rate(evidence: Evidence) -> ValueSource:
    array, units, stamps, step, *_ = evidence
    assert units is not None
    is_grib_mean = array.attrs.get("GRIB_stepType") == "avg" and (stamps.seconds % DAY).any()
    is_hourly_mean = is_from(ERA5_RATES, array) or (is_grib_mean and step == DAY)
    if is_hourly_mean and HOUR < step <= DAY and evidence.forecast_starts is None:
        hours = np.unique(stamps.seconds % DAY // HOUR)
        refusal = (
            f"This looks like ERA5's mean rate at {_listed(hours)} UTC only. In hourly ERA5 each "
            "value is the mean of one hour. Download all 24 hours or, if each is the mean of its "
            "whole step, pass source='rate'."
        )
        return ValueSource("rate", refusal=refusal)
    is_per_day = is_round(units.depth(DAY))
    if step > DAY and is_per_day and may_be_sums(evidence) and _is_wetter_than_anywhere(evidence):
        warn(
            f"As rates in {evidence.screen.units!r}, these values would be wetter than any place "
            "on Earth, so they are read as sums of days. xarray keeps the units through "
            ".resample().sum(). Give the true ones, as in units='mm', or pass source='rate'."
        )
        return ValueSource(SUMMED_DAYS)
    return ValueSource("rate")


def _is_wetter_than_anywhere(evidence: Evidence) -> bool:
    if evidence.series is None or evidence.series.chunks:  # the tasks will refuse them
        return False
    piece = evidence.screen.mask_codes(next(pieces(evidence.series))[1])
    mean = np.nansum(piece) / max(np.count_nonzero(~np.isnan(piece)), 1)
    return wetness(mean * evidence.screen.depth, evidence.step, len(piece)) > WETTER_THAN_ANYWHERE


def _is_monthly_product(evidence: Evidence) -> bool:
    step_type = str(evidence.array.attrs.get("GRIB_stepType", ""))
    if step_type.startswith("avg") or evidence.step == MONTH:
        return True
    seconds = evidence.stamps.seconds
    if len(seconds) > 24 * 12 * 200 or np.ptp(seconds) < 27 * DAY:
        return False
    return _on_first_days(evidence.stamps)


def _on_first_days(stamps: TimeAxis) -> bool:
    return bool((stamps.into_month <= DAY).all())


def _several_a_month(stamps: TimeAxis) -> bool:
    return not np.diff(stamps.distinct.month_counts).all()


def _detect_monthly(evidence: Evidence) -> ValueSource:
    array, stamps = evidence.array, evidence.stamps
    if _several_a_month(stamps):
        refusal = (
            "This looks like ERA5 monthly means by hour of day: it has several values a month, "
            "each the mean for one hour. Download the plain monthly means, or sum all 24 hours "
            "of each month (in ERA5-Land, select 00 UTC) and pass source='era5-monthly'."
        )
        return ValueSource("amount", refusal=refusal)
    step_type = array.attrs.get("GRIB_stepType")
    at_midnight = not (stamps.seconds % DAY).any()
    is_land_mean = str(step_type).startswith("avg") and _is_land_grid(array) and at_midnight
    if _on_first_days(stamps) and (step_type == "avgad" or is_land_mean):
        return ValueSource("era5-monthly")
    # Older downloads have no GRIB attributes, and are packed.
    is_older = step_type is None and "scale_factor" in array.encoding
    if _on_first_days(stamps) and at_midnight and is_older:
        return ValueSource("era5-monthly")
    refusal = (
        "This looks like monthly ERA5, but its attributes and stamps do not say whether each value "
        "is a mean per day, a mean for one hour of day, or the month's sum. Pass "
        "source='era5-monthly' for means per day, or source='amount' for sums."
    )
    return ValueSource("amount", refusal=refusal)
