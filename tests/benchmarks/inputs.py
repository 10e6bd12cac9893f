"""Synthetic records for timing."""

import numpy as np
import pandas as pd
import xarray as xr

CELLS = 2000


def grid(steps, wet, shape, scale, freq, cells=CELLS):
    """Return synthetic gamma amounts as a file would hold them: float32, with time first."""
    rng = np.random.default_rng(0)
    values = np.zeros((cells, steps), np.float32)
    values[:, :wet] = scale * rng.standard_gamma(shape, (cells, wet), np.float32)
    values = rng.permuted(values, axis=1).T.copy()
    time = pd.date_range("1979-01-01", periods=steps, freq=freq)
    return xr.DataArray(values, {"time": time}, ["time", "cell"], attrs={"units": "mm"})


def daily(cells=CELLS, times=1):
    return grid(7472 * times, 5664 * times, 0.4, 5.2, "D", cells)


def monthly():
    return grid(246, 246, 2.7, 18, "MS")
