"""Kernel estimates of precipitation distributions, for xarray.

Importing this package adds the `.kcde` accessor. The names in `__all__` are public; the modules
that hold them are not.
"""

from xkcde import accessor as _accessor  # noqa: F401
from xkcde import plot, synthetic
from xkcde.core.data_warning import DataWarning
from xkcde.fits.exact_fit import bandwidth, fit, wet
from xkcde.methods.backtest import backtest
from xkcde.methods.cdf import cdf, ecdf, pdf, quantile, sf
from xkcde.methods.change import change
from xkcde.methods.compare import compare
from xkcde.methods.describe import describe
from xkcde.methods.map_quantiles import map_quantiles
from xkcde.methods.normal_scores import from_normal_scores, normal_scores
from xkcde.methods.return_level import return_level, return_period
from xkcde.methods.simulate import simulate
from xkcde.methods.spi import fit_spi, spi
from xkcde.methods.totals import totals
from xkcde.methods.update import update
from xkcde.records.attributes import VERSION as _VERSION
from xkcde.tables.read_gauges import read_gauges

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
