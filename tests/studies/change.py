"""Judging a covariate and delta mapping, on known changes and in a climate model."""

import numpy as np
import pandas as pd
import xarray as xr

from tests import real
from tests.studies.seasons import as_record, months_of, whole_years


def _heavy_only(amounts, x, start):
    return amounts + 0.5 * x * np.maximum(amounts - start, 0)


# Each takes amounts, the covariate from 0 to 1, the wet 90th percentile, and uniform numbers.
CHANGES = {
    "none": lambda amounts, x, start, u: amounts,
    "all amounts": lambda amounts, x, start, u: amounts * (1 + 0.3 * x),
    "heavy rain": lambda amounts, x, start, u: _heavy_only(amounts, x, start),
    "heavy days": lambda amounts, x, start, u: amounts * (1 + 0.25 * x * (amounts > start)),
    "wet fraction": lambda amounts, x, start, u: amounts * (u >= 0.3 * x),
}


def along_years(values, first=1901):
    return xr.DataArray(values, {"year": first + np.arange(len(values))}, "year")


def laid_change(by_year, change, rng, samples=20, **options):
    """Lay a change on shuffled years. Return the estimates with their bounds, and the truth."""
    x = np.linspace(0, 1, len(by_year))
    shuffled = np.array([rng.permutation(by_year) for _ in range(samples)])
    wet = by_year[by_year > 0]
    start = np.quantile(wet, 0.9)
    record = as_record(change(shuffled, x[:, None], start, rng.random(shuffled.shape)))
    fit = record.kcde.fit(covariate=along_years(x), **options)
    after = change(np.tile(wet, 5), 1.0, start, rng.random(5 * len(wet)))
    truths = np.quantile(after[after > 0], 0.99) / np.quantile(wet, 0.99), np.mean(after > 0)
    asked = {"99th percentile": {"q": 0.99}, "wet fraction": {"amount": 0}}
    return {
        name: (fit.kcde.change(0, 1, confidence=0.9, **what), truth)
        for (name, what), truth in zip(asked.items(), truths, strict=True)
    }


def recovery(cells, change, rng, **how):
    """Return each change's median error, its median size, and how often its interval misses."""
    rows = {}
    results = [laid_change(cell, change, rng, **how) for cell in cells]
    for name in results[0]:
        relative = np.hstack([(r[name][0] / r[name][1]).values.reshape(3, -1) for r in results])
        lower, estimate, upper = relative[:, ~np.isnan(relative[1])]
        rows[name, "median error"] = np.median(estimate) - 1
        rows[name, "median size of error"] = np.median(abs(estimate - 1))
        rows[name, "missed"] = np.mean((lower > 1) | (upper < 1))
    return rows


def window_errors(by_year, window, covariate, rng, n_tested=10, splits=20, **options):
    """Return the error on held-out years of a window: with a covariate, and of other fits."""
    months = months_of(by_year)
    groups = [months == month for month in range(1, 13)] if "group" in options else [months > 0]
    tested = np.array([rng.choice(window, n_tested, replace=False) for _ in range(splits)])
    trained = np.tile(by_year, (splits, 1, 1))
    trained[np.arange(splits)[:, None], tested] = np.nan
    record = as_record(trained)
    amounts = np.linspace(0, by_year.max(), 150)
    how = {"include_dry": True, **options}
    followed = record.kcde.fit(covariate=along_years(covariate), **options)
    at = xr.DataArray(covariate[tested], dims=["sample", "tested"])
    in_window = record["time"].dt.year.isin(1901 + window)
    found = {
        "covariate": followed.kcde.cdf(amounts, include_dry=True, at=at).mean("tested"),
        "window": record[:, in_window.values].kcde.cdf(amounts, **how),
        "all years": record.kcde.cdf(amounts, **how),
    }
    errors = dict.fromkeys(found, 0.0)
    for number, own in enumerate(groups):
        shares = (by_year[:, own, None] <= amounts).mean(axis=1)[tested]
        truth, noise = shares.mean(axis=1), shares.var(axis=1, ddof=1) / n_tested
        for name, cdfs in found.items():
            cdf = cdfs.isel(month=number, missing_dims="ignore").transpose("sample", "amount")
            errors[name] += ((cdf.values - truth) ** 2 - noise).sum() * amounts[1]
    return errors


def model_years(options, covariate, seed=0, **how):
    """Return the errors in CanESM2's first and last 30 years, summed, over those of the windows."""
    rng, rows = np.random.default_rng(seed), []
    for cell in whole_years("cmip5_canesm2"):
        windows = np.arange(30), np.arange(len(cell) - 30, len(cell))
        x = covariate(np.linspace(0, 1, len(cell)))
        rows += [window_errors(cell, window, x, rng, **how, **options) for window in windows]
    totals = pd.DataFrame(rows).sum()
    return totals / totals["window"]


def kept_changes(**options):
    """Return by how many points a whole run's adjusted change differs from the model's own."""
    model = (real.record("cmip5") * 86400).assign_attrs(units="mm/day")
    past, future = {"time": slice("1981", "2010")}, {"time": slice("2071", "2100")}
    ref = real.record("ahccd").sel(past | {"location": model.location.values})
    adjusted = model.kcde.map_quantiles(ref=ref, hist=model.sel(past), seed=0, **options)

    def off_by(measure):
        ours, theirs = (
            measure(each.sel(future)) / measure(each.sel(past)) for each in (adjusted, model)
        )
        return 100 * (ours - theirs).to_series()

    measures = {"mean": lambda r: r.mean("time"), "99th": lambda r: r.quantile(0.99, "time")}
    return pd.DataFrame({name: off_by(measure) for name, measure in measures.items()})
