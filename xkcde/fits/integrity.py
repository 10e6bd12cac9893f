"""The one check that a fit is as it was made, and was not averaged, cut or only partly written."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from xkcde.common.arrays import Array, as_contiguous, slabs
from xkcde.common.compiler import in_place
from xkcde.estimator.cells import CELL, ranks_to_read
from xkcde.estimator.kernels import KERNELS
from xkcde.estimator.sketch import N_LARGEST, unpacked

# The step and the units are checked against each other, and the status only describes the rest.
# An offset and a sign are added after fitting, and have the `index_checksum`.
_LEFT_OUT = {"period_seconds", "unit_depth", "status", "index_offset", "index_sign"}
_COVERED = {*(CELL.names or ()), "wet_counts", "smallest_values"} - _LEFT_OUT

_MULTIPLIER = np.uint32(0x9E3779B1)  # Knuth's, for multiplicative hashing
_MODULUS = 2**24  # single precision holds every smaller whole number


def fit_checksums(variables: Mapping[Any, Array], cells: Array) -> Array:
    """Return the `checksum` of a block of a fit's variables, which `cells` hold too."""
    covered = {name: variables[name] for name in _COVERED & variables.keys()}
    covered["wet_values"] = variables["wet_values"][..., : ranks_to_read(cells)]
    covered |= {name: cells[name] for name in ("kernel_number", "wet_threshold")}
    return checksums(covered, cells.shape)


def record_checksums(record: Array) -> Array:
    """Return the `record_checksum` of a block of the records that a fit has kept."""
    return checksums({"record": record}, record.shape[:1])


def index_checksums(spi_usual_total: Array, **others: Array) -> Array:
    """Return the `index_checksum` of what a calibration holds besides its fit."""
    by_month = {f"month {n}": each for n, each in enumerate(spi_usual_total.T)}
    return checksums(by_month | others, spi_usual_total.shape[:1])


def check_index_intact(index_checksum: Any = np.nan, **variables: Array) -> None:
    """Raise unless each calibration that was saved with a checksum still has it."""
    found = index_checksums(**variables)
    _check(np.isnan(index_checksum) | (index_checksum == found), "index_checksum")


def check_fit_intact(variables: Mapping[str, Array], cells: Array) -> None:
    """Raise unless each cell has its checksum or, if it was saved without one, its counts."""
    stored = variables.get("checksum", np.full(cells.shape, np.nan)).reshape(cells.shape)
    values = variables["wet_values"][..., : ranks_to_read(cells)]
    _check(~(values[..., 1:] < values[..., :-1]), "order")  # to which a checksum is blind
    has_checksum = ~np.isnan(stored)
    if has_checksum.any():
        _check(~has_checksum | (stored == fit_checksums(variables, cells)), "checksum")
    if not has_checksum.all():
        _check(has_checksum | _has_its_counts(variables, cells), "n_wet")


def check_record_intact(variables: Mapping[str, Array]) -> None:
    """Raise unless each record that was saved with a checksum still has it."""
    if (stored := variables.get("record_checksum")) is not None:
        found = record_checksums(variables["record"])
        _check(np.isnan(stored) | (stored == found), "record_checksum")


def _has_its_counts(variables: Mapping[str, Array], cells: Array) -> Array:
    """Tell where the counts and the kernel are ones that the compiled code can rely on."""
    n_centres = np.nan_to_num(cells["n_centres"])
    values = variables["wet_values"][..., : ranks_to_read(cells)]
    n_values = np.count_nonzero(~np.isnan(values), axis=-1).reshape(cells.shape)
    is_whole = n_values == n_centres
    if "wet_counts" in variables:
        n_counted = unpacked(variables["wet_counts"]).sum(axis=-1).reshape(cells.shape)
        is_whole |= (n_values >= np.minimum(n_centres, N_LARGEST)) & (n_counted >= n_centres)
    has_kernel = np.isin(cells["kernel_number"], range(len(KERNELS)))
    return (is_whole & has_kernel) | np.isnan(cells["bandwidth"])


def _check(is_intact: Array, name: str) -> None:
    if is_intact.all():
        return
    way_out = f" If you edited it on purpose, .drop_vars({name!r})." if "checksum" in name else ""
    raise ValueError(
        f"This fit does not match its {name}: it was averaged, interpolated, packed or only partly "
        "written, or some of its values were lost. A fit cannot be cut along wet_rank or "
        "record_time, or averaged: do that to the record or to the results. To regrid one, use "
        f".sel(..., method='nearest').{way_out}"
    )


def checksums(variables: Mapping[str, Array], shape: tuple[int, ...]) -> Array:
    """Return the sum of a hash of each value, for variables whose first axes have this shape.

    Values are rounded to single precision first, so saving them in it changes nothing. NaN adds
    nothing, so neither does the padding of a join.
    """
    totals = np.zeros(shape, np.uint32)
    for name, values in variables.items():
        salt = np.uint32(zlib.crc32(name.encode()))
        for rows in slabs(len(totals), values[:1].size):
            own = totals[rows].reshape(-1)
            with np.errstate(over="ignore"):
                rounded = as_contiguous(values[rows], np.float32).reshape(len(own), -1)
            _add_hashes(rounded, rounded.view(np.uint32), salt, own)
    return (totals % _MODULUS).astype(np.int32)


@in_place
def _add_hashes(values: Array, bits: Array, salt: np.uint32, totals: Array) -> None:
    for row in range(len(values)):
        total = totals[row]
        for i in range(values.shape[1]):
            if not np.isnan(values[row, i]):
                mixed = np.uint32(np.uint32(bits[row, i] ^ salt) * _MULTIPLIER)
                total = np.uint32(total + np.uint32(mixed ^ (mixed >> np.uint32(16))))
        totals[row] = total
