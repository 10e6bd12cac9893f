"""Statistics of the recorded values themselves, with a row for each cell and group."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array, as_rows, slabs
from xkcde.core.comparison.parametric import MODELS
from xkcde.core.comparison.scoring import ESTIMATORS, SMOOTHED
from xkcde.engine.apply import Output, map_cells
from xkcde.fits.plan import Plan, read_and_plan
from xkcde.records.record import BlockReader
from xkcde.records.time.seasons import HALF_MONTH

ALL_MODELS = (*MODELS, *ESTIMATORS)
NAME_TYPE = np.array([*ALL_MODELS, SMOOTHED]).dtype
# A table's scratch space is at least this many values for each cell, however short the record.
_LEAST_ROW_LENGTH = 256
# Takes (cell, step) records and any (cell, group) bandwidths, and yields each group's statistics.
_Table = Callable[[Array, Array | None], Iterator[dict[Any, Array]]]


def plan_for_table(record: Any, options: Mapping[str, Any], verb: str) -> Plan:
    """Do `read_and_plan` for a verb that needs each group's own values, which single days lack."""
    plan = read_and_plan(record, options)
    if plan.group == HALF_MONTH:
        raise ValueError(f"{verb} does not take group='dayofyear'. Use group='month'.")
    return plan


def tabulate(plan: Plan, table: _Table, outputs: list[Output]) -> xr.Dataset:
    """Make a table of each group of each cell."""
    outputs = [output._replace(core={**plan.group_sizes, **output.core}) for output in outputs]
    task = functools.partial(_table_task, plan.record.reader, table, len(plan.labels), outputs)
    return plan.label(map_cells(task, plan.inputs(), outputs))


def _table_task(
    reader: BlockReader,
    table: _Table,
    n_groups: int,
    outputs: list[Output],
    record: Array,
    bandwidths: Array | None = None,
) -> dict[Hashable, Array]:
    records = as_rows(record)
    results = {
        out.name: np.empty(
            (len(records), n_groups, math.prod(out.core.values()) // n_groups), out.dtype
        )
        for out in outputs
    }
    with reader.inspecting(records) as clean:
        for rows in slabs(len(records), max(records.shape[1], _LEAST_ROW_LENGTH)):
            given = None if bandwidths is None else as_rows(bandwidths)[rows]
            for group, statistics in enumerate(table(clean(records[rows]), given)):
                for name, result in results.items():
                    result[rows, group] = as_rows(statistics[name])
    return results


def model_names(positions: Array) -> Array:
    """Return the name of the model at each position, and an empty name for NaN."""
    return np.array([*ALL_MODELS, SMOOTHED, ""])[np.nan_to_num(positions, nan=-1).astype(int)]
