"""Every fit and result saves, by each engine, whatever chunks it came from."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr")
ENGINES = ["zarr", "netcdf4", "h5netcdf", "scipy"]


def through(engine, result, path):
    dataset = result.to_dataset(name="result") if isinstance(result, xr.DataArray) else result
    dataset.to_zarr(path) if engine == "zarr" else dataset.to_netcdf(path, engine=engine)
    return dataset, xr.load_dataset(path, engine=engine)


def results_of(record):
    years = np.unique(record.time.dt.year)
    trend = record.kcde.fit(covariate=xr.DataArray(years, {"year": years}), keep_record=True)
    return {
        "totals": record.kcde.totals("month"),
        "wet": record.kcde.wet(),
        "fit": record.kcde.fit(group="dayofyear", tail="pareto"),
        "compact": record.kcde.fit(compact=True, keep_record=True, group="season", season="ONDJFM"),
        "trend": trend,
        "change": trend.kcde.change(years[0], years[-1], q=[0.5], confidence=0.9),
        "cdf": record.kcde.fit().kcde.cdf(record),
        "scores": record.kcde.normal_scores(),
        "rarity": record.kcde.return_period(duration=["1D", "3D"], tail="pareto"),
        "depths": record.kcde.return_level(2, duration=[pd.Timedelta("2D")], confidence=0.9),
        "pooled": record.kcde.return_level(9, duration=["1D"], tail="pareto", neighbours=2),
        "draws": record.kcde.simulate(record.time, realizations=2, seed=0, include_dry=False),
        "mapped": record.kcde.map_quantiles(ref=record, hist=record, seed=0),
        "spi": record.kcde.spi(3),
        "calibration": record.kcde.fit_spi("30D", group="month"),
        "described": record.kcde.describe(),
        "compared": record.kcde.compare(folds=0),
        "backtest": record.kcde.backtest(years[-1], realizations=3, seed=0),
    }


def test_results_of_uneven_chunks_save(grid, tmp_path):
    """The record has lazy coordinates, and the encodings of the store that it came from."""
    grid = grid.assign_coords(height=grid.isel(time=0, drop=True), version=grid.time.dt.year)
    grid.to_dataset(name="rain").chunk(time=800, lon=2).to_zarr(tmp_path / "source")
    record = xr.open_zarr(tmp_path / "source")["rain"]
    record = record.chunk(time=xr.groupers.TimeResampler("2YS"), lon=(1, 2))
    for name, lazy in results_of(record).items():
        result = lazy.persist()
        for engine in ENGINES:
            saved, reopened = through(engine, result, tmp_path / f"{name}.{engine}")
            for variable in saved.data_vars:
                xr.testing.assert_equal(reopened.variables[variable], saved.variables[variable])


@pytest.mark.parametrize("engine", ENGINES)
def test_a_compact_fit_of_a_tipping_bucket_saves(engine, tmp_path):
    rng, dates = np.random.default_rng(0), pd.date_range("1980", periods=24 * 365 * 40, freq="h")
    tips = np.where(rng.random(len(dates)) < 0.2, np.ceil(rng.exponential(1.2, len(dates))), 0)
    assert 2**15 < (tips == 1).sum() < 2**16
    record = xr.DataArray(0.2 * tips, {"time": dates}, attrs={"units": "mm"})
    _, reopened = through(engine, record.kcde.fit(compact=True), tmp_path / "fit")
    levels = [0.3, 0.9]
    xr.testing.assert_allclose(reopened.kcde.quantile(levels), record.kcde.quantile(levels))


@pytest.mark.parametrize("units", ["days since 1979-01-01", "days", "seconds since 1970-1-1"])
def test_a_fit_that_follows_elapsed_time_reopens(grid, units, tmp_path):
    years = np.unique(grid.time.dt.year)
    elapsed = xr.DataArray(365.0 * np.arange(len(years)), {"year": years}, attrs={"units": units})
    fit = grid.kcde.fit(covariate=elapsed)
    _, reopened = through("netcdf4", fit, tmp_path / "fit")
    assert reopened["amount_slope"].attrs["units"] in ("day-1", "second-1")
    quantiles, again = through("netcdf4", reopened.kcde.quantile(0.9, at=[100]), tmp_path / "q")
    xr.testing.assert_equal(again, quantiles)
    xr.testing.assert_equal(again["result"], fit.kcde.quantile(0.9, at=[100]))
