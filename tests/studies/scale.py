"""A large synthetic record that takes no memory."""

import dask.array
import numpy as np
import pandas as pd
import xarray as xr


def lazy_record(shape, chunks):
    uniform = dask.array.random.default_rng(0).random(shape, np.float32, chunks=chunks)
    coords = {"time": pd.date_range("1940-01-01", periods=shape[0])}
    coords |= {"latitude": np.arange(shape[1]), "longitude": np.arange(shape[2])}
    rain = np.maximum(-np.log(1 - uniform) - 0.4, 0) ** 2 * 2
    return xr.DataArray(rain, coords, list(coords), "tp", {"units": "mm"})
