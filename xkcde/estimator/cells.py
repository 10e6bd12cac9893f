"""What a fit consists of: the method that all cells share, and the variables of each one."""

import contextlib
import enum
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from xkcde.common.arrays import Array, as_contiguous

BANDWIDTH_RULES = ("auto", "bgk", "normal_reference", "loocv")
GIVEN = "given"  # stands in place of a rule where the user gives the bandwidths


class TailRule(NamedTuple):
    """A Pareto tail's prior shape, and the two fractions of which it takes the fewer values."""

    fraction_of_wet: float
    prior_shape: float
    fraction_of_periods: float


class Method(NamedTuple):
    """The options that the estimator needs, under their public names and in checked form."""

    kernel: int = 0  # a position in `KERNELS`
    bandwidth: str = "auto"  # one of `BANDWIDTH_RULES`, or `GIVEN`
    threshold: float = 0.0
    transform: str | None = None
    tail: TailRule | None = None
    smooth_groups: bool = False
    compact: bool = False


class Status(enum.IntEnum):
    """The bits of a cell's status. Saved fits hold these numbers, so they never change."""

    ALL_MISSING = 1
    ALL_DRY = 2
    ONE_DISTINCT_VALUE = 4
    TWO_DISTINCT_VALUES = 8
    NO_ROOT_NORMAL_REFERENCE = 16
    ROUNDED_ROOT_ABOVE_STEP = 32
    ROUNDED_BANDWIDTH_IS_STEP = 64
    MISSING_CODES = 128
    INVALID_GIVEN_BANDWIDTH = 256
    TOO_FEW_FOR_TAIL = 512
    DRY_PERIODS_MASKED = 1024
    TOO_FEW_FOR_COVARIATE = 2048


def why_all_nan(statuses: Array, points: Array) -> str:
    """Return the warning for a result that is NaN everywhere, from its fits and its points."""
    if (statuses & Status.ALL_MISSING).all():
        reason = "the record has no values there"
    elif (statuses & (Status.ALL_MISSING | Status.ALL_DRY)).all():
        reason = "the record has no wet period above the threshold there"
    elif np.isnan(points).all():
        reason = "all that was asked about is missing"
    else:
        flags = [flag.name.lower() for flag in Status if (statuses & flag).all()]
        reason = "no estimate holds for these amounts or dates, as outside a fit's months"
        reason += f". The fit's status is {', '.join(flags)}" if flags else ""
    return f"The result is NaN everywhere, for {reason}."


# These stand for units that depend on the record.
AMOUNT, PER_AMOUNT = "the record's units", "the reciprocal of the record's units"
COVARIATE, PER_COVARIATE = "the covariate's units", "the reciprocal of the covariate's units"


class Field(NamedTuple):
    """A variable that a fit holds for each cell and group, and how it is saved."""

    name: str
    long_name: str
    units: str | None = "1"
    dtype: type = np.float64
    dims: Mapping[str, int] = {}  # any that it has within a cell and group


BASIC_FIELDS = (
    Field("bandwidth", "Kernel bandwidth", AMOUNT),
    Field("n_wet", "Number of wet periods", dtype=np.int32),
    Field("n_valid", "Number of periods with a value", dtype=np.int32),
    Field("wet_fraction", "Fraction of periods that are wet"),
    Field("status", "How the cell was fitted; 0 is as asked", None, np.int16),
    Field("n_years", "Number of years that the values amount to"),
    Field("month_bits", "Months for which the fit holds", None, np.int16),
)
# Joining Datasets keeps only the first one's attributes, so each cell holds its own settings.
SETTING_FIELDS = (
    Field("kernel_number", "Kernel", None, np.int8),
    Field("wet_threshold", "Amount above which a period is wet", AMOUNT),
    Field("period_seconds", "Seconds in a period; 0 if unknown"),
    Field("unit_depth", "Depth that a value of 1 stands for in a period", "mm"),
)
TRANSFORM_FIELDS = (
    Field("power", "Exponent of the power transform"),
    Field("power_scale", "Amount at which the transform has slope 1", AMOUNT),
    Field("power_shrink", "Factor on the transformed values"),
    Field("power_shift", "Offset of the transformed values", AMOUNT),
)
TAIL_FIELDS = (
    Field("tail_start", "Amount at which the Pareto tail starts", AMOUNT),
    Field("tail_scale", "Scale of the Pareto tail", AMOUNT),
    Field("tail_shape", "Shape of the Pareto tail"),
    Field("tail_sample_shape", "Shape of the excesses alone, without the prior"),
    Field("tail_scale_count", "Number of excesses that the scale rests on"),
    Field("tail_shape_count", "Number of excesses that the shape rests on"),
)
BORROWING_FIELDS = (
    Field("n_centres", "Number of amounts that the kernels are centred on", dtype=np.int32),
    Field("borrowing_gain", "Factor by which borrowing has enlarged the sample"),
)
SLOPES = ("wet_slope", "amount_slope", "spread_slope")
SLOPE_ERRORS = tuple(f"{slope}_error" for slope in SLOPES)
SLOPE_CORRELATIONS = (
    "wet_amount_correlation",
    "wet_spread_correlation",
    "amount_spread_correlation",
)
COVARIATE_FIELDS = (
    Field("covariate_mean", "Covariate at which the fit's other variables hold", COVARIATE),
    Field("covariate_std", "Standard deviation of the covariate", COVARIATE),
    Field("covariate_min", "Least value of the covariate", COVARIATE),
    Field("covariate_max", "Greatest value of the covariate", COVARIATE),
    Field("covariate_years", "Number of years that the errors of the slopes rest on"),
    Field("typical_amount", "Mean excess of wet amounts over the threshold", AMOUNT),
    Field("wet_slope", "Slope of the log odds of a wet period", PER_COVARIATE),
    Field("amount_slope", "Slope of the log of the typical amount", PER_COVARIATE),
    Field("spread_slope", "Slope of the log of the spread of log amounts", PER_COVARIATE),
    *(Field(name, "Standard error of the slope", PER_COVARIATE) for name in SLOPE_ERRORS),
    *(Field(name, "Correlation of two slopes' errors") for name in SLOPE_CORRELATIONS),
)
OFFSET = Field("index_offset", "Amount that was added to each total, to make it positive", AMOUNT)
SIGN = Field("index_sign", "Factor on each total before the offset, to skew it to the right")
OPTIONAL_FIELDS = (*TRANSFORM_FIELDS, *TAIL_FIELDS, *BORROWING_FIELDS, *COVARIATE_FIELDS)
OPTIONAL_FIELDS += (OFFSET, SIGN)

# Design effects are estimated at the amounts that these fractions of wet periods reach.
DESIGN_LEVELS = 3.0 ** -np.arange(5)
_CODES = ("status", "kernel_number", "month_bits")
_NAMES = [field.name for field in (*BASIC_FIELDS, *SETTING_FIELDS, *OPTIONAL_FIELDS)]
# In memory, the fields of one cell and group are one record of this type. The last four are never
# saved: they are found for an interval, for storms, and by a migration.
CELL = np.dtype(
    [(name, np.int64 if name in _CODES else np.float64) for name in _NAMES]
    + [("design_effects", np.float64, len(DESIGN_LEVELS))]
    + [("regularity", np.float64), ("tail_design_effect", np.float64), ("tail_is_old", np.float64)]
)

# Each point at which a fit is evaluated has a code, which says which group's distribution to use.
# - 0 to 11: the point has a date, in that month.
# - `UNDATED`: it has no date, and the fit holds for it whatever its season.
# - `FIRST_GROUP` + n: it asks for group number n.
UNDATED, FIRST_GROUP = 12, 13
WHOLE_YEAR = 2**12 - 1
_DEFAULTS = {"status": 0, "kernel_number": 0, "month_bits": WHOLE_YEAR}
_DEFAULTS |= {"design_effects": 1, "tail_design_effect": 1, "tail_is_old": 0, "index_offset": 0}
_DEFAULTS |= {"index_sign": 1}
_BLANK = np.array([tuple(_DEFAULTS.get(name, np.nan) for name in CELL.names or ())], CELL)


class Fits(NamedTuple):
    """The fits of a block of cells."""

    values: Any  # (cell, group, rank): the sorted amounts that kernels are centred on, then NaN
    cells: Array  # (cell, group) of `CELL`


def new_cells(shape: tuple[int, ...], fields: Mapping[str, Any] | None = None) -> Array:
    """Return `CELL` records that hold the given fields. Other numbers are NaN."""
    cells = np.full(shape, as_bytes(_BLANK)[0]).view(CELL)
    for name, values in (fields or {}).items():
        # Masking or joining a fit leaves NaN in its integer variables too.
        cells[name] = np.nan_to_num(values) if name in _CODES else values
    # Unless a group has borrowed, its kernels are centred on its own wet values.
    cells["n_centres"] = np.where(np.isnan(cells["n_centres"]), cells["n_wet"], cells["n_centres"])
    return cells


def blanked(fits: Fits, is_blank: Array) -> Fits:
    """Return the fits with no estimate in some cells."""
    if not is_blank.any():
        return fits
    cells = fits.cells.copy()
    for name in ("bandwidth", "wet_fraction", "n_years"):
        cells[name][is_blank] = np.nan
    return fits._replace(cells=cells)


def as_bytes(cells: Array) -> Array:
    """Return a view that copies quickly. NumPy would copy a record field by field."""
    return cells.view(np.dtype((np.void, CELL.itemsize)))


@contextlib.contextmanager
def group_of(cells: Array, group: int) -> Iterator[Array]:
    """Yield a contiguous copy of one group of (cell, group) records, and write it back after."""
    column = as_bytes(cells)[:, group]
    copy = column.copy()
    yield copy.view(CELL)
    column[:] = copy


def with_group_codes(cells: Array) -> Array:
    """Let (cell, group) records hold for the points that name their group, in place."""
    cells["month_bits"] |= 1 << FIRST_GROUP + np.arange(cells.shape[1])
    return cells


def holds_for(month_bits: Array, months: Array) -> Array:
    """Tell whether fits hold for the month codes of points. The arrays are broadcast."""
    return ((month_bits | 1 << UNDATED) >> months) & 1 == 1


def groups_of_months(cells: Array, months: Array) -> Array:
    """Return, by (cell, point), the group that holds for each month code; 0 where none does."""
    if cells.shape[1] == 1:
        return np.zeros((1, 1), np.int64)
    holds = holds_for(cells["month_bits"][..., None], np.arange(months.max(initial=0) + 1))
    return np.take_along_axis(holds.argmax(axis=1), months.astype(np.int64), axis=1)


def field_at(cells: Array, name: str, months: Array) -> Array:
    """Return a field of the fit that holds for each point, by (cell, point) or (cell, 1)."""
    return np.take_along_axis(cells[name], groups_of_months(cells, months), axis=1)


def ranks_to_read(cells: Array) -> int:
    """Return one more than the most centres, so that a cell with too many values is noticed."""
    return int(np.fmax.reduce(cells["n_centres"], axis=None, initial=0)) + 1


def amounts_reached(fits: Fits, fractions: Array) -> Array:
    """Return, by (cell, group, fraction), the amounts that these fractions of wet periods reach."""
    ranks = (np.nan_to_num(fits.cells["n_centres"])[..., None] * (1 - fractions)).astype(np.int64)
    return np.take_along_axis(fits.values, ranks.clip(max=fits.values.shape[2] - 1), axis=2)


def take(fits: Fits, rows: slice) -> Fits:
    """Return some cells' fits in the one layout that compiled code takes."""
    values = as_contiguous(fits.values[rows, :, : ranks_to_read(fits.cells[rows])])
    return Fits(values, as_contiguous(fits.cells[rows], CELL))
