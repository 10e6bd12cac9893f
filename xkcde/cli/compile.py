"""Compile everything ahead of its first use, as for an image or a cluster: xkcde compile

It makes each kind of call on a few synthetic cells. The code is cached beside the package or, if
that is not writable, in the user's cache folder. `NUMBA_CACHE_DIR` names another.
"""

import time
import warnings

import xarray as xr

import xkcde


def _fit_every_way(daily: xr.DataArray) -> None:
    (daily**4).drop_attrs().kcde.bandwidth()  # sharp enough for the finest search
    for rule in ("auto", "loocv", "normal_reference"):
        daily.round().kcde.bandwidth(bandwidth=rule, transform="power")
    early, late = daily.sel(time=slice(None, "2015")), daily.sel(time=slice("2016", None))
    early.kcde.fit(compact=True).kcde.update(late).kcde.cdf(1)
    daily.kcde.sf(1, group="dayofyear")
    trend = daily.kcde.fit(covariate=daily.time.dt.year, group="month", smooth_groups=True)
    trend.kcde.describe(at=2015)
    trend.kcde.simulate(10, at=2015, seed=0)


def _ask_everything(daily: xr.DataArray) -> None:
    fit = daily.kcde.fit(group="season", tail="pareto")
    for verb in ("pdf", "ecdf", "normal_scores", "from_normal_scores"):
        getattr(fit.kcde, verb)(1)
    for neighbours in (None, 1):
        how = {"duration": "3D", "basis": "annual", "confidence": 0.9, "neighbours": neighbours}
        fit.kcde.return_period(fit.kcde.return_level(10, **how).isel(bound=1, drop=True), **how)
    fit.kcde.simulate(daily.time, seed=0)
    daily.kcde.normal_scores()
    daily.kcde.describe()
    daily.kcde.compare()
    daily.kcde.backtest(2019, realizations=2, seed=0)
    daily.kcde.spei(3, pet=daily / 2).kcde.droughts()
    daily.kcde.recovery(3)
    for keep_change in (False, True):
        daily.kcde.map_quantiles(ref=daily, hist=daily, keep_change=keep_change, seed=0)


def compile_everything() -> None:
    """Make each kind of call, and say how long that took."""
    start = time.perf_counter()
    hourly = xkcde.synthetic.crete("hour", start=2010)[:, :1, :2]
    with warnings.catch_warnings(action="ignore", category=xkcde.DataWarning):
        for dtype in ("float32", "float64"):
            daily = hourly.astype(dtype).kcde.totals("day")
            running = hourly.astype(dtype).cumsum("valid_time", keep_attrs=True)
            running.kcde.totals("day", source="running")
            daily = daily.where(daily.time.dt.dayofyear != 99)
            _fit_every_way(daily)
            _ask_everything(daily)
    print(f"xkcde is compiled. That took {time.perf_counter() - start:.0f} s.")
