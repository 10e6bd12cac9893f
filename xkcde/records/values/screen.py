"""Which of a record's values are missing, and whether the rest can be rain."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array, float_type
from xkcde.core.data_warning import warn
from xkcde.records.time.axis import DAY, HOUR, YEAR
from xkcde.records.time.steps import describe_step
from xkcde.records.values.measurand import Measurand
from xkcde.records.values.units import depth_of

# A value at or beyond these is a missing-value code, such as −9, −9999 or 1e20, in any units.
LOW_CODE = -9.0
HIGH_CODE = 1e19
_CODE_ATTRIBUTES = ("_FillValue", "missing_value", "fill_value", "nodata", "GRIB_missingValue")
NOISE_MM = 0.01  # packing and regridding move a zero by less than this
_FEW_CODES = 5  # more distinct values than this are data, and not codes
_USUAL_CODES = (9_999, 32_767, 65_535, 99_999, 999_999)
_SIGNED_CODES = (-999, -999.9, -999.99, -9_999, -9_999.9, -32_767, -32_768, -99_999)
_DEFICIT_MM = 1.0  # a value below minus this in one step is no noise
_FOR_A_BALANCE = "To index a water balance or other negative values, use spei or standardize."


def world_record(seconds: float) -> float:
    """Return roughly the world's record depth for a duration, in mm: Jennings's envelope (1950)."""
    return 422 * (seconds / HOUR) ** 0.475


class Screen(NamedTuple):
    """What a task needs in order to clean and check a block of a record's values."""

    codes: tuple[float, ...] = ()
    valid_range: tuple[float, float] = (-np.inf, np.inf)
    units: str | None = None
    depth: float = np.nan  # the mm that a value of 1 stands for in a step
    step: int = 0  # 0 if the size of a value cannot be compared with the world record
    may_be_sums: bool = False  # rates that the user resampled, perhaps by summing
    are_questions: bool = False  # amounts to evaluate at, a few of which may be absurd on purpose
    is_quiet: bool = False  # whether any faults have been reported already
    is_signed: bool = False  # whether negative values are values, as those of a water balance

    @contextlib.contextmanager
    def inspecting(self, n_steps: int = 1) -> Iterator[Callable[[Array], Array]]:
        """Yield a function that cleans each slab of a block. Then warn once of each fault found."""
        findings = _Findings(self)
        yield findings.clean
        findings.report(n_steps)

    def read(self, values: Array) -> Array:
        """Return the values as floats, with NaN for the missing and 0 for negative noise."""
        if self.is_quiet:  # this spares a copy, and later steps take negative values as dry
            return self.mask_quietly(values)
        with self.inspecting() as clean:
            return clean(values) if self.is_signed else np.maximum(clean(values), 0)

    def mask_quietly(self, values: Array) -> Array:
        """Return the values as floats with NaN for the missing, and report no fault."""
        return _Findings(self).clean(values)


def screen_of(array: xr.DataArray, units: str | None, step: int) -> Screen:
    """Read the missing values that an array's attributes declare."""
    codes = [code for name in _CODE_ATTRIBUTES for code in _numbers(array.attrs.get(name))]
    low, high = _valid_range(array)
    depth = depth_of(units, step)
    if Measurand.of(array).is_store:  # a water level may pass any record for rain
        step = 0
    if low <= 0 < depth:
        low -= NOISE_MM / depth
    return Screen(
        tuple(code for code in codes if np.isfinite(code)), (low, high), units, depth, step
    )


def _numbers(attribute: Any) -> list[float]:
    try:
        return [] if attribute is None else np.asarray(attribute, float).ravel().tolist()
    except ValueError:  # the attribute is text, such as "none"
        return []


def _valid_range(array: xr.DataArray) -> tuple[float, float]:
    limits = [-np.inf, np.inf]
    for name, sides in (("valid_min", [0]), ("valid_max", [1]), ("valid_range", [0, 1])):
        given = array.attrs.get(name)
        for side, limit in zip(sides, _numbers(given), strict=False):
            # CF gives the range of packed data in packed numbers, and xarray does not unpack it.
            if np.asarray(given).dtype.kind in "iu" and "scale_factor" in array.encoding:
                half_step = side - 0.5
                limit = (limit + half_step) * array.encoding["scale_factor"]
                limit += array.encoding.get("add_offset", 0)
            limits[side] = float(limit)
    low, high = limits
    return (low, high) if high > max(low, 0) else (-np.inf, np.inf)


@dataclass
class _Findings:
    """The faults found so far in the slabs of one block."""

    screen: Screen
    undeclared: set[float] = field(default_factory=set)
    out_of_range: set[float] = field(default_factory=set)
    lowest: float = 0.0
    highest: float = 0.0
    is_past_record: bool = False
    negative: int = 0
    positive: int = 0
    total: float = 0.0
    count: int = 0

    def clean(self, values: Array) -> Array:
        """Return the values with NaN for the missing; the same array if it has none."""
        values = np.asarray(values, float_type(values.dtype))
        lowest, highest = _extremes(values)
        low, high = self.screen.valid_range
        has_code = any(lowest <= code <= highest for code in self._codes(values))
        low_code = max(_SIGNED_CODES) if self.screen.is_signed else LOW_CODE
        if has_code or not (
            low <= lowest and low_code < lowest and highest <= high and highest < HIGH_CODE
        ):
            values = self._masked(values)
            lowest, highest = _extremes(values)
        if self.screen.is_signed:  # nothing more is known of what its values may be
            return values
        self.lowest, self.highest = min(self.lowest, lowest), max(self.highest, highest)
        self.is_past_record |= self._passes_world_record(values, highest)
        # Without units, allow for the smallest plausible ones, those of a flux.
        noise = NOISE_MM / (self.screen.depth if self.screen.depth > 0 else DAY)
        if -lowest > noise or self.negative:
            self.negative += int(np.count_nonzero(values < -noise))
            self.positive += int(np.count_nonzero(values > noise))
        if self.screen.may_be_sums:
            self.total += float(np.nansum(values, dtype=float))
            self.count += values.size - int(np.count_nonzero(np.isnan(values)))
        return values

    def _passes_world_record(self, values: Array, highest: float) -> bool:
        limit = 2 * world_record(self.screen.step) / self.screen.depth
        if not (self.screen.step and highest > limit):
            return False
        is_like_a_code = int(highest) in _USUAL_CODES
        are_many = bool(np.mean(values > limit) > 0.01)
        return not self.screen.are_questions or is_like_a_code or are_many

    def _codes(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.array(self.screen.codes).astype(values.dtype)

    def _masked(self, values: Array) -> Array:
        low, high = np.array(self.screen.valid_range)
        declared = np.isin(values, self._codes(values))
        outside = ((values < low) | (values > high * (1 + 1e-7))) & ~declared
        is_low = values <= LOW_CODE
        if self.screen.is_signed:
            is_low = np.isin(values, np.array(_SIGNED_CODES, values.dtype)) | (values <= -HIGH_CODE)
        absurd = (is_low | (values >= HIGH_CODE)) & ~declared & ~outside
        for found, where in ((self.out_of_range, outside), (self.undeclared, absurd)):
            found.update(np.unique(values[where])[: _FEW_CODES + 1].tolist())
        return np.where(declared | outside | absurd, np.nan, values)

    def report(self, n_steps: int) -> None:
        """Warn of each kind of fault that was found."""
        _, (low, high), units, depth, step, *_ = self.screen
        if self.undeclared:
            named = ", ".join(f"{code:g}" for code in sorted(self.undeclared)[:_FEW_CODES])
            reason = (
                "it is a usual code"
                if self.screen.is_signed
                else "no precipitation has such a value"
            )
            advice = "Mask it, or decode the file's fill value, to silence this warning."
            if len(self.undeclared) > _FEW_CODES:
                advice = _FOR_A_BALANCE
            warn(f"Read {named} as missing: {reason}. {advice}")
        if len(self.out_of_range) > _FEW_CODES:
            warn(
                f"Many different values lie outside the declared valid range, {low:.3g} to "
                f"{high:.3g}, and were read as missing. If arithmetic or a sum left that range "
                "behind, delete the attributes valid_range, valid_min and valid_max."
            )
        if self.negative > max(self.positive / 2, 2) or (
            self.negative > 2 and self.lowest * depth < -_DEFICIT_MM
        ):
            warn(
                "Many of the values are negative, and were read as dry. For a flux that is "
                "negative downward, pass -record. Anomalies need their mean added back, and a "
                "missing code such as -1 needs masking, with .where(record >= 0). " + _FOR_A_BALANCE
            )
        if self.is_past_record:
            warn(
                f"The value {self.highest:g} in {units!r} is {self.highest * depth:.3g} mm in "
                f"{describe_step(step)}, far past the world record. If arithmetic left those units "
                "behind, give the true ones, with .assign_attrs(units=...). If it is a missing "
                "code, mask it with .where()."
            )
        elif self.count and wetness(mean := self.total / self.count * depth, step, n_steps) > 1:
            warn(
                f"As rates in {units!r}, these values make {mean * DAY / step:.3g} mm a day, which "
                "few places get. xarray keeps the units through .resample().sum(): if they are "
                "sums, give their true units, as in units='mm'. If not, pass source='rate'."
            )


def wetness(mean_depth: float, step: int, n_steps: int) -> float:
    """Return a mean depth over that of the wettest places: 4,500 mm a year, faster in less time."""
    duration = min(step * n_steps, YEAR)
    return mean_depth * duration / step / (world_record(duration) / 7)


def _extremes(values: Array) -> tuple[float, float]:
    lowest = np.fmin.reduce(values, axis=None, initial=0)
    return float(lowest), float(np.fmax.reduce(values, axis=None, initial=0))
