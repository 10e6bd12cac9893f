"""Plain, slow statements of the method, which share no code with the package."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft, optimize, special, stats

# Each kernel's density and step as in the paper's Table 1, with its misprints corrected.
_COMPACT = {
    "bitriangular": (
        lambda u: 1.5 * (1 - abs(u)) ** 2,
        lambda u: 1.5 * (u**3 / 3 - u * abs(u) + u + 1 / 3),
    ),
    "epanechnikov": (lambda u: 0.75 * (1 - u**2), lambda u: 0.75 * (u - u**3 / 3 + 2 / 3)),
    "triweight": (
        lambda u: 35 / 32 * (1 - u**2) ** 3,
        lambda u: 35 / 32 * (u - u**3 + 3 * u**5 / 5 - u**7 / 7 + 16 / 35),
    ),
    "spherical": (
        lambda u: 4 / 3 * (1 - 1.5 * abs(u) + 0.5 * abs(u) ** 3),
        lambda u: 4 / 3 * (u * abs(u) * (u**2 - 6) / 8 + u + 3 / 8),
    ),
    "uniform": (lambda u: 0.5 + 0 * u, lambda u: (u + 1) / 2),
}
DENSITIES = {k: lambda u, f=f: f(u) * (abs(u) <= 1) for k, (f, _) in _COMPACT.items()} | {
    "gaussian": lambda u: np.exp(-(u**2)) / np.sqrt(np.pi),
    "exponential": lambda u: np.exp(-abs(u)) / 2,
}
STEPS = {k: lambda u, f=f: f(np.clip(u, -1, 1)) for k, (_, f) in _COMPACT.items()} | {
    "gaussian": lambda u: special.erfc(-u) / 2,
    "exponential": stats.laplace.cdf,
}
KERNELS = list(DENSITIES)


def cdf(values, amounts, h, kernel="bitriangular"):
    return STEPS[kernel]((np.asarray(amounts)[:, None] - values) / h).mean(axis=1)


def pdf(values, amounts, h, kernel="bitriangular"):
    return DENSITIES[kernel]((np.asarray(amounts)[:, None] - values) / h).mean(axis=1) / h


def bgk_limits(values):
    return values.min() - np.ptp(values) / 2, values.max() + np.ptp(values) / 2


def bgk_roots(values):
    """Return the bandwidth at every root that a dense scan finds, using all 2**14 frequencies."""
    n = len(values)
    # The extremes lie exactly on bin edges, where np.histogram would leave it to float noise.
    bins = 2**12 + np.floor((values - values.min()) / np.ptp(values) * 2**13 + 1e-9).astype(int)
    power = (fft.dct(np.bincount(bins, minlength=2**14) / n)[1:] / 2) ** 2
    k2 = (np.pi * np.arange(1, 2**14)) ** 2

    def norm(order, t):
        used = slice(np.searchsorted(k2, 80 / t) + 1)
        return 2 * np.sum(k2[used] ** order * power[used] * np.exp(-k2[used] * t))

    def excess(log_t):
        f = norm(7, np.exp(log_t))
        for s in range(6, 1, -1):
            constant = (1 + 0.5 ** (s + 0.5)) / 3 * np.prod(np.arange(1, 2 * s, 2))
            f = norm(s, (2 * constant / np.sqrt(2 * np.pi) / n / f) ** (2 / (3 + 2 * s)))
        return min(-0.4 * np.log(2 * n * np.sqrt(np.pi) * f), 10) - log_t

    scan = np.append(np.linspace(-34, -15, 16, endpoint=False), np.linspace(-15, np.log(0.1), 200))
    with np.errstate(all="ignore"):
        changes = np.flatnonzero(np.diff(np.sign([excess(log_t) for log_t in scan])))
        roots = [optimize.brentq(excess, scan[i], scan[i + 1]) for i in changes]
    return np.exp(np.array(roots) / 2) * 2 * np.ptp(values)


def daily(values, start="2001-01-01", dims=("time",), units="mm"):
    """Label values, whose last axis is time, as a daily record."""
    values = np.asarray(values)
    dims = dims if len(dims) == values.ndim else ("cell", "time")
    time = pd.date_range(start, periods=values.shape[-1])
    return xr.DataArray(values, {"time": time}, dims, "pr", {"units": units})


def rain(shape, seed=0, wet=0.6):
    """Return synthetic skewed amounts with dry periods."""
    rng = np.random.default_rng(seed)
    return rng.gamma(0.8, 6, shape) * (rng.random(shape) < wet)


def flags(status):
    """Return the meanings of one cell's status, as its CF attributes give them."""
    pairs = zip(status.attrs["flag_masks"], status.attrs["flag_meanings"].split(), strict=True)
    return {meaning for mask, meaning in pairs if status.item() & mask}


def dated(values, time, units="mm", name="pr", **attrs):
    """Label a series with the given dates. A number stands for that value throughout."""
    values = np.broadcast_to(values, len(time)).astype(float)
    return xr.DataArray(values, {"time": time}, "time", name, {"units": units, **attrs})


def twenty_years(seed=0, wet=0.4, units="mm"):
    """Return synthetic days from 1991 to 2010."""
    return daily(rain(7305, seed, wet), "1991-01-01", units=units)


def forecast(values, hours, units="m", start="2024-01-01"):
    """Label one run of accumulations as cfgrib does."""
    step, start = pd.to_timedelta(hours, "h"), pd.Timestamp(start)
    coords = {"step": step, "time": start, "valid_time": ("step", start + step)}
    return xr.DataArray(values, coords, "step", "tp", {"units": units, "GRIB_stepType": "accum"})
