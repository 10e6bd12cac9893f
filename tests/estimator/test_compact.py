"""Compact fits."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xkcde
from tests.references import daily, flags, rain
from tests.studies import compact
from xkcde.engine import chunks

COMPACT = {"compact": True}


@pytest.mark.parametrize("prefix", [p for p in compact.RECORDS if "monthly" not in p])
def test_real_records_agree_with_their_exact_fits(prefix):
    found = compact.errors(compact.read(prefix))
    assert found["quantiles"] < 0.0125  # under 0.01 in all but two cells
    assert found["100-year level"] < 0.02


@pytest.mark.parametrize("options", [{}, {"group": "season", "threshold": 1, "tail": "pareto"}])
def test_neither_chunks_nor_their_order_change_anything(grid, options):
    expected = grid.kcde.fit(**COMPACT, **options)
    shuffled = grid[np.random.default_rng(0).permutation(len(grid))]
    for record in (grid.chunk(time=100, lon=2), shuffled.chunk(time=700), grid[::-1]):
        xr.testing.assert_equal(record.kcde.fit(**COMPACT, **options).compute(), expected)


def test_each_chunk_is_read_once(grid):
    reads = []

    def note(block):
        reads.append(block.shape)
        return block

    lazy = grid.chunk(time=365)
    noted = lazy.copy(data=lazy.data.map_blocks(note, meta=np.empty((0, 0, 0))))
    noted.kcde.quantile([0.5, 0.9], **COMPACT, group="month").compute()
    assert len(reads) == lazy.data.npartitions


def test_its_size_does_not_grow_with_the_record():
    sizes = [
        daily(rain((50, n))).kcde.fit(**COMPACT, transform="power", tail="pareto").nbytes
        for n in (100, 50_000)
    ]
    assert sizes[0] == sizes[1] < 50 * 4000


def test_a_small_sample_is_kept_whole():
    record = daily(rain((3, 400)).astype(np.float32))
    how = {"transform": "power", "tail": "pareto"}
    assert_allclose(record.kcde.cdf([1, 9], **COMPACT, **how), record.kcde.cdf([1, 9], **how))


def test_everything_that_it_offers_is_near_the_exact_result():
    record, other = daily(rain((2, 20_000))), daily(2 * rain((2, 20_000), 1, 0.8))
    calls = [
        lambda **how: record.kcde.sf([0.5, 10, 40], include_dry=True, **how),
        lambda **how: record.kcde.pdf([3, 10], bandwidth=1, **how),
        lambda **how: record.kcde.simulate(200, seed=0, **how),
        lambda **how: record.kcde.return_period(60, tail="pareto", group="season", **how),
        lambda **how: other.kcde.map_quantiles(
            ref=record, hist=other, transform="power", keep_change=False, group=None, **how
        ),
        lambda **how: other.kcde.map_quantiles(
            ref=record, hist=other, group=None, window=60, **how
        ),
    ]
    for call in calls:
        assert_allclose(call(**COMPACT), call(), rtol=0.02, atol=0.005)


def test_counts_beyond_16_bits():
    values = np.round(rain(900_000, wet=0.9) / 4, 1)
    record = xr.DataArray(values, dims="time")
    fit = record.kcde.fit(**COMPACT)
    assert fit["n_wet"] == np.count_nonzero(values)
    assert np.count_nonzero(values == 0.1) > 2**16
    levels = [0.1, 0.5, 0.99]
    assert_allclose(fit.kcde.quantile(levels), record.kcde.quantile(levels), atol=0.05)


def test_noise_gaps_and_codes_are_read_as_in_an_exact_fit():
    values = rain((5, 3653))
    months = pd.date_range("2001", periods=3653).month
    values[0, ::3] = 1e-14
    values[1, months > 4] = np.nan
    values[2, 5] = -9999
    values[3] = np.where(values[3] > 0, values[3], np.nan)
    values[4] = np.nan
    with pytest.warns(xkcde.DataWarning, match="-9999"):
        exact, small = (daily(values).kcde.fit(compact=each) for each in (False, True))
    for name in ("n_wet", "n_valid", "month_bits"):
        assert_array_equal(small[name], exact[name])
    assert_allclose(small["n_years"], exact["n_years"], rtol=1e-3)
    assert "missing_codes" in flags(small["status"][2])
    assert "dry_periods_masked" in flags(small["status"][3])


def test_members_are_pooled(grid):
    pooled = grid.chunk(time=500, lon=2).kcde.fit(dim=["lon", "time"], **COMPACT)
    exact = grid.kcde.fit(dim=["lon", "time"])
    assert_allclose(pooled["n_years"], exact["n_years"])
    assert_allclose(pooled.kcde.quantile(0.9), exact.kcde.quantile(0.9), rtol=0.005)


@pytest.mark.parametrize("options", [{}, {"group": "month", "tail": "pareto"}, {"season": "JJA"}])
def test_updates_give_the_fit_of_the_whole_record(grid, options, tmp_path):
    grid[:200].kcde.fit(**COMPACT, **options).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    for steps in (slice(200, 201), slice(201, 300), slice(300, None)):
        fit = fit.kcde.update(grid[steps].chunk(time=400))
    whole = grid.kcde.fit(**COMPACT, **options)
    xr.testing.assert_allclose(fit.compute(), whole)
    assert fit.attrs["months_seen"] == whole.attrs["months_seen"] or options.get("season")


def test_an_update_converts_units_and_may_fill_a_last_missing_step(series):
    fit = series[:1000].where(np.arange(1000) < 999).kcde.fit(**COMPACT)
    fit = fit.kcde.update((series[999:] / 1000).assign_attrs(units="m"))
    assert_allclose(fit.kcde.quantile(0.9), series.kcde.quantile(0.9, **COMPACT), rtol=1e-6)


def test_an_update_refuses_what_would_spoil_the_fit(grid):
    fit, later = grid[:900].kcde.fit(**COMPACT), grid[900:]
    refused = {
        "already seen": lambda: fit.kcde.update(grid[899:].chunk()),
        "seen steps": lambda: fit.chunk().kcde.update(grid[899:]).compute(),
        "do not align": lambda: fit.kcde.update(later.assign_coords(lat=[1, 2])),
        "where the record has": lambda: fit.kcde.update(later.isel(lat=0)),
        "Bring it to the fit's with .kcde.totals": lambda: fit.kcde.update(
            later.kcde.totals("week")
        ),
        "calendar": lambda: fit.kcde.update(later.convert_calendar("noleap")),
        "needs a compact fit": lambda: grid[:900].kcde.fit().kcde.update(later),
    }
    for message, call in refused.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_what_needs_the_record_says_so_and_the_way_out_works(series):
    how = {"duration": "2D", "confidence": 0.9}
    with pytest.raises(ValueError, match="keep_record=True"):
        series.kcde.fit(**COMPACT, tail="pareto").kcde.return_level(2, **how)
    with pytest.raises(ValueError, match="keep_record=True"):
        series.kcde.simulate(9, dependence="record", **COMPACT)
    with pytest.raises(ValueError, match="keeps no years"):
        series.kcde.fit(**COMPACT, group="dayofyear")
    kept = series.kcde.fit(**COMPACT, keep_record=True)
    how["tail"] = None
    assert_allclose(kept.kcde.return_level(2, **how), series.kcde.return_level(2, **how))


def test_it_joins_an_exact_fit_and_can_be_masked(series):
    fits = [series.kcde.fit(compact=each) for each in (True, False)]
    joined = xr.concat(fits, "kind", join="outer")
    assert_allclose(joined.kcde.cdf(5), [fit.kcde.cdf(5) for fit in fits])
    assert joined.where(xr.DataArray([False, True], dims="kind")).kcde.cdf(5)[0].isnull()


def test_an_exact_fit_that_would_overflow_a_container_says_so_first(monkeypatch, tmp_path):
    (tmp_path / "memory.max").write_text("2000000000\n")
    monkeypatch.setattr(chunks, "_CONTAINER_LIMITS", [tmp_path / "memory.max"])
    values = dask.array.zeros((14_610, 50_000), np.float32, chunks=(365, -1))
    record = xr.DataArray(values, {"time": pd.date_range("1981", periods=14_610)}, ["time", "cell"])
    with pytest.warns(
        xkcde.DataWarning, match="2.0 GB are available.*compact=True.*in space.*Client"
    ):
        record.kcde.quantile(0.5)
    record.kcde.quantile(0.5, **COMPACT)
    record.chunk(cell=1000).kcde.quantile(0.5)


@pytest.mark.parametrize("step", [0.1, 0.254, 0.2, 0.5])
def test_a_rounded_record_keeps_its_step_as_the_bandwidth(step):
    record = daily((np.round(rain(30_000) / step) * step).astype(np.float32))
    assert_allclose(record.kcde.bandwidth(**COMPACT), step, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:This looks like a running total")
@pytest.mark.parametrize("arrange", [np.sort, lambda v: np.sort(v)[::-1], np.round, np.asarray])
def test_the_ends_are_kept_exactly_in_any_order_and_over_many_chunks(arrange):
    values = arrange(rain(7000)).astype(np.float32)
    fit = (
        daily(values)
        .kcde.totals("day", source="amount")
        .chunk(time=50)
        .kcde.fit(**COMPACT)
        .compute()
    )
    wet = np.sort(values[values > 0])
    assert_array_equal(fit["wet_values"], wet[-fit.sizes["wet_rank"] :])
    assert_array_equal(fit["smallest_values"], np.unique(wet)[:16])
