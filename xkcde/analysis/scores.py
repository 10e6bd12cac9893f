"""Normal scores, and the drought index that is made of them."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.core.amounts.values import warn
from xkcde.core.analyses import scores as core
from xkcde.core.jit import Array
from xkcde.labelled.blocks.mapping import Output
from xkcde.labelled.evaluating import Source, among
from xkcde.labelled.fitting import as_fit, fit_plan
from xkcde.labelled.options import FitOptions, MethodOptions, takes_fit_options
from xkcde.labelled.plan import make_plan, read_and_plan
from xkcde.labelled.points import Points, as_points, at_amounts, at_levels, evaluate_at
from xkcde.labelled.saved.reading import SavedFit
from xkcde.records.arguments import check_count
from xkcde.records.attributes import describe_as, point_at_grid
from xkcde.records.moving_sums import moving_sums
from xkcde.records.reading import read_series, read_totals
from xkcde.records.record import Record
from xkcde.records.time.seasons import ALL_MONTHS, GROUPS
from xkcde.records.totals import sum_periods
from xkcde.records.variables import plain_variable

# A calibration warns under the first, and under half of the years asked for up to the second.
_LEAST_YEARS, _ENOUGH_YEARS = 3, 10


@takes_fit_options()
def normal_scores(
    source: Source,
    amount: Points | None = None,
    *,
    include_dry: bool = False,
    **options: Unpack[FitOptions],
) -> xr.DataArray:
    """Return Φ⁻¹(F(amount)), the Gaussian anamorphosis of the record or of other amounts.

    Beyond the fitted record's range, scores go on rising with the cube root of the amount, so
    they stay finite and in order. `from_normal_scores` is the inverse.

    Parameters
    ----------
    amount
        As in `cdf`. By default, the record itself; a fit needs it.
    include_dry
        Score all periods, the dry ones at the centre of their probability. Otherwise those are
        NaN.
    """
    if amount is not None:
        saved, amounts = at_amounts(as_fit(source, options), amount)
        return _score(
            saved, amounts, include_dry, amounts.screen.read if amounts.timeline else np.asarray
        )
    if isinstance(source, xr.Dataset):
        SavedFit.read(source)
        raise TypeError("A fit needs amounts to score, as in fit.kcde.normal_scores(record).")
    plan = read_and_plan(source, options)
    # Fitting has said all there is to say of the record.
    record = replace(plan.record, date_doubt="")
    return _score(SavedFit.read(fit_plan(plan)), record, include_dry, record.screen.mask_quietly)


def _score(
    saved: SavedFit, amounts: Record, include_dry: bool, read: Callable[[Array], Array]
) -> xr.DataArray:
    output = Output("normal_score", describe_as(f"Normal score{among(include_dry)}", "1"))
    return evaluate_at(
        saved, amounts, output, core.normal_scores, include_dry=include_dry, prepare=read
    )


@takes_fit_options()
def from_normal_scores(
    source: Source, score: Points, *, include_dry: bool = False, **options: Unpack[FitOptions]
) -> xr.DataArray:
    """Return the amounts that have these normal scores: the inverse of `normal_scores`.

    Parameters
    ----------
    score
        A number, a list (which makes a dimension ``score``), or a DataArray, which is broadcast
        as in `cdf`.
    include_dry
        Whether the scores are among all periods. Those within the dry probability then give 0.
    """
    points = as_points(score, "score", "score", describe_as("Normal score", "1"))
    saved, scores = at_levels(as_fit(source, options), score, points)
    output = Output("precipitation", describe_as("Precipitation", saved.units))
    return evaluate_at(saved, scores, output, core.amounts_of_scores, include_dry=include_dry)


@takes_fit_options(without=["dim"], group="month", transform="power")
def spi(
    record: xr.DataArray,
    scale: int,
    *,
    calibration: tuple[int | str, int | str] | slice | None = None,
    **options: Unpack[MethodOptions],
) -> xr.DataArray:
    """Return the Standardized Precipitation Index of each month, with no assumed distribution.

    It is the normal score of the total over the `scale` months that end with that month, among
    such totals of the same calendar month. Zeros get Φ⁻¹((n₀ + 1) / (2 (n + 1))), the centre of
    their probability (Stagge and others, "Candidate distributions for climatological drought
    indices", 2015). A calendar month that is always dry is NaN.

    The record is monthly totals, or anything that `totals` reads without further arguments.

    Parameters
    ----------
    scale
        The number of months in each total.
    calibration
        The first and last year to fit to, as in ``(1991, 2020)``. By default, all.
    """
    scale = check_count("scale", scale)
    summed = _monthly_sums(record, scale)
    assert summed.timeline is not None
    years = summed.timeline.begin.years
    first, last = _calibration_years(calibration, years)
    chosen = np.flatnonzero((years >= first) & (years <= last))
    fitted = fit_plan(make_plan(summed.select(chosen), options))
    asked = 0 if calibration is None else last - first + 1
    least = np.clip(asked / 2, _LEAST_YEARS, _ENOUGH_YEARS)
    fitted["n_years"] = fitted["n_years"].copy(data=_warn_if_short(fitted["n_years"], least))
    index = _score(SavedFit.read(fitted), summed, True, np.asarray)
    index.attrs = describe_as(
        f"Standardized Precipitation Index ({scale}-month)",
        "1",
        scale=scale,
        calibration=f"{years[chosen[0]]} {years[chosen[-1]]}",
    )
    return point_at_grid(index, summed.array).rename("spi")


def _monthly_sums(record: xr.DataArray, scale: int) -> Record:
    """Return the total over the `scale` months that end with each month."""
    try:
        # The index is the same in any units.
        series = read_series(plain_variable(record, "The record"), units_if_none="mm")
        monthly = sum_periods(series, "month", ALL_MONTHS, 1.0)
    except ValueError as error:
        error.add_note("Pass any such argument to .kcde.totals('month'), and call spi on that.")
        raise
    if scale > monthly.sizes["time"]:
        raise ValueError(f"scale={scale} is more than the record's {monthly.sizes['time']} months.")
    return read_totals(monthly.copy(data=moving_sums(read_totals(monthly), scale).data))


def _warn_if_short(n_years: xr.DataArray, least: float) -> Any:
    """Return the years of each cell and group, with a check that runs when they are computed."""
    groups = [dim for dim in n_years.dims[:1] if dim in GROUPS]
    checked = xr.apply_ufunc(
        functools.partial(_check_years, least, len(groups)),
        n_years.variable,
        input_core_dims=[groups],
        output_core_dims=[groups],
        dask="parallelized",
        output_dtypes=[float],
    )
    return checked.transpose(*n_years.dims).data


def _check_years(least: float, n_group_dims: int, n_years: Array) -> Array:
    most = n_years.max(axis=-1) if n_group_dims else n_years
    short = (most > 0) & (most < least)
    if short.any():
        warn(
            f"The index is calibrated on as few as {most[short].min():.2g} years in {short.sum()} "
            f"of {short.size} cells, so it says little. Choose a calibration that the record "
            "covers; 30 years are usual."
        )
    return n_years


def _calibration_years(calibration: Any, years: Array) -> tuple[int, int]:
    ends = (calibration.start, calibration.stop) if isinstance(calibration, slice) else calibration
    try:
        first, last = (
            None if end is None else int(str(end).split("-")[0])
            for end in ((None, None) if ends is None else ends)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"calibration={calibration!r} is not valid. Give the first and last year, "
            "as in (1991, 2020)."
        ) from None
    first, last = first or years[0], last or years[-1]
    if not ((years >= first) & (years <= last)).any():
        raise ValueError(
            f"calibration={calibration!r} holds none of the record's years, "
            f"{years[0]} to {years[-1]}."
        )
    return first, last
