"""Making a fit or a part of one, and adding to it."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.aggregation.labelled import read_record
from xkcde.common.arrays import Array, as_rows, float_type, wet_cutoff
from xkcde.common.checks import warn
from xkcde.engine.apply import Output, map_one
from xkcde.engine.conversion import in_units
from xkcde.engine.grids import laid_out_as
from xkcde.estimator.cells import GIVEN
from xkcde.estimator.sketch import UPDATE_FIELDS
from xkcde.fits.fitting import already_seen, make_fit, map_fit
from xkcde.fits.migration import check_whole
from xkcde.fits.options import Dim, MethodOptions, WetOptions, takes_fit_options
from xkcde.fits.plan import make_plan, read_and_plan
from xkcde.fits.saved import SavedFit
from xkcde.fits.schema import as_attribute, fitted_outputs
from xkcde.records.dates import describe_step, same_step
from xkcde.records.record import BlockReader, Record, describe_as
from xkcde.records.variables import PRECIPITATION


@takes_fit_options()
def fit(
    record: xr.DataArray,
    dim: Dim = None,
    *,
    keep_record: bool | None = None,
    **options: Unpack[MethodOptions],
) -> xr.Dataset:
    """Estimate the distribution of wet amounts in every cell, as a plain Dataset.

    The estimate is F(z) = mean of K̃((z − zᵢ) / h) over the wet values zᵢ, where K̃ is the
    integral of the kernel and h the bandwidth. With a `tail`, amounts above z₀ have
    1 − F(z) = m (1 + ξ (z − z₀) / σ)^(−1/ξ), where m is the kernels' mass there.

    The Dataset holds all that later calls need, and can be selected from and saved. Its ``status``
    explains any cell that is not as asked.

    Parameters
    ----------
    keep_record
        Also keep the record in its order of time, which doubles the fit's size. Simulated weather
        needs it, and so do the durations and intervals of return levels. By default it is kept
        with a `tail`, and for anything but precipitation, unless the fit is `compact`.
    dim
        The dimension to fit along, or several to pool. By default, the one that holds dates.
    kernel
        The shape of the kernels. It is ``"bitriangular"``, ``"epanechnikov"``, ``"triweight"``,
        ``"spherical"``, ``"uniform"``, ``"gaussian"`` or ``"exponential"``.
    bandwidth
        A width, or a rule: ``"auto"``, ``"bgk"``, ``"normal_reference"`` or ``"loocv"``. A width is
        a number or a DataArray, in the record's units. ``"auto"`` is BGK or, with a transform, a
        rule for the CDF.
    threshold
        Wet means above this: a number in the record's units, or text like ``"1 mm/day"``.
    season
        The months to use, as initials (``"ONDJFM"``) or numbers.
    group
        One fit for each ``"month"``, ``"season"`` or ``"dayofyear"``. They lie along a dimension of
        that name. A fit by day has no jumps between months.
    transform
        ``"power"`` smooths on a scale where the amounts are nearly symmetric.
    tail
        ``"pareto"`` puts a generalised Pareto tail in place of the largest values.
    smooth_groups
        Let each group borrow from its neighbours, on cube roots whatever `transform` is. Months or
        seasons borrow as far as the cell's record supports.
    covariate
        A series along time or ``year``, such as global warming, that the fit follows. Give one for
        all cells, or one for each. The wet fraction, the typical amount and the spread follow it,
        and the power transform is always used. Say which climate you mean with ``at``.
    compact
        Read each chunk once, into a summary of under 4 kB for each cell and group. That holds
        however long the record is. Quantiles are then within about 1% of the exact fit's.

    Returns
    -------
    xarray.Dataset
        The fit. Its own ``.kcde`` has the methods that use it.

    References
    ----------
    Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based Estimation and Simulation of
    Precipitation Amount", Journal of Hydrology 612, 2022.

    Botev, Grotowski and Kroese, "Kernel density estimation via diffusion", Annals of Statistics 38,
    2010.

    Hosking and Wallis, "Parameter and quantile estimation for the generalized Pareto distribution",
    Technometrics 29, 1987.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete()
    >>> fit = daily.kcde.fit(threshold="1 mm/day", group="season")
    >>> fit.kcde.quantile(0.9).dims
    ('season', 'latitude', 'longitude')
    """
    dated_for = "Keeping the record" if keep_record else ""
    plan = read_and_plan(record, {"dim": dim, **options}, dated_for=dated_for)
    is_for_storms = bool(plan.method.tail) or plan.record.measurand != PRECIPITATION
    by_default = is_for_storms and not plan.method.compact
    return make_fit(plan, keep_record=by_default if keep_record is None else keep_record)


@takes_fit_options()
def bandwidth(
    record: xr.DataArray, dim: Dim = None, **options: Unpack[MethodOptions]
) -> xr.DataArray:
    """Return each cell's bandwidth h, in the record's units, without the rest of the fit.

    The default is the BGK rule: h = 2 r √t, where r is the range of the wet values and t the
    smallest root of the fixed-point equation t = ξ γ⁽⁷⁾(t). `fit` also tells where a fallback was
    used.

    The `kernel` matters only to ``"loocv"`` and to the rule for a `transform`. A `tail` never
    changes it.

    Parameters
    ----------
    **options
        Those of `fit`: dim, kernel, bandwidth, threshold, season, group, transform, tail,
        smooth_groups, covariate and compact.

    Returns
    -------
    xarray.DataArray
        The bandwidth of each cell and group.

    References
    ----------
    Botev, Grotowski and Kroese, "Kernel density estimation via diffusion", Annals of Statistics 38,
    2010.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.totals("month", season="ONDJFM").kcde.bandwidth().round().item()
    9.0
    """
    plan = read_and_plan(record, {"dim": dim, **options})
    outputs = [output for output in fitted_outputs(plan) if output.name == "bandwidth"]
    found = plan.label(map_fit(plan, outputs))["bandwidth"]
    if found.chunks is None and found.size and found.isnull().all():
        warn("The result is NaN everywhere, for the record has no wet period above the threshold.")
    return found


@takes_fit_options()
def wet(record: xr.DataArray, dim: Dim = None, **options: Unpack[WetOptions]) -> xr.DataArray:
    """Return the record with NaN in every period that is dry, missing or outside the season.

    Parameters
    ----------
    **options
        Those of `fit`: dim, threshold and season.

    Returns
    -------
    xarray.DataArray
        The wet amounts, with the shape and the coordinates of the record.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.wet(threshold="1 mm").count().item()
    2614
    """
    plan = read_and_plan(record, {"dim": dim, **options})
    read, array = plan.record, plan.record.array
    attrs = describe_as(f"{read.measurand.long_name} in wet periods", read.units)
    output = Output(
        read.name, attrs, {d: array.sizes[d] for d in read.dims}, float_type(array.dtype)
    )
    task = functools.partial(_wet_task, read.reader, plan.method.threshold, plan.step_groups >= 0)
    return laid_out_as(map_one(task, plan.inputs(), output), array)


def _wet_task(reader: BlockReader, threshold: float, in_season: Array, record: Array) -> Array:
    rows = as_rows(record)
    with reader.inspecting(rows) as clean:
        values = clean(rows)
    return np.where((values > wet_cutoff(values, threshold)[:, None]) & in_season, values, np.nan)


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
