"""The `.kcde` accessors. Every method only forwards to the function of its name."""

import functools
import inspect
import math
import textwrap
import typing
from collections.abc import Callable, Iterable
from typing import Any

import xarray as xr

from xkcde import methods, plot
from xkcde.fits.options import OPTIONS
from xkcde.fits.saved_fit import SavedFit
from xkcde.query.question import Source
from xkcde.records.time.steps import describe_step
from xkcde.records.variables import variable_or_fit


def _forward(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a method that has the function's signature and help."""

    @functools.wraps(function)
    def method(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        return function(self._source, *args, **kwargs)

    return method


def _takes_a_dataset(function: Callable[..., Any]) -> bool:
    annotation = next(iter(inspect.get_annotations(function).values()))
    return xr.Dataset in (annotation, *typing.get_args(annotation))


def _listed(heading: str, names: Iterable[str]) -> str:
    return textwrap.fill(f"{heading}: {', '.join(sorted(names))}", 88, subsequent_indent="    ")


class _Plots:
    """Figures of a record or a fit."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def __repr__(self) -> str:
        return f"<.kcde.plot>\n{_listed('Figures', plot.__all__)}"


class _Accessor:
    def __init__(self, source: Source) -> None:
        self._source = source

    def __repr__(self) -> str:
        names, lines = set(methods.__all__) & set(vars(type(self))), []
        if isinstance(self._source, xr.DataArray) or "xkcde_format" not in self._source.attrs:
            names = set(methods.__all__) - {"change", "total_at", "update"}
        else:
            names -= {"totals"}
            try:
                lines = _describe_fit(SavedFit.read(self._source))
            except ValueError as error:
                lines = [str(error)]
        figures = _listed("Figures, in .plot", plot.__all__)
        return "\n".join(["<.kcde>", *lines, _listed("Methods", names), figures])

    @property
    def plot(self) -> _Plots:
        """Figures, such as ``.kcde.plot.cdf()``."""
        return _Plots(self._source)


@xr.register_dataarray_accessor("kcde")
class RecordAccessor(_Accessor):
    """``record.kcde``: all that a fit can do, and what needs the record itself."""


@xr.register_dataset_accessor("kcde")
class DatasetAccessor(_Accessor):
    """``fit.kcde``: what a fit can do. Any other Dataset stands for its precipitation."""

    def __getattr__(self, name: str) -> Any:
        """Give the methods that only a record has to the Dataset's precipitation."""
        if name not in methods.__all__:
            raise AttributeError(f"The .kcde accessor has no method {name!r}.")
        return getattr(RecordAccessor(variable_or_fit(self._source)), name)


for _name in plot.__all__:
    setattr(_Plots, _name, _forward(getattr(plot, _name)))
for _name in methods.__all__:
    _verb = getattr(methods, _name)
    setattr(RecordAccessor, _name, _forward(_verb))
    if _takes_a_dataset(_verb):
        setattr(DatasetAccessor, _name, _forward(_verb))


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
        kind = f"A calibration of {index} at scale {attrs['spi_scale']}"
    return [
        f"{kind}, for {n_cells:,} cells ({shape})" if sizes else f"{kind}, for one cell",
        f"Record: {', '.join(filter(None, record))}",
        f"Options: {', '.join(options) or 'the defaults'}",
    ]
