"""Synthetic records of every kind, and every valid set of options, for Hypothesis to draw.

The options and their values come from the package's own declarations, so that a new option is
tested without being named here.
"""

import types
import typing
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import xarray as xr
from hypothesis import strategies as st
from scipy import signal, special, stats

from xkcde.fits.options import OPTIONS, conflicts

# For each step: the years that a record may have, and the mean of a wet value in mm.
STEPS = {
    "D": ((3, 8, 25), 6.0),
    "h": ((2, 3), 0.8),
    "6h": ((3, 6), 2.5),
    "MS": ((12, 40), 70.0),
    "YS": ((25, 70), 800.0),
}
WET_FRACTIONS = {"temperate": 0.4, "arid": 0.03, "never dry": 1.0}
SEASON_MONTHS = {"ONDJFM": [10, 11, 12, 1, 2, 3], "MJJAS": [5, 6, 7, 8, 9]}
FIRST_YEAR, N_CELLS = 1981, 3


@dataclass(frozen=True)
class Weather:
    """The recipe of a record of `N_CELLS` cells, in mm. It prints as a call that makes it again."""

    step: str = "D"
    n_years: int = 8
    climate: str = "temperate"
    calendar: str = "standard"
    rounding: float = 0.0
    gaps: str = "none"
    months: tuple[int, ...] = ()
    members: int = 0
    dtype: str = "float64"
    seed: int = 0

    @property
    def is_short_step(self):
        return self.step not in ("MS", "YS")

    @cached_property
    def record(self):
        rng = np.random.default_rng(self.seed)
        how = {"calendar": self.calendar, "use_cftime": self.calendar != "standard"}
        first, after = str(FIRST_YEAR), str(FIRST_YEAR + self.n_years)
        dates = xr.date_range(first, after, freq=self.step, inclusive="left", **how)
        values = self._amounts(rng, np.asarray(dates.month))
        if self.rounding:
            values = np.round(values / self.rounding) * self.rounding
        if self.gaps == "scattered":
            values[rng.random(values.shape) < 0.02] = np.nan
        elif self.gaps == "long":
            values[len(dates) // 3 : len(dates) // 2, ..., 0] = np.nan
        coords = {"time": dates, "station": list("abc")}
        coords |= {"lat": ("station", [45.0, 45.1, 45.3]), "lon": ("station", [7.0, 7.0, 7.1])}
        dims = "time", "member", "station"
        record = xr.DataArray(values.astype(self.dtype), coords, dims, "pr", {"units": "mm"})
        if self.months:
            record = record.sel(time=record.time.dt.month.isin(self.months))
        return record if self.members else record.isel(member=0)

    def _amounts(self, rng, months):
        """Censor a Gaussian AR(1) series, and give it gamma amounts with a seasonal cycle."""
        shocks = rng.standard_normal((len(months), max(self.members, 1), N_CELLS))
        persistence = 0.4 * self.is_short_step
        scores = signal.lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], shocks, axis=0)
        wet_fraction = WET_FRACTIONS[self.climate] ** (1 if self.is_short_step else 0.1)
        shape = 0.8 if self.is_short_step else 4
        cycle = 1 + 0.4 * np.cos(2 * np.pi * months / 12)[:, None, None]
        scale = STEPS[self.step][1] / shape * cycle * np.linspace(1, 2, N_CELLS)
        return scale * stats.gamma.isf(np.minimum(special.ndtr(-scores) / wet_fraction, 1), shape)

    @property
    def covariate(self):
        """A series from 0 to 1 over the record's years."""
        years = FIRST_YEAR + np.arange(self.n_years)
        return xr.DataArray(np.linspace(0, 1, self.n_years), {"year": years}, name="warming")


@dataclass(frozen=True)
class Case:
    """A record and the options of its fit. The value `"series"` stands for its covariate."""

    weather: Weather
    chosen: dict = field(default_factory=dict)

    @property
    def record(self):
        return self.weather.record

    @property
    def options(self):
        options = {
            k: self.weather.covariate if v == "series" else v for k, v in self.chosen.items()
        }
        return options | ({"dim": ["time", "member"]} if self.weather.members else {})

    @property
    def at(self):
        """The argument that names a climate, if the fit needs one."""
        return {"at": 0.8} if "covariate" in self.chosen else {}

    @cached_property
    def wet(self):
        """The record within its season, with NaN in all but its wet periods."""
        record = self.record
        months = SEASON_MONTHS.get(self.chosen.get("season"), range(1, 13))
        record = record.sel(time=record.time.dt.month.isin(months))
        return record.where(record > 1.000001 * self.chosen.get("threshold", 0))

    @property
    def is_by_day(self):
        return self.chosen.get("group") == "dayofyear"

    @property
    def dates(self):
        """The dates of the record's first year."""
        return self.record.time.sel(time=str(FIRST_YEAR))

    @property
    def neighbours(self):
        """The argument that pools the cells' tails, if the options allow it."""
        return {"neighbours": 2} if "tail" in self.chosen and not self.at else {}

    def without(self, name):
        """Return the case with one option left at its default."""
        return Case(self.weather, {k: v for k, v in self.chosen.items() if k != name})

    def fit(self, record=None, **changes):
        """Fit the record, or another in its place, and keep it."""
        record = self.record if record is None else record
        return record.kcde.fit(**{"keep_record": True} | self.options | changes)


def values_of(annotation):
    """Yield a value of each kind that a type allows."""
    if typing.get_origin(annotation) is typing.Literal:
        yield from typing.get_args(annotation)
    elif typing.get_origin(annotation) in (typing.Union, types.UnionType):
        for member in typing.get_args(annotation):
            yield from values_of(member)
    elif annotation in (bool, int, float):
        yield {bool: True, int: 2, float: 0.5}[annotation]


def candidates(name, weather):
    """Return the values other than the default that an option can take on a record."""
    has_months = weather.step != "YS"
    by_record = {
        "dim": [],
        "season": list(SEASON_MONTHS) if has_months and not weather.months else [],
        "covariate": ["series"],
    }
    values = by_record.get(name, list(values_of(OPTIONS[name].annotation)))
    if name == "group":
        values = [v for v in values if has_months and (weather.is_short_step or v != "dayofyear")]
    return [value for value in values if value != OPTIONS[name].default]


def tailed_cases(**how):
    """Draw cases that allow `neighbours` as often as any others."""
    without = ["covariate", *how.get("without", ())]
    return cases(**how) | cases(**how | {"given": {"tail": "pareto"}, "without": without})


@st.composite
def weathers(draw, steps=("D", *STEPS)):
    step = draw(st.sampled_from(steps))
    return Weather(
        step=step,
        n_years=draw(st.sampled_from(STEPS[step][0])),
        climate=draw(st.sampled_from(list(WET_FRACTIONS))),
        calendar=draw(st.sampled_from(["standard", "standard", "noleap", "360_day"])),
        rounding=draw(st.sampled_from([0.0, 0.1, 1.0])),
        gaps=draw(st.sampled_from(["none", "scattered", "long"])),
        months=draw(st.sampled_from([(), (), (6, 7, 8), (12, 1, 2)] if step != "YS" else [()])),
        members=draw(st.sampled_from([0, 0, 0, 2])),
        dtype=draw(st.sampled_from(["float64", "float32"])),
        seed=draw(st.integers(0, 999)),
    )


@st.composite
def cases(draw, *, given=None, without=(), weathers=weathers):
    """Draw a record and valid options, among them those `given` and none of those `without`."""
    weather, chosen = draw(weathers()), dict(given or {})
    for name in OPTIONS:
        values = [] if name in chosen or name in without else candidates(name, weather)
        if values and draw(st.booleans()):
            tried = chosen | {name: draw(st.sampled_from(values))}
            chosen = chosen if conflicts(tried) else tried
    return Case(weather, chosen)
