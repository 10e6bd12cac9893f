"""Kernel estimates of precipitation distributions, for xarray.

Importing this package adds the `.kcde` accessor. The names in `__all__` are public; the modules
that hold them are not.
"""

from xkcde import accessor as _accessor  # noqa: F401
from xkcde import plot, synthetic
from xkcde.adjustment.verbs import map_quantiles
from xkcde.aggregation.verbs import totals
from xkcde.common.checks import DataWarning
from xkcde.comparison.verbs import compare, describe
from xkcde.distribution.verbs import cdf, ecdf, from_normal_scores, normal_scores, pdf, quantile, sf
from xkcde.drought.events import droughts
from xkcde.drought.recovery import recovery
from xkcde.drought.shares import area_shares
from xkcde.drought.verbs import fit_index, fit_spi, spei, spi, standardize, total_at
from xkcde.extremes.verbs import change, return_level, return_period
from xkcde.fits.verbs import bandwidth, fit, update, wet
from xkcde.gauges.reader import read_gauges
from xkcde.records.record import VERSION as _VERSION
from xkcde.simulation.verbs import backtest, simulate

__version__ = _VERSION
__all__ = [
    "DataWarning",
    "area_shares",
    "backtest",
    "bandwidth",
    "cdf",
    "change",
    "compare",
    "describe",
    "droughts",
    "ecdf",
    "fit",
    "fit_index",
    "fit_spi",
    "from_normal_scores",
    "map_quantiles",
    "normal_scores",
    "pdf",
    "plot",
    "quantile",
    "read_gauges",
    "recovery",
    "return_level",
    "return_period",
    "sf",
    "simulate",
    "spei",
    "spi",
    "standardize",
    "synthetic",
    "total_at",
    "totals",
    "update",
    "wet",
]
