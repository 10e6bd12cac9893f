"""The index of a water balance or a river, and the ends of every index."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import xkcde
from tests import real
from tests.studies import drought

NORMAL = {"calibration": (1961, 1990)}


def monthly(values, name=None, units="mm"):
    time = pd.date_range("1961", periods=np.size(values), freq="MS")
    return xr.DataArray(np.ravel(values), {"time": time}, "time", name, {"units": units})


@pytest.fixture(scope="module")
def weather():
    """Return synthetic days of rain and PET in three cells."""
    rain = xkcde.synthetic.crete(start=1995)[:, 0, :3].astype(float)
    pet = 3 - 2 * np.cos(2 * np.pi * rain.time.dt.dayofyear / 365) - rain.clip(max=1) / 2
    return rain, pet.rename("pet").drop_attrs(deep=False).assign_attrs(units="mm/day")


def test_the_worst_calibration_year_is_as_severe_as_by_a_gamma():
    divisions = real.dataset("nclimdiv")
    texas = divisions.kcde.totals("month")[list(divisions["CLIMDIV"].values).index(b"4101")]
    sums = texas.rolling(time=12).sum().sel(time=slice("1991", "2018"))[8::12]
    expected = stats.norm.ppf(stats.gamma.cdf(sums.min(), *stats.gamma.fit(sums, floc=0)))
    for smooth_groups in (False, True):
        index = texas.kcde.spi(12, calibration=(1991, 2020), smooth_groups=smooth_groups)
        assert index.sel(time="2011-09").item() == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize("n_years", [10, 30, 100])
@pytest.mark.parametrize("smooth_groups", [False, True])
def test_a_drier_driest_year_has_a_lower_index(n_years, smooth_groups):
    values = np.random.default_rng(0).gamma(30, 3, (n_years, 12))
    found = []
    for total in (45, 30, 15):
        values[2, 5] = total
        found.append(monthly(values).kcde.spi(1, smooth_groups=smooth_groups)[29].item())
    assert (np.diff(found) < -0.1).all()


def test_the_ends_of_the_spi_are_about_as_frequent_as_a_normals():
    sums = drought.sums_by_year(real.record("nclimdiv")[::3].kcde.totals("month"), 3)
    default = drought.judged(drought.by_kernels("spi", smooth_groups=False), sums, 2, 0)
    smoothed = drought.judged(drought.by_kernels("spi", smooth_groups=True), sums, 4, 0)
    assert 0.4 < default["inside, below -2.5"] < 0.8
    assert 2.0 < smoothed["outside, below -2"] < 2.8


def test_the_driest_year_in_a_century_has_a_useful_lower_bound():
    years = real.record("nclimdiv")[244].kcde.totals("year")
    lower, estimate, _ = years.kcde.quantile(0.01, transform="power", confidence=0.9)
    assert 0.25 * years.min() < lower < estimate


def test_the_spei_agrees_with_that_of_r():
    sites = real.dataset("balance_monthly")
    theirs = sites["spei_12"].where(np.isfinite(sites["spei_12"]))
    assert (xr.corr(sites["balance"].kcde.spei(12), theirs, "time") > 0.985).all()


@pytest.mark.parametrize("scale", [1, 12])
def test_the_spei_beats_the_log_logistic_outside_its_calibration(scale):
    sums = drought.sums_by_year(real.dataset("balance_monthly")["balance"], scale)
    ours, theirs = (
        drought.judged(index, sums, 8, 0)
        for index in (drought.by_kernels("spei"), drought.by_log_logistic)
    )
    assert ours["not finite"] == 0
    assert 1.5 < ours["outside, below -2"] < 3.3
    assert ours["squared error"] < 0.95 * theirs["squared error"]


def test_the_index_of_normal_values_is_their_standard_score():
    """A month's own mean and spread would have an error of 0.22."""
    dates = pd.date_range("1981", periods=360, freq="MS")
    scores = xr.DataArray(
        np.random.default_rng(0).normal(size=(360, 50)), {"time": dates}, ("time", "cell")
    )
    balance = (scores - 5) * scores.time.dt.days_in_month
    errors = balance.rename("balance").assign_attrs(units="mm").kcde.standardize(1) - scores
    assert np.sqrt((errors**2).mean(skipna=False)) < 0.2
    assert (abs(errors.groupby("time.month").mean(...)) < 0.06).all()


@pytest.mark.parametrize("smooth_groups", [False, True])
def test_an_index_is_finite_and_in_order_however_far_from_the_calibration(smooth_groups):
    values = np.random.default_rng(0).normal(-20, 10, (40, 12))
    values[30:] = np.array([-1e9, -1e4, -300, -100, -70, -20, 0, 50, 1e3, 1e4])[:, None]
    index = monthly(values, "balance").kcde.spei(1, smooth_groups=smooth_groups, **NORMAL)
    assert (abs(index) < 8.2).all()
    assert (np.diff(index.values.reshape(40, 12)[30:], axis=0) > 0).all()


@pytest.mark.parametrize("scale", [3, "30D"])
def test_pet_may_have_other_units_and_another_order(weather, scale):
    rain, pet = weather
    expected = (rain - pet).rename("balance").assign_attrs(units="mm/day").kcde.spei(scale)
    flux = (pet / 86400).assign_attrs(units="kg m-2 s-1")[::1, ::-1].T
    assert expected[29:].notnull().all()
    assert_allclose(rain.kcde.spei(scale, pet=flux), expected, atol=2e-3)


def test_pet_may_have_another_step(weather):
    rain, pet = weather
    by_month = pet.kcde.totals("month")
    expected = rain.kcde.spei(3, pet=pet)
    assert_allclose(rain.kcde.spei(3, pet=by_month), expected, atol=2e-3)
    assert_allclose(rain.kcde.totals("month").kcde.spei(3, pet=pet), expected, atol=2e-3)
    assert xr.corr(rain.kcde.spei("90D", pet=by_month), rain.kcde.spei("90D", pet=pet)) > 0.98


def test_pet_that_is_negative_or_no_depth_is_refused(weather):
    rain, pet = weather
    with pytest.raises(ValueError, match="negative on average"):
        rain.kcde.spei(3, pet=(-pet).assign_attrs(pet.attrs))
    with pytest.raises(ValueError, match="W m-2"):
        rain.kcde.spei(3, pet=pet.assign_attrs(units="W m-2"))
    with pytest.raises(ValueError, match="none of the record's dates"):
        rain[:999].kcde.spei(3, pet=pet[2000:])


def test_rain_and_a_balance_are_not_mistaken_for_each_other(weather):
    rain, pet = weather
    with pytest.raises(ValueError, match="Pass pet="):
        rain.kcde.spei(3)
    balance = (rain - pet).assign_attrs(units="mm/day")
    with pytest.raises(ValueError, match="use spei"):
        balance.kcde.spi(3)


def test_pet_whose_units_cannot_be_true_is_refused(weather):
    rain, pet = weather
    sums_per_day = (pet / 3).resample(time="MS").sum().assign_attrs(units="mm/day")
    means_as_sums = (pet / 1000).resample(time="MS").mean().assign_attrs(units="m")
    for mislabelled in (sums_per_day, means_as_sums):
        with pytest.raises(ValueError, match="hardly possible|few places get"):
            rain.kcde.spei(3, pet=mislabelled)
    mended = rain.kcde.spei(3, pet=means_as_sums.assign_attrs(units="m/day"))
    assert_allclose(mended, rain.kcde.spei(3, pet=pet), atol=1e-4)


def test_a_calibration_notices_whether_pet_was_taken_off(weather):
    rain, pet = weather
    with pytest.raises(ValueError, match="Without pet="):
        rain.kcde.fit_index(3, pet=pet).kcde.standardize(rain)
    with pytest.raises(ValueError, match="made without pet="):
        rain.kcde.fit_index(3).kcde.spei(rain, pet=pet)
    unnamed = (rain - pet).rename("balance").drop_attrs(deep=False).assign_attrs(units="mm")
    found = unnamed.kcde.fit_index(3).kcde.spei(rain, pet=pet)
    assert_allclose(found, rain.kcde.spei(3, pet=pet), atol=1e-4)


def test_the_spi_of_a_river_points_to_standardize():
    with pytest.raises(ValueError, match="use standardize"):
        monthly(np.arange(360.0), "flow", "m3/s").kcde.spi(3)


def test_a_gap_in_pet_is_a_gap_in_the_index_unless_it_is_covered(weather):
    rain, pet = weather
    gappy = pet.where(pet.time != np.datetime64("2005-06-10"))
    with pytest.warns(xkcde.DataWarning, match="pet is missing.*2005-06"):
        assert rain.kcde.spei(3, pet=gappy)[2:, 0].isnull().sum() == 3
    filled = rain.kcde.spei(3, pet=gappy, min_coverage=0.9)
    assert_allclose(filled[2:], rain.kcde.spei(3, pet=pet)[2:], atol=0.3)


def test_a_list_of_scales_is_lazy_and_equals_each(weather, never_computing):
    rain, pet = weather
    with never_computing():
        lazy = rain.chunk(time=999).kcde.spei([1, 6], pet=pet.chunk(longitude=1))
    assert lazy.dims[0] == "scale"
    assert_allclose(lazy.sel(scale=6), rain.kcde.spei(6, pet=pet), atol=1e-9)


@pytest.mark.parametrize("scale", [3, "30D"])
def test_a_saved_calibration_indexes_new_months(weather, scale, tmp_path):
    rain, pet = weather
    rain.kcde.fit_index(scale, pet=pet).to_netcdf(tmp_path / "index.nc")
    saved = xr.load_dataset(tmp_path / "index.nc")
    latest = saved.kcde.spei(rain.sel(time="2019"), pet=pet).sel(time="2019-12")
    assert latest.notnull().all()
    assert_allclose(latest, rain.kcde.spei(scale, pet=pet).sel(time="2019-12"), atol=1e-9)
    with pytest.raises(ValueError, match="from fit_index"):
        saved.kcde.spi(rain)
    with pytest.raises(ValueError, match="calibration"):
        saved.kcde.quantile(0.5)


def test_a_river_is_averaged_and_keeps_its_name_and_units():
    flow = real.dataset("catchment")["discharge"]
    calibrated = flow.kcde.fit_index(1)
    flow = flow.sel(time=slice(None, "2013"))  # later years have gaps, which are named
    means = calibrated.kcde.total_at(calibrated.kcde.standardize(flow))
    assert (means.name, means.attrs["units"]) == ("discharge", "m3 s-1")
    assert_allclose(means, flow.resample(time="MS").mean(skipna=False), rtol=1e-5)
    litres = (1000 * flow).assign_attrs(units="l/s")
    assert_allclose(*(calibrated.kcde.standardize(each) for each in (litres, flow)), atol=1e-4)


@pytest.mark.parametrize(("name", "units"), [("lake_level", "m"), ("soil_moisture", "kg m-2")])
def test_a_store_is_averaged_though_its_units_are_a_depth(name, units):
    flow = real.dataset("catchment")["discharge"].fillna(1).drop_attrs().astype(float)
    store = (285 + np.log(flow)).rename(name).assign_attrs(units=units)
    calibrated = store.kcde.fit_index(1)
    index = calibrated.kcde.standardize(store)
    means = calibrated.kcde.total_at(index)
    assert (means.name, means.attrs["units"]) == (name, units)
    assert_allclose(means, store.resample(time="MS").mean(), rtol=1e-7)
    assert_allclose(index, store.assign_attrs(units="K").kcde.standardize(1))
    weekly = store.kcde.return_level(2, basis="annual", duration="7D")
    maxima = store.rolling(time=7).mean().groupby("time.year").max()
    assert weekly.item() == pytest.approx(maxima.median().item(), abs=0.3)


def test_no_result_of_a_river_is_called_precipitation():
    catchment = real.dataset("catchment")
    flow = catchment["discharge"]
    fit = flow.kcde.fit(tail="pareto")
    results = [fit.kcde.quantile(0.9), fit.kcde.simulate(5), fit.kcde.return_level(9), fit]
    results += [fit.kcde.pdf(3), flow.kcde.standardize(1), catchment["pet"].kcde.totals("month")]
    for result in results:
        assert "recipitation" not in f"{result!r} {[c.attrs for c in result.coords.values()]}"
    assert fit.kcde.sf("100 m3/s") == fit.kcde.sf(100)


@pytest.mark.parametrize("tail", [None, "pareto"])
@pytest.mark.parametrize("days", [1, 7])
def test_a_rivers_two_year_flood_is_passed_every_second_year(tail, days):
    flow = real.dataset("catchment")["discharge"]
    level = flow.kcde.return_level(2, tail=tail, basis="annual", duration=f"{days}D")
    assert level.attrs["units"] == "m3 s-1"
    maxima = flow.rolling(time=days).mean().groupby("time.year").max()
    assert (maxima > level).mean() == pytest.approx(0.5, abs=0.1)


def test_long_daily_totals_are_not_taken_for_masked_dry_days():
    assert real.dataset("catchment")["pr"].kcde.spi("180D")[179:].notnull().all()


@pytest.mark.parametrize("scale", [1, 3, 12])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_index_is_standard_for_either_skew(scale, sign):
    sums = drought.sums_by_year(sign * real.dataset("balance_monthly")["balance"], scale)
    found = drought.judged(drought.by_kernels("spei"), sums, 20, 0)
    assert 1.8 < found["outside, below -2"] < 3.0
    assert found["below -3"] < 0.4


@pytest.mark.parametrize("scale", [1, "30D"])
def test_a_turned_variable_has_the_turned_index_and_its_own_totals(weather, scale, tmp_path):
    full = (500 - weather[0]).rename("storage").assign_attrs(units="m3")
    full.kcde.fit_index(scale).to_netcdf(tmp_path / "fit.nc")
    saved = xr.load_dataset(tmp_path / "fit.nc")
    assert (saved["index_sign"] == -1).all()
    index = saved.kcde.standardize(full)
    assert_allclose(index, -(-full).assign_attrs(full.attrs).kcde.standardize(scale), atol=1e-6)
    means = full.resample(time="MS").mean() if scale == 1 else full.rolling(time=30).mean()
    assert_allclose(saved.kcde.total_at(index)[30:], means[30:], rtol=1e-6, equal_nan=False)
    with pytest.raises(ValueError, match="index_checksum"):
        saved.assign(index_sign=-saved["index_sign"]).kcde.standardize(full)


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
@pytest.mark.parametrize("scale", [3, "90D", "3 dekads"])
def test_pet_may_have_another_calendar(weather, calendar, scale):
    def spei_with(calendar):
        days = xr.date_range("1995", "2020", calendar=calendar)
        rates = 3 - 2 * np.cos(np.pi * np.array(days.month) / 6)
        pet = xr.DataArray(rates, {"time": days}, name="pet", attrs={"units": "mm/day"})
        return weather[0].kcde.spei(scale, pet=pet)[90:]

    assert_allclose(spei_with(calendar), spei_with("standard"), atol=1e-6, equal_nan=False)


def test_era5s_evaporation_may_have_either_sign_and_dew(weather):
    rain, pet = weather
    dewy = (pet - 1.2).assign_attrs(pet.attrs)
    expected, fit = rain.kcde.spei(1, pet=dewy), rain.kcde.fit_index(1, pet=dewy)
    for sign in (1, -1):
        pev = (sign * dewy).rename("pev").assign_attrs(pet.attrs)
        assert_allclose(rain.chunk(longitude=1).kcde.spei(1, pet=pev), expected, atol=1e-9)
    january = fit.kcde.spei(rain.sel(time="2019-01"), pet=dewy.sel(time="2019-01"))
    assert dewy.sel(time="2019-01").mean() < -0.2
    assert_allclose(january, expected.sel(time="2019-01"), atol=1e-9)
