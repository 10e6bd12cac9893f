import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

PLOTS = {
    "cdf": {},
    "yearly_cdfs": {"log": True},
    "qq": {"seed": 0},
    "return_level": {"seed": 0},
    "depth_duration": {"seed": 0},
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
