"""Figures of one cell. They need matplotlib, which is imported only when one is drawn."""

from xkcde.plot.distributions import cdf, qq, yearly_cdfs
from xkcde.plot.extremes import depth_duration, return_level
from xkcde.plot.validation import backtest

__all__ = ["backtest", "cdf", "depth_duration", "qq", "return_level", "yearly_cdfs"]
