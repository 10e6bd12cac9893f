"""Bias adjustment by quantile mapping."""

from __future__ import annotations

import functools
import math
from collections.abc import Hashable, Mapping
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
import xarray as xr

from xkcde.adjustment.mapping import Part, Training, map_block
from xkcde.aggregation.labelled import read_record
from xkcde.common.arrays import Array
from xkcde.common.checks import (
    Seed,
    check_count,
    is_all_nan,
    random_key,
    read_boolean,
    warn,
    warn_of_cells,
)
from xkcde.distribution.points import check_months_seen, check_same_grid, group_codes
from xkcde.distribution.routes import as_fit
from xkcde.engine.apply import Numbering, Output, map_one
from xkcde.engine.conversion import in_units
from xkcde.engine.grids import laid_out_as
from xkcde.estimator.cells import UNDATED, Fits, blanked, why_all_nan
from xkcde.estimator.estimate import months_apart
from xkcde.estimator.years import YEARS_FOR_SEASON, without_masked_cells
from xkcde.fits.fitting import make_fit
from xkcde.fits.options import (
    AUTO,
    StationaryOptions,
    dates_needed_by,
    is_on,
    takes_fit_options,
)
from xkcde.fits.plan import Plan, make_plan
from xkcde.fits.saved import FitReader, SavedFit
from xkcde.records.coordinates import lead_name, time_coordinates
from xkcde.records.dates import MONTH, describe_step, same_step
from xkcde.records.periods import BY_DAY, times_of_year
from xkcde.records.record import Record, describe_as
from xkcde.records.screen import Screen
from xkcde.records.units import conversion, depth_of, units_of

_Side = Record | SavedFit
_LEAST_YEARS = 10  # fewer cannot show a climate
_SMOOTHING = {"kernel", "bandwidth", "transform", "tail"}


@takes_fit_options(group=AUTO, transform=AUTO)
def map_quantiles(
    record: xr.DataArray,
    *,
    ref: xr.DataArray | xr.Dataset,
    hist: xr.DataArray | xr.Dataset,
    keep_change: Literal["auto"] | bool = "auto",
    window: int = 30,
    seed: Seed = None,
    **options: Unpack[StationaryOptions],
) -> xr.DataArray:
    """Adjust a model's bias by quantile mapping, and keep its change. The units are those of `ref`.

    Each amount becomes the observed one that is equally rare at its time of year, times the model's
    change at that rank. So a whole run is one call. The wet fraction is corrected too: the lightest
    amounts become dry, or dry periods chosen at random become light rain. Equal amounts get random
    ranks. Where `hist` is never wet, rain is left as it is; where only `ref` is, it becomes 0. The
    three arrays may differ in units, calendar and length. Dates outside the season of `ref` or
    `hist` get NaN.

    Parameters
    ----------
    ref
        The observations in the training period. A `threshold` or `bandwidth` is in its units.
    hist
        The model in the training period. This and `ref` may each be a fit, so that one trains once.
        The fit then sets the options, and any that are given must be the same. An ensemble's
        members are pooled by `dim`, in whichever of the three arrays has them.
    keep_change
        True is quantile delta mapping: an amount at level q of the record itself becomes F_ref⁻¹(q)
        times the model's change in that quantile. The heaviest storms share one change. False is
        plain mapping, F_ref⁻¹(F_hist(amount)), where amounts past the largest of `hist` get the
        same addition as that. ``"auto"`` is True, unless the record has under ten years.
    window
        The years around each date from which the model's change is taken, ten or more.
    group
        ``"auto"`` is ``"dayofyear"``, or ``"month"`` for steps of half a month or more. It is None
        for years, and where the dates are absent or in doubt.
    transform
        Ranks are the samples' own. Giving a `transform`, `kernel`, `bandwidth` or `tail` takes
        those of the kernel estimate instead, in plain mapping.
    seed
        A whole number or a NumPy generator, for the ranks of dry periods and of equal amounts.
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, tail, smooth_groups and compact.

    Returns
    -------
    xarray.DataArray
        The adjusted record, with its own shape and coordinates. Its attributes name the method.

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
    window = check_count("window", window, _LEAST_YEARS)
    pooled = _pooled_dims(options.pop("dim", None), [record, ref, hist])
    reference = _read(ref, pooled, "ref", dates_needed_by(options))
    model = _read(hist, pooled, "hist", "map_quantiles")
    if isinstance(model, SavedFit):  # the record's members are pooled as the model's were
        pooled = [*pooled, *model.dataset.attrs.get("dim", "").split()[:-1]]
    # Lead times are time to the record too, unless the model is fitted apart for each.
    lead = lead_name(record)
    if lead in record.dims and lead not in model.cell_dims:
        pooled = [*pooled, lead]
    target = _read_along(record, pooled, "The record", "map_quantiles")
    _check_alike([reference, model, target])
    if isinstance(model, Record):
        model = in_units(model, reference.units)
    target = in_units(target, model.units, reference.step)
    assert target.timeline is not None
    if isinstance(keep_change, str) and keep_change == AUTO:
        keep_change = make_plan(target, {}).n_years > _LEAST_YEARS - 0.5
    keep_change = read_boolean("keep_change", keep_change)
    smooths = not keep_change and any(is_on(options.get(name)) for name in _SMOOTHING)
    if keep_change and options.get("tail"):
        warn("With the change kept, the quantiles are the samples' own, so tail= has no effect.")
    if isinstance(reference, Record) and isinstance(model, Record):
        options.setdefault("group", _usual_group([reference, model, target], options))
    observed, modelled, used = _fit_both(reference, model, options, smooths)
    for fit, side in ((observed, target), (modelled, target), (observed, model)):
        if isinstance(side, Record):
            check_same_grid(fit, side)
    check_months_seen(modelled, target.timeline)

    fits = {"hist": modelled, "ref": observed}
    parts, weights = _windows(target, window) if keep_change else ([], np.ones((1, 1)))
    for number, part in enumerate(parts):
        fits[f"own_{number}"] = _like(modelled, _fit(make_plan(part, used), False))
    readers = {name: fit.reader for name, fit in fits.items()}
    task = _Task(readers, weights, smooths, _factor(modelled, observed), target.screen, key)
    codes = group_codes(observed, target)
    points = {
        "amounts": target.array,
        "codes": codes,
        "steps": codes.copy(data=np.arange(codes.size).reshape(codes.shape)),
    }
    how = "quantile delta mapping" if keep_change else "quantile mapping"
    title = f"{target.measurand.long_name}, bias-adjusted by {how}"
    attrs = describe_as(title, observed.units, method=how, group=observed.dataset.attrs["group"])
    attrs |= {"window": window} if keep_change else {}
    for array in (record, ref):  # a standard name goes with its units
        if isinstance(array, xr.DataArray) and units_of(array) == observed.units:
            attrs |= {name: array.attrs[name] for name in {"standard_name"} & array.attrs.keys()}
    inputs = {name: fit.input() for name, fit in fits.items()}
    mapping, output = functools.partial(_map_task, task), Output(target.name, attrs)
    adjusted = map_one(mapping, inputs, output, points=points, numbering=Numbering())
    return laid_out_as(adjusted, target.array)


def _usual_group(records: list[Record], options: Mapping[str, Any]) -> Any:
    if any(each.date_doubt or not 0 < each.step <= MONTH for each in records):
        return None
    return "month" if records[0].step >= MONTH // 2 or options.get("compact") else BY_DAY


def _windows(record: Record, length: int) -> tuple[list[Record], Array]:
    """Return windows of so many years, a third of that apart, and their weight at each step."""
    assert record.timeline is not None
    begin = record.timeline.begin
    years = np.unique(begin.years)
    if len(years) <= length or len(record.timeline.sizes) > 1:
        return [record], np.ones((1, 1))
    count = 1 + math.ceil(3 * (len(years) - length) / length)
    positions = np.linspace(length - 1, 2 * len(years) - length - 1, count) / 2
    middles = np.interp(positions, np.arange(len(years)), years)
    nearest = [years[np.argsort(abs(years - each), kind="stable")[:length]] for each in middles]
    parts = [record.select(np.flatnonzero(np.isin(begin.years, each))) for each in nearest]
    times = begin.years + times_of_year(begin) / 12 - 0.5
    return parts, np.array([np.interp(times, middles, each) for each in np.eye(count)])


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


def _fit(plan: Plan, smooths: bool) -> SavedFit:
    """Empirical quantiles need no tail, and no search for a bandwidth."""
    if not smooths:
        transform = "power" if plan.method.smooth_groups else None
        plan = plan.with_options(bandwidth=xr.DataArray(0.0), transform=transform, tail=None)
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
    ref: _Side, hist: _Side, options: Mapping[str, Any], smooths: bool
) -> tuple[SavedFit, SavedFit, Mapping[str, Any]]:
    """Return both fits, with the same groups, and the options that would repeat that of `hist`."""
    if isinstance(ref, Record) and isinstance(hist, Record):
        return _fit_same_months(ref, hist, {"transform": "power", **options}, smooths)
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
    ref: Record, hist: Record, options: Mapping[str, Any], smooths: bool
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
    observed, modelled = (_fit(plan, smooths) for plan in plans)
    if len(shared) < 12 and plans[1].n_years >= YEARS_FOR_SEASON:
        options = {**options, "season": shared}
    return observed, _like(observed, modelled), options


def _months_fitted(plan: Plan) -> set[int]:
    in_groups = {month for months in plan.labels.values() for month in months}
    return in_groups if plan.group else set(plan.season)


class _Task(NamedTuple):
    readers: Mapping[str, FitReader]  # of `hist`, `ref` and any windows of the record
    weights: Array  # (window, step of the whole record), or (1, 1)
    smooths: bool
    factor: float
    screen: Screen
    key: np.uint64


def _map_task(
    task: _Task,
    amounts: Array,
    codes: Array,
    steps: Array,
    cell_numbers: Array,
    **variables: Mapping[str, Array],
) -> Array:
    hist, ref, *owns = (
        without_masked_cells(reader.unpack(variables[name]))
        for name, reader in task.readers.items()
    )
    hist = _where_months_agree(hist, ref)
    months, shares = _group_weights(task.readers["hist"].knots, codes[0], hist.cells.shape[1])
    parts = []
    for own, weights in zip(
        owns or [hist], task.weights.take(steps[0], 1, mode="clip"), strict=True
    ):
        training = Training(hist, ref, own, bool(owns), task.smooths, task.factor)
        columns = np.flatnonzero(weights)
        parts.append(Part(training, columns, months[columns], (shares * weights).take(columns, 1)))
    with task.screen.inspecting() as clean:
        out = map_block(parts, amounts, clean, steps[0], cell_numbers, task.key)
    if is_all_nan(out):
        warn(why_all_nan((hist.cells["status"] | ref.cells["status"]), amounts))
    return out


def _group_weights(knots: Array | None, codes: Array, n_groups: int) -> tuple[Array, Array]:
    """Return each step's month code, and (group, step) weights. A day lies between half months."""
    if knots is None:
        return codes.astype(np.int64), np.ones((n_groups, 1))
    weights = np.maximum(1 - 2 * months_apart(knots[:, None], codes), 0)
    return np.full(len(codes), UNDATED), weights


def _where_months_agree(modelled: Fits, observed: Fits) -> Fits:
    differ = modelled.cells["month_bits"] != observed.cells["month_bits"]
    differ = (differ & (modelled.cells["n_wet"] * observed.cells["n_wet"] > 0)).any(axis=1)
    warn_of_cells(
        differ,
        "In {cells} the result is NaN, for ref and hist have values in different months. Pass the "
        "months they share as season=, or group='month'.",
    )
    return blanked(modelled, differ)
