"""The verbs of the command. Each opens its files, calls the function of its name, and writes."""

import functools
import inspect
import itertools
import shlex
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click
import pandas as pd
import xarray as xr

import xkcde
from xkcde.aggregation.labelled import read_record
from xkcde.cli.compile import compile_everything
from xkcde.cli.execution import computing, in_plain_words
from xkcde.cli.files import (
    IN_MEMORY_BYTES,
    Inputs,
    Result,
    check_outputs,
    check_size_for,
    companion_file,
    open_companion,
    open_inputs,
    printed,
    staged,
    write,
)
from xkcde.cli.flags import NONE, Flag, flag_for, flags_of
from xkcde.cli.summary import summary_of
from xkcde.common.checks import check_count
from xkcde.records.dates import MONTH, YEAR
from xkcde.records.variables import pick_variable

_VERBS = "totals fit cdf sf quantile return_level return_period spi spei simulate".split()  # noqa: SIM905
_OWN, _READING, _TABLES, _RUNNING = "Arguments", "Reading", "Reading tables", "Running"
_HEADINGS = [_OWN, "Calibrating an index", "Options of the fit", _READING, _TABLES, _RUNNING]
_COMPANIONS = ("pet", "covariate")  # arguments that are variables of their own
_MAY_BE_NONE = {"tail", "transform", "group", "dependence", "decimal"}
_ON_THE_COMMAND_LINE = {
    "pet": "Give a variable or column of the input, a FILE, or FILE:VARIABLE.",
    "covariate": "Give a variable of the input, a FILE, or FILE:VARIABLE.",
    "size": "For dates, give the first and last, as in 2030,2059.",
}


class _Verb(click.Command):
    """A command whose help lists its flags under headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        flags = [each for each in self.params if isinstance(each, Flag)]
        for heading in _HEADINGS:
            rows = [each.get_help_record(ctx) for each in flags if each.heading == heading]
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(list(filter(None, rows)), col_max=24)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(xkcde.__version__, message="xkcde %(version)s")
def group() -> None:
    """Distributions of precipitation, from netCDF, GRIB, Zarr or gauge tables.

    Lists have commas, as in --years 10,100. For a verb's flags, run xkcde VERB --help.
    """


@group.command("compile")
def _compile() -> None:
    """Compile everything ahead of its first use."""
    compile_everything()


def _flags_for(name: str) -> list[Flag]:
    """Return the flags of the verb's own function, and then those of the steps before it."""
    own = [] if name == "info" else list(flags_of(getattr(xkcde, name), _OWN))
    if name == "fit":
        own += flags_of(xkcde.fit_index, "Calibrating an index")
    reading = [each for each in flags_of(xkcde.totals, _READING) if each.name != "period"]
    if name == "info":
        reading = [
            each for each in reading if each.name in ("variable", "units", "source", "stamp")
        ]
    elif name != "totals":
        text = "Make totals of this period first, such as day or month."
        reading.insert(0, Flag("--totals", heading=_READING, metavar="PERIOD", help=text))
    running = functools.partial(Flag, heading=_RUNNING)
    last = [
        running(
            "-o",
            "--output",
            multiple=True,
            type=Path,
            metavar="FILE",
            help="Write to a .nc, .zarr, .csv, .png or .pdf. It may be repeated. Without it, "
            "a small result is printed.",
        ),
        running("--overwrite", is_flag=True, help="Replace outputs that exist."),
        running(
            "--workers", type=click.IntRange(1), metavar="N", help="Start a local dask cluster."
        ),
        running("--scheduler", metavar="ADDRESS", help="Join a dask cluster."),
    ]
    flags: dict[Any, Flag] = {}
    tables = flags_of(xkcde.read_gauges, _TABLES)
    for flag in itertools.chain(own, reading, tables, last[2:] if name == "info" else last):
        if flag.name in _ON_THE_COMMAND_LINE:
            flag.help, flag.type = f"{flag.help} {_ON_THE_COMMAND_LINE[flag.name]}", click.STRING
        flags.setdefault(flag.name, flag)
    return list(flags.values())


@click.pass_context
def _run(context: click.Context, /, name: str, files: tuple[Path, ...], **flags: Any) -> None:
    given = {key: value for key, value in flags.items() if value is not None}
    given |= {key: None for key in given.keys() & _MAY_BE_NONE if given[key] == NONE}
    outputs = list(dict.fromkeys(given.pop("output", ())))
    cluster = given.pop("workers", None), given.pop("scheduler", None)
    with in_plain_words(flags):
        companions = [companion_file(given[key])[0] for key in _COMPANIONS if key in given]
        check_outputs(outputs, [*files, *filter(None, companions)], given.pop("overwrite", False))
        with staged(outputs) as drafts, computing(*cluster) as compute:
            for_tables = _taken(given, xkcde.read_gauges, but=["units"])
            inputs = open_inputs(files, given.get("variable"), given.get("units"), for_tables)
            for key in set(_COMPANIONS) & given.keys():
                how = for_tables | {"units": given.get("units")}
                given[key] = open_companion(key, given[key], inputs, how)
            if name == "info":
                click.echo(_info(inputs, given, compute))
                return
            result = _answer(name, inputs, given, outputs, stays_lazy=any(cluster))
            if drafts:
                write(result, drafts, context.obj, compute)
            else:
                click.echo(printed(result, compute))


def _taken(
    given: dict[str, Any], function: Callable[..., Any], but: Sequence[str] = ()
) -> dict[str, Any]:
    """Remove from `given` the arguments of a function, and return them."""
    names = [name for name in inspect.signature(function).parameters if name not in but]
    return {name: given.pop(name) for name in names if name in given}


def _info(inputs: Inputs, given: dict[str, Any], compute: Callable[[Any], Any]) -> str:
    parts = []
    if inputs.fit is not None:
        parts.append(repr(inputs.fit.kcde).removeprefix("<.kcde>\n").partition("\nMethods:")[0])
    if inputs.record is not None:
        parts.append(summary_of(_variable(inputs.record, given, False), given, compute))
    return "\n\n".join(parts)


def _variable(dataset: xr.Dataset, given: dict[str, Any], stays_lazy: bool) -> xr.DataArray:
    array = pick_variable(dataset, given.pop("variable", None))
    if "units" in given:
        array = array.assign_attrs(units=given.pop("units"))
    return _placed(array, stays_lazy)


def _placed(data: Any, stays_lazy: bool) -> Any:
    """Load what is small, since its warnings can then count cells and are given only once."""
    if stays_lazy:
        return data if data.chunks else data.chunk()
    return data.compute() if data.nbytes < IN_MEMORY_BYTES else data


def _answer(
    name: str, inputs: Inputs, given: dict[str, Any], outputs: list[Path], *, stays_lazy: bool
) -> Result:
    fit = None if inputs.fit is None else _placed(inputs.fit, stays_lazy)
    record = None if inputs.record is None else _variable(inputs.record, given, stays_lazy)
    function = getattr(xkcde, name)
    if name == "fit" and "scale" in given:
        function = xkcde.fit_index if "pet" in given else xkcde.fit_spi
    if "totals" in given and record is not None:
        record = _totals_first(record, given, function)
    _, *parameters = inspect.signature(function).parameters.values()
    accepted = [parameter.name for parameter in parameters]
    if unused := [key for key in given if key not in accepted]:
        needed = (
            "--scale"
            if name == "fit" and unused[0] in ("pet", "calibration")
            else "--totals and a record"
        )
        raise ValueError(f"{flag_for(unused[0])} has no use here. It goes with {needed}.")

    if fit is not None and name in ("spi", "spei"):
        if record is None:
            raise ValueError("Give the files of the new months after the calibration.")
        if "scale" in given:
            raise ValueError("A calibration has its own scale. Leave out scale=.")
        return function(fit, record, **given)
    if fit is not None and record is not None:
        if "amount" in given or "amount" not in accepted:
            raise ValueError("Give a saved fit or a record here, and not both.")
        given["amount"] = record
    source: Any = record if fit is None else fit
    for parameter in parameters:
        if parameter.default is parameter.empty and parameter.name not in given:
            raise ValueError(f"{flag_for(parameter.name)} is needed.")
    if name == "simulate":  # its result may be far larger than its source
        source, given["size"] = _placed(source, True), _size(given["size"], source)
        n_draws = given["size"] if isinstance(given["size"], int) else len(given["size"])
        check_size_for(outputs, n_draws * check_count("realizations", given.get("realizations", 1)))
    return function(source, **given)


def _totals_first(
    record: xr.DataArray, given: dict[str, Any], function: Callable[..., Any]
) -> xr.DataArray:
    """A season belongs to totals that span it, and otherwise to the fit."""
    period = given.pop("totals")
    how = _taken(given, xkcde.totals, but=[] if period in ("season", "year") else ["season"])
    if "min_coverage" in how and "min_coverage" in inspect.signature(function).parameters:
        given["min_coverage"] = how["min_coverage"]
    return xkcde.totals(record, period, **how)


def _size(text: str, source: Result) -> int | pd.DatetimeIndex:
    if text.isdecimal():
        return int(text)
    step = (
        source.attrs["step_seconds"] if isinstance(source, xr.Dataset) else read_record(source).step
    )
    if text.count(",") != 1 or not step:
        raise ValueError(
            f"size={text!r} is not valid. Give a number or, for a record with a regular step, "
            "the first and last date, as in 2030,2059."
        )
    first, last = map(pd.Period, text.split(","))
    frequency = {MONTH: "MS", YEAR: "YS"}.get(step, f"{step}s")
    return pd.date_range(
        str(first.asfreq("s", "start")), str(last.asfreq("s", "end")), freq=frequency, unit="s"
    )


def _command_for(name: str) -> click.Command:
    text = "Say what was read: the variable, its units and steps, the cells, the gaps, any doubt."
    if name != "info":
        text = str(inspect.getdoc(getattr(xkcde, name))).partition("\n")[0].replace("`", "")
    files = click.Argument(
        ["files"], nargs=-1, required=True, type=click.Path(True, path_type=Path)
    )
    return _Verb(
        name.replace("_", "-"),
        callback=functools.partial(_run, name=name),
        params=[files, *_flags_for(name)],
        help=text,
    )


for _name in ("info", *_VERBS):
    group.add_command(_command_for(_name))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its status. A refusal is one line on standard error."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        command = shlex.join(["xkcde", *arguments])
        return group.main(arguments or ["--help"], "xkcde", standalone_mode=False, obj=command) or 0
    except click.ClickException as error:
        click.echo(f"Error: {error.format_message()}", err=True)
        return error.exit_code
    except click.Abort:
        click.echo("Stopped, and nothing was written.", err=True)
        return 130
