"""Quantile mapping."""

from itertools import product

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests.references import daily, rain
from tests.studies import applications, change
from tests.studies.seasons import SMOOTH

PLAIN = {"keep_change": False, "group": None}


@pytest.mark.parametrize(("model_wet", "true_wet"), [(0.9, 0.4), (0.3, 0.7), (1, 1)])
@pytest.mark.parametrize("transform", [None, "power"])
def test_mapping_corrects_wet_fraction_and_amounts(model_wet, true_wet, transform):
    ref = daily(2 * rain(6000, 1, true_wet) ** 0.8)
    time = xr.date_range("1950-01-01", periods=9000, calendar="360_day", use_cftime=True)
    hist = daily(rain(9000, 2, model_wet) / 86400, units="kg m-2 s-1").assign_coords(time=time)
    adjusted = hist.kcde.map_quantiles(ref=ref, hist=hist, seed=0, transform=transform, **PLAIN)
    assert adjusted.attrs["units"] == "mm"
    assert adjusted.min() >= 0
    assert (adjusted > 0).mean().item() == pytest.approx((ref > 0).mean().item(), abs=0.015)
    assert stats.wasserstein_distance(adjusted, ref) < 0.02 * ref.mean()
    assert (np.diff(adjusted.sortby(hist)[hist.sortby(hist) > 0]) >= 0).all()


def test_mapping_follows_the_composition_of_quantile_and_cdf(series):
    ref = daily(rain(900, 4, 0.5) * 2)
    how = {"include_dry": True, "transform": "power"}
    exact = ref.kcde.quantile(series.kcde.cdf(series, **how), **how)
    adjusted = series.kcde.map_quantiles(ref=ref, hist=series, transform="power", **PLAIN)
    usual = series < series.quantile(0.99)
    assert_allclose(adjusted[usual], exact[usual], rtol=0.03, atol=0.1)


def test_mapping_by_month_beyond_the_range_and_in_odd_cells():
    hist = daily(np.stack([rain(3000), np.zeros(3000), rain(3000)]))
    factor = xr.where(hist.time.dt.month == 1, 3, 1)
    ref = (hist[0] * factor * xr.DataArray([1, 1, 0], dims="cell")).assign_attrs(units="mm")
    future = hist.copy()
    future[:, :4] = [5, 1000, 2000, np.nan]
    future[:, 40] = 5
    adjusted = future.kcde.map_quantiles(ref=ref, hist=hist, group="month", seed=0)
    assert_allclose(adjusted[0, [0, 40]], [15, 5], rtol=1e-3)
    assert adjusted[0, 2] - adjusted[0, 1] == pytest.approx(1000)
    assert adjusted[0, 1] < 1000 + ref.max()
    assert_array_equal(adjusted[1, :4], future[1, :4])
    assert (adjusted[1] > 0).mean().item() == pytest.approx(
        (ref.isel(cell=1) > 0).mean().item(), abs=0.03
    )
    assert_array_equal(adjusted[2, :4], [0, 0, 0, np.nan])


def test_delta_mapping_counts_the_rain_that_rises_above_the_threshold():
    past = daily(rain(20_000) / 8)
    future = (1.8 * past).assign_attrs(past.attrs)
    mapped = future.kcde.map_quantiles(ref=past, hist=past, keep_change=True, threshold=1, seed=0)
    assert mapped.sum().item() == pytest.approx(future.where(future > 1).sum().item(), rel=0.02)


def test_mapping_refuses_arrays_that_do_not_match(grid):
    for ref, message in [
        (grid.kcde.totals("month"), "steps of 1 day and 1 month"),
        (grid.drop_attrs(), "have units"),
        (grid.assign_coords(lat=[0, 1]), "do not align"),
        (grid.rename(lat="y"), "do not align"),
    ]:
        with pytest.raises(ValueError, match=message):
            grid.kcde.map_quantiles(ref=ref, hist=grid)


def test_mapping_real_records_removes_most_of_the_bias():
    for model, ref in applications.mapping_pairs().values():
        train = model.time.dt.year % 2 == 0
        hist, future, seen, truth = (a.sel(time=t) for a in (model, ref) for t in (train, ~train))
        adjusted = future.kcde.map_quantiles(ref=seen, hist=hist, seed=0)
        errors = applications.mapping_errors(adjusted, truth)
        assert (errors < applications.mapping_errors(future, truth) / 2).all()


def test_delta_mapping_is_cannons_formula():
    rng = np.random.default_rng(0)
    ref, hist, future = (rng.gamma(k, s, 20_000) for k, s in ((2, 4), (2.2, 3), (1.9, 4.2)))
    found = daily(future).kcde.map_quantiles(
        ref=daily(ref), hist=daily(hist), group=None, window=60
    )
    levels = (stats.rankdata(future) - 0.5) / len(future)
    expected = future * np.quantile(ref, levels) / np.quantile(hist, levels)
    inside = (levels > 0.1) & (levels < 0.995)
    assert_allclose(found[inside], expected[inside], rtol=0.02)


def test_a_real_models_change_is_kept():
    assert abs(change.kept_changes(group=None)).max(axis=None) < 3
    assert abs(change.kept_changes()).max(axis=None) < 12  # the seasons weigh differently


@pytest.mark.parametrize("options", [{"group": None}, {"group": "month"}, {}])
@pytest.mark.filterwarnings("ignore:.*cannot both be kept")
def test_dry_cells_give_bounded_amounts(options):
    kinds = [np.zeros(3653), rain(3653, 1, wet=0.01), 1e-9 * rain(3653, 2), rain(3653, 3)]
    ref, hist, future = (
        daily(np.array(each)) for each in zip(*product(kinds, repeat=3), strict=True)
    )
    found = future.kcde.map_quantiles(ref=ref, hist=hist, keep_change=True, seed=0, **options)
    assert found.notnull().all()
    assert found.min() == 0
    is_unchanged = np.isclose(found, future, 1e-12, 0)  # where the model was never wet
    assert ((found <= 8 * ref.max("time")) | is_unchanged).all()


def test_a_model_that_dries_stays_drier():
    ref, hist, future = (daily(rain(20_000, n, wet)) for n, wet in enumerate((0.6, 0.4, 0.3)))
    found = future.kcde.map_quantiles(ref=ref, hist=hist, keep_change=True, seed=0)
    assert (found > 0).mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("keep_change", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"season": "JJA", "threshold": "1 mm/day", "group": None}, {"group": "dayofyear"}, SMOOTH],
)
def test_saved_fits_in_any_units_stand_in_for_their_records(keep_change, options, tmp_path):
    ref = daily(rain((2, 3653), 0))
    hist, future = (daily(n * rain((2, 3653), n, 0.8) / 86400, units="kg m-2 s-1") for n in (1, 2))
    how = {"keep_change": keep_change, "seed": 0}
    expected = future.kcde.map_quantiles(ref=ref, hist=hist, **how, **options)
    for name, record in {"ref": ref, "hist": hist}.items():
        record.kcde.fit(transform="power", **options).to_netcdf(tmp_path / f"{name}.nc")
    ref_fit, hist_fit = (xr.load_dataset(tmp_path / f"{name}.nc") for name in ("ref", "hist"))
    for pair in ((ref_fit, hist_fit), (ref, hist_fit), (ref_fit, hist)):
        found = future.kcde.map_quantiles(ref=pair[0], hist=pair[1], **how)
        assert found.attrs == expected.attrs
        assert_allclose(found, expected, rtol=1e-6)


def test_part_of_a_year_can_be_adjusted_by_month(series):
    part = series[40:200]
    doubled = series.copy(data=2 * series.values)
    found = part.kcde.map_quantiles(ref=doubled, hist=series, group="month", keep_change=True)
    assert float(found.mean() / part.mean()) == pytest.approx(2, rel=0.03)
    assert np.median((found / part)[part > 2]) == pytest.approx(2, rel=0.02)


def test_fits_that_cannot_be_compared_are_refused(series):
    by_month = series.kcde.fit(group="month")
    with pytest.raises(ValueError, match="same group"):
        series.kcde.map_quantiles(ref=by_month, hist=series.kcde.fit())
    with pytest.raises(TypeError, match="group cannot be changed"):
        series.kcde.map_quantiles(ref=by_month, hist=series, group="season")
    with pytest.raises(ValueError, match="one climate"):
        series.kcde.map_quantiles(ref=series, hist=series.kcde.fit(covariate=series.time.dt.year))


@pytest.mark.parametrize("pair", ["CanESM2 to AHCCD", "ERA5 to CHIRPS"])
def test_mapping_by_day_keeps_the_annual_maxima_of_its_training_years(pair):
    model, ref = applications.mapping_pairs()[pair]
    adjusted = model.kcde.map_quantiles(
        ref=ref, hist=model, group="dayofyear", keep_change=True, seed=0
    ).where(ref.notnull())
    ours, theirs = (each.groupby("time.year").max().mean().item() for each in (adjusted, ref))
    assert ours == pytest.approx(theirs, rel=0.1)


def test_a_growing_run_is_adjusted_lazily_and_without_jumps(never_computing):
    """Every year has the same weather, and the model's grows by 1% a year."""
    days = xr.date_range("2001", "2090-12-31", calendar="noleap")
    years = np.arange(90).repeat(365)
    weather = xr.DataArray(np.tile(rain(365, wet=0.6), 90), {"time": days}, attrs={"units": "mm"})
    run = weather.copy(data=weather.values * 1.01**years / 2)
    how = {"ref": run[:10950].copy(data=2 * run.values[:10950]), "hist": run[:10950], "seed": 0}
    with never_computing():
        lazy = run.chunk(time=5000).kcde.map_quantiles(**how)
    assert (lazy.method, lazy.group, lazy.window) == ("quantile delta mapping", "dayofyear", 30)
    assert_allclose(lazy, run.kcde.map_quantiles(**how), equal_nan=False)
    ratios = (lazy.groupby("time.year").sum() / run.groupby("time.year").sum()).values
    assert_allclose(ratios, 2, rtol=0.03)
    assert abs(np.diff(ratios)).max() < 0.02


def test_equal_amounts_share_out_the_observed_ones():
    ref, hist = daily(rain(20_000, 1)), daily(np.ceil(rain(20_000, 2) / 5) * 5)
    found = hist.kcde.map_quantiles(ref=ref, hist=hist, seed=0, **PLAIN)
    assert stats.wasserstein_distance(found, ref) < 0.03 * ref.mean()
