"""The options of a fit. Each is declared here, once, and described in the help of `fit`.

Signatures, checks, the saved format, the manual's table and the property tests all read these
declarations. An option's choices are those of its type, and a verb takes those of its `**options`.
"""

import functools
import inspect
import typing
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal, TypedDict, TypeVar, cast

import numpy as np
import xarray as xr

from xkcde.common.checks import check_choice, is_number, nearest_of, read_boolean
from xkcde.engine.conversion import in_units
from xkcde.estimator.cells import (
    BANDWIDTH_RULES,
    BORROWING_FIELDS,
    COVARIATE_FIELDS,
    TAIL_FIELDS,
    TRANSFORM_FIELDS,
    Field,
)
from xkcde.estimator.sketch import SKETCH_FIELDS
from xkcde.records.covariates import as_numbers
from xkcde.records.dates import ALL_MONTHS
from xkcde.records.periods import BY_DAY, Season, season_months
from xkcde.records.reading import read_undated
from xkcde.records.record import Record
from xkcde.records.variables import variable_or_fit

Dim = Hashable | Iterable[Hashable] | None
Rule = Literal["auto", "bgk", "normal_reference", "loocv"]
Kernel = Literal[
    "bitriangular", "epanechnikov", "triweight", "spherical", "uniform", "gaussian", "exponential"
]

_Function = TypeVar("_Function", bound=Callable[..., Any])
AUTO = "auto"  # as the default of an option, leaves it to the verb
_BOOLEANS = ("bool", "bool | None")


@dataclass(frozen=True)
class Option:
    """An option's default, what it adds to a fit, and which others it goes with."""

    default: Any
    # This function checks the user's value, and returns it in the form that the fit uses and saves.
    read: Callable[[Any, Record], Any] = lambda value, _: value
    stores: tuple[Field, ...] = ()
    needs: Mapping[str, str] = field(default_factory=dict)  # each with its error message
    excludes: Mapping[str, str] = field(default_factory=dict)  # the same
    implies: Callable[[Any], Mapping[str, Any]] = lambda _: {}  # other options, for a value of this
    needs_dates: str = ""  # what to call the option if a record without dates is refused
    annotation: Any = None  # filled in from the declaration


def _read_threshold(threshold: Any, record: Record) -> float:
    amount = record.amount("threshold", threshold)
    if not (is_number(amount) and 0 <= amount < np.inf):
        raise ValueError(
            f"threshold={threshold!r} is not valid. Give a number of 0 or more in the record's "
            "units, or text with units, such as '1 mm/day'."
        )
    return float(amount)


def _read_bandwidth(bandwidth: Any, record: Record) -> str | xr.DataArray:
    """Return the name of a rule, or the bandwidths in the record's units."""
    if isinstance(bandwidth, xr.DataArray):
        return in_units(read_undated(bandwidth, "bandwidth"), record.units, record.step).array
    amount = record.amount("bandwidth", bandwidth)
    if is_number(amount) and 0 < amount < np.inf:
        return xr.DataArray(float(amount))
    check_choice("bandwidth", bandwidth, BANDWIDTH_RULES, "a positive number or a DataArray")
    return str(bandwidth)


def _read_season(season: Season, record: Record) -> tuple[int, ...]:
    """Return the season's months, but for any that `totals` has left out of the record."""
    kept = record.timeline.season if record.timeline else ALL_MONTHS
    return tuple(month for month in season_months(season) if month in kept)


_NO_YEARS = (
    "compact=True keeps no years, which smooth_groups, group='dayofyear' and covariate need. "
    "Leave out one or the other; for a large record, use chunks in space."
)


def _read_covariate(covariate: Any, record: Record) -> xr.DataArray | None:
    return None if covariate is None else as_numbers(covariate, "covariate")


class _Dim(TypedDict, total=False):
    dim: Annotated[Dim, Option(None, read=lambda _, record: record.dims)]


class _Kernels(TypedDict, total=False):
    kernel: Annotated[Kernel, Option("bitriangular")]
    bandwidth: Annotated[Rule | float | xr.DataArray, Option("auto", read=_read_bandwidth)]


class _Threshold(TypedDict, total=False):
    threshold: Annotated[float | str, Option(0, read=_read_threshold)]


class _Season(TypedDict, total=False):
    season: Annotated[Season, Option(None, read=_read_season, needs_dates="A season or group")]


class _Group(TypedDict, total=False):
    group: Annotated[
        Literal["month", "season", "dayofyear"] | None,
        Option(
            None,
            implies=lambda group: {"smooth_groups": True} if group == BY_DAY else {},
            needs_dates="A season or group",
        ),
    ]


class _Shape(TypedDict, total=False):
    transform: Annotated[Literal["power"] | None, Option(None, stores=TRANSFORM_FIELDS)]
    tail: Annotated[Literal["pareto"] | None, Option(None, stores=TAIL_FIELDS)]


class _Smoothing(TypedDict, total=False):
    smooth_groups: Annotated[
        bool,
        Option(
            False,
            stores=BORROWING_FIELDS,
            needs={"group": "smooth_groups=True needs groups to smooth. Add group='month'."},
            implies=lambda _: {"transform": "power"},
        ),
    ]


class _Covariate(TypedDict, total=False):
    covariate: Annotated[
        xr.DataArray | None,
        Option(
            None,
            read=_read_covariate,
            stores=COVARIATE_FIELDS,
            implies=lambda _: {"transform": "power"},
            needs_dates="A covariate",
        ),
    ]


class _Compact(TypedDict, total=False):
    compact: Annotated[
        bool,
        Option(
            False,
            stores=SKETCH_FIELDS,
            excludes={"smooth_groups": _NO_YEARS, "covariate": _NO_YEARS},
        ),
    ]


class WetOptions(_Threshold, _Season):
    """Those that choose the wet periods."""


class GroupOptions(WetOptions, _Group):
    """Those that choose and group the wet periods."""


class SampleOptions(_Dim, GroupOptions):
    """All but those that shape the estimate."""


class CompareOptions(_Kernels, GroupOptions, _Smoothing):
    """Those of a comparison, which tries the transform by itself."""


class SeriesOptions(_Kernels, GroupOptions, _Shape, _Smoothing):
    """Those of a fit along dates that keeps its years, in one climate."""


class SignedOptions(_Kernels, _Season, _Group, _Shape, _Smoothing):
    """Those of a series that may be negative, so that nothing is dry."""


class OutlookOptions(_Kernels, _Threshold, _Group, _Shape, _Smoothing):
    """Those of a series that needs every month."""


class StationaryOptions(_Dim, SeriesOptions, _Compact):
    """All but a covariate."""


class MethodOptions(SeriesOptions, _Covariate, _Compact):
    """All but the dimension."""


class FitOptions(_Dim, MethodOptions):
    """All the options of a fit."""


_DECLARED = {name: typing.get_args(hint) for name, hint in FitOptions.__annotations__.items()}
OPTIONS: dict[str, Option] = {
    name: replace(option, annotation=annotation) for name, (annotation, option) in _DECLARED.items()
}


def is_on(value: Any) -> bool:
    """Tell whether an option's value asks for something, as None and False do not."""
    return bool(value) if isinstance(value, bool | np.bool_) else value is not None


def read_options(given: Mapping[str, Any], record: Record) -> dict[str, Any]:
    """Return every option in checked form, with defaults and with what other options imply."""
    for name, value in given.items():
        _check_type(name, value)
    if messages := conflicts(given):
        raise ValueError(messages[0])
    return {name: OPTIONS[name].read(value, record) for name, value in _completed(given).items()}


def conflicts(given: Mapping[str, Any]) -> list[str]:
    """Return a message for each way in which these options do not go together."""
    active = [name for name, value in _completed(given).items() if is_on(value)]
    messages = []
    for option in map(OPTIONS.__getitem__, active):
        messages += [text for other, text in option.needs.items() if other not in active]
        messages += [text for other, text in option.excludes.items() if other in active]
    return messages


def dates_needed_by(given: Mapping[str, Any]) -> str:
    """Name an option that needs the record to have dates, if there is one."""
    return min(filter(None, (OPTIONS[n].needs_dates for n in given if is_on(given[n]))), default="")


def _completed(given: Mapping[str, Any]) -> dict[str, Any]:
    options = {name: given.get(name, option.default) for name, option in OPTIONS.items()}
    for name, option in OPTIONS.items():
        if is_on(options[name]):
            options |= option.implies(options[name])
    return options


def _check_type(name: str, value: Any) -> None:
    """Check an option whose type lists its choices. Any other is checked as it is read."""
    annotation = OPTIONS[name].annotation
    members = typing.get_args(annotation)
    if typing.get_origin(annotation) is Literal:
        check_choice(name, value, members)
    elif members[1:] == (type(None),) and typing.get_origin(members[0]) is Literal:
        check_choice(name, value, [None, *typing.get_args(members[0])])


def takes_fit_options(**defaults: Any) -> Callable[[_Function], _Function]:
    """Put the options in place of a function's `**options`, and refuse any other keyword.

    Every boolean argument is checked here too, and a Dataset that is no fit stands for its
    precipitation. `defaults` take the place of the usual ones. A fit has its own, but for a tail,
    which can be added to it. The function itself must choose any that are `AUTO`.
    """
    shown = {name: option.default for name, option in OPTIONS.items()} | defaults

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        *parameters, options = signature.parameters.values()
        taken = globals()[options.annotation.removeprefix("Unpack[").removesuffix("]")]
        parameters += [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=shown[name])
            for name in taken.__annotations__
        ]
        valid = [parameter.name for parameter in parameters]
        booleans = [p.name for p in signature.parameters.values() if p.annotation in _BOOLEANS]
        booleans += [name for name, option in OPTIONS.items() if option.annotation is bool]
        second = [p.name for p in parameters[1:2] if p.kind is not p.KEYWORD_ONLY]

        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Any:
            if unknown := sorted(kwargs.keys() - valid):
                hint = nearest_of(unknown[0], valid) or f" It takes {valid[1:]}."
                raise TypeError(f"{function.__name__}() has no option {unknown[0]!r}.{hint}")
            if (
                second in ([], ["dim"])
                and args[1:]
                and isinstance(args[1], xr.DataArray | xr.Dataset)
            ):
                raise TypeError(
                    f"{function.__name__}() takes one record, and was given two. To draw another "
                    "beside this one, use .kcde.plot.simulation(other). To treat both alike, join "
                    "them first, as in xarray.concat([record, other], 'source')."
                )
            for name in booleans:
                if kwargs.get(name) is not None:
                    kwargs[name] = read_boolean(name, kwargs[name])
            source = variable_or_fit(args[0] if args else kwargs.pop(valid[0], None))
            for name, default in defaults.items():
                if name == "tail" or isinstance(source, xr.DataArray):
                    kwargs.setdefault(name, default)
                if default == AUTO and kwargs.get(name) == AUTO:
                    del kwargs[name]
            return function(source, *args[1:], **kwargs)

        checked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return cast(_Function, checked)

    return decorate
