"""Figures of records and fits. They need matplotlib, which is imported when one is drawn."""

from xkcde.comparison.plots import cdf
from xkcde.distribution.plots import pdf, status, yearly_cdfs
from xkcde.drought.plots import index
from xkcde.extremes.plots import depth_duration, return_level
from xkcde.simulation.plots import backtest, qq, simulation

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
