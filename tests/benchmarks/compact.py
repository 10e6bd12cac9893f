"""Compact fits beside exact ones and a t-digest: python -m tests.benchmarks.compact"""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from tests import real
from tests.benchmarks.timing import describe_machine, race, report
from tests.studies.compact import LEVELS, RECORDS, errors, read, recording_steps


def digested(cells):
    from crick import TDigest

    found = []
    for cell in cells:
        digest = TDigest(compression=250)  # about as large as a compact fit
        digest.update(cell[cell > 1e-12 * np.nanmax(cell)].astype(float))
        found.append(digest.quantile(LEVELS))
    return np.array(found)


def digest_error(record):
    """Return a t-digest's largest error from the staircase, judged as in `errors`."""
    cells = real.by_cell(record, "valid_time" if "valid_time" in record.dims else "time")
    exact = np.array(
        [np.quantile(c[c > 1e-12 * np.nanmax(c)], LEVELS, method="hazen") for c in cells]
    )
    off = abs(digested(cells) - exact)
    return (off / exact * (off > recording_steps(record).values.reshape(-1, 1))).max()


def main():
    rows = {}
    for prefix in RECORDS:
        record = read(prefix)
        rows[prefix] = errors(record) | {"t-digest": digest_error(record)}
        rows[prefix] |= {f"power, {k}": v for k, v in errors(record, transform="power").items()}
        if prefix != "era5_newcds_hourly":
            rows[prefix] |= {f"by month, {k}": v for k, v in errors(record, group="month").items()}
    print(f"The largest error over cells, in percent\n{100 * pd.DataFrame(rows).T}\n")
    describe_machine()
    record = xr.concat([real.record("gauges_trentino").reset_coords(drop=True)] * 40, "copy")
    cells = real.by_cell(record)
    ours, theirs = race(lambda: record.kcde.quantile(LEVELS, compact=True), lambda: digested(cells))
    report("Compact quantiles, speed over a t-digest's", f"{theirs / ours:.1f}×")


if __name__ == "__main__":
    pd.set_option("display.precision", 2, "display.width", 180, "display.max_columns", None)
    with warnings.catch_warnings(action="ignore"):
        main()
