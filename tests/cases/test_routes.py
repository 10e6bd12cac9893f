"""One question has one answer, by whichever route it is asked, and the answer says what it is."""

import inspect

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xkcde
from tests.helpers import assert_right_or_refused, attempt, daily, grid, load, monthly, monthly_pet


def test_a_cell_that_repeats_one_year_has_no_droughts():
    record = monthly().copy(data=np.tile(monthly().values[:12], 30))
    index, _ = attempt(lambda: record.kcde.spi(3))
    assert abs(index.fillna(0)).max() < 0.01  # 0 is right, and so is NaN


def test_a_deserts_update_equals_its_whole_record():
    rain = 0.1 * (np.random.default_rng(0).random((360, 30)) < 0.02)
    record = xr.DataArray(rain, {"time": monthly().time}, ("time", "cell"), attrs={"units": "mm"})
    update = record.kcde.fit_spi(3).kcde.spi(record[-240:])[-200:]
    assert_allclose(update, record.kcde.spi(3)[-200:], atol=1e-3)


def test_sliding_does_not_make_the_records_own_storms_commoner():
    def rarest(**how):
        return daily().kcde.return_period(duration="1D", tail="pareto", **how).max()

    assert_right_or_refused(lambda: rarest(sliding=True) / rarest(), 1, 0.05)


def test_the_default_that_a_signature_shows_is_the_one_that_is_used():
    shown = inspect.signature(xkcde.spi).parameters["group"].default
    assert_allclose(daily().kcde.spi("30D", group=shown), daily().kcde.spi("30D"))


@pytest.mark.parametrize("verb", ["spi", "droughts"])
def test_a_decoded_grid_mapping_is_kept(verb):
    rain = grid(monthly()).assign_coords(crs=0)
    rain.encoding["grid_mapping"] = "crs"  # as decode_coords="all" and rioxarray leave it
    result = rain.kcde.spi(3) if verb == "spi" else rain.kcde.spi(3).kcde.droughts(2)["peak"]
    assert {**result.attrs, **result.encoding}.get("grid_mapping") == "crs"


@pytest.mark.parametrize("damage", ["offset smoothed", "ranks reversed"])
def test_a_damaged_calibration_is_refused(damage):
    rain, pet = grid(monthly()), grid(monthly_pet()) * 1.5
    fit = rain.kcde.fit_index(3, pet=pet.assign_attrs(units="mm"))

    def index(calibration):
        return calibration.kcde.spei(rain, pet=pet.assign_attrs(units="mm"))

    damaged = fit.isel(wet_rank=slice(None, None, -1))
    if damage == "offset smoothed":
        damaged = fit.assign(index_offset=fit["index_offset"].rolling(lon=3, min_periods=1).mean())
    assert_right_or_refused(lambda: index(damaged), index(fit), 1e-4)


def test_an_index_that_is_all_nan_names_the_way_out():
    """convert_calendar leaves out five days a year, so that no three months are whole."""
    days = xr.date_range("1991", "2020-12-30", calendar="360_day")
    model = daily(days).convert_calendar("standard", align_on="year")
    index, said = attempt(lambda: model.kcde.spi(3))
    assert "min_coverage" in said or index.count() > 300


def test_a_dataset_of_one_variable_is_that_variable():
    assert_allclose(daily().to_dataset().kcde.cdf(10), daily().kcde.cdf(10))


def test_a_misspelt_option_is_answered_with_the_nearest():
    with pytest.raises(TypeError, match="(?i)did you mean .?neighbours"):
        daily().kcde.return_level(10, neighbors=30)


def test_a_scale_longer_than_the_recorded_season_is_named_as_the_cause():
    summers = monthly().sel(time=monthly().time.dt.month.isin([5, 6, 7, 8, 9]))
    assert "scale" in attempt(lambda: summers.kcde.spi(12))[1]


def test_records_in_other_units_share_a_figure():
    _, ax = plt.subplots()
    daily().kcde.plot.return_level(ax=ax, confidence=None)
    flux = (daily() / 86400).assign_attrs(units="kg m-2 s-1")
    if attempt(lambda: flux.kcde.plot.return_level(ax=ax, confidence=None))[0] is not None:
        assert min(np.nanmax(line.get_ydata()) for line in ax.lines) > 10


def test_a_chance_says_of_which_period_it_is():
    """Of hours, the chance of "20 mm/day" is easily taken for that of such a day."""
    hours = load("era5_newcds_hourly").tp.kcde.sf("20 mm/day", include_dry=True)
    assert "hour" in hours.long_name
