"""A fit keeps its meaning through what xarray users do to a Dataset."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xkcde
from tests.references import twenty_years
from xkcde import DataWarning

YEAR = pd.date_range("2031", "2031-12-31")
OPTIONS = [
    {"threshold": 5},
    {"kernel": "gaussian", "bandwidth": 3},
    {"transform": "power"},
    {"tail": "pareto"},
    {"season": "JJA"},
]


def join(fits, dim="case", **how):
    how = {"data_vars": "all", "coords": "different", "compat": "equals", "join": "outer"} | how
    return xr.concat(fits, dim, **how)


def results(fit):
    return [
        fit.kcde.quantile([0.001, 0.25, 0.99999]),
        fit.kcde.cdf(twenty_years(3)[:365]),
        fit.kcde.return_level(5),
    ]


def test_it_records_the_version_that_made_it(series):
    attrs = series.kcde.fit().attrs
    assert (attrs["xkcde_format"], attrs["xkcde_version"]) == (5, xkcde.__version__)


@pytest.mark.parametrize(
    "narrow",
    [
        lambda r: r.kcde.totals("day", season="ONDJFM"),
        lambda r: r[r.time.dt.month.isin([10, 11, 12, 1, 2, 3])].drop_attrs(),
    ],
)
def test_the_season_of_its_record(narrow):
    fit = narrow(twenty_years()).kcde.fit()
    assert fit.kcde.simulate(YEAR, include_dry=True, dependence=None).count() == 182


def test_the_totals_of_two_seasons_make_a_year_again():
    halves = [twenty_years().kcde.totals("day", season=months) for months in ("ONDJFM", "AMJJAS")]
    assert xr.concat(halves, "time").kcde.simulate(YEAR, dependence=None).count() == 365


def test_a_fit_to_part_of_one_year_says_so():
    with pytest.raises(ValueError, match=r"no value in the months \[4, 5,.*season="):
        twenty_years()[:90].kcde.simulate(YEAR, dependence=None)
    assert twenty_years()[:90].kcde.simulate(YEAR, season="JFM", dependence=None).count() == 90


def test_its_month_once_the_label_is_dropped():
    record = twenty_years()
    fit = record.kcde.fit(group="month")
    expected = fit.kcde.cdf(record)
    assert_array_equal(fit.drop_vars("month").kcde.cdf(record), expected)
    january = fit.sel(month=1, drop=True).kcde.cdf(record)
    assert_array_equal(january, expected.where(record.time.dt.month == 1))


def test_its_step():
    daily = twenty_years()
    monthly = daily.kcde.totals("month")
    yearly = monthly.resample(time="YS").sum(keep_attrs=True)
    for fitted, scored in ((monthly, daily), (daily, monthly), (monthly, yearly)):
        with pytest.raises(ValueError, match="apart, and the fit is of periods of 1"):
            fitted.kcde.fit().kcde.normal_scores(scored)
    with pytest.raises(ValueError, match="dates are 1 month apart"):
        daily.kcde.simulate(monthly.time, dependence=None)
    januaries, storms = monthly[monthly.time.dt.month == 1], daily[daily > 40]
    assert_array_equal(monthly.kcde.cdf(januaries), monthly.kcde.cdf(monthly)[::12])
    assert_array_equal(daily.kcde.cdf(storms), daily.kcde.cdf(storms.drop_vars("time")))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("own_first", [False, True])
@pytest.mark.parametrize("way", ["new dimension", "tiles", "saved"])
def test_joined_fits_keep_their_own_options(options, own_first, way, tmp_path):
    record = twenty_years().expand_dims(cell=[0]) if way == "tiles" else twenty_years()
    fits = [record.kcde.fit(), record.kcde.fit(**options)][:: -1 if own_first else 1]
    dim = "cell" if way == "tiles" else "case"
    how = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
    if way == "tiles":
        fits = [fit.drop_vars(["record", "record_time"], errors="ignore") for fit in fits]
    joined = join(fits, dim, **how) if way == "tiles" else join(fits)
    if way == "saved":
        joined.to_netcdf(tmp_path / "fit.nc")
        joined = xr.load_dataset(tmp_path / "fit.nc").chunk()
    for number, fit in enumerate(fits):
        for together, selected, alone in zip(
            results(joined), results(joined.isel({dim: number})), results(fit), strict=True
        ):
            assert_allclose(together.isel({dim: number}), alone.squeeze())
            assert_allclose(selected, alone.squeeze())


def test_joined_fits_simulate_and_give_intervals_as_their_own():
    record = twenty_years()
    own = record.kcde.fit(threshold=5, season="JJA", tail="pareto")
    joined = join([record.kcde.fit(keep_record=True), own])
    draws = joined.kcde.simulate(YEAR, seed=0, dependence=None).isel(case=1)
    assert (draws.count(), draws.min() >= 5) == (92, True)
    how = {"confidence": 0.9}
    assert_allclose(joined.kcde.return_level(5, **how)[:, 1], own.kcde.return_level(5, **how))
    with pytest.raises(ValueError, match="Fit all with keep_record=True"):
        join([record.kcde.fit(), own]).kcde.simulate(9, dependence="record")


@pytest.mark.filterwarnings("ignore:In a future version of xarray")
def test_fits_of_different_lengths_join():
    record = twenty_years()
    yearly = record.groupby("time.year").map(xkcde.fit).kcde.quantile(0.5)
    assert_allclose(yearly, [part.kcde.quantile(0.5) for _, part in record.groupby("time.year")])


@pytest.mark.parametrize("lazy", [False, True])
def test_fits_in_different_units_are_refused(lazy):
    record = twenty_years()
    inches = (record / 25.4).assign_attrs(units="inch")
    joined = join([record.kcde.fit(), inches.kcde.fit()])
    with pytest.raises(ValueError, match="different units were joined.*totals"):
        (joined.chunk() if lazy else joined).isel(case=1).kcde.quantile(0.5).compute()
    alike = [record, inches.kcde.totals("day"), record.assign_attrs(units="mm/day")]
    assert np.ptp(join([each.kcde.fit() for each in alike]).kcde.quantile(0.5).values) < 1e-6


def test_fits_of_different_steps_give_what_needs_no_step():
    records = [twenty_years().kcde.totals(period) for period in ("day", "month")]
    joined = join([record.kcde.fit() for record in records])
    assert_allclose(joined.kcde.quantile(0.9), [r.kcde.quantile(0.9) for r in records])
    with pytest.raises(ValueError, match="joined from fits of 1 day and 1 month"):
        joined.kcde.return_level(2)
    tailed = join([record.kcde.fit(tail="pareto") for record in records])
    assert_allclose(tailed.kcde.return_level(2), [r.kcde.return_level(2) for r in records])
    with pytest.raises(ValueError, match="joined from fits of 1 day and 1 month"):
        joined.kcde.simulate(YEAR, dependence=None)
    with pytest.raises(ValueError, match=r"different steps.*\.compute\(\)"):
        joined.chunk().kcde.quantile(0.5).compute()
    assert joined.isel(case=1).kcde.cdf(records[1]).notnull().all()


@pytest.mark.parametrize("season", ["JJA", "masked"])
def test_mapping_to_a_reference_of_one_season(season):
    model, summer = twenty_years(1), twenty_years().time.dt.season == "JJA"
    model = model.where(summer, 4 * model)
    how = {"hist": model, "seed": 0}
    if season == "masked":
        ref, how = twenty_years().where(summer), how | {"season": "JJA"}
        with pytest.warns(DataWarning, match="different months.*season=|NaN everywhere"):
            assert model.kcde.map_quantiles(ref=ref, hist=model, group=None).isnull().all()
    else:
        ref = twenty_years().kcde.totals("day", season=season)
    adjusted = model.kcde.map_quantiles(ref=ref, **how)
    assert_array_equal(adjusted.notnull(), summer)
    assert adjusted.mean().item() == pytest.approx(ref.mean().item(), rel=0.02)
