"""The public interface. Released programs depend on every line of `signatures.txt`."""

import ast
import doctest
import inspect
import pydoc
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import xarray as xr

import xkcde
from tests.helpers import FIXTURES, NOT_VERBS, functions

PACKAGE = Path(xkcde.__file__).parent
SUBJECTS = {"drought", "extremes", "simulation", "adjustment", "comparison"}
FLOORS = ["common", "records", "engine", "estimator", "aggregation", "fits", "distribution"]
FLOORS += [*SUBJECTS, "gauges", "plot", "synthetic", "accessor", "__init__", "cli", "__main__"]


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def signature_lines():
    for name, function in functions():
        parameters = inspect.signature(function).parameters.values()
        yield f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in parameters])}"


def test_signatures_are_the_pinned_ones():
    pinned = (FIXTURES / "signatures.txt").read_text().splitlines()
    assert list(signature_lines()) == pinned


def test_the_accessors_have_the_public_functions_and_nothing_else():
    for holder in (xr.Dataset(), xr.DataArray()):
        assert public(holder.kcde) == set(xkcde.__all__) - NOT_VERBS | {"plot"}
        assert public(holder.kcde.plot) == set(xkcde.plot.__all__)


@pytest.mark.parametrize(("name", "function"), list(functions()))
def test_every_argument_is_documented_and_in_the_reference(name, function):
    headings = [line for line in inspect.getdoc(function).splitlines() if not line.startswith(" ")]
    documented = {word for line in headings for word in line.split(", ")} | {"record", "source"}
    for listed in re.findall(r"Those of `fit`: ([^.]*)", inspect.getdoc(function)):
        options = set(re.findall(r"\w+", listed)) - {"and"}
        assert options <= set(inspect.signature(function).parameters)
        documented |= options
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
    assert "Those of `fit`: dim, kernel" in text
    assert "Wet means above this" in pydoc.render_doc(series.kcde.fit)


@pytest.mark.parametrize(("name", "function"), list(functions()))
def test_help_is_the_text_in_the_source(name, function):
    written = ast.parse(inspect.getsource(function)).body[0]
    assert inspect.getdoc(function) == ast.get_docstring(written)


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
    assert all(name in repr(grid.kcde) for name in ["fit_spi", "return_level", "qq"])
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


def test_imports_point_down_and_no_subject_needs_another():
    for path in PACKAGE.rglob("*.py"):
        floor = path.relative_to(PACKAGE).with_suffix("").parts[0]
        needed = {[*parts, "__init__"][1] for parts in imports_of(path) if parts[0] == "xkcde"}
        assert max(map(FLOORS.index, needed), default=0) <= FLOORS.index(floor), path
        assert floor not in SUBJECTS or needed & SUBJECTS <= {floor}, path


def test_compiled_modules_import_neither_xarray_nor_dask():
    """numba's cache is named by the modules without xarray, so it would miss a change in others."""
    imported = {path: imports_of(path) for path in PACKAGE.rglob("*.py")}
    compiled = [
        path
        for path, names in imported.items()
        if any(parts[1:3] == ["common", "compiler"] for parts in names)
    ]
    assert len(compiled) > 20
    for path in compiled:
        own = [
            PACKAGE.joinpath(*parts[1:3]).with_suffix(".py")
            for parts in imported[path]
            if parts[0] == "xkcde"
        ]
        tops = {parts[0] for each in (path, *own) for parts in imported[each]}
        assert not {"xarray", "dask"} & tops, path


def test_tests_import_no_benchmark_and_no_other_test():
    for path in FIXTURES.parent.rglob("*.py"):
        own = [parts[1:-1] for parts in imports_of(path) if parts[0] == "tests"]
        assert not [name for parts in own for name in parts if name.startswith("test_")], path
        assert "benchmarks" in path.parts or ["benchmarks"] not in [p[:1] for p in own], path
