import re

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xkcde
from tests import real, references
from tests.references import KERNELS, daily, rain
from tests.studies import dependence


def uniforms(size, seed):
    """Return the numbers behind a seed's draws, from a fit whose CDF is a straight line."""
    return (
        daily([2.0]).kcde.simulate(size, seed=seed, kernel="uniform", bandwidth=1).values[0] - 1
    ) / 2


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("n", [7, 300, 6000])
@pytest.mark.parametrize("options", [{}, {"transform": "power"}, {"tail": "pareto"}], ids=str)
def test_interpolation_is_within_1e_4_in_probability(kernel, n, options):
    fit = daily(np.random.default_rng(n).gamma(0.4, 5, n)).kcde.fit(kernel=kernel, **options)
    size = 1500 if kernel in ("gaussian", "exponential") else 30_000
    expected = np.maximum(uniforms(size, 1), fit.kcde.cdf(0).item())
    assert_allclose(fit.kcde.cdf(fit.kcde.simulate(size, seed=1))[0], expected, atol=1e-4, rtol=0)


def test_the_table_is_the_papers_six_steps():
    values = np.random.default_rng(0).gamma(0.9, 20, 60)
    amounts = np.linspace(max(np.finfo(float).eps, values.min() - 3), values.max() + 3, 10_000)
    levels = references.cdf(values, amounts, 3).round(14)
    expected = amounts[abs(levels - uniforms(1000, 2)[:, None]).argmin(axis=1)]
    found = daily(values).kcde.simulate(1000, seed=2, bandwidth=3, inversion="table")
    assert_allclose(found[0], expected, rtol=1e-9)


@pytest.mark.parametrize("inversion", ["interpolate", "table"])
def test_draws_pass_a_kolmogorov_smirnov_test(inversion):
    fit = daily(np.random.default_rng(0).gamma(4, 10, 246)).kcde.fit()
    draws = fit.kcde.simulate(200, realizations=100, seed=0, inversion=inversion).values.ravel()
    assert stats.kstest(draws, lambda amounts: fit.kcde.cdf(amounts).values).pvalue > 0.01


@pytest.mark.parametrize("how", [None, "record"])
@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_one_seed_gives_the_same_bits_for_any_chunks(grid, how, scheduler):
    def simulate(record, realizations=4):
        options = {"group": "month", "dependence": how, "realizations": realizations}
        return record.kcde.simulate(grid.time[:400], seed=7, include_dry=False, **options)

    expected = simulate(grid)
    xr.testing.assert_identical(simulate(grid, 9)[:4], expected)
    xr.testing.assert_identical(simulate(grid.T).transpose(*expected.dims), expected)
    fit = grid.kcde.fit(group="month", keep_record=True).chunk(lon=2)
    with dask.config.set({"array.chunk-size": "2kB", "scheduler": scheduler}):
        lazy = fit.kcde.simulate(
            grid.time[:400], seed=7, realizations=4, dependence=how, include_dry=False
        )
        assert min(map(len, lazy.chunks)) > 1
        xr.testing.assert_identical(lazy.compute(), expected)


def test_cells_realizations_draws_and_seeds_are_independent():
    twins = daily(np.tile(rain(500), (2, 1)))
    first, second = (twins.kcde.simulate(20_000, realizations=2, seed=s).values for s in (0, 1))
    series = [
        first[0, :, 0],
        first[0, :, 1],
        first[1, :, 0],
        second[0, :, 0],
        np.roll(first[0, :, 0], 1),
    ]
    assert abs(stats.spearmanr(series, axis=1).statistic - np.eye(5)).max() < 0.03


def test_no_seed_is_fresh_for_each_call_and_fixed_for_each_result(series):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    lazy = series.chunk().kcde.simulate(50)
    assert_array_equal(lazy.values, lazy.values)
    assert (lazy.values != series.kcde.simulate(50).values).any()
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_dates_take_their_own_group_and_dry_share():
    record = daily(rain(3652))
    record = record.where(record.time.dt.month != 2, 0).where(record.time.dt.month != 3, 50)
    dates = pd.date_range("2040-01-01", "2040-04-30")
    draws = record.kcde.simulate(
        dates, realizations=300, seed=0, group="month", season="JFM", include_dry=True
    )
    assert draws.dims == ("realization", "time")
    assert_array_equal(draws.groupby("time.month").max(...)[1:], [0, 50, np.nan])
    expected = (record[record.time.dt.month == 1] > 0).mean().item()
    assert (draws.sel(time="2040-01") > 0).mean().item() == pytest.approx(expected, abs=0.03)


def test_a_request_beyond_memory_is_refused_or_lazy(series, never_computing):
    fit = series.kcde.fit()
    with pytest.raises(MemoryError, match=r"8,000 GB.*\.chunk\(\)"):
        fit.kcde.simulate(10**12)
    with never_computing():
        lazy = fit.chunk().kcde.simulate(10**10, seed=0)
    assert lazy.data.chunksize[1] < 10**7
    assert_array_equal(lazy[0, :5], fit.kcde.simulate(5, seed=0)[0])


@pytest.mark.parametrize("prefix", dependence.RECORDS)
def test_dependence_keeps_the_statistics_of_real_records(prefix):
    record = real.record(prefix)
    record = record[:, ::2, ::3] if prefix == "chirps_daily" else record
    _, distances = dependence.distances(record, 30, 0, dependence="record")
    assert [
        name for name, (most, _) in dependence.TARGETS.items() if abs(distances[name]) > most
    ] == []
    assert dependence.best_match(record, 0) < 0.95


def test_dependence_keeps_each_distribution_and_does_not_couple_strangers():
    record = daily(rain((2, 7300), wet=0.15))
    fit = record.kcde.fit(keep_record=True, transform="power", tail="pareto")
    draws = fit.kcde.simulate(20_000, realizations=10, seed=0, dependence="record")
    shares = (draws <= xr.DataArray([0, 2, 10], dims="amount")).mean(["realization", "draw"])
    assert_allclose(shares.T, fit.kcde.cdf([0, 2, 10], include_dry=True), atol=0.006)
    assert abs(xr.corr(draws[..., 0], draws[..., 1])) < 0.03
    assert (draws.max(["realization", "draw"]) > record.max("time")).all()


@pytest.mark.filterwarnings("ignore:Two cells both have values")
def test_dependence_bridges_gaps_seasons_and_calendars():
    whole = xkcde.synthetic.crete(end=1998)[:, 0, :2]
    gappy = whole.where((whole.time.dt.year % 3 > 0) | (whole.longitude > 23.6))
    gappy = gappy.drop_sel(time=whole.time.sel(time="1985").values)
    dates = xr.date_range("2101-01-01", periods=360 * 60, calendar="360_day", use_cftime=True)
    draws = gappy.kcde.simulate(dates, seed=0, group="month", season="ONDJFM", dependence="record")[
        0
    ]
    assert_array_equal(draws.notnull().all("longitude"), ~np.isin(dates.month, range(4, 10)))
    recorded = whole.where(whole.time.dt.month.isin([10, 11, 12, 1, 2, 3]))
    persistence = [xr.corr(r**0.5, r.shift(time=1) ** 0.5, "time") for r in (draws, recorded)]
    assert_allclose(*persistence, atol=0.06)


def test_dependence_says_what_it_needs(grid):
    with pytest.raises(ValueError, match="keep_record=True"):
        grid.kcde.fit().kcde.simulate(grid.time, dependence="record")
    with pytest.raises(ValueError, match="needs dates"):
        grid.kcde.simulate(10, group="month", dependence="record")
    with pytest.raises(ValueError, match="2 days apart"):
        grid.kcde.simulate(grid.time[::2], dependence="record")


def test_dependence_follows_the_dates_and_not_their_order_in_the_file(series):
    shuffled = series[np.random.default_rng(0).permutation(len(series))]
    expected, found = (
        r.kcde.simulate(series.time, seed=0, dependence="record") for r in (series, shuffled)
    )
    xr.testing.assert_identical(found, expected)
    with pytest.raises(ValueError, match="dates that rise"):
        series.kcde.simulate(shuffled.time, dependence="record")


@pytest.mark.parametrize("group", [None, "month"])
def test_dependent_draws_have_the_fits_distribution_far_out(group):
    record = xkcde.synthetic.crete(end=1984)[:, 0, 0]
    fit = record.kcde.fit(group=group, tail="pareto")
    dates = pd.date_range("2001", "2020-12-31")
    # Without groups, only undated draws are exactly uniform: dates follow the record's seasons.
    size = dates if group else len(dates)
    draws = fit.kcde.simulate(size, realizations=1500, seed=0, dependence="record")
    rarity = fit.kcde.sf(draws, include_dry=True).where(draws > 0, 1)
    for chance in (0.05, 1e-3, 1e-4, 1e-5):
        assert (rarity < chance).mean().item() == pytest.approx(
            chance, rel=0.02 + 0.002 / chance**0.4
        )
    january = rarity[:, dates.month == 1]
    assert (january < 1e-3).mean().item() == pytest.approx(1e-3, rel=0.12)


@pytest.mark.parametrize("prefix", ["gauges_long", "ahccd_stations"])
@pytest.mark.filterwarnings("ignore:Two cells both have values")
def test_dependence_keeps_wet_and_dry_years(prefix):
    found = dependence.long_run(real.record(prefix), seed=1, years=2000)
    assert found["sd of annual totals"].between(0.92, 1.2).all()
    assert found["sd of five-year means"].min() >= 0.85


def test_dependence_makes_spells_that_the_record_never_had():
    record = daily(rain(3652, wet=0.3))
    draws = record.kcde.simulate(100_000, seed=0, dependence="record")[0]
    longest = [np.diff(np.flatnonzero(each > 0)).max() for each in (draws, record)]
    assert longest[0] > longest[1]


@pytest.mark.parametrize("group", [None, "month"])
def test_realizations_differ_as_much_as_records_do(group):
    gauges = real.record("network_korea").isel(station=slice(0, 69, 9))
    how = {"realizations": 40, "group": group, "dependence": "record", "seed": 0}
    means = gauges.kcde.simulate(gauges.time, **how).mean("time")
    sampling_error = gauges.groupby("time.year").mean().std("year") / np.sqrt(40)
    assert 0.8 < (means.std("realization") / sampling_error).median() < 1.2


def test_independent_draws_over_dates_are_the_papers_and_say_so(series):
    drawn = series.kcde.simulate(series.time, dependence=None, seed=0)
    assert_allclose(drawn, series.kcde.simulate(len(series), seed=0))
    assert "no weather series" in drawn.long_name


def test_a_record_and_any_fit_that_holds_it_give_the_same_weather(series):
    expected = series.kcde.simulate(series.time, seed=0)
    for fit in (series.kcde.fit(keep_record=True), series.kcde.fit(tail="pareto")):
        xr.testing.assert_identical(fit.kcde.simulate(series.time, seed=0), expected)
    with pytest.raises(ValueError, match="dependence=None.*keep_record=True"):
        series.kcde.fit().kcde.simulate(series.time)


def test_gaps_warn_of_the_correlation_that_is_lost_and_the_way_out_works():
    gauges = real.record("network_ireland").isel(station=slice(0, 150, 8))
    with pytest.warns(xkcde.DataWarning, match="of their correlation") as caught:
        kept = dependence.correlation_kept(gauges)
    stated = int(re.search(r"only (\d+)%", str(caught[0].message))[1]) / 100
    assert stated - 0.15 < kept < stated
    assert dependence.correlation_kept(dependence.nearly_complete(gauges)) > 0.85
