"""One call of each verb that takes a record or a fit, and the checks that all laws share."""

import numpy as np
import xarray as xr
from hypothesis import strategies as st

LEVELS = [0.1, 0.5, 0.9, 0.995]
ENOUGH = 3  # distinct wet values, from which every answer exists
ENOUGH_FOR_A_TAIL = 10  # the same, for levels and periods beyond the record
ENOUGH_FORTNIGHTS = 20  # that have rain, for that many storms
SEASONS = {"DJF": [12, 1, 2], "MAM": [3, 4, 5], "JJA": [6, 7, 8], "SON": [9, 10, 11]}


def amounts_of(case):
    """Return amounts across the record's wet ones, which are none of its own."""
    values = case.record.values
    return 1.0137 * np.quantile(np.append(values[values > 0], 1.0), LEVELS).astype(float)


def calls_for(case):
    """Return the name and the arguments of each call that the options allow."""
    amounts, at = amounts_of(case), case.at
    wet_amounts = amounts + case.chosen.get("threshold", 0)
    calls = [
        ("cdf", {"amount": amounts, **at}),
        ("sf", {"amount": amounts, "include_dry": True, **at}),
        ("pdf", {"amount": amounts, **at}),
        ("quantile", {"q": LEVELS, **at}),
        ("quantile", {"q": LEVELS, "include_dry": True, "confidence": 0.9, **at}),
        ("sf", {"amount": amounts, "confidence": 0.9, **at}),
    ]
    if not at:
        calls.append(("normal_scores", {"amount": wet_amounts}))
        calls.append(("from_normal_scores", {"score": [-1, 2]}))
    if case.is_by_day:
        return calls
    ways = [at]
    if case.neighbours:
        ways.append(case.neighbours)
    for how in ways:
        calls.append(("return_level", {"years": [2, 50], **how}))
        calls.append(("return_period", {"amount": amounts, **how}))
        if case.weather.is_short_step:
            storms = {"duration": ["1D", "3D"], "basis": "annual", "confidence": 0.9}
            calls.append(("return_level", {"years": [2, 50], **storms, **how}))
            sliding = {"duration": "2D", "sliding": True}
            calls.append(("return_period", {"amount": amounts, **sliding, **how}))
    return calls


def calls(case, *, with_draws=False, with_neighbours=True):
    """Return a strategy for one of those calls. Draws depend on a cell's place in its grid."""
    chosen = [call for call in calls_for(case) if with_neighbours or "neighbours" not in call[1]]
    if with_draws:
        how = {"size": case.dates, "seed": 1, **case.at}
        chosen += [("simulate", how), ("simulate", how | {"dependence": None})]
    return st.sampled_from(chosen)


def needs_record(arguments):
    is_weather = "size" in arguments and "dependence" not in arguments
    return is_weather or bool({"confidence", "duration"} & arguments.keys())


def ask(case, source, verb, **arguments):
    """Return the answer of the case's record or fit, having checked that it is present."""
    result = getattr(source.kcde, verb)(**arguments)
    assert_present(case, result.compute())
    return result


def assert_present(case, result):
    """Presence: where a cell has enough values, its answer is finite.

    Only a return period may be infinite, for an amount that the estimate calls impossible.
    """
    is_present = result > 0 if result.name == "return_period" else np.isfinite(result)
    assert_holds(is_present, where=has_enough(case, result))


def assert_holds(condition, *, where):
    """Assert a condition, which must be one that NaN fails, wherever it applies."""
    assert (condition | ~where).all()


def has_enough(case, result):
    """Tell, from the record alone, which stations and groups of a result have enough values."""
    wet = case.wet.sel(station=np.atleast_1d(result["station"]))
    wet_months = wet.time.dt.month
    fortnights = (27 * wet.time.dt.year + wet.time.dt.dayofyear // 14).values
    least = ENOUGH_FOR_A_TAIL if result.attrs.get("tail") == "pareto" else ENOUGH
    counts_storms = "duration" in result.coords or result.attrs.get("basis") == "annual"
    counts_storms &= case.weather.is_short_step

    def has_enough_in(months):
        samples = wet.sel(time=wet_months.isin(months)).transpose("station", ..., "time").values
        is_enough = np.array([len(np.unique(each[each > 0])) >= least for each in samples])
        if counts_storms:
            own = fortnights[wet_months.isin(months).values]
            counts = np.array([len(np.unique(own[np.nonzero(each > 0)[-1]])) for each in samples])
            is_enough &= counts >= ENOUGH_FORTNIGHTS
        return is_enough

    dim, month_sets = _months_behind(case, result)
    known = {months: has_enough_in(list(months)) for months in set(month_sets)}
    found = xr.DataArray([known[months] for months in month_sets], dims=[dim, "station"])
    return found.isel({name: 0 for name in found.dims if name not in result.dims})


def _months_behind(case, result):
    """Return a dimension of the result, and the months that each of its labels rests on."""
    group = case.chosen.get("group")
    if "time" in result.dims:
        # A date in a month that the cell never saw is NaN, so each date needs its own month.
        return "time", [(month,) for month in result.time.dt.month.values]
    if group is None:
        return "group", [tuple(range(1, 13))]
    labels = np.atleast_1d(result[group])
    if group == "season":
        return group, [tuple(SEASONS[label]) for label in labels]
    if group == "month":
        return group, [(label,) for label in labels]
    dates = xr.date_range("2004", "2005", calendar=case.weather.calendar, inclusive="left")
    # A leap day makes the month of a first or last day ambiguous, so those are not checked.
    month_of = [(date.month,) if 1 < date.day < 28 else () for date in dates] + [()]
    return group, [month_of[label - 1] for label in labels]
