"""From a plan to its fit."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from xkcde.core.arrays import float_type
from xkcde.engine.apply import Input, Output, map_one
from xkcde.engine.conversion import cleaned
from xkcde.fits.compact_fit import map_compact_fit
from xkcde.fits.exact_fit import map_exact_fit
from xkcde.fits.integrity import record_checksums
from xkcde.fits.plan import Plan
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.schema import RECORD_TIME, as_saved, fitted_outputs
from xkcde.records.attributes import describe_as


def make_fit(
    plan: Plan, *, keep_record: bool = False, earlier: SavedFit | None = None
) -> xr.Dataset:
    """Return the fit of a record that has been read. A compact one may add to an `earlier`."""
    stored = _stored_record(plan) if keep_record and plan.record.timeline else {}
    outputs = fitted_outputs(plan) + [each for each in stored.values() if isinstance(each, Output)]
    fitted = map_fit(plan, outputs, earlier)
    at_hand = {name: each for name, each in stored.items() if isinstance(each, xr.Variable)}
    return as_saved(plan, fitted.assign(at_hand))


def map_fit(plan: Plan, outputs: Sequence[Output], earlier: SavedFit | None = None) -> xr.Dataset:
    """Fit every cell, and return the variables that `outputs` describe."""
    if plan.method.compact:
        return map_compact_fit(plan, outputs, earlier)
    return map_exact_fit(plan, outputs)


def _stored_record(plan: Plan) -> dict[str, Output | xr.Variable]:
    """Return the record and any covariate, or the outputs by which the fit's tasks return them."""
    record, covariate, steps = plan.record, plan.covariate, {RECORD_TIME: len(plan.chronology)}
    attrs = describe_as("The record that was fitted", record.units)
    checksum = Output("record_checksum", describe_as("Checksum of the record", None), {}, np.int32)
    if plan.method.compact:
        record.check_has_cells("Keeping the record of a compact fit")
        values = cleaned(record.already_reported()).array.variable.stack({RECORD_TIME: record.dims})
        in_order = values.isel({RECORD_TIME: plan.chronology})
        kept = xr.Variable(in_order.dims, in_order.data, attrs)
        found = map_one(record_checksums, {"record": Input(kept, [RECORD_TIME])}, checksum)
        return {"record": kept, "record_checksum": found.variable}
    stored: dict[str, Output | xr.Variable] = {"record_checksum": checksum}
    stored["record"] = Output("record", attrs, steps, float_type(record.array.dtype))
    attrs = describe_as("The covariate of the record", None)
    if covariate and covariate.array.ndim > 1:
        stored["record_covariate"] = Output("record_covariate", attrs, steps)
    elif covariate:
        shared = covariate.array.variable[plan.per_step(covariate.positions)[plan.chronology]]
        stored["record_covariate"] = xr.Variable([RECORD_TIME], shared.data, attrs)
    return stored
