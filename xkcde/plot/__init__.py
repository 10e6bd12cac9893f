"""Figures of records and fits. They need matplotlib, which is imported when one is drawn."""

from xkcde.plot.backtest_boxes import backtest
from xkcde.plot.distributions import cdf, pdf, qq, yearly_cdfs
from xkcde.plot.indices import index
from xkcde.plot.maps import status
from xkcde.plot.return_curves import depth_duration, return_level
from xkcde.plot.simulation_checks import simulation

__all__ = [
    "backtest",
    "cdf",
    "depth_duration",
    "index",
    "pdf",
    "qq",
    "return_level",
    "simulation",
    "status",
    "yearly_cdfs",
]
