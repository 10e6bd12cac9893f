"""Return levels."""

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xkcde
from tests.benchmarks import estimators
from tests.references import daily, rain


@pytest.mark.parametrize(
    ("period", "options", "years"),
    [
        ("day", {}, 20),
        ("day", {"season": "ONDJFM"}, 20),
        ("day", {"group": "month"}, 20),
        ("week", {}, 20),
        ("month", {"group": "season"}, 20),
        ("year", {}, 20),
    ],
)
def test_return_levels_use_the_fits_own_rate(period, options, years):
    totals = daily(rain(7305)).kcde.totals(period, min_coverage=0)
    fit = totals.kcde.fit(**options)
    exceedances = fit.kcde.sf(fit.kcde.return_level(5)) * fit["n_wet"]
    assert_allclose(exceedances, years / 5, rtol=2e-3)


def test_a_record_of_one_season_has_that_seasons_rate():
    record = daily(rain(7305))
    selected = record.kcde.totals("day", season="JJA").kcde.return_level(10)
    assert selected.item() == pytest.approx(record.kcde.return_level(10, season="JJA").item())


def test_return_levels_say_what_they_cannot_do(series):
    with pytest.warns(xkcde.DataWarning, match="beyond the record's 4.11.*tail='pareto'"):
        series.kcde.return_level([2, 100])
    with pytest.raises(ValueError, match="no dates"):
        xr.DataArray(series.values).kcde.return_level(2)
    with pytest.raises(ValueError, match="keep_record=True"):
        series.kcde.fit().kcde.return_level(2, confidence=0.9)
    with pytest.raises(ValueError, match="confidence=90"):
        series.kcde.return_level(2, confidence=90)


def test_each_groups_interval_is_that_of_its_own_months(grid):
    how = {"tail": "pareto", "confidence": 0.8, "seed": 0}
    grouped = grid.kcde.return_level([10, 50], group="season", **how)
    assert grouped.dims == ("return_period", "bound", "season", "lat", "lon")
    assert (grouped.diff("bound") > 0).all()
    assert_allclose(
        grouped.sel(season="JJA"), grid.kcde.return_level([10, 50], season="JJA", **how)
    )


def test_the_100_year_level_beats_a_gev_and_its_interval_covers():
    mean = estimators.tail_errors(seed=3, records=40).loc["geometric mean"]
    assert mean["ratio"] <= 0.7
    assert mean["coverage"] >= 0.85
