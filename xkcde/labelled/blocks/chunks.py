"""Choosing chunks that hold whole records and still fit in memory."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence

import xarray as xr

Chunks = dict[Hashable, tuple[int, ...]]


def plan_chunks(
    inputs: Sequence[xr.Variable],
    sizes: Mapping[Hashable, int],
    arrays: Sequence[tuple[Sequence[Hashable], int]],
) -> Chunks:
    """Return chunks for the dimensions in `sizes`: those of the inputs, split where too large.

    `arrays` gives each input's and output's dimensions, and its bytes for one element of them.
    Dimensions are split in the order of `sizes`.
    """
    import dask

    # A task holds its input, its output and often a copy of one of them.
    limit = dask.utils.parse_bytes(dask.config.get("array.chunk-size")) / 2
    chunks: Chunks = {dim: (size,) for dim, size in sizes.items()}
    for variable in inputs:
        for dim, own in variable.chunksizes.items():
            if dim in chunks and len(own) > len(chunks[dim]):
                chunks[dim] = own
    for dim, size in sizes.items():
        largest = max(
            size_of * math.prod(max(chunks[each]) for each in dims if each in chunks)
            for dims, size_of in arrays
            if dim in dims
        )
        if largest > limit:
            length = _even_part(max(chunks[dim]), math.ceil(largest / limit), len(chunks[dim]) == 1)
            chunks[dim] = (length,) * (size // length) + (size % length,) * (size % length > 0)
    return chunks


def _even_part(length: int, parts: int, is_whole: bool) -> int:
    """Return the length of a part: where possible a divisor, so no part spans two old chunks."""
    most = max(length // parts, 1)
    if is_whole:
        return most
    return next((part for part in range(most, most // 2, -1) if length % part == 0), most)


def check_fits_in_memory(n_bytes: int, sizes: Mapping[Hashable, int]) -> None:
    """Refuse an in-memory result that is larger than the machine's memory."""
    if not hasattr(os, "sysconf"):  # Windows refuses such an allocation by itself
        return
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if n_bytes > memory:
        shape = " × ".join(f"{size:,} {dim}" for dim, size in sizes.items())
        raise MemoryError(
            f"The result ({shape}) would take {n_bytes / 1e9:,.0f} GB, and this machine has "
            f"{memory / 1e9:,.0f} GB. Make it lazy by calling .chunk() first, as in "
            "fit.chunk().kcde.simulate(...), then reduce it or write it with .to_zarr()."
        )
