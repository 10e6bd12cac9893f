"""Which of a record's values are missing, and whether the rest can be rain."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array, as_rows, float_type
from xkcde.common.checks import warn
from xkcde.records.dates import DAY, YEAR
from xkcde.records.units import depth_of, world_record
from xkcde.records.variables import Measurand

# A value at or beyond these is a missing-value code, such as −9, −9999 or 1e20, in any units.
LOW_CODE = -9.0
HIGH_CODE = 1e19
_CODE_ATTRIBUTES = ("_FillValue", "missing_value", "fill_value", "nodata", "GRIB_missingValue")
NOISE_MM = 0.01  # packing and regridding move a zero by less than this
_FEW_CODES = 5  # more distinct values than this are data, and not codes
# These, of either sign, are codes if a cell has no other value of half their size.
_SHORT_CODES = (99, 99.9, 99.99, 999, 999.9, 999.99)
_LONG_CODES = (9999, 9999.9, 32767, 32768, 65535, 99999, 999999)
SURE_CODE_MM = 999  # a value like 99.9 that stands for less than this could well be rain
_DEFICIT_MM = 1.0  # a value this far below 0 in one step is no noise
_MONSOON_MM = 60  # a day, which the monthly mean of a wet season hardly passes
WETTER_THAN_ANYWHERE = 3.5  # in units of `wetness`: over 15,000 mm a year
_NEGATIVE = (
    "many values are negative, which rain is not. For a flux that is negative downward, pass "
    "-record. Anomalies need their mean added back, and a code such as -1 needs masking, with "
    ".where(record >= 0). To index a water balance or other signed values, use spei or standardize."
)
_TOO_LARGE = (
    "by their units, values are far past the world record for rain. If arithmetic left those units "
    "behind, give the true ones, with .assign_attrs(units=...). For a level or a store, use "
    ".assign_attrs(kcde_kind='state'), and for a running total .kcde.totals(..., source='running')."
)


class Screen(NamedTuple):
    """What a task needs in order to clean and check a block of a record's values."""

    codes: tuple[float, ...] = ()
    valid_range: tuple[float, float] = (-np.inf, np.inf)
    units: str | None = None
    depth: float = np.nan  # the mm that a value of 1 stands for in a step
    step: int = 0  # 0 if the size of a value cannot be compared with the world record
    wettest: float = np.inf  # a greater `wetness` shows that rates have been summed
    are_questions: bool = False  # amounts to evaluate at, a few of which may be absurd on purpose
    is_quiet: bool = False  # whether any faults have been reported already
    is_signed: bool = False  # whether negative values are values, as those of a water balance

    @contextlib.contextmanager
    def inspecting(self, n_steps: int = 1) -> Iterator[Callable[[Array], Array]]:
        """Yield a function that cleans each (cell, step) slab of a block. Then report faults."""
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

    def mask_codes(self, values: Array) -> Array:
        """Mask only the codes of a (step, cell) piece whose values may be anything."""
        return self._replace(step=0, is_signed=True).mask_quietly(values.T).T


def screen_of(array: xr.DataArray, units: str | None, step: int) -> Screen:
    """Read the missing values that an array's attributes declare."""
    codes = [code for name in _CODE_ATTRIBUTES for code in _numbers(array.attrs.get(name))]
    low, high = _valid_range(array)
    depth = depth_of(units, step)
    if Measurand.of(array).is_state:  # a water level may pass any record for rain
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
    fault: str = ""  # of the spoilt cells
    n_spoilt: int = 0
    n_cells: int = 0
    highest: float = 0.0
    total: float = 0.0
    count: int = 0

    def clean(self, values: Array) -> Array:
        """Return the values with NaN for the missing; the same array if it has none."""
        values = np.asarray(values, float_type(values.dtype))
        screen, (lowest, highest) = self.screen, _extremes(values)
        low, high = screen.valid_range
        has_code = any(lowest <= code <= highest for code in _as_stored(screen.codes, values))
        least = -_SHORT_CODES[0] if screen.is_signed else -self._noise
        most = min(self._limit, self._least_code)
        if has_code or not (max(low, least) < lowest and highest < min(high, most)):
            values = self._masked(as_rows(np.atleast_1d(values))).reshape(values.shape)
        self.n_cells += len(values) if values.ndim else 1
        if screen.wettest < np.inf:
            self.highest = max(self.highest, highest)
            self.total += float(np.nansum(values, dtype=float))
            self.count += values.size - int(np.count_nonzero(np.isnan(values)))
        return values

    @property
    def _noise(self) -> float:
        """Without units, this allows for the smallest plausible ones, those of a flux."""
        return NOISE_MM / (self.screen.depth if self.screen.depth > 0 else DAY)

    @property
    def _limit(self) -> float:
        """The value that no rain could reach."""
        is_known = self.screen.step and self.screen.depth > 0
        return 2 * world_record(self.screen.step) / self.screen.depth if is_known else HIGH_CODE

    @property
    def _least_code(self) -> float:
        return SURE_CODE_MM / np.clip(np.nan_to_num(self.screen.depth), 1, SURE_CODE_MM / 99)

    def _masked(self, rows: Array) -> Array:
        """Mask single values that cannot be, and whole cells that cannot be rain."""
        low, high = np.array(self.screen.valid_range)
        rows = np.where(np.isin(rows, _as_stored(self.screen.codes, rows)), np.nan, rows)
        is_outside = (rows < low) | (rows > high * (1 + 1e-7))
        self.out_of_range.update(np.unique(rows[is_outside])[: _FEW_CODES + 1].tolist())
        rows[is_outside] = np.nan
        is_code = self._are_codes(rows)
        codes = np.unique(rows[is_code])
        if not self.screen.is_signed and np.count_nonzero(codes < 0) > _FEW_CODES:
            is_code &= rows > 0
        self.undeclared.update(codes[:_FEW_CODES].tolist())
        rows[is_code] = np.nan
        faults = {_NEGATIVE: self._are_negative(rows), _TOO_LARGE: self._are_too_large(rows)}
        for fault, is_spoilt in faults.items():
            if is_spoilt.any():
                self.fault, self.n_spoilt = fault, self.n_spoilt + int(is_spoilt.sum())
                rows[is_spoilt] = np.nan
        return rows

    def _are_codes(self, rows: Array) -> Array:
        is_code = (abs(rows) >= HIGH_CODE) | ((rows <= LOW_CODE) & (not self.screen.is_signed))
        is_usual = np.isin(abs(rows), _as_stored(_SHORT_CODES + _LONG_CODES, rows))
        is_usual &= (rows < 0) | (rows >= self._least_code)
        is_suspect = is_usual | ((rows > self._limit) & (not self.screen.are_questions))
        others = np.where(is_suspect | is_code, np.nan, rows)
        lowest, highest = (
            each.reduce(others, 1, initial=0)[:, None] for each in (np.fmin, np.fmax)
        )
        is_apart = (rows < 2 * lowest) | (np.minimum(rows, self._limit / 2) > 2 * highest)
        # Many different values past the limit are data in other units, and no codes.
        if len(np.unique(rows[is_suspect & ~is_usual])) > _FEW_CODES:
            is_suspect = is_usual
        return is_code | (is_suspect & is_apart) | (is_usual & (rows > self._limit / 4))

    def _are_negative(self, rows: Array) -> Array:
        n_negative, n_positive = ((sign * rows > self._noise).sum(axis=1) for sign in (-1, 1))
        is_deep = (rows * self.screen.depth <= -_DEFICIT_MM).any(axis=1)
        is_often = (n_negative > 2) & (is_deep | (n_negative > n_positive / 2))
        return is_often & (not self.screen.is_signed)

    def _are_too_large(self, rows: Array) -> Array:
        return (rows > self._limit).mean(axis=1) > (0.01 if self.screen.are_questions else 0)

    def report(self, n_steps: int) -> None:
        """Raise for a fault of the whole record, and warn of what was read as missing."""
        _, (low, high), units, depth, step, wettest, *_ = self.screen
        if self.n_spoilt > min(max(self.n_cells / 100, 1), max(self.n_cells - 1, 0)):
            raise ValueError(f"In this record, in {units!r}, {self.fault}")
        if len(self.out_of_range) > _FEW_CODES:
            raise ValueError(
                f"Many different values lie outside the declared valid range, {low:.3g} to "
                f"{high:.3g}. If arithmetic or a sum left that range behind, delete the attributes "
                "valid_range, valid_min and valid_max. Otherwise mask them with .where()."
            )
        mean = self.total / max(self.count, 1) * depth
        is_heavy = self.highest * depth * DAY > _MONSOON_MM * step
        if self.count and is_heavy and wetness(mean, step, n_steps) > wettest:
            raise ValueError(
                f"As rates in {units!r}, these values make {mean * DAY / step:.3g} mm a day, which "
                "few places get. xarray keeps the units through .resample().sum(): if they are "
                "sums, use .assign_attrs(units='mm'). If not, pass source='rate' to totals."
            )
        if self.n_spoilt:
            warn(f"A cell was read as missing, for {self.fault}")
        if self.undeclared:
            named = ", ".join(f"{code:g}" for code in sorted(self.undeclared)[:_FEW_CODES])
            warn(
                f"Read {named} as missing, for it is a usual code or no value that could be. Mask "
                "it, or decode the file's fill value, to silence this warning."
            )


def _as_stored(codes: Any, values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.array(codes).astype(values.dtype)


def wetness(mean_depth: float, step: int, n_steps: int) -> float:
    """Return a mean depth over that of the wettest places: 4,500 mm a year, faster in less time."""
    duration = min(step * n_steps, YEAR)
    return mean_depth * duration / step / (world_record(duration) / 7)


def _extremes(values: Array) -> tuple[float, float]:
    lowest = np.fmin.reduce(values, axis=None, initial=0)
    return float(lowest), float(np.fmax.reduce(values, axis=None, initial=0))
