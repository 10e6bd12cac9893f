"""What a figure draws: one cell of a record or a fit, or one for each label along `hue`."""

import weakref
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from xkcde.common.arrays import Array, wet_cutoff
from xkcde.common.canvas import ESTIMATE, PALETTE, RECORD, plain_text, pyplot, with_units, written
from xkcde.distribution.points import At, check_at, label_at
from xkcde.distribution.routes import Source, as_fit
from xkcde.fits.fitting import make_fit
from xkcde.fits.plan import read_and_plan
from xkcde.fits.saved import SavedFit, check_has_record
from xkcde.fits.schema import RECORD_TIME
from xkcde.records.dates import ALL_MONTHS, TimeAxis
from xkcde.records.reading import read_dates
from xkcde.records.units import conversion

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)
_MOST_LABELS = 24  # a longer legend would hide the curves


_UNITS_ON_AXES: weakref.WeakKeyDictionary[Any, str | None] = weakref.WeakKeyDictionary()


class Style(NamedTuple):
    """The arguments `hue`, `color`, `label` and `ax`."""

    hue: Hashable | None
    color: Any
    label: str | None
    ax: Any = None

    @classmethod
    def on(cls, ax: Any, hue: Hashable | None, color: Any, label: str | None) -> "Style":
        """Return the style for some axes. An estimate with only a label gets their next colour."""
        if label is not None and hue is None and color is None:
            n_earlier = len((ax or pyplot().gca()).get_legend_handles_labels()[1])
            color = PALETTE[n_earlier % len(PALETTE)]
        return cls(hue, color, label, ax)

    @property
    def is_alone(self) -> bool:
        """Whether the figure is about one estimate, so that each of its parts has a colour."""
        return self.hue is None and self.color is None and self.label is None

    @property
    def title(self) -> str:
        """The title of the legend."""
        return "" if self.hue is None else str(self.hue)

    def of_estimate(self, label: str, color: Any = ESTIMATE) -> dict[str, Any]:
        """Return the keywords that draw an estimate, which by default has this label and colour."""
        color = color if self.color is None else self.color
        return {"color": color, "label": plain_text(label if self.label is None else self.label)}

    def of_record(self, label: str, **keywords: Any) -> dict[str, Any]:
        """Return the keywords that draw recorded values. Beside other estimates they are paler."""
        if self.is_alone:
            return {"color": RECORD, "label": label, **keywords}
        return {"color": self.of_estimate("")["color"], "alpha": 0.45, **keywords}


class Curve(NamedTuple):
    """One distribution to draw, and its style."""

    saved: SavedFit
    at: float | None
    style: Style

    @property
    def fit(self) -> xr.Dataset:
        """The fit of the one cell and group."""
        return self.saved.dataset

    def axis_label(self, text: str) -> str:
        """Label an axis of amounts, with the record's own name in place of precipitation."""
        return with_units(self.saved.measurand.in_place_of_precipitation(text), self.saved.units)

    def holds_for(self, dates: TimeAxis) -> Array:
        """Tell which dates lie in the season and the group."""
        return np.isin(dates.months, months_of(self.fit))

    def is_wet(self, values: Array) -> Array:
        """Tell which of a series' values are wet."""
        return values > wet_cutoff(values[None], float(self.fit["wet_threshold"].max()))[0]

    def series(self, purpose: str) -> tuple[Array, TimeAxis]:
        """Return the record and its dates, with NaN outside the group, or raise."""
        check_has_record(self.saved, purpose)
        if self.saved.is_by_day:
            raise ValueError(f"{purpose} needs a fit by month or season, or one without groups.")
        dates = read_dates(self.fit[RECORD_TIME]).stamps
        return np.where(self.holds_for(dates), self.fit["record"].values, np.nan), dates

    def own_amounts(self) -> Array:
        """Return the sorted wet amounts that were fitted, or none if the fit does not hold them."""
        saved = self.saved
        if saved.has_covariate or saved.is_by_day:
            return np.empty(0)
        if not saved.is_compact and "n_centres" not in self.fit:
            return self.fit["wet_values"].values[: int(self.fit["n_wet"])].astype(float)
        if "record" not in self.fit:
            return np.empty(0)
        values, _ = self.series("A plot")
        return np.sort(values[self.is_wet(values)]).astype(float)


def months_of(fit: xr.Dataset) -> list[int]:
    """Return the months for which any of the fit's cells and groups holds."""
    bits = np.bitwise_or.reduce(fit["month_bits"].fillna(0).values.astype(int), axis=None)
    return [month for month in ALL_MONTHS if bits >> (month - 1) & 1]


def one_cell(source: _Labelled, dims: Iterable[Hashable], hue: Hashable | None) -> _Labelled:
    """Return the source without these dimensions, but for `hue`. Raise if it has several cells."""
    others = [dim for dim in dims if dim != hue]
    several = [dim for dim in others if source.sizes[dim] != 1]
    if several:
        selection = ", ".join(f"{dim}=0" for dim in several)
        raise ValueError(
            f"A plot shows one cell, and this has several along {several}. Select one first, as in "
            f".isel({selection}), or by label with .sel(). To draw all along one, pass hue=."
        )
    return source.squeeze(others).compute()


def along_hue(source: _Labelled, style: Style) -> Iterator[tuple[_Labelled, Style]]:
    """Yield each part of the source along `hue`, with a style of its own."""
    hue, color, label, _ = style
    if hue is None:
        yield source, style
        return
    if hue not in source.dims:
        raise ValueError(f"hue={hue!r} is not valid. Give a dimension along which cells lie.")
    source = source.assign_coords({hue: source[hue]})  # this numbers a dimension that has no labels
    count = source.sizes[hue]
    for n, own_color in enumerate(colors_for(color, count)):
        name = written(source[hue][n])
        if label is not None:
            name = f"{label} {name}"
        yield source.isel({hue: n}), Style(hue, own_color, name if count <= _MOST_LABELS else "")


def colors_for(given: Any, count: int) -> list[Any]:
    """Return `count` colours: those given, or ones that are easy to tell apart."""
    plt = pyplot()
    if given is None:
        is_few = count <= len(PALETTE)
        return list(PALETTE[:count] if is_few else plt.cm.turbo(np.linspace(0.03, 0.97, count)))
    colors = [given] * count if plt.matplotlib.colors.is_color_like(given) else list(given)
    if len(colors) != count:
        raise ValueError(f"color={given!r} is not valid. Give one colour, or {count}.")
    return colors


def curves_of(
    source: Source, options: Mapping[str, Any], style: Style, at: At = None, dated_for: str = ""
) -> tuple[list[Curve], xr.Dataset]:
    """Return the distributions to draw, and the fit that holds them all."""
    check_at(source, at, options)
    if isinstance(source, xr.Dataset):
        saved = as_fit(source, options)
    else:
        saved = _fitted(source, options, style.hue, dated_for)
    fit, climates = saved.dataset, None if at is None else label_at(saved, at)
    groups = [dim for dim in (saved.result_group,) if dim in fit.dims]
    dims = [*saved.cell_dims, *groups]
    if climates is not None:
        fit = fit.assign(kcde_at=climates)
        dims += [dim for dim in climates.dims if dim not in dims]
    if style.hue is not None and style.hue not in dims:
        raise ValueError(f"hue={style.hue!r} is not valid. Choose from {dims}.")
    fit = one_cell(fit, dims, style.hue)
    curves = [
        Curve(SavedFit.read(part.drop_vars("at", errors="ignore")), _climate(part), own)
        for part, own in along_hue(fit, style)
        if part["n_wet"].fillna(0).any()
    ]
    if not curves:
        raise ValueError("This cell has no wet period to plot. Select another.")
    _check_same_units(style.ax or pyplot().gca(), saved)
    return curves, fit


def _check_same_units(ax: Any, fit: SavedFit) -> None:
    """Raise if the axes already show amounts in other units."""
    if not ax.has_data():
        _UNITS_ON_AXES[ax] = fit.units
    shown = _UNITS_ON_AXES.setdefault(ax, fit.units)
    if conversion(fit.units, shown, fit.steps[0]) != 1:
        raise ValueError(
            f"These axes show {shown!r}, and this is in {fit.units!r}. Bring both records to mm "
            "with .kcde.totals(), or pass other axes as ax=."
        )


def _climate(fit: xr.Dataset) -> float | None:
    return float(fit["kcde_at"]) if "kcde_at" in fit else None


def _fitted(
    record: xr.DataArray, options: Mapping[str, Any], hue: Hashable | None, dated_for: str
) -> SavedFit:
    plan = read_and_plan(record, options, dated_for=dated_for)
    array = plan.record.array
    cell = one_cell(array, plan.record.cell_dims, hue)
    plan = replace(plan, record=plan.record.with_array(cell))
    keep_record = bool(dated_for) or plan.method.smooth_groups or plan.method.compact
    return SavedFit.read(make_fit(plan, keep_record=keep_record))
