"""A fit is used on the same cells, even where their labels are no index."""

import pytest
import xarray as xr

from tests.references import daily, rain


@pytest.fixture
def network():
    record = daily(rain((3, 800)) * [[1], [3], [9]], dims=("station", "time"))
    return record.assign_coords(name=("station", list("ABC")), lat=("station", [45.1, 46.2, 47.3]))


@pytest.mark.parametrize("lazy", [False, True])
def test_stations_in_another_order(network, lazy):
    fit = network.isel(station=[2, 1, 0]).kcde.fit()
    network = network.chunk() if lazy else network
    with pytest.raises(ValueError, match=r"'name' differs.*\.sortby\('name'\)"):
        fit.drop_vars("lat").kcde.cdf(network).compute()
    with pytest.raises(ValueError, match="'lat' differs.*drop_vars"):
        fit.drop_vars("name").kcde.cdf(network).compute()
    xr.testing.assert_equal(fit.sortby("name").kcde.cdf(network), network.kcde.cdf(network))


def test_labels_that_only_changed_their_type(network):
    other = network.assign_coords(lat=network.lat.astype("f4"), name=network["name"].astype("S"))
    xr.testing.assert_equal(network.kcde.cdf(other), network.kcde.cdf(network))


def test_an_index_settles_it(network):
    gauges = network.assign_coords(station=[1, 2, 3])
    model = gauges.assign_coords(lat=gauges.lat + 0.1)
    assert model.kcde.map_quantiles(ref=gauges, hist=model).notnull().all()
