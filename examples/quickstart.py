"""Make totals of a file, fit them, print some quantiles, simulate, and write both to netCDF.

Usage: python examples/quickstart.py [FILE [VARIABLE]] [--units UNITS] [--period PERIOD]

FILE is netCDF, GRIB or a gauge table. For a table, VARIABLE is a column, and --units is needed.
This runs the verbs totals, fit and simulate of the command `xkcde`, which can do much more.
"""

import argparse
import contextlib
import io
import sys
from pathlib import Path

import xarray as xr

import xkcde
from xkcde.cli.commands import main as command

# The first period that a record can fill is used, with these amounts in mm.
AMOUNTS = {"day": [1, 10, 50], "month": [20, 100, 200], "1h": [0.1, 1, 10]}


def run(*arguments, output):
    """Run the command `xkcde`. Return whether it succeeded, and what it said."""
    with contextlib.redirect_stderr(io.StringIO()) as said:
        status = command([*map(str, arguments), "--output", str(output), "--overwrite"])
    return status == 0, said.getvalue()


def make_totals(arguments):
    """Write the totals of the first period that has any, or stop with the reason."""
    path, output = arguments.file, arguments.output / "totals.nc"
    if path is None:
        print("No file given: using the synthetic stand-in for the paper's record of Crete.\n")
        path = arguments.output / "synthetic.nc"
        xkcde.synthetic.crete().to_netcdf(path)
    given = {"variable": arguments.variable, "units": arguments.units}
    flags = [f"--{name}={value}" for name, value in given.items() if value]
    if arguments.dayfirst is not None:
        flags.append("--dayfirst" if arguments.dayfirst else "--no-dayfirst")
    reasons = []
    for period in [arguments.period] if arguments.period else AMOUNTS:
        succeeded, said = run("totals", path, "--period", period, *flags, output=output)
        if succeeded and xr.load_dataarray(output, decode_coords="all").notnull().any():
            print(said, end="", file=sys.stderr)
            return output
        reasons.append(said.removeprefix("Error: ") or f"The record fills no whole {period}.")
    sys.exit(f"Refused. {reasons[0]}")


def first_cells(result, count=4):
    """Return a table with a row for each of the first few cells."""
    table = result.to_dataframe()[result.name]
    return table.unstack(result.dims[0]).head(count) if result.ndim > 1 else table


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("variable", nargs="?")
    parser.add_argument("--output", type=Path, default=Path("quickstart-output"))
    parser.add_argument("--period", help="by default, a day; failing that, a month or an hour")
    parser.add_argument("--units", help="such as mm or inch, where the file does not give them")
    parser.add_argument("--dayfirst", action=argparse.BooleanOptionalAction, help="in 01/02/2020")
    arguments = parser.parse_args()
    folder = arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    totals_file = make_totals(arguments)
    totals = xr.load_dataarray(totals_file, decode_coords="all")
    period, source = totals.attrs["kcde_period"], totals.attrs["kcde_source"]
    print(
        f"Read {totals.name} as source={source!r}: {totals.mean():.4g} mm in a period of {period}\n"
    )

    draws = "--size=182", "--realizations=10", "--seed=0", "--include-dry"
    for verb, output in (
        (["fit", totals_file], "fit.nc"),
        (["simulate", folder / "fit.nc", *draws], "simulated.nc"),
    ):
        succeeded, said = run(*verb, output=folder / output)
        if not succeeded:
            sys.exit(said)
    fit = xr.load_dataset(folder / "fit.nc")
    quantiles = fit.kcde.quantile([0.5, 0.9, 0.99])
    print("Quantiles of wet periods [mm]")
    print(first_cells(quantiles).to_string(float_format="{:.4g}".format))

    # The first cell may lie over the sea, or be all but dry.
    has_enough = fit["n_wet"] >= 10
    choice = has_enough if has_enough.any() else totals.sum("time")
    first = fit.isel(choice.argmax(...)) if choice.ndim else fit
    print(f"\nOne cell: {first['n_wet']:.0f} wet periods, bandwidth {first['bandwidth']:.4g}")
    amounts = AMOUNTS.get(period, AMOUNTS["day"])
    print(f"CDF at {amounts} mm:", first.kcde.cdf(amounts).values.round(6))

    print(f"\nWrote the totals, the fit and a simulation to {folder}")


if __name__ == "__main__":
    main()
