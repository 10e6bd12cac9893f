"""Return levels of cells that learn their tails from their neighbours."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xkcde
from tests import real
from tests.studies import networks

HOW = {"tail": "pareto", "neighbours": 8}
DURATIONS = {"duration": ["1D", "3D"], "basis": "annual", "confidence": 0.9}


@pytest.fixture(scope="module")
def grid():
    return networks.stepped_grid(0, n_years=10, side=5)[0]


@pytest.fixture(scope="module")
def levels(grid):
    return grid.kcde.return_level(50, **HOW)


def as_stations(grid):
    return grid.stack(station=["lat", "lon"]).reset_index("station")


def test_each_side_of_a_step_keeps_its_size_and_gains():
    record, truth = networks.stepped_grid(1, side=8)
    pooled, alone = (record.kcde.return_level(50, tail="pareto", neighbours=n) for n in (30, None))
    assert_allclose((pooled / truth).mean("lat"), 1, atol=0.1)
    assert np.log(pooled / truth).std() < 0.7 * np.log(alone / truth).std()


@pytest.mark.parametrize("neighbours", [1, 3, 24])
@pytest.mark.parametrize(
    "spoil",
    [lambda rain: rain.clip(max=15), lambda rain: rain.where(rain < rain.max(), 1500), np.sqrt],
    ids=["capped", "outlier", "damped"],
)
def test_one_bad_gauge_does_not_spoil_its_neighbours(grid, spoil, neighbours):
    spoiled, how = grid.copy(), {"tail": "pareto", "neighbours": neighbours}
    spoiled[:, 2, 2] = spoil(grid[:, 2, 2])
    ratios = spoiled.kcde.return_level(100, **how) / grid.kcde.return_level(100, **how)
    ratios[2, 2] = 1
    assert_allclose(ratios, 1, atol=0.03 if neighbours == 24 else 0.2)


def test_cells_at_one_position_give_the_same_levels_in_any_order(grid):
    places = {"lat": ("station", [50.0] * 23 + [np.nan, 51]), "lon": ("station", [5.0] * 25)}
    stations = as_stations(grid).assign_coords(places)
    with pytest.warns(xkcde.DataWarning, match="no neighbour to learn from"):
        forward, backward = (
            each.kcde.return_level(100, tail="pareto", neighbours=3)
            for each in (stations, stations[:, ::-1])
        )
    assert_allclose(forward, backward[::-1])


def test_a_station_without_a_position_does_not_switch_pooling_off(grid):
    three = as_stations(grid)[:, :3].assign_coords(lat=("station", [45, np.nan, 46]))
    with pytest.warns(xkcde.DataWarning, match="no neighbour to learn from"):
        found = three.kcde.return_level(100, **HOW)
    assert_allclose(found[[0, 2]], three[:, [0, 2]].kcde.return_level(100, **HOW))


def test_a_real_map_is_smoother():
    assert networks.roughness(neighbours=30) < 0.07 < networks.roughness()


def test_it_beats_regional_l_moments_on_held_out_years():
    scores = networks.held_out(networks.Network("korea"), 10, n_splits=8, with_smev=False)
    assert scores.loc["with neighbours", "squared error"] < 0.85
    assert scores.loc["with neighbours", "loss"] < scores.loc["without", "loss"]


def test_only_the_nearest_cells_matter(grid):
    stations = as_stations(grid)[:, :6].assign_coords(
        lat=("station", [60, 60, 60, 61.2, 0, 0.1]),
        lon=("station", [179.5, -179, 170, 179.5, 0, 0]),
    )
    whole = stations.kcde.return_level(50, tail="pareto", neighbours=1)
    # At this latitude, 1.5 degrees across the date line are less than 1.2 degrees to the north.
    pair = stations[:, :2].kcde.return_level(50, tail="pareto", neighbours=1)
    assert_allclose(whole[:2], pair)


@pytest.mark.parametrize("how", [{}, DURATIONS, {"group": "season"}, {"season": "JJA"}])
def test_every_route_gives_one_answer(grid, how, never_computing, tmp_path):
    expected = grid.kcde.return_level([0.05, 50][bool(how) :], **HOW, **how)
    options = {name: how[name] for name in how.keys() & {"group", "season"}}
    question = {name: how[name] for name in how.keys() - options.keys()}
    grid.kcde.fit(tail="pareto", **options).to_zarr(tmp_path / "fit.zarr", consolidated=False)
    fit = xr.open_zarr(tmp_path / "fit.zarr", consolidated=False).chunk(lon=2)
    years = expected["return_period"].values
    with never_computing():
        turned = grid.transpose("lon", "time", "lat")[::-1].chunk(lat=2, lon=3, time=999)
        found = [
            turned.kcde.return_level(years, **HOW, **how),
            fit.kcde.return_level(years, neighbours=8, **question),
        ]
    for each in found:
        xr.testing.assert_allclose(each.sortby("lon").transpose(*expected.dims), expected)


def test_every_kind_of_coordinates(grid, levels):
    lat, lon = xr.broadcast(grid["lat"], grid["lon"])
    bare = grid.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
    curvilinear = bare.assign_coords(
        a=(("j", "i"), lat.values, {"units": "degrees_north"}),
        b=(
            ("j", "i"),
            lon.values + 172.8 - 360 * (lon.values > 7.2),
            {"standard_name": "longitude"},
        ),
    )
    projected = bare.assign_coords(
        y=("j", 11.1 * np.arange(5)), x=("i", 7.83 * np.arange(5)), lat=0
    )
    for record in (curvilinear, curvilinear.chunk(j=2), as_stations(grid)):
        assert_allclose(record.kcde.return_level(50, **HOW).values.ravel(), levels.values.ravel())
    assert_allclose(projected.kcde.return_level(50, **HOW), levels, rtol=0.02)


def test_members_are_not_neighbours(grid, levels):
    other = (grid**1.5).assign_attrs(units="mm")
    ensemble = xr.concat([grid, other], "member")
    repeated = xr.concat([as_stations(grid), as_stations(other)], "member", coords="all")
    for record in (ensemble, repeated):
        found = record.kcde.return_level(50, **HOW).isel(member=0)
        assert_allclose(found.values.ravel(), levels.values.ravel())


def test_masked_and_short_cells_neither_count_nor_spoil(grid):
    stations = as_stations(grid)
    spoiled = stations.copy()
    spoiled[:, 6], spoiled[:, 7] = np.nan, 0
    spoiled[:, 8] = (spoiled[:, 8] ** 1.3).where(spoiled.time.dt.year < 2003)
    found = spoiled.kcde.return_level(50, **HOW, **DURATIONS)
    rest = stations.drop_isel(station=[6, 7, 8]).kcde.return_level(50, **HOW, **DURATIONS)
    assert_allclose(found.drop_isel(station=[6, 7, 8]), rest)
    assert found[..., 6].isnull().all()
    assert (found[..., 7] == 0).all()
    assert (found[..., 8] > 0).all()


def test_an_empty_selection_gives_an_empty_result(grid):
    assert grid[:, :0].kcde.return_level(50, **HOW).shape == (0, 5)


def test_a_cell_without_a_tail_or_a_position_says_so(grid):
    stations = as_stations(grid).copy()
    stations["lat"] = "station", np.append(np.nan, stations["lat"][1:])
    with pytest.warns(xkcde.DataWarning, match="no neighbour to learn from"):
        assert (stations.kcde.return_level(50, **HOW) > 0).all()
    stations[15:, 0] = 0
    with pytest.warns(xkcde.DataWarning, match="needs ten wet values"):
        found = stations.kcde.return_level(50, confidence=0.9, **HOW)[:, 0]
    assert found.isnull().all()


@pytest.mark.parametrize("how", [{}, {"duration": ["1D", "2D", "7D"], "sliding": True}])
def test_periods_undo_levels_and_their_bounds(grid, how):
    fit, how = grid.kcde.fit(tail="pareto"), {"neighbours": 8, "confidence": 0.9, **how}
    years = xr.DataArray(np.geomspace(0.1, 1000, 9), dims="rarity")
    found = fit.kcde.return_level(years, **how)
    assert (found.diff("rarity") > 0).all()
    assert (found.diff("bound") > 0).all()
    for bound, opposite in [("estimate", "estimate"), ("upper", "lower")]:
        periods = fit.kcde.return_period(found.sel(bound=bound, drop=True), **how)
        assert_allclose(periods.sel(bound=opposite) / years, 1, rtol=1e-5)


def test_common_amounts_keep_the_cells_own_rates(grid):
    pooled, alone = (
        grid.kcde.return_period([2, 10, 30], tail="pareto", neighbours=n) for n in (8, None)
    )
    assert_allclose((pooled / alone).mean(["lat", "lon"]), 1, atol=0.1)
    assert grid.kcde.return_period(duration="2D", **HOW).dims == grid.dims


def test_copies_narrow_an_interval_less_than_independent_cells_do(grid):
    def width(record, neighbours):
        lower, _, upper = record.kcde.return_level(
            50, confidence=0.9, tail="pareto", neighbours=neighbours
        )
        return float(np.log(upper / lower).mean())

    copies = grid.expand_dims(x=3).assign_coords(x=[0, 1, 2], y=0).drop_vars(["lat", "lon"])
    assert width(grid, 8) < 0.8 * width(copies, 8)
    assert width(copies, 8) > 0.9 * width(grid, None)


def test_what_cannot_be_pooled_is_refused_before_any_work(grid, never_computing):
    lazy = grid.chunk(lat=2)
    refused = {
        "tail=None": (lazy, {"neighbours": 8, "tail": None}),
        "covariate": (lazy, {**HOW, "covariate": grid.time.dt.year, "at": 2005}),
        "Add latitude and longitude": (lazy.drop_vars("lon"), HOW),
        "whole number": (lazy, {"tail": "pareto", "neighbours": 0}),
    }
    for message, (source, how) in refused.items():
        with never_computing(), pytest.raises(ValueError, match=message):
            source.kcde.return_level(50, **how)


@pytest.mark.parametrize("neighbours", [None, 14])
def test_depth_rises_and_intensity_falls_at_real_gauges(neighbours):
    record = real.record("network_franconia").sel(time=slice("2010", "2015"))
    hours = [1, 2, 3, 6, 11, 12, 23, 24, 25, 48]
    how = {"duration": [f"{n}h" for n in hours], "basis": "annual", "neighbours": neighbours}
    fit = record.kcde.fit(tail="pareto")
    depths = fit.kcde.return_level([2, 100, 1000], confidence=0.9, **how)
    assert (depths.diff("duration") > 0).all()
    assert ((depths / depths.hours).diff("duration") < 0).all()
    periods = fit.kcde.return_period(depths.sel(bound="estimate", drop=True), **how)
    assert_allclose(periods / periods["return_period"], 1, rtol=1e-5)


def test_plots_draw_the_pooled_levels_of_a_chosen_cell(grid, levels):
    import matplotlib.pyplot as plt

    _, (left, right) = plt.subplots(1, 2)
    cell = {"lat": 45.11, "lon": 7.2}
    line = grid.kcde.plot.return_level(ax=left, longest=50, neighbours=8, cell=cell)[1]
    assert_allclose(line.get_ydata()[-1], levels[1, 2])
    how = {"duration": ["1D", "3D"], "basis": "annual", "neighbours": 8}
    lines = grid[:, 0].kcde.plot.depth_duration(
        ax=right, years=[9], hue="lon", confidence=None, **how
    )
    expected = grid[:, 0].kcde.return_level(9, tail="pareto", **how).T
    assert_allclose([each.get_ydata() for each in lines], expected)
    plt.close("all")
