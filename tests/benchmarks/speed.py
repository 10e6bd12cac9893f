"""Speed of the public accessor beside its peers: python -m tests.benchmarks.speed [NAME...]"""

import functools
import sys
import warnings

import dask
import numba
import numbagg
import numpy as np
import pyvinecopulib
import xarray as xr
from kde_diffusion import kde1d
from KDEpy import FFTKDE
from scipy import stats
from xsdba import nbutils

import xkcde
from tests import real, references
from tests.benchmarks.inputs import CELLS, daily, monthly
from tests.benchmarks.timing import describe_machine, race, report

PEER_CELLS = 30


def some_cells(record, count=PEER_CELLS):
    return [cell[cell > 0].astype(float) for cell in real.by_cell(record)[:count]]


def amounts_for(record):
    return np.linspace(0, float(record.max("time").median()), 100)


def compare(work, target, ours, peer, our_cells=CELLS, peer_cells=PEER_CELLS, rounds=5):
    mine, theirs = np.array(race(ours, peer, rounds=rounds)) / [our_cells, peer_cells]
    detail = f"{mine * 1e3:.3f} against {theirs * 1e3:.3f} ms a cell"
    report(work, f"{theirs / mine:.1f}×", target and f"at least {target}×", detail)


def cost(work, target, other, base, rounds=5):
    slow, quick = race(other, base, rounds=rounds)
    report(
        work,
        f"{slow / quick:.2f}×",
        target and f"at most {target}×",
        f"{slow:.3f} against {quick:.3f} s",
    )


def estimation(name, record, target):
    amounts, cells = amounts_for(record), some_cells(record)
    levels = np.linspace(0.01, 0.99, 50)

    def ours():
        record.kcde.cdf(amounts)

    def kdepy():
        for cell in cells:
            points, density = FFTKDE(bw="ISJ").fit(cell).evaluate(1024)
            np.interp(amounts, points, np.cumsum(density) * (points[1] - points[0]))

    def diffusion():
        for cell in cells[:5]:
            kde1d(cell, 2**14, references.bgk_limits(cell))

    def scipy_kde():
        for estimate in map(stats.gaussian_kde, cells[:5]):
            [estimate.integrate_box_1d(-np.inf, amount) for amount in amounts]

    def local_likelihood():
        for cell in cells[:10]:
            estimate = pyvinecopulib.core.Kde1d(xmin=0.0)
            estimate.fit(cell)
            estimate.cdf(amounts)

    def xclim_gamma():
        from xclim.indices import stats as xclim_stats

        some = record.isel(cell=slice(200))
        parameters = xclim_stats.fit(some.where(some > 0), "gamma", method="APP", floc=0)
        xclim_stats.parametric_cdf(parameters, amounts)

    compare(f"BGK and CDF, {name}, beside KDEpy", target, ours, kdepy)
    compare(
        f"BGK, {name}, beside KDE-diffusion",
        150,
        record.kcde.bandwidth,
        diffusion,
        peer_cells=5,
        rounds=2,
    )
    compare(
        f"BGK and CDF, {name}, beside gaussian_kde", "", ours, scipy_kde, peer_cells=5, rounds=2
    )
    compare(
        f"BGK and CDF, {name}, beside xclim's gamma",
        "",
        ours,
        xclim_gamma,
        peer_cells=200,
        rounds=2,
    )
    compare(
        f"BGK and CDF, {name}, beside kde1d", "", ours, local_likelihood, peer_cells=10, rounds=2
    )
    wet = record.where(record > 0)
    for peer, quantiles in {
        "xsdba's quantiles": lambda: nbutils.quantile(wet, levels, "time"),
        "numbagg's quantiles": lambda: numbagg.nanquantile(wet.values, levels, axis=0),
    }.items():
        compare(
            f"Quantiles, {name}, beside {peer}",
            "",
            lambda: record.kcde.quantile(levels),
            quantiles,
            peer_cells=CELLS,
            rounds=3,
        )
    block = real.by_cell(record).copy()
    cost(
        f"BGK and CDF, {name}, over one np.sort",
        3 * (name == "daily") or "",
        ours,
        lambda: np.sort(block),
    )
    cost(
        f"transform='power' over the default, {name}",
        3,
        lambda: record.kcde.cdf(amounts, transform="power"),
        ours,
    )


def fitting():
    estimation("daily", daily(), 6)
    estimation("monthly", monthly(), 20)


def real_records():
    """Set the bandwidth and the CDF beside xclim's quickest gamma fit, on whole real records."""
    from xclim.indices import stats as xclim_stats

    for name in (
        "chirps",
        "network_ireland",
        "network_korea",
        "network_colorado",
        "nclimdiv",
        "era5_newcds_monthly",
    ):
        record = real.record(name).kcde.totals(
            "day" if name.startswith(("chirps", "net")) else "month"
        )
        amounts, n_cells = amounts_for(record), record.size // record.sizes["time"]

        def gamma(record=record, amounts=amounts):
            parameters = xclim_stats.fit(record.where(record > 0), "gamma", method="APP", floc=0)
            xclim_stats.parametric_cdf(parameters, amounts)

        ours = functools.partial(record.kcde.cdf, amounts)
        compare(f"BGK and CDF, {name}, beside xclim", "", ours, gamma, n_cells, n_cells, rounds=3)


def simulation():
    record = xkcde.synthetic.crete()
    fit = record.kcde.fit(season="ONDJFM")
    tops = fit["wet_values"].max("wet_rank") + fit["bandwidth"]
    amounts = tops * xr.DataArray(np.linspace(0, 1, 10_000), dims="point")
    tables = list(
        zip(*(real.by_cell(a, "point") for a in (fit.kcde.cdf(amounts), amounts)), strict=True)
    )

    def ours():
        fit.kcde.simulate(182, realizations=1000, seed=0)

    def interp():
        rng = np.random.default_rng(0)
        draws = np.empty((65, 1000, 182))
        for cell, (levels, table) in enumerate(tables):
            draws[cell] = np.interp(rng.random((1000, 182)), levels, table)

    compare("simulate 65 × 1,000 × 182, beside np.interp", 8, ours, interp, 65, 65, rounds=8)
    for realizations in (1, 20):
        how = {"group": "month", "realizations": realizations, "seed": 0, "include_dry": True}
        cost(
            f"dependence='record' over independent, {realizations} × 41 years",
            5,
            lambda how=how: record.kcde.simulate(record.time, dependence="record", **how),
            lambda how=how: record.kcde.simulate(record.time, dependence=None, **how),
            rounds=3,
        )


def scaling():
    small, wide, long = daily(), daily(10 * CELLS), daily(times=10)
    amounts = amounts_for(small)

    # Ten short runs are timed together, for the best of single ones would dodge more noise.
    ten, *longer = race(
        lambda: [small.kcde.cdf(amounts) for _ in range(10)],
        lambda: wide.kcde.cdf(amounts),
        lambda: long.kcde.cdf(amounts),
        rounds=3,
    )
    for name, most, seconds in zip(("cells", "record's length"), (11, 13), longer, strict=True):
        report(f"10 times the {name}", f"{10 * seconds / ten:.1f}×", f"at most {most}×")
    lazy = wide.chunk(cell=1000).persist().kcde.cdf(amounts)
    one, two = race(*(lambda n=n: lazy.compute(scheduler="threads", num_workers=n) for n in (1, 2)))
    report("two dask threads beside one", f"{one / two:.2f}×", "at least 1.7×")
    how = {"group": "month", "dependence": "record", "seed": 0}
    few, many = (wide.isel(cell=slice(cells)) for cells in (200, 2000))
    simulations = (lambda r=r: r.kcde.simulate(r.time, **how) for r in (many, few))
    cost("dependence='record', 10 times the cells", "", *simulations, rounds=2)


def intervals():
    record = daily(200)
    for name, how in {
        "the 100-year day": {},
        "without a tail": {"tail": None, "years": 10},
        "by month": {"group": "month"},
        "1, 3 and 5 days": {"duration": ["1D", "3D", "5D"], "basis": "annual"},
    }.items():
        how = {"years": 100, "tail": "pareto"} | how
        estimate = functools.partial(record.kcde.return_level, **how)
        cost(
            f"an interval over its estimate, {name}",
            25,
            functools.partial(estimate, confidence=0.9),
            estimate,
        )
    estimate = functools.partial(record.kcde.return_period, tail="pareto")
    cost(
        "an interval over its estimate, each day's rarity",
        25,
        functools.partial(estimate, confidence=0.9),
        estimate,
    )


def totals():
    import flox  # noqa: F401 (xarray uses it if it is there)

    hourly = xkcde.synthetic.crete("hour")
    yearly = hourly.chunk(valid_time=xr.groupers.TimeResampler("YS")).persist()
    for name, record in (("in memory", hourly), ("in yearly chunks", yearly)):
        cost(
            f"totals('day') over resample with flox, {name}",
            1.5,
            lambda record=record: record.kcde.totals("day").compute(),
            lambda record=record: record.resample(valid_time="1D").sum().compute(),
        )
    tasks = len(yearly.kcde.totals("day").__dask_graph__())
    report("tasks of totals('day') for each yearly chunk", f"{tasks / 41:.1f}")


def models():
    def scipy_fits(cells):
        for cell in cells:
            stats.norm.fit(cell)
            stats.genextreme.fit(cell)
            for model in (stats.gamma, stats.weibull_min, stats.lognorm):
                model.fit(cell, floc=0)

    for name, record in (("daily", daily(200)), ("monthly", monthly()[:, :200])):
        cells = some_cells(record, 4)
        for folds, target in ((0, 20), (5, "")):
            compare(
                f"compare(folds={folds}), {name}, beside SciPy's five fits",
                target,
                lambda record=record, folds=folds: record.kcde.compare(folds=folds),
                lambda cells=cells: scipy_fits(cells),
                200,
                4,
                rounds=1,
            )


def applications():
    import structlog
    from climate_indices import compute, indices
    from xclim.indices import standardized_precipitation_index

    totals = real.record("era5_newcds_monthly").kcde.totals("month")
    rates = totals.assign_attrs(units="mm/month", standard_name="precipitation_flux")
    compare(
        "spi(3), monthly ERA5, beside xclim",
        "",
        lambda: totals.kcde.spi(3, smooth_groups=False),
        lambda: standardized_precipitation_index(
            rates, freq=None, window=3, method="APP", fitkwargs={"floc": 0}
        ).compute(),
        63 * 35,
        63 * 35,
        rounds=2,
    )
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(50))
    first, last = totals.time.dt.year.values[[0, -1]].tolist()
    how = indices.Distribution.gamma, first, first, last, compute.Periodicity.monthly
    compare(
        "spi(3), monthly ERA5, beside climate_indices",
        1,
        lambda: totals.kcde.spi(3, smooth_groups=False),
        lambda: indices.spi(totals.values, 3, *how, spatial_time_major=True),
        63 * 35,
        63 * 35,
    )


BENCHMARKS = {
    b.__name__: b
    for b in (fitting, real_records, simulation, scaling, intervals, totals, models, applications)
}

if __name__ == "__main__":
    describe_machine()
    numba.set_num_threads(1)
    xr.set_options(use_numbagg=False)
    with warnings.catch_warnings(action="ignore"), dask.config.set(scheduler="synchronous"):
        for chosen in sys.argv[1:] or BENCHMARKS:
            BENCHMARKS[chosen]()
