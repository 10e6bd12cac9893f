import itertools
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xkcde
from tests import references
from xkcde.fits.options import OPTIONS
from xkcde.fits.saved import SavedFit

# Written by versions 0.1.0 to 0.4.0 from synthetic records. Never write them again.
FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "fit_format_1.nc"
FORMAT_2 = FORMAT_1.with_name("fit_format_2.nc")  # a group for each kind of fit, and its answers
KINDS = ["tail", "smoothed", "by_day", "covariate", "compact", "spi"]


def results(fit):
    time = xr.DataArray(xr.date_range("2030-01-01", periods=90), dims="time")
    return [
        fit.kcde.cdf([1, 10]),
        fit.kcde.quantile(0.999),
        fit.kcde.simulate(time, seed=0, dependence="record"),
        fit.kcde.return_level(2, confidence=0.9),
    ]


@pytest.mark.filterwarnings("ignore:.*Zarr")
@pytest.mark.parametrize("engine", ["netcdf4", "zarr"])
@pytest.mark.parametrize(
    "options", [{}, {"group": "season", "transform": "power", "tail": "pareto"}]
)
def test_a_saved_fit_gives_identical_results(grid, tmp_path, engine, options, never_computing):
    grid = grid.astype("f4").assign_coords(crs=0)
    grid.encoding["grid_mapping"] = "crs"
    fit = grid.kcde.fit(threshold=0.1, keep_record=True, **options)
    (fit.to_zarr if engine == "zarr" else fit.to_netcdf)(tmp_path / "fit")
    with xr.open_dataset(tmp_path / "fit", engine=engine, chunks={}) as saved:
        with never_computing():
            lazy = results(saved)
        for found, expected in zip(lazy, results(fit), strict=True):
            xr.testing.assert_equal(found, expected)


def test_a_fit_survives_selection_and_masking(grid):
    fit = grid.kcde.fit(group="month")
    whole = fit.kcde.cdf([1, 5])
    for selection in ({"lat": 11.0}, {"month": 2, "lon": [2.0, 0.0]}, {"month": [12, 1]}):
        xr.testing.assert_identical(fit.sel(selection).kcde.cdf([1, 5]), whole.sel(selection))
    xr.testing.assert_equal(fit.where(fit.lat > 10).kcde.cdf([1, 5]), whole.where(fit.lat > 10))
    scores = fit.kcde.cdf(grid).where(grid.time.dt.month.isin([12, 1]))
    xr.testing.assert_equal(fit.sel(month=[12, 1]).kcde.cdf(grid), scores)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda fit: fit.drop_attrs(), "None of this Dataset's variables"),
        (lambda fit: fit.assign_attrs(xkcde_format=6), "format 6.*Upgrade"),
        (lambda fit: fit.drop_vars("n_wet"), r"lost \['n_wet'\]"),
        (lambda fit: fit.isel(wet_rank=slice(10)), "cannot be cut"),
        (lambda fit: xr.concat([fit, fit], "wet_rank", data_vars="all"), "joined along 'wet_rank'"),
        (lambda fit: fit.mean("lat", keep_attrs=True), "averaged"),
    ],
)
def test_what_is_no_whole_fit_is_refused(grid, spoil, message):
    with pytest.raises(ValueError, match=message):
        spoil(grid.kcde.fit()).kcde.cdf(1)


def test_format_1_opens_and_means_what_the_manual_says():
    fit = xr.load_dataset(FORMAT_1)
    cell = fit.sel(season="DJF").isel(latitude=0, longitude=1)
    v = {name: cell[name].values.astype(float) for name in cell.data_vars}

    def transformed(amounts):
        excess = (np.asarray(amounts) - fit.attrs["threshold"]) / v["power_scale"]
        return v["power_scale"] / v["power"] * excess ** v["power"]

    centres = v["power_shift"] + v["power_shrink"] * transformed(v["wet_values"][: int(v["n_wet"])])
    at = transformed([0.5, 3, v["tail_start"]])
    body = np.subtract(
        *(references.cdf(centres, a, v["bandwidth"], "epanechnikov") for a in (at, -at))
    )
    tail = (1 + v["tail_shape"] * (90 - v["tail_start"]) / v["tail_scale"]) ** (
        -1 / v["tail_shape"]
    )
    assert_allclose(cell.kcde.cdf([0.5, 3, 90]), [*body[:2], 1 - (1 - body[2]) * tail], rtol=1e-10)
    for result in results(fit):
        assert result.notnull().all()


def test_format_1_keeps_its_season_and_is_not_mixed_up_with_format_2():
    old = xr.load_dataset(FORMAT_1)
    year = xr.date_range("2031-01-01", "2031-12-31")
    winter = old.sel(season="DJF").kcde.simulate(year, seed=0, include_dry=False)
    assert (winter.count("time") == 90).all()
    assert "month_bits" not in old

    new = old.assign(period_seconds=xr.full_like(old["bandwidth"], 86400))
    with pytest.raises(ValueError, match="joined from fits of different formats"):
        xr.concat([old, new], "case", data_vars="all").kcde.quantile(0.5)


def saved_answers(kind, fit):
    record = xr.load_dataarray(FORMAT_2, group="record")
    if kind == "balance":
        index = fit.kcde.spei(record, pet=xr.full_like(record, 3.0))
        return {"index": index, "total": fit.kcde.total_at([-3, 0.5])}
    how = {"at": 1.5} if kind == "covariate" else {}
    tail = "pareto" if "tail_start" in fit else None
    answers = {
        "quantile": fit.kcde.quantile([0.3, 0.999], **how),
        "sf": fit.kcde.sf([2, 20], include_dry=True, tail=tail, **how),
    }
    if kind == "spi":
        return answers | {"index": fit.kcde.spi(record)}
    if kind == "compact":
        later = record.assign_coords(time=record.time + np.timedelta64(record.time.size, "D"))
        return answers | {"updated": fit.kcde.update(later).kcde.quantile(0.9)}
    return answers | {"draws": fit.kcde.simulate(record.time[:50], seed=0, dependence=None, **how)}


@pytest.mark.parametrize(("number", "kind"), [*itertools.product([2, 3, 4], KINDS), (4, "balance")])
def test_a_fit_gives_the_answers_that_it_gave_when_it_was_saved(number, kind):
    path = FORMAT_1.with_name(f"fit_format_{number}.nc")
    fit = xr.load_dataset(path, group=kind)
    assert fit.attrs["xkcde_format"] == number
    for name, found in saved_answers(kind, fit).items():
        expected = xr.load_dataarray(path, group=f"{kind}_{name}")
        assert expected.notnull().mean() > 0.9
        if name == "index" and number < 4:  # its ends have since been corrected
            is_middle = abs(expected) <= 1
            assert is_middle.mean() > 0.5
            assert (found * expected > 1).equals(abs(expected) > 1)
            found, expected = found.where(is_middle), expected.where(is_middle)
        # An update finds its bandwidth afresh, which may differ within the rule's tolerance.
        assert_allclose(found, expected, rtol=1e-4 if name == "updated" else 1e-6, atol=1e-9)
    if kind in ("tail", "smoothed"):
        assert all(result.notnull().all() for result in results(fit))


@pytest.mark.filterwarnings("ignore:.*Zarr")
def test_a_fit_whose_variables_have_different_chunks_is_evaluated(tmp_path):
    fit = xkcde.synthetic.crete().kcde.fit()
    fit.to_zarr(tmp_path / "fit.zarr")
    reopened = xr.open_zarr(tmp_path / "fit.zarr")
    assert (
        reopened["wet_values"].chunksizes["longitude"] != reopened["n_wet"].chunksizes["longitude"]
    )
    xr.testing.assert_equal(reopened.kcde.cdf(5), fit.kcde.cdf(5))
    xr.testing.assert_equal(reopened.kcde.quantile(0.5), fit.kcde.quantile(0.5))


def test_the_manual_names_every_variable_of_a_fit():
    page = (Path(__file__).parents[2] / "docs" / "fits.md").read_text()
    for field in (each for option in OPTIONS.values() for each in option.stores):
        assert f"`{field.name}`" in page or f"`_{field.name.split('_')[-1]}`" in page


def test_a_compact_fit_of_format_2_is_updated_as_a_new_one_is():
    old, record = (
        xr.load_dataset(FORMAT_2, group="compact"),
        xr.load_dataarray(FORMAT_2, group="record"),
    )
    new = record.kcde.fit(**SavedFit.read(old).options())
    later = record.assign_coords(time=record.time + np.timedelta64(record.time.size, "D"))
    names = ["n_years", "month_bits", "status", "n_breaks", "wet_counts"]
    xr.testing.assert_allclose(old.kcde.update(later)[names], new.kcde.update(later)[names])
