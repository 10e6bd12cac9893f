import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

PLOTS = {
    "cdf": {},
    "pdf": {"log": True},
    "yearly_cdfs": {"log": True},
    "qq": {"seed": 0},
    "return_level": {},
    "depth_duration": {},
    "backtest": {"years": [2005, 2006], "realizations": 50},
}


@pytest.fixture
def ax():
    plt.switch_backend("agg")
    yield plt.subplots(1, 2)[1][0]
    plt.close("all")


@pytest.mark.parametrize("name", PLOTS)
def test_plots_draw_on_the_given_axes_with_units(grid, ax, name):
    artists = getattr(grid.chunk()[:, :1, 0].kcde.plot, name)(ax=ax, **PLOTS[name])
    assert {artist.axes for artist in artists} == {ax}
    assert "[mm]" in ax.get_xlabel() + ax.get_ylabel()
    assert ax.get_title() == "lat = 10, lon = 0"
    ax.figure.canvas.draw()


@pytest.mark.parametrize("name", PLOTS)
def test_a_grid_says_how_to_select_a_cell(grid, name):
    with pytest.raises(ValueError, match=r"\.isel\(lat=0, lon=0\)"):
        getattr(grid.kcde.plot, name)(**PLOTS[name])


def test_the_curves_are_the_estimates(series, ax):
    staircase, smooth, model = series.kcde.plot.cdf(ax=ax, log=True, threshold=0.1)
    best = series.kcde.describe(threshold=0.1)["best_model"].item()
    assert (ax.get_xscale(), model.get_label()) == ("log", f"{best} (best BIC)")
    assert_allclose(smooth.get_ydata(), series.kcde.cdf(smooth.get_xdata(), threshold=0.1))
    assert_allclose(staircase.get_xdata()[1:], np.sort(series[series > 0.1]))
    first_year = series.kcde.plot.yearly_cdfs(ax=ax)[0]
    assert_allclose(
        first_year.get_ydata(), series.sel(time="2001").kcde.cdf(first_year.get_xdata())
    )


def test_the_depth_duration_curves_are_the_return_levels(series, ax):
    (line,) = series.kcde.plot.depth_duration(
        ax=ax, years=[10], duration=["3D", "1D"], confidence=None
    )
    expected = series.kcde.return_level(10, duration=["1D", "3D"], basis="annual", tail="pareto")
    assert_allclose(line.get_xydata().T, [[24, 72], expected])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1D", "3D"]


def test_without_matplotlib_the_message_says_so(series, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        series.kcde.plot.cdf()


def drawn(ax):
    return [line.get_xydata() for line in ax.lines]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("name", PLOTS)
def test_a_saved_fit_draws_what_its_record_does(series, ax, name, tmp_path):
    options = PLOTS[name] | ({"seed": 0} if name == "backtest" else {})
    how = {"tail": "pareto", "threshold": 0.1, "season": "ONDJFM", "bandwidth": 0.5}
    how["transform"] = None
    series = xr.concat(
        [series, series.assign_coords(time=series.time + np.timedelta64(1500, "D"))], "time"
    )
    series.kcde.fit(**how).to_netcdf(tmp_path / "fit.nc")
    other = ax.figure.axes[1]
    getattr(series.kcde.plot, name)(ax=ax, **options, **how)
    getattr(xr.load_dataset(tmp_path / "fit.nc").kcde.plot, name)(ax=other, **options)
    for found, expected in zip(drawn(other), drawn(ax), strict=True):
        assert_allclose(found, expected)


@pytest.mark.parametrize("name", PLOTS)
def test_hue_color_and_label(grid, ax, name):
    how = {"hue": "lat", "color": ["red", "blue"], "label": "at"}
    getattr(grid[:, :, 0].kcde.plot, name)(ax=ax, **how, **PLOTS[name])
    assert {text.split(",")[0] for text in legend(ax)} == {"at 10", "at 11"}
    assert {"#ff0000", "#0000ff"} <= {to_hex(line.get_color()) for line in ax.lines}


@pytest.mark.parametrize("name", PLOTS)
def test_no_legend_covers_data(grid, name):
    plt.switch_backend("agg")
    figure, ax = plt.subplots(figsize=(4, 3))
    getattr(grid[:, 0, 0].kcde.plot, name)(**PLOTS[name])
    box = ax.get_legend().get_window_extent()
    ax.get_legend().set_visible(False)
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1]
    plt.close(figure)
    assert (pixels[int(box.y0) : int(box.y1), int(box.x0) : int(box.x1)] == 255).all()


def test_each_group_and_climate_has_its_own_curve(series, ax):
    fit = series.kcde.fit(group="season", smooth_groups=True, keep_record=True)
    staircase, smooth = fit.kcde.plot.cdf(ax=ax, hue="season")[-2:]
    assert legend(ax) == ["DJF", "MAM", "JJA", "SON"]
    assert_allclose(
        staircase.get_xdata()[1:], np.sort(series.kcde.wet(season="SON").dropna("time"))
    )
    assert_allclose(smooth.get_ydata(), fit.sel(season="SON").kcde.cdf(smooth.get_xdata()))

    fit = series.kcde.fit(covariate=xr.DataArray(range(5), {"year": range(2001, 2006)}))
    _, later = fit.kcde.plot.pdf(ax=ax, at=[0, 4], hue="at")
    assert_allclose(later.get_ydata(), fit.kcde.pdf(later.get_xdata(), at=4))


@pytest.mark.parametrize("statistic", ["amounts", "dry_spells", "annual_means"])
def test_a_record_set_beside_itself_lies_on_its_own_curve(grid, ax, statistic):
    in_cm = (grid / 10).assign_attrs(units="cm")
    how = {"ax": ax, "statistic": statistic, "season": "JJA"}
    simulated, recorded = grid[:, 1, 2].kcde.plot.simulation(in_cm, **how)
    shares = simulated.get_ydata()
    assert_allclose(simulated.get_xdata(), np.interp(shares, *recorded.get_xydata().T[::-1]))


def test_dry_spells_and_series_are_the_records(series, ax):
    short = series[:10].copy(data=[0, 0, 1.5, 0, np.nan, 0, 0, 0, 2.5, 3])
    rain = short.kcde.simulate(short.time, realizations=3, include_dry=True, seed=0)
    assert_allclose(
        short.kcde.plot.simulation(rain, statistic="dry_spells")[-1].get_xdata(), [3, 2, 1]
    )
    simulated, _ = short.kcde.plot.simulation(rain, ax=ax, statistic="series")
    assert_allclose(-simulated.get_data().values, rain[0])
    wet_only = short.kcde.simulate(short.time, seed=0, dependence=None)
    assert "no weather series" in wet_only.attrs["long_name"]
    with pytest.raises(ValueError, match="Simulate weather"):
        short.kcde.plot.simulation(wet_only, statistic="series")


def test_the_status_map_names_each_cells_flags(grid, ax):
    grid[:, 0, 0], grid[:, 1, 2] = np.nan, 0
    (mesh,) = grid.kcde.fit(bandwidth=1, group="season").kcde.plot.status(ax=ax)
    names = np.array(legend(ax))[mesh.get_array().astype(int)]
    assert names[0, 0] == "all_missing"
    assert names[1, 2] == "all_dry"
    assert (names == "as asked").sum() == 4
    (points,) = grid.stack(site=["lat", "lon"]).reset_index("site").kcde.plot.status(ax=ax)
    assert_allclose(points.get_offsets()[-1], [2, 11])


def test_what_a_fit_cannot_draw_is_named(series):
    with pytest.raises(ValueError, match="keep_record=True"):
        series.kcde.fit().kcde.plot.yearly_cdfs()
    with pytest.raises(ValueError, match="keep_record=True"):
        series.kcde.fit(compact=True).kcde.plot.qq()
    with pytest.raises(ValueError, match=r"hue='lat' is not valid. Choose from \['month'\]"):
        series.kcde.plot.cdf(group="month", hue="lat")


def test_labelled_estimates_get_different_colours(grid, ax):
    first, second = (grid[:, n, 0].kcde.plot.cdf(ax=ax, label=f"cell {n}")[-1] for n in (0, 1))
    assert legend(ax) == ["cell 0", "cell 1"]
    assert first.get_color() != second.get_color()


def test_a_selected_month_is_all_that_is_backtested(series, ax):
    january = series.kcde.fit(group="month", keep_record=True).sel(month=1)
    observed = january.kcde.plot.backtest(2004, ax=ax, realizations=5)[-1]
    assert_allclose(observed.get_ydata(), series.sel(time="2004-01").sum())


def test_cells_without_labels_are_matched_by_position(grid, ax):
    cells = grid[:, 0].drop_vars("lon")
    simulated, recorded = cells.kcde.plot.simulation(cells, ax=ax, hue="lon")[-2:]
    assert simulated.get_xdata()[0] == recorded.get_xdata()[0] == cells[:, -1].max()


@pytest.mark.parametrize(
    "names",
    [
        ["Farm $5 & up #2 $", "$x$", "c"],
        ["_north", "_nolegend_", "c"],
        np.array([b"Oslo", "Tromsø".encode(), b"Voss"]),
    ],
)
def test_a_users_labels_stay_plain_text(grid, names):
    def shown(text):
        assert not matplotlib.cbook.is_math_text(text.get_text())
        return text.get_text().replace(r"\$", "$").lstrip("\u200b")

    stations = (
        grid.isel(lat=0, drop=True).rename(lon="$station$").assign_coords({"$station$": names})
    )
    expected = [name.decode() if isinstance(name, bytes) else name for name in names]
    figure, (left, middle, right) = plt.subplots(1, 3)
    stations.kcde.plot.cdf(hue="$station$", ax=left)
    stations[:, 0].kcde.plot.qq(label=expected[0], ax=middle)
    stations.kcde.plot.status(ax=right)
    figure.canvas.draw()
    assert [shown(text) for text in left.get_legend().get_texts()] == expected
    assert shown(left.get_legend().get_title()) == "$station$"
    assert shown(middle.title) == f"$station$ = {expected[0]}"
    assert shown(middle.get_legend().get_texts()[0]) == expected[0]
    assert [shown(text) for text in right.get_xticklabels()] == expected


def test_intensities_are_depths_over_hours(series, ax):
    how = {"years": [10], "duration": ["1D", "3D"], "confidence": None, "ax": ax}
    (depths,), (intensities,) = (
        series.kcde.plot.depth_duration(intensity=each, **how) for each in (False, True)
    )
    assert_allclose(intensities.get_ydata(), np.asarray(depths.get_ydata()) / [24, 72])


def test_annual_levels_of_a_duration_are_drawn_with_each_years_maximum(series, ax):
    how = {"duration": "3D", "basis": "annual"}
    line, points = series.kcde.plot.return_level(confidence=None, ax=ax, **how)
    assert_allclose(
        line.get_ydata(), series.kcde.return_level(line.get_xdata(), tail="pareto", **how)
    )
    maxima = np.sort(series.rolling(time=3).sum().groupby("time.year").max())
    assert_allclose(points.get_ydata(), maxima[-len(points.get_ydata()) :], rtol=1e-6)


def test_a_quantile_plot_shows_the_fits_own_quantiles_in_a_band(series):
    _, (left, right) = plt.subplots(1, 2)
    points, _ = series.kcde.plot.qq(ax=left, tail="pareto")
    n = len(points.get_xdata())
    levels = (np.arange(n) + 2 / 3) / (n + 1 / 3)  # nearly the medians of the order statistics
    expected = series.kcde.quantile(levels, tail="pareto")
    np.testing.assert_allclose(points.get_ydata()[20:], expected[20:], rtol=0.02)
    assert left.collections[0].get_paths()[0].contains_points(points.get_xydata()).mean() > 0.9
    series.kcde.plot.qq(ax=right, seed=0)
    assert not right.collections
    assert right.get_ylabel().startswith("Simulated")
