"""An option or argument that is accepted changes an answer. A setting that is echoed is none."""

import functools
import inspect

import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st

import xkcde
from tests.helpers import NOT_VERBS
from tests.laws.questions import LEVELS, ask
from tests.laws.strategies import N_CELLS, Weather, cases
from xkcde.fits.options import OPTIONS, conflicts

WEATHER = Weather(n_years=12, gaps="scattered")
RECORD = WEATHER.record
MODEL = (1.3 * Weather(n_years=12, seed=1).record).assign_attrs(units="mm")
PET = xr.full_like(RECORD, 2.0)
WARMING = {"covariate": WEATHER.covariate, "at": 0.9}
AMOUNTS = {"amount": [2.0, 40.0, 150.0]}

# What each verb needs at the least.
CALLS = {
    **dict.fromkeys(["bandwidth", "describe", "fit", "normal_scores", "wet"], {}),  # noqa: RUF024
    **dict.fromkeys(["cdf", "ecdf", "pdf", "sf", "return_period"], AMOUNTS),
    **dict.fromkeys(["spi", "fit_spi", "standardize", "fit_index"], {"scale": 1}),  # noqa: RUF024
    "area_shares": {},
    "backtest": {"years": 1991, "realizations": 5, "seed": 0},
    "change": {"start": 0, "end": 1, "years": 20},
    "compare": {"folds": 2},
    "droughts": {},
    "recovery": {"scale": 6, "target": 1.5},
    "spei": {"scale": 1, "pet": PET},
    "total_at": {"index": -1},
    "from_normal_scores": {"score": [0.5, 3.0]},
    "map_quantiles": {"ref": MODEL, "hist": RECORD, "seed": 0},
    "quantile": {"q": LEVELS},
    "return_level": {"years": [2, 50]},
    "simulate": {"size": RECORD.time[:400], "dependence": None, "seed": 0},
    "totals": {"period": "week"},
}
# Another value of each argument, and any arguments that it needs beside it.
CHANGES = {
    "dim": (["station", "time"], {}),
    "kernel": ("gaussian", {}),
    "bandwidth": ("normal_reference", {}),
    "threshold": (1.5, {}),
    "season": ("MJJAS", {}),
    "group": ("season", {}),
    "transform": ("power", {}),
    "tail": ("pareto", {}),
    "smooth_groups": (True, {"group": "month"}),
    "covariate": (WEATHER.covariate**3, WARMING),
    "compact": (True, {}),
    "at": (0.1, WARMING),
    "amount": ([3.0], {}),
    "basis": ("annual", {}),
    "calibration": ((1981, 1990), {}),
    "confidence": (0.5, {"confidence": 0.9}),
    "dependence": ("record", {}),
    "duration": ("2D", {}),
    "end": (0.5, {}),
    "months": (2, {}),
    "n": (3, {}),
    "onset": (-1.5, {}),
    "pet": (MODEL, {}),
    "target": (0.5, {}),
    "folds": (3, {}),
    "include_dry": (False, {"include_dry": True}),
    "inversion": ("table", {}),
    "keep_change": (False, {}),
    "window": (10, {}),
    "keep_record": (True, {}),
    "min_coverage": (0.99, {"min_coverage": 0.5}),
    "neighbours": (1, {"tail": "pareto", "neighbours": 2}),
    "offset": ("1D", {}),
    "realizations": (2, {}),
    "regions": (RECORD.station.copy(data=[0, 0, 1]), {}),
    "scale": (4, {}),
    "weights": (RECORD.station.copy(data=[1, 2, 3]), {}),
    "seed": (1, {}),
    "sliding": (True, {}),
    "stamp": ("end", {}),
    "units": ("inch", {}),
}
# Arguments that say what the input is or what is asked about. Most other values are refused.
SKIPPED = {
    "bandwidth": {"tail"},  # these two are taken so that a fit's options can be passed on
    "compare": {"smooth_groups"},
    "change": {"q", "amount", "years"},
    "describe": {"at"},
    "totals": {"variable", "source"},
    "wet": {"dim"},
    "map_quantiles": {"ref", "hist"},
}
# Further arguments, without which the help says that one has no effect.
NEEDS = {
    ("change", "include_dry"): {"years": None, "amount": 20},
    **{
        ("map_quantiles", name): {"keep_change": False, "group": None}
        for name in ("kernel", "bandwidth", "transform", "tail")
    },
    ("map_quantiles", "compact"): {"group": None},
    ("bandwidth", "kernel"): {"bandwidth": "loocv"},
    **{
        (verb, "transform"): {"smooth_groups": False}
        for verb in ("standardize", "spei", "fit_index", "spi", "fit_spi", "recovery")
    },
}


def arguments_of(verb):
    parameters = list(inspect.signature(getattr(xkcde, verb)).parameters.values())[1:]
    optional = [each.name for each in parameters if each.default is not each.empty]
    return [name for name in optional if name not in SKIPPED.get(verb, ())]


@functools.cache
def source_of(verb):
    if verb == "change":
        return RECORD.kcde.fit(covariate=WEATHER.covariate, keep_record=True)
    if verb in ("droughts", "area_shares"):
        return MODEL.kcde.spi(1)
    if verb == "recovery":
        record = Weather(n_years=30, seed=1).record.copy()
        record[-40:-30, 0] = np.nan
        return record
    return RECORD


def numbers_of(result):
    """Return a result's distinct numbers, which repeating it along a new dimension leaves alike."""
    arrays = result.data_vars.values() if isinstance(result, xr.Dataset) else [result]
    if "spi_scale" in result.attrs:
        arrays = [result.kcde.total_at([-1, 0.5, 2.5])]
    elif "xkcde_format" in result.attrs:  # a fit holds its own settings
        answers = result.kcde.quantile(LEVELS, at=0.9 if "covariate_mean" in result else None)
        arrays = [answers, result.get("record", answers)]
    numbers = np.concatenate([each.values.ravel() for each in arrays if each.dtype.kind in "fi"])
    assert np.isfinite(numbers).any()
    return np.unique(numbers)


def differ(first, second):
    first, second = numbers_of(first), numbers_of(second)
    return first.shape != second.shape or not np.allclose(first, second, 1e-9, 0, equal_nan=True)


def test_every_verb_is_tried():
    assert set(CALLS) | {"update"} == set(xkcde.__all__) - NOT_VERBS


@pytest.mark.parametrize(
    ("verb", "argument"), [(verb, name) for verb in CALLS for name in arguments_of(verb)]
)
def test_every_argument_of_every_verb_has_an_effect(verb, argument):
    value, beside = CHANGES[argument]
    arguments = CALLS[verb] | beside | NEEDS.get((verb, argument), {})
    if "at" not in arguments_of(verb):
        arguments.pop("at", None)
    default = inspect.signature(getattr(xkcde, verb)).parameters[argument].default
    is_default = argument in ("dependence", *OPTIONS) and isinstance(value, str | bool)
    if argument not in arguments and is_default and default == value:
        value = None if argument == "dependence" else OPTIONS[argument].default
    if (verb, argument) == ("backtest", "tail"):
        value = None  # what it chooses for itself is the other value
    method = getattr(source_of(verb).kcde, verb)
    assert differ(method(**arguments), method(**arguments | {argument: value}))


def test_the_two_options_that_are_said_to_change_nothing():
    assert not differ(RECORD.kcde.bandwidth(), RECORD.kcde.bandwidth(tail="pareto"))
    compare = functools.partial(RECORD.kcde.compare, group="season", folds=2)
    assert not differ(compare(), compare(smooth_groups=True))


def test_delta_mapping_says_that_a_tail_has_no_effect():
    with pytest.warns(xkcde.DataWarning, match="tail= has no effect"):
        RECORD.kcde.map_quantiles(**CALLS["map_quantiles"], keep_change=True, tail="pareto")


@given(cases(), st.data())
def test_an_option_has_an_effect_beside_any_others(case, data):
    assume(case.chosen and case.wet.count() > 100)
    name = data.draw(st.sampled_from(sorted(case.chosen)))
    other = case.without(name)
    assume(not conflicts(other.chosen))
    fits = case.fit(), other.fit()
    assume(name != "transform" or "power" not in fits[1])  # other options imply it
    assume(name != "smooth_groups" or "n_centres" not in fits[1])  # the same
    assume(name != "compact" or fits[0]["n_wet"].max() > 300)  # a small sample is kept whole
    if name == "bandwidth":  # "auto" is BGK without a transform, and rules have fallbacks
        assume(case.chosen[name] != "bgk" or "power" in fits[0])
        assume(not any(each["status"].any() for each in fits))
    assume(name != "group" or fits[0]["n_wet"].size > N_CELLS)  # one group is the whole record
    assume(name != "tail" or np.isfinite(fits[0]["tail_start"]).any())
    assume(name != "threshold" or case.wet.count() < other.wet.count())
    how = {"q": [*LEVELS, 0.9999]}
    answers = [
        ask(c, f, "quantile", **how, **c.at) for c, f in zip((case, other), fits, strict=True)
    ]
    assert differ(*answers)
