"""Bias adjustment by quantile mapping."""

import functools
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.core.amounts.values import warn
from xkcde.core.analyses.mapping import map_block
from xkcde.core.jit import Array
from xkcde.core.regression.days import split_by_date
from xkcde.labelled.blocks.mapping import Output, map_one
from xkcde.labelled.fitting import fit_plan
from xkcde.labelled.options import MethodOptions, takes_fit_options
from xkcde.labelled.plan import Plan, dates_needed_by, make_plan
from xkcde.labelled.points import check_same_grid, pick_groups, warn_of_unseen_months
from xkcde.labelled.saved.reading import Packing, SavedFit, warn_if_dry_periods_are_masked
from xkcde.labelled.seeds import Seed, random_key
from xkcde.records.attributes import describe_as, point_at_grid
from xkcde.records.reading import read_record
from xkcde.records.record import Record
from xkcde.records.time.steps import describe_step, same_step
from xkcde.records.values.screen import Screen


@takes_fit_options(without=["dim"], transform="power")
def map_quantiles(
    record: xr.DataArray,
    *,
    ref: xr.DataArray,
    hist: xr.DataArray,
    seed: Seed = None,
    **options: Unpack[MethodOptions],
) -> xr.DataArray:
    """Adjust a model's bias: return F_ref⁻¹(F_hist(amount)) for each amount, in the units of `ref`.

    Both distributions include dry periods, so the wet fraction is corrected too: the lightest
    amounts become dry, or dry periods chosen at random become light rain. Amounts beyond the
    top of `hist` (its largest or, in a long record, its 99.9th wet percentile) all get the same
    additive correction as that. A cell in which `hist` is
    never wet gives NaN. The three arrays may differ in units, calendar and length. Dates outside
    the season of `ref` or `hist` get NaN.

    Parameters
    ----------
    ref
        The observations in the training period. A `threshold` or `bandwidth` is in its units.
    hist
        The model in the training period.
    seed
        A whole number or a NumPy generator, for the dry periods that become wet.
    """
    key = random_key(seed)
    target = read_record(record, dated_for="map_quantiles")
    reference = read_record(ref, role="ref", dated_for=dates_needed_by(options))
    model = read_record(hist, role="hist", dated_for="map_quantiles")
    _check_alike([reference, model, target])
    units = reference.units
    target = target.in_units(units, reference.step)
    observed, modelled = _fit_same_months(reference, model.in_units(units), options)
    for saved, points in ((observed, target), (modelled, target), (observed, model)):
        check_same_grid(saved, points)

    inputs, dates = pick_groups(observed, target)
    inputs = [*modelled.inputs(together=True, prefix="hist_"), *inputs]
    function = functools.partial(_map_block, modelled.packing, observed.packing, target.screen, key)
    attrs = describe_as("Precipitation, bias-adjusted by quantile mapping", units)
    array = target.array
    assert target.timeline is not None
    warn_of_unseen_months(modelled, target.timeline)
    positions = dates.copy(data=np.arange(dates.size))
    adjusted = map_one(
        function,
        inputs,
        Output(target.name, attrs),
        points=[array, dates, positions],
        counted={},
    )
    return point_at_grid(adjusted.assign_coords(array.coords), array).transpose(*array.dims, ...)


def _check_alike(records: list[Record]) -> None:
    steps = sorted({record.step for record in records if record.step})
    if steps and not same_step(steps[0], steps[-1]):
        raise ValueError(
            f"The arrays have steps of {' and '.join(map(describe_step, steps))}. "
            "Bring them to one with .kcde.totals()."
        )
    if len({record.units is None for record in records}) > 1:
        raise ValueError("Some of the arrays have units and some do not. Give all three theirs.")


def _fit_same_months(ref: Record, hist: Record, options: Mapping[str, Any]) -> list[SavedFit]:
    """Fit both records to the months that they share."""
    plans = [make_plan(record, options) for record in (ref, hist)]
    own_months = [_months_fitted(plan) for plan in plans]
    shared = sorted(own_months[0] & own_months[1])
    if not shared:
        raise ValueError(
            f"ref has the months {sorted(own_months[0])} and hist {sorted(own_months[1])}, so they "
            "cannot be compared. Give both for the same season."
        )
    if own_months[0] != own_months[1]:
        plans = [make_plan(plan.record, {**options, "season": shared}) for plan in plans]
    return [SavedFit.read(fit_plan(plan)) for plan in plans]


def _months_fitted(plan: Plan) -> set[int]:
    in_groups = {month for months in plan.labels.values() for month in months}
    return in_groups if plan.group else set(plan.season)


def _map_block(
    hist: Packing, ref: Packing, screen: Screen, key: np.uint64, *arrays: Any
) -> list[Array]:
    modelled, rest = hist.unpack(arrays)
    observed, (amounts, dates, steps, cells) = ref.unpack(rest)
    for fits in (modelled, observed):
        warn_if_dry_periods_are_masked(fits, "the share of dry periods is taken as 0")
    unlike = modelled.cells["month_bits"] != observed.cells["month_bits"]
    n_unlike = (unlike & (modelled.cells["n_wet"] * observed.cells["n_wet"] > 0)).any(axis=1).sum()
    if n_unlike:
        warn(
            f"In {n_unlike} of {len(cells)} cells, ref and hist have values in different months, "
            "so one season is mapped onto another. Pass the months they share as season=, or "
            "group='month'."
        )
    with screen.inspecting() as clean:
        if ref.knots is None:
            return [map_block(modelled, observed, amounts, clean, dates[0], steps[0], cells, key)]
        out = np.empty((len(cells), amounts.shape[1]))
        both = split_by_date(modelled, hist.knots, dates), split_by_date(observed, ref.knots, dates)
        for (columns, model, months), (_, reference, _) in zip(*both, strict=True):
            at, numbers = amounts[:, columns], steps[0, columns]
            out[:, columns] = map_block(model, reference, at, clean, months[0], numbers, cells, key)
        return [out]
