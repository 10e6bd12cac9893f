"""Bias adjustment by quantile mapping."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.adjustment.mapping import Training, map_block, yearly_changes
from xkcde.aggregation.labelled import read_record
from xkcde.common.arrays import Array
from xkcde.common.checks import Seed, is_all_nan, random_key, warn, warn_of_cells
from xkcde.distribution.points import check_months_seen, check_same_grid, group_codes
from xkcde.distribution.routes import as_fit
from xkcde.engine.apply import Numbering, Output, map_one
from xkcde.engine.conversion import in_units
from xkcde.engine.grids import laid_out_as
from xkcde.estimator.cells import Fits, blanked, why_all_nan
from xkcde.estimator.estimate import split_by_date
from xkcde.estimator.years import YEARS_FOR_SEASON, without_masked_cells
from xkcde.fits.fitting import make_fit
from xkcde.fits.options import (
    AUTO,
    StationaryOptions,
    dates_needed_by,
    takes_fit_options,
)
from xkcde.fits.plan import Plan, make_plan
from xkcde.fits.saved import FitReader, SavedFit
from xkcde.records.coordinates import lead_name, time_coordinates
from xkcde.records.dates import describe_step, same_step
from xkcde.records.record import Record, describe_as
from xkcde.records.screen import Screen
from xkcde.records.units import conversion, depth_of

_Side = Record | SavedFit
_YEARLY_CHANGE_TOLERANCE = 0.04  # about twice what mapping without groups misses it by


@takes_fit_options(transform=AUTO)
def map_quantiles(
    record: xr.DataArray,
    *,
    ref: xr.DataArray | xr.Dataset,
    hist: xr.DataArray | xr.Dataset,
    keep_change: bool = False,
    seed: Seed = None,
    **options: Unpack[StationaryOptions],
) -> xr.DataArray:
    """Adjust a model's bias: return F_ref⁻¹(F_hist(amount)) for each amount, in the units of `ref`.

    Both distributions include dry periods, so the wet fraction is corrected too: the lightest
    amounts become dry, or dry periods chosen at random become light rain. Amounts above the top of
    `ref` or `hist` (its largest or, in a long record, its 99.9th wet percentile) all get the same
    additive correction as that. Amounts below the smallest get the same factor. Where `hist` is
    never wet, rain is left as it is; where only `ref` is, it becomes 0. The three arrays may differ
    in units, calendar and length. Dates outside the season of `ref` or `hist` get NaN.

    Parameters
    ----------
    ref
        The observations in the training period. A `threshold` or `bandwidth` is in its units.
    hist
        The model in the training period. This and `ref` may each be a fit, so that one trains once.
        The fit then sets the options, and any that are given must be the same. An ensemble's
        members are pooled by `dim`, in whichever of the three arrays has them.
    keep_change
        Keep the model's change in every quantile, by quantile delta mapping. An amount at level q
        of the record itself is multiplied by F_ref⁻¹(q) / F_hist⁻¹(q), so pass one period at a
        time, such as 30 years. The change is at most fivefold, and at most twofold where `hist` is
        dry. The quantiles are the samples' own, whatever the kernel or tail. With a `group`, each
        group's change is kept, and a warning says if the year's is not.
    transform
        ``"auto"`` is ``"power"``, or that of a fit among `ref` and `hist`.
    seed
        A whole number or a NumPy generator, for the dry periods that become wet.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, tail, smooth_groups and
        compact.

    Returns
    -------
    xarray.DataArray
        The adjusted record, with its own shape and coordinates.

    References
    ----------
    Cannon, Sobie and Murdock, "Bias correction of GCM precipitation by quantile mapping", Journal
    of Climate 28, 2015.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> model = (0.5 * daily).assign_attrs(units="mm")
    >>> adjusted = model.kcde.map_quantiles(ref=daily, hist=model, seed=0)
    >>> (adjusted.mean() / daily.mean()).round(2).item()
    1.0
    """
    key = random_key(seed)
    if keep_change and options.get("tail"):
        warn("With keep_change=True the quantiles are the samples' own, so tail= has no effect.")
    pooled = _pooled_dims(options.pop("dim", None), [record, ref, hist])
    reference = _read(ref, pooled, "ref", dates_needed_by(options))
    model = _read(hist, pooled, "hist", "map_quantiles")
    # Lead times are time to the record too, unless the model is fitted apart for each.
    lead = lead_name(record)
    if lead in record.dims and lead not in model.cell_dims:
        pooled = [*pooled, lead]
    target = _read_along(record, pooled, "The record", "map_quantiles")
    _check_alike([reference, model, target])
    if isinstance(model, Record):
        model = in_units(model, reference.units)
    target = in_units(target, model.units, reference.step)
    observed, modelled, used = _fit_both(reference, model, options, keep_change)
    for fit, side in ((observed, target), (modelled, target), (observed, model)):
        if isinstance(side, Record):
            check_same_grid(fit, side)
    assert target.timeline is not None
    check_months_seen(modelled, target.timeline)

    fits = {"hist": modelled, "ref": observed}
    if keep_change:
        fits["own"] = _like(modelled, _fit(make_plan(target, used), keep_change))
    readers = {name: fit.reader for name, fit in fits.items()}
    task = functools.partial(_map_task, readers, _factor(modelled, observed), target.screen, key)
    inputs = {name: fit.input() for name, fit in fits.items()}
    codes = group_codes(observed, target)
    points = {
        "amounts": target.array,
        "codes": codes,
        "steps": codes.copy(data=np.arange(codes.size).reshape(codes.shape)),
    }
    how = "quantile delta mapping" if keep_change else "quantile mapping"
    title = f"{target.measurand.long_name}, bias-adjusted by {how}"
    output = Output(target.name, describe_as(title, observed.units))
    adjusted = map_one(task, inputs, output, points=points, numbering=Numbering())
    return laid_out_as(adjusted, target.array)


def _pooled_dims(dim: Any, arrays: list[Any]) -> list[Hashable]:
    dims = [] if dim is None else [dim] if isinstance(dim, str) else list(dim)
    known = dict.fromkeys(each for array in arrays for each in getattr(array, "dims", ()))
    if not set(dims) <= set(known):
        raise ValueError(f"dim={dim!r} is not valid. Choose from {list(known)}.")
    return dims


def _read_along(given: Any, pooled: list[Hashable], role: str, dated_for: str) -> Record:
    """Read an array along its dates, and along those of the `pooled` dimensions that it has."""
    dims = [dim for dim in pooled if dim in getattr(given, "dims", ())]
    if dims and isinstance(given, xr.DataArray):
        dated = list(time_coordinates(given))
        if not set(dated) & set(dims):
            dims += dated
    return read_record(given, dims or None, role=role, dated_for=dated_for)


def _read(given: Any, pooled: list[Hashable], role: str, dated_for: str) -> _Side:
    if not (isinstance(given, xr.Dataset) and "xkcde_format" in given.attrs):
        return _read_along(given, pooled, role, dated_for)
    saved = as_fit(given, {})
    if saved.has_covariate:
        raise ValueError(
            f"{role} follows a covariate, and a mapping needs one climate. Fit without it."
        )
    return saved


def _fit(plan: Plan, keep_change: bool) -> SavedFit:
    """Delta mapping reads quantiles off the empirical CDF, so it needs no bandwidth or tail."""
    if keep_change and not plan.method.smooth_groups:
        plan = plan.with_options(bandwidth=xr.DataArray(0.0), transform=None, tail=None)
    return SavedFit.read(make_fit(plan))


def _check_alike(sides: list[_Side]) -> None:
    steps = sorted({side.step for side in sides if side.step})
    if steps and not same_step(steps[0], steps[-1]):
        raise ValueError(
            f"The arrays have steps of {' and '.join(map(describe_step, steps))}. "
            "Bring them to one with .kcde.totals() or, for forecasts, add the lead times to dim=."
        )
    if len({side.units is None for side in sides}) > 1:
        raise ValueError("Some of the arrays have units and some do not. Give all three theirs.")


def _factor(source: SavedFit, target: SavedFit) -> float:
    """Return the factor from the units of one fit to those of another, for a mean step."""
    step = source.step or target.step
    return float(np.nan_to_num(depth_of(source.units, step) / depth_of(target.units, step), nan=1))


def _fit_both(
    ref: _Side, hist: _Side, options: Mapping[str, Any], keep_change: bool
) -> tuple[SavedFit, SavedFit, Mapping[str, Any]]:
    """Return both fits, with the same groups, and the options that would repeat that of `hist`."""
    if isinstance(ref, Record) and isinstance(hist, Record):
        return _fit_same_months(ref, hist, {"transform": "power", **options}, keep_change)
    fits = [side for side in (ref, hist) if isinstance(side, SavedFit)]
    if changed := [n for n in options if not all(f.has_option(n, options[n]) for f in fits)]:
        raise TypeError(
            f"{', '.join(changed)} cannot be changed where ref or hist is a fit. Pass such options "
            "to .kcde.fit()."
        )
    first = fits[0]
    observed, modelled = (
        side if isinstance(side, SavedFit) else _fit_as(first, side) for side in (ref, hist)
    )
    if (
        observed.dataset.attrs["group"] != modelled.dataset.attrs["group"]
        or observed.group != modelled.group
    ):
        raise ValueError(
            f"ref is fitted by {observed.group} and hist by {modelled.group}, so they cannot be "
            "compared. Fit both with the same group."
        )
    return observed, _like(observed, modelled), modelled.options()


def _fit_as(saved: SavedFit, record: Record) -> SavedFit:
    options = saved.options()
    if options["threshold"] and saved.units != record.units:
        options["threshold"] *= conversion(saved.units, record.units, record.step)
    if record.timeline is None and dates_needed_by(options):
        raise ValueError("ref has no dates, and hist is a fit by season or group. Give ref dates.")
    return SavedFit.read(make_fit(make_plan(record, options)))


def _like(model: SavedFit, other: SavedFit) -> SavedFit:
    """Give the `other` fit the groups of the `model`, with no estimate in any that it lacks."""
    group = model.group
    if group is None or other.dataset.get_index(group).equals(model.dataset.get_index(group)):
        return other
    return SavedFit.read(other.dataset.reindex({group: model.dataset[group].values}))


def _fit_same_months(
    ref: Record, hist: Record, options: Mapping[str, Any], keep_change: bool
) -> tuple[SavedFit, SavedFit, Mapping[str, Any]]:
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
    observed, modelled = (_fit(plan, keep_change) for plan in plans)
    if len(shared) < 12 and plans[1].n_years >= YEARS_FOR_SEASON:
        options = {**options, "season": shared}
    return observed, _like(observed, modelled), options


def _months_fitted(plan: Plan) -> set[int]:
    in_groups = {month for months in plan.labels.values() for month in months}
    return in_groups if plan.group else set(plan.season)


def _map_task(
    readers: Mapping[str, FitReader],
    factor: float,
    screen: Screen,
    key: np.uint64,
    amounts: Array,
    codes: Array,
    steps: Array,
    cell_numbers: Array,
    **variables: Mapping[str, Array],
) -> Array:
    fits = {name: without_masked_cells(readers[name].unpack(variables[name])) for name in readers}
    fits["hist"] = _where_months_agree(fits["hist"], fits["ref"])
    if "own" in fits and fits["own"].cells.shape[1] > 1:
        _warn_if_yearly_change_differs(
            Training(fits["hist"], fits["ref"], fits["own"], True, factor)
        )
    out = np.empty((len(cell_numbers), amounts.shape[1]))
    by_date = [split_by_date(each, readers["hist"].knots, codes) for each in fits.values()]
    with screen.inspecting() as clean:
        for (columns, hist, months), (_, ref, _), *own in zip(*by_date, strict=True):
            training = Training(hist, ref, own[0][1] if own else hist, bool(own), factor)
            mapped = map_block(
                training,
                amounts[:, columns],
                clean,
                months[0],
                steps[0, columns],
                cell_numbers,
                key,
            )
            if isinstance(columns, slice):
                out = mapped
            else:
                out[:, columns] = mapped
    if is_all_nan(out):
        warn(why_all_nan((fits["hist"].cells["status"] | fits["ref"].cells["status"]), amounts))
    return out


def _warn_if_yearly_change_differs(training: Training) -> None:
    modelled, adjusted = yearly_changes(training)
    errors = abs(adjusted - modelled)
    if errors.size:
        worst = errors.argmax()
        warn_of_cells(
            errors > _YEARLY_CHANGE_TOLERANCE,
            "In {cells} keeping each group's change alters the year's, since ref and hist have "
            f"their rain in different seasons. At worst the model's mean changes by "
            f"{modelled[worst] - 1:+.0%}, and the result's by about {adjusted[worst] - 1:+.0%}. "
            "Leave out group= to keep the year's change instead.",
        )


def _where_months_agree(modelled: Fits, observed: Fits) -> Fits:
    differ = modelled.cells["month_bits"] != observed.cells["month_bits"]
    differ = (differ & (modelled.cells["n_wet"] * observed.cells["n_wet"] > 0)).any(axis=1)
    warn_of_cells(
        differ,
        "In {cells} the result is NaN, for ref and hist have values in different months. Pass the "
        "months they share as season=, or group='month'.",
    )
    return blanked(modelled, differ)
