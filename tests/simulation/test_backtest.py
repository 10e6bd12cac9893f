"""Simulating each year from the years before it."""

import tracemalloc

import dask
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.references import daily, rain


def test_a_backtest_knows_only_the_earlier_years(grid):
    how = {"season": "ONDJFM", "seed": 0, "realizations": 400}
    table = grid.kcde.backtest([2004, 2006], **how)
    changed = grid.where(grid.time.dt.year < 2004, 500).kcde.backtest(2004, **how)
    assert_array_equal(changed["simulated_total"][0], table["simulated_total"][0])
    assert (changed["rank_total"] == 1).all()

    winters = grid.sel(time=grid.time.dt.month.isin([1, 2, 3, 10, 11, 12]))
    year = table.sel(year=2004)
    assert_allclose(year["observed_total"], winters.sel(time="2004").sum("time"))
    assert_allclose(year["observed_maximum"], winters.sel(time="2004").max("time"))
    expected = 183 * winters.sel(time=slice("2003")).mean("time")
    assert_allclose(year["simulated_total"].mean("realization"), expected, rtol=0.03)
    below = (year["simulated_maximum"] < year["observed_maximum"]).mean("realization")
    assert_allclose(year["rank_maximum"], below)


def test_a_backtest_of_rates_with_gaps_compares_like_with_like(series):
    series[-200:-100] = np.nan
    flux = (series / 86400).assign_attrs(units="kg m-2 s-1")
    table = flux.kcde.backtest(2004, seed=0, dependence="record", realizations=300)
    assert (table["n_valid"].item(), table["observed_total"].attrs["units"]) == (266, "mm")
    assert_allclose(table["observed_total"], series.sel(time="2004").sum())
    same_days = series[:1095].values.reshape(3, 365)[:, series.sel(time="2004").notnull()[:365]]
    assert_allclose(table["simulated_total"].mean(), 266 * same_days.mean(), rtol=0.03)
    with pytest.raises(ValueError, match="from 2002 to 2005"):
        series.kcde.backtest(2001)


def test_a_backtest_never_holds_all_the_simulated_days():
    record = daily(rain((60, 730)))
    record.kcde.backtest(2002, realizations=1)
    tracemalloc.start()
    with dask.config.set({"array.chunk-size": "8MB"}):
        record.kcde.backtest(2002)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60 * 365 * 1000 * 8 / 3
