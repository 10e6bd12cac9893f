"""Warnings that arrive, and graphs whose keys say what they compute."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pytest
import xarray as xr

import xkcde
from tests.studies.scale import lazy_record


def messages_of(compute):
    with pytest.warns(xkcde.DataWarning) as caught:
        compute()
    return {str(each.message) for each in caught}


@pytest.mark.parametrize("group", [None, "season"])
def test_a_warning_counts_the_cells_of_the_grid_or_none(grid, group):
    masked = grid.where((grid > 0) | (grid.lon > 0))

    def ask(record):
        return record.kcde.cdf(1, include_dry=True, group=group).compute()

    (whole,) = messages_of(lambda: ask(masked))
    assert whole.startswith("In 2 of 6 cells")
    assert messages_of(lambda: ask(masked.chunk())) == {whole}
    in_chunks = messages_of(lambda: ask(masked.chunk(lat=1, lon=1)))
    assert in_chunks == {whole.replace("2 of 6", "some")}


def test_groups_are_not_counted_as_cells(grid):
    masked = grid.where(grid > 0)
    (message,) = messages_of(lambda: masked.kcde.simulate(5, group="season", include_dry=True))
    assert "24" not in message


def test_fits_in_threads_leave_the_warning_filters_alone():
    record = xkcde.synthetic.crete(end=1990)
    record.kcde.fit()
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: record.kcde.fit(), range(48)))
    assert warnings.filters == before


@pytest.mark.filterwarnings("error")
def test_many_more_chunks_of_draws_than_of_cells_give_no_warning(grid):
    with dask.config.set({"array.chunk-size": "16 kiB"}):
        draws = grid.kcde.fit().chunk().kcde.simulate(5000, realizations=12, seed=0)
    assert draws.data.npartitions > 100
    xr.testing.assert_identical(draws, grid.kcde.simulate(5000, realizations=12, seed=0))


@pytest.mark.filterwarnings("error::FutureWarning")
def test_spi_of_stacked_cells(grid):
    index = grid.stack(cell=["lat", "lon"]).kcde.spi(3)
    xr.testing.assert_allclose(index.unstack("cell"), grid.kcde.spi(3))


def test_folds_that_are_cut_differently_share_no_key(monkeypatch):
    record = lazy_record((3650, 30, 30), (3650, -1, -1))
    graphs = []
    for n_processors in (2, 16):
        monkeypatch.setattr(dask.system, "CPU_COUNT", n_processors)
        bandwidths = record.kcde.bandwidth(compact=True)
        graphs.append({key for key in bandwidths.__dask_graph__() if "sketch" in str(key)})
    assert len(graphs[0]) != len(graphs[1])
    assert not graphs[0] & graphs[1]


def test_different_calls_share_no_result(grid):
    lazy = grid.chunk(lon=1)
    calls = [{}, {"kernel": "uniform"}, {"include_dry": True}, {"threshold": 1}, {"season": "JJA"}]
    together = dask.compute(*(lazy.kcde.quantile(0.7, **how) for how in calls))
    for found, how in zip(together, calls, strict=True):
        np.testing.assert_array_equal(found, grid.kcde.quantile(0.7, **how))
