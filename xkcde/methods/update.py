"""Adding later steps to a compact fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xkcde.core.distribution.cells import GIVEN
from xkcde.core.sketch.bins import UPDATE_FIELDS
from xkcde.engine.conversion import in_units
from xkcde.engine.period_totals import read_record
from xkcde.fits.compact_fit import already_seen
from xkcde.fits.making import make_fit
from xkcde.fits.migration import check_whole
from xkcde.fits.plan import make_plan
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.schema import as_attribute
from xkcde.fits.signatures import with_short_types
from xkcde.records.record import Record
from xkcde.records.time.steps import describe_step, same_step


@with_short_types
def update(source: xr.Dataset, record: xr.DataArray) -> xr.Dataset:
    """Return a compact fit with later steps added, as if it had been made from all at once.

    The source is a fit made with ``compact=True``, and is left as it is.

    Parameters
    ----------
    record
        The steps after the last that the fit has seen, on the same grid and with the same step. The
        units may differ. Steps that it has already seen are refused.

    Returns
    -------
    xarray.Dataset
        A new compact fit, of the earlier steps and these.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> fit = daily.sel(time=slice(None, "2018")).kcde.fit(compact=True)
    >>> fit.kcde.update(daily.sel(time="2019"))["n_valid"].item() == daily.size
    True
    """
    saved = _updatable(source)
    attrs = saved.dataset.attrs
    pooled = attrs["dim"].split()
    dim = pooled if len(pooled) > 1 and set(pooled) <= set(getattr(record, "dims", ())) else None
    later = read_record(record, dim, dated_for="update", lone_step=saved.step)
    later.check_has_cells("update")
    _check_continues(saved, later)
    later = in_units(later, saved.units, saved.step)
    # A few steps cannot show whether yearly values are totals or maxima. The fit's prior shape
    # does, since it is negative only for totals.
    later = replace(later, is_total=saved.tail_rule.prior_shape < 0)

    options = saved.options()
    if attrs["bandwidth"] == GIVEN:
        options["bandwidth"] = saved.dataset["bandwidth"]
    plan = make_plan(later, options, months_known=saved.months("months_seen"))
    if plan.group:
        saved = SavedFit.read(saved.dataset.reindex({plan.group: list(plan.labels)}))
    updated = make_fit(plan, earlier=saved)
    months = sorted(saved.months("months_seen") | set(plan.months_seen))
    return updated.assign_attrs(
        **saved.measurand.attrs,
        dim=attrs["dim"],
        season=attrs["season"],
        periods_by_month=attrs["periods_by_month"],
        months_seen=as_attribute(tuple(months)),
        record_years=attrs["record_years"] + plan.n_years,
    )


def _updatable(source: Any) -> SavedFit:
    saved = SavedFit.read(source) if isinstance(source, xr.Dataset) else None
    if saved is None or not saved.is_compact or "record" in saved.dataset:
        raise ValueError(
            "update needs a compact fit that has not kept its record, as in "
            "record.kcde.fit(compact=True).kcde.update(later)."
        )
    if "periods_by_month" not in saved.dataset.attrs:
        raise ValueError(
            "update needs a fit of a record that had dates. Give it some, and fit again."
        )
    check_whole([field.name for field in UPDATE_FIELDS], saved.dataset)
    if saved.dataset.attrs["group"] != "none" and saved.group is None:
        raise ValueError("update needs all groups of a fit. Update it first, and then select.")
    return saved


def _check_continues(saved: SavedFit, later: Record) -> None:
    assert later.timeline is not None
    dataset, begin = saved.dataset, later.timeline.begin
    cell_dims = [dim for dim in later.array.dims if dim not in later.dims]
    if set(cell_dims) != set(saved.cell_dims):
        raise ValueError(
            f"The grids do not align: the fit has {saved.cell_dims} where the record has "
            f"{cell_dims}. Select from or rename one to match the other."
        )
    if not same_step(later.step, saved.step):
        raise ValueError(
            f"The record has steps of {describe_step(later.step)}, and the fit of "
            f"{describe_step(saved.step)}. Bring it to the fit's with .kcde.totals()."
        )
    if (later.units is None) != (saved.units is None):
        raise ValueError("Only one of the fit and the record has units. Give both theirs.")
    if _calendar_family(begin.calendar) != _calendar_family(dataset.attrs["calendar"]):
        raise ValueError(
            f"The record's calendar is {begin.calendar or 'standard'}, and the fit's is "
            f"{dataset.attrs['calendar']}. Bring it to the fit's with .convert_calendar()."
        )
    # The tasks check each cell. This catches the usual mistake before any work.
    last = dataset["last_seconds"]
    if last.chunks is None:
        seen_by_all = float(last.max(saved.group).min() if saved.group else last.min())
    else:
        seen_by_all = dataset.attrs["last_step_seconds"] - 1.5 * saved.step
    if np.min(begin.seconds) <= seen_by_all:
        raise already_seen()


def _calendar_family(calendar: str | None) -> str:
    return "standard" if calendar in (None, "gregorian", "proleptic_gregorian") else calendar
