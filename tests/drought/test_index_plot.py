"""Figures of a drought index."""

import matplotlib.dates
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xkcde


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_only_the_runs_that_reach_the_onset_are_shaded(calendar):
    time = xr.date_range("2001", periods=8, freq="MS", calendar=calendar)
    index = xr.DataArray([1, -0.5, 0.2, -0.3, -1.4, 0.5, np.nan, -2], {"time": time}, "time")
    shading, _ = xkcde.plot.index(index)
    days = [path.vertices[:, 0] for path in shading.get_paths()]
    months = [[matplotlib.dates.num2date(f(each)).month for f in (min, max)] for each in days]
    assert [first for first, _ in months] == [4, 8]
    assert months[0][1] == 6


def test_a_map_has_the_usual_classes():
    index = xr.DataArray([[-2, -1.9, -1.5, -1, -0.9], [0.9, 1, 1.5, 2, np.nan]], dims=("y", "x"))
    (mesh,) = index.kcde.plot.index()
    assert_array_equal(mesh.get_array().filled(-1), [[0, 1, 1, 2, 3], [3, 4, 5, 6, -1]])
    assert len(mesh.axes.get_legend().get_texts()) == 7


def test_a_map_names_its_date_on_any_calendar_and_warns_if_it_is_blank():
    (date,) = xr.date_range("2001-02-30", periods=1, calendar="360_day")
    index = xr.DataArray(np.full((2, 2), np.nan), {"time": date}, ("y", "x"))
    with pytest.warns(xkcde.DataWarning, match="map is blank"):
        (mesh,) = index.kcde.plot.index()
    assert "2001-02-30" in mesh.axes.get_title()


def test_several_cells_and_dates_are_refused(grid):
    with pytest.raises(ValueError, match="one cell or one date"):
        grid.drop_attrs().kcde.plot.index()
