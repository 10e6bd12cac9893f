"""A 2-year level is passed about every second year of its own record."""

import numpy as np
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.laws.strategies import cases, weathers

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
    cases(without=["covariate"], weathers=lambda: weathers(steps=("D", "D", "6h", "MS", "YS"))),
    st.data(),
)
def test_a_two_year_level_is_passed_every_second_year(case, data):
    assume(not case.is_by_day and case.weather.n_years >= 6)
    step = case.weather.step
    length = data.draw(st.sampled_from(DURATIONS[step]))
    duration = None if step == "YS" else f"{length * UNITS[step][0]}{UNITS[step][1]}"
    levels = case.fit().kcde.return_level(2, duration=duration, basis="annual")
    months = range(1, 13)
    if group := case.chosen.get("group"):
        label = data.draw(st.sampled_from(levels[group].values.tolist()))
        levels = levels.sel({group: label}, drop=True)
        seasons = {"DJF": [12, 1, 2], "MAM": [3, 4, 5], "JJA": [6, 7, 8], "SON": [9, 10, 11]}
        months = seasons.get(label, [label])
    maxima = yearly_maxima(case, length, months)
    n_years = int(maxima.count())
    assume(n_years > 0)
    assert not (levels.isnull() & maxima.notnull().any("year")).any()
    # Ties at the level may count either way. Three standard errors of a median are allowed.
    slack = case.weather.rounding + 1e-9
    passed, reached = (int((maxima > levels + each).sum()) / n_years for each in (slack, -slack))
    allowed = 1.5 / np.sqrt(n_years)
    assert passed < 0.5 + allowed
    assert reached > 0.5 - allowed
