"""The signatures and the help of public functions, with the options of a fit spelt out."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, cast

import xarray as xr

from xkcde.core.arguments import read_boolean
from xkcde.fits.options import OPTIONS

_Function = TypeVar("_Function", bound=Callable[..., Any])
_HELP_WIDTH = 92
_BOOLEANS = (bool, bool | None, "bool")  # the plots' annotations are text


class _ShortType(str):
    """An annotation as `help` should show it: without module paths or quotes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return re.sub(r"\b(?:\w+\.)+(?=\w)", "", self).replace("NoneType", "None")


def with_short_types(function: _Function) -> _Function:
    """Make `help` show the function's types by their short names."""

    def shortened(annotation: Any) -> Any:
        if annotation is inspect.Parameter.empty:
            return annotation
        is_text = isinstance(annotation, str)
        return _ShortType(annotation if is_text else inspect.formatannotation(annotation))

    signature = inspect.signature(function)
    function.__signature__ = signature.replace(  # type: ignore[attr-defined]
        parameters=[
            p.replace(annotation=shortened(p.annotation)) for p in signature.parameters.values()
        ],
        return_annotation=shortened(signature.return_annotation),
    )
    return function


def takes_fit_options(
    *, without: Iterable[str] = (), defaults: Mapping[str, Any] | None = None
) -> Callable[[_Function], _Function]:
    """Put the options in place of a function's `**options`, and refuse any other keyword.

    Every boolean argument is checked here too.

    `defaults` are shown in place of the usual ones. The function must apply them itself, since
    they hold for a record and not for a fit.
    """
    shown = {name: option.default for name, option in OPTIONS.items()} | dict(defaults or {})

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        *parameters, _ = signature.parameters.values()
        parameters += [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=shown[name])
            for name in OPTIONS
            if name not in (*signature.parameters, *without)
        ]
        valid = [parameter.name for parameter in parameters]
        booleans = [p.name for p in signature.parameters.values() if p.annotation in _BOOLEANS]
        booleans += [name for name, option in OPTIONS.items() if option.annotation is bool]
        second = [p.name for p in parameters[1:2] if p.kind is not p.KEYWORD_ONLY]

        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Any:
            if unknown := sorted(kwargs.keys() - valid):
                raise TypeError(
                    f"{function.__name__}() has no option {unknown[0]!r}. It takes {valid[1:]}."
                )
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
            return function(*args, **kwargs)

        checked.__doc__ = _with_help(function.__doc__ or "", valid)
        checked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return with_short_types(cast(_Function, checked))

    return decorate


def _with_help(docstring: str, parameters: list[str]) -> str:
    """Add the help of each option among the parameters that the docstring does not describe."""
    text, heading, rest = inspect.cleandoc(docstring).partition("\n\nReturns\n")
    text += "" if "Parameters\n---" in text else "\n\nParameters\n----------"
    for name, option in OPTIONS.items():
        if name in parameters and f"\n{name}\n" not in text:
            text += f"\n{name}\n" + textwrap.indent(textwrap.fill(option.help, _HELP_WIDTH), "    ")
    return text + heading + rest
