"""Absurd sizes, empty selections, text for a boolean, and lazy results that are pickled."""

import inspect
import pickle

import pytest
import xarray as xr

import xkcde
from tests.helpers import functions
from tests.laws.strategies import Weather

WEATHER = Weather(n_years=11)
RECORD = WEATHER.record
DESIGN = {"tail": "pareto", "duration": ["1D", "2D"], "basis": "annual", "confidence": 0.9}
CALLS = {
    "backtest": lambda r: r.kcde.backtest(1985, realizations=3, seed=0),
    "bandwidth": lambda r: r.kcde.bandwidth(),
    "cdf": lambda r: r.kcde.cdf(r, group="month"),
    "change": lambda r: r.kcde.fit(covariate=WEATHER.covariate).kcde.change(0, 1, years=2),
    "compare": lambda r: r.kcde.compare(),
    "compact": lambda r: r.kcde.fit(compact=True, group="season", keep_record=True),
    "describe": lambda r: r.kcde.describe(),
    "describe a fit": lambda r: r.kcde.fit().kcde.describe(),
    "by day": lambda r: r.kcde.sf(5, group="dayofyear", confidence=0.9),
    "ecdf": lambda r: r.kcde.ecdf(1),
    "map_quantiles": lambda r: r.kcde.map_quantiles(ref=r, hist=r, keep_change=True, seed=0),
    "normal_scores": lambda r: r.kcde.normal_scores(),
    "quantile": lambda r: r.kcde.quantile(0.5, confidence=0.9),
    "return_level": lambda r: r.kcde.return_level(9, **DESIGN),
    "neighbours": lambda r: r.kcde.return_level(9, neighbours=1, **DESIGN),
    "return_period": lambda r: r.kcde.return_period(tail="pareto", duration="2D"),
    "simulate": lambda r: r.kcde.simulate(r.time[:50], dependence="record", seed=0),
    "spi": lambda r: r.kcde.spi(3, min_coverage=0.5),
    "spei": lambda r: r.kcde.spei([1, 3], pet=xr.ones_like(r)),
    "droughts": lambda r: r.kcde.spi(1).kcde.droughts(),
    "recovery": lambda r: r.kcde.recovery(6, min_coverage=0.5),
    "totals": lambda r: r.kcde.totals("month"),
    "update": lambda r: r[:999].kcde.fit(compact=True).kcde.update(r[999:]),
    "wet": lambda r: r.kcde.wet(),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_lazy_result_can_be_pickled(name):
    lazy = CALLS[name](RECORD.chunk(station=2))
    xr.testing.assert_identical(pickle.loads(pickle.dumps(lazy)).compute(), lazy.compute())


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_an_empty_selection_of_cells_is_empty_or_named(name, is_lazy):
    empty = RECORD.isel(station=[])
    empty = empty.chunk() if is_lazy else empty
    if name in ("backtest", "compact", "update"):
        with pytest.raises(ValueError, match="empty along 'station'"):
            CALLS[name](empty)
    else:
        assert CALLS[name](empty).compute().sizes["station"] == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.kcde.simulate(r.time, realizations=10**9, include_dry=True),
        lambda r: r.kcde.simulate(10**15),
        lambda r: r.kcde.backtest(1985, realizations=10**12),
    ],
)
def test_a_graph_of_absurd_size_is_refused(call):
    with pytest.raises(ValueError, match="realization.*over .*1,000,000"):
        call(RECORD.chunk())


def boolean_arguments():
    for name, function in functions():
        for parameter in inspect.signature(function).parameters.values():
            if isinstance(parameter.default, bool) or "bool" in str(parameter.annotation):
                yield pytest.param(function, parameter.name, id=f"{name}-{parameter.name}")


@pytest.mark.parametrize(("function", "name"), list(boolean_arguments()))
def test_text_is_no_boolean(function, name):
    source, others = RECORD, {}
    if function is xkcde.change:
        source, others = (
            RECORD.kcde.fit(covariate=WEATHER.covariate),
            {"start": 0, "end": 1, "q": 1},
        )
    if function is xkcde.map_quantiles:
        others = {"ref": RECORD, "hist": RECORD}
    if function is xkcde.read_gauges:
        others = {"units": "mm"}
    with pytest.raises(ValueError, match=f"{name}='False' is not valid. Give True or False"):
        function(source, **others, **{name: "False"})


def test_one_and_zero_are_booleans():
    assert RECORD.kcde.cdf(1, include_dry=1, compact=0).equals(RECORD.kcde.cdf(1, include_dry=True))
