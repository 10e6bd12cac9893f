"""Synthetic amounts for tables, and ways to write and read them."""

import io

import numpy as np
import pandas as pd

import xkcde
from tests.references import rain

DAYS = pd.date_range("2021-01-01", "2021-12-31")
TENTHS = np.resize([0, 0, 12, 0, 73, 4, 0, 0, 0, 215, 0, 38, 1], len(DAYS))
MM = TENTHS / 10
IS_FLAGGED = np.arange(len(DAYS)) % 100 == 9

DATES = pd.date_range("2019-12-01", periods=100)
TABLE = pd.DataFrame(rain((100, 3)).round(1), DATES, ["Long Beach", "Zürich", "Oslo"])
TABLE.iloc[5, 1] = np.nan
TABLE.iloc[7, 2] = 123.4
TABLE.iloc[5, 1] = np.nan
ONE = TABLE["Oslo"].to_numpy()


def read(lines, units="mm", **options):
    return xkcde.read_gauges(io.StringIO("\n".join(lines)), units=units, **options)


def rows(form, good="", bad=""):
    flags = np.where(IS_FLAGGED, bad, good)
    return [form.format(d=d, r=r, f=f) for d, r, f in zip(DAYS, TENTHS, flags, strict=True)]


def csv(columns, **options):
    return pd.DataFrame(columns).to_csv(index=False, **options)
