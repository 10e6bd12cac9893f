"""The share of an area in each class, beside plain weighted means."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from tests.helpers import MONTHS

COORDS = {"scale": [3, 12], "time": MONTHS[:5], "lat": [70.0, 50, 30, 10], "lon": [0.0, 1, 2]}
INDEX = xr.DataArray(np.random.default_rng(0).normal(0, 1.5, (2, 5, 4, 3)), COORDS, name="spi")
INDEX[:, 0], INDEX[:, :, 0, 0] = np.nan, np.nan
AREAS = np.cos(np.radians(INDEX.lat))
NORTH = INDEX.lat > 40


def naive(weights):
    is_dry = (INDEX <= -1).where(INDEX.notnull())
    return is_dry.weighted(weights).mean(["lat", "lon"])


def dry(shares):
    return shares.isel(drought_class=[0, 1, 2]).sum("drought_class", skipna=False)


def test_shares_are_weighted_by_area_and_lazy(never_computing):
    with never_computing():
        shares = INDEX.chunk(lat=1, time=2).kcde.area_shares()
    assert_allclose(dry(shares), naive(AREAS))
    assert_allclose(shares[:, :, 1:].sum("drought_class"), 1)


def test_weights_and_regions_are_matched_by_their_labels():
    people = (INDEX.lat + 9 * INDEX.lon)[::-1]
    regions = xr.where(NORTH, "north", "south").astype(object).where(INDEX.lon > 0)[::-1]
    shares = INDEX.kcde.area_shares(people, regions)
    assert shares["region"].values.tolist() == ["north", "south"]
    assert_allclose(dry(shares.sel(region="north")), naive(people * NORTH * (INDEX.lon > 0)))
    with pytest.raises(ValueError, match="do not align"):
        INDEX.kcde.area_shares(people.assign_coords(lon=[5, 6, 7]))


def test_masks_keep_their_own_dimension():
    masks = xr.concat([NORTH, ~NORTH], "region") * AREAS
    shares = INDEX.kcde.area_shares(masks).isel(region=1)
    assert_allclose(dry(shares), naive(masks[1]))


def test_a_limit_belongs_to_the_class_beyond_it():
    index = xr.DataArray([-2, -1.5, -1, 0, 1, 1.5, 2, -9999], dims="station")
    assert_allclose(index.kcde.area_shares(), np.full(7, 1 / 7))


def test_shares_are_drawn_stacked_from_the_driest():
    shares = INDEX[0, 1:].kcde.area_shares()
    bands = shares.kcde.plot.index(ax=plt.subplots()[1])
    plt.close("all")
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in bands]
    assert_allclose(tops, 100 * shares.cumsum("drought_class").max("time"))
