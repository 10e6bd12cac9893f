"""The public interface. Released programs depend on every line of `signatures.txt`."""

import ast
import inspect
import pydoc
from pathlib import Path

import pytest
import xarray as xr

import xkcde

PACKAGE = Path(xkcde.__file__).parent
ON_FITS = (
    "cdf change ecdf from_normal_scores normal_scores pdf quantile return_level return_period sf "
    "simulate update"
)
ON_RECORDS = "backtest bandwidth compare describe fit fit_spi map_quantiles plot spi totals wet"
LAYERS = ["core", "records", "labelled", "analysis", "plot", "synthetic", "accessor", "__init__"]


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def functions():
    for module in (xkcde, xkcde.plot, xkcde.synthetic):
        for name in module.__all__:
            if inspect.isfunction(function := getattr(module, name)):
                yield f"{module.__name__}.{name}", function


def signature_lines():
    for name, function in functions():
        parameters = inspect.signature(function).parameters.values()
        yield f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in parameters])}"


def test_signatures_are_the_pinned_ones():
    pinned = (Path(__file__).parent / "fixtures" / "signatures.txt").read_text().splitlines()
    assert list(signature_lines()) == pinned


def test_the_accessors_have_the_public_functions_and_nothing_else():
    assert public(xr.Dataset().kcde) == {*ON_FITS.split(), "spi", "totals"}
    assert public(xr.DataArray().kcde) == {*ON_FITS.split(), *ON_RECORDS.split()}
    assert public(xr.DataArray().kcde) == set(xkcde.__all__) - {"DataWarning", "synthetic"}
    assert public(xr.DataArray().kcde.plot) == set(xkcde.plot.__all__)


@pytest.mark.parametrize(("name", "function"), list(functions()))
def test_every_argument_is_documented_and_in_the_reference(name, function):
    headings = [line for line in inspect.getdoc(function).splitlines() if not line.startswith(" ")]
    documented = {word for line in headings for word in line.split(", ")} | {"record", "source"}
    assert set(inspect.signature(function).parameters) <= documented
    assert f":: {name}\n" in (Path(__file__).parents[1] / "docs" / "reference.md").read_text()


def test_help_on_a_method_shows_the_options_of_the_fit(series):
    text = pydoc.plain(pydoc.render_doc(series.kcde.cdf))
    assert "kernel='bitriangular'" in text
    assert "Wet means above this" in text


@pytest.mark.parametrize("path", sorted(PACKAGE.rglob("*.py")), ids=lambda p: p.stem)
def test_imports_point_down(path):
    layer = path.relative_to(PACKAGE).with_suffix("").parts[0]
    imported = []
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported += [(start + alias.name).split(".") for alias in node.names]
    assert all(LAYERS.index(m[1]) <= LAYERS.index(layer) for m in imported if m[0] == "xkcde")
    assert layer != "core" or not {"xarray", "dask"} & {m[0] for m in imported}
