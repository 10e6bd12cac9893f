"""Every route to an answer gives the same one."""

import tempfile
from pathlib import Path

import xarray as xr
from hypothesis import assume, given
from hypothesis import strategies as st

from tests.laws.questions import LEVELS, ask, assert_holds, calls, needs_record
from tests.laws.strategies import FIRST_YEAR, cases, tailed_cases


def assert_same(found, expected, rtol=1e-9):
    found = found.compute().transpose(*expected.dims)
    xr.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-12)


def answer(case, source, call, **options):
    verb, arguments = call
    return ask(case, source, verb, **arguments, **options)


def reopened(fit, engine, folder, chunks):
    path = Path(folder) / "fit"
    fit.to_zarr(path) if engine == "zarr" else fit.to_netcdf(path, engine=engine)
    return xr.open_dataset(path, engine=engine, chunks=chunks)


@given(tailed_cases(), st.data())
def test_a_record_and_its_fit_agree_in_any_chunks_and_order(case, data):
    call = data.draw(calls(case, with_draws=True))
    expected = answer(case, case.fit(), call)
    record = case.record.transpose(*data.draw(st.permutations(case.record.dims)))
    if data.draw(st.booleans()):
        record = record.chunk(
            {d: data.draw(st.integers(n // 3 + 1, n)) for d, n in record.sizes.items()}
        )
    if case.options.get("compact") and needs_record(call[1]):  # only a fit can hold both
        found = answer(case, case.fit(record), call)
    else:
        found = answer(case, record, call, **case.options)
    assert (found.chunks is None) == (record.chunks is None)
    assert_same(found, expected)


@given(cases(), st.sampled_from(["zarr", "netcdf4", "h5netcdf", "scipy"]), st.data())
def test_a_reopened_fit_agrees_loaded_or_lazy(case, engine, data):
    call = data.draw(calls(case, with_draws=True))
    chunks = data.draw(st.sampled_from([None, {}, {"station": 2, "wet_rank": 300}]))
    fit = case.fit()
    with tempfile.TemporaryDirectory() as folder, reopened(fit, engine, folder, chunks) as saved:
        assert_same(answer(case, saved, call), answer(case, fit, call))


@given(cases(), st.data())
def test_cells_may_be_selected_before_or_after(case, data):
    call = data.draw(calls(case, with_neighbours=False))
    cells = {"station": data.draw(st.sampled_from([1, [2, 0]]))}
    fit = case.fit()
    expected = answer(case, fit, call).isel(cells)
    assert_same(answer(case, fit.isel(cells), call), expected)
    assert_same(answer(case, case.fit(case.record.isel(cells)), call), expected)


@given(tailed_cases(), st.data())
def test_a_group_may_be_selected_before_or_after(case, data):
    """Groups share their tail, so one that is added after selecting has less to rest on."""
    assume("group" in case.chosen)
    call, fit = data.draw(calls(case)), case.fit()
    if "tail" not in case.chosen and call[0] in ("sf", "return_level", "return_period"):
        call = call[0], call[1] | {"tail": None}
    whole = answer(case, fit, call)
    dim = case.chosen["group"]
    group = {dim: data.draw(st.sampled_from(whole[dim].values.tolist()))}
    assert_same(answer(case, fit.sel(group), call), whole.sel(group))


@given(cases(), st.data())
def test_joined_fits_agree_with_their_parts(case, data):
    call = data.draw(calls(case, with_neighbours=False))
    # xarray cannot join pooled records of different dates, since their stamps repeat.
    shorter = case.record.isel(time=slice(0 if case.weather.members else case.dates.size, None))
    assume(shorter.time.dt.year.max() > shorter.time.dt.year.min())
    parts = [case.fit(case.record.isel(station=[0])), case.fit(shorter.isel(station=[1, 2]))]
    joined = xr.concat(parts, "station", join="outer", data_vars="all")
    verb, arguments = call
    first = answer(case, parts[0], call)
    second = getattr(parts[1].kcde, verb)(**arguments)  # the shorter record may have too few values
    assert_same(getattr(joined.kcde, verb)(**arguments), xr.concat([first, second], "station"))


@given(cases(given={"tail": "pareto"}, without=["covariate"]), st.data())
def test_neighbours_agree_in_any_chunks_and_order_of_the_cells(case, data):
    assume(not case.is_by_day)
    call = data.draw(calls(case).filter(lambda call: "neighbours" in call[1]))
    fit, order = case.fit(), {"station": data.draw(st.permutations([0, 1, 2]))}
    found = answer(case, fit.isel(order).chunk(station=2), call)
    assert_same(found, answer(case, fit, call).isel(order))


@given(cases(), st.sampled_from([("2.5e-1 mm", 4.0), ("1024 mm", 1 / 1024)]))
def test_other_units_change_only_the_labels(case, conversion):
    """Powers of two convert without rounding, so no value can cross a threshold or a bin's edge."""
    units, factor = conversion
    in_mm = {name: f"{v} mm" for name, v in case.chosen.items() if isinstance(v, float)}
    found = case.fit((case.record * factor).assign_attrs(units=units), **in_mm)
    call = "quantile", {"q": LEVELS, "confidence": 0.9, **case.at}
    found = answer(case, found, call)
    assert found.attrs["units"] == units
    # Borrowing takes cube roots, whose rounding can break the ties of a rounded record either way.
    rtol = 0.02 if case.weather.rounding and case.chosen.get("smooth_groups") else 1e-5
    assert_same(found / factor, answer(case, case.fit(), call), rtol)


@given(cases(given={"covariate": "series"}), st.sampled_from([(2000, 40), (-3, -0.01)]), st.data())
def test_the_covariates_origin_and_scale_change_only_the_labels(case, change, data):
    origin, scale = change
    verb, arguments = call = data.draw(calls(case, with_draws=True))
    moved = case.fit(covariate=origin + scale * case.weather.covariate)
    found = answer(case, moved, (verb, arguments | {"at": origin + scale * arguments["at"]}))
    expected = answer(case, case.fit(), call)
    assert_same(*(each.drop_vars("at", errors="ignore") for each in (found, expected)), 1e-4)


@given(cases(given={"compact": True}), st.data())
def test_a_compact_fit_is_near_the_exact_one_however_it_was_updated(case, data):
    exact, compact = (case.fit(compact=each, keep_record=False) for each in (False, True))
    year = FIRST_YEAR + data.draw(st.integers(1, case.weather.n_years - 1))
    is_early = case.record.time.dt.year < year
    assume(is_early.sum() > 2)
    early = case.fit(case.record.sel(time=is_early), keep_record=False)
    updated = early.kcde.update(case.record.sel(time=~is_early))
    assert_same(*(ask(case, fit, "quantile", q=LEVELS) for fit in (updated, compact)))
    for fit in (compact, updated):
        xr.testing.assert_equal(
            fit[["n_wet", "n_valid", "status"]], exact[["n_wet", "n_valid", "status"]]
        )
        assert_same(fit["n_years"], exact["n_years"])
    levels = [0.25, 0.5, 0.9, 0.99]
    found, expected = (ask(case, fit, "quantile", q=levels) for fit in (compact, exact))
    stated = 0.051 if "transform" in case.chosen else 0.031 if "group" in case.chosen else 0.0125
    allowed = stated * expected + case.weather.rounding
    assert_holds(abs(found - expected) <= allowed, where=expected.notnull())
