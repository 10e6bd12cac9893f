"""What a sketch holds, and its bins.

Wet values are counted in bins of nearly equal ratio, which a float's leading bits number. The bins
are anchored at the octave of the largest value, so they suit any units. The bins, and the extremes
that are kept exactly, do not depend on the order in which values are added.
"""

import numpy as np

from xkcde.core.arrays import Array, as_contiguous
from xkcde.core.compiler import inner
from xkcde.core.distribution.cells import AMOUNT, Field

# These sizes keep a saved cell under 4 kB, and its quantiles within about 1% of the exact ones.
N_LARGEST = 319
N_SMALLEST = 16
N_CANDIDATES = 448  # the room in which the largest values are collected
_PER_OCTAVE = 64
_FINE_OCTAVES = 18
# Below the fine octaves, each has one bin, down to where a value is mere noise beside the largest.
_COARSE_OCTAVES = 24
N_BINS = _COARSE_OCTAVES + _FINE_OCTAVES * _PER_OCTAVE
_OCTAVE_SHIFT = 23  # the bits of a float32 below its exponent
_BIN_SHIFT = 17  # and those below its bin
_WORD = 2**16
HAS_DRY = -1

MONTH_OF_YEAR = "calendar_month"
# A compact fit's `wet_values` are only the largest. It saves these variables too.
UPDATE_FIELDS = (
    Field("valid_by_month", "Number of periods with a value", "1", np.int32, {MONTH_OF_YEAR: 12}),
    Field(
        "days_seen",
        "Days of the month that have a value, as bits",
        None,
        np.int32,
        {MONTH_OF_YEAR: 12},
    ),
    Field(
        "n_breaks", "Number of interruptions of a record that is never dry; else -1", "1", np.int32
    ),
    Field("first_seconds", "Seconds from 1970 to the first period with a value"),
    Field("last_seconds", "Seconds from 1970 to the last period with a value"),
)
SKETCH_FIELDS = (
    Field(
        "smallest_values",
        "Smallest distinct wet amounts",
        AMOUNT,
        np.float32,
        {"small_rank": N_SMALLEST},
    ),
    Field(
        "wet_counts",
        "Number of wet periods in each bin, modulo 65536",
        "1",
        np.int16,
        {"wet_bin": N_BINS + 1},
    ),
    *UPDATE_FIELDS,
)

SKETCH = np.dtype(
    [
        ("counts", np.int32, N_BINS),
        ("candidates", np.float32, N_CANDIDATES),  # the largest values and some others, then zeros
        ("n_candidates", np.int32),
        ("entry_level", np.float32),  # the value that a new candidate must exceed
        ("smallest", np.float32, N_SMALLEST),  # distinct and rising, filled up with infinity
        ("valid_by_month", np.int32, 12),
        ("days_seen", np.int32, 12),  # a bit for each day of each month
        ("n_breaks", np.int32),  # `HAS_DRY` once the record has had a dry period
        ("top_octave", np.int32),
        ("has_codes", np.int32),
        ("first_seconds", np.float64),  # when the first and the last valid step begin
        ("last_seconds", np.float64),
    ]
)


def new_sketches(shape: tuple[int, ...]) -> Array:
    """Return sketches of no values."""
    sketches = np.zeros(shape, SKETCH)
    sketches["smallest"] = sketches["first_seconds"] = np.inf
    sketches["last_seconds"] = -np.inf
    return sketches


def packed(counts: Array) -> Array:
    """Return the counts in 16 bits each, and then whether they had to be paired for that.

    Where a count is too large, neighbouring bins are joined, and share the bits of their sum. The
    words are stored as signed, since netCDF 3 has no unsigned type.
    """
    is_paired = counts.max(axis=-1, keepdims=True) >= _WORD
    words = np.concatenate([counts, is_paired], axis=-1).astype(np.uint16)
    rows = is_paired[..., 0]
    sums = counts[rows][:, ::2] + counts[rows][:, 1::2]
    words[rows, :-1:2], words[rows, 1::2] = np.divmod(sums, _WORD)
    return words.view(np.int16)


def unpacked(words: Array) -> Array:
    """Undo `packed`, sharing a pair's sum evenly. Masked cells get no counts."""
    counts = (np.nan_to_num(words) if words.dtype.kind == "f" else words).astype(np.int32)
    counts &= _WORD - 1
    rows = counts[..., -1] > 0
    sums = counts[rows, :-1:2] * _WORD + counts[rows, 1::2]
    counts[rows, :-1:2], counts[rows, 1::2] = sums - sums // 2, sums // 2
    return as_contiguous(counts[..., :-1], np.int32)


def octaves_of(values: Array) -> Array:
    """Do `octave_of` for an array."""
    return np.asarray(values, np.float32).view(np.int32) >> _OCTAVE_SHIFT


@inner
def octave_of(value: float) -> int:
    """Return the exponent of a value that is not negative, as single precision holds it."""
    return int(np.float32(value).view(np.int32) >> _OCTAVE_SHIFT)


@inner
def bin_of(value: float, top_octave: int) -> int:
    """Return a value's bin, which is negative if it is too small for any."""
    first_fine = (top_octave + 1 - _FINE_OCTAVES) * _PER_OCTAVE
    fine = int(np.float32(value).view(np.int32) >> _BIN_SHIFT) - first_fine
    return _COARSE_OCTAVES + (fine if fine >= 0 else fine >> _OCTAVE_SHIFT - _BIN_SHIFT)


@inner
def lower_edge(number: int, top_octave: int) -> float:
    """Return the least value of a bin."""
    first_fine = (top_octave + 1 - _FINE_OCTAVES) * _PER_OCTAVE
    fine = (number - _COARSE_OCTAVES) * (1 if number >= _COARSE_OCTAVES else _PER_OCTAVE)
    return float(np.int32(max(first_fine + fine, 0) << _BIN_SHIFT).view(np.float32))


@inner
def add_counts(counts: Array, top_octave: int, total: Array, total_octave: int) -> None:
    """Move counts into a `total` that is anchored as high or higher. It may be the same array."""
    for number in range(N_BINS):
        count, counts[number] = counts[number], 0
        target = bin_of(lower_edge(number, top_octave), total_octave) if count else -1
        if target >= 0:
            total[target] += count
