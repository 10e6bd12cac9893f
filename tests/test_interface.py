"""The public interface. Released programs depend on every line of `signatures.txt`."""

import ast
import collections
import doctest
import graphlib
import inspect
import pydoc
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import xarray as xr

import xkcde

PACKAGE = Path(xkcde.__file__).parent
FIXTURES = Path(__file__).parent / "fixtures"
ON_FITS = (
    "cdf change describe ecdf from_normal_scores normal_scores pdf plot quantile return_level "
    "return_period sf simulate total_at update"
)
ON_RECORDS = (
    "backtest bandwidth compare droughts fit fit_index fit_spi map_quantiles recovery spei spi "
    "standardize totals wet"
)
ON_CALIBRATIONS = ("spei", "spi", "standardize")
ON_NEITHER = {"DataWarning", "read_gauges", "synthetic"}
FLOORS = ["core", "records", "tables", "engine", "fits", "query", "methods", "plot"]
FLOORS += ["synthetic", "accessor", "__init__", "compile", "cli", "__main__"]


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def functions():
    for module in (xkcde, xkcde.plot, xkcde.synthetic):
        for name in sorted(module.__all__):
            if inspect.isfunction(function := getattr(module, name)):
                yield f"{module.__name__}.{name}", function


def signature_lines():
    for name, function in functions():
        parameters = inspect.signature(function).parameters.values()
        yield f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in parameters])}"


def test_signatures_are_the_pinned_ones():
    pinned = (FIXTURES / "signatures.txt").read_text().splitlines()
    assert list(signature_lines()) == pinned


def test_the_accessors_have_the_public_functions_and_nothing_else():
    assert public(xr.Dataset().kcde) == {*ON_FITS.split(), *ON_CALIBRATIONS, "totals"}
    assert public(xr.DataArray().kcde) == {*ON_FITS.split(), *ON_RECORDS.split()}
    assert public(xr.DataArray().kcde) == set(xkcde.__all__) - ON_NEITHER
    assert public(xr.DataArray().kcde.plot) == set(xkcde.plot.__all__)


@pytest.mark.parametrize(("name", "function"), list(functions()))
def test_every_argument_is_documented_and_in_the_reference(name, function):
    headings = [line for line in inspect.getdoc(function).splitlines() if not line.startswith(" ")]
    documented = {word for line in headings for word in line.split(", ")} | {"record", "source"}
    assert set(inspect.signature(function).parameters) <= documented
    assert f":: {name}\n" in (Path(__file__).parents[1] / "docs" / "reference.md").read_text()


@pytest.mark.parametrize(
    ("name", "thing"),
    [
        *functions(),
        ("DataWarning", xkcde.DataWarning),
    ],
)
def test_every_docstring_has_an_example_that_runs(name, thing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    text = inspect.getdoc(thing)
    assert "\nReturns\n-------\n" in text or inspect.isclass(thing)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    plt.close("all")
    assert (failed, tried > 1) == (0, True)


def test_help_on_a_method_shows_the_options_of_the_fit(series):
    text = pydoc.plain(pydoc.render_doc(series.kcde.cdf))
    assert "kernel='bitriangular'" in text
    assert "Wet means above this" in text


@pytest.mark.parametrize(("name", "function"), list(functions()))
def test_help_shows_short_type_names(name, function):
    parameters = inspect.signature(function).parameters.values()
    assert not [str(p) for p in parameters if "xarray." in str(p) or len(str(p)) > 120]


def test_the_accessor_says_what_it_holds_and_can_do(grid, never_computing):
    with never_computing():
        fit = repr(grid.chunk().kcde.fit(group="season", tail="pareto", threshold=0.5).kcde)
    assert "6 cells (lat: 2, lon: 3)" in fit
    assert "12 years, steps of 1 day, in mm, kept in the fit" in fit
    assert all(text in fit for text in ("group='season'", "tail='pareto'", "threshold=0.5"))
    assert "kernel" not in fit
    assert all(name in repr(grid.kcde) for name in [*ON_RECORDS.split(), "return_level", "qq"])
    assert repr(grid.to_dataset(name="pr").kcde) == repr(grid.kcde)
    assert "wet_values" in repr(grid.kcde.fit().drop_vars("wet_values").kcde)


def test_a_second_record_is_refused_in_plain_words(series):
    for method in (series.kcde.compare, series.kcde.plot.qq):
        with pytest.raises(TypeError, match="takes one record"):
            method(series)


def imports_of(path):
    """Return each name that a module imports, as the parts of its full path."""
    imported = []
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported += [(start + alias.name).split(".") for alias in node.names]
    return imported


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        floor, imported = path.relative_to(PACKAGE).with_suffix("").parts[0], imports_of(path)
        own = [FLOORS.index([*parts, "__init__"][1]) for parts in imported if parts[0] == "xkcde"]
        assert max(own, default=0) <= FLOORS.index(floor), path
        assert floor != "core" or not {"xarray", "dask"} & {parts[0] for parts in imported}, path


def test_no_folders_import_each_other():
    needs = collections.defaultdict(set)
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__main__.py"}:  # nothing imports that
        for top, *parts in imports_of(path):
            folders = [PACKAGE.joinpath(*parts[:n]) for n in range(len(parts) + 1)]
            if top == "xkcde":
                needs[path.parent] |= {[f for f in folders if f.is_dir()][-1]} - {path.parent}
    assert needs[PACKAGE / "query"]
    graphlib.TopologicalSorter(needs).prepare()  # raises for a circle of any length


def test_tests_import_nothing_from_the_benchmarks():
    for path in FIXTURES.parent.rglob("*.py"):
        if "benchmarks" not in path.parts:
            assert ["tests", "benchmarks"] not in [parts[:2] for parts in imports_of(path)], path


def test_no_two_modules_share_a_name():
    names = collections.Counter(path.name for path in PACKAGE.rglob("*.py"))
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]
