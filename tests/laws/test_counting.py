"""A 2-year level is passed about every second year of its own record."""

import numpy as np
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.laws.questions import SEASONS, assert_holds
from tests.laws.strategies import tailed_cases, weathers

DURATIONS = {"D": [1, 3, 10, 30, 60], "6h": [1, 4, 40], "h": [1, 6, 72], "MS": [1, 2], "YS": [1]}
UNITS = {"D": (1, "D"), "6h": (6, "h"), "h": (1, "h"), "MS": (1, " months")}


def yearly_maxima(case, length, months):
    """Return the largest sum that ends in these months of each whole year, within the season."""
    record, weather = case.record, case.weather
    dates = xr.date_range(
        record.time.values[0],
        record.time.values[-1],
        freq=weather.step,
        calendar=record.time.dt.calendar,
        use_cftime=weather.calendar != "standard",
    )
    record = record.reindex(time=dates)
    season = [int(month) for month in case.fit().attrs["season"].split()]
    in_season = record.time.dt.month.isin(season) | (weather.step == "YS")
    is_held = in_season & (record.time.dt.month.isin(months) | (weather.step == "YS"))
    sums = record.fillna(0).where(in_season).rolling(time=length).sum().where(is_held)
    spans_new_year = {1, 12} <= set(months) & set(season) and len(set(months) & set(season)) < 12
    years = (record.time.dt.year + spans_new_year * (record.time.dt.month > 8)).rename("year")
    counts = (record.notnull() & is_held).groupby(years).sum()
    return sums.groupby(years).max().where(counts > 0.9 * counts.max())


@given(
    tailed_cases(
        without=["covariate"], weathers=lambda: weathers(steps=("D", "D", "6h", "MS", "YS"))
    ),
    st.data(),
)
def test_a_two_year_level_is_passed_every_second_year(case, data):
    assume(not case.is_by_day and case.weather.n_years >= 6)
    step = case.weather.step
    length = data.draw(st.sampled_from(DURATIONS[step]))
    duration = None if step == "YS" else f"{length * UNITS[step][0]}{UNITS[step][1]}"
    how = {"duration": duration, "basis": "annual", "sliding": data.draw(st.booleans())}
    if data.draw(st.booleans()):
        how |= case.neighbours
    levels = case.fit().kcde.return_level(2, **how)
    if how["sliding"]:  # the record's sums start with its steps, so Weiss's factor is taken off
        levels = levels * (length - 1 / 8) / length
    months = range(1, 13)
    if group := case.chosen.get("group"):
        label = data.draw(st.sampled_from(levels[group].values.tolist()))
        levels = levels.sel({group: label}, drop=True)
        months = SEASONS.get(label, [label])
    maxima = yearly_maxima(case, length, months)
    n_years = int(maxima.count())
    assume(n_years > 0)
    # A long sum may fit into no season, so presence is judged by the maxima themselves.
    assert_holds(np.isfinite(levels), where=maxima.notnull().any("year"))
    # Ties at the level may count either way. Three standard errors of a median are allowed.
    slack = case.weather.rounding + 1e-9
    passed, reached = (int((maxima > levels + each).sum()) / n_years for each in (slack, -slack))
    allowed = 1.5 / np.sqrt(n_years)
    assert passed < 0.5 + allowed
    assert reached > 0.5 - allowed
