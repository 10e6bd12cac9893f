"""The signatures and the help of public functions, with the options of a fit spelt out."""

import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, cast

import xarray as xr

from xkcde.core.arguments import nearest_of, read_boolean
from xkcde.fits.options import OPTIONS
from xkcde.records.variables import variable_or_fit

_Function = TypeVar("_Function", bound=Callable[..., Any])
AUTO = "auto"  # as the default of an option, leaves it to the verb
WITH_TAIL = {"tail": "pareto"}
_HELP_WIDTH = 92
_ENTRY = re.compile(r"\n(\w+(?:, \w+)*)((?:\n    .+)+)")  # some names, and their indented text
_AS_IN = re.compile(r"As in `(\w+)`\.(.*)")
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

    Every boolean argument is checked here too, and a Dataset that is no fit stands for its
    precipitation. `defaults` take the place of the usual ones. A fit has its own, but for a tail,
    which can be added to it. The function itself must choose any that are `AUTO`.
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
            for name, default in (defaults or {}).items():
                if name == "tail" or isinstance(source, xr.DataArray):
                    kwargs.setdefault(name, default)
                if default == AUTO and kwargs.get(name) == AUTO:
                    del kwargs[name]
            return function(source, *args[1:], **kwargs)

        checked.__doc__ = _with_help(function.__doc__ or "", valid, function.__name__ == "fit")
        checked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return with_short_types(cast(_Function, checked))

    return decorate


def _with_help(docstring: str, parameters: list[str], in_full: bool) -> str:
    """Add the help of each option among the parameters that the docstring does not describe."""
    text, *rest = re.split(r"(?=\n\nReturns\n)", inspect.cleandoc(docstring), maxsplit=1)
    text += "" if "Parameters\n---" in text else "\n\nParameters\n----------"
    for name, option in OPTIONS.items():
        if name in parameters and f"\n{name}\n" not in text:
            text += _entry(
                name, f"{option.summary} {option.details}" if in_full else option.summary
            )
    return "".join([text, *rest])


def _entry(name: str, text: str) -> str:
    return f"\n{name}\n" + textwrap.indent(textwrap.fill(text, _HELP_WIDTH), "    ")


def described_parameters(function: Callable[..., Any]) -> dict[str, str]:
    """Return the help of each of a function's parameters."""
    entries = _ENTRY.findall(inspect.getdoc(function) or "")
    return {name: " ".join(text.split()) for names, text in entries for name in names.split(", ")}


def spell_out_help(functions: Mapping[str, Callable[..., Any]]) -> None:
    """Put its own text in place of each "As in `other`.", so that each help stands alone."""

    def text_of(name: str, text: str) -> str:
        if found := _AS_IN.fullmatch(text):
            other = described_parameters(functions[found[1]]).get(name)
            return text_of(name, other) + found[2] if other else text
        return text

    def spelt_out(entry: re.Match[str]) -> str:
        text = " ".join(entry[2].split())
        if not _AS_IN.fullmatch(text):
            return entry[0]
        return "".join(_entry(name, text_of(name, text)) for name in entry[1].split(", "))

    for function in functions.values():
        function.__doc__ = _ENTRY.sub(spelt_out, inspect.getdoc(function) or "")
