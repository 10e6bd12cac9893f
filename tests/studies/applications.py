"""Judging quantile mapping on held-out years, and SciPy's parametric fits."""

import warnings

import numpy as np
from scipy import stats

from tests import real

PEERS = {"normal": stats.norm, "gamma": stats.gamma, "weibull": stats.weibull_min}
PEERS |= {"lognormal": stats.lognorm, "gev": stats.genextreme}


def scipy_nll(model, values):
    fixed = {} if model in ("normal", "gev") else {"floc": 0}
    with warnings.catch_warnings(action="ignore"):
        return PEERS[model].nnlf(PEERS[model].fit(values, **fixed), values)


def mapping_pairs():
    """Return (model, reference) in mm a day, on the same cells and dates."""
    gauges, chirps = real.record("ahccd"), real.record("chirps")
    climate = real.record("cmip5").sel(time=gauges.time)
    gauges = gauges.sel(location=climate.location.values)
    era5 = real.record("era5_daily_piave").sel(
        latitude=chirps.latitude.values, longitude=chirps.longitude.values, method="nearest"
    )
    return {
        "CanESM2 to AHCCD": ((climate * 86400).assign_attrs(gauges.attrs), gauges),
        "ERA5 to CHIRPS": (era5.assign_coords(chirps.coords).assign_attrs(chirps.attrs), chirps),
    }


def mapping_errors(adjusted, truth):
    rows = []
    adjusted = adjusted.transpose(*truth.dims)  # xsdba may reorder them
    for ours, theirs in zip(real.by_cell(adjusted), real.by_cell(truth), strict=True):
        ours, theirs = ours[~np.isnan(ours)], theirs[~np.isnan(theirs)]
        rows.append(
            [
                (ours > 0).mean() - (theirs > 0).mean(),
                ours.mean() - theirs.mean(),
                np.quantile(ours, 0.99) - np.quantile(theirs, 0.99),
                stats.wasserstein_distance(ours, theirs),
            ]
        )
    return np.abs(rows).mean(axis=0)
