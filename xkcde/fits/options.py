"""The options of a fit: their types, their defaults and their help."""

import functools
import inspect
import textwrap
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, Literal, TypedDict, TypeVar, cast

import xarray as xr

from xkcde.records.time.seasons import Season

Dim = Hashable | Iterable[Hashable] | None
Kernel = Literal[
    "bitriangular", "epanechnikov", "triweight", "spherical", "uniform", "gaussian", "exponential"
]
_Function = TypeVar("_Function", bound=Callable[..., Any])


class WetOptions(TypedDict, total=False):
    """The options that choose the wet periods."""

    threshold: float | str
    season: Season


class MethodOptions(WetOptions, total=False):
    """The options of a fit, but for its dimension."""

    kernel: Kernel
    bandwidth: Literal["auto", "bgk", "normal_reference", "loocv"] | float | xr.DataArray
    group: Literal["month", "season", "dayofyear"] | None
    transform: Literal["power"] | None
    tail: Literal["pareto"] | None
    smooth_groups: bool
    covariate: xr.DataArray | None
    compact: bool


class FitOptions(MethodOptions, total=False):
    """The options of a fit."""

    dim: Dim


OPTIONS: dict[str, tuple[Any, str]] = {
    "dim": (
        None,
        "The dimension to fit along, or several to pool. By default, the one that holds dates.",
    ),
    "kernel": (
        "bitriangular",
        '``"bitriangular"``, ``"epanechnikov"``, ``"triweight"``, ``"spherical"``,\n'
        '``"uniform"``, ``"gaussian"`` or ``"exponential"``.',
    ),
    "bandwidth": (
        "auto",
        '``"auto"`` (BGK; with a transform, a rule for the CDF), ``"bgk"``,\n'
        '``"normal_reference"``, ``"loocv"``, or a number or DataArray in the record\'s units.',
    ),
    "threshold": (
        0,
        'Wet means above this: a number in the record\'s units, or text such as ``"1 mm/day"``.',
    ),
    "season": (None, 'The months to use, as initials (``"ONDJFM"``) or numbers.'),
    "group": (
        None,
        '``"month"`` or ``"season"``: one fit for each, along a dimension of that name.\n'
        '``"dayofyear"``: one for every day, which changes smoothly around the year.',
    ),
    "transform": (None, '``"power"`` smooths on a scale where the amounts are nearly symmetric.'),
    "tail": (None, '``"pareto"`` puts a generalised Pareto tail in place of the largest values.'),
    "smooth_groups": (
        False,
        "Let each month or season borrow from its neighbours in the year, as far as the\n"
        "cell's record supports. The kernels then sit on cube roots, whatever `transform` is.",
    ),
    "covariate": (
        None,
        "A series along time or ``year``, such as global warming; one for all cells, or one for\n"
        "each. The wet fraction, the typical amount and the spread follow it, and the power\n"
        "transform is always used. Say which climate you mean with ``at``.",
    ),
    "compact": (
        False,
        "Read each chunk once, into a summary of under 4 kB for each cell and group, however long\n"
        "the record is. Quantiles are then within about 1% of the exact fit's.",
    ),
}
# Results that rest on no kernel take none of these.
ESTIMATOR_OPTIONS = (
    "kernel",
    "bandwidth",
    "transform",
    "tail",
    "smooth_groups",
    "covariate",
    "compact",
)


def takes_fit_options(
    *, without: Iterable[str] = (), shown: Mapping[str, Any] | None = None
) -> Callable[[_Function], _Function]:
    """Spell out a function's `**options` in its signature and help, and refuse any others.

    Defaults that are `shown` in place of the usual ones it must apply itself.
    """
    usual = {name: default for name, (default, _) in OPTIONS.items()} | dict(shown or {})

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        names = [name for name in OPTIONS if name not in (*signature.parameters, *without)]
        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=usual[name])
            for name in names
        ]
        valid = [parameter.name for parameter in [*own, *added]]

        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Any:
            for name in kwargs.keys() - valid:
                raise TypeError(
                    f"{function.__name__}() has no option {name!r}. It takes {valid[1:]}."
                )
            return function(*args, **kwargs)

        text, heading, rest = inspect.cleandoc(function.__doc__ or "").partition("\n\nReturns\n")
        text += "" if "Parameters\n---" in text else "\n\nParameters\n----------"
        for name in OPTIONS:
            if name in valid and f"\n{name}\n" not in text:
                text += f"\n{name}\n{textwrap.indent(OPTIONS[name][1], '    ')}"
        checked.__doc__ = text + heading + rest
        checked.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
        return cast(_Function, checked)

    return decorate
