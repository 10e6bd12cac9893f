"""Kernel estimates of precipitation distributions, for xarray.

Importing this package adds the `.kcde` accessor. The names in `__all__` are public; the modules
that hold them are not.
"""

from xkcde import accessor as _accessor  # noqa: F401
from xkcde import plot, synthetic
from xkcde.analysis.backtesting import backtest
from xkcde.analysis.comparing import compare
from xkcde.analysis.describing import describe
from xkcde.analysis.drought.index import fit_spi, spi
from xkcde.analysis.mapping import map_quantiles
from xkcde.analysis.scores import from_normal_scores, normal_scores
from xkcde.core.amounts.values import DataWarning
from xkcde.labelled.changes import change
from xkcde.labelled.evaluating import cdf, ecdf, pdf, quantile, sf
from xkcde.labelled.extremes import return_level, return_period
from xkcde.labelled.fitting.fit import bandwidth, fit, wet
from xkcde.labelled.fitting.updating import update
from xkcde.labelled.simulating import simulate
from xkcde.records.attributes import VERSION as _VERSION
from xkcde.records.tables.gauges import read_gauges
from xkcde.records.totals import totals

__version__ = _VERSION
__all__ = [
    "DataWarning",
    "backtest",
    "bandwidth",
    "cdf",
    "change",
    "compare",
    "describe",
    "ecdf",
    "fit",
    "fit_spi",
    "from_normal_scores",
    "map_quantiles",
    "normal_scores",
    "pdf",
    "plot",
    "quantile",
    "read_gauges",
    "return_level",
    "return_period",
    "sf",
    "simulate",
    "spi",
    "synthetic",
    "totals",
    "update",
    "wet",
]
