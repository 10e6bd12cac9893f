"""A fit in a few lines of text."""

import math

from xkcde.fits.options import OPTIONS
from xkcde.fits.saved_fit import SavedFit
from xkcde.records.time.steps import describe_step


def describe_fit(fit: SavedFit) -> list[str]:
    """Say what a fit was made from, and how. This computes nothing."""
    dataset, attrs = fit.dataset, fit.dataset.attrs
    sizes = {dim: dataset.sizes[dim] for dim in fit.cell_dims}
    n_cells = math.prod(sizes.values())
    shape = ", ".join(f"{dim}: {size}" for dim, size in sizes.items())
    step, years = int(attrs.get("step_seconds", 0)), attrs.get("record_years", 0)
    record = [
        f"{years:.3g} years" if years else "",
        f"steps of {describe_step(step)}" if step else "",
        f"in {fit.units}" if fit.units else "",
        "kept in the fit" if "record" in dataset else "not kept in the fit",
    ]
    options = [
        f"{name}={value.item() if hasattr(value, 'item') else value!r}"
        for name, value in fit.options().items()
        if value != OPTIONS[name].default
    ]
    if fit.has_covariate:
        options.append("a covariate")
    kind = "A fit"
    if "spi_scale" in attrs:
        kind = f"A calibration of the SPI at scale {attrs['spi_scale']}"
    return [
        f"{kind}, for {n_cells:,} cells ({shape})" if sizes else f"{kind}, for one cell",
        f"Record: {', '.join(filter(None, record))}",
        f"Options: {', '.join(options) or 'the defaults'}",
    ]
