"""Synthetic records, for examples and tests."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xkcde.common.arrays import Array
from xkcde.common.checks import check_choice, check_count

__all__ = ["crete"]

_LATITUDES, _LONGITUDES = np.linspace(35.75, 34.75, 5), np.linspace(23.5, 26.5, 13)
_LEAST_MM = 1000 / 2**21  # ERA5 stores multiples of this
_NOTE = (
    "Synthetic data from xkcde.synthetic.crete, a stand-in for the ERA5 record of Pavlides, Agou "
    "and Hristopulos. It is no observation or reanalysis."
)


def crete(
    step: Literal["day", "hour"] = "day", *, start: int = 1979, end: int = 2019, seed: int = 0
) -> xr.DataArray:
    """Return a synthetic stand-in for the paper's ERA5 record, on its 5 × 13 grid around Crete.

    It has a wet winter, dry days, skewed amounts, persistence and a wetter west. At 35° N, 25° E
    its October to March statistics are near those of the paper's Table 2.

    Parameters
    ----------
    step
        ``"day"`` gives mm a day along ``time``. ``"hour"`` gives the same rain as ERA5 stores it:
        metres in the hour that ends at each ``valid_time``, from 06:00 on the first day to 23:00
        on the last, as in the paper.
    start, end
        The first and last year.
    seed
        A whole number.

    Returns
    -------
    xarray.DataArray
        The synthetic record, named ``tp``.

    Examples
    --------
    >>> import xkcde
    >>> dict(xkcde.synthetic.crete(start=2019).sizes)
    {'time': 365, 'latitude': 5, 'longitude': 13}
    """
    check_choice("step", step, ["day", "hour"])
    check_count("end", end, check_count("start", start))
    rng = np.random.default_rng(check_count("seed", seed, 0))
    days = pd.date_range(f"{start}-01-01", f"{end}-12-31", unit="ns")
    quanta = _daily_quanta(days, rng)
    grid = {
        "latitude": (
            "latitude",
            _LATITUDES,
            {"standard_name": "latitude", "units": "degrees_north"},
        ),
        "longitude": (
            "longitude",
            _LONGITUDES,
            {"standard_name": "longitude", "units": "degrees_east"},
        ),
    }
    attrs = {"long_name": "Synthetic total precipitation", "comment": _NOTE}
    if step == "day":
        values = (quanta * _LEAST_MM).astype(np.float32)
        coords = {"time": days, **grid}
        return xr.DataArray(values, coords, list(coords), "tp", attrs | {"units": "mm"})
    hours = pd.date_range(f"{start}-01-01 06:00", f"{end}-12-31 23:00", freq="h", unit="ns")
    values = _hourly_quanta(quanta, rng)[5:-1] * np.float32(_LEAST_MM / 1000)
    coords = {"valid_time": hours, **grid}
    era5 = {"units": "m", "GRIB_paramId": 228, "GRIB_stepType": "accum"}
    return xr.DataArray(values, coords, list(coords), "tp", attrs | era5)


def _daily_quanta(days: pd.DatetimeIndex, rng: np.random.Generator) -> Array:
    """Turn a Gaussian field that is smooth in space and time into censored Weibull amounts."""
    lat, lon = (axis.ravel() for axis in np.meshgrid(_LATITUDES, _LONGITUDES, indexing="ij"))
    degrees = np.hypot(lat[:, None] - lat, 0.82 * (lon[:, None] - lon))
    shocks = rng.standard_normal((len(days), len(lat))) @ np.linalg.cholesky(np.exp(-degrees / 5)).T
    persistence = 0.35
    field = scipy.signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], shocks, axis=0)

    # These numbers were chosen to match the statistics of the paper's Table 2.
    winter = (1 + np.cos(2 * np.pi * (days.day_of_year.to_numpy()[:, None] - 10) / 365.25)) / 2
    wet_fraction = 0.12 + 0.78 * winter
    scale = (0.17 + 1.1 * winter) * np.exp(0.2 * (25 - lon) - 0.5 * (lat - 35) * (lat - 35.4))
    amounts = scale * np.maximum(-np.log(scipy.special.ndtr(-field) / wet_fraction), 0) ** (
        1 / 0.51
    )
    # An unbounded Weibull of this shape would give far larger maxima than the paper reports.
    amounts = 65 * np.tanh(amounts / 65)
    return np.ceil(amounts / _LEAST_MM).reshape(len(days), len(_LATITUDES), len(_LONGITUDES))


def _hourly_quanta(daily: Array, rng: np.random.Generator) -> Array:
    """Spread each day's rain over one storm of a few hours."""
    peak, length = rng.uniform(0, 24, (len(daily), 1)), rng.uniform(2, 9, (len(daily), 1))
    weights = np.maximum(1 - abs(np.arange(24) + 0.5 - peak) / length, 0)
    fractions = np.hstack([0 * peak, weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True)])
    so_far = np.rint(
        fractions.astype(np.float32)[..., None, None] * daily.astype(np.float32)[:, None]
    )
    return np.diff(so_far, axis=1).reshape(-1, *daily.shape[1:])
