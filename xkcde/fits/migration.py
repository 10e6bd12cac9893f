"""Bringing fits of earlier formats up to the present one."""

import numpy as np
import xarray as xr

from xkcde.core.distribution.kernels import KERNELS
from xkcde.fits.schema import FORMAT
from xkcde.records.time.seasons import GROUPS, month_bits

_NEEDED_BY_1 = ("kernel", "threshold", "season", "group", "step_seconds")


def migrate(dataset: xr.Dataset) -> xr.Dataset:
    """Return the fit with the variables of the present format, or raise if its own is unknown."""
    found = dataset.attrs["xkcde_format"]
    if found not in range(1, FORMAT + 1):
        raise ValueError(
            f"This fit has format {found}, which is newer than or unknown to this xkcde (it reads "
            f"formats up to {FORMAT}). Upgrade xkcde."
        )
    return _from_format_1(dataset) if found == 1 else dataset


def check_whole(missing: list[str]) -> None:
    """Raise if a fit has lost any variable or attribute."""
    if missing:
        raise ValueError(f"This fit is incomplete: it has lost {missing}. Use the whole fit.")


def _from_format_1(dataset: xr.Dataset) -> xr.Dataset:
    """Format 1 kept its settings in attributes, and one number of periods a year for all cells."""
    attrs = dataset.attrs
    check_whole([name for name in _NEEDED_BY_1 if name not in attrs])
    check_whole([name for name in ("n_valid", "periods_per_year") if name not in dataset])
    season = set(map(int, attrs["season"].split()))
    bits = xr.Variable([], month_bits(season))
    if attrs["group"] in GROUPS and attrs["group"] in dataset.coords:
        labels = dataset[attrs["group"]]
        each = [season & set(GROUPS[attrs["group"]][label]) for label in labels.values.ravel()]
        bits = xr.Variable(labels.dims, np.reshape(list(map(month_bits, each)), labels.shape))
    cells = dataset["n_valid"].variable
    added = {
        "n_years": cells / dataset["periods_per_year"].variable,
        "month_bits": bits,
        "kernel_number": xr.Variable([], KERNELS.index(attrs["kernel"])),
        "wet_threshold": xr.Variable([], float(attrs["threshold"])),
        "period_seconds": xr.Variable([], float(attrs["step_seconds"])),
        "unit_depth": xr.Variable([], np.nan),
    }
    # Variables that are already present came from a newer fit that this one was joined to.
    fresh = {
        name: v.set_dims(dict(cells.sizes)) for name, v in added.items() if name not in dataset
    }
    return dataset.assign(fresh)
