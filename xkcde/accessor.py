"""The `.kcde` accessors. Every method only forwards to the function of its name."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from xkcde import plot
from xkcde.fits import exact_fit as fitting
from xkcde.methods import backtest as backtesting
from xkcde.methods import cdf as evaluating
from xkcde.methods import change as changes
from xkcde.methods import compare as comparing
from xkcde.methods import describe as describing
from xkcde.methods import map_quantiles as mapping
from xkcde.methods import normal_scores as scores
from xkcde.methods import return_level as extremes
from xkcde.methods import simulate as simulating
from xkcde.methods import spi as index
from xkcde.methods import update as updating
from xkcde.methods.totals import totals

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _forward(
    function: Callable[Concatenate[Any, _Arguments], _Result],
) -> Callable[Concatenate[Any, _Arguments], _Result]:
    """Make a method that has the function's signature and help."""

    @functools.wraps(function)
    def method(self: Any, /, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        return function(self._source, *args, **kwargs)

    return method


class _Accessor:
    def __init__(self, source: xr.DataArray | xr.Dataset) -> None:
        self._source = source


class _Distribution(_Accessor):
    cdf = _forward(evaluating.cdf)
    sf = _forward(evaluating.sf)
    pdf = _forward(evaluating.pdf)
    ecdf = _forward(evaluating.ecdf)
    quantile = _forward(evaluating.quantile)
    simulate = _forward(simulating.simulate)
    return_level = _forward(extremes.return_level)
    return_period = _forward(extremes.return_period)
    update = _forward(updating.update)
    change = _forward(changes.change)
    normal_scores = _forward(scores.normal_scores)
    from_normal_scores = _forward(scores.from_normal_scores)
    describe = _forward(describing.describe)

    @property
    def plot(self) -> "_Plots":
        """Figures, such as ``.kcde.plot.cdf()``."""
        return _Plots(self._source)


class _Plots(_Accessor):
    """Figures of a record or a fit."""

    cdf = _forward(plot.cdf)
    pdf = _forward(plot.pdf)
    yearly_cdfs = _forward(plot.yearly_cdfs)
    qq = _forward(plot.qq)
    return_level = _forward(plot.return_level)
    depth_duration = _forward(plot.depth_duration)
    backtest = _forward(plot.backtest)
    simulation = _forward(plot.simulation)
    status = _forward(plot.status)


@xr.register_dataset_accessor("kcde")
class DatasetAccessor(_Distribution):
    """``fit.kcde``: probabilities, quantiles and simulations. For other Datasets, totals."""

    totals = _forward(totals)
    spi = _forward(index.apply_spi)

    def __getattr__(self, name: str) -> Any:
        """Let the methods of a record say which variable to pick."""
        if name not in vars(RecordAccessor):
            raise AttributeError(f"The .kcde accessor has no method {name!r}.")
        return getattr(RecordAccessor(self._source), name)


@xr.register_dataarray_accessor("kcde")
class RecordAccessor(_Distribution):
    """``record.kcde``: all that a fit can do, and what needs the record itself."""

    totals = _forward(totals)
    wet = _forward(fitting.wet)
    bandwidth = _forward(fitting.bandwidth)
    fit = _forward(fitting.fit)
    compare = _forward(comparing.compare)
    backtest = _forward(backtesting.backtest)
    spi = _forward(index.spi)
    fit_spi = _forward(index.fit_spi)
    map_quantiles = _forward(mapping.map_quantiles)
