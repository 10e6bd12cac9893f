"""Fitting every cell of a record."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array, as_rows, float_type
from xkcde.core.distribution.cells import Fits
from xkcde.core.distribution.method import Method
from xkcde.core.fitting.block_fit import fit_block
from xkcde.core.numerics.precision import wet_cutoff
from xkcde.core.series.coverage import Calendar
from xkcde.core.series.yearly_sums import Design
from xkcde.engine.apply import Input, Output, map_cells, map_one, name_clash
from xkcde.engine.grids import grid_of
from xkcde.fits import schema
from xkcde.fits.compact_fit import map_compact_fit
from xkcde.fits.options import ESTIMATOR_OPTIONS, Dim, MethodOptions, WetOptions, takes_fit_options
from xkcde.fits.plan import Plan, read_and_plan
from xkcde.fits.saved_fit import SavedFit
from xkcde.fits.schema import RANK, RECORD_TIME, field_output
from xkcde.records.attributes import describe_as, point_at_grid
from xkcde.records.covariates import COVARIATE_STEP, Covariate
from xkcde.records.record import BlockReader


class FitTask(NamedTuple):
    """All that fitting a block needs of the plan, without the record."""

    reader: BlockReader
    members: list[Array]
    method: Method
    calendars: list[Calendar] | None
    design: Design | None
    kept: Array | None  # the steps of the record to keep
    positions: Array | None  # of each step in the covariate
    names: list[str]

    @classmethod
    def of(cls, plan: Plan, names: list[str], positions: Array | None = None) -> "FitTask":
        """Return the task that finds the variables of these names."""
        calendars = plan.calendars if "n_years" in names else None
        kept = plan.chronology if "record" in names else None
        reader = plan.record.reader
        return cls(
            reader, plan.members, plan.method, calendars, plan.design, kept, positions, names
        )

    def fit(
        self,
        records: Array,
        clean: Callable[[Array], Array],
        given: Array | None = None,
        covariates: Callable[[slice], Array] | None = None,
    ) -> Fits:
        """Fit (cell, step) records."""
        return fit_block(
            records,
            self.members,
            self.method,
            given,
            keep_values="wet_values" in self.names,
            clean=clean,
            calendars=self.calendars,
            design=self.design,
            covariates=covariates,
        )


@takes_fit_options()
def fit(
    record: xr.DataArray,
    dim: Dim = None,
    *,
    keep_record: bool | None = None,
    **options: Unpack[MethodOptions],
) -> xr.Dataset:
    """Estimate the distribution of wet amounts in every cell, as a plain Dataset.

    The estimate is F(z) = mean of K̃((z − zᵢ) / h) over the wet values zᵢ, where K̃ is the
    integral of the kernel (Pavlides, Agou and Hristopulos, "Non-parametric Kernel-Based
    Estimation and Simulation of Precipitation Amount"). The Dataset holds all that later calls
    need, and can be selected from and saved. Its ``status`` explains any cell that is not as
    asked.

    Parameters
    ----------
    keep_record
        Also keep the record in its order of time, which doubles the fit's size. Simulation with
        `dependence` needs it, and so do the durations and intervals of return levels. By default,
        only fits with a `tail` that are not `compact` keep it.

    Returns
    -------
    xarray.Dataset
        The fit. Its own ``.kcde`` has the methods that use it.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete()
    >>> fit = daily.kcde.fit(threshold="1 mm/day", group="season")
    >>> fit.kcde.quantile(0.9).dims
    ('season', 'latitude', 'longitude')
    """
    dated_for = "Keeping the record" if keep_record else ""
    plan = read_and_plan(record, {"dim": dim, **options}, dated_for=dated_for)
    by_default = bool(plan.method.tail) and not plan.method.compact
    return fit_plan(plan, keep_record=by_default if keep_record is None else keep_record)


def fit_plan(
    plan: Plan,
    *,
    keep_record: bool = False,
    earlier: SavedFit | None = None,
    is_blank: bool = False,
) -> xr.Dataset:
    """Return the `fit` of a record that has been read. A compact one may add to an `earlier`.

    One that `is_blank` has all its labels and settings, and zeros that take no memory.
    """
    record, method = plan.record, plan.method
    timeline = record.timeline if keep_record else None
    outputs = [field_output(name, plan) for name in schema.field_names(method)]
    outputs += [_values_output(plan), *(schema.summary_outputs(plan) if method.compact else ())]
    kept = _kept_variables(plan) if timeline else {}
    outputs += [each for each in kept.values() if isinstance(each, Output)]
    fitted = _blank(plan, outputs) if is_blank else _map_fit(plan, outputs, earlier)
    fitted = fitted.assign(
        {name: each for name, each in kept.items() if isinstance(each, xr.Variable)}
    )

    variables = {
        name: fitted.variables[name].transpose(*plan.group_sizes, ..., missing_dims="ignore")
        for name in fitted.data_vars
    }
    variables.update(schema.settings(plan, variables["bandwidth"]))
    rates = plan.periods_per_year.reshape(list(plan.group_sizes.values()))
    attrs = describe_as("Periods a year, wet or dry", "year-1")
    variables["periods_per_year"] = xr.Variable(list(plan.group_sizes), rates, attrs)
    # With an index along the ranks, xarray pads the shorter of two fits that are joined.
    ranks = xr.Variable([RANK], np.arange(plan.n_ranks, dtype=np.int32), describe_as("Rank", "1"))
    coordinates = {**plan.group_coordinate, **schema.day_coordinate(plan), RANK: ranks}
    if timeline:
        dates = plan.per_step(timeline.labels.dates())[plan.chronology]
        coordinates[RECORD_TIME] = xr.Variable([RECORD_TIME], dates, {"standard_name": "time"})
    grid = fitted.drop_vars([*variables], errors="ignore").assign_coords(coordinates)
    return xr.Dataset(variables, grid.coords, schema.fit_attributes(plan))


def _values_output(plan: Plan) -> Output:
    method = plan.method
    kind = "Own and borrowed wet" if method.borrows else "Largest wet" if method.compact else "Wet"
    climate = ", at the covariate's mean," * method.follows
    attrs = describe_as(f"{kind} amounts{climate} in rising order", plan.record.units)
    dtype = np.float32 if method.compact else float_type(plan.record.array.dtype)
    return Output("wet_values", attrs, {**plan.group_sizes, RANK: plan.n_ranks}, dtype)


def _kept_variables(plan: Plan) -> dict[str, Output | xr.Variable]:
    """Return the record and any covariate, or the outputs by which the fit's tasks give them."""
    record, covariate, steps = plan.record, plan.covariate, {RECORD_TIME: len(plan.chronology)}
    attrs = describe_as("The record that was fitted", record.units)
    if plan.method.compact:
        cleaned = record.cleaned(quietly=True).array.variable.stack({RECORD_TIME: record.dims})
        in_order = cleaned.isel({RECORD_TIME: plan.chronology})
        return {"record": xr.Variable(in_order.dims, in_order.data, attrs)}
    kept: dict[str, Output | xr.Variable] = {}
    kept["record"] = Output("record", attrs, steps, float_type(record.array.dtype))
    attrs = describe_as("The covariate of the record", None)
    if covariate and covariate.array.ndim > 1:
        kept["record_covariate"] = Output("record_covariate", attrs, steps)
    elif covariate:
        shared = covariate.array.variable[plan.per_step(covariate.positions)[plan.chronology]]
        kept["record_covariate"] = xr.Variable([RECORD_TIME], shared.data, attrs)
    return kept


@takes_fit_options()
def bandwidth(
    record: xr.DataArray, dim: Dim = None, **options: Unpack[MethodOptions]
) -> xr.DataArray:
    """Return each cell's bandwidth h, in the record's units, without the rest of the fit.

    The default is the rule of Botev, Grotowski and Kroese ("Kernel density estimation via
    diffusion", 2010). `fit` also tells where a fallback was used.

    Returns
    -------
    xarray.DataArray
        The bandwidth of each cell and group.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.totals("month", season="ONDJFM").kcde.bandwidth().round().item()
    9.0
    """
    plan = read_and_plan(record, {"dim": dim, **options})
    return plan.label(_map_fit(plan, [field_output("bandwidth", plan)], None))["bandwidth"]


@takes_fit_options(without=[*ESTIMATOR_OPTIONS, "group"])
def wet(record: xr.DataArray, dim: Dim = None, **options: Unpack[WetOptions]) -> xr.DataArray:
    """Return the record with NaN in every period that is dry, missing or outside the season.

    Returns
    -------
    xarray.DataArray
        The wet amounts, with the shape and the coordinates of the record.

    Examples
    --------
    >>> import xkcde
    >>> daily = xkcde.synthetic.crete().sel(latitude=35, longitude=25)
    >>> daily.kcde.wet(threshold="1 mm").count().item()
    2614
    """
    plan = read_and_plan(record, {"dim": dim, **options})
    read, array = plan.record, plan.record.array
    sizes = {dim: array.sizes[dim] for dim in read.dims}
    attrs = describe_as("Precipitation in wet periods", read.units)
    in_season = plan.step_groups >= 0
    function = functools.partial(_wet_block, read.reader, plan.method.threshold, in_season)
    output = Output(read.name, attrs, sizes, float_type(array.dtype))
    masked = map_one(function, [Input(array, read.dims)], output)
    return point_at_grid(masked.assign_coords(array.coords), array).transpose(*array.dims)


def as_fit(
    source: xr.DataArray | xr.Dataset, options: Mapping[str, Any], *, record_for: str = ""
) -> SavedFit:
    """Return the fit that was given, or the fit of the record that was given.

    `record_for` names a purpose for which a new fit must keep its record.
    """
    if not isinstance(source, xr.Dataset):
        return fit_for_use(read_and_plan(source, options, dated_for=record_for), record_for)
    saved = SavedFit.read(source)
    if options:
        raise TypeError(
            f"{', '.join(options)} cannot be changed on a fit. Pass such options to .kcde.fit()."
        )
    return saved


def fit_for_use(plan: Plan, record_for: str = "") -> SavedFit:
    """Return the fit of a record, with the record if there is a purpose that it is needed for."""
    if record_for and plan.method.compact:
        raise ValueError(
            f"{record_for} needs the record itself, which compact=True does not hold in memory. "
            "Leave out one of them, or use .kcde.fit(compact=True, keep_record=True) first."
        )
    return SavedFit.read(fit_plan(plan, keep_record=bool(record_for)))


def fit_inputs(plan: Plan) -> list[Input]:
    """Return what `fit_block` takes: the record and any given bandwidths."""
    record = Input(plan.record.array, plan.record.dims)
    if plan.given is None:
        return [record]
    given = plan.given
    if plan.group and plan.group in given.dims:
        absent = set(plan.labels) - set(given[plan.group].values.tolist())
        if absent:
            raise ValueError(f"bandwidth has no value for {plan.group} {sorted(absent)}.")
        given = given.sel({plan.group: list(plan.labels)})
    elif plan.group:
        given = given.drop_vars(plan.group, errors="ignore").expand_dims(plan.group_sizes)
    return [record, Input(given, list(plan.group_sizes))]


def _map_fit(plan: Plan, outputs: Sequence[Output], earlier: SavedFit | None) -> xr.Dataset:
    if plan.method.compact:
        return map_compact_fit(plan, fit_inputs(plan)[1:], outputs, earlier)
    names = [str(output.name) for output in outputs]
    inputs, positions = fit_inputs(plan), None
    if plan.covariate:
        series, positions = _covariate_input(plan, plan.covariate)
        inputs.append(series)
    task = FitTask.of(plan, names, positions)
    return map_cells(functools.partial(_fit_block, task), inputs, outputs)


def _blank(plan: Plan, outputs: Sequence[Output]) -> xr.Dataset:
    array, dims = plan.record.array, plan.record.dims
    sizes = {dim: size for dim, size in array.sizes.items() if dim not in dims}
    variables = {}
    for name, attrs, core, dtype in outputs:
        for dim in sizes.keys() & core.keys():
            raise name_clash(dim)
        zeros = np.broadcast_to(np.zeros((), dtype), [*sizes.values(), *core.values()])
        variables[name] = xr.Variable([*sizes, *core], zeros, attrs)
    grid = grid_of(array, dims)
    return xr.Dataset(
        variables, grid.drop_vars([*variables, *plan.group_sizes], errors="ignore").coords
    )


def _covariate_input(plan: Plan, covariate: Covariate) -> tuple[Input, Array]:
    """Return the covariate, and where each step lies in it once its core dimensions are joined."""
    record, array = plan.record, covariate.array
    assert record.timeline is not None
    pooled = [dim for dim in record.dims if dim not in record.timeline.sizes]
    if not set(pooled) & set(array.dims):
        return Input(array, [COVARIATE_STEP]), plan.per_step(covariate.positions)
    array = array.expand_dims({d: record.array.sizes[d] for d in pooled if d not in array.dims})
    members = np.arange(len(plan.step_groups)) // len(covariate.positions)
    positions = plan.per_step(covariate.positions) + members * array.sizes[COVARIATE_STEP]
    return Input(array, [*pooled, COVARIATE_STEP]), positions


def _fit_block(task: FitTask, records: Array, *others: Array) -> list[Array]:
    rows, inputs = as_rows(records), list(map(as_rows, others))
    covariates = None
    if task.positions is not None:
        covariates = functools.partial(_at_steps, inputs.pop(), task.positions)
    with task.reader.inspecting(rows) as clean:
        fits = task.fit(rows, clean, inputs[0] if inputs else None, covariates)
    results = {"wet_values": fits.values}
    if task.kept is not None:
        results["record"] = task.reader.screen.mask_quietly(np.take(rows, task.kept, axis=1))
    if covariates and "record_covariate" in task.names:
        results["record_covariate"] = np.broadcast_to(covariates(slice(None)), rows.shape)[
            :, task.kept
        ]
    return [results[name] if name in results else fits.cells[name].copy() for name in task.names]


def _at_steps(covariates: Array, positions: Array, rows: slice) -> Array:
    is_shared = covariates.strides[0] == 0
    return np.take(covariates[:1] if is_shared else covariates[rows], positions, axis=1)


def _wet_block(
    reader: BlockReader, threshold: float, in_season: Array, records: Array
) -> list[Array]:
    rows = as_rows(records)
    with reader.inspecting(rows) as clean:
        values = clean(rows)
    return [np.where((values > wet_cutoff(values, threshold)[:, None]) & in_season, values, np.nan)]
