"""Spelling out the options of a fit in the signature and the help of each verb that takes them."""

import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, cast

from xkcde.fits.options import OPTIONS

_Function = TypeVar("_Function", bound=Callable[..., Any])
_HELP_WIDTH = 92


def takes_fit_options(
    *, without: Iterable[str] = (), defaults: Mapping[str, Any] | None = None
) -> Callable[[_Function], _Function]:
    """Put the options in place of a function's `**options`, and refuse any other keyword.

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

        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Any:
            for name in kwargs.keys() - valid:
                raise TypeError(
                    f"{function.__name__}() has no option {name!r}. It takes {valid[1:]}."
                )
            return function(*args, **kwargs)

        checked.__doc__ = _with_help(function.__doc__ or "", valid)
        checked.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        return cast(_Function, checked)

    return decorate


def _with_help(docstring: str, parameters: list[str]) -> str:
    """Add the help of each option among the parameters that the docstring does not describe."""
    text, heading, rest = inspect.cleandoc(docstring).partition("\n\nReturns\n")
    text += "" if "Parameters\n---" in text else "\n\nParameters\n----------"
    for name, option in OPTIONS.items():
        if name in parameters and f"\n{name}\n" not in text:
            text += f"\n{name}\n" + textwrap.indent(textwrap.fill(option.help, _HELP_WIDTH), "    ")
    return text + heading + rest
