"""The wet periods of a record."""

import functools
from typing import Unpack

import numpy as np
import xarray as xr

from xkcde.core.arrays import Array, as_rows, float_type
from xkcde.core.numerics.precision import wet_cutoff
from xkcde.engine.apply import Output, map_one
from xkcde.engine.results import laid_out_as
from xkcde.fits.options import ESTIMATOR_OPTIONS, Dim, MethodOptions
from xkcde.fits.plan import read_and_plan
from xkcde.fits.signatures import takes_fit_options
from xkcde.records.attributes import describe_as
from xkcde.records.record import BlockReader


@takes_fit_options(without=[*ESTIMATOR_OPTIONS, "group"])
def wet(record: xr.DataArray, dim: Dim = None, **options: Unpack[MethodOptions]) -> xr.DataArray:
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
    attrs = describe_as(f"{read.measurand.long_name} in wet periods", read.units)
    output = Output(
        read.name, attrs, {d: array.sizes[d] for d in read.dims}, float_type(array.dtype)
    )
    task = functools.partial(_wet_task, read.reader, plan.method.threshold, plan.step_groups >= 0)
    return laid_out_as(map_one(task, plan.inputs(), output), array)


def _wet_task(reader: BlockReader, threshold: float, in_season: Array, record: Array) -> Array:
    rows = as_rows(record)
    with reader.inspecting(rows) as clean:
        values = clean(rows)
    return np.where((values > wet_cutoff(values, threshold)[:, None]) & in_season, values, np.nan)
