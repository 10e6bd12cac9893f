"""Tables with a row for each cell and group of a record."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array, as_rows, slabs
from xkcde.core.comparison.parametric import MODELS
from xkcde.core.comparison.scoring import ESTIMATORS, SMOOTHED
from xkcde.engine.apply import Output, map_cells
from xkcde.fits.exact_fit import fit_inputs
from xkcde.fits.plan import Plan
from xkcde.records.record import BlockReader

ALL_MODELS = (*MODELS, *ESTIMATORS)
NAME_TYPE = np.array([*ALL_MODELS, SMOOTHED]).dtype
_Table = Callable[[Array, list[Array], Array | None], Iterator[dict[str, Array]]]


def tabulate(plan: Plan, table: _Table, outputs: list[Output]) -> xr.Dataset:
    """Make a table of each group of each cell."""
    outputs = [output._replace(core={**plan.group_sizes, **output.core}) for output in outputs]
    function = functools.partial(_table_block, plan.record.reader, table, plan.members, outputs)
    return plan.label(map_cells(function, fit_inputs(plan), outputs))


def _table_block(
    reader: BlockReader,
    table: _Table,
    members: list[Array],
    outputs: list[Output],
    records: Array,
    *given: Array,
) -> list[Array]:
    records = as_rows(records)
    results = [
        np.empty((len(records), *out.core.values()), out.dtype).reshape(
            len(records), len(members), -1
        )
        for out in outputs
    ]
    with reader.inspecting(records) as clean:
        for rows in slabs(len(records), max(records.shape[1], 256)):
            bandwidths = as_rows(given[0])[rows] if given else None
            for group, found in enumerate(table(clean(records[rows]), members, bandwidths)):
                for out, result in zip(outputs, results, strict=True):
                    result[rows, group] = as_rows(found[str(out.name).removesuffix("_parameter")])
    return results


def model_names(positions: Array) -> Array:
    """Return the name of the model at each position, and none for NaN."""
    return np.array([*ALL_MODELS, SMOOTHED, ""])[np.nan_to_num(positions, nan=-1).astype(int)]
