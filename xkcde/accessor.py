"""The `.kcde` accessor. Every method only forwards to the function of its name."""

import functools
import math
import textwrap
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import xarray as xr

from xkcde import plot
from xkcde.adjustment.verbs import map_quantiles
from xkcde.aggregation.verbs import totals
from xkcde.comparison.verbs import compare, describe
from xkcde.distribution.routes import Source
from xkcde.distribution.verbs import cdf, ecdf, from_normal_scores, normal_scores, pdf, quantile, sf
from xkcde.drought.calibration import SEVERAL
from xkcde.drought.events import droughts
from xkcde.drought.recovery import recovery
from xkcde.drought.shares import area_shares
from xkcde.drought.verbs import fit_index, fit_spi, spei, spi, standardize, total_at
from xkcde.extremes.verbs import change, return_level, return_period
from xkcde.fits.options import OPTIONS
from xkcde.fits.saved import SavedFit
from xkcde.fits.verbs import bandwidth, fit, update, wet
from xkcde.records.dates import describe_step
from xkcde.simulation.verbs import backtest, simulate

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


class Plots:
    """Figures of a record or a fit."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def __repr__(self) -> str:
        return f"<.kcde.plot>\n{_listed('Figures', Plots)}"

    backtest = _forward(plot.backtest)
    cdf = _forward(plot.cdf)
    depth_duration = _forward(plot.depth_duration)
    index = _forward(plot.index)
    pdf = _forward(plot.pdf)
    qq = _forward(plot.qq)
    return_level = _forward(plot.return_level)
    simulation = _forward(plot.simulation)
    status = _forward(plot.status)
    yearly_cdfs = _forward(plot.yearly_cdfs)


@xr.register_dataset_accessor("kcde")
@xr.register_dataarray_accessor("kcde")
class Accessor:
    """``.kcde`` of a record or a fit. Any other Dataset stands for its precipitation."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def __repr__(self) -> str:
        lines = []
        if isinstance(self._source, xr.Dataset) and "xkcde_format" in self._source.attrs:
            try:
                lines = _describe_fit(SavedFit.read(self._source))
            except ValueError as error:
                lines = [str(error)]
        figures = _listed("Figures, in .plot", Plots)
        return "\n".join(["<.kcde>", *lines, _listed("Methods", Accessor), figures])

    @property
    def plot(self) -> Plots:
        """Figures, such as ``.kcde.plot.cdf()``."""
        return Plots(self._source)

    area_shares = _forward(area_shares)
    backtest = _forward(backtest)
    bandwidth = _forward(bandwidth)
    cdf = _forward(cdf)
    change = _forward(change)
    compare = _forward(compare)
    describe = _forward(describe)
    droughts = _forward(droughts)
    ecdf = _forward(ecdf)
    fit = _forward(fit)
    fit_index = _forward(fit_index)
    fit_spi = _forward(fit_spi)
    from_normal_scores = _forward(from_normal_scores)
    map_quantiles = _forward(map_quantiles)
    normal_scores = _forward(normal_scores)
    pdf = _forward(pdf)
    quantile = _forward(quantile)
    recovery = _forward(recovery)
    return_level = _forward(return_level)
    return_period = _forward(return_period)
    sf = _forward(sf)
    simulate = _forward(simulate)
    spei = _forward(spei)
    spi = _forward(spi)
    standardize = _forward(standardize)
    total_at = _forward(total_at)
    totals = _forward(totals)
    update = _forward(update)
    wet = _forward(wet)


def _listed(heading: str, methods: type) -> str:
    names = ", ".join(name for name in vars(methods) if not name.startswith(("_", "plot")))
    return textwrap.fill(f"{heading}: {names}", 88, subsequent_indent="    ")


def _describe_fit(fit: SavedFit) -> list[str]:
    """Say what a fit was made from, and how. This computes nothing."""
    dataset, attrs = fit.dataset, fit.dataset.attrs
    sizes = {dim: dataset.sizes[dim] for dim in fit.cell_dims}
    n_cells = math.prod(sizes.values())
    shape = ", ".join(f"{dim}: {size}" for dim, size in sizes.items())
    step, years = int(attrs.get("step_seconds", 0)), attrs.get("record_years", 0)
    record = [
        f"{years:.3g} years" if years else "",
        f"steps of {describe_step(step)}" if step else "",
        f"in {fit.units}" if fit.units else "",
        "kept in the fit" if "record" in dataset else "not kept in the fit",
    ]
    options = [
        f"{name}={value.item() if hasattr(value, 'item') else value!r}"
        for name, value in fit.options().items()
        if value != OPTIONS[name].default
    ]
    if fit.has_covariate:
        options.append("a covariate")
    kind = "A fit"
    if "spi_scale" in attrs:
        index = "an index" if fit.has_offsets else "the SPI"
        scale = dataset["scale"].values.tolist() if attrs["spi_scale"] == SEVERAL else None
        kind = f"A calibration of {index} at scale {scale or attrs['spi_scale']}"
    return [
        f"{kind}, for {n_cells:,} cells ({shape})" if sizes else f"{kind}, for one cell",
        f"Record: {', '.join(filter(None, record))}",
        f"Options: {', '.join(options) or 'the defaults'}",
    ]
