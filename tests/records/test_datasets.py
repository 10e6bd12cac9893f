"""Datasets of records, and every real file."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xkcde
from tests import real
from tests.references import twenty_years

CLEAN = [
    *real.DAILY[:3],
    *real.DAILY[4:],
    *("era5_newcds_hourly", "era5_oldcds", "era5_newcds_monthly", "era5_grib", "era5_expver"),
    *("nclimdiv", "gauges_long", "gauges_trentino", "gauges_franconia"),
]


@pytest.fixture
def dataset():
    record = twenty_years().expand_dims(x=[0.0]).assign_attrs(grid_mapping="rotated_pole")
    record["x"].attrs["bounds"] = "x_bnds"
    others = {"rotated_pole": 0, "x_bnds": (("x", "nv"), [[-1, 1]])}
    return xr.Dataset({"tas": record.assign_attrs(units="K"), "pr": record, **others})


@pytest.mark.parametrize("prefix", CLEAN)
@pytest.mark.parametrize("lazy", [False, True])
def test_clean_files_give_no_warning(prefix, lazy):
    dataset = real.dataset(prefix)
    few = {dim: slice(3) for dim in dataset.dims if dim in ("latitude", "instance")}
    dataset = dataset.isel(few).chunk() if lazy else dataset.isel(few)
    record = real.variable(dataset)
    monthly = dataset.kcde.totals("month", variable=record.name, min_coverage=0.5)
    xr.testing.assert_equal(
        record.kcde.totals("month", min_coverage=0.5).variable, monthly.variable
    )
    assert 10 < monthly.mean() < 500
    fit = record.kcde.fit(group="season")
    assert fit.kcde.cdf(record, include_dry=True).notnull().any()
    assert (
        fit.kcde.return_level(0.1 if "hourly" in prefix or "old" in prefix else 1).notnull().any()
    )


@pytest.mark.parametrize("prefix", CLEAN)
def test_the_precipitation_is_found_among_other_variables(prefix):
    dataset = real.dataset(prefix)
    assert dataset.kcde.totals("month", min_coverage=0).name == real.variable(dataset).name


def test_right_values_of_the_gauge_tables():
    years = real.dataset("gauges_long").kcde.totals("year")
    assert_allclose(years.sel(station="Hong Kong", time="1997"), 3343.0, rtol=5e-6)
    assert_allclose(years.sel(station="Miami", time="2000"), 1550.67, rtol=5e-6)


def test_the_variable_is_named_where_it_is_not_the_only_one(dataset):
    both = dataset.assign(rain=dataset["pr"].copy(data=2 * dataset["pr"].values))
    with pytest.raises(ValueError, match=r"Several.*\['pr', 'rain'\].*with variable="):
        both.kcde.totals("year")
    assert_allclose(
        both.kcde.totals("year", variable="rain", units="mm"), 2 * dataset.kcde.totals("year")
    )
    with pytest.raises(ValueError, match="variable='tp' is not in"):
        dataset.kcde.totals("year", variable="tp")
    with pytest.raises(ValueError, match="is for a Dataset"):
        dataset["pr"].kcde.totals("year", variable="pr")


@pytest.mark.parametrize(
    "call",
    [
        lambda d: d.kcde.fit()["bandwidth"],
        lambda d: d.kcde.wet(),
        lambda d: d.kcde.cdf(1),
        lambda d: d.kcde.normal_scores(),
        lambda d: d.kcde.simulate(3, seed=0),
        lambda d: d.kcde.return_level(2),
        lambda d: d.kcde.describe()["mean"],
        lambda d: d.kcde.map_quantiles(ref=d, hist=d, seed=0),
        lambda d: xkcde.cdf(d, d),
    ],
)
def test_a_dataset_stands_for_its_precipitation(grid, call):
    dataset = xr.Dataset({"tas": (grid + 273).assign_attrs(units="K"), "pr": grid})
    expected = call(grid)
    assert expected.notnull().any()
    xr.testing.assert_identical(call(dataset), expected)


def test_a_fit_is_no_record(series):
    with pytest.raises(ValueError, match="This Dataset is a fit"):
        series.kcde.fit().kcde.totals("day")
    assert not hasattr(series.kcde.fit().kcde, "fitt")


def test_results_point_at_no_absent_variable(dataset):
    daily = dataset.kcde.totals("day")
    for result in (
        daily,
        daily.kcde.quantile(0.5),
        daily.kcde.simulate(daily.time, include_dry=False),
        daily.kcde.wet(),
    ):
        assert result.attrs["grid_mapping"] in result.coords
        assert "bounds" not in result["x"].attrs
    for result in (dataset["pr"].kcde.quantile(0.5), dataset["pr"].kcde.wet()):
        assert not {"grid_mapping", "bounds"} & {*result.attrs, *result["x"].attrs}
    assert dataset["x"].attrs["bounds"] == "x_bnds"


def test_saved_axes_have_no_fill_value(dataset, tmp_path):
    dataset.kcde.totals("day").kcde.cdf([1, 2]).to_netcdf(tmp_path / "cdf.nc")
    saved = xr.load_dataset(tmp_path / "cdf.nc", mask_and_scale=False)
    assert "_FillValue" not in saved["x"].attrs | saved["amount"].attrs


def test_stations_keep_their_names():
    assert real.dataset("nclimdiv").kcde.totals("year")["instance_name"][0] == b"0101"


def test_the_authors_own_code_on_annual_totals():
    years = real.record("era5_daily_point").kcde.totals("year").sel(time=slice("1988", "2019"))
    assert years.kcde.bandwidth().item() == pytest.approx(119.9111, rel=1e-3)
    table = pd.DataFrame(
        [
            [0.27604784, 0.27122662, 0.27265696, 0.27467505, 0.27487127],
            [0.72312643, 0.72134333, 0.72400656, 0.72324438, 0.71501352],
            [0.94521353, 0.94488794, 0.94638249, 0.94554760, 0.93871262],
        ],
        [1023.361746, 1254.234522, 1485.107298],
        ["bitriangular", "epanechnikov", "triweight", "spherical", "uniform"],
    )
    for kernel, expected in table.items():
        found = years.kcde.cdf(np.array(table.index), kernel=kernel, bandwidth=120)
        assert_allclose(found, expected, atol=1e-8)
