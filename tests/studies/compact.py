"""The errors of compact fits, beside exact ones."""

import numpy as np
import xarray as xr

from tests import real

LEVELS = [0.25, 0.5, 0.75, 0.9, 0.99, 0.999]
RECORDS = [
    *real.DAILY,
    *("gauges_long", "gauges_trentino", "gauges_franconia", "nclimdiv", "cesm_monthly"),
    *("era5_newcds_hourly", "era5_newcds_monthly", "era5_expver"),
]


def read(prefix):
    record = real.record(prefix)
    return record.kcde.totals("month") if "monthly" in prefix or "expver" in prefix else record


def recording_steps(record):
    """Return each cell's commonest gap between its lowest wet values, if those repeat, or 0."""

    def step(values):
        levels, counts = np.unique(values[values > 1e-9 * np.nanmax(values)], return_counts=True)
        return np.median(np.diff(levels[:8])) if counts[:8].mean() > 2 else 0

    dim = "valid_time" if "valid_time" in record.dims else "time"
    return xr.apply_ufunc(
        step, record, input_core_dims=[[dim]], vectorize=True, output_dtypes=[float]
    )


def errors(record, **options):
    """Return the largest relative errors: of quantiles, beyond a recording step, and of a level."""
    exact, compact = (
        record.kcde.quantile(LEVELS, compact=each, **options) for each in (False, True)
    )
    off = abs(compact - exact)
    levels = [
        record.kcde.return_level(100, compact=each, tail="pareto", **options)
        for each in (False, True)
    ]
    return {
        "quantiles": float((off / exact).where(off > recording_steps(record), 0).max()),
        "100-year level": float(abs(levels[1] / levels[0] - 1).max()),
    }
