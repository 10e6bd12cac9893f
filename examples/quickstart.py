"""Make totals of a file, fit them, print some quantiles, simulate, and write both to netCDF.

Usage: python examples/quickstart.py [FILE [VARIABLE]] [--units UNITS] [--period PERIOD]

FILE is netCDF, GRIB or a gauge table. For a table, VARIABLE is a column, and --units is needed.
"""

import argparse
import sys
import warnings
from pathlib import Path

import xarray as xr

import xkcde

# The first period that a record can fill is used, with these amounts in mm.
AMOUNTS = {"day": [1, 10, 50], "month": [20, 100, 200], "1h": [0.1, 1, 10]}
TABLES = (".csv", ".tsv", ".txt", ".dat", ".tab")


def open_table(arguments):
    if arguments.units is None:
        sys.exit("Refused. A table does not state its units for sure. Give them, as in --units mm.")
    how = {"units": arguments.units, "columns": arguments.variable, "dayfirst": arguments.dayfirst}
    try:
        gauges = xkcde.read_gauges(arguments.file, **how)
    except ValueError as error:
        sys.exit(f"Refused. {error}")
    print(f"A table of {gauges.sizes['station']} station(s).", gauges.attrs.get("comment", ""))
    return gauges.to_dataset(name=arguments.variable)


def open_file(arguments):
    path = arguments.file
    if path is None:
        print("No file given: using the synthetic stand-in for the paper's record of Crete.\n")
        return xkcde.synthetic.crete().to_dataset()
    if path.suffix.lower() in TABLES:
        return open_table(arguments)
    if not path.suffix.startswith((".grib", ".grb")):
        return xr.open_dataset(path)
    # A GRIB file may hold variables on several time axes, which make no one Dataset.
    names = {"cfVarName": arguments.variable or ["tp", "tprate", "prate"]}
    only_rain = {"indexpath": "", "filter_by_keys": names}
    return xr.open_dataset(path, engine="cfgrib", backend_kwargs=only_rain, decode_timedelta=True)


def make_totals(dataset, arguments):
    """Return the totals of the first period that has any, or stop with the reason."""
    reasons = []
    for period in [arguments.period] if arguments.period else AMOUNTS:
        try:
            totals = dataset.kcde.totals(period, variable=arguments.variable, units=arguments.units)
        except ValueError as error:
            reasons.append(str(error))
            continue
        if totals.notnull().any():
            return totals
        reasons.append(f"The record fills no whole period of {period}.")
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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Every total is NaN")
        totals = make_totals(open_file(arguments), arguments)
    period, source = totals.attrs["kcde_period"], totals.attrs["kcde_source"]
    print(
        f"Read {totals.name} as source={source!r}: {totals.mean():.4g} mm in a period of {period}\n"
    )

    fit = totals.kcde.fit()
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

    simulated = fit.kcde.simulate(182, realizations=10, seed=0, include_dry=True)
    arguments.output.mkdir(parents=True, exist_ok=True)
    fit.to_netcdf(arguments.output / "fit.nc")
    simulated.to_netcdf(arguments.output / "simulated.nc")
    print(f"\nWrote the fit and a simulation {dict(simulated.sizes)} to {arguments.output}")


if __name__ == "__main__":
    main()
