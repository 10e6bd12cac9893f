"""Return levels and periods of a block of cells, and ratios between two climates."""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from xkcde.common.arrays import Array, safe_divide, slabs
from xkcde.common.checks import warn_of_cells
from xkcde.estimator.cells import (
    SLOPE_CORRELATIONS,
    SLOPE_ERRORS,
    SLOPES,
    Fits,
    Status,
    field_at,
    holds_for,
    ranks_to_read,
)
from xkcde.estimator.estimate import Points, Request
from xkcde.estimator.pareto import log_scale_by_shape, tail_errors
from xkcde.estimator.years import RecordedFits
from xkcde.extremes.frequencies import (
    KernelSample,
    ReturnRequest,
    Sample,
    lengths_to_fit,
    levels_over,
    periods_over,
)
from xkcde.extremes.pooling import CURVE, GrowthCurves, curves_of
from xkcde.extremes.storms import fit_storms

AnyFits = Fits | RecordedFits | GrowthCurves

_DIFFERENCE_STEP = 0.01  # of a slope's standard error, for numerical derivatives
# A few wet years at either end decide a slope's error, so it has fewer degrees of freedom than
# there are years. This divisor gave the stated coverage on synthetic records.
_YEARS_PER_DEGREE = 3
_LARGEST_LOG = 700  # keeps an exponential finite

Measure = Callable[..., Array]


def return_levels(fits: AnyFits, points: Points, request: ReturnRequest) -> Array:
    """Return the amounts that are exceeded once in so many years, over the points' durations."""
    return _over_groups(levels_over, _is_longer_than_record, fits, points, request)


def return_periods(fits: AnyFits, points: Points, request: ReturnRequest) -> Array:
    """Return the years in which amounts over the points' durations are exceeded once."""
    periods = _over_groups(periods_over, _is_above_record, fits, points, request)
    warn_of_cells(
        (periods[..., periods.shape[-1] // 2] == np.inf).any(axis=1),
        "In {cells} a return period is infinite, for the cell is never wet, or the amount lies "
        "beyond the end of its distribution.",
    )
    return periods


def frequencies(fits: AnyFits, points: Points, request: ReturnRequest) -> Array:
    """Return how often in a year the amounts are exceeded or, on the annual basis, how likely."""
    return 1 / return_periods(fits, points, request)[..., ::-1]


def storm_ratios(
    measure: Callable[..., Array], fits: Any, points: Points, request: ReturnRequest
) -> Array:
    """Return a measure's ratios in two climates. A duration's interval is that of its storms."""
    if not (request.lengths and request.confidence):
        return ratios_at(measure, fits, points, request)
    plain = replace(request, confidence=None)
    ratios = ratios_at(measure, fits, points, plain)
    factors = np.full((*ratios.shape, 3), np.nan)
    for length in request.lengths:
        storms = fit_storms(fits, length, plain)
        found = ratios_at(
            measure, storms, points._replace(lengths=None), replace(request, lengths=())
        )
        is_own = np.asarray(points.lengths == length)[..., None]
        factors = np.where(is_own, safe_divide(found, found[..., 1:2], np.nan), factors)
    factors[..., 1] = 1
    return ratios[..., None] * factors


def growth_curves(fits: Fits | RecordedFits, request: ReturnRequest) -> Array:
    """Return `CURVE` records by (cell, duration, group)."""
    n_cells, n_groups = fits.cells.shape
    curves = np.empty((n_cells, len(lengths_to_fit(request)), n_groups), CURVE)
    for rows, group, samples in _kernel_samples(fits, 0, request):
        for number, sample in enumerate(samples.values()):
            curves[rows, number, group] = curves_of(sample.fits, request)
    return curves


def _is_longer_than_record(sample: Sample, points: Points) -> Array:
    return points.values > 1.01 * sample.cells["n_years"]


def _is_above_record(sample: Sample, points: Points) -> Array:
    return points.values > sample.largest_amounts(points) * (1 + 1e-6)


def _over_groups(
    answer: Callable[..., Array],
    needs_tail: Callable[[Sample, Points], Array],
    fits: AnyFits,
    points: Points,
    request: ReturnRequest,
) -> Array:
    """Answer each point from its own group and duration, or with NaN if it lacks a needed tail."""
    n_cells, n_points = len(fits.cells), points.values.shape[1]
    answers = np.full((n_cells, n_points, 3 if request.confidence else 1), np.nan)
    lacks_tail = np.zeros(n_cells, bool)
    lengths = np.zeros(n_points) if points.lengths is None else points.lengths[0]
    samples_of: Any = _curve_samples if isinstance(fits, GrowthCurves) else _kernel_samples
    for rows, _, samples in samples_of(fits, n_points, request):
        for length in request.lengths or [0]:
            is_held = holds_for(samples[length].cells["month_bits"], points.select(rows).months)
            columns = np.flatnonzero(is_held.any(axis=0) & (lengths == length))
            if len(columns) == 0:
                continue
            asked, is_held = points.select(rows, columns), is_held[:, columns]
            asked = asked._replace(values=np.where(is_held, asked.values, np.nan))
            found = answer(length, samples, asked, request)
            cells = samples[length].cells
            has_too_few = np.isnan(cells["tail_start"]) & (cells["n_wet"] > 0)
            if request.wants_tail and has_too_few.any():
                is_unknown = has_too_few & needs_tail(samples[length], asked)
                found[is_unknown] = np.nan
                lacks_tail[rows] |= is_unknown.any(axis=1)
            answers[rows, columns] = np.fmax(answers[rows, columns], found)
    warn_of_cells(
        lacks_tail,
        "In {cells} what lies beyond the record is NaN, for a tail needs ten wet values or storms "
        "that are not all equal.",
    )
    return answers


def _kernel_samples(
    fits: Fits | RecordedFits, n_points: int, request: ReturnRequest
) -> Iterator[tuple[slice, int, dict[int, KernelSample]]]:
    """Yield each group of each slab of cells, with its sample for every duration that matters."""
    n_steps = fits.series.amounts.shape[1] if isinstance(fits, RecordedFits) else 0
    for rows in slabs(len(fits.cells), max(n_steps, fits.values[:1].size, n_points)):
        if isinstance(fits, RecordedFits):
            slab = fits.select(rows)
            by_length = {n: fit_storms(slab, n, request) for n in lengths_to_fit(request)}
        else:
            by_length = {0: Fits(fits.values[rows], fits.cells[rows])}
        for group in range(fits.cells.shape[1]):
            yield rows, group, {n: _group_of(each, group) for n, each in by_length.items()}


def _group_of(fits: Fits, group: int) -> KernelSample:
    cells = fits.cells[:, group, None]
    return KernelSample(Fits(fits.values[:, group, None, : ranks_to_read(cells)], cells))


def _curve_samples(
    curves: GrowthCurves, n_points: int, request: ReturnRequest
) -> Iterator[tuple[slice, int, dict[int, GrowthCurves]]]:
    """Do `_kernel_samples` for curves."""
    n_cells, _, n_groups = curves.cells.shape
    for rows in slabs(n_cells, max(n_points, 16 * curves.cells[:1].size)):
        for group in range(n_groups):
            samples = {
                length: GrowthCurves(curves.cells[rows, number, group, None])
                for number, length in enumerate(lengths_to_fit(request))
            }
            yield rows, group, samples


def ratios_at(measure: Measure, fits: Fits, points: Points, request: Request) -> Array:
    """Return a measure in the points' second climate over that in their first, with any bounds."""
    ratios_of = functools.partial(_ratios, measure, points, replace(request, confidence=None))
    ratios = ratios_of(fits)
    is_asked = (field_at(fits.cells, "n_wet", points.months) > 0) & ~np.isnan(points.values)
    is_asked = is_asked & holds_for(
        field_at(fits.cells, "month_bits", points.months), points.months
    )
    is_defined = (ratios > 0) & (ratios < np.inf)
    warn_of_cells(
        (is_asked & ~is_defined).any(axis=1),
        "In {cells} the change is 0, infinite or NaN, for what is compared is 0 in one climate or "
        "both: a quantile that is dry, or an amount beyond the estimate.",
    )
    has_no_slopes = field_at(fits.cells, "status", points.months) & Status.TOO_FEW_FOR_COVARIATE
    ratios = np.where(has_no_slopes, np.nan, ratios)
    if request.confidence is None:
        return ratios
    centred, tail_moves = _centred(fits)
    middle = ratios_of(centred) if tail_moves else ratios
    error = _standard_error(ratios_of, middle, centred, points.months, tail_moves)
    has_changed = is_defined & (abs(ratios - 1) > 0)
    warn_of_cells(
        (has_changed & np.isnan(error)).any(axis=1),
        "In {cells} the interval of the change is NaN, for a slope's error needs three years.",
    )
    n_years = np.fmin(
        *(field_at(fits.cells, n, points.months) for n in ("n_years", "covariate_years"))
    )
    degrees = np.maximum(n_years / _YEARS_PER_DEGREE, 1)
    half_width = scipy.special.stdtrit(degrees, (1 + request.confidence) / 2) * error
    factors = np.exp(np.minimum(half_width, _LARGEST_LOG))
    lower, upper = np.minimum(middle / factors, ratios), np.maximum(middle * factors, ratios)
    return np.stack([lower, ratios, upper], axis=-1)


def _ratios(measure: Measure, points: Points, request: Request, fits: Fits) -> Array:
    before, after = (measure(fits, points._replace(at=(at,)), request)[..., 0] for at in points.at)
    with np.errstate(invalid="ignore", divide="ignore"):
        return after / before


def _centred(fits: Fits) -> tuple[Fits, list[dict[str, Array]]]:
    """Return the fits with the tails in the middle of their intervals, and those tails' errors."""
    if np.isnan(fits.cells["tail_start"]).all():
        return fits, []
    cells = fits.cells.copy()
    errors, own = tail_errors(cells, 1.0), fits.cells["tail_shape"]
    # A tail that gained an end could make a ratio infinite.
    cells["tail_shape"] = shape = np.maximum(own + errors.shape_shift, np.minimum(own, 1e-6))
    cells["tail_scale"] *= (1 - shape) / (1 - own)
    with_shape = cells["tail_scale"] * errors.shape * log_scale_by_shape(shape)
    return fits._replace(cells=cells), [
        {"tail_scale": cells["tail_scale"] * errors.log_mean_excess},
        {"tail_shape": errors.shape, "tail_scale": with_shape},
    ]


def _standard_error(
    ratios_of: Callable[[Fits], Array],
    ratios: Array,
    fits: Fits,
    months: Array,
    tail_moves: list[dict[str, Array]],
) -> Array:
    """Return the standard error of the log ratio, by the delta method."""

    def effect_of(**errors: Array) -> Array:
        """Return the change in the log ratio when some fields move by their standard errors."""
        cells = fits.cells.copy()
        for name, error in errors.items():
            cells[name] += _DIFFERENCE_STEP * np.nan_to_num(error)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.log(ratios_of(fits._replace(cells=cells)) / ratios) / _DIFFERENCE_STEP

    effects = [
        np.where(
            np.isnan(field_at(fits.cells, error, months)),
            np.nan,
            effect_of(**{slope: fits.cells[error]}),
        )
        for slope, error in zip(SLOPES, SLOPE_ERRORS, strict=True)
    ]
    variance: Any = sum(effect**2 for effect in effects)
    variance = variance + sum(effect_of(**move) ** 2 for move in tail_moves)
    pairs = itertools.combinations(effects, 2)
    for correlation, (one, other) in zip(SLOPE_CORRELATIONS, pairs, strict=True):
        variance = variance + 2 * field_at(fits.cells, correlation, months) * one * other
    return np.sqrt(np.maximum(variance, 0))
