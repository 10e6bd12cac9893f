"""Normal scores, and the drought index that is made of them."""

from typing import Any, Unpack

import numpy as np
import xarray as xr

from xkcde.core.analyses import scores as core
from xkcde.labelled.blocks.mapping import Output
from xkcde.labelled.evaluating import Source, among, amount_reader
from xkcde.labelled.fitting import as_fit
from xkcde.labelled.options import FitOptions, MethodOptions, takes_fit_options
from xkcde.labelled.points import Points, as_points, evaluate_at, place
from xkcde.records.arguments import check_count, check_record
from xkcde.records.attributes import carry_grid_mapping, describe_as
from xkcde.records.time.axis import TimeAxis, find_time
from xkcde.records.totals import totals
from xkcde.records.units import units_of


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
    if amount is None and isinstance(source, xr.Dataset):
        raise TypeError("A fit needs amounts to score, as in fit.kcde.normal_scores(record).")
    given: Any = source if amount is None else amount
    points = as_points(given, "amount", "amount")
    saved = as_fit(source, options)
    saved = place(saved, given, points, describe_as("Precipitation", saved.units))
    output = Output("normal_score", describe_as(f"Normal score{among(include_dry)}", "1"))
    read = amount_reader(saved, points, is_record=amount is None)
    return evaluate_at(saved, points, output, core.normal_scores, bool(include_dry), prepare=read)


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
    points = as_points(score, "score", "score")
    saved = place(as_fit(source, options), score, points, describe_as("Normal score", "1"))
    output = Output("precipitation", describe_as("Precipitation", saved.units))
    return evaluate_at(saved, points, output, core.amounts_of_scores, bool(include_dry))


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
    check_record(record)
    scale = check_count("scale", scale)
    try:
        # The index is the same in any units.
        monthly = totals(record, "month", units=units_of(record) or "mm")
    except ValueError as error:
        error.add_note("Pass any such argument to .kcde.totals('month'), and call spi on that.")
        raise
    if scale > monthly.sizes["time"]:
        raise ValueError(f"scale={scale} is more than the record's {monthly.sizes['time']} months.")
    summed = monthly.copy()
    # Shifted sums keep a dry window at exactly 0, which a running sum would not.
    summed.data = sum(monthly.variable.shift(time=lag) for lag in range(scale)).data  # type: ignore[union-attr]
    chosen = _calibration_steps(calibration, TimeAxis.of(find_time(monthly, "spi")))
    index = normal_scores(summed.isel(time=chosen), summed, include_dry=True, **options)
    years = summed["time"].dt.year.values[chosen]
    index.attrs = describe_as(
        f"Standardized Precipitation Index ({scale}-month)",
        "1",
        scale=scale,
        calibration=f"{years[0]} {years[-1]}",
    )
    carry_grid_mapping(record, index)
    return index.rename("spi")


def _calibration_steps(calibration: Any, axis: TimeAxis) -> slice:
    if calibration is None:
        return slice(None)
    ends = (calibration.start, calibration.stop) if isinstance(calibration, slice) else calibration
    try:
        first, last = (None if end is None else int(str(end).split("-")[0]) for end in ends)
    except (TypeError, ValueError):
        raise ValueError(
            f"calibration={calibration!r} is not valid. Give the first and last year, "
            "as in (1991, 2020)."
        ) from None
    years = axis.years
    steps = np.flatnonzero((years >= (first or years[0])) & (years <= (last or years[-1])))
    if len(steps) == 0:
        raise ValueError(
            f"calibration={calibration!r} holds none of the record's years, "
            f"{years[0]} to {years[-1]}."
        )
    return slice(steps[0], steps[-1] + 1)
