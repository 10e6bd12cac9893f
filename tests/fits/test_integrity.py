"""A fit that was averaged, interpolated, cut or only partly written is refused."""

import numpy as np
import pytest
import xarray as xr

from tests.helpers import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr", "ignore:Consolidated")
KINDS = {
    "plain": {},
    "tail": {"transform": "power", "tail": "pareto", "threshold": 1.0, "kernel": "uniform"},
    "smoothed": {"group": "season", "smooth_groups": True},
    "compact": {"compact": True, "keep_record": True},
}


def answers(fit):
    found = [fit.kcde.sf(10, include_dry=True), fit.kcde.return_level(2)]
    if "record" in fit:
        found.append(fit.kcde.return_level(2, duration="2D").drop_vars(["duration", "hours"]))
    return xr.concat([each.reset_coords(drop=True) for each in found], "answer").compute()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda fit: fit.mean(["lat", "lon"], keep_attrs=True),
        lambda fit: fit.interp(lon=[0.5]),
        lambda fit: fit.coarsen(lat=2).max(),
        lambda fit: fit.isel(wet_rank=slice(10)),
        lambda fit: fit.assign(bandwidth=2 * fit["bandwidth"]),
    ],
)
@pytest.mark.parametrize("kind", KINDS)
def test_a_changed_fit_is_refused_even_where_all_cells_have_the_same_counts(grid, kind, spoil):
    fit = grid.kcde.totals("month").kcde.fit(**KINDS[kind])
    assert np.ptp(fit["n_wet"].values) == 0
    with pytest.raises(ValueError, match="averaged, interpolated"):
        spoil(fit).kcde.quantile(0.5)


def test_an_interpolated_calibration_is_refused(grid):
    between = {"lon": [0.5]}
    with pytest.raises(ValueError, match="interpolated"):
        grid.kcde.fit_spi(3).interp(between).kcde.spi(grid.interp(between))


def test_a_record_that_was_cut_is_refused(grid):
    fit = grid.kcde.fit(tail="pareto").isel(record_time=slice(1000))
    with pytest.raises(ValueError, match="record_checksum"):
        fit.kcde.return_level(2, duration="2D")


@pytest.mark.parametrize("kind", ["tail", "compact"])
def test_a_store_that_lacks_any_one_chunk_gives_no_wrong_number(grid, tmp_path, kind):
    fit = grid.kcde.fit(**KINDS[kind])
    expected, refused = answers(fit), set()
    fit.chunk(wet_rank=100).to_zarr(tmp_path / "fit", zarr_format=2)
    for name in fit.data_vars:
        for chunk in sorted((tmp_path / "fit" / name).glob("0*"))[:2][-1:]:
            content = chunk.read_bytes()
            chunk.unlink()
            try:
                found = answers(xr.load_dataset(tmp_path / "fit", engine="zarr"))
            except ValueError:
                refused.add(name)
            else:
                xr.testing.assert_equal(found, expected)
            chunk.write_bytes(content)
    assert {"wet_values", "wet_fraction", "n_years", "record"} <= refused


@pytest.mark.parametrize("kind", KINDS)
def test_what_leaves_each_cell_whole_keeps_working(grid, tmp_path, kind):
    fit = grid.kcde.fit(**KINDS[kind])
    expected = answers(fit)
    assert expected.notnull().all()
    xr.testing.assert_equal(answers(fit.where(fit.lon > 0)), expected.where(fit.lon > 0))
    nearest = {"lon": [0.2, 1.9], "method": "nearest"}
    xr.testing.assert_equal(answers(fit.interp(**nearest)), expected.interp(**nearest))
    xr.testing.assert_equal(answers(fit.reindex(**nearest)), expected.reindex(**nearest))

    fit.to_netcdf(tmp_path / "fit.nc", encoding={name: {"dtype": "f4"} for name in fit.data_vars})
    xr.testing.assert_allclose(answers(xr.load_dataset(tmp_path / "fit.nc")), expected, rtol=1e-4)


def test_a_fit_may_be_edited_on_purpose(series):
    edited = series.kcde.fit().assign(bandwidth=2.0)
    with pytest.raises(ValueError, match=r"drop_vars\('checksum'\)"):
        edited.kcde.cdf(3)
    assert edited.drop_vars("checksum").kcde.cdf(3) == series.kcde.cdf(3, bandwidth=2.0)


@pytest.mark.parametrize("kind", ["tail", "compact"])
def test_a_fit_of_an_earlier_format_is_checked_by_its_counts(kind):
    fit = xr.load_dataset(FIXTURES / "fit_format_2.nc", group=kind)
    with pytest.raises(ValueError, match="does not match its n_wet"):
        fit.isel(wet_rank=slice(10)).kcde.cdf(1)
