"""A function's arguments as flags, and its messages in the words of those flags."""

import ast
import inspect
import re
import shlex
import typing
from collections.abc import Callable, Collection, Iterator
from typing import Any, Literal

import click

from xkcde.fits.options import OPTIONS
from xkcde.fits.verbs import fit

NONE = "none"  # the choice that stands for None
_ENTRY = re.compile(r"\n(\w+(?:, \w+)*)((?:\n    .+)+)")  # some names, and their indented text
_VALUE = r"""'[^']*'|"[^"]*"|\[[^]]*\]|\([^)]*\)|\.\.\.|[-\w]+(?:\.\d+)?"""
_CALL_OR_ARGUMENT = re.compile(
    rf"(?P<function>[\w.]*\w)\((?P<inside>(?:[^()]|\([^()]*\))*)\)|\b(?P<name>\w+)=(?P<value>{_VALUE})?"
)
# What stands on the command line for a call. The call's arguments follow as flags.
_CALLS = {
    "totals": "--totals",
    "fit": "xkcde fit",
    "fit_spi": "xkcde fit --scale",
    "fit_index": "xkcde fit --pet PET --scale",
    "read_gauges": "",
    "assign_attrs": "",
}


class Flag(click.Option):
    """A flag that is listed under a heading of the help."""

    def __init__(self, *names: str, heading: str, **how: Any) -> None:
        super().__init__(names, **how)
        self.heading = heading


def flags_of(function: Callable[..., Any], heading: str) -> Iterator[Flag]:
    """Yield a flag for each argument after the first, with its name, default and help."""
    helps = _helps_of(fit) | _helps_of(function)
    types = inspect.get_annotations(inspect.unwrap(function), eval_str=True)
    _, *parameters = inspect.signature(function).parameters.values()
    for parameter in parameters:
        name, default = parameter.name, parameter.default
        annotation = OPTIONS[name].annotation if name in OPTIONS else types[name]
        members = [each for each in typing.get_args(annotation) if each is not type(None)]
        only = (
            members[0]
            if len(members) == 1 and typing.get_origin(annotation) is not Literal
            else annotation
        )
        text = in_flags(helps[name], helps).replace("`", "").replace('"', "")
        if default not in (parameter.empty, None, (), False):
            text += f" [default: {default}]"
        how: dict[str, Any] = {"type": values_in, "metavar": "VALUE"}
        if only is str:
            how = {"type": str}
        elif typing.get_origin(only) is Literal:
            choices = dict.fromkeys([*typing.get_args(only), *([default] if default else [])])
            how = {"type": click.Choice([*choices, *([NONE] if only is not annotation else [])])}
        names = flag_for(name)
        if only is bool:
            names, how = f"{names}/{flag_for(f'no_{name}')}", {}
        own_heading = "Options of the fit" if name in OPTIONS else heading
        yield Flag(names, heading=own_heading, help=text, default=None, **how)


def flag_for(argument: str) -> str:
    """Return the flag that has an argument's name."""
    return "--" + argument.replace("_", "-")


def values_in(text: str) -> Any:
    """Read a number or a text, or a list of those with commas between them."""
    values = [_number_or_text(each.strip()) for each in text.split(",")]
    return values if len(values) > 1 else values[0]


def _number_or_text(text: str) -> int | float | str:
    if re.fullmatch(r"[-+]?\d+", text):
        return int(text)
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text):
        return float(text)
    return text


def in_flags(message: str, arguments: Collection[str]) -> str:
    """Rewrite advice such as `tail='pareto'` so that it can be typed. Other Python is kept."""

    def rewritten(found: re.Match[str]) -> str:
        if found["name"] in arguments:
            return _as_flag(found["name"], found["value"])
        command = _CALLS.get((found["function"] or "").rpartition(".")[2])
        if command is None:
            return found[0]
        parts = [command]
        for part in re.finditer(rf"(?:(\w+)=)?({_VALUE})", found["inside"]):
            parts.append(_as_flag(part[1], part[2]) if part[1] else _as_typed(part[2]))
        return " ".join(filter(None, parts))

    return _CALL_OR_ARGUMENT.sub(rewritten, message)


def _as_flag(name: str, value: str | None) -> str:
    if value == "False":
        return flag_for(f"no_{name}")
    if value == "None":
        return f"{flag_for(name)} {NONE}"
    if value in (None, "True", "..."):
        return flag_for(name)
    return f"{flag_for(name)} {_as_typed(str(value))}"


def _as_typed(value: str) -> str:
    try:
        read = ast.literal_eval(value)
    except (SyntaxError, ValueError):
        return value.strip("[]").replace(", ", ",")
    return shlex.quote(",".join(map(str, read)) if isinstance(read, list | tuple) else str(read))


def _helps_of(function: Callable[..., Any]) -> dict[str, str]:
    """Return the help of each of a function's parameters."""
    entries = _ENTRY.findall(inspect.getdoc(function) or "")
    return {name: " ".join(text.split()) for names, text in entries for name in names.split(", ")}
